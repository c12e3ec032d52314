"""The exact success rate, against enumeration, rational arithmetic and the giant component."""

import itertools
from fractions import Fraction
from math import comb

import networkx as nx
import numpy as np
import pytest
import xarray as xr

import analysis
from analysis.reductions.exact import exact_rate_applies
from tasks.instance import vertex_count
from tests.analysis.synthetic import grid, with_attrs


def by_fractions(M, n, c):
    """The usual recursion, which cancels, and so needs exact arithmetic."""
    q, connected, small = 1 - Fraction(c) / n, {}, [1]

    def first(m, k):
        return comb(m - 1, k - 1) * connected[k] * q ** (k * (m - k))

    for m in range(1, n + 1):
        if m < M:
            connected[m] = 1 - sum(first(m, k) for k in range(1, m))
        small.append(sum(first(m, k) * small[m - k] for k in range(1, min(m + 1, M))))
    return float(1 - small[n])


def test_it_is_the_sum_over_all_graphs_of_five_vertices():
    pairs, p, M = list(itertools.combinations(range(5), 2)), 0.3, np.arange(1, 7)
    expected = np.zeros(6)
    for kept in itertools.product([0, 1], repeat=10):
        graph = nx.Graph(itertools.compress(pairs, kept))
        largest = max(map(len, nx.connected_components(graph)), default=1)
        expected += (largest >= M) * p ** sum(kept) * (1 - p) ** (10 - sum(kept))
    np.testing.assert_allclose(analysis.exact_success_rate(M, 5 / M, 5 * p), expected, atol=1e-12)


@pytest.mark.parametrize(("M", "r", "c"), [(16, 2, 1.5), (10, 1.15, 3), (8, 4.5, 0.25), (24, 1, 5)])
def test_it_is_what_rational_arithmetic_gives(M, r, c):
    expected = by_fractions(M, vertex_count(M, r, "linear"), c)
    assert analysis.exact_success_rate(M, r, c) == pytest.approx(expected, abs=1e-11)


def test_a_large_graph_follows_the_giant_components_normal_law():
    c = np.array([0, 0.5, 1.3, 2 * np.log(2), 1.45, 2, 3, 5, 9, 2048, 2049])
    rates = analysis.exact_success_rate(1024, 2, c)
    np.testing.assert_array_equal(rates[[0, 1, 6, 7, 8, 9, 10]], [0, 0, 1, 1, 1, 1, np.nan])
    # The giant's share b has variance b (1 - b) / (n (1 - c (1 - b))**2): 0.036 at this c.
    assert rates[2:5] == pytest.approx([0.02, 0.5, 0.93], abs=0.025)


def test_coordinates_broadcast_by_name():
    ds = grid(1, M=[16, 64], r=[2.0, 3], c=[1.2, 1.5])
    rates = analysis.exact_success_rate(ds.M, ds.r, ds.c)
    assert rates.dims == ("M", "r", "c")
    assert rates.sel(M=64, r=3, c=1.2) == pytest.approx(0.3923, abs=1e-4)


@pytest.mark.parametrize("arguments", [(0, 2, 1), (2.5, 2, 1), (8, 0, 1), (8, 2, -1)])
def test_a_design_that_cannot_exist_is_refused(arguments):
    with pytest.raises(ValueError, match="must be"):
        analysis.exact_success_rate(*arguments)


def test_it_applies_to_procedure_a_without_noise_under_any_label():
    solvers = {
        "paper": {"solver": "procedure_a"},
        "pruned": {"solver": "procedure_a", "fixed": {"cutoff": 0.01}},
        "procedure_b": {},
    }
    ds = grid(1, solvers, sigma=[0, 0.1], signal=["gaussian", "worst_case"])
    ds = with_attrs(ds, solvers=solvers)
    expected = (ds.solver == "paper") & (ds.sigma == 0) & (ds.signal == "gaussian")
    xr.testing.assert_equal(exact_rate_applies(ds), expected)
    assert not exact_rate_applies(ds.assign_coords(graph="regular")).any()
    assert not exact_rate_applies(with_attrs(ds, parts={"noise": {"field": {"hash": "ab"}}})).any()
