"""Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization", section 2."""

from tasks import kernels
from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Tolerance
from tasks.steps.polarization import mean_vertex_intensity, polarize, reconstruct


def procedure_a(design: Design, intensities: Real, *, cutoff: Tolerance = 1e-16) -> Estimate:
    """Phase Retrieval Procedure A: propagate phases through the largest component.

    A vertex is deleted if its intensity is at most `cutoff` times the mean vertex intensity.
    On masks, which may have none to spare, it then counts as a coefficient of zero.
    """
    alive = intensities[: design.n] > cutoff * mean_vertex_intensity(design, intensities)
    graph = polarize(design, intensities)
    phases, component = kernels.propagate_phases(alive, graph.edges, graph.products)
    vertices = component.nonzero()[0]
    zeros = vertices[:0] if design.layers is None else (~alive).nonzero()[0]
    x = reconstruct(design, intensities, vertices, phases[vertices], zeros)
    return Estimate(x, vertices_used=len(vertices) + len(zeros))
