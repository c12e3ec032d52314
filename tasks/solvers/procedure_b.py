"""Procedure B, for noisy readings."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Fraction, floor_fraction
from tasks.steps.polarization import (
    adapt_to_shifts,
    polarize,
    prune_for_connectivity,
    prune_for_reliability,
    reconstruct,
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
    """Phase Retrieval Procedure B: stable recovery from noisy intensities.

    Parameters
    ----------
    design : Design
        A design with edges.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units. They may be negative.
    alpha : float, default 0.9925
        Reliability pruning removes both ends of the weakest edge, floor((1 - alpha) n) times. On
        masks that have no vertex to spare, it removes none.
    tau : float, default 0.1
        Connectivity pruning cuts clusters off the graph until its spectral gap is at least this,
        from 0 to 2. On masks it is at most a fifth of the whole graph's gap.
    kappa : float, default 1
        Least squares uses at most floor(kappa n) vertices, those of least intensity. On masks it
        also uses those that read zero.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `vertices_used` and the
        `spectral_gap` of the pruned graph.

    Raises
    ------
    Unrecoverable
        If fewer than M vertices survive the pruning, or their vectors do not span C^M.

    Notes
    -----
    See section 3 of Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization"
    (2014).

    Examples
    --------
    >>> import tasks
    >>> design = tasks.draw_design(16, r=3, c=8, rng=0)
    >>> x = tasks.draw_signal(design, rng=1)
    >>> z = tasks.noisy_intensities(design, x, 0.01, rng=2)
    >>> tasks.relative_error(procedure_b(design, z).x, x) < 0.1
    True
    """
    graph = polarize(design, intensities)
    zeros = zero_vertices(design, intensities)
    graph, alpha, tau = adapt_to_shifts(design, graph, zeros, alpha, tau)
    graph = prune_for_reliability(graph, alpha)
    graph = prune_for_connectivity(graph, tau, at_least=design.M - len(zeros))

    phases = np.zeros(design.n, np.complex128)
    phases[graph.vertices] = synchronize(graph)
    known = np.zeros(design.n, bool)
    known[without_large_vertices(graph.vertices, intensities, floor_fraction(kappa, design.n))] = (
        True
    )
    x, vertices_used = reconstruct(design, intensities, known, phases, zeros)
    return Estimate(x, vertices_used=vertices_used, spectral_gap=graph.gap)
