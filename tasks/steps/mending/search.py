"""Trying start after start, until a fit is clearly right or two starts agree on the best."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from tasks.arrays import Complex, Mask, norm
from tasks.design import forward
from tasks.estimate import Unrecoverable, aligned_error, nearest_real
from tasks.frames.conditioning import is_known_to_mix
from tasks.steps.fits.likelihood import LossName
from tasks.steps.fits.message_passing import pass_messages
from tasks.steps.fits.reflections import reflect
from tasks.steps.mending.robust_fits import (
    SLOW_FIT_STEPS,
    MendedFit,
    cauchy_fit,
    fit_further,
    fit_without_faults,
    plain_fit,
)
from tasks.steps.mending.screen import EXACT
from tasks.steps.mending.sum_rule import confirmed_by_edges, fill_in_erased
from tasks.steps.progress import announce
from tasks.steps.readings import Readings
from tasks.steps.starts import starting_point
from tasks.steps.starts.polarized import synchronized_start

#: A difference of log-likelihoods up to this means nothing.
_INSIGNIFICANT = 3.0
#: The relaxation of the reflections that make a fresh start, and the most steps that they take.
_BETA = 0.9
_MAX_REFLECTIONS = 1000
#: The number of fresh starts is the budget over the number of readings, within these limits.
_START_BUDGET = 100_000
_MIN_STARTS = 3
_MAX_STARTS = 10


@dataclass(frozen=True, eq=False)
class SearchResult:
    """The `best` fit from so many `starts`, which took so many `iterations` in all.

    It is `confirmed` if its residuals are clearly noise, or another start led to it too. `rival`
    is the distance to a different signal that fits as well, if one was found.
    """

    best: MendedFit
    iterations: int
    starts: int
    confirmed: bool
    rival: float | None


def search(first: MendedFit, loss: LossName, robust: bool) -> SearchResult:
    """Improve on a fit that the screen has called in doubt. Only if `robust` are faults mended."""
    state = _Search(first, loss, robust)
    state.continue_slow_fit()
    state.mend_faults()
    with contextlib.suppress(Unrecoverable):
        state.try_saturation_as_stuck_pixels()
    if state.robust and state.best.screen.may_hide_outliers and not state.is_clearly_right:
        with contextlib.suppress(Unrecoverable):
            state.try_narrow_weights()

    max_attempts = int(
        np.clip(_START_BUDGET / first.screen.sums.readings, _MIN_STARTS, _MAX_STARTS)
    )
    attempts = 0
    agreeing = 0  # How many fresh starts have led to the best fit.
    confirmed = state.is_clearly_right
    while not confirmed and attempts < max_attempts:
        announce(f"trying start {attempts + 2} of at most {max_attempts + 1}")
        previous_best = state.best
        agrees = False
        with contextlib.suppress(Unrecoverable):
            agrees = state.try_fresh_start(attempts)
        attempts += 1
        if agrees:
            agreeing += 1
        elif state.best is not previous_best:
            agreeing = 0
        needs_two = attempts > agreeing + 1 or state.starts_may_share_a_local_minimum
        confirmed = state.is_clearly_right or agreeing >= (2 if needs_two else 1)

    is_small = max_attempts > _MIN_STARTS
    if is_small and first.iterations > SLOW_FIT_STEPS and not state.is_evenly_lit:
        state.look_for_rivals()
    return SearchResult(
        best=_wiener_filtered(state.best),
        iterations=state.iterations,
        starts=attempts + 1,
        confirmed=confirmed,
        rival=_furthest_rival(state.best, state.found),
    )


class _Search:
    """The fits that have been `found` so far, the `best` of them, and the ways to find another."""

    def __init__(self, first: MendedFit, loss: LossName, robust: bool) -> None:
        self.data = first.residuals.data
        self.loss = loss
        # With fewer readings to spare, leaving out any few of them would remove a misfit.
        has_spare_readings = np.count_nonzero(self.data.kept) >= 1.4 * self.data.unknowns
        self.robust = robust and has_spare_readings
        self.best = first
        self.found = [first]
        self.iterations = first.iterations
        if self.robust:
            self.dark_guess, self.gross_outliers = self.data.obvious_faults()
        else:
            self.dark_guess, self.gross_outliers = 0.0, ~self.data.kept

    # ---- What the best fit shows ----

    @property
    def outliers(self) -> Mask:
        """The readings that the best fit takes for outliers."""
        return self.data.untied & ~self.best.used

    @property
    def is_evenly_lit(self) -> bool:
        """Whether the readings used are spread as a generic design's are, with no bright peak."""
        z = (self.data.readings.z - self.best.residuals.dark)[self.best.used]
        return bool(np.mean(z > 4 * np.quantile(z, 0.75)) < 0.02)

    @property
    def outliers_are_credible(self) -> bool:
        """Whether the outliers show without any fit. A local minimum can make up false ones."""
        outliers, residuals, design = self.outliers, self.best.residuals, self.data.complex_design
        if not outliers.any():
            return True
        if design.N > 3 * design.n:
            z = self.data.readings.z - residuals.dark
            confirmed = confirmed_by_edges(design, z, abs(residuals.differences))
            return bool(confirmed[outliers].mean() < 0.15)
        return self.is_evenly_lit and not (outliers & ~self.gross_outliers).any()

    @property
    def is_clearly_right(self) -> bool:
        """Whether the best fit has converged, and nothing in its residuals calls for another."""
        screen = self.best.screen
        if screen.may_be_local_minimum or (self.robust and screen.faulty):
            return False
        return self.best.converged and not screen.has_outliers and self.outliers_are_credible

    @property
    def starts_may_share_a_local_minimum(self) -> bool:
        """Whether the edges show a misfit, or a frame that may mix little has lost readings."""
        if self.best.screen.exceeds_noise:
            return True
        return not is_known_to_mix(self.data.complex_design.frame) and bool(self.outliers.any())

    # ---- Starts and fits ----

    def consider(self, fit: MendedFit | None) -> bool:
        """Keep the better of this fit and the best so far. Say whether they are the same signal."""
        if fit is None or not norm(fit.residuals.x) > 0:
            return False
        self.iterations += fit.iterations
        self.found.append(fit)
        best = self.best
        same = _same_signal(best, fit)
        # A fit that removes the signs of faults from the same signal may be a little less likely.
        removes_faults = same and best.screen.faulty and not fit.screen.faulty
        allowance = 0.05 * best.screen.sums.readings if removes_faults else -_INSIGNIFICANT
        is_far_closer = same and fit.screen.misfit < 0.5 * best.screen.misfit
        if _likelihood_deficit(fit, best) < allowance or is_far_closer:
            self.best = fit
        return same

    def mend(self, x: Complex, dark: float, narrow: bool = False) -> MendedFit | None:
        """Find the faults by a Cauchy fit from x, and then fit without them."""
        residuals, steps = cauchy_fit(self.data, x, dark, narrow)
        self.iterations += steps
        return fit_without_faults(residuals, self.loss)

    def fit_from(self, x: Complex, dark: float) -> bool:
        """Fit from a start, mending only if need be. Say whether that leads to the best fit."""
        data, used = self.data, self.found[0].used
        expects_faults = self.robust and (
            dark or data.ties or (self.gross_outliers.any() and self.is_evenly_lit)
        )
        if not expects_faults:
            fit = plain_fit(data, x, used, self.loss)
            may_need_mending = self.robust and (fit.screen.faulty or self.outliers.any())
            same = self.consider(fit)
            is_good = (same or self.best is fit) and not fit.screen.faulty
            if is_good or not may_need_mending:
                return same
        return self.consider(self.mend(x, dark) or plain_fit(data, x, used, self.loss))

    def readings_for_start(self, doubted: Mask, dark: float) -> Readings:
        """The readings without those doubted. Saturated ones do a start more good than harm."""
        used = self.data.kept & ~doubted
        for tie in self.data.ties:
            used[tie.members] = not tie.isolated
        return self.data.restricted_to(used, dark)

    def starts(self, doubted: Mask, dark: float) -> list[Complex]:
        """The polarized start if there is one, and the spectral start unless that is reliable."""
        readings = self.readings_for_start(doubted, dark)
        design = self.data.complex_design
        polarized = synchronized_start(fill_in_erased(replace(readings, design=design)))
        if polarized is None:
            return [starting_point(readings, "spectral")]
        x = readings.rescaled(
            polarized.x if design is readings.design else nearest_real(polarized.x)
        )
        return [x] if polarized.reliable else [x, starting_point(readings, "spectral")]

    # ---- The stages of the search ----

    def continue_slow_fit(self) -> None:
        """Go on with the first fit if it may have stopped short."""
        first = self.best
        is_slow = first.iterations > SLOW_FIT_STEPS or self.data.is_ill_conditioned
        if is_slow and not first.screen.faulty:
            announce("fitting further")
            self.best = fit_further(first, self.loss)
            self.found[0] = self.best
            self.iterations = self.best.iterations

    def mend_faults(self) -> None:
        """If the readings seem faulty, mend them from new starts, and then from the first fit."""
        if not self.robust:
            return
        first = self.best
        fit_shows_faults = first.screen.faulty or first.screen.has_raised_floor
        values_show_faults = self.dark_guess or self.data.ties or self.gross_outliers.any()
        if not fit_shows_faults and not (
            values_show_faults and (first.screen.may_hide_faults or not self.is_clearly_right)
        ):
            return
        announce("mending faulty readings")
        with contextlib.suppress(Unrecoverable):
            for x in self.starts(self.gross_outliers, self.dark_guess):
                self.consider(self.mend(x, self.dark_guess))
                if self.is_clearly_right:
                    return
        if self.best is first or self.best.screen.may_be_local_minimum:
            self.consider(self.mend(first.residuals.x, 0.0))

    def try_saturation_as_stuck_pixels(self) -> None:
        """Pixels stuck near full scale can pass for saturated, and their neighbours as outliers."""
        data, best = self.data, self.best
        saturated = sum(len(tie.members) for tie in best.limits if not tie.isolated)
        if 0 < saturated < 4 * np.count_nonzero(self.outliers):
            self.data = replace(data, ties=[replace(tie, isolated=True) for tie in data.ties])
            dark = best.residuals.dark
            self.consider(self.mend(self.starts(self.gross_outliers, dark)[0], dark))
            self.data = self.best.residuals.data

    def try_narrow_weights(self) -> None:
        """Many outliers of middling size can pass for strong noise, except under narrow weights."""
        z, dark = self.data.readings.z, self.best.residuals.dark
        brightest = z > np.quantile(z[self.data.untied], 0.8)
        self.consider(self.mend(self.best.residuals.x, dark, narrow=True))
        if self.best.screen.may_hide_outliers:
            x = self.starts(brightest, dark)[0]
            self.consider(self.mend(x, dark, narrow=True))

    def try_fresh_start(self, attempt: int) -> bool:
        """Fit from a new start, and say whether that leads to the best fit.

        Every third start is improved by message passing. The others are improved by reflections,
        which do better on frames that mix little.
        """
        residuals = self.best.residuals
        # The best fit's outliers may be faults, or may be signs of a local minimum. So the attempts
        # go through four choices of the readings to leave out.
        choice = attempt % 4
        doubted = self.outliers
        if choice in (1, 2):  # Only those that are further off than a local minimum would leave.
            doubted &= residuals.differences > 4 * (residuals.fitted + residuals.fitted.mean())
        if choice in (0, 1):
            doubted |= self.gross_outliers
        readings = self.readings_for_start(doubted, residuals.dark)
        start = starting_point(readings, "random" if attempt else "spectral", rng=attempt)
        if attempt % 3 == 0:
            x = pass_messages(readings, start).x
        else:
            steps = min(_MAX_REFLECTIONS, 20 * len(start))
            x, _ = reflect(readings, start, _BETA, steps, 1e-4, self.data.operator)
        return self.fit_from(x, residuals.dark)

    def look_for_rivals(self) -> None:
        """Fit from random starts. A few bright peaks can leave many signals that fit equally."""
        best = self.best
        if best.residuals.dark or best.limits or best.screen.misfit <= EXACT:
            return
        announce("looking for other signals that fit")
        for number in range(_MIN_STARTS):
            unused_seed = _MAX_STARTS + number
            x = starting_point(self.data.restricted_to(best.used), "random", unused_seed)
            self.consider(plain_fit(self.data, x, best.used, self.loss))


def _likelihood_deficit(fit: MendedFit, best: MendedFit) -> float:
    """By how much the log-likelihood of `fit` falls short of that of `best`."""
    has_same_readings = not (fit.limits or best.limits) and np.array_equal(fit.used, best.used)
    if best.screen.is_additive_noise and has_same_readings:
        # The kind of noise is known. The cost must learn it from each fit, and is far less sharp.
        sums, best_sums = fit.screen.sums, best.screen.sums
        return sums.readings / 2 * math.log((sums.squares + 1e-300) / (best_sums.squares + 1e-300))
    return fit.residuals.cost - best.residuals.cost


def _same_signal(one: MendedFit, other: MendedFit) -> bool:
    """Whether two fits differ by no more than the noise would make them.

    They are compared in A x, so that what the design barely sees does not count.
    """
    design = one.residuals.data.readings.design
    first, second = forward(design, one.residuals.x), forward(design, other.residuals.x)
    distance = aligned_error(second, first) if norm(first) else 1.0
    expected_error = min(one.screen.expected_error, other.screen.expected_error)
    return distance <= min(2 * expected_error, 0.25) + 1e-5


def _furthest_rival(best: MendedFit, found: list[MendedFit]) -> float | None:
    """The distance to the furthest other signal that fits as well as the best, if there is one."""
    if norm(best.residuals.x) == 0:
        return None
    distances = []
    for fit in found:
        both_exact = max(fit.screen.misfit, best.screen.misfit) <= EXACT
        fits_as_well = both_exact or _likelihood_deficit(fit, best) <= _INSIGNIFICANT
        if fits_as_well and not _same_signal(best, fit):
            distances.append(aligned_error(fit.residuals.x, best.residuals.x))
    return max(distances, default=None)


def _wiener_filtered(fit: MendedFit) -> MendedFit:
    """Damp the directions that an ill-conditioned frame hardly sees, by Wiener's filter.

    A whitened fit fills them with amplified noise.
    """
    residuals = fit.residuals
    data = residuals.data
    if not data.is_ill_conditioned:
        return fit
    operator = data.operator
    values, _ = operator.gram.spectrum
    ridge = 4 * fit.screen.noise**2 * float(values.sum()) / data.readings.design.N
    x = operator.gram.solve(operator.adjoint(operator.forward(residuals.x)), ridge, residuals.x)
    return replace(fit, residuals=replace(residuals, x=x))
