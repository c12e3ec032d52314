"""Where an iterative solver begins: the values of its `start` setting."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from tasks.arrays import Complex, Real
from tasks.estimate import Unrecoverable
from tasks.seeds import Seed, complex_normal
from tasks.steps.linalg.gram import WeightedOperator
from tasks.steps.readings import Readings
from tasks.steps.starts.polarized import (
    PolarizedStart,
    edges_agree,
    exact_start,
    synchronized_start,
)
from tasks.steps.starts.spectral import preprocessed_start, spectral_start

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
    """1 at this share of the readings, the brightest, and 0 at the others."""
    return (y >= np.quantile(y, 1 - share)).astype(np.float64)


#: The preprocessing T(y), with its numbers, from the papers of Wirtinger flow, truncated Wirtinger
#: flow, truncated amplitude flow and reweighted amplitude flow.
_PREPROCESSING: dict[str, Callable[[Real], Real]] = {
    "spectral_plain": lambda y: y,
    "spectral_truncated": lambda y: np.where(y <= 9, y, 0.0),
    "spectral_orthogonal": lambda y: _brightest(y, 1 / 6),
    "spectral_weighted": lambda y: y**0.25 * _brightest(y, 3 / 13),
}


def starting_point(readings: Readings, start: Start, rng: Seed = 0) -> Complex:
    """The named start, scaled to fit the readings. Only `random` uses `rng`.

    `auto` is polarization where the edges give a reliable start, and otherwise `spectral`.
    """
    design = readings.design
    if start in _PREPROCESSING:
        return preprocessed_start(readings, _PREPROCESSING[start])
    if start == "random":
        # It gets a stream of its own, because the same seed may well have drawn the signal.
        seed = np.random.default_rng(rng).integers(1 << 63)
        return readings.rescaled(complex_normal(np.random.default_rng(seed), design.M, 1))
    if start == "positive":
        magnitudes = np.sqrt(np.maximum(readings.z, 0)).astype(np.complex128)
        zero = np.zeros(design.M, np.complex128)
        return readings.rescaled(WeightedOperator.plain(design).nearest(magnitudes, zero))
    if start != "spectral":
        polarized = _polarized_start(readings)
        if polarized is not None and (polarized.reliable or start == "polarization"):
            return readings.rescaled(polarized.x)
        if start == "polarization":
            raise Unrecoverable(
                "the edges join too few vertices for polarization to give a start. "
                'Use a design with more edges, or start="spectral"'
            )
    return spectral_start(readings)


def _polarized_start(readings: Readings) -> PolarizedStart | None:
    """The exact start if the readings have no noise, or else the synchronized one, if any."""
    if len(readings.design.edges) == 0:
        return None
    if readings.erased is None and edges_agree(readings):
        exact = exact_start(readings)
        if exact is not None:
            x, _ = exact
            return PolarizedStart(x, reliable=True)
    return synchronized_start(readings)
