"""The default solver: a start from polarization, a maximum-likelihood fit, and mending."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tasks.arrays import Complex, Real
from tasks.design import Design, for_real_signals
from tasks.estimate import Estimate, Unrecoverable, nearest_real
from tasks.frames.conditioning import is_known_well_conditioned
from tasks.parts.settings import Callback, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.fits.likelihood import Fit, LossName, most_likely, reconsider_additive_noise
from tasks.steps.mending.report import report
from tasks.steps.mending.residuals import Residuals, SuspectReadings
from tasks.steps.mending.robust_fits import SLOW_FIT_STEPS, MendedFit
from tasks.steps.mending.screen import ResidualScreen
from tasks.steps.mending.search import SearchResult, search
from tasks.steps.progress import announce, remembering, report_result, shielded
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point

#: A sentence for each revision after the first.
CHANGES: tuple[str, ...] = (
    "It mends outliers, saturation and a dark level, and tries other starts when a fit is trapped.",
)

#: The residuals are screened after at most this many steps. Faulty readings can keep a fit going
#: for much longer, to no purpose.
_FIRST_STEPS = 400
#: A fit is exact if its misfit is under so many times the tolerance, or under the second number.
_MISFIT_PER_TOLERANCE = 100
_EXACT_MISFIT = 1e-10
#: The light is spread evenly if the mean square of the intensities is under this many times their
#: squared mean. On random vectors it is 2 times.
_MAX_EVEN_MEAN_SQUARE = 5
#: A fit that a huge outlier has led astray is scaled up by at most this, which prevents overflow.
_MAX_RESCALING = 1e6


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
    callback: Callback = None,
) -> Estimate:
    """Start from polarization, then fit all N measurements with the loss that suits their noise.

    Parameters
    ----------
    design : Design
        The measurement vectors, with or without edges.
    intensities : ndarray or masked array of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative. Those
        that are masked are missing.
    loss : {"auto", "intensity", "amplitude", "poisson"}, default "auto"
        What to minimise: least squares on the intensities, least squares on the magnitudes, or the
        likelihood of photon counts. "auto" chooses from the residuals.
    max_iterations : int, default 2000
        The most steps of L-BFGS in a fit. Mending and further starts each make fits of their own.
        With 400 or fewer, those follow only if `robust` is set and the first fit has converged.
    tolerance : float, default 1e-13
        A fit ends when its steps are under this share of the norm of x, or are lost in the noise.
        With 0 it goes on until they are rounding.
    start : str, default "auto"
        Where to begin: "auto", "polarization", "spectral", "spectral_plain", "spectral_truncated",
        "spectral_orthogonal", "spectral_weighted", "positive" or "random". "auto" is polarization
        where the edges give a reliable start, and otherwise the better fit from it and from
        "spectral". "positive" is least squares on the magnitudes, with every phase taken as 0.
    real : bool, default False
        Whether the signal is known to be real, which halves the unknowns.
    robust : bool, default True
        Whether to mend outliers, saturation, clipping and a dark level. If not, every reading is
        taken as it is.
    rng : int or Generator, default 0
        The source of a random start.
    callback : callable, optional
        Called as ``callback(x)`` after each step, with the estimate so far. The steps are those of
        every fit, so a new start shows as a jump. If the result is not the last step's estimate,
        one more call gives it.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `iterations` and `converged`.
        ``extras["mended"]`` has a sentence for each kind of fault that was found, and
        ``extras["left_out"]`` has the numbers of the readings whose values were not fitted.

    Raises
    ------
    Unrecoverable
        If there are fewer than M vertices, no reading is above zero, or the start cannot be found.

    Notes
    -----
    The start is that of Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization"
    (2014). If the residuals suggest a local minimum, other starts are tried until two agree.

    Examples
    --------
    >>> import tasks
    >>> design = tasks.draw_design(16, r=3, c=8, rng=0)
    >>> x = tasks.draw_signal(design, rng=1)
    >>> z = tasks.noisy_intensities(design, x, 0.01, rng=2)
    >>> z[5] = 1000  # A hot pixel.
    >>> estimate = refined(design, z)
    >>> estimate.extras["left_out"].tolist(), tasks.relative_error(estimate.x, x) < 0.01
    ([5], True)
    """
    estimate, _ = refined_with_evidence(
        design,
        intensities,
        loss=loss,
        max_iterations=max_iterations,
        tolerance=tolerance,
        start=start,
        real=real,
        robust=robust,
        rng=rng,
        callback=callback,
    )
    return estimate


def refined_with_evidence(
    design: Design,
    intensities: Real,
    *,
    loss: LossName,
    max_iterations: int,
    tolerance: float,
    start: Start,
    real: bool,
    robust: bool,
    rng: Seed,
    callback: Callback,
) -> tuple[Estimate, Evidence | None]:
    """`refined`, and the evidence that a diagnosis needs if the solver has worked it out anyway."""
    announce("fitting")
    callback = remembering(callback)
    readings = Readings.of_masked(design, intensities)
    x: Complex | None = None
    if real:
        readings = replace(readings, design=for_real_signals(design))
        x = _real_start(readings, design, start, rng)
    elif start != "auto":
        x = starting_point(readings, start, rng)
    fit = most_likely(
        readings,
        start=x,
        loss=loss,
        max_iterations=min(max_iterations, _FIRST_STEPS),
        tolerance=tolerance,
        zeros_may_be_lost=robust,
        callback=callback,
    )
    if fit.loss is None:  # The edges alone gave the signal, so no reading is faulty.
        estimate = _estimate_of_fit(fit, readings, real, robust)
        report_result(callback, estimate.x)
        return estimate, Evidence.of_fit(fit, real) if readings.erased is None else None

    if loss == "auto":
        fit = reconsider_additive_noise(fit, max_iterations, tolerance, callback)
    evidence = Evidence.of_fit(fit, real)
    has_more_steps = max_iterations > _FIRST_STEPS
    if has_more_steps and not fit.converged and not (robust and evidence.screen.faulty):
        fit = _continued(fit, loss, max_iterations, tolerance, callback)
        evidence = Evidence.of_fit(fit, real)

    # A caller who allows few steps does not want a long search, except to mend a finished fit.
    may_search = has_more_steps or (fit.converged and robust)
    if not (may_search and _calls_for_search(fit, evidence.screen, tolerance, robust)):
        estimate = _estimate_of_fit(fit, readings, real, robust)
        report_result(callback, estimate.x)
        # The evidence on a real fit holds the restricted design, which a diagnosis cannot use.
        return estimate, None if real else evidence

    with shielded(callback) as search_callback:  # A search goes on after a start that declines.
        suspect = SuspectReadings.of(
            readings,
            design,
            unknowns=evidence.unknowns,
            robust=robust,
            max_iterations=max_iterations,
            tolerance=tolerance,
            callback=search_callback,
        )
        x = fit.x * min(readings.gain / suspect.readings.gain, _MAX_RESCALING)
        residuals = Residuals(suspect, x, 0.0)
        first = MendedFit(residuals, evidence.used, [], fit.iterations, fit.converged)
        estimate = _estimate_of_search(search(first, loss, robust), real, robust)
    report_result(callback, estimate.x)
    return estimate, None


def _real_start(readings: Readings, complex_design: Design, start: Start, rng: Seed) -> Complex:
    """The named start, made real. Polarization leaves a global phase, so it runs in C^M."""
    if len(complex_design.edges) and start in ("auto", "polarization"):
        return nearest_real(starting_point(replace(readings, design=complex_design), start, rng))
    return readings.rescaled(starting_point(readings, start, rng).real.astype(np.complex128))


def _continued(
    fit: Fit, loss: LossName, max_iterations: int, tolerance: float, callback: Callback
) -> Fit:
    """The fit after the rest of its `max_iterations` steps."""
    rest = most_likely(
        fit.readings,
        start=fit.x,
        loss=loss,
        max_iterations=max_iterations - fit.iterations,
        tolerance=tolerance,
        zeros_may_be_lost=False,
        callback=callback,
    )
    return replace(rest, iterations=fit.iterations + rest.iterations)


def _calls_for_search(fit: Fit, screen: ResidualScreen, tolerance: float, robust: bool) -> bool:
    """Whether the residuals suggest a local minimum or faulty readings."""
    has_spare_readings = screen.sums.readings > screen.unknowns + 1
    is_exact = screen.misfit <= max(_MISFIT_PER_TOLERANCE * tolerance, _EXACT_MISFIT)
    if is_exact or not has_spare_readings:
        return False
    if screen.may_be_local_minimum:
        return True
    if fit.iterations > SLOW_FIT_STEPS and not _is_well_conditioned(fit):
        return True
    if not robust:
        return screen.has_outliers
    return screen.faulty or screen.may_hide_faults or screen.has_raised_floor


def _is_well_conditioned(fit: Fit) -> bool:
    """Whether the light is spread evenly, and the frame is known to be well conditioned."""
    m = fit.fitted
    is_uneven = len(m) * (m @ m) > _MAX_EVEN_MEAN_SQUARE * m.sum() ** 2
    return not is_uneven and is_known_well_conditioned(fit.readings.design.frame)


def _estimate_of_fit(fit: Fit, given: Readings, real: bool, robust: bool) -> Estimate:
    """A fit that needed no search, in the units of the `given` readings."""
    extras = report(
        given.design.N, fit.readings.erased, given.erased_count, real=real, robust=robust
    )
    x = fit.x * given.gain
    return Estimate(x, iterations=fit.iterations, converged=fit.converged, extras=extras)


def _estimate_of_search(result: SearchResult, real: bool, robust: bool) -> Estimate:
    """The best fit of a search, in the user's units, with what was mended."""
    best = result.best
    residuals = best.residuals
    readings = residuals.data.readings
    if not residuals.x.any():
        raise Unrecoverable("the estimate explains none of the intensities")
    extras = report(
        readings.design.N,
        (~best.used).nonzero()[0],
        readings.erased_count,
        saturated=sum(len(tie.members) for tie in best.limits if tie.side > 0),
        clipped=sum(len(tie.members) for tie in best.limits if tie.side < 0),
        dark=residuals.dark * readings.gain**2,
        real=real,
        robust=robust,
    )
    extras |= {"starts": result.starts, "confirmed": result.confirmed, "rival": result.rival}
    x = residuals.x * readings.gain
    return Estimate(x, iterations=result.iterations, converged=best.converged, extras=extras)
