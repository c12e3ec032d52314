"""The checks that every estimate gets. They cost a small part of a fit.

An estimate that fails `passes_quick_check` is not yet doubted, but only checked in full. So its
limits are cautious: a stricter one costs time, and a looser one could miss a doubt.
"""

import numpy as np

from tasks import kernels
from tasks.arrays import Real
from tasks.frames.conditioning import mixes_well, noise_amplification
from tasks.frames.matrix import AMPLE_REDUNDANCY
from tasks.steps.diagnosis.evidence import Evidence

#: With under 2 M readings, or barely more, no design fixes the signal.
_MIN_REDUNDANCY = 2.2
#: From this n / M, vectors that were drawn at random fix the signal by themselves.
_GENERIC_REDUNDANCY = 2.5
#: The most that a frame may amplify noise, the strongest noise, and the largest expected error
#: that pass. That error is well under the one at which the full check calls the noise too strong.
_MAX_AMPLIFICATION = 4.0
_MAX_NOISE = 0.4
_MAX_ERROR = 0.25
#: A vertex stands out of the noise if its intensity is over this share of the noise's variance,
#: and out of rounding if it is over the second number.
_BRIGHT_SHARE = 0.3
_ZERO_INTENSITY = 1e-20
#: The share of the vertices that edges must join: in a full-spark frame, where any of them serve,
#: and in another frame, where those left out might be the only ones that see some entry.
_JOINED_IF_FULL_SPARK = 0.7
_JOINED_OTHERWISE = 0.8

#: A median over the patterns needs at least this many.
_MIN_PATTERNS = 3
#: An exposure is doubted if it is off by this many standard errors and by the second share, and if
#: the exposures' spread is at least the third share of the misfit. Less would do little harm.
_EXPOSURE_ERRORS = 6
_MIN_EXPOSURE_CHANGE = 0.02
_EXPOSURE_SHARE = 0.6
#: A pattern under the wrong mask leaves a far larger misfit than this.
_STRAY_MISFIT = 0.1
#: A pattern is doubted if its variance is this many times the median one, plus so many of that
#: ratio's standard errors, which are about 1 / sqrt(M).
_STRAY_RATIO = 2
_STRAY_ERRORS = 12
#: This is added to sums so that they can be divided by. A sum under the second number is empty.
_TINY = 1e-300
_EMPTY_SUM = 1e-200


def passes_quick_check(evidence: Evidence, from_edges_alone: bool) -> bool:
    """Whether the design plainly fixes the signal, and the residuals are modest noise.

    `from_edges_alone` says that polarization gave the estimate, with no descent.
    """
    design, frame = evidence.design, evidence.design.frame
    if evidence.count < max(design.N, _MIN_REDUNDANCY * design.M):
        return False
    amplification = noise_amplification(frame)
    if amplification > _MAX_AMPLIFICATION:
        return False
    if evidence.exact and from_edges_alone:
        return True
    if not evidence.exact:
        screen = evidence.screen
        if screen.noise > _MAX_NOISE or amplification * screen.expected_error > _MAX_ERROR:
            return False
        if screen.faulty or evidence.may_be_magnitudes:
            return False
    if frame.generic and design.n >= _GENERIC_REDUNDANCY * design.M:
        return True
    is_mostly_edges = design.N > 2 * design.n
    return _edges_join_enough(evidence) if is_mostly_edges else mixes_well(frame)


def _edges_join_enough(evidence: Evidence) -> bool:
    """Whether edges join enough vertices, of those that stand out of the noise, to fix the rest."""
    design = evidence.design
    noise = 0.0 if evidence.exact else evidence.screen.noise
    bright = evidence.fitted[: design.n] > max(_BRIGHT_SHARE * noise**2, _ZERO_INTENSITY)
    _, joined = kernels.propagate_phases(bright, design.edges, np.ones(len(design.edges), complex))
    count = int(np.count_nonzero(joined))
    if design.frame.full_spark:
        return count >= max(AMPLE_REDUNDANCY * design.M, _JOINED_IF_FULL_SPARK * design.n)
    return count == int(np.count_nonzero(bright)) and count >= _JOINED_OTHERWISE * design.n


def _can_compare_patterns(evidence: Evidence) -> bool:
    """Whether there are enough patterns to compare, and a misfit to explain."""
    design = evidence.design
    return not evidence.exact and design.has_patterns and design.N >= _MIN_PATTERNS * design.M


def _pattern_sums(evidence: Evidence, values: Real) -> Real:
    """For each pattern, the sum of N values over the readings that are used."""
    n, M = evidence.design.n, evidence.design.M
    if evidence.count < len(values):
        values = np.where(evidence.used, values, 0.0)
    vertex_sums = values[:n].reshape(-1, M).sum(axis=1)
    edge_sums = values[n:].reshape(-1, M, 3).sum(axis=1)
    return np.append(vertex_sums, edge_sums) + _TINY


def uneven_exposure(evidence: Evidence) -> str | None:
    """A doubt, if the patterns differ in exposure by enough to make much of the misfit."""
    if not _can_compare_patterns(evidence):
        return None
    residuals = evidence.z - evidence.fitted
    totals = _pattern_sums(evidence, evidence.fitted)
    gains = np.where(totals > _EMPTY_SUM, _pattern_sums(evidence, residuals) / totals, 0.0)
    gains -= np.median(gains)
    errors = np.sqrt(_pattern_sums(evidence, residuals**2)) / totals
    worst = np.where(errors < 1, abs(gains), 0.0).argmax()
    change = gains[worst]
    if abs(change) < max(_EXPOSURE_ERRORS * errors[worst], _MIN_EXPOSURE_CHANGE):
        return None
    if gains.std() < _EXPOSURE_SHARE * evidence.misfit:
        return None
    return (
        f"Pattern {worst} (from 0) is {abs(change):.0%} "
        f"{'brighter' if change > 0 else 'fainter'} than the fit. The exposure or the source "
        "may have changed between patterns. Divide each pattern by its exposure."
    )


def stray_pattern(evidence: Evidence) -> str | None:
    """A doubt, if one pattern fits far worse than most, in both intensities and magnitudes."""
    if evidence.misfit < _STRAY_MISFIT or not _can_compare_patterns(evidence):
        return None
    z, m = evidence.z, evidence.fitted
    counts = _pattern_sums(evidence, np.ones(len(z)))

    def variances_over_median(residuals: Real) -> Real:
        variances = np.where(counts >= 1, _pattern_sums(evidence, residuals**2) / counts, 0.0)
        return variances / (np.median(variances) + _TINY)

    ratios = np.minimum(
        variances_over_median(z - m), variances_over_median(np.sqrt(np.maximum(z, 0)) - np.sqrt(m))
    )
    if ratios.max() < _STRAY_RATIO + _STRAY_ERRORS / evidence.design.M**0.5:
        return None
    return (
        f"Pattern {ratios.argmax()} (from 0) fits far worse than most. Check that each pattern "
        "goes with its own mask, or mask that pattern out."
    )
