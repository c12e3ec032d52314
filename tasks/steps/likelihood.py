"""The maximum-likelihood fit: starts, a rough fit, the choice of a loss, and a fine fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from tasks.arrays import Complex, Real, norm
from tasks.steps.fitting import FINE, Readings, fit
from tasks.steps.loss_choice import Loss, amplitude_variance, choose_loss
from tasks.steps.polarized_start import edges_agree, exact_start, synchronized_start
from tasks.steps.spectral_start import spectral_start

LossName = Literal["auto", "intensity", "amplitude", "poisson"]

_ROUGH = 3e-2
_ROUNDS = 6
_EXACT = 1e-11


@dataclass(frozen=True, eq=False)
class Fit:
    """A signal `x` in the units of `readings`, whose `erased` names all that the fit left out.

    `converged` is false if the steps ran out. `loss` is None if x was exact with no descent.
    """

    readings: Readings
    x: Complex
    iterations: int
    converged: bool
    loss: Loss | None

    @cached_property
    def fitted(self) -> Real:
        """abs(A x)^2, for erased readings too."""
        return self.readings.fitted(self.x)


def most_likely(
    readings: Readings,
    *,
    start: Complex | None = None,
    loss: LossName = "auto",
    max_iterations: int = 2000,
    tolerance: float = 1e-13,
) -> Fit:
    """Fit the readings that are not erased, from `start` or else from polarization."""
    given = readings
    if edges_agree(readings):
        if start is None and (exact := exact_start(readings)):
            x, known = exact
            # Whatever misfit is left lies in the vertex vectors, and least squares on the vertices
            # is then the best estimate, provided that it has nearly all of them.
            if (loss == "auto" and known.mean() >= 0.9) or _misfit(readings, x) <= _EXACT:
                return Fit(readings, x, 0, True, None)
    elif loss == "auto":
        readings = _with_zeros_erased(readings)

    iterations, converged = 0, True

    def descend(chosen: Loss, x: Complex, precision: float) -> Complex:
        nonlocal iterations, converged
        left = max_iterations - iterations
        if precision > FINE:
            left = (left + 1) // 2  # A start that goes nowhere must leave steps for what follows.
        x, steps = fit(readings, chosen.slopes(readings.z), x, left, tolerance, precision)
        iterations, converged = iterations + steps, steps < left
        return x

    # The amplitude loss has the fewest traps, but only additive noise makes readings negative.
    additive = loss in ("auto", "intensity") and readings.kept(readings.z).min() < 0
    current = Loss("intensity" if additive else "amplitude")
    first = synchronized_start(readings) if start is None else (start, True)
    fits = [descend(current, first[0], _ROUGH)] if first else []
    if not (first and (first[1] or _misfit(readings, fits[0]) <= _EXACT)):
        fits.append(descend(current, spectral_start(readings), _ROUGH))
        fits.sort(key=lambda x: _misfit(readings, x, additive))
    x = fits[0]

    if loss != "auto":
        current = Loss(loss)
        if loss == "poisson":
            photon = 4 * _misfit(readings, x) ** 2
            current = Loss("poisson", max(photon / 100, 1e-12))
        x = descend(current, x, FINE)
    else:
        if readings is not given and _zeros_were_read(readings, given, x):
            readings = given
        z = readings.kept(readings.z)
        for round_ in range(_ROUNDS):
            m = readings.kept(readings.fitted(x))
            if norm(m - z) <= _EXACT * norm(z):
                converged = True
                break
            chosen = choose_loss(m, z, readings.design.M, current)
            if round_ and chosen.resembles(current):
                break
            x, current = descend(chosen, x, FINE), chosen
    return Fit(readings, x, iterations, converged, current)


def _misfit(readings: Readings, x: Complex, additive: bool = False) -> float:
    """The root mean square misfit of the magnitudes, or under additive noise the intensities."""
    m, z = readings.kept(readings.fitted(x)), readings.kept(readings.z)
    return norm(m - z) / len(z) ** 0.5 if additive else amplitude_variance(m, z) ** 0.5


def _with_zeros_erased(readings: Readings) -> Readings:
    """Take readings of exactly zero as lost, unless the readings are counts."""
    z = readings.kept(readings.z)
    if z.all() or not z.max() > 0:
        return readings
    positive = z[z > 0]
    counts = positive / positive.min()
    if counts.max() < 1e9 and np.abs(counts - counts.round()).max() < 1e-6:
        return readings
    lost = readings.z == 0
    if readings.erased is not None:
        lost[readings.erased] = True
    return replace(readings, erased=lost.nonzero()[0])


def _zeros_were_read(readings: Readings, given: Readings, x: Complex) -> bool:
    """Erasures fall anywhere. Zeros that fall where the fit is faint were really read."""
    m = readings.fitted(x)
    at_zeros, elsewhere = given.kept(m)[given.kept(given.z) == 0], readings.kept(m)
    misfit = norm(elsewhere - readings.kept(readings.z)) / len(elsewhere) ** 0.5
    return bool(at_zeros.mean() <= min(3 * misfit, 0.6 * elsewhere.mean()))
