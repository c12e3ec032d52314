"""The maximum-likelihood fit: starts, a rough fit, the choice of a loss, and a fine fit."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.steps.descent import Memory
from tasks.steps.fitting import FINE, Readings, fit
from tasks.steps.loss_choice import Loss, choose_loss
from tasks.steps.polarized_start import edges_agree, exact_start, synchronized_start
from tasks.steps.spectral_start import spectral_start

LossName = Literal["auto", "intensity", "amplitude", "poisson"]

_ROUGH = 3e-2
_ROUNDS = 6
_EXACT = 1e-11
_LARGE = 4096
_INTENSITY, _AMPLITUDE = Loss("intensity"), Loss("amplitude")


@dataclass(eq=False)
class Fit:
    """A signal `x` in the units of `readings`, whose `erased` names all that the fit left out.

    `converged` is false if the steps ran out. `loss` is None if x was exact with no descent.
    """

    readings: Readings
    x: Complex
    iterations: int
    converged: bool
    loss: Loss | None
    known_fitted: Real | None = None

    @property
    def fitted(self) -> Real:
        """abs(A x)^2, for erased readings too."""
        if self.known_fitted is None:
            self.known_fitted = self.readings.fitted(self.x)
        return self.known_fitted


def most_likely(
    readings: Readings,
    *,
    start: Complex | None = None,
    loss: LossName = "auto",
    max_iterations: int = 2000,
    tolerance: float = 1e-13,
    zeros_may_be_lost: bool = True,
) -> Fit:
    """Fit the readings that are not erased, from `start` or else from polarization."""
    given, (_, least, _, faintest) = readings, kernels.extent(readings.kept(readings.z))
    if edges_agree(readings):
        if start is None and (exact := exact_start(readings)):
            x, known = exact
            # Whatever misfit is left lies in the vertex vectors, and least squares on the vertices
            # is then the best estimate, provided that it has nearly all of them.
            if (loss == "auto" and known.mean() >= 0.9) or _misfit(readings, x) <= _EXACT:
                return Fit(readings, x, 0, True, None)
    elif loss == "auto" and zeros_may_be_lost and faintest == 0:
        readings = _with_zeros_erased(readings)

    descent = _Descent(readings, max_iterations, tolerance)
    # The amplitude loss has the fewest traps, but only additive noise makes readings negative.
    additive = loss in ("auto", "intensity") and least < 0
    current = _INTENSITY if additive else _AMPLITUDE
    first = synchronized_start(readings) if start is None else (start, True)
    fits = [descent.run(current, first[0], _ROUGH)] if first else []
    if not (first and (first[1] or _misfit(readings, fits[0]) <= _EXACT)):
        fits.append(descent.run(current, spectral_start(readings), _ROUGH))
        if len(fits) > 1:
            fits.sort(key=lambda x: _misfit(readings, x, additive))
    x, m = fits[0], None

    if loss != "auto":
        current = Loss(loss)
        if loss == "poisson":
            photon = 4 * _misfit(readings, x) ** 2
            current = Loss("poisson", max(photon / 100, 1e-12))
        x = descent.run(current, x, FINE)
    else:
        if readings is not given and _zeros_were_read(readings, given, x):
            readings = descent.readings = given
        z = readings.kept(readings.z)
        for round_ in range(_ROUNDS):
            m = readings.fitted(x)
            kept = readings.kept(m)
            _, residuals, read = kernels.squared_misfits(kept, z)
            if residuals <= _EXACT**2 * read:
                descent.converged = True
                break
            chosen = choose_loss(kept, z, len(x), current)
            if round_ and chosen.resembles(current):
                break
            x, m, current = descent.run(chosen, x, FINE), None, chosen
    return Fit(readings, x, descent.steps, descent.converged, current, m)


class _Descent:
    """Fits that share a budget of steps. One that goes on from the last keeps what that learnt."""

    def __init__(self, readings: Readings, max_iterations: int, tolerance: float) -> None:
        self.readings, self.budget, self.tolerance = readings, max_iterations, tolerance
        self.steps, self.converged = 0, True
        # Without edges to slow it, a large fit gains less from a long memory than that costs.
        M, plain = readings.design.M, len(readings.design.edges) == 0
        self.memory = Memory(M, 4 if plain and M >= _LARGE else 8)
        self.last: tuple[Complex | None, str] = None, ""

    def run(self, loss: Loss, x: Complex, precision: float) -> Complex:
        readings, memory, left = self.readings, self.memory, self.budget - self.steps
        if precision > FINE:
            left = (left + 1) // 2  # A start that goes nowhere must leave steps for what follows.
        if x is not self.last[0] or loss.name != self.last[1]:
            memory.pairs = 0
        slopes = loss.slopes(readings.z)
        x, steps = fit(
            readings, slopes, x, left, self.tolerance, precision, single=True, memory=memory
        )
        self.steps, self.converged, self.last = self.steps + steps, steps < left, (x, loss.name)
        return x


def _misfit(readings: Readings, x: Complex, additive: bool = False) -> float:
    """The root mean square misfit of the magnitudes, or under additive noise the intensities."""
    m, z = readings.kept(readings.fitted(x)), readings.kept(readings.z)
    return (kernels.squared_misfits(m, z)[1 if additive else 0] / len(z)) ** 0.5


def _with_zeros_erased(readings: Readings) -> Readings:
    """Take readings of exactly zero as lost, unless the readings are counts."""
    z = readings.kept(readings.z)
    if not z.max() > 0:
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
