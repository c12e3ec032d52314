"""Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization", section 2."""

from tasks import kernels
from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Tolerance
from tasks.steps.polarization import NO_VERTICES, mean_vertex_intensity, reconstruct


def procedure_a(design: Design, intensities: Real, *, cutoff: Tolerance = 1e-16) -> Estimate:
    """Phase Retrieval Procedure A: propagate phases through the largest component.

    A vertex is deleted if its intensity is at most `cutoff` times the mean vertex intensity.
    On masks, which may have none to spare, it then counts as a coefficient of zero.
    """
    n, unit = design.n, mean_vertex_intensity(design, intensities)
    alive = intensities[:n] > cutoff * unit
    products = kernels.edge_products(intensities, n, unit)
    phases, component = kernels.propagate_phases(alive, design.edges, products)
    zeros = (
        NO_VERTICES
        if design.frame.masks is None or design.layers is None
        else (~alive).nonzero()[0]
    )
    x, used = reconstruct(design, intensities, component, phases, zeros)
    return Estimate(x, vertices_used=used)
