"""From a start to a mended fit: first with Cauchy weights, then without the faulty readings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Mask, Real
from tasks.steps.fits.descent import Objective, minimize
from tasks.steps.fits.likelihood import LossName, most_likely, reconsider_additive_noise
from tasks.steps.fits.losses import Loss, choose_loss
from tasks.steps.mending.residuals import FLOOR, Residuals, SuspectReadings
from tasks.steps.mending.screen import ResidualScreen
from tasks.steps.mending.ties import Tie
from tasks.steps.progress import transformed

#: A map from the fitted intensities to the slopes of a loss, and to about the loss itself.
SlopesAndLoss = Callable[[Real], tuple[Real, float]]

#: A noisy fit that takes more steps than this may have stopped short, on a plateau.
SLOW_FIT_STEPS = 150
#: The width of Cauchy weights in deviations. The usual one loses only 5% of the efficiency under
#: normal noise. The narrow one withstands more outliers, but has more local minima.
_CAUCHY_WIDTH = 2.4
_NARROW_WIDTH = 0.7
#: The most times that the Cauchy weights are renewed, and the steps that are taken under each.
_ROBUST_ROUNDS = 30
_ROBUST_STEPS = 30
#: The most times that the set of faulty readings is revised.
_FINAL_ROUNDS = 6
#: The `precision` of a weighted fit that has been slow, and so may be on a plateau.
_THOROUGH_PRECISION = 1e-8


@dataclass(frozen=True, eq=False)
class MendedFit:
    """A fit to the values of the readings `used`, and to the bounds of the `limits`."""

    residuals: Residuals
    used: Mask
    limits: list[Tie]
    iterations: int
    converged: bool

    @cached_property
    def screen(self) -> ResidualScreen:
        """What the residuals of the readings used suggest."""
        return _screen(self.residuals, self.used)


def _screen(residuals: Residuals, used: Mask) -> ResidualScreen:
    """The screen of these readings, less the dark level."""
    data = residuals.data
    z = data.readings.z - residuals.dark
    return ResidualScreen(data.readings.design, residuals.fitted, z, used, data.unknowns)


def _descend(
    data: SuspectReadings, x: Complex, slopes: SlopesAndLoss, max_steps: int, precision: float
) -> tuple[Complex, int]:
    """Minimise a loss from x, in whitened coordinates if need be. Return x and the steps taken."""
    design, operator = data.readings.design, data.operator
    frame, edges, gain = design.frame, design.edges, data.readings.gain
    curvature = design.N / design.n
    redundancy = np.count_nonzero(data.kept) / design.M
    share = precision * min(redundancy / 20, 1) ** 2 / redundancy if data.tolerance else 0.0

    def gradient(b: Complex) -> tuple[Complex, float]:
        weights, loss = slopes(kernels.spread_intensities(b, edges))
        return kernels.weigh(b, edges, weights), share * loss

    if not data.is_ill_conditioned:
        objective = Objective.from_gradient(frame.analyze, frame.synthesize, gradient, curvature)
        callback = transformed(data.callback, lambda x: x * gain)
        return minimize(objective, x, max_steps, data.tolerance, callback=callback)

    # To whiten is to descend in the weighted coefficients u, kept within the range of the frame.
    roots = np.sqrt(operator.vertex_weights)

    def signal(y: Complex) -> Complex:
        return operator.gram.solve(frame.synthesize(y), 0.0, x)

    objective = Objective.from_gradient(
        forward=lambda u: u / roots,
        adjoint=lambda y: roots * frame.analyze(signal(y)),
        gradient=gradient,
        curvature=curvature,
    )
    callback = transformed(data.callback, lambda u: signal(roots * u) * gain)
    u, steps = minimize(
        objective, roots * frame.analyze(x), max_steps, data.tolerance, callback=callback
    )
    return signal(roots * u), steps


def cauchy_fit(
    data: SuspectReadings, x: Complex, dark: float, narrow: bool = False
) -> tuple[Residuals, int]:
    """Fit the magnitudes with Cauchy weights, whose width shrinks as the residuals do."""
    residuals = Residuals(data, x, dark)
    saturation = [tie for tie in data.ties if not tie.isolated]
    limits = saturation
    # A poor fit is flatter than the readings and mimics a dark level, so that is fitted later.
    first_dark_round = 4 if narrow else 1
    iterations = 0
    rounds_without_gain = 0
    for round_number in range(_ROBUST_ROUNDS):
        slopes = _cauchy_slopes(residuals, limits, _NARROW_WIDTH if narrow else _CAUCHY_WIDTH)
        x, steps = _descend(data, residuals.x, slopes, _ROBUST_STEPS, precision=1e-2)
        iterations += steps
        previous_scale = residuals.scale
        residuals = Residuals(data, x, residuals.dark)
        if round_number >= first_dark_round:
            residuals = _refit_dark_level(residuals)
            limits = saturation + [tie for tie in residuals.limits if tie.isolated]
        has_gained = residuals.scale <= 0.95 * previous_scale
        rounds_without_gain = 0 if has_gained else rounds_without_gain + 1
        if rounds_without_gain == 2 or residuals.scale < 2 * FLOOR:
            break
    return residuals, iterations


def _cauchy_slopes(residuals: Residuals, limits: list[Tie], width: float) -> SlopesAndLoss:
    """The Cauchy loss on the magnitudes. A limit counts only while the fit is on its wrong side."""
    data, shift = residuals.data, residuals.shift
    z = data.readings.z.copy()
    counted = (data.untied & ~data.above_saturation(limits)).astype(np.float64)
    for tie in limits:
        z[tie.members] = tie.bound
        counted[tie.members] = 1
    targets = np.sqrt(np.maximum(z - residuals.dark + shift, 0))
    widths = width * residuals.scales

    def slopes(m: Real) -> tuple[Real, float]:
        roots = np.sqrt(m + shift)
        errors = roots - targets
        for tie in limits:
            own = errors[tie.members]
            errors[tie.members] = np.where(tie.side * own < 0, own, 0.0)
        weighted = counted * errors / (1 + (errors / widths) ** 2)
        return weighted / roots, float(weighted @ errors)

    return slopes


def _refit_dark_level(residuals: Residuals) -> Residuals:
    """Refit the dark level together with the size of x, since each can stand in for the other."""
    data, m = residuals.data, residuals.fitted
    weights = data.untied / (1 + (residuals.standardized / _CAUCHY_WIDTH) ** 2)
    weights /= (m + residuals.shift + 0.03 * m.mean()) * (residuals.scales / residuals.scale) ** 2
    weights /= weights.sum()
    centred = m - weights @ m
    slope = float((weights * centred) @ residuals.differences / (weights @ centred**2 + 1e-300))
    slope = max(slope, -0.5)
    offset = float(weights @ (residuals.differences - slope * m))
    return Residuals(data, residuals.x * (1 + slope) ** 0.5, residuals.dark + offset)


def plain_fit(data: SuspectReadings, x: Complex, used: Mask, loss: LossName) -> MendedFit:
    """The maximum-likelihood fit from x to the readings `used`, with no dark level."""
    if data.is_ill_conditioned:
        return _weighted_fit(Residuals(data, x, 0.0), used, [], loss, has_dark=False)
    fit = most_likely(
        data.restricted_to(used),
        start=x,
        loss=loss,
        max_iterations=data.max_iterations,
        tolerance=data.tolerance,
        zeros_may_be_lost=False,
        callback=data.callback,
    )
    if loss == "auto":
        fit = reconsider_additive_noise(fit, data.max_iterations, data.tolerance, data.callback)
    mended = MendedFit(Residuals(data, fit.x, 0.0), used, [], fit.iterations, fit.converged)
    return fit_further(mended, loss) if fit.iterations > SLOW_FIT_STEPS else mended


def fit_further(fit: MendedFit, loss: LossName) -> MendedFit:
    """Continue a fit that has no dark level, far past where a well-conditioned one would end."""
    screen = fit.screen
    if screen.misfit < 1e-10 or (screen.noise > 0.2 and not screen.is_additive_noise):
        return fit
    further = _weighted_fit(fit.residuals, fit.used, [], loss, has_dark=False)
    return replace(further, iterations=fit.iterations + further.iterations)


def _sound_readings(residuals: Residuals) -> tuple[Mask, list[Tie]]:
    """The readings whose values can be fitted, and the ties that are limits."""
    data = residuals.data
    used = data.untied & ~residuals.outliers
    m, z = residuals.fitted, data.readings.z - residuals.dark
    if misfit_grows_with_light(m, z, used):
        # The design is not quite right, so a reading within a factor of 4 is no fault.
        floor = max(residuals.dark, 0) + residuals.shift
        used |= data.untied & (z + floor < 4 * (m + floor)) & (m + floor < 4 * (z + floor))
    limits = []
    for tie in residuals.limits:
        if _is_genuine(tie, residuals):
            used[tie.members] = True
        else:
            limits.append(tie)
    return used & ~data.above_saturation(limits), limits


def fit_without_faults(residuals: Residuals, loss: LossName) -> MendedFit | None:
    """Leave out what a Cauchy fit finds faulty and fit the rest, until that changes nothing.

    Returns None if too few readings, or no light, would be left.
    """
    data = residuals.data
    iterations = 0
    mended = None
    for _ in range(_FINAL_ROUNDS):
        used, limits = _sound_readings(residuals)
        if np.count_nonzero(used) <= data.unknowns or _has_no_light(residuals, used):
            return None
        has_offset = _screen(residuals, used).has_offset(residuals.dark)
        has_dark = has_offset and abs(residuals.dark) > FLOOR
        had_dark = residuals.dark != 0
        if mended is not None and np.array_equal(used, mended.used) and has_dark == had_dark:
            break
        if has_dark or limits:
            mended = _weighted_fit(residuals, used, limits, loss, has_dark)
        else:
            mended = plain_fit(data, residuals.x, used, loss)
        residuals = mended.residuals
        iterations += mended.iterations
    assert mended is not None
    return None if _has_no_light(residuals, mended.used) else replace(mended, iterations=iterations)


def _has_no_light(residuals: Residuals, used: Mask) -> bool:
    """Whether a dark level has taken all the light."""
    return bool(residuals.fitted[used].mean() < FLOOR**2)


def _is_genuine(tie: Tie, residuals: Residuals) -> bool:
    """Whether the fit agrees with a tie's value, as it does at true zeros or a flat-topped peak."""
    is_quantized = np.median(residuals.deviations[tie.members]) <= 2 * residuals.data.step + FLOOR
    agrees = np.median(residuals.standardized[tie.members]) < 1.2
    return bool((is_quantized or tie.side > 0) and agrees)


def misfit_grows_with_light(m: Real, z: Real, used: Mask) -> bool:
    """Whether the magnitudes fit far worse in the brightest quarter of the light than the third.

    Shot noise leaves them alike, and other noise leaves the brightest best.
    """
    order = np.argsort(-m[used])
    m, z = m[used][order], z[used][order]
    first, second, third = np.searchsorted(m.cumsum(), m.sum() * np.array([0.25, 0.5, 0.75]))
    squares = (np.sqrt(m) - np.sqrt(np.maximum(z, 0))) ** 2
    return bool(first >= 16 and squares[:first].mean() > 6 * squares[second : third + 1].mean())


def noise_weights(m: Real, z: Real, used: Mask, M: int, loss: LossName = "auto") -> Real:
    """The inverse variances of readings z with the fit m, up to a factor. Those unused get 0."""
    law = choose_loss(m[used], z[used], M, Loss("amplitude"))
    if loss == "intensity" or (loss == "auto" and law.name == "intensity"):
        return used / m[used].mean()
    shift = law.parameter if law.name == "poisson" else 0.0
    variance = float(np.mean((np.sqrt(m[used]) - np.sqrt(np.maximum(z[used], 0))) ** 2))
    return used / (m + max(shift, variance, 1e-12))


def _weights_and_deviations(
    residuals: Residuals, used: Mask, limits: list[Tie], loss: LossName, dark: float
) -> tuple[Real, Real]:
    """Each reading's weight in least squares on the intensities, and its standard deviation."""
    m, z = residuals.fitted, residuals.data.readings.z
    weights = noise_weights(m, z - residuals.dark, used, len(residuals.x), loss)
    if dark > 0 and misfit_grows_with_light(m, z - dark, used):
        # The misfit comes from the design, so it shows no variance. Assume shot noise on the total.
        weights = used / (m + dark)
    deviations = residuals.deviations.copy()
    for tie in limits:  # A limit has the noise of the sound reading that is nearest to its bound.
        nearest = np.where(used, abs(m + dark - tie.bound), np.inf).argmin()
        weights[tie.members] = weights[nearest]
        deviations[tie.members] = deviations[nearest]
    weights /= 2 * (weights @ np.where(used, m, 0.0)) / np.count_nonzero(used)
    return weights, deviations


def _censored_least_squares(
    z: Real, used: Mask, limits: list[Tie], weights: Real, deviations: Real, has_dark: bool
) -> tuple[SlopesAndLoss, Callable[[Real], float]]:
    """The slopes of Tobin's censored regression, and the best dark level for given intensities."""
    targets = np.where(used, z, 0.0)
    shares = np.where(used, weights, 0.0) / (weights @ used)

    def best_dark(m: Real) -> float:
        return float(shares @ (targets - m)) if has_dark else 0.0

    def slopes(m: Real) -> tuple[Real, float]:
        expected = m + best_dark(m)
        errors = expected - targets
        for tie in limits:
            deviation = deviations[tie.members]
            beyond = tie.side * (expected[tie.members] - tie.bound) / deviation
            inverse_mills_ratio = (2 / np.pi) ** 0.5 / scipy.special.erfcx(-beyond / 2**0.5)
            errors[tie.members] = -tie.side * deviation * inverse_mills_ratio
        weighted = weights * errors
        loss = float(weighted @ errors)
        if has_dark:  # The dark level changes with m, which takes this off the slopes.
            weighted = weighted - shares * weighted.sum()
        return weighted, loss

    return slopes, best_dark


def _weighted_fit(
    residuals: Residuals, used: Mask, limits: list[Tie], loss: LossName, has_dark: bool
) -> MendedFit:
    """Least squares on the intensities, reweighted three times by their variances."""
    data = residuals.data
    dark = residuals.dark if has_dark else 0.0
    precision = 1e-6
    iterations = 0
    steps = 0
    for _ in range(3):
        if _has_no_light(residuals, used):
            break
        weights, deviations = _weights_and_deviations(residuals, used, limits, loss, dark)
        slopes, best_dark = _censored_least_squares(
            data.readings.z, used, limits, weights, deviations, has_dark
        )
        x, steps = _descend(data, residuals.x, slopes, data.max_iterations, precision)
        if steps > SLOW_FIT_STEPS / 3:
            precision = _THOROUGH_PRECISION
        iterations += steps
        dark = best_dark(data.readings.fitted(x))
        residuals = Residuals(data, x, dark)
    return MendedFit(residuals, used, limits, iterations, converged=steps < data.max_iterations)
