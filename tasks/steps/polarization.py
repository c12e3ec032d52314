"""The steps that the paper's procedures share: polarization and Algorithms 1 to 4.

Vertex i has the coefficient b_i = <x, phi_i>, of which only the modulus is read. The polarization
identity gives the product conj(b_i) b_j from the three readings of the edge (i, j), as the mean
over k of zeta^k |<x, phi_i + zeta^k phi_j>|^2. The products then give the relative phases.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Index, Mask, Real
from tasks.design import Design, known_spectral_gap
from tasks.estimate import Unrecoverable
from tasks.graphs import spectra
from tasks.parts.settings import floor_fraction
from tasks.steps.linalg.least_squares import least_squares

_NO_VERTICES = np.empty(0, np.int64)
#: An intensity under this share of the mean is lost in the rounding of its edges' readings.
_ZERO_INTENSITY = 1e-16
#: Under this spectral gap, Lanczos iteration is slow, and loses digits as 1 / gap.
_NARROW_GAP = 0.05
#: On shifts, tau is at most the whole graph's gap over this number. A ring that loses a vertex
#: keeps a quarter of its gap, and must still pass.
_SHIFT_GAP_DIVISOR = 5
#: The residual to which phases are found, so that the error without noise is far below 1e-9.
_PHASE_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class PolarGraph:
    """What is left of a design's graph, with the product conj(b_i) b_j on each edge.

    `vertices` holds the design's numbers for the vertices, and `edges` index into `vertices`. The
    `products` are in units of the mean vertex intensity. `gap` is the spectral gap, if known.
    """

    vertices: Index
    edges: Index
    products: Complex
    gap: float | None = None

    def __len__(self) -> int:
        return len(self.vertices)

    def induced(self, keep: Mask) -> "PolarGraph":
        """The subgraph on the vertices at which `keep` is true."""
        if np.count_nonzero(keep) == len(keep):
            return self
        edges, products = kernels.induced_edges(keep, self.edges, self.products)
        return PolarGraph(self.vertices[keep], edges, products)

    def largest_component(self) -> "PolarGraph":
        """The connected subgraph that has the most vertices."""
        return self.induced(kernels.largest_component(len(self), self.edges))

    def without_zero_products(self) -> "PolarGraph":
        """Drop each edge whose three readings are equal. Its product is zero, and has no phase."""
        if np.count_nonzero(self.products) == len(self.products):
            return self
        has_phase = self.products != 0
        return PolarGraph(self.vertices, self.edges[has_phase], self.products[has_phase])


def mean_vertex_intensity(design: Design, intensities: Real) -> float:
    """The scale against which every threshold is set, which makes solvers scale-free."""
    total, _, _, _ = kernels.sum_and_extremes(intensities[: design.n])
    mean = total / design.n
    if mean == 0:
        raise Unrecoverable("every vertex intensity is zero")
    return mean


def polarize(design: Design, intensities: Real) -> PolarGraph:
    """Apply the polarization identity to each edge's three readings."""
    unit = mean_vertex_intensity(design, intensities)
    products = kernels.edge_products(intensities, design.n, unit)
    return PolarGraph(np.arange(design.n), design.edges, products)


def zero_coefficients(design: Design, is_zero: Mask) -> Index:
    """Of the vertices that read zero, those that enter least squares as coefficients of zero.

    The paper deletes them all, since its designs have vertices to spare. But a pattern has only M
    vertices, so there they are kept. A coefficient of zero needs no phase.
    """
    return is_zero.nonzero()[0] if design.has_patterns else _NO_VERTICES


def zero_vertices(design: Design, intensities: Real) -> Index:
    """`zero_coefficients`, for the vertices that read zero but for rounding."""
    limit = _ZERO_INTENSITY * mean_vertex_intensity(design, intensities)
    return zero_coefficients(design, abs(intensities[: design.n]) <= limit)


def adapt_to_shifts(
    design: Design, graph: PolarGraph, zeros: Index, alpha: float, tau: float
) -> tuple[PolarGraph, float, float]:
    """The graph, alpha and tau with which to prune. They change only on a graph of shifts.

    There the values that suit an expander would leave nothing. The gap of shifts falls to 0 as M
    grows, and no cut raises it. One mask has no vertex to spare, and nor has a ring.
    """
    gap = known_spectral_gap(design)
    if gap is None:
        return graph, alpha, tau
    is_lit = np.ones(design.n, bool)
    is_lit[zeros] = False
    has_spare_vertices = design.n > design.M and len(design.edges) > design.n
    return (
        replace(graph, gap=gap).induced(is_lit),
        alpha if has_spare_vertices else 1.0,
        min(tau, gap / _SHIFT_GAP_DIVISOR),
    )


def prune_for_reliability(graph: PolarGraph, alpha: float) -> PolarGraph:
    """Algorithm 1: remove both ends of the weakest edge left, floor((1 - alpha) n) times."""
    removals = floor_fraction(1 - alpha, len(graph))
    if removals == 0:
        return graph
    survivors = kernels.surviving_vertices(len(graph), graph.edges, graph.products, removals)
    return graph.induced(survivors)


def spectral_cluster(n: int, edges: Index) -> Mask:
    """Algorithm 2: the smaller side of the sweep cut of least conductance, in a connected graph."""
    order = np.argsort(spectra.fiedler_vector(n, edges), kind="stable")
    volume = np.cumsum(spectra.degrees(n, edges)[order])[:-1]
    conductance = kernels.cut_sizes(order, edges) / np.minimum(volume, 2 * len(edges) - volume)
    size = int(conductance.argmin()) + 1
    inside = np.zeros(n, bool)
    inside[order[:size]] = True
    return inside if 2 * size <= n else ~inside


def prune_for_connectivity(graph: PolarGraph, tau: float, at_least: int = 1) -> PolarGraph:
    """Algorithm 3: cut clusters off the largest component until its spectral gap reaches tau.

    Raises `Unrecoverable` if fewer than `at_least` vertices remain.
    """
    graph = graph.without_zero_products()
    while True:
        graph = graph.largest_component()
        require_vertices(len(graph), at_least)
        if len(graph) == 1:
            return graph
        gap = spectra.connected_gap(len(graph), graph.edges) if graph.gap is None else graph.gap
        if gap >= tau or math.isclose(gap, tau):
            return PolarGraph(graph.vertices, graph.edges, graph.products, gap)
        graph = graph.induced(~spectral_cluster(len(graph), graph.edges))


def edge_weights(products: Complex) -> Real:
    """log(1 + (|product| / median)^2) for each edge. All are positive if one product is not zero.

    A phase's precision grows as the square of its product. Above the median the weight grows only
    as the logarithm, or the eigenvector would gather on a few bright vertices, as in an image.
    """
    sizes = np.abs(products)
    # The zeros sort first, and the median is that of the others.
    middle = len(sizes) - (np.count_nonzero(sizes) + 1) // 2
    sizes.partition(middle)
    return kernels.soft_weights(products, sizes[middle])


def synchronize(graph: PolarGraph, weights: Real | None = None) -> Complex:
    """Algorithm 4: the phases of a connected graph's vertices, up to one common factor.

    `weights` has a positive number for each edge. The paper's are all 1.
    """
    n = len(graph)
    if n == 1:
        return np.ones(1, np.complex128)
    guess = None
    if graph.gap is not None and graph.gap < _NARROW_GAP:
        # Without noise, the phases along a spanning tree are already exact.
        guess, _ = kernels.propagate_phases(np.ones(n, bool), graph.edges, graph.products)
    vector = spectra.connection_eigenvector(
        n, graph.edges, graph.products, weights, _PHASE_TOLERANCE, guess
    )
    return kernels.impose_magnitudes(vector, np.ones(n))


def without_large_vertices(vertices: Index, intensities: Real, keep: int) -> Index:
    """The `keep` of `vertices` that have the least intensity."""
    if keep >= len(vertices):
        return vertices
    return vertices[np.argsort(intensities[vertices], kind="stable")[:keep]]


def require_vertices(count: int, needed: int) -> None:
    """Raise `Unrecoverable` if too few vertices remain."""
    if count < needed:
        raise Unrecoverable(f"only {count} connected vertices remain, and M = {needed} are needed")


def reconstruct(
    design: Design, intensities: Real, known: Mask, phases: Complex, zeros: Index
) -> tuple[Complex, int]:
    """Least squares from the magnitudes read and the phases found. Return x and the vertex count.

    It uses the `known` vertices, and the `zeros` as coefficients of zero. `phases` has an entry
    for every vertex, and is overwritten.
    """
    coefficients, weights, count = kernels.vertex_values(phases, intensities, known)
    require_vertices(count + len(zeros), design.M)
    if len(zeros):
        weights[zeros] = 1
    return least_squares(design.frame, coefficients, weights), count + len(zeros)
