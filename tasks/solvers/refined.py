"""Polarization for the start, then a maximum-likelihood fit to all N measurements.

The start is that of Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization".
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from tasks.arrays import Complex, Real, norm
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Iterations, Tolerance
from tasks.steps.fitting import FINE, Readings, fit
from tasks.steps.loss_choice import Loss, amplitude_variance, choose_loss
from tasks.steps.polarized_start import edges_agree, exact_start, synchronized_start
from tasks.steps.spectral_start import spectral_start

#: A sentence for each revision after the first.
CHANGES: tuple[str, ...] = ()

_ROUGH = 3e-2
_ROUNDS = 6
_EXACT = 1e-11


def refined(
    design: Design,
    intensities: Real,
    *,
    loss: Literal["auto", "intensity", "amplitude", "poisson"] = "auto",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-13,
) -> Estimate:
    """Start from polarization, then fit all N measurements with the loss that suits their noise."""
    readings = Readings.of(design, intensities)
    if edges_agree(readings):
        if exact := exact_start(readings):
            x, known = exact
            # Whatever misfit is left lies in the vertex vectors, and least squares on the vertices
            # is then the best estimate, provided that it has nearly all of them.
            if (loss == "auto" and known.mean() >= 0.9) or _misfit(readings, x) <= _EXACT:
                return Estimate(x * readings.gain, iterations=0)
    elif loss == "auto":
        readings = _with_erasures_marked(readings)

    iterations = 0

    def descend(chosen: Loss, x: Complex, precision: float) -> Complex:
        nonlocal iterations
        left = max_iterations - iterations
        if precision > FINE:
            left = (left + 1) // 2  # A start that goes nowhere must leave steps for what follows.
        x, steps = fit(readings, chosen.slopes(readings.z), x, left, tolerance, precision)
        iterations += steps
        return x

    # The amplitude loss has the fewest traps, but only additive noise makes readings negative.
    additive = loss in ("auto", "intensity") and readings.z.min() < 0
    current = Loss("intensity" if additive else "amplitude")
    polarized = synchronized_start(readings)
    fits = [descend(current, polarized[0], _ROUGH)] if polarized else []
    if not (polarized and (polarized[1] or _misfit(readings, fits[0]) <= _EXACT)):
        fits.append(descend(current, spectral_start(readings), _ROUGH))
        fits.sort(key=lambda x: _misfit(readings, x, additive))
    x = fits[0]

    if loss == "poisson":
        photon = 4 * amplitude_variance(readings.fitted(x), readings.z)
        x = descend(Loss("poisson", max(photon / 100, 1e-12)), x, FINE)
    elif loss != "auto":
        x = descend(Loss(loss), x, FINE)
    else:
        readings = _with_true_zeros_restored(readings, x)
        z = readings.kept(readings.z)
        for round_ in range(_ROUNDS):
            m = readings.kept(readings.fitted(x))
            if norm(m - z) <= _EXACT * norm(z):
                break
            chosen = choose_loss(m, z, design.M, current)
            if round_ and chosen.resembles(current):
                break
            x, current = descend(chosen, x, FINE), chosen
    return Estimate(x * readings.gain, iterations=iterations)


def _misfit(readings: Readings, x: Complex, additive: bool = False) -> float:
    """The root mean square misfit of the magnitudes, or under additive noise the intensities."""
    m, z = readings.kept(readings.fitted(x)), readings.kept(readings.z)
    return norm(m - z) / len(z) ** 0.5 if additive else amplitude_variance(m, z) ** 0.5


def _with_erasures_marked(readings: Readings) -> Readings:
    """Take readings of exactly zero as lost, unless the readings are counts."""
    z = readings.z
    zeros = (z == 0).nonzero()[0]
    if len(zeros) == 0:
        return readings
    positive = z[z > 0]
    counts = positive / positive.min()
    if counts.max() < 1e9 and np.abs(counts - counts.round()).max() < 1e-6:
        return readings
    return replace(readings, erased=zeros)


def _with_true_zeros_restored(readings: Readings, x: Complex) -> Readings:
    """Erasures fall anywhere. Zeros that fall where the fit is faint were really read."""
    if readings.erased is None:
        return readings
    m = readings.fitted(x)
    at_zeros, elsewhere = m[readings.erased], readings.kept(m)
    misfit = norm(elsewhere - readings.kept(readings.z)) / len(elsewhere) ** 0.5
    faint = at_zeros.mean() <= min(3 * misfit, 0.6 * elsewhere.mean())
    return replace(readings, erased=None) if faint else readings
