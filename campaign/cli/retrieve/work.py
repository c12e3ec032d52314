"""The work of `campaign retrieve`: read the files, solve, write the signal, and report."""

from pathlib import Path
from typing import Any

import numpy as np

from campaign.cli.common import say_lines
from campaign.cli.retrieve import inputs, outputs, progress
from campaign.errors import RunError
from tasks.arrays import Complex
from tasks.estimate import Estimate, Unrecoverable, relative_error
from tasks.retrieval import checked_intensities, solve_and_diagnose
from tasks.steps.diagnosis.hints import pattern_hints
from tasks.steps.progress import listening

#: The truth is taken to be in other units if scaling it cuts the error to this share. An error
#: under the second number is rounding, which needs no explanation.
_SCALED_ERROR_SHARE = 0.5
_NEGLIGIBLE_ERROR = 1e-6


def run(
    sources: inputs.Sources,
    centered: bool,
    stack_last: str | None,
    solver: str,
    settings: dict[str, Any],
    out: Path,
    plot: Path | None,
) -> int:
    """Do the command's work, and return its exit status: 1 if there is a doubt, and otherwise 0."""
    with progress.showing("reading the files") as begin_stage, listening(begin_stage):
        given = inputs.read(sources, centered, stack_last)
        say_lines(given.lines)

        begin_stage(f"running {solver}")
        z = checked_intensities(given.design, given.readings)
        try:
            estimate = solve_and_diagnose(given.design, z, solver, settings)
        except Unrecoverable as error:
            raise RunError(f"{solver} declines, and nothing is written: {error}") from None
        x = estimate.x.reshape(given.design.shape)
        outputs.write_signal(out, x)

        begin_stage("estimating the error")
        lines = _diagnostic_lines(estimate)
        truth = given.truth
        if truth is not None:
            line, truth = _compare_with_truth(x, truth)
            lines.append(line)
        say_lines([*lines, f"Signal: {out}"])
        if plot is not None:
            begin_stage("drawing")
            outputs.write_picture(plot, x, truth)
            say_lines([f"Picture: {plot}"])

        for doubt in estimate.doubts:
            say_lines([f"Doubt: {doubt}"])
        # The hints come last because they can take several more fits.
        for hint in pattern_hints(given.design, z, estimate, came_flat=given.flat):
            say_lines([f"Hint: {hint}"])
    return 1 if estimate.doubts else 0


def _diagnostic_lines(estimate: Estimate) -> list[str]:
    """What was mended, and how well the estimate fits."""
    steps = "" if estimate.iterations is None else f", after {estimate.iterations:,} steps"
    return [
        *(f"Mended: {sentence}" for sentence in estimate.extras.get("mended", ())),
        f"Misfit: {estimate.misfit:.3g}",
        f"Converged: {'yes' if estimate.converged else 'no'}{steps}",
        f"Error estimate: {estimate.error_estimate:.2g}",
    ]


def _compare_with_truth(x: Complex, truth: Complex) -> tuple[str, Complex]:
    """The line on the error, and the truth to draw. A camera's gain may have changed the units."""
    x = x.reshape(truth.shape)
    error = relative_error(x, truth)
    line = f"Relative error against the truth: {error:.3g}"
    gain = np.linalg.norm(x) / np.linalg.norm(truth)
    if gain == 0 or error <= _NEGLIGIBLE_ERROR:
        return line, truth
    scaled_error = relative_error(x, gain * truth)
    if scaled_error < _SCALED_ERROR_SHARE * error:
        return f"{line}, or {scaled_error:.3g} with the truth scaled by {gain:.4g}", gain * truth
    return line, truth
