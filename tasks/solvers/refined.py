"""Polarization for the start, a maximum-likelihood fit, and mending where that calls for it.

The start is that of Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization".
"""

from dataclasses import replace
from typing import Any

import numpy as np

from tasks.arrays import Complex, Mask, Real
from tasks.design import Design
from tasks.estimate import Estimate, Unrecoverable
from tasks.parts.settings import Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fitting import Readings
from tasks.steps.likelihood import Fit, LossName, most_likely
from tasks.steps.mending.fits import SLOW, Mended
from tasks.steps.mending.piles import find_piles
from tasks.steps.mending.residuals import Problem, Residuals
from tasks.steps.mending.screen import Screen
from tasks.steps.mending.search import Outcome, search
from tasks.steps.progress import announce
from tasks.steps.real import for_real_signals, nearest_real
from tasks.steps.starts import Start, starting_point

#: A sentence for each revision after the first.
CHANGES: tuple[str, ...] = (
    "It mends outliers, saturation and a dark level, and tries other starts when a fit is trapped.",
)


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
    kept = ~np.ma.getmaskarray(intensities)
    readings = _readings(design, intensities, kept, real)
    unknowns = design.M if real else 2 * design.M - 1
    x = None if start == "auto" and not real else _start(readings, design, start, rng)
    fit = most_likely(
        readings, start=x, loss=loss, max_iterations=max_iterations, tolerance=tolerance
    )
    used = kept
    if fit.readings.erased is not readings.erased:
        used = kept.copy()
        used[fit.readings.erased] = False

    cut_short = not fit.converged and max_iterations < 2 * SLOW
    if cut_short or not _calls_for_search(fit, used, unknowns, tolerance, robust):
        extras = _report(kept, used, real=real, robust=robust)
        x = fit.x * readings.gain
        return Estimate(x, iterations=fit.iterations, converged=fit.converged, extras=extras)

    # Thresholds are in units of a typical reading, which one outlier can take far from the mean.
    unit = _typical(readings.z[kept])
    readings = replace(readings, z=readings.z / unit, gain=readings.gain * unit**0.5)
    readings = replace(readings, z=np.clip(readings.z, -1e12, 1e12))
    piles, step = find_piles(design, readings.z, kept) if robust else ([], 0.0)
    problem = Problem(readings, design, kept, unknowns, piles, step, max_iterations, tolerance)
    x = fit.x / max(unit, 1e-12) ** 0.5
    first = Mended(Residuals(problem, x, 0.0), used, [], fit.iterations, fit.converged)
    return _estimate(search(first, loss, robust), real, robust)


def _readings(design: Design, intensities: Real, kept: Mask, real: bool) -> Readings:
    missing = None if kept.all() else (~kept).nonzero()[0]
    z = np.ma.filled(intensities, 0.0)
    readings = Readings.of(design, z)
    if missing is None and not real:
        return readings
    share = kept.mean()
    design = for_real_signals(design) if real else design
    return Readings(design, readings.z * share, readings.gain / share**0.5, missing)


def _start(readings: Readings, design: Design, start: Start, rng: Seed) -> Complex:
    """The named start. Polarization leaves a global phase, so it needs the complex `design`."""
    if readings.design is design:
        return starting_point(readings, start, rng)
    if len(design.edges) and start in ("auto", "polarization"):
        return nearest_real(starting_point(replace(readings, design=design), start, rng))
    return readings.rescaled(starting_point(readings, start, rng).real.astype(np.complex128))


def _calls_for_search(fit: Fit, used: Mask, unknowns: int, tolerance: float, robust: bool) -> bool:
    if fit.loss is None:
        return False
    screen = Screen.of(fit.readings.design, fit.fitted, fit.readings.z, used, unknowns)
    if screen.sums.readings <= unknowns + 1 or screen.misfit <= max(100 * tolerance, 1e-10):
        return False
    if screen.may_be_trapped or (fit.iterations > SLOW and not _is_tame(fit)):
        return True
    return screen.faulty or screen.drowned if robust else screen.has_outliers


def _is_tame(fit: Fit) -> bool:
    """Whether the frame is known to be well conditioned, and the light is spread evenly."""
    frame, m = fit.readings.design.frame, fit.fitted
    if len(m) * (m @ m) > 5 * m.sum() ** 2:
        return False
    if (diagonal := frame.gram_diagonal) is not None:
        return bool(diagonal.max() < 100 * diagonal.min())
    return frame.full_spark and frame.shape[0] >= 1.5 * frame.shape[1]


def _typical(z: Real) -> float:
    sizes = abs(z[z != 0])
    return float(np.minimum(sizes, 10 * np.median(sizes)).mean())


def _estimate(outcome: Outcome, real: bool, robust: bool) -> Estimate:
    best = outcome.best
    residuals = best.residuals
    problem, gain = residuals.problem, residuals.problem.readings.gain
    if not residuals.x.any():
        raise Unrecoverable("the estimate explains none of the intensities")
    limits = {side: sum(len(p.members) for p in best.limits if p.side == side) for side in (1, -1)}
    extras = _report(
        problem.kept, best.used, limits[1], limits[-1], residuals.dark * gain**2, real, robust
    )
    extras |= {"starts": outcome.starts, "confirmed": outcome.confirmed, "rival": outcome.rival}
    return Estimate(
        residuals.x * gain, iterations=outcome.iterations, converged=best.converged, extras=extras
    )


def _report(
    kept: Mask,
    used: Mask,
    saturated: int = 0,
    clipped: int = 0,
    dark: float = 0.0,
    real: bool = False,
    robust: bool = True,
) -> dict[str, Any]:
    """What was mended, as numbers and as sentences."""
    left_out = (~used).nonzero()[0]
    missing = len(kept) - int(np.count_nonzero(kept))
    outliers = len(left_out) - missing - saturated - clipped
    sentences = [
        f"{count:,} of {len(kept):,} readings {what}."
        for count, what in (
            (missing, "were missing"),
            (outliers, "were left out as outliers, such as hot, stuck or dead pixels"),
            (saturated, "were saturated, and taken as lower limits"),
            (clipped, "were clipped from below, and taken as upper limits"),
        )
        if count
    ]
    if dark:
        sentences.append(f"A dark level of {dark:.4g} was taken off every reading.")
    return {
        "mended": tuple(sentences),
        "missing": missing,
        "outliers": outliers,
        "saturated": saturated,
        "clipped": clipped,
        "dark_level": dark,
        "left_out": left_out,
        "real": real,
        "robust": robust,
    }
