"""Where an iterative solver begins: the values of its `start` setting."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from tasks.arrays import Complex, Real
from tasks.estimate import Unrecoverable
from tasks.seeds import Seed, complex_normal
from tasks.steps.fitting import Readings
from tasks.steps.gram import Weighted
from tasks.steps.polarized_start import edges_agree, exact_start, synchronized_start
from tasks.steps.spectral_start import preprocessed_start, spectral_start

Start = Literal[
    "auto",
    "polarization",
    "spectral",
    "spectral_plain",
    "spectral_truncated",
    "spectral_orthogonal",
    "spectral_weighted",
    "positive",
    "random",
]


def _brightest(y: Real, share: float) -> Real:
    return (y >= np.quantile(y, 1 - share)).astype(np.float64)


#: The preprocessing in the papers of Wirtinger flow, its truncated form, and truncated and
#: reweighted amplitude flow.
_PREPROCESSING: dict[str, Callable[[Real], Real]] = {
    "spectral_plain": lambda y: y,
    "spectral_truncated": lambda y: y * (y <= 9),
    "spectral_orthogonal": lambda y: _brightest(y, 1 / 6),
    "spectral_weighted": lambda y: y**0.25 * _brightest(y, 3 / 13),
}


def starting_point(readings: Readings, start: Start, rng: Seed = 0) -> Complex:
    """The named start, scaled to fit the readings. Only `random` uses `rng`.

    `auto` is polarization where the edges give a start to trust, and otherwise `spectral`.
    """
    design = readings.design
    if start in _PREPROCESSING:
        return preprocessed_start(readings, _PREPROCESSING[start])
    if start == "random":
        # A stream of its own: the same seed may well have drawn the signal.
        own = np.random.default_rng(np.random.default_rng(rng).integers(1 << 63))
        return readings.rescaled(complex_normal(own, design.M, 1))
    if start == "positive":
        magnitudes = np.sqrt(np.maximum(readings.z, 0)).astype(np.complex128)
        zero = np.zeros(design.M, np.complex128)
        return readings.rescaled(Weighted.plain(design).nearest(magnitudes, zero))
    if start != "spectral":
        x, trusted = _polarized(readings)
        if x is not None and (trusted or start == "polarization"):
            return readings.rescaled(x)
        if start == "polarization":
            raise Unrecoverable(
                "the edges join too few vertices for polarization to give a start. "
                'Use a design with more edges, or start="spectral"'
            )
    return spectral_start(readings)


def _polarized(readings: Readings) -> tuple[Complex | None, bool]:
    if len(readings.design.edges) == 0:
        return None, False
    if readings.erased is None and edges_agree(readings) and (exact := exact_start(readings)):
        return exact[0], True
    return synchronized_start(readings) or (None, False)
