"""Checks and writes the files of `campaign retrieve`: the signal and its picture."""

from collections.abc import Collection
from pathlib import Path

from campaign.errors import InputError, RunError, blaming
from tasks.arrays import Complex
from tasks.files.reading import array_names
from tasks.files.writing import WRITERS, replacing, require_writable, write_array

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff", ".eps")
#: Dots per inch: sharp on a screen, and still a small file.
_PICTURE_DPI = 150


def check(out: Path, plot: Path | None, inputs: list[Path]) -> None:
    """Raise InputError now, before the long work, if a file could not or must not be written."""
    _check_path("--out", out, WRITERS, inputs)
    # Running the command again replaces its result, but a mistyped name must not destroy data.
    if others := _other_arrays(out):
        raise InputError(
            f"--out: {out} holds other arrays, such as {min(others)}, which would be lost. "
            "Choose a new name."
        )
    if plot is not None:
        _check_path("--plot", plot, _PICTURE_SUFFIXES, inputs)


def _other_arrays(path: Path) -> set[str]:
    """The names of the arrays in an existing file that this command did not write."""
    try:
        return set(array_names(path)) - {"", "x"}
    except ValueError:
        return set()


def _check_path(flag: str, path: Path, suffixes: Collection[str], inputs: list[Path]) -> None:
    """Refuse a path that cannot be written, is one of the `inputs`, or has another suffix."""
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
    """Write the recovered signal, or raise RunError."""
    try:
        write_array(path, x)
    except ValueError as error:
        raise RunError(f"{error} Choose another --out.") from None


def write_picture(path: Path, x: Complex, truth: Complex | None) -> None:
    """Draw the recovered signal, beside the truth if there is one, or raise RunError."""
    import analysis

    shape = x.shape if truth is None else truth.shape
    try:
        with replacing(path) as file:
            figure = analysis.plot_signal(x.ravel(), truth, shape=shape)
            figure.savefig(file, format=path.suffix.removeprefix(".").lower(), dpi=_PICTURE_DPI)
    except ValueError as error:
        raise RunError(f"{error} The signal is written, but not its picture.") from None
