"""Doubts about one pattern among those of a design of masks."""

import numpy as np

from tasks.arrays import Real
from tasks.steps.diagnosis.evidence import Evidence


def _has_patterns(evidence: Evidence) -> bool:
    design = evidence.design
    return not evidence.exact and design.layers is not None and design.N >= 3 * design.M


def _sums(evidence: Evidence, values: Real) -> Real:
    """Over the readings used of each pattern."""
    n, M = evidence.design.n, evidence.design.M
    values = values if evidence.count == len(values) else values * evidence.used
    edges = values[n:].reshape(-1, M, 3).sum(axis=1)
    return np.append(values[:n].reshape(-1, M).sum(axis=1), edges) + 1e-300


def uneven_exposure(evidence: Evidence) -> str | None:
    """Whether patterns differ in exposure by enough to make much of the misfit."""
    if not _has_patterns(evidence):
        return None
    residuals, totals = evidence.z - evidence.fitted, _sums(evidence, evidence.fitted)
    gains = _sums(evidence, residuals) / totals * (totals > 1e-200)
    gains -= np.median(gains)
    errors = np.sqrt(_sums(evidence, residuals**2)) / totals
    worst = abs(gains * (errors < 1)).argmax()
    if abs(gains[worst]) < max(6 * errors[worst], 0.02) or gains.std() < 0.6 * evidence.misfit:
        return None
    return (
        f"Pattern {worst} (from 0) is {abs(gains[worst]):.0%} "
        f"{'brighter' if gains[worst] > 0 else 'fainter'} than the fit. The exposure or the source "
        "may have changed between patterns. Divide each pattern by its exposure."
    )


def stray_pattern(evidence: Evidence) -> str | None:
    """Whether one pattern fits far worse than most, in both intensities and magnitudes."""
    if evidence.misfit < 0.1 or not _has_patterns(evidence):
        return None
    z, m, counts = evidence.z, evidence.fitted, _sums(evidence, np.ones(len(evidence.z)))
    ratios = []
    for apart in (z - m, np.sqrt(np.maximum(z, 0)) - np.sqrt(m)):
        variances = _sums(evidence, apart**2) / counts * (counts > 0.5)
        ratios.append(variances / (np.median(variances) + 1e-300))
    least = np.minimum(*ratios)
    if least.max() < 2 + 12 / evidence.design.M**0.5:
        return None
    return (
        f"Pattern {least.argmax()} (from 0) fits far worse than most. Check that each pattern goes "
        "with its own mask, or mask that pattern out."
    )
