"""Putting the diagnostics on an estimate, whichever solver made it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tasks.arrays import Complex, Real, norm
from tasks.design import Design, seen_part
from tasks.estimate import Estimate, Unrecoverable, aligned_error
from tasks.steps.diagnosis.doubts import Examination
from tasks.steps.diagnosis.evidence import GATHERED, Evidence
from tasks.steps.diagnosis.glance import is_plainly_sound
from tasks.steps.diagnosis.patterns import stray_pattern, uneven_exposure
from tasks.steps.progress import announce
from tasks.steps.real import nearest_real

#: `refined` with its defaults, given the readings and whether the signal is real.
Reference = Callable[[Real, bool], Estimate]

_FAR = 0.3


class Verdict(NamedTuple):
    """`error` is a function where no doubt needed its value."""

    misfit: float
    error: float | Callable[[], float]
    doubts: tuple[str, ...] = ()


def judge(design: Design, intensities: Real, estimate: Estimate, reference: Reference) -> Verdict:
    """Judge a fit by `refined` on its own. Any other is judged beside the `reference`."""
    verdict = _judge(design, intensities, estimate, reference)
    if (dark := design.frame.dark) is None:
        return verdict
    unlit = (
        f"{np.count_nonzero(dark):,} of {design.M:,} entries are dark in every vector or mask, so "
        "they are returned as 0, and the error estimate is of the others. If the signal is not 0 "
        "there, add a mask that lights them."
    )
    return Verdict(verdict.misfit, verdict.error, (*verdict.doubts, unlit))


def _judge(design: Design, intensities: Real, estimate: Estimate, reference: Reference) -> Verdict:
    evidence = _evidence(design, intensities, estimate)
    if not 1e-300 < evidence.misfit < 0.99 and not evidence.x.any():
        zero = "The estimate is zero, so the solver found nothing. Check that there was light."
        return Verdict(evidence.misfit, 1.0, (zero,))
    if estimate.extras.get("robust") is True:
        return _on_its_own(evidence, estimate)

    converged = estimate.converged is None or estimate.converged
    # The error may be asked for after the caller has changed its arrays.
    x, intensities = estimate.x.copy(), intensities.copy()

    def beside() -> Verdict:
        try:
            other = reference(intensities, evidence.real)
        except Unrecoverable as reason:
            declined = f"No signal can be fitted: {reason}. Check the design and the readings."
            return Verdict(evidence.misfit, 1.0, (declined,))
        theirs = _on_its_own(_evidence(design, intensities, other), other)
        return _beside(x, converged, evidence.misfit, other, theirs)

    sound = converged and is_plainly_sound(evidence, False)
    if sound and _is_near(evidence) and not uneven_exposure(evidence):
        return Verdict(evidence.misfit, lambda: _value(beside().error))
    announce("comparing with refined")
    return beside()


def _is_near(evidence: Evidence) -> bool:
    """Whether the misfit leaves no room for a far better signal."""
    if evidence.exact:
        return True
    if evidence.screen.excess is None:
        return not evidence.screen.may_be_trapped
    return evidence.systematic_misfit < 0.1


def _evidence(design: Design, intensities: Real, estimate: Estimate) -> Evidence:
    if gathered := GATHERED.pop(estimate, None):
        return gathered()
    used, z, extras = np.ones(design.N, bool), np.asarray(intensities), estimate.extras
    dark, x, real, level = design.frame.dark, estimate.x, False, 0.0
    if "mended" in extras:
        used[extras["left_out"]] = False
        real, level = extras["real"], extras["dark_level"]
    x = x if dark is None else x[~dark]
    return Evidence.of(seen_part(design), z, used, nearest_real(x) if real else x, real, level)


def _value(error: float | Callable[[], float]) -> float:
    return error() if callable(error) else error


def _on_its_own(evidence: Evidence, estimate: Estimate) -> Verdict:
    extras, examination = estimate.extras, Examination(evidence)
    uneven, stray = uneven_exposure(evidence), stray_pattern(evidence)
    ordinary = (
        (estimate.converged or evidence.exact) and not (uneven or stray) and not extras["mended"]
    )
    if (
        ordinary
        and extras.get("confirmed", True)
        and extras.get("rival") is None
        and is_plainly_sound(evidence, estimate.iterations == 0)
        and (evidence.exact or not evidence.screen.exceeds_noise)
    ):
        return Verdict(evidence.misfit, lambda: examination.error)

    announce("checking the estimate")
    if ambiguity := examination.ambiguity():
        return Verdict(evidence.misfit, 1.0, (ambiguity,))
    rival = extras.get("rival") or 0.0
    rivalled = rival > min(3 * examination.error, 0.1)
    if not (estimate.converged or rivalled) and examination.error > 1e-5:
        short = f"The fit had not settled after {estimate.iterations} steps. Raise max_iterations."
        return Verdict(evidence.misfit, examination.error, (short,))
    if uneven:
        return Verdict(evidence.misfit, examination.error, (uneven,))
    if misfit := examination.misfit() or stray:
        return Verdict(
            evidence.misfit, min(max(examination.error, 2 * evidence.misfit), 1), (misfit,)
        )
    if noise := examination.noise():
        return Verdict(evidence.misfit, examination.error, (noise,))
    if rivalled:
        second = (
            f"Another signal, {rival:.2g} away, fits as well, so the readings are too few or too "
            "noisy to choose. Add readings, or use more light."
        )
        return Verdict(evidence.misfit, min(max(examination.error, rival), 1), (second,))
    if not extras.get("confirmed", True):
        alone = (
            f"No two of {extras['starts']} starts agreed on the best fit, so it may be a trap. "
            "Add readings, or vectors that mix distant entries."
        )
        return Verdict(evidence.misfit, examination.error, (alone,))
    return Verdict(evidence.misfit, examination.error)


def _beside(
    x: Complex, converged: bool, misfit: float, other: Estimate, theirs: Verdict
) -> Verdict:
    """What sets an estimate apart from the most likely one is independent of that one's error."""
    distance = aligned_error(x, other.x) if norm(other.x) else 1.0
    least = _value(theirs.error)
    doubts, fix = theirs.doubts, 'Use solver="refined", with robust=True.'
    away = f"the estimate is {distance:.2g} from the best fit"
    if doubts:
        pass
    elif other.extras["mended"] and distance > max(2 * least, 0.01):
        doubts = (
            f"Some readings are faulty, and {away}. {' '.join(other.extras['mended'])} {fix}",
        )
    elif not converged and distance > max(2 * least, 1e-3):
        doubts = (f"The solver ran out of steps, and {away}. Raise max_iterations. {fix}",)
    elif distance > max(2 * least, _FAR):
        doubts = (f"The solver is trapped or is sensitive to this noise: {away}. {fix}",)
    return Verdict(misfit, min(math.hypot(distance, least), 1.0), doubts)
