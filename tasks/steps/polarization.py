"""The steps that the paper's procedures share: polarization and Algorithms 1 to 4."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Index, Mask, Real
from tasks.design import Design
from tasks.estimate import Unrecoverable
from tasks.graphs import shifts, spectra
from tasks.parts.settings import times
from tasks.steps.least_squares import least_squares

NO_VERTICES = np.empty(0, np.int64)
_NARROW_GAP = 0.05


@dataclass(frozen=True, eq=False)
class PolarGraph:
    """What is left of a design's graph, with conj(b_i) b_j on each edge in units of a mean vertex.

    `vertices` are the design's numbers; `edges` index into `vertices`.
    """

    vertices: Index
    edges: Index
    products: Complex
    gap: float | None = None

    def __len__(self) -> int:
        return len(self.vertices)

    def induced(self, keep: Mask) -> "PolarGraph":
        if np.count_nonzero(keep) == len(keep):
            return self
        edges, products = kernels.induced_edges(keep, self.edges, self.products)
        return PolarGraph(self.vertices[keep], edges, products)

    def largest_component(self) -> "PolarGraph":
        return self.induced(kernels.largest_component(len(self), self.edges))

    def without_blank_edges(self) -> "PolarGraph":
        """Drop edges whose product is zero (three equal readings): they carry no phase."""
        if np.count_nonzero(self.products) == len(self.products):
            return self
        carries = self.products != 0
        return PolarGraph(self.vertices, self.edges[carries], self.products[carries])


def mean_vertex_intensity(design: Design, intensities: Real) -> float:
    """The scale against which every threshold is set, which makes solvers scale-free."""
    mean = kernels.extent(intensities[: design.n])[0] / design.n
    if mean == 0:
        raise Unrecoverable("every vertex intensity is zero")
    return mean


def polarize(design: Design, intensities: Real) -> PolarGraph:
    """Apply the polarization identity to each edge's three readings."""
    unit = mean_vertex_intensity(design, intensities)
    products = kernels.edge_products(intensities, design.n, unit)
    return PolarGraph(np.arange(design.n), design.edges, products)


def zero_vertices(design: Design, intensities: Real) -> Index:
    """The vertices of masks that read zero. They carry no phase, and need none.

    The paper's designs can spare them, but one mask has only M vertices.
    """
    if design.layers is None:
        return NO_VERTICES
    limit = 1e-16 * mean_vertex_intensity(design, intensities)
    return (abs(intensities[: design.n]) <= limit).nonzero()[0]


def suited_to_shifts(
    design: Design, graph: PolarGraph, zeros: Index, alpha: float, tau: float
) -> tuple[PolarGraph, float, float]:
    """The graph, alpha and tau for pruning on masks, where an expander's would leave nothing.

    The gap of shifts falls to 0 as M grows, and no cut mends that. One mask has no vertex to
    spare, and nor has a ring.
    """
    if design.layers is None or len(design.layers) == 0:
        return graph, alpha, tau
    gap = shifts.gap(design.layers, design.shape, design.n // design.M)
    lit = np.ones(design.n, bool)
    lit[zeros] = False
    spare = design.n > design.M and len(design.edges) > design.n
    # A ring that loses a vertex keeps a quarter of its gap.
    return replace(graph, gap=gap).induced(lit), alpha if spare else 1.0, min(tau, gap / 5)


def prune_for_reliability(graph: PolarGraph, alpha: float) -> PolarGraph:
    """Algorithm 1: remove both ends of the weakest edge left, floor((1 - alpha) n) times."""
    removals = times(1 - alpha, len(graph))
    if removals == 0:
        return graph
    alive = kernels.surviving_vertices(len(graph), graph.edges, graph.products, removals)
    return graph.induced(alive)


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
    """Algorithm 3: cut clusters off the largest component until its spectral gap reaches tau."""
    graph = graph.without_blank_edges()
    while True:
        graph = graph.largest_component()
        require_vertices(len(graph), at_least)
        if len(graph) == 1:
            return graph
        gap = spectra.connected_gap(len(graph), graph.edges) if graph.gap is None else graph.gap
        if gap >= tau or math.isclose(gap, tau):
            return PolarGraph(graph.vertices, graph.edges, graph.products, gap)
        graph = graph.induced(~spectral_cluster(len(graph), graph.edges))


def confidences(products: Complex) -> Real:
    """Soft weights for edges, all positive if one product is not zero.

    A phase's precision grows as the square of its product. Above the median the weight grows only
    as the logarithm, or the eigenvector would gather on a few bright vertices, as in an image.
    """
    sizes = np.abs(products)
    middle = len(sizes) - (np.count_nonzero(sizes) + 1) // 2
    sizes.partition(middle)
    return kernels.soft_weights(products, sizes[middle])


def synchronize(
    graph: PolarGraph, weights: Real | None = None, tolerance: float = 1e-11
) -> Complex:
    """Algorithm 4: the phases of a connected graph's vertices, up to one common factor.

    `weights` are positive confidences in the edges; the paper's are all 1.
    """
    n = len(graph)
    if n == 1:
        return np.ones(1, np.complex128)
    guess = None
    if graph.gap is not None and graph.gap < _NARROW_GAP:
        # Lanczos is slow here and loses digits as 1 / gap. Without noise a tree is already exact.
        guess = kernels.propagate_phases(np.ones(n, bool), graph.edges, graph.products)[0]
    vector = spectra.connection_eigenvector(
        n, graph.edges, graph.products, weights, tolerance, guess
    )
    return kernels.impose_magnitudes(vector, np.ones(n))


def without_large_vertices(vertices: Index, intensities: Real, keep: int) -> Index:
    """The `keep` of `vertices` that have the least intensity."""
    if keep >= len(vertices):
        return vertices
    return vertices[np.argsort(intensities[vertices], kind="stable")[:keep]]


def require_vertices(count: int, needed: int) -> None:
    if count < needed:
        raise Unrecoverable(f"only {count} connected vertices remain, and M = {needed} are needed")


def reconstruct(
    design: Design, intensities: Real, known: Mask, phases: Complex, zeros: Index = NO_VERTICES
) -> tuple[Complex, int]:
    """Least squares from the measured magnitudes and estimated phases of the `known` vertices.

    `phases` has one for every vertex, and is overwritten. Also returns how many vertices served.
    """
    coefficients, weights, count = kernels.vertex_values(phases, intensities, known)
    require_vertices(count + len(zeros), design.M)
    if len(zeros):
        weights[zeros] = 1
    return least_squares(design.frame, coefficients, weights), count + len(zeros)
