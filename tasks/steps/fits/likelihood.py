"""The maximum-likelihood fit: starts, a rough fit, the choice of a loss, and a fine fit."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.parts.settings import Callback
from tasks.steps.fits.descent import HISTORY_PAIRS, LbfgsHistory
from tasks.steps.fits.fitting import FINE, fit
from tasks.steps.fits.losses import Loss, amplitude_log_likelihood, amplitude_variance, choose_loss
from tasks.steps.readings import Readings
from tasks.steps.starts.polarized import (
    PolarizedStart,
    edges_agree,
    exact_start,
    synchronized_start,
)
from tasks.steps.starts.spectral import spectral_start

LossName = Literal["auto", "intensity", "amplitude", "poisson"]

#: By default a fit ends at steps of this relative size, which is a little above rounding.
TOLERANCE = 1e-13
#: The `precision` of a first fit, which only has to show the kind of noise.
_ROUGH = 3e-2
#: The most times that a loss is chosen and fitted. This ends a choice that never settles.
_MAX_LOSS_ROUNDS = 6
#: A relative misfit under this is rounding.
_EXACT = 1e-11
#: Least squares on the vertices is the best estimate only if it has this share of them.
_MIN_VERTEX_SHARE = 0.9
#: From this M, a fit without edges gains less from a long history than that costs, and keeps only
#: so many pairs.
_LARGE_M = 4096
_SHORT_HISTORY_PAIRS = 4
#: With loss="poisson", the shift is one photon over this number, and at least the second number.
#: It is there only to keep the loss finite where the fit is dark.
_SHIFTS_PER_PHOTON = 100
_MIN_SHIFT = 1e-12
#: Readings are counts if each is a whole multiple of the least, to this tolerance. Rounding hides
#: that in multiples over the second number.
_COUNT_TOLERANCE = 1e-6
_MAX_COUNT = 1e9
#: Zeros were really read if the fit there is within so many deviations of the noise, and is under
#: this share of the fit elsewhere. At lost readings the fit is as bright as anywhere.
_ZERO_DEVIATIONS = 3
_ZERO_BRIGHTNESS = 0.6
#: With over this many readings for each entry, a fit cannot bend the residuals far enough to
#: disguise the kind of noise.
_MAX_DISGUISING_REDUNDANCY = 16
#: The log-likelihood for each reading that a fit of the intensities can be expected to make up. A
#: larger value costs more second fits. That fit must then lead by the second number in all.
_RECOVERABLE_DEFICIT = 0.18
_REQUIRED_LEAD = 10.0
#: Under this variance the magnitudes are exact, if only to single precision.
_EXACT_VARIANCE = 1e-12

_INTENSITY_LOSS = Loss("intensity")
_AMPLITUDE_LOSS = Loss("amplitude")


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


class _Descents:
    """Fits that share a budget of steps. One that continues the last keeps its L-BFGS history."""

    def __init__(
        self, readings: Readings, max_iterations: int, tolerance: float, callback: Callback
    ) -> None:
        self.readings = readings
        self.max_iterations = max_iterations
        self.tolerance = tolerance
        self.callback = callback
        self.steps = 0
        self.converged = True
        design = readings.design
        is_large = len(design.edges) == 0 and design.M >= _LARGE_M
        self._history = LbfgsHistory(design.M, _SHORT_HISTORY_PAIRS if is_large else HISTORY_PAIRS)
        self._last_x: Complex | None = None
        self._last_loss = ""

    def run(self, loss: Loss, x: Complex, precision: float) -> Complex:
        """Fit from x under this loss, within the steps that are left."""
        allowed = self.max_iterations - self.steps
        if precision > FINE:
            allowed = (allowed + 1) // 2  # A poor start must leave steps for what follows.
        if x is not self._last_x or loss.name != self._last_loss:
            self._history.pairs = 0
        slopes = loss.slopes(self.readings.z)
        x, steps = fit(
            self.readings,
            slopes,
            x,
            allowed,
            self.tolerance,
            precision,
            single=True,
            history=self._history,
            callback=self.callback,
        )
        self.steps += steps
        self.converged = steps < allowed
        self._last_x = x
        self._last_loss = loss.name
        return x

    def result(self, x: Complex, loss: Loss, fitted: Real | None = None) -> Fit:
        """The fit that ends at x, with the steps of all the descents."""
        return Fit(self.readings, x, self.steps, self.converged, loss, fitted)


def most_likely(
    readings: Readings,
    *,
    start: Complex | None = None,
    loss: LossName = "auto",
    max_iterations: int = 2000,
    tolerance: float = TOLERANCE,
    zeros_may_be_lost: bool = True,
    callback: Callback = None,
) -> Fit:
    """Fit the readings that are not erased, from `start` or else from polarization.

    With `zeros_may_be_lost`, readings of exactly zero are erased too, unless they prove genuine.
    """
    given = readings
    _, lowest, _, least_size = kernels.sum_and_extremes(readings.kept(readings.z))
    if edges_agree(readings):
        exact = _exact_fit(readings, loss) if start is None else None
        if exact is not None:
            return exact
    elif loss == "auto" and zeros_may_be_lost and least_size == 0:
        readings = _with_zeros_erased(readings)

    descents = _Descents(readings, max_iterations, tolerance, callback)
    # The amplitude loss has the fewest local minima, but only additive noise makes readings
    # negative.
    is_additive = loss in ("auto", "intensity") and lowest < 0
    first_loss = _INTENSITY_LOSS if is_additive else _AMPLITUDE_LOSS
    x = _rough_fit(descents, first_loss, start)

    if loss == "auto":
        if readings is not given and _zeros_were_read(readings, given, x):
            descents.readings = given
        return _fit_while_choosing_loss(descents, first_loss, x)
    chosen = Loss(loss)
    if loss == "poisson":
        # The magnitudes of photon counts have a variance of a quarter of a photon.
        photon = 4 * _misfit(readings, x) ** 2
        chosen = Loss("poisson", max(photon / _SHIFTS_PER_PHOTON, _MIN_SHIFT))
    return descents.result(descents.run(chosen, x, FINE), chosen)


def _exact_fit(readings: Readings, loss: LossName) -> Fit | None:
    """Procedure A's answer to readings whose edges agree, unless a descent could improve on it."""
    exact = exact_start(readings)
    if exact is None:
        return None
    x, known = exact
    # Whatever misfit is left lies in the vertex vectors, and least squares on the vertices is then
    # the best estimate, provided that it has nearly all of them.
    if (loss == "auto" and known.mean() >= _MIN_VERTEX_SHARE) or _misfit(readings, x) <= _EXACT:
        return Fit(readings, x, iterations=0, converged=True, loss=None)
    return None


def _rough_fit(descents: _Descents, loss: Loss, start: Complex | None) -> Complex:
    """Fit roughly from the start, and from the spectral start too unless the first is reliable."""
    readings = descents.readings
    first = synchronized_start(readings) if start is None else PolarizedStart(start, reliable=True)
    if first is None:
        return descents.run(loss, spectral_start(readings), _ROUGH)
    x = descents.run(loss, first.x, _ROUGH)
    if first.reliable or _misfit(readings, x) <= _EXACT:
        return x
    other = descents.run(loss, spectral_start(readings), _ROUGH)
    of_intensities = loss.name == "intensity"
    return min(x, other, key=lambda signal: _misfit(readings, signal, of_intensities))


def _fit_while_choosing_loss(descents: _Descents, loss: Loss, x: Complex) -> Fit:
    """Choose a loss from the residuals and fit under it, until the choice stays the same."""
    readings = descents.readings
    z = readings.kept(readings.z)
    for round_number in range(_MAX_LOSS_ROUNDS):
        fitted = readings.fitted(x)
        m = readings.kept(fitted)
        _, residual_squares, reading_squares = kernels.squared_misfits(m, z)
        if residual_squares <= _EXACT**2 * reading_squares:
            descents.converged = True
            return descents.result(x, loss, fitted)
        chosen = choose_loss(m, z, len(x), loss)
        if round_number > 0 and chosen.resembles(loss):
            return descents.result(x, loss, fitted)
        loss = chosen
        x = descents.run(loss, x, FINE)
    return descents.result(x, loss)


def _misfit(readings: Readings, x: Complex, of_intensities: bool = False) -> float:
    """The root mean square misfit of the magnitudes, or of the intensities."""
    m, z = readings.kept(readings.fitted(x)), readings.kept(readings.z)
    magnitude_squares, intensity_squares, _ = kernels.squared_misfits(m, z)
    return ((intensity_squares if of_intensities else magnitude_squares) / len(z)) ** 0.5


def _with_zeros_erased(readings: Readings) -> Readings:
    """Take readings of exactly zero as lost, unless the readings are counts."""
    z = readings.kept(readings.z)
    if not z.max() > 0:
        return readings
    positive = z[z > 0]
    counts = positive / positive.min()
    if counts.max() < _MAX_COUNT and np.abs(counts - counts.round()).max() < _COUNT_TOLERANCE:
        return readings
    lost = (readings.z == 0) | ~readings.kept_mask()
    return replace(readings, erased=lost.nonzero()[0])


def _zeros_were_read(without_zeros: Readings, given: Readings, x: Complex) -> bool:
    """Whether the zeros fall where the fit x is faint. Lost readings would fall anywhere."""
    m = without_zeros.fitted(x)
    at_zeros = given.kept(m)[given.kept(given.z) == 0]
    elsewhere = without_zeros.kept(m)
    deviation = norm(elsewhere - without_zeros.kept(without_zeros.z)) / len(elsewhere) ** 0.5
    limit = min(_ZERO_DEVIATIONS * deviation, _ZERO_BRIGHTNESS * elsewhere.mean())
    return bool(at_zeros.mean() <= limit)


def reconsider_additive_noise(
    first: Fit, max_iterations: int, tolerance: float, callback: Callback = None
) -> Fit:
    """The fit for additive noise in place of a fit under the Rice loss, if it is the more likely.

    With few readings, a fit of the magnitudes bends the residuals towards the noise that suits it.
    Only a second fit can then show that the noise is additive.
    """
    readings, design = first.readings, first.readings.design
    is_rice = first.loss is not None and first.loss.name == "rice"
    if design.N > _MAX_DISGUISING_REDUNDANCY * design.M or not (first.converged and is_rice):
        return first
    z = readings.kept(readings.z)
    variance = amplitude_variance(readings.kept(first.fitted), z)
    if variance < _EXACT_VARIANCE or first.iterations >= max_iterations:
        return first
    first_likelihood = amplitude_log_likelihood(z, variance)

    def lead_under_additive_noise(candidate: Fit) -> float:
        deviation = norm(readings.kept(candidate.fitted) - z) / len(z) ** 0.5
        return -len(z) * math.log(deviation) - first_likelihood

    if lead_under_additive_noise(first) < -_RECOVERABLE_DEFICIT * len(z):
        return first
    second = most_likely(
        readings,
        start=first.x,
        loss="intensity",
        max_iterations=max_iterations - first.iterations,
        tolerance=tolerance,
        callback=callback,
    )
    is_better = second.converged and lead_under_additive_noise(second) > _REQUIRED_LEAD
    return replace(second if is_better else first, iterations=first.iterations + second.iterations)
