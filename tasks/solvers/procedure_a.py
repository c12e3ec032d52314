"""Procedure A, for readings without noise."""

from __future__ import annotations

from tasks import kernels
from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Tolerance
from tasks.steps.polarization import mean_vertex_intensity, reconstruct, zero_coefficients


def procedure_a(design: Design, intensities: Real, *, cutoff: Tolerance = 1e-16) -> Estimate:
    """Phase Retrieval Procedure A: propagate phases through the largest component.

    Parameters
    ----------
    design : Design
        A design with edges.
    intensities : ndarray of shape (N,)
        The n vertex readings, then three for each edge, in any units.
    cutoff : float, default 1e-16
        A vertex is deleted if its intensity is at most this share of the mean vertex intensity. On
        masks, which may have no vertex to spare, it then counts as a coefficient of zero.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), up to a global phase, with `vertices_used`.

    Raises
    ------
    Unrecoverable
        If the largest component has fewer than M vertices, or their vectors do not span C^M.

    Notes
    -----
    See section 2 of Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization"
    (2014). Noise builds up along the paths of the graph, so use `procedure_b` on noisy readings.

    Examples
    --------
    >>> import tasks
    >>> design = tasks.draw_design(16, r=3, c=8, rng=0)
    >>> x = tasks.draw_signal(design, rng=1)
    >>> tasks.relative_error(procedure_a(design, design.measure(x)).x, x) < 1e-9
    True
    """
    unit = mean_vertex_intensity(design, intensities)
    is_lit = intensities[: design.n] > cutoff * unit
    products = kernels.edge_products(intensities, design.n, unit)
    phases, component = kernels.propagate_phases(is_lit, design.edges, products)
    zeros = zero_coefficients(design, ~is_lit)
    x, vertices_used = reconstruct(design, intensities, component, phases, zeros)
    return Estimate(x, vertices_used=vertices_used)
