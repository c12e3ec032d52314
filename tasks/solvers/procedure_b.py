"""Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization", section 3."""

from typing import Annotated

import numpy as np

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Fraction, times
from tasks.steps.polarization import (
    polarize,
    prune_for_connectivity,
    prune_for_reliability,
    reconstruct,
    suited_to_shifts,
    synchronize,
    without_large_vertices,
    zero_vertices,
)


def procedure_b(
    design: Design,
    intensities: Real,
    *,
    alpha: Fraction = 0.9925,
    tau: Annotated[float, Between(0, 2)] = 0.1,
    kappa: Fraction = 1.0,
) -> Estimate:
    """Phase Retrieval Procedure B: stable recovery from noisy intensities."""
    graph, zeros = polarize(design, intensities), zero_vertices(design, intensities)
    graph, alpha, tau = suited_to_shifts(design, graph, zeros, alpha, tau)
    graph = prune_for_reliability(graph, alpha)
    graph = prune_for_connectivity(graph, tau, at_least=design.M - len(zeros))
    phases, known = np.zeros(design.n, np.complex128), np.zeros(design.n, bool)
    phases[graph.vertices] = synchronize(graph)
    known[without_large_vertices(graph.vertices, intensities, times(kappa, design.n))] = True
    x, used = reconstruct(design, intensities, known, phases, zeros)
    return Estimate(x, vertices_used=used, spectral_gap=graph.gap)
