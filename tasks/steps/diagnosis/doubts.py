"""The doubts about a fit by `refined`, each with a likely cause and a fix."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks.arrays import Real
from tasks.estimate import Unrecoverable
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.diagnosis.fisher import Basis, Information, information
from tasks.steps.diagnosis.symmetry import symmetry
from tasks.steps.fitting import Readings
from tasks.steps.gram import squared_lengths
from tasks.steps.likelihood import most_likely
from tasks.steps.mending.fits import grows, noise_weights

# The errors that earn a doubt: if the misfit would lead one to expect them, and if it would not.
_LARGE_ERROR, _WEAK_ERROR = 0.4, 0.15
_CHANCE = 0.95
_SYSTEMATIC = 0.1


@dataclass(frozen=True, eq=False)
class Examination:
    """The costly questions about an estimate, each asked at most once."""

    evidence: Evidence

    @cached_property
    def _basis(self) -> Basis | None:
        return Basis.of(self.evidence)

    @cached_property
    def _information(self) -> Information:
        return information(self.evidence, self._basis)

    @cached_property
    def error(self) -> float:
        """The predicted relative error, if the design fixes the signal and the model holds."""
        error = max(self._information.error, self.evidence.systematic_error)
        return min(error, 1.0) if np.isfinite(error) else 1.0

    def ambiguity(self) -> str | None:
        """How the design leaves more than a global phase open, if it does."""
        sentence, lost = self._ambiguity(), self.evidence.design.N - self.evidence.count
        if sentence and lost:
            sentence += f" This is without the {lost:,} readings that are missing or faulty."
        return sentence

    def _ambiguity(self) -> str | None:
        evidence, M = self.evidence, self.evidence.design.M
        kind = "real" if evidence.real else "complex"
        if M > 1 and evidence.count <= evidence.unknowns:
            return (
                f"{evidence.count:,} readings are too few for {M:,} {kind} values, so many signals "
                f"fit them. Take at least {evidence.unknowns + 1:,}, and better "
                f"{2 * evidence.unknowns + 2:,}."
            )
        found = self._information
        if found.unseen:
            return (
                f"The vectors span only {M - found.unseen:,} of {M:,} dimensions, so the rest of "
                "the signal is never seen. Add vectors outside that span, or seek fewer values."
            )
        mirror = symmetry(evidence, self._basis)
        if mirror.split:
            return (
                "The readings fall into groups that see separate parts of the signal, so the phase "
                "between the parts is open. Add readings that mix the parts."
            )
        if mirror.twin:
            return (
                "A conjugate or flipped twin of the estimate fits as well, as happens with real "
                "vectors or a bare Fourier transform. Add complex vectors or a random mask"
                + ("." if evidence.real else ", or set real=True if the signal is real.")
            )
        if found.free:
            return (
                "The estimate can change by more than a global phase without changing any reading. "
                "Vectors may repeat, or parts of the signal be joined only where it is dark. Add "
                "different vectors or masks."
            )
        if found.unchecked and M > 1:
            return (
                f"{found.unchecked:,} readings are checked by no other, so a part of the signal is "
                "likely to have a second solution. Add readings of the parts that few vectors see."
            )
        return None

    def misfit(self) -> str | None:
        """How the readings fit no signal, if they do not."""
        evidence = self.evidence
        if evidence.exact:
            return None
        if evidence.may_be_magnitudes and _fits_better(evidence, evidence.given**2):
            return (
                "The readings fit far better when squared, so they may be magnitudes. "
                "Pass intensities."
            )
        if evidence.screen.exceeds_noise and evidence.systematic_misfit > _SYSTEMATIC:
            symptom = "far more than the noise that the edges show"
        elif _is_near_chance(evidence):
            symptom = "not much less than for readings in a random order"
        elif _is_curved(evidence):
            return (
                f"The readings are not proportional to the fit, and the misfit is "
                f"{evidence.misfit:.2g}. The camera may apply a gamma, saturate softly or "
                "overflow. Use its raw, linear output."
            )
        elif evidence.misfit > _SYSTEMATIC and grows(evidence.fitted, evidence.z, evidence.used):
            return (
                f"The misfit of {evidence.misfit:.2g} grows with the light, as no camera's noise "
                "does, so the error may be well above its estimate. The design may not be quite "
                "the instrument, or the light not coherent. Calibrate the design."
            )
        else:
            return None
        return f"The readings fit no signal: the misfit is {evidence.misfit:.2g}, {symptom}. " + (
            _slip(evidence)
            or "Check that this design took them, in this order, and that there was enough light."
        )

    def noise(self) -> str | None:
        """How the noise leaves the signal open, if it does."""
        likely = f"The error is likely to be {self.error:.2g} or more"
        if self.error > max(_WEAK_ERROR, 8 * self.evidence.screen.blur):
            return (
                f"{likely}, though the fit is close: the readings barely see some change of the "
                "signal. Add vectors or masks that spread its light more evenly."
            )
        # Strong noise hides some faults, and where there are some there may well be more.
        faulty = self.evidence.dark or self.evidence.count < self.evidence.design.N
        if max(self.error, self.evidence.screen.blur) > _LARGE_ERROR * (0.6 if faulty else 1):
            return f"{likely}: the noise is too strong. Use more light or more readings."
        return None


def _is_near_chance(evidence: Evidence) -> bool:
    """With few readings to an unknown, a fit explains much even of readings that mean nothing."""
    share = evidence.unexplained(squared_lengths(evidence.design))
    return share > _CHANCE or (share > 0.5 and evidence.screen.blur > 0.4 * (1 - share) ** 0.5)


def _is_curved(evidence: Evidence) -> bool:
    """Whether a curve in the fitted intensity explains much more of the residuals than a line."""
    used = evidence.used
    weights = np.sqrt(noise_weights(evidence.fitted, evidence.z, used, evidence.design.M)[used])
    m = evidence.fitted[used]
    residuals = (evidence.z[used] - m) * weights
    terms = np.array([np.ones(len(m)), m, np.sqrt(m), m**1.5]) * weights
    parts = np.linalg.qr(terms.T)[0].T @ residuals
    share = float(parts[2:] @ parts[2:]) / float(residuals @ residuals)
    return evidence.misfit > 2e-3 and share > 0.1 + 25 / len(m)


def _slips(evidence: Evidence) -> Iterator[tuple[Real, str]]:
    z, n = evidence.given, evidence.design.n
    if len(z) > n:
        for order, fix in (
            ((0, 2, 1), "k = 1 and k = 2 exchanged, as by the other sign convention for zeta"),
            ((1, 0, 2), "k = 0 and k = 1 exchanged"),
            ((2, 1, 0), "k = 0 and k = 2 exchanged"),
        ):
            swapped = np.append(z[:n], z[n:].reshape(-1, 3)[:, order])
            yield swapped, f"They fit far better with each edge's {fix}. Exchange them."
        by_k = np.append(z[:n], z[n:].reshape(3, -1).T)
        yield by_k, "They seem ordered by k and then by edge. Give each edge's three together."


def _slip(evidence: Evidence) -> str | None:
    """A common slip of the hand, if undoing it lets the readings fit."""
    return next((sentence for z, sentence in _slips(evidence) if _fits_better(evidence, z)), None)


def _fits_better(evidence: Evidence, z: Real) -> bool:
    """Whether the readings z, in place of those given, would fit far better."""
    with contextlib.suppress(Unrecoverable):
        fit = most_likely(Readings.of(evidence.design, z), max_iterations=150)
        other = Evidence(evidence.design, fit.readings.z, np.ones(len(z), bool), fit.x, False)
        return other.misfit < 0.6 * evidence.misfit
    return False
