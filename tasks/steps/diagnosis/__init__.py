"""How far to trust an estimate, whichever solver made it, with no truth to compare it with.

`evidence` holds what one application of the design shows, and `quick_check` passes most estimates
on that alone. For the others, `full_check` uses `fisher` and `symmetry`, which cost as much as a
fit or more. `hints` looks for a mistake in how the readings were arranged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tasks.arrays import Complex, Real, norm
from tasks.design import Design
from tasks.estimate import Estimate, Unrecoverable, aligned_error
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.diagnosis.full_check import SYSTEMATIC_MISFIT, FullCheck
from tasks.steps.diagnosis.quick_check import passes_quick_check, stray_pattern, uneven_exposure
from tasks.steps.progress import announce

#: Runs `refined` with its defaults, given the intensities and whether the signal is real.
Reference = Callable[[Real, bool], tuple[Estimate, Evidence]]

#: Another signal that fits as well is a doubt if it is this many predicted errors away, or is
#: further away than the second number in any case. Nearer ones differ only by the noise.
_RIVAL_ERRORS = 3
_RIVAL_DISTANCE = 0.1
#: A fit that ran out of steps is no doubt if its predicted error is already under this.
_NEGLIGIBLE_ERROR = 1e-5
#: Where the readings fit no signal, the error is taken to be at least this many times the misfit.
_ERROR_PER_MISFIT = 2
#: Another solver's estimate is doubted only if it is over this many of the reference's errors from
#: the reference. It must also be further than a distance that is less where a cause is known:
#: steps that ran out, faulty readings, or no known cause.
_REFERENCE_ERRORS = 2
_FAR_IF_CUT_SHORT = 1e-3
_FAR_IF_FAULTY = 0.01
_FAR_OTHERWISE = 0.3


class Diagnosis(NamedTuple):
    """The diagnostics of an estimate. `error` is a function where no doubt needed its value."""

    misfit: float
    error: float | Callable[[], float]
    doubts: tuple[str, ...] = ()

    def error_value(self) -> float:
        """The predicted relative error, worked out now if it has not been."""
        return self.error() if callable(self.error) else self.error


def diagnose(
    design: Design, intensities: Real, estimate: Estimate, evidence: Evidence, reference: Reference
) -> Diagnosis:
    """Judge a robust fit by `refined` on its own, and any other estimate beside the `reference`."""
    if not norm(evidence.x):  # Its squares may underflow, though it has entries that are not 0.
        doubt = "The estimate is zero, so the solver found nothing. Check that there was light."
        diagnosis = Diagnosis(evidence.misfit, 1.0, (doubt,))
    elif estimate.extras.get("robust") is True:
        diagnosis = _diagnose_refined(estimate, evidence)
    else:
        diagnosis = _diagnose_other(intensities, estimate, evidence, reference)

    dark = design.frame.dark
    if dark is None:
        return diagnosis
    doubt = (
        f"{np.count_nonzero(dark):,} of {design.M:,} entries are dark in every vector or mask, so "
        "they are returned as 0, and the error estimate is of the others. If the signal is not 0 "
        "there, add a mask that lights them."
    )
    return diagnosis._replace(doubts=(*diagnosis.doubts, doubt))


def _diagnose_refined(estimate: Estimate, evidence: Evidence) -> Diagnosis:
    """The diagnosis of a robust fit by `refined`. Only the first doubt that applies is given."""
    extras = estimate.extras
    check = FullCheck(evidence)
    exposure_doubt = uneven_exposure(evidence)
    pattern_doubt = stray_pattern(evidence)
    is_confirmed = extras.get("confirmed", True)
    is_ordinary = (
        (estimate.converged or evidence.exact)
        and not (exposure_doubt or pattern_doubt or extras["mended"])
        and is_confirmed
        and extras.get("rival") is None
    )
    if (
        is_ordinary
        and passes_quick_check(evidence, from_edges_alone=estimate.iterations == 0)
        and (evidence.exact or not evidence.screen.exceeds_noise)
    ):
        return Diagnosis(evidence.misfit, lambda: check.error)

    def doubted(doubt: str, least_error: float = 0.0) -> Diagnosis:
        return Diagnosis(evidence.misfit, min(max(check.error, least_error), 1.0), (doubt,))

    announce("checking the estimate")
    if ambiguity := check.ambiguity_doubt():
        return Diagnosis(evidence.misfit, 1.0, (ambiguity,))
    rival_distance = extras.get("rival") or 0.0
    has_rival = rival_distance > min(_RIVAL_ERRORS * check.error, _RIVAL_DISTANCE)
    if not (estimate.converged or has_rival) and check.error > _NEGLIGIBLE_ERROR:
        return doubted(
            f"The fit had not settled after {estimate.iterations} steps. Raise max_iterations."
        )
    if exposure_doubt:
        return doubted(exposure_doubt)
    if misfit_doubt := check.misfit_doubt() or pattern_doubt:
        return doubted(misfit_doubt, least_error=_ERROR_PER_MISFIT * evidence.misfit)
    if noise_doubt := check.noise_doubt():
        return doubted(noise_doubt)
    if has_rival:
        return doubted(
            f"Another signal, {rival_distance:.2g} away, fits as well, so the readings are too few "
            "or too noisy to choose. Add readings, or use more light.",
            least_error=rival_distance,
        )
    if not is_confirmed:
        return doubted(
            f"No two of {extras['starts']} starts agreed on the best fit, so it may be a trap. "
            "Add readings, or vectors that mix distant entries."
        )
    return Diagnosis(evidence.misfit, check.error)


def _diagnose_other(
    intensities: Real, estimate: Estimate, evidence: Evidence, reference: Reference
) -> Diagnosis:
    """The diagnosis of any other estimate. The reference runs only once it is needed."""
    converged = estimate.converged is None or estimate.converged
    # The error may be asked for after the caller has changed its arrays.
    x = estimate.x.copy()
    intensities = intensities.copy()

    def compare() -> Diagnosis:
        try:
            best, best_evidence = reference(intensities, evidence.real)
            if not norm(best_evidence.x):
                raise Unrecoverable("the best fit is zero")
        except Unrecoverable as reason:
            doubt = f"No signal can be fitted: {reason}. Check the design and the readings."
            return Diagnosis(evidence.misfit, 1.0, (doubt,))
        return _compared(x, converged, evidence.misfit, best, best_evidence)

    if (
        converged
        and passes_quick_check(evidence, from_edges_alone=False)
        and _is_near_best_fit(evidence)
        and not uneven_exposure(evidence)
    ):
        return Diagnosis(evidence.misfit, lambda: compare().error_value())
    announce("comparing with refined")
    return compare()


def _is_near_best_fit(evidence: Evidence) -> bool:
    """Whether the misfit leaves no room for a far better signal."""
    if evidence.exact:
        return True
    if evidence.screen.variance_over_noise is None:
        return not evidence.screen.may_be_local_minimum
    return evidence.systematic_misfit < SYSTEMATIC_MISFIT


def _compared(
    x: Complex, converged: bool, misfit: float, best: Estimate, best_evidence: Evidence
) -> Diagnosis:
    """The diagnosis of x, from its distance to the best fit and from that fit's own diagnosis."""
    best_diagnosis = _diagnose_refined(best, best_evidence)
    best_error = best_diagnosis.error_value()
    distance = aligned_error(x, best.x)
    # What sets an estimate apart from the best fit is independent of that fit's own error.
    error = min(math.hypot(distance, best_error), 1.0)
    if best_diagnosis.doubts:
        return Diagnosis(misfit, error, best_diagnosis.doubts)

    def is_beyond(limit: float) -> bool:
        return distance > max(_REFERENCE_ERRORS * best_error, limit)

    away = f"the estimate is {distance:.2g} from the best fit"
    if best.extras["mended"] and is_beyond(_FAR_IF_FAULTY):
        cause = f"Some readings are faulty, and {away}. {' '.join(best.extras['mended'])}"
    elif not converged and is_beyond(_FAR_IF_CUT_SHORT):
        cause = f"The solver ran out of steps, and {away}. Raise max_iterations."
    elif is_beyond(_FAR_OTHERWISE):
        cause = f"The solver is trapped or is sensitive to this noise: {away}."
    else:
        return Diagnosis(misfit, error)
    return Diagnosis(misfit, error, (f'{cause} Use solver="refined", with robust=True.',))
