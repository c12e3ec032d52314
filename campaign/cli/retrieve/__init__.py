"""`campaign retrieve`: recovers a signal from a lab's own files."""

from pathlib import Path
from typing import Literal

from campaign.errors import InputError, RunError
from campaign.monitor.terminal import Terminal


def command(
    design: str,
    readings: str,
    /,
    *settings: str,
    out: Path,
    solver: str = "refined",
    centered: bool = False,
    missing: str | None = None,
    truth: str | None = None,
    plot: Path | None = None,
    stack_last: Literal["masks", "readings", "both", "none"] | None = None,
) -> int:
    """Recover a signal from your own readings. Exits with 1 if it declines or has a doubt.

    Files may be NumPy, MATLAB, HDF5, TIFF, PNG or CSV. data.mat:A picks one array of a file.

    Args:
        design: A saved design, a matrix A with z = abs(A @ x)**2, or a stack of masks.
        readings: The intensities: a vector, a stack of patterns, or a folder of numbered files.
        settings: The solver's settings, as in real=true max_iterations=2000.
        out: The file for the signal: .npy, .npz, .mat, .h5 or .csv.
        solver: One of those that `campaign list` shows.
        centered: The patterns have zero frequency in the middle, as a camera sees them.
        missing: A file that is nonzero at each reading, or each pixel, to leave out.
        truth: A file with the true signal, to print the error and draw it too.
        plot: The file for a picture of the signal: .png, .pdf or .svg.
        stack_last: Which stacks are counted along their last axis, as MATLAB's often are.
    """
    from campaign.cli.retrieve import inputs, outputs, work

    try:
        chosen = inputs.solver_settings(settings)
        solver = chosen.pop("solver", solver)  # A doubt may advise solver=NAME.
        sources = inputs.Sources.find(design, readings, missing, truth)
        outputs.check(out, plot, sources.files())
        return work.run(sources, centered, stack_last, solver, chosen, out, plot)
    except ValueError as error:
        raise InputError(str(error)) from None
    except MemoryError:
        raise RunError("The memory ran out. Crop the patterns, or use a larger machine.") from None
    except KeyboardInterrupt:
        Terminal().say("Interrupted.")
        return 130
