"""The soft weights that "Phase retrieval with polarization" proposes in its concluding remarks.

Weighted synchronization is that of Bandeira, Singer and Spielman, "A Cheeger inequality for the
graph connection Laplacian" (2013).
"""

from typing import Annotated

import numpy as np

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.graphs import spectra
from tasks.parts.settings import Between
from tasks.steps.least_squares import least_squares
from tasks.steps.polarization import (
    confidences,
    mean_vertex_intensity,
    polarize,
    prune_for_connectivity,
    suited_to_shifts,
    synchronize,
    zero_vertices,
)


def procedure_b_weighted(
    design: Design, intensities: Real, *, tau: Annotated[float, Between(0, 2)] = 0.1
) -> Estimate:
    """Procedure B with weights for confidence in place of the thresholds alpha and kappa."""
    graph, zeros = polarize(design, intensities), zero_vertices(design, intensities)
    graph, _, tau = suited_to_shifts(design, graph, zeros, 1.0, tau)
    graph = prune_for_connectivity(graph, tau, at_least=design.M - len(zeros))
    z = np.maximum(intensities[graph.vertices], 0)
    coefficients, weights = np.zeros(design.n, np.complex128), np.zeros(design.n)
    coefficients[graph.vertices], weights[graph.vertices] = np.sqrt(z), 1
    weights[zeros] = 1
    if len(graph) > 1:
        coefficients[graph.vertices] *= synchronize(graph, confidences(graph.products))
        # A coefficient's variance is that of its magnitude plus z times that of its phase, which
        # falls with the strength of its edges.
        strength = spectra.degrees(len(graph), graph.edges, np.abs(graph.products))
        weights[graph.vertices] /= 1 + z / mean_vertex_intensity(design, intensities) / strength
    x = least_squares(design.frame, coefficients, weights)
    return Estimate(x, vertices_used=len(graph) + len(zeros), spectral_gap=graph.gap)
