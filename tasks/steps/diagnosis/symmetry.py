"""Ambiguities that the Fisher matrix cannot see: a conjugate or flipped twin, and separate parts.

A design has a twin if conjugating A x, and then turning each coefficient by a fixed phase, stays in
the range of A. Real vectors and a bare Fourier transform are the common cases. The projection on
that range then keeps a vector that the same map fixes, such as a unit vector, and so shows the
phases.
"""

from dataclasses import dataclass

import numpy as np

from tasks.arrays import Complex, norm, squared_modulus
from tasks.design import forward
from tasks.estimate import aligned_error
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.diagnosis.fisher import Basis
from tasks.steps.gram import Weighted, squared_lengths
from tasks.steps.real import nearest_real

_HOPS = 200


@dataclass(frozen=True)
class Symmetry:
    """Whether a `twin` fits as well as the estimate, and whether the readings `split` in parts."""

    twin: bool
    split: bool


def symmetry(evidence: Evidence, basis: Basis | None) -> Symmetry:
    design, used = evidence.design, evidence.used
    operator = Weighted.plain(design)

    def nearest(y: Complex) -> Complex:
        if basis is not None and not evidence.real:
            return basis.signals @ (y.conj() @ basis.columns).conj()
        x = np.zeros(design.M, np.complex128)
        for _ in range(1 if design.frame.gram_diagonal is not None else 5):
            x = operator.nearest(y, x)
        return x

    # Without a basis the projection is on all the readings, used or not.
    lengths = squared_lengths(design)
    rows = (used if basis is not None and not evidence.real else True) & (lengths > 0)
    rng, phases = np.random.default_rng(0), np.zeros(design.N, np.complex128)
    phases[(lengths * rows).argmax()] = 1
    for _ in range(_HOPS):
        image = forward(design, nearest(phases * rng.uniform(1, 2, design.N)))
        sizes = np.divide(abs(image), np.sqrt(lengths), out=np.zeros(design.N), where=rows)
        new = (sizes > 1e-5 * sizes.max()) & (phases == 0)
        if not new.any():
            break
        phases[new] = image[new] / abs(image[new])
    split = not new.any() and bool((phases[rows] == 0).any())

    mirrored = phases**2 * forward(design, evidence.x).conj()
    twin = nearest(mirrored)
    if norm((forward(design, twin) - mirrored) * rows) > 0.2 * norm(mirrored):
        return Symmetry(False, split)
    twin = nearest_real(twin) if evidence.real else twin
    misfit = evidence.misfit_of(squared_modulus(forward(design, twin)))
    fits = misfit <= evidence.misfit * (1 + 3 / evidence.count**0.5) + 1e-5
    differs = aligned_error(twin, evidence.x) > 0.02 if evidence.real else design.M > 1
    return Symmetry(fits and differs, split)
