"""Exact rates and Bayes-optimal limits beside the data."""

import itertools

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import brentq

import analysis
from analysis.plots import bayes
from tests.analysis.plots.test_plots import legend, lines
from tests.analysis.synthetic import grid

PLAIN = {"r": [1.5, 2, 4], "c": [0.0]}


def chance_of_a_component(M, n):
    """As a function of c, summed over every graph on n vertices."""
    pairs = list(itertools.combinations(range(n), 2))
    graphs = (edges for k in range(1, len(pairs) + 1) for edges in itertools.combinations(pairs, k))
    sizes = [len(e) for e in graphs if max(map(len, nx.connected_components(nx.Graph(e)))) >= M]
    return lambda c: sum((c / n) ** k * (1 - c / n) ** (len(pairs) - k) for k in sizes)


def test_the_exact_rate_and_its_50_percent_point_are_those_of_all_graphs_counted():
    chance, c = chance_of_a_component(4, 5), np.array([0.5, 1, 3])
    ds = grid(2, M=[4], r=[1.25, 2], c=c)
    figure = analysis.plot_transition(ds.sel(r=1.25))
    assert "exact rate of Procedure A" in legend(figure)
    np.testing.assert_allclose(lines(figure)["_exact"].get_data(), [c, chance(c)])
    half = pytest.approx(brentq(lambda c: chance(c) - 0.5, 0.5, 3), abs=1e-3)
    for axes, order in (("rc", 1), ("cr", -1)):
        line = lines(analysis.plot_phase_diagram(ds, *axes))["exact 50% point at this M"]
        assert line.get_xydata()[0].tolist()[::order] == [1.25, half]


@pytest.mark.parametrize("axes", [{"solver": ["refined"]}, {"sigma": [0.1]}, {"graph": "regular"}])
def test_the_exact_rate_is_left_out_where_it_does_not_apply(axes):
    assert "_exact" not in lines(analysis.plot_transition(grid(2, c=[1, 2], **axes)))


def test_state_evolution_gives_the_published_limits():
    assert np.interp(1.5, *bayes.least_error()) ** 2 == pytest.approx(0.731, abs=0.002)
    hardest = bayes.redundancy_for(np.linspace(0.04, 0.1, 7)).max()
    assert hardest == pytest.approx(bayes.MESSAGE_PASSING_LIMIT, abs=0.001)


@pytest.mark.parametrize(("along", "unit"), [("r", 1), ("redundancy", 1), ("measurements", 32)])
def test_the_limits_lie_at_their_number_of_measurements(along, unit):
    ds = grid(2, ["refined"], **PLAIN)
    figure = analysis.plot_transition(ds, along)
    (shade,) = figure.axes[0].patches
    assert shade.get_x() + shade.get_width() == pytest.approx(2 * unit)
    assert lines(figure)["N/M = 2.027: limit of message passing"].get_xdata()[0] == 2.027 * unit
    floor = lines(analysis.plot_error(ds, along))["least RMS error at large M"]
    assert np.interp(1.5 * unit, *floor.get_data()) == pytest.approx(0.855, abs=0.002)


@pytest.mark.parametrize(
    "axes",
    [{"c": [2.0]}, {"sigma": [0.1]}, {"frame": "dft"}, {"signal": "real"}, {"r": [8, 9]}],
)
def test_the_limits_are_left_out_where_they_do_not_apply_or_show(axes):
    ds = grid(2, ["refined"], **PLAIN | axes)
    assert legend(analysis.plot_transition(ds, "r")) == ["refined"]
