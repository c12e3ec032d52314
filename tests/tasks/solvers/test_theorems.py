"""The paper's statements, as seeded property tests."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tasks
from tasks import kernels
from tasks.graphs.damage import most_damaging_vertices
from tasks.solvers.procedure_b import procedure_b
from tasks.steps.polarization import (
    PolarGraph,
    polarize,
    prune_for_connectivity,
    prune_for_reliability,
    spectral_cluster,
    synchronize,
)
from tests import dense

NUMBERS = st.complex_numbers(min_magnitude=1e-3, max_magnitude=1e3)


@settings(derandomize=True, deadline=None, database=None)
@given(NUMBERS, NUMBERS)
def test_the_polarization_identity(a, b):
    design = tasks.Design.from_arrays(np.eye(2), [(0, 1)])
    unit = (abs(a) ** 2 + abs(b) ** 2) / 2
    (product,) = polarize(design, design.measure([a, b])).products
    assert product == pytest.approx(a.conjugate() * b / unit, abs=1e-14)


@pytest.mark.parametrize(("n", "d"), [(120, 14), (300, 8), (400, 4)])
@pytest.mark.parametrize("share", [0.3, 1.0])
def test_a_spectral_gap_grants_connectivity(n, d, share):
    rng = np.random.default_rng(n)
    edges = tasks.draw_graph("regular", n, d, rng=rng)
    gap = tasks.spectral_gap(n, edges)
    eps = share * gap / 6
    ball = np.argsort(list(nx.bfs_tree(nx.Graph(edges.tolist()), 0)))
    attacked = most_damaging_vertices(n, edges, int(eps * n), rng)
    for first_to_go in (
        rng.random(len(edges)),
        ball[edges].min(axis=1),
        ~np.isin(edges, attacked).any(axis=1),
    ):
        left = edges[np.argsort(first_to_go, kind="stable")[int(eps * d * n) :]]
        assert kernels.largest_component(n, left).sum() >= (1 - 2 * eps / gap) * n


def connected_graphs():
    for seed in range(60):
        graph = [
            nx.gnp_random_graph(60, 0.05, seed),
            nx.planted_partition_graph(3, 15, 0.5, 0.02, seed),
            nx.random_geometric_graph(60, 0.2, seed=seed),
        ][seed % 3]
        yield graph.subgraph(max(nx.connected_components(graph), key=len))
    yield from (nx.path_graph(2), nx.cycle_graph(31), nx.star_graph(6), nx.complete_graph(9))


def test_algorithm_2_meets_cheegers_bound():
    for graph in map(nx.convert_node_labels_to_integers, connected_graphs()):
        n, edges = len(graph), np.array(graph.edges)
        cluster = spectral_cluster(n, edges).nonzero()[0].tolist()
        gap = tasks.spectral_gap(n, edges)
        assert 0 < len(cluster) <= n / 2
        assert gap / 2 - 1e-9 <= nx.conductance(graph, cluster) <= np.sqrt(2 * gap)


@pytest.mark.parametrize("tau", [0.05, 0.2, 0.5])
def test_algorithm_3_leaves_a_gap_of_tau(tau):
    for graph in map(nx.convert_node_labels_to_integers, connected_graphs()):
        edges = np.array(graph.edges)
        whole = PolarGraph(np.arange(len(graph)), edges, np.ones(len(edges), complex))
        left = prune_for_connectivity(whole, tau)
        spectrum = nx.normalized_laplacian_spectrum(graph.subgraph(left.vertices.tolist()))
        assert left.gap == pytest.approx(spectrum[1], abs=1e-8)
        assert left.gap > tau - 1e-8


@pytest.mark.parametrize(("d", "p", "q"), [(30, 0.98, 2 / 3), (60, 0.95, 2 / 3), (60, 0.96, 0.75)])
def test_the_pruning_theorem_where_its_hypothesis_holds(d, p, q):
    n, g = 200, 1 - 2 * (q * (1 - q) - (1 - p))
    for seed in range(5):
        rng = np.random.default_rng(seed)
        edges = tasks.draw_graph("expander", n, d, rng=rng)
        gap = tasks.spectral_gap(n, edges)
        assert gap > g
        # The weakest edges are those around one vertex's neighbours, which strains it most.
        near = np.isin(edges, edges[edges[:, 0] == 0, 1]).sum(axis=1)
        graph = PolarGraph(np.arange(n), edges, 3 - near + rng.random(len(edges)) + 0j)
        reliable = prune_for_reliability(graph, alpha=(1 + p) / 2)
        assert n > len(reliable) >= p * n
        assert len(prune_for_connectivity(reliable, tau=(gap - g) ** 2 / 8)) >= q * n


@pytest.mark.parametrize("seed", range(5))
def test_synchronization_error_falls_in_step_with_the_noise(seed):
    rng, n = np.random.default_rng(seed), 150
    edges = tasks.draw_graph("expander", n, 6, rng=rng)
    gap, truth = tasks.spectral_gap(n, edges), np.exp(2j * np.pi * rng.random(n))
    noise = dense.gaussian(rng, len(edges))
    slopes = []
    for level in (1e-6, 1e-4, 1e-2, 1):
        products = truth[edges[:, 0]].conj() * truth[edges[:, 1]] + level * noise
        turns = synchronize(PolarGraph(np.arange(n), edges, products)) / truth
        error = np.linalg.norm(np.angle(turns / turns.mean()))
        assert error <= level * np.linalg.norm(noise) / (gap * abs(products).min())
        slopes.append(error / level)
    np.testing.assert_allclose(slopes, slopes[0], rtol=0.1)


def test_procedure_b_on_design_b_has_an_error_in_step_with_the_noise():
    rng = np.random.default_rng(0)
    design = tasks.design_b(16, rng=rng)
    x, noise = tasks.draw_signal(design, rng=rng), rng.standard_normal(design.N)
    slopes = []
    for level in (1e-9, 1e-7, 1e-5):
        estimate = procedure_b(design, design.measure(x) + level * noise)
        slopes.append(tasks.relative_error(estimate.x, x) / level)
    np.testing.assert_allclose(slopes, slopes[0], rtol=0.05)


def test_the_dft_frame_is_full_spark():
    vectors = tasks.draw_design(4, 3, 0, frame="dft").vectors
    for columns in itertools.combinations(range(12), 4):
        assert np.linalg.matrix_rank(vectors[:, columns]) == 4
