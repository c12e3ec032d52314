"""From a start to a mended fit: first with Cauchy weights, then without the faulty readings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Mask, Real
from tasks.steps.descent import Objective, minimize
from tasks.steps.likelihood import LossName, most_likely
from tasks.steps.loss_choice import Loss, choose_loss
from tasks.steps.mending.piles import Pile
from tasks.steps.mending.residuals import FLOOR, Problem, Residuals
from tasks.steps.mending.screen import Screen
from tasks.steps.mending.second_loss import reconsidered

#: From the fitted intensities, the slopes of a loss and about the loss itself.
Slopes = Callable[[Real], tuple[Real, float]]

#: A noisy fit that takes more steps than this may have stopped short, on a plateau.
SLOW = 150
_CAUCHY, _NARROW = 2.4, 0.7
_ROBUST_ROUNDS, _ROBUST_STEPS, _FINAL_ROUNDS = 30, 30, 6
_THOROUGH = 1e-8
_ILL_CONDITIONED = 200.0


@dataclass(frozen=True, eq=False)
class Mended:
    """A fit, to the readings `used` at their word and to the `limits`."""

    residuals: Residuals
    used: Mask
    limits: list[Pile]
    iterations: int
    converged: bool

    @cached_property
    def screen(self) -> Screen:
        return _screen(self.residuals, self.used)


def _screen(residuals: Residuals, used: Mask) -> Screen:
    problem = residuals.problem
    z = problem.readings.z - residuals.dark
    return Screen(problem.readings.design, residuals.fitted, z, used, problem.unknowns)


def is_ill_conditioned(problem: Problem) -> bool:
    """Whether a fit needs whitened coordinates, and the frame is small enough to have them."""
    values, _ = problem.operator.gram.spectrum
    seen = values[values > 1e-14 * values.max()]
    return len(values) == problem.readings.design.M and seen.max() > _ILL_CONDITIONED * seen.min()


def _descend(
    problem: Problem, x: Complex, slopes: Slopes, steps: int, precision: float
) -> tuple[Complex, int]:
    design, operator = problem.readings.design, problem.operator
    frame, edges = design.frame, design.edges
    redundancy = np.count_nonzero(problem.kept) / design.M
    share = precision * min(redundancy / 20, 1) ** 2 / redundancy if problem.tolerance else 0.0

    def gradient(b: Complex) -> tuple[Complex, float]:
        weights, loss = slopes(kernels.spread_intensities(b, edges))
        return kernels.weigh(b, edges, weights), share * loss

    if not is_ill_conditioned(problem):
        objective = Objective(frame.analyze, frame.synthesize, gradient, design.N / design.n)
        return minimize(objective, x, steps, problem.tolerance)

    # Descending in the weighted coefficients, held to the range of the frame, is whitening.
    roots = np.sqrt(operator.totals)

    def signal(y: Complex) -> Complex:
        return operator.gram.solve(frame.synthesize(y), 0.0, x)

    objective = Objective(
        lambda u: u / roots,
        lambda y: roots * frame.analyze(signal(y)),
        gradient,
        design.N / design.n,
    )
    u, steps = minimize(objective, roots * frame.analyze(x), steps, problem.tolerance)
    return signal(roots * u), steps


def robust_fit(
    problem: Problem, x: Complex, dark: float, narrow: bool = False
) -> tuple[Residuals, int]:
    """Fit the magnitudes with Cauchy weights, whose width follows the residuals down.

    `narrow` weights withstand more outliers, but have more traps.
    """
    residuals, iterations, calm = Residuals(problem, x, dark), 0, 0
    limits = [pile for pile in problem.piles if not pile.apart]
    for round_ in range(_ROBUST_ROUNDS):
        slopes = _cauchy(residuals, limits, _NARROW if narrow else _CAUCHY)
        x, steps = _descend(problem, residuals.x, slopes, _ROBUST_STEPS, 1e-2)
        iterations += steps
        before, residuals = residuals, Residuals(problem, x, residuals.dark)
        if (
            round_ > 3 * narrow
        ):  # A poor fit is flatter than the readings, and would mimic a dark level.
            residuals = _with_line_fitted(residuals)
            limits = [pile for pile in problem.piles if not pile.apart] + [
                pile for pile in residuals.limits if pile.apart
            ]
        calm = calm + 1 if residuals.scale > 0.95 * before.scale else 0
        if calm == 2 or residuals.scale < 2 * FLOOR:
            break
    return residuals, iterations


def _cauchy(residuals: Residuals, limits: list[Pile], width: float) -> Slopes:
    problem, lift = residuals.problem, residuals.lift
    z, counted = problem.readings.z.copy(), 1.0 * (problem.unpiled & ~problem.above(limits))
    for pile in limits:
        z[pile.members], counted[pile.members] = pile.bound, 1
    targets = np.sqrt(np.maximum(z - residuals.dark + lift, 0))
    widths = width * residuals.scales

    def slopes(m: Real) -> tuple[Real, float]:
        roots = np.sqrt(m + lift)
        apart = roots - targets
        for pile in limits:
            apart[pile.members] *= pile.side * apart[pile.members] < 0
        pulls = counted * apart / (1 + (apart / widths) ** 2)
        return pulls / roots, float(pulls @ apart)

    return slopes


def _with_line_fitted(residuals: Residuals) -> Residuals:
    """Refit the dark level together with the size of x, since each can stand in for the other."""
    problem, m = residuals.problem, residuals.fitted
    weights = problem.unpiled / (1 + (residuals.standardized / _CAUCHY) ** 2)
    weights /= (m + residuals.lift + 0.03 * m.mean()) * (residuals.scales / residuals.scale) ** 2
    weights /= weights.sum()
    centred = m - weights @ m
    slope = float((weights * centred) @ residuals.differences / (weights @ centred**2 + 1e-300))
    slope = max(slope, -0.5)
    offset = float(weights @ (residuals.differences - slope * m))
    return Residuals(problem, residuals.x * (1 + slope) ** 0.5, residuals.dark + offset)


def plain_fit(problem: Problem, x: Complex, used: Mask, loss: LossName) -> Mended:
    """The maximum-likelihood fit from x to the readings `used`, with no dark level."""
    if is_ill_conditioned(problem):
        return _weighted_fit(Residuals(problem, x, 0.0), used, [], loss, False)
    fit = most_likely(
        problem.readings_of(used),
        start=x,
        loss=loss,
        max_iterations=problem.max_iterations,
        tolerance=problem.tolerance,
        zeros_may_be_lost=False,
    )
    if loss == "auto":
        fit = reconsidered(fit, problem.max_iterations, problem.tolerance)
    mended = Mended(Residuals(problem, fit.x, 0.0), used, [], fit.iterations, fit.converged)
    return polished(mended, loss) if fit.iterations > SLOW else mended


def polished(fit: Mended, loss: LossName) -> Mended:
    """Go on with a fit that has no dark level, far past where one on a tame design would end."""
    if fit.screen.misfit < 1e-10 or (fit.screen.noise > 0.2 and not fit.screen.additive):
        return fit
    further = _weighted_fit(fit.residuals, fit.used, [], loss, False)
    return replace(further, iterations=fit.iterations + further.iterations)


def final_fit(residuals: Residuals, loss: LossName) -> Mended | None:
    """Leave out what a robust fit finds faulty and fit the rest, until that changes nothing."""
    problem, iterations, mended = residuals.problem, 0, None
    for _ in range(_FINAL_ROUNDS):
        used, limits = problem.unpiled & ~residuals.outliers, []
        m, z = residuals.fitted, problem.readings.z - residuals.dark
        if grows(m, z, used):  # The design is not quite right, so a near miss is no fault.
            floor = max(residuals.dark, 0) + residuals.lift
            used |= problem.unpiled & (z + floor < 4 * (m + floor)) & (m + floor < 4 * (z + floor))
        for pile in residuals.limits:
            if _is_natural(pile, residuals):
                used[pile.members] = True
            else:
                limits.append(pile)
        used &= ~problem.above(limits)
        if np.count_nonzero(used) <= problem.unknowns or _is_empty(residuals, used):
            return None
        dark = _screen(residuals, used).has_offset(residuals.dark) and abs(residuals.dark) > FLOOR
        if mended and np.array_equal(used, mended.used) and dark == bool(residuals.dark):
            break
        if dark or limits:
            mended = _weighted_fit(residuals, used, limits, loss, dark)
        else:
            mended = plain_fit(problem, residuals.x, used, loss)
        residuals, iterations = mended.residuals, iterations + mended.iterations
    assert mended
    return None if _is_empty(residuals, mended.used) else replace(mended, iterations=iterations)


def _is_empty(residuals: Residuals, used: Mask) -> bool:
    """Whether a dark level has taken all the light."""
    return bool(residuals.fitted[used].mean() < FLOOR**2)


def _is_natural(pile: Pile, residuals: Residuals) -> bool:
    """Whether the fit takes a pile at its word, as it does true zeros or a flat-topped peak."""
    coarse = np.median(residuals.deviations[pile.members]) <= 2 * residuals.problem.step + FLOOR
    return bool((coarse or pile.side > 0) and np.median(residuals.standardized[pile.members]) < 1.2)


def grows(m: Real, z: Real, used: Mask) -> bool:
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
    least = float(np.mean((np.sqrt(m[used]) - np.sqrt(np.maximum(z[used], 0))) ** 2))
    return used / (m + max(law.parameter if law.name == "poisson" else 0.0, least, 1e-12))


def _weighted_fit(
    residuals: Residuals, used: Mask, limits: list[Pile], loss: LossName, dark: bool
) -> Mended:
    """Least squares on the intensities, reweighted by their variances, with limits as by Tobin."""
    problem, iterations, steps = residuals.problem, 0, 0
    z, x = problem.readings.z, residuals.x
    level = residuals.dark if dark else 0.0
    counted = used.copy()
    for pile in limits:
        counted[pile.members] = True

    precision = 1e-6
    for _ in range(3):
        if _is_empty(residuals, used):
            break
        m, deviations = residuals.fitted, residuals.deviations
        weights = noise_weights(m, z - residuals.dark, used, len(x), loss)
        if level > 0 and grows(m, z - level, used):
            # The misfit is the design's, so no variance follows from it. Take all as light.
            weights = used / (m + level)
        if limits:  # A limit's noise is that of the readings beside it.
            for pile in limits:
                beside = np.where(used, abs(m + level - pile.bound), np.inf).argmin()
                weights[pile.members], deviations = weights[beside], deviations.copy()
                deviations[pile.members] = deviations[beside]
        weights /= 2 * (weights @ (m * used)) / np.count_nonzero(used)
        targets = np.where(used, z, 0.0)
        shares = weights * used / (weights @ used)

        def offset(m: Real) -> float:
            return float(shares @ (targets - m)) if dark else 0.0  # noqa: B023

        def slopes(m: Real) -> tuple[Real, float]:
            expected = m + offset(m)
            apart = expected - targets  # noqa: B023
            for pile in limits:
                spread = deviations[pile.members]  # noqa: B023
                beyond = pile.side * (expected[pile.members] - pile.bound) / spread
                mills = (2 / np.pi) ** 0.5 / scipy.special.erfcx(-beyond / 2**0.5)
                apart[pile.members] = -pile.side * spread * mills
            pulls = weights * apart  # noqa: B023
            loss = float(pulls @ apart)
            return (pulls - shares * pulls.sum() if dark else pulls), loss  # noqa: B023

        x, steps = _descend(problem, x, slopes, problem.max_iterations, precision)
        precision = _THOROUGH if steps > SLOW / 3 else precision
        iterations += steps
        level = offset(problem.readings.fitted(x))
        residuals = Residuals(problem, x, level)
    return Mended(residuals, used, limits, iterations, steps < problem.max_iterations)
