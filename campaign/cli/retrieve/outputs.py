"""The files that the command writes."""

from collections.abc import Collection
from pathlib import Path

from campaign.errors import InputError, RunError, blaming
from tasks.arrays import Complex
from tasks.files.reading import array_names
from tasks.files.writing import WRITERS, replacing, require_writable, write_array

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".eps")


def check(out: Path, plot: Path | None, inputs: list[Path]) -> None:
    """Refuse before the work whatever would fail after it."""
    _check("--out", out, WRITERS, inputs)
    # A rerun replaces its own result, but a slip of the hand must not cost a file of data.
    if others := _other_arrays(out):
        raise InputError(
            f"--out: {out} holds other arrays, such as {min(others)}, which would be lost. "
            "Choose a new name."
        )
    if plot is not None:
        _check("--plot", plot, _PICTURES, inputs)


def _other_arrays(path: Path) -> set[str]:
    try:
        return set(array_names(path)) - {"", "x"}
    except ValueError:
        return set()


def _check(flag: str, path: Path, suffixes: Collection[str], inputs: list[Path]) -> None:
    with blaming(flag):
        if path.suffix.lower() in suffixes:
            try:
                require_writable(path)
            except ValueError as error:
                raise ValueError(f"{error} Choose another place.") from None
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise ValueError(f"{path} is one of the inputs, and would be lost. Choose a new name.")
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{path} must end in one of {', '.join(suffixes)}.")


def write_signal(path: Path, x: Complex) -> None:
    try:
        write_array(path, x)
    except ValueError as error:
        raise RunError(f"{error} Choose another --out.") from None


def write_picture(path: Path, x: Complex, truth: Complex | None) -> None:
    import analysis

    try:
        with replacing(path) as file:
            analysis.plot_signal(
                x.ravel(), truth, shape=(x if truth is None else truth).shape
            ).savefig(file, format=path.suffix[1:].lower(), dpi=150)
    except ValueError as error:
        raise RunError(f"{error} The signal is written, but not its picture.") from None
