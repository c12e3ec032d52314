"""Polarization for the start, a maximum-likelihood fit, and mending where that calls for it.

The start is that of Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization".
"""

from dataclasses import replace

import numpy as np

from tasks.arrays import Complex, Real
from tasks.design import Design
from tasks.estimate import Estimate, Unrecoverable
from tasks.parts.settings import Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.diagnosis.evidence import GATHERED, Evidence
from tasks.steps.fitting import Readings
from tasks.steps.likelihood import Fit, LossName, most_likely
from tasks.steps.mending.fits import SLOW, Mended
from tasks.steps.mending.report import report
from tasks.steps.mending.residuals import Problem, Residuals
from tasks.steps.mending.screen import Screen
from tasks.steps.mending.search import Outcome, search
from tasks.steps.mending.second_loss import reconsidered
from tasks.steps.progress import announce
from tasks.steps.real import for_real_signals, nearest_real
from tasks.steps.starts import Start, starting_point

#: A sentence for each revision after the first.
CHANGES: tuple[str, ...] = (
    "It mends outliers, saturation and a dark level, and tries other starts when a fit is trapped.",
)

_FIRST_STEPS = 400


def refined(
    design: Design,
    intensities: Real,
    *,
    loss: LossName = "auto",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-13,
    start: Start = "auto",
    real: bool = False,
    robust: bool = True,
    rng: Seed = 0,
) -> Estimate:
    """Start from polarization, then fit all N measurements with the loss that suits their noise.

    Masked intensities are missing. With `real` the signal is known to be real. Without `robust`
    every reading is taken at its word.
    """
    announce("fitting")
    readings = _readings(design, intensities, real)
    x = None if start == "auto" and not real else _start(readings, design, start, rng)
    fit = most_likely(
        readings,
        start=x,
        loss=loss,
        max_iterations=min(max_iterations, _FIRST_STEPS),
        tolerance=tolerance,
        zeros_may_be_lost=robust,
    )
    if fit.loss is None:  # The edges alone gave it, so no reading is faulty.
        estimate, z = _as_fitted(fit, readings, real, robust), readings.z
        if readings.erased is None:
            GATHERED[estimate] = lambda: Evidence(design, z, np.ones(len(z), bool), fit.x, False)
        return estimate

    if loss == "auto":
        fit = reconsidered(fit, max_iterations, tolerance)
    evidence = _evidence(fit, real)
    # Faulty readings can keep a fit going for long, to no end. So look before going on.
    if (
        not fit.converged
        and max_iterations > _FIRST_STEPS
        and not (robust and evidence.screen.faulty)
    ):
        more = most_likely(
            fit.readings,
            start=fit.x,
            loss=loss,
            max_iterations=max_iterations - fit.iterations,
            tolerance=tolerance,
            zeros_may_be_lost=False,
        )
        fit = replace(more, iterations=fit.iterations + more.iterations)
        evidence = _evidence(fit, real)
    cut_short = max_iterations <= _FIRST_STEPS and not (fit.converged and robust)
    if cut_short or not _calls_for_search(fit, evidence.screen, tolerance, robust):
        estimate = _as_fitted(fit, readings, real, robust)
        if not real:
            GATHERED[estimate] = lambda: evidence
        return estimate

    problem = Problem.of(readings, design, evidence.unknowns, robust, max_iterations, tolerance)
    x = fit.x * min(readings.gain / problem.readings.gain, 1e6)
    first = Mended(Residuals(problem, x, 0.0), evidence.used, [], fit.iterations, fit.converged)
    return _as_mended(search(first, loss, robust), real, robust)


def _readings(design: Design, intensities: Real, real: bool) -> Readings:
    if isinstance(intensities, np.ma.MaskedArray):
        missing = np.ma.getmaskarray(intensities).nonzero()[0]
        whole = _readings(design, intensities.filled(0.0), real)
        share = 1 - len(missing) / design.N
        erased = missing if len(missing) else None
        return Readings(whole.design, whole.z * share, whole.gain / share**0.5, erased)
    readings = Readings.of(design, intensities)
    return replace(readings, design=for_real_signals(design)) if real else readings


def _start(readings: Readings, design: Design, start: Start, rng: Seed) -> Complex:
    """The named start. Polarization leaves a global phase, so it needs the complex `design`."""
    if readings.design is design:
        return starting_point(readings, start, rng)
    if len(design.edges) and start in ("auto", "polarization"):
        return nearest_real(starting_point(replace(readings, design=design), start, rng))
    return readings.rescaled(starting_point(readings, start, rng).real.astype(np.complex128))


def _evidence(fit: Fit, real: bool) -> Evidence:
    readings, design = fit.readings, fit.readings.design
    used = np.ones(design.N, bool)
    if readings.erased is not None:
        used[readings.erased] = False
    screen = Screen(design, fit.fitted, readings.z, used, design.M if real else 2 * design.M - 1)
    return Evidence(design, readings.z, used, fit.x, real, seen=(fit.fitted, screen))


def _calls_for_search(fit: Fit, screen: Screen, tolerance: float, robust: bool) -> bool:
    if screen.sums.readings <= screen.unknowns + 1 or screen.misfit <= max(100 * tolerance, 1e-10):
        return False
    if screen.may_be_trapped or (fit.iterations > SLOW and not _is_tame(fit)):
        return True
    return screen.faulty or screen.drowned or screen.raised if robust else screen.has_outliers


def _is_tame(fit: Fit) -> bool:
    """Whether the frame is known to be well conditioned, and the light is spread evenly."""
    frame, m = fit.readings.design.frame, fit.fitted
    if len(m) * (m @ m) > 5 * m.sum() ** 2:
        return False
    if (diagonal := frame.gram_diagonal) is not None:
        return bool(diagonal.max() < 100 * diagonal.min())
    return frame.full_spark and frame.shape[0] >= 1.5 * frame.shape[1]


def _as_fitted(fit: Fit, given: Readings, real: bool, robust: bool) -> Estimate:
    missing = 0 if given.erased is None else len(given.erased)
    extras = report(given.design.N, fit.readings.erased, missing, real=real, robust=robust)
    x = fit.x * given.gain
    return Estimate(x, iterations=fit.iterations, converged=fit.converged, extras=extras)


def _as_mended(outcome: Outcome, real: bool, robust: bool) -> Estimate:
    best = outcome.best
    residuals = best.residuals
    kept, gain = residuals.problem.kept, residuals.problem.readings.gain
    if not residuals.x.any():
        raise Unrecoverable("the estimate explains none of the intensities")
    extras = report(
        len(kept),
        (~best.used).nonzero()[0],
        int(np.count_nonzero(~kept)),
        saturated=sum(len(pile.members) for pile in best.limits if pile.side > 0),
        clipped=sum(len(pile.members) for pile in best.limits if pile.side < 0),
        dark=residuals.dark * gain**2,
        real=real,
        robust=robust,
    )
    extras |= {"starts": outcome.starts, "confirmed": outcome.confirmed, "rival": outcome.rival}
    return Estimate(
        residuals.x * gain, iterations=outcome.iterations, converged=best.converged, extras=extras
    )
