"""Trying start after start, until a fit is plainly right or two starts agree on the best."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tasks.arrays import Complex, Mask, norm
from tasks.estimate import Unrecoverable
from tasks.steps.fitting import Readings
from tasks.steps.likelihood import LossName
from tasks.steps.mending.comparison import TIE, rival, same_signal, shortfall
from tasks.steps.mending.fits import (
    SLOW,
    Mended,
    final_fit,
    is_ill_conditioned,
    plain_fit,
    polished,
    robust_fit,
)
from tasks.steps.mending.screen import EXACT
from tasks.steps.mending.sum_rule import completed, vouched_for
from tasks.steps.mending.triage import triage
from tasks.steps.message_passing import pass_messages
from tasks.steps.polarized_start import synchronized_start
from tasks.steps.progress import announce
from tasks.steps.real import nearest_real
from tasks.steps.reflections import reflect
from tasks.steps.starts import starting_point

_BETA, _REFLECTIONS = 0.9, 1000
# Fewer starts are tried on more readings: at most so many, at least so many, and their product.
_MOST_STARTS, _LEAST_STARTS, _EFFORT = 10, 3, 100_000


@dataclass(frozen=True, eq=False)
class Outcome:
    """The `best` fit from so many `starts`, which took so many `iterations` in all.

    It is `confirmed` if its residuals are plainly noise, or another start led to it too. `rival`
    is the distance to a different signal that fits as well, if one was found.
    """

    best: Mended
    iterations: int
    starts: int = 1
    confirmed: bool = False
    rival: float | None = None


class _Search:
    def __init__(self, first: Mended, loss: LossName, robust: bool) -> None:
        self.problem, self.loss = first.residuals.problem, loss
        # With fewer readings to spare, any few of them could be blamed for a misfit.
        spare = np.count_nonzero(self.problem.kept) >= 1.4 * self.problem.unknowns
        self.robust = robust and spare
        self.best, self.found, self.iterations = first, [first], first.iterations
        self.dark, self.gross = triage(self.problem) if self.robust else (0.0, ~self.problem.kept)

    def consider(self, fit: Mended | None) -> bool:
        """Keep the better of this fit and the best so far. Say whether they are the same signal."""
        if fit is None or not norm(fit.residuals.x) > 0:
            return False
        self.iterations += fit.iterations
        self.found.append(fit)
        best, same = self.best, same_signal(self.best, fit)
        margin = -TIE
        if same and best.screen.faulty and not fit.screen.faulty:
            margin = 0.05 * best.screen.sums.readings
        if shortfall(fit, best) < margin or (same and fit.screen.misfit < 0.5 * best.screen.misfit):
            self.best = fit
        return same

    def mend(self, x: Complex, dark: float, narrow: bool = False) -> Mended | None:
        residuals, steps = robust_fit(self.problem, x, dark, narrow)
        self.iterations += steps
        return final_fit(residuals, self.loss)

    def follow(self, x: Complex, dark: float) -> bool:
        """Fit from a start, mending only if need be. Say whether that leads to the best fit."""
        problem, used = self.problem, self.found[0].used
        if not (self.robust and (dark or problem.piles or (self.gross.any() and self.evenly_lit))):
            fit = plain_fit(problem, x, used, self.loss)
            if not (self.robust and (fit.screen.faulty or self.blamed.any())):
                return self.consider(fit)
            same = self.consider(fit)
            if (same or self.best is fit) and not fit.screen.faulty:
                return same
        return self.consider(self.mend(x, dark) or plain_fit(problem, x, used, self.loss))

    @property
    def blamed(self) -> Mask:
        """The readings that the best fit takes for outliers."""
        return self.problem.unpiled & ~self.best.used

    def starts(self, doubted: Mask, dark: float) -> list[Complex]:
        """Polarization's, and the spectral start too unless that one can be trusted."""
        readings = self.readings(doubted, dark)
        polarized = None
        if len(readings.design.edges):
            design = self.problem.complex_design
            polarized = synchronized_start(completed(replace(readings, design=design)))
        if polarized is None:
            return [starting_point(readings, "spectral")]
        x = polarized[0] if design is readings.design else nearest_real(polarized[0])
        x = readings.rescaled(x)
        return [x] if polarized[1] else [x, starting_point(readings, "spectral")]

    def readings(self, doubted: Mask, dark: float) -> Readings:
        """What a start is made from. Saturated readings do more good than harm there."""
        used = self.problem.kept & ~doubted
        for pile in self.problem.piles:
            used[pile.members] = not pile.apart
        return self.problem.readings_of(used, dark)

    @property
    def evenly_lit(self) -> bool:
        """Whether the readings used are spread as a generic design's are, with no bright peak."""
        z = (self.problem.readings.z - self.best.residuals.dark)[self.best.used]
        return bool(np.mean(z > 4 * np.quantile(z, 0.75)) < 0.02)

    @property
    def fairly_blamed(self) -> bool:
        """A trap can pass for a good fit with outliers. But true ones show without any fit."""
        blamed, residuals, design = self.blamed, self.best.residuals, self.problem.complex_design
        if not blamed.any():
            return True
        if design.N > 3 * design.n:
            z = self.problem.readings.z - residuals.dark
            return bool(vouched_for(design, z, abs(residuals.differences))[blamed].mean() < 0.15)
        return self.evenly_lit and not (blamed & ~self.gross).any()

    @property
    def plainly_right(self) -> bool:
        best = self.best
        calm = not (best.screen.may_be_trapped or (self.robust and best.screen.faulty))
        return calm and best.converged and not best.screen.has_outliers and self.fairly_blamed

    @property
    def may_repeat_a_trap(self) -> bool:
        """The edges show a misfit, or a frame that may mix little has lost the readings blamed."""
        frame = self.problem.complex_design.frame
        generic = frame.full_spark or frame.gram_diagonal is not None
        return self.best.screen.exceeds_noise or (not generic and bool(self.blamed.any()))

    def first_steps(self) -> Iterator[object]:
        """Mend what is wrong with the readings or the descent, as opposed to the start.

        It yields after each try, so that the caller may stop.
        """
        first, problem = self.best, self.problem
        if (first.iterations > SLOW or is_ill_conditioned(problem)) and not first.screen.faulty:
            announce("fitting further")
            self.best = self.found[0] = polished(first, self.loss)
            self.iterations = self.best.iterations
        first = self.best
        if not self.robust:
            return
        hinted = self.dark or problem.piles or self.gross.any()
        faulty = first.screen.faulty or first.screen.raised
        if faulty or (hinted and (first.screen.drowned or not self.plainly_right)):
            announce("mending faulty readings")
            with contextlib.suppress(Unrecoverable):
                for x in self.starts(self.gross, self.dark):
                    yield self.consider(self.mend(x, self.dark))
            if self.best is first or self.best.screen.may_be_trapped:
                yield self.consider(self.mend(first.residuals.x, 0.0))

    def as_stuck(self) -> None:
        """Pixels stuck near full scale can pass for saturated, if their neighbours are blamed."""
        problem, best = self.problem, self.best
        saturated = sum(len(pile.members) for pile in best.limits if not pile.apart)
        if 0 < saturated < 4 * np.count_nonzero(self.blamed):
            self.problem = replace(problem, piles=[replace(p, apart=True) for p in problem.piles])
            dark = best.residuals.dark
            self.consider(self.mend(self.starts(self.gross, dark)[0], dark))
            self.problem = self.best.residuals.problem

    def narrowly(self) -> None:
        """Many outliers of middling size can pass for strong noise."""
        z, dark = self.problem.readings.z, self.best.residuals.dark
        brightest = z > np.quantile(z[self.problem.unpiled], 0.8)
        self.consider(self.mend(self.best.residuals.x, dark, narrow=True))
        if self.best.screen.may_hide_outliers:
            x = self.starts(brightest, dark)[0]
            self.consider(self.mend(x, dark, narrow=True))

    def seek_rivals(self) -> None:
        """A few bright peaks can leave a long, flat valley that no local curvature shows."""
        best = self.best
        if best.residuals.dark or best.limits or best.screen.misfit <= EXACT:
            return
        announce("looking for other signals that fit")
        for seed in range(_LEAST_STARTS):
            x = starting_point(self.problem.readings_of(best.used), "random", _MOST_STARTS + seed)
            self.consider(plain_fit(self.problem, x, best.used, self.loss))

    def escape(self, attempt: int) -> bool:
        """A fresh start: by message passing, or by reflections for frames that mix little."""
        best, rng = self.best, np.random.default_rng(attempt)
        # What the best fit blames may be faulty, or may be where it is trapped. Try both views.
        blamed = self.blamed
        doubted = blamed if attempt % 4 in (0, 3) else blamed & _far(best)
        dark = best.residuals.dark
        readings = self.readings(doubted | self.gross if attempt % 4 < 2 else doubted, dark)
        x = starting_point(readings, "random" if attempt else "spectral", rng)
        if attempt % 3 == 0:
            x = pass_messages(readings, x).x
        else:
            x = reflect(
                readings, x, _BETA, min(_REFLECTIONS, 20 * len(x)), 1e-4, self.problem.operator
            )[0]
        return self.follow(x, dark)


def search(first: Mended, loss: LossName, robust: bool) -> Outcome:
    """Improve on a fit that the screen has called in doubt. Only if `robust` are faults mended."""
    state = _Search(first, loss, robust)
    for _ in state.first_steps():
        if state.plainly_right:
            break
    with contextlib.suppress(Unrecoverable):
        state.as_stuck()
    if state.robust and state.best.screen.may_hide_outliers and not state.plainly_right:
        with contextlib.suppress(Unrecoverable):
            state.narrowly()
    most = int(np.clip(_EFFORT / first.screen.sums.readings, _LEAST_STARTS, _MOST_STARTS))
    attempts = agreeing = 0
    confirmed = state.plainly_right
    while not confirmed and attempts < most:
        announce(f"trying start {attempts + 2} of at most {most + 1}")
        before, same = state.best, False
        with contextlib.suppress(Unrecoverable):
            same = state.escape(attempts)
        attempts += 1
        agreeing = agreeing + 1 if same else agreeing if state.best is before else 0
        wary = attempts > agreeing + 1 or state.may_repeat_a_trap
        confirmed = state.plainly_right or agreeing >= (2 if wary else 1)
    if most > _LEAST_STARTS and first.iterations > SLOW and not state.evenly_lit:
        state.seek_rivals()
    best = _steadied(state.best)
    return Outcome(best, state.iterations, attempts + 1, confirmed, rival(state.best, state.found))


def _far(fit: Mended) -> Mask:
    """Readings that are further from a fit than a trap would leave them."""
    residuals = fit.residuals
    return residuals.differences > 4 * (residuals.fitted + residuals.fitted.mean())


def _steadied(fit: Mended) -> Mended:
    """Wiener's filter, for the directions that an ill-conditioned frame hardly sees.

    A whitened fit fills them with amplified noise.
    """
    residuals, screen = fit.residuals, fit.screen
    problem = residuals.problem
    if not is_ill_conditioned(problem):
        return fit
    operator = problem.operator
    values, _ = operator.gram.spectrum
    ridge = 4 * screen.noise**2 * float(values.sum()) / problem.readings.design.N
    x = operator.gram.solve(operator.adjoint(operator.forward(residuals.x)), ridge, residuals.x)
    return replace(fit, residuals=replace(residuals, x=x))
