"""What was mended, as the `extras` of an estimate."""

from typing import Any

import numpy as np

from tasks.arrays import Index

_NO_READINGS: Index = np.empty(0, np.int64)


def report(
    N: int,
    left_out: Index | None,
    missing: int,
    *,
    saturated: int = 0,
    clipped: int = 0,
    dark: float = 0.0,
    real: bool,
    robust: bool,
) -> dict[str, Any]:
    """The count of each kind of fault, and a sentence for each kind that occurs.

    `left_out` numbers the readings whose values were not fitted: the missing ones, the outliers,
    and those that were used only as limits.
    """
    if left_out is None:
        left_out = _NO_READINGS
    outliers = len(left_out) - missing - saturated - clipped
    kinds = (
        (missing, "missing"),
        (outliers, "left out as outliers, such as hot, stuck or dead pixels"),
        (saturated, "saturated, and taken as lower limits"),
        (clipped, "clipped from below, and taken as upper limits"),
    )
    sentences = [
        f"{count:,} of {N:,} readings {'was' if count == 1 else 'were'} {what}."
        for count, what in kinds
        if count
    ]
    if dark:
        sentences.append(f"A dark level of {dark:.4g} was taken off every reading.")
    return {
        "mended": tuple(sentences),
        "missing": missing,
        "outliers": outliers,
        "saturated": saturated,
        "clipped": clipped,
        "dark_level": dark,
        "left_out": left_out,
        "real": real,
        "robust": robust,
    }
