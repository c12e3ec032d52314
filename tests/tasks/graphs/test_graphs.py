import itertools

import networkx as nx
import numpy as np
import pytest
from scipy import sparse, stats

import tasks
from tasks import kernels
from tasks.graphs import checked_edges, ramanujan, spectra
from tasks.graphs.models import expander, regular, required_gap
from tests import dense


def assert_regular(n, degree, edges):
    checked_edges(edges, n)
    assert np.bincount(edges.ravel(), minlength=n).tolist() == [degree] * n


def upper_triangles(n, graphs):
    """The adjacency matrices of graphs whose edges are i < j, above the diagonal only."""
    matrices = np.zeros((len(graphs), n, n), np.float32)
    graph_of_edge = np.repeat(np.arange(len(graphs)), list(map(len, graphs)))
    matrices[graph_of_edge, *np.concatenate(graphs).T] = 1
    return matrices


def laplacian_spectrum(n, edges):
    return np.linalg.eigvalsh(dense.laplacian(dense.adjacency_matrix(n, edges)))


def test_erdos_renyi_pairs_are_independent_with_probability_c_over_n():
    n, c, draws, rng = 7, 2.1, 4000, np.random.default_rng(0)
    graphs = [tasks.draw_graph("erdos_renyi", n, c, rng=rng) for _ in range(draws)]
    present = upper_triangles(n, graphs)[:, *np.triu_indices(n, 1)]
    assert present.sum() == sum(map(len, graphs))
    np.testing.assert_allclose(present.mean(axis=0), c / n, atol=0.03)
    np.testing.assert_allclose(np.corrcoef(present.T), np.eye(21), atol=0.065)
    # The rare graph with more edges than were allowed for must not be cut short.
    tail = stats.binom(21, c / n).sf(10)
    assert np.mean(present.sum(axis=1) > 10) == pytest.approx(tail, abs=0.01)


def test_a_large_erdos_renyi_graph_is_simple_with_mean_degree_c():
    edges = tasks.draw_graph("erdos_renyi", 200_000, 3, rng=1)
    degrees = np.bincount(checked_edges(edges, 200_000).ravel())
    assert (degrees.mean(), degrees.var()) == pytest.approx((3, 3), abs=0.04)


@pytest.mark.parametrize(("kind", "c"), [("erdos_renyi", 6), ("complete", 1), ("regular", 5)])
def test_the_densest_graph_has_every_pair(kind, c):
    pairs = [list(pair) for pair in itertools.combinations(range(6), 2)]
    assert tasks.draw_graph(kind, 6, c, rng=0).tolist() == pairs


@pytest.mark.parametrize("kind", ["erdos_renyi", "regular", "expander", "ramanujan"])
def test_degree_zero_means_no_edges(kind):
    assert tasks.draw_graph(kind, 9, 0).shape == (0, 2)


def test_every_small_regular_graph_that_can_exist_is_drawn():
    for n in range(1, 14):
        for degree, seed in itertools.product(range(0, n, 1 + n % 2), range(4)):
            assert_regular(n, degree, tasks.draw_graph("regular", n, degree, rng=seed))


@pytest.mark.parametrize(("n", "degree"), [(50_000, 8), (100, 49), (100, 90)])
def test_large_and_dense_regular_graphs(n, degree):
    assert_regular(n, degree, tasks.draw_graph("regular", n, degree, rng=2))


def test_regular_graphs_favour_no_pair_and_have_the_uniform_models_triangles():
    rng = np.random.default_rng(3)
    graphs = [tasks.draw_graph("regular", 60, 4, rng=rng) for _ in range(1000)]
    upper = upper_triangles(60, graphs)
    counts = upper.sum(axis=0, dtype=float)[np.triu_indices(60, 1)]
    assert counts.min() > 0 and counts.sum() == 1000 * 120
    assert stats.chisquare(counts).pvalue > 0.001
    triangles = (upper @ upper * upper).sum(axis=(1, 2))
    assert triangles.mean() == pytest.approx(3**3 / 6, abs=0.4)


def test_expanders_reach_a_gap_that_some_regular_graphs_miss():
    goal = 1 - (2 * 7**0.5 + 0.001) / 8
    assert required_gap(8, 0.001) == pytest.approx(goal)

    def gap(draw, seed, **options):
        return tasks.spectral_gap(1500, draw(1500, 8, np.random.default_rng(seed), **options))

    # An expander's first draw is the regular graph of its seed, so only a miss puts it to the test.
    missed = next(seed for seed in range(40) if gap(regular, seed) < goal - 1e-6)
    assert gap(expander, missed, eps=0.001) >= goal


@pytest.mark.parametrize(
    ("n", "degree", "bipartite"), [(120, 14, True), (120, 18, True), (1092, 18, False)]
)
def test_lps_graphs_are_ramanujan(n, degree, bipartite):
    edges = tasks.draw_graph("ramanujan", n, degree)
    assert_regular(n, degree, edges)
    spectrum = laplacian_spectrum(n, edges)
    assert np.isclose(spectrum[-1], 2) == bipartite
    assert abs(1 - spectrum[1 : n - bipartite]).max() <= 2 * (degree - 1) ** 0.5 / degree
    assert tasks.spectral_gap(n, edges) == pytest.approx(spectrum[1], abs=1e-8)


@pytest.mark.parametrize(("n", "bipartite"), [(2184, True), (12180, False)])
def test_the_papers_degree_six_lps_graphs(n, bipartite):
    edges = tasks.draw_graph("ramanujan", n, 6)
    assert_regular(n, 6, edges)
    # Two copies of the vertices, with every edge crossing between them, stay apart if bipartite.
    double_cover = np.concatenate([edges + np.array([0, n]), edges + np.array([n, 0])])
    adjacency = sparse.coo_array((np.ones(len(double_cover)), double_cover.T), (2 * n, 2 * n))
    assert sparse.csgraph.connected_components(adjacency, directed=False)[0] == (
        2 if bipartite else 1
    )
    assert tasks.spectral_gap(n, edges) >= 1 - 2 * 5**0.5 / 6


def test_an_lps_graph_is_offered_exactly_when_its_generators_differ():
    primes = [p for p in range(5, 400) if ramanujan._is_prime_1_mod_4(p)]
    for q, p in itertools.product(primes[:3], primes):
        if p != q:
            matrices = [[1, 0, 0, 1], *ramanujan._generators(p, q).reshape(-1, 4).tolist()]
            classes = {tuple(k * pow(m[0] or m[1], -1, q) % q for k in m) for m in matrices}
            assert ramanujan._is_simple(p, q) == (len(classes) == p + 2), (p, q)


@pytest.mark.parametrize(
    ("kind", "n", "c", "advice"),
    [
        ("erdos_renyi", 5, 6, "Lower c to 5"),
        ("regular", 9, 3, "nearest has c = 4, or n = 10"),
        ("regular", 10, 2.7, r"nearest has c = 3\."),
        ("regular", 10, 10, r"nearest has c = 9\."),
        ("regular", 9, 1, "nearest has c = 2, or n = 10"),
        ("expander", 9, 3, "nearest has c = 4, or n = 10"),
        ("expander", 10, 2, "degree of at least 3"),
        ("ramanujan", 2000, 6, "nearest has n = 2184"),
        ("ramanujan", 9000, 6, "nearest has n = 12180"),
        ("ramanujan", 60, 30, "nearest has n = 1092"),
        ("ramanujan", 120, 8, "nearest has c = 6"),
        ("ramanujan", 120, 13.5, "nearest has c = 14"),
        ("complete", 5, 0, "c above 0"),
        ("regular", 10, -2, "at least 0"),
        ("regular", 10, np.nan, "finite"),
        ("regular", 2.5, 2, "whole number"),
        ("regulr", 10, 2, 'Did you mean "regular"'),
    ],
)
def test_an_impossible_graph_is_refused_with_the_nearest(kind, n, c, advice):
    with pytest.raises(ValueError, match=advice):
        tasks.draw_graph(kind, n, c)


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(2),
        nx.path_graph(300),
        nx.cycle_graph(64),
        nx.star_graph(9),
        nx.complete_graph(12),
        nx.barbell_graph(15, 0),
        nx.lollipop_graph(20, 40),
        nx.complete_bipartite_graph(4, 7),
        nx.random_regular_graph(3, 200, seed=0),
        nx.disjoint_union(nx.cycle_graph(4), nx.cycle_graph(5)),
    ],
    ids=str,
)
def test_the_spectral_gap_is_the_dense_one(graph):
    n, edges = len(graph), np.array(graph.edges)
    gap = laplacian_spectrum(n, edges)[1]
    assert tasks.spectral_gap(n, edges) == pytest.approx(gap, abs=1e-9)


def test_the_fiedler_vector_of_a_long_path_outlasts_the_stored_basis():
    n = 500
    vector = spectra.fiedler_vector(n, np.array(nx.path_graph(n).edges))
    assert tasks.relative_error(vector / vector[0], np.cos(np.linspace(0, np.pi, n))) < 1e-6


def test_the_largest_component_is_the_dense_one():
    for seed in range(200):
        edges = tasks.draw_graph("erdos_renyi", 30, 1, rng=seed)
        expected = dense.largest_component(dense.adjacency_matrix(30, edges), np.arange(30))
        np.testing.assert_array_equal(kernels.largest_component(30, edges).nonzero()[0], expected)
