import itertools
import math
import re

import networkx as nx
import numpy as np
import pytest

import tasks
from tasks.graphs import shifts

SMALL = [(1,), (2,), (3,), (4,), (6,), (7,), (2, 2), (2, 3), (2, 4), (3, 3), (1, 4)]


def graph_of(design):
    graph = nx.empty_graph(design.n)
    graph.add_edges_from(design.edges.tolist())
    return graph


@pytest.mark.parametrize("shape", SMALL)
def test_every_r_and_c_gives_a_connected_simple_graph_or_is_refused_with_some_that_do(shape):
    M, built = math.prod(shape), 0
    for r in range(1, 5):
        most = (r * M - 1) * r // 2
        for count in {*range(1, r + 4), *range(max(most - 5, 1), most + 2)}:
            try:
                design = tasks.design_masks(shape, r, 2 * count / r, rng=count)
            except ValueError as error:
                offered = re.findall(r"r = (\d+), c = ([\d.]+) \((\d+) mask", str(error))
                assert offered
                for near_r, near_c, masks in offered:
                    layers = shifts.layer_count(shape, int(near_r), float(near_c))
                    assert int(near_r) + 3 * layers == int(masks)
                continue
            graph, built = graph_of(design), built + 1
            assert graph.number_of_edges() == len(design.edges) == count * M
            assert nx.is_connected(graph)
            assert nx.number_of_selfloops(graph) == 0
    assert built >= 5


@pytest.mark.parametrize("r", range(1, 6))
def test_degrees_are_as_even_as_they_can_be(r):
    for count in range(r, 3 * r + 2):
        design = tasks.design_masks(31, r, 2 * count / r, rng=0)
        assert np.ptp(np.bincount(design.edges.ravel())) <= 1


@pytest.mark.parametrize(
    ("shape", "r", "c", "words"),
    [
        (16, 1, 3, r"whole number\. The nearest are r = 1, c = 2 \(4 masks\) or r = 1, c = 4 \(7"),
        (16, 1.5, 4, r"r = 1, c = 4 \(7 masks\) or r = 2, c = 4 \(14 masks\)"),
        (16, 2.5, 0, r"r = 2, c = 0 \(2 masks\) or r = 3, c = 0"),
        ((8, 8), 1, 2, r"connecting the graph .* r = 1, c = 4 \(7 masks\)"),
        (5, 1, 6, r"repeat edges\. The nearest are r = 1, c = 4 "),
        (16, 0, 4, "at least 1"),
        (16, 1, -2, "c must be a finite number"),
        (16, math.nan, 2, "r must be a finite number"),
        ((4, 4, 4), 1, 6, "a length or"),
        ((4, 0), 1, 4, "each side"),
        ("8x8", 1, 4, "each side"),
    ],
)
def test_what_no_masks_give_is_refused(shape, r, c, words):
    with pytest.raises(ValueError, match=words):
        tasks.design_masks(shape, r, c)


@pytest.mark.parametrize(
    ("shape", "r", "c"),
    [*itertools.product([(12,), (13,), (4, 6), (3, 5)], [1, 2, 3], [4, 6]), ((12,), 3, 8 / 3)],
)
def test_the_closed_form_gap_is_the_dense_one(shape, r, c):
    design = tasks.design_masks(shape, r, c, rng=1)
    dense = np.linalg.eigvalsh(nx.normalized_laplacian_matrix(graph_of(design)).toarray())[1]
    assert shifts.gap(design.layers, shape, r) == pytest.approx(dense, abs=1e-12)


def test_long_thin_graphs_are_not_drawn():
    gaps = [shifts.gap(tasks.design_masks(127, rng=k).layers, (127,), 1) for k in range(40)]
    thin = shifts.gap(np.array([[0, 0, 1], [0, 0, 2]]), (127,), 1)
    assert min(gaps) > 10 * thin
