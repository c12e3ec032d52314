"""The costly checks of a fit by `refined`. Each doubt is a sentence with a cause and a fix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.diagnosis.fisher import FisherAnalysis, RangeBasis, analyze_fisher_matrix
from tasks.steps.diagnosis.hints import edge_order_hint, fits_better_squared
from tasks.steps.diagnosis.symmetry import find_symmetries
from tasks.steps.mending.robust_fits import misfit_grows_with_light, noise_weights

#: A misfit beyond the noise is doubted from this size. A smaller one adds little to the error.
SYSTEMATIC_MISFIT = 0.1
#: An error over this is doubted. Strong noise hides some faults, so where some readings are faulty
#: there may well be more, and the limit is then only the second share of it.
_LARGE_ERROR = 0.4
_SHARE_IF_FAULTY = 0.6
#: A smaller error, over this, is doubted if it is so many times what the misfit would suggest.
_SURPRISING_ERROR = 0.15
_SURPRISE_FACTOR = 8
#: A fit is no better than chance if it leaves the first share of the variation unexplained. With
#: few readings the second share is enough, if the expected error is also over the third number
#: times the root of the explained share.
_CHANCE_SHARE = 0.95
_WEAK_SHARE = 0.5
_WEAK_ERROR = 0.4
#: A camera's response is doubted if the misfit is over the first number, under which a curve does
#: little harm, and a curve explains the second share of the residuals. Chance would explain about
#: 2 / N, so the third number over N is added to that share.
_CURVE_MISFIT = 2e-3
_CURVE_SHARE = 0.1
_CURVE_CHANCE = 25


@dataclass(frozen=True, eq=False)
class FullCheck:
    """The costly questions about an estimate, which share their work."""

    evidence: Evidence

    @cached_property
    def _basis(self) -> RangeBasis | None:
        """A basis for the range of A, if the design is small enough."""
        return RangeBasis.of(self.evidence)

    @cached_property
    def _fisher(self) -> FisherAnalysis:
        """What the Fisher matrix shows."""
        return analyze_fisher_matrix(self.evidence, self._basis)

    @cached_property
    def error(self) -> float:
        """The predicted relative error, if the design fixes the signal and the model holds."""
        error = max(self._fisher.error, self.evidence.systematic_error)
        return min(error, 1.0) if np.isfinite(error) else 1.0

    def ambiguity_doubt(self) -> str | None:
        """How the design leaves more than a global phase open, if it does."""
        doubt = self._ambiguity()
        left_out = self.evidence.design.N - self.evidence.count
        if doubt and left_out:
            doubt += f" This is without the {left_out:,} readings that are missing or faulty."
        return doubt

    def _ambiguity(self) -> str | None:
        """The first ambiguity that is found, from the cheapest test to the costliest."""
        evidence, M = self.evidence, self.evidence.design.M
        if M > 1 and evidence.count <= evidence.unknowns:
            kind = "real" if evidence.real else "complex"
            return (
                f"{evidence.count:,} readings are too few for {M:,} {kind} values, so many signals "
                f"fit them. Take at least {evidence.unknowns + 1:,}, and better "
                f"{2 * evidence.unknowns + 2:,}."
            )
        fisher = self._fisher
        if fisher.unseen:
            return (
                f"The vectors span only {M - fisher.unseen:,} of {M:,} dimensions, so the rest of "
                "the signal is never seen. Add vectors outside that span, or seek fewer values."
            )
        symmetries = find_symmetries(evidence, self._basis)
        if symmetries.has_separate_parts:
            return (
                "The readings fall into groups that see separate parts of the signal, so the phase "
                "between the parts is open. Add readings that mix the parts."
            )
        if symmetries.has_twin:
            ending = "." if evidence.real else ", or set real=True if the signal is real."
            return (
                "A conjugate or flipped twin of the estimate fits as well, as happens with real "
                f"vectors or a bare Fourier transform. Add complex vectors or a random mask{ending}"
            )
        if fisher.free:
            return (
                "The estimate can change by more than a global phase without changing any reading. "
                "Vectors may repeat, or parts of the signal be joined only where it is dark. Add "
                "different vectors or masks."
            )
        if fisher.unchecked and M > 1:
            return (
                f"{fisher.unchecked:,} readings are checked by no other, so a part of the signal "
                "is likely to have a second solution. Add readings of the parts that few vectors "
                "see."
            )
        return None

    def misfit_doubt(self) -> str | None:
        """How the readings fit no signal, if they do not."""
        evidence = self.evidence
        if evidence.exact:
            return None
        if evidence.may_be_magnitudes and fits_better_squared(evidence):
            return (
                "The readings fit far better when squared, so they may be magnitudes. "
                "Pass intensities."
            )
        if evidence.screen.exceeds_noise and evidence.systematic_misfit > SYSTEMATIC_MISFIT:
            return _fits_no_signal(evidence, "far more than the noise that the edges show")
        if _is_near_chance(evidence):
            return _fits_no_signal(evidence, "not much less than for readings in a random order")
        if _is_curved(evidence):
            return (
                f"The readings are not proportional to the fit, and the misfit is "
                f"{evidence.misfit:.2g}. The camera may apply a gamma, saturate softly or "
                "overflow. Use its raw, linear output."
            )
        if evidence.misfit > SYSTEMATIC_MISFIT and misfit_grows_with_light(
            evidence.fitted, evidence.z, evidence.used
        ):
            return (
                f"The misfit of {evidence.misfit:.2g} grows with the light, as no camera's noise "
                "does, so the error may be well above its estimate. The design may not be quite "
                "the instrument, or the light not coherent. Calibrate the design."
            )
        return None

    def noise_doubt(self) -> str | None:
        """How the noise leaves the signal open, if it does."""
        evidence = self.evidence
        expected_error = evidence.screen.expected_error
        opening = f"The error is likely to be {self.error:.2g} or more"
        if self.error > max(_SURPRISING_ERROR, _SURPRISE_FACTOR * expected_error):
            return (
                f"{opening}, though the fit is close: the readings barely see some change of the "
                "signal. Add vectors or masks that spread its light more evenly."
            )
        has_faults = evidence.dark != 0 or evidence.count < evidence.design.N
        limit = _LARGE_ERROR * _SHARE_IF_FAULTY if has_faults else _LARGE_ERROR
        if max(self.error, expected_error) > limit:
            return f"{opening}: the noise is too strong. Use more light or more readings."
        return None


def _fits_no_signal(evidence: Evidence, symptom: str) -> str:
    """The doubt about readings that fit no signal, with a hint if their order is the cause."""
    fix = edge_order_hint(evidence)
    if fix is None:
        fix = "Check that this design took them, in this order, and that there was enough light."
    return f"The readings fit no signal: the misfit is {evidence.misfit:.2g}, {symptom}. {fix}"


def _is_near_chance(evidence: Evidence) -> bool:
    """Whether readings in a random order would fit nearly as well.

    With few readings for each unknown, a fit explains much even of readings that mean nothing.
    """
    share = evidence.unexplained_share()
    if share > _CHANCE_SHARE:
        return True
    return share > _WEAK_SHARE and evidence.screen.expected_error > _WEAK_ERROR * (1 - share) ** 0.5


def _is_curved(evidence: Evidence) -> bool:
    """Whether a curve in the fitted intensity explains much more of the residuals than a line."""
    used = evidence.used
    weights = np.sqrt(noise_weights(evidence.fitted, evidence.z, used, evidence.design.M)[used])
    m = evidence.fitted[used]
    residuals = (evidence.z[used] - m) * weights
    # The first two terms make the line, and the last two bend it.
    terms = np.array([np.ones(len(m)), m, np.sqrt(m), m**1.5]) * weights
    orthonormal_terms, _ = np.linalg.qr(terms.T)
    curved_part = (orthonormal_terms.T @ residuals)[2:]
    share = float(curved_part @ curved_part) / float(residuals @ residuals)
    return evidence.misfit > _CURVE_MISFIT and share > _CURVE_SHARE + _CURVE_CHANCE / len(m)
