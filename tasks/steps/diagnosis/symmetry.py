"""Ambiguities that the Fisher matrix cannot see: a conjugate or flipped twin, and separate parts.

A design has a twin if conjugating A x, and then turning each coefficient by a fixed phase, stays in
the range of A. Real vectors and a bare Fourier transform are the common cases. That map commutes
with the projection on the range. So projecting a vector that the map leaves unchanged, such as a
unit vector, gives another such vector, whose entries show the fixed phases.
"""

from typing import NamedTuple

import numpy as np

from tasks.arrays import Complex, norm, squared_modulus
from tasks.design import forward, squared_lengths
from tasks.estimate import aligned_error, nearest_real
from tasks.frames.conditioning import has_orthogonal_columns
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.diagnosis.fisher import RangeBasis
from tasks.steps.linalg.gram import WeightedOperator

#: The most projections by which the phases spread. A frame that mixes only neighbours needs many.
_MAX_PROJECTIONS = 200
#: An iterative solve cuts its residual by 100, so this many in a row make a projection exact.
_SOLVES_PER_PROJECTION = 5
#: A projection reaches a reading if its size there is over this share of the largest. Less may be
#: the error of the projection.
_REACHED = 1e-5
#: Mirrored coefficients are no twin's if over this share of them lies outside the range of A. For
#: a generic design most of them does.
_MAX_OUTSIDE_RANGE = 0.2
#: A twin fits as well if its misfit is within so many standard errors, plus this much rounding.
_MISFIT_ERRORS = 3
_MISFIT_ROUNDING = 1e-5
#: A real signal can be its own twin. The twin must be this far from it to be another signal.
_MIN_TWIN_DISTANCE = 0.02


class Symmetries(NamedTuple):
    """Whether a twin fits as well as the estimate, and whether the readings see separate parts."""

    has_twin: bool
    has_separate_parts: bool


def find_symmetries(evidence: Evidence, basis: RangeBasis | None) -> Symmetries:
    """Spread phases from one reading to all that it mixes with, and test the twin they give."""
    design = evidence.design
    operator = WeightedOperator.plain(design)
    complex_basis = None if evidence.real else basis

    def nearest_signal(y: Complex) -> Complex:
        if complex_basis is not None:
            return complex_basis.signals @ (y.conj() @ complex_basis.columns).conj()
        x = np.zeros(design.M, np.complex128)
        for _ in range(1 if has_orthogonal_columns(design.frame) else _SOLVES_PER_PROJECTION):
            x = operator.nearest(y, x)
        return x

    # Without the basis, the projection is on all the readings, whether they are used or not.
    lengths = squared_lengths(design)
    included = lengths > 0
    if complex_basis is not None:
        included &= evidence.used

    rng = np.random.default_rng(0)
    phases = np.zeros(design.N, np.complex128)
    phases[np.where(included, lengths, 0.0).argmax()] = 1
    has_separate_parts = False
    for _ in range(_MAX_PROJECTIONS):
        # The random sizes keep contributions from cancelling.
        image = forward(design, nearest_signal(phases * rng.uniform(1, 2, design.N)))
        sizes = np.divide(abs(image), np.sqrt(lengths), out=np.zeros(design.N), where=included)
        newly_reached = (sizes > _REACHED * sizes.max()) & (phases == 0)
        if not newly_reached.any():
            has_separate_parts = bool((phases[included] == 0).any())
            break
        phases[newly_reached] = image[newly_reached] / abs(image[newly_reached])

    mirrored = phases**2 * forward(design, evidence.x).conj()
    twin = nearest_signal(mirrored)
    outside_range = np.where(included, forward(design, twin) - mirrored, 0)
    if norm(outside_range) > _MAX_OUTSIDE_RANGE * norm(mirrored):
        return Symmetries(has_twin=False, has_separate_parts=has_separate_parts)
    if evidence.real:
        twin = nearest_real(twin)
        is_different = aligned_error(twin, evidence.x) > _MIN_TWIN_DISTANCE
    else:
        is_different = design.M > 1
    misfit = evidence.misfit_of(squared_modulus(forward(design, twin)))
    limit = evidence.misfit * (1 + _MISFIT_ERRORS / evidence.count**0.5) + _MISFIT_ROUNDING
    has_twin = misfit <= limit and is_different
    return Symmetries(has_twin=has_twin, has_separate_parts=has_separate_parts)
