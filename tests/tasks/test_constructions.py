"""Designs A and B, and the signals that strain them."""

import functools
import itertools
import math

import networkx as nx
import numpy as np
import pytest

import tasks
from tasks import kernels
from tasks.graphs.damage import most_damaging_vertices
from tasks.instance import Recipe, vertex_count
from tasks.solvers import choose_solver
from tasks.trial import run_trial

GAP = 1 - (2 * 7**0.5 + 0.1) / 8


@functools.cache
def attacked_graph(M, seed):
    """Design A has one graph under every frame, so the costly attack on it is made once."""
    design = tasks.design_a(M, frame="dft", rng=seed)
    rng = np.random.default_rng(seed)
    return design.edges, most_damaging_vertices(design.n, design.edges, M - 1, rng)


def worst_case_errors(M, frame):
    errors = []
    for seed in range(6):
        design = tasks.design_a(M, frame=frame, rng=seed)
        edges, vertices = attacked_graph(M, seed)
        np.testing.assert_array_equal(design.edges, edges)
        x = design.frame.orthogonal_to(vertices)
        if M <= 8:
            np.testing.assert_allclose(
                tasks.draw_signal(design, "worst_case", rng=seed), x, atol=1e-9
            )
        z = design.measure(x)
        assert design.N < 240 * M
        assert (z[: design.n] < 1e-24).sum() >= M - 1
        errors.append(tasks.relative_error(tasks.retrieve(design, z, "procedure_a").x, x))
    return errors


@pytest.mark.parametrize("M", [1, 2, 3, 8, 17, 32, 64])
def test_design_a_recovers_every_worst_case_signal(M):
    assert max(worst_case_errors(M, "gaussian")) < 1e-8


@pytest.mark.parametrize("M", [8, 32])
def test_the_guarantee_holds_with_a_small_dft_frame(M):
    assert max(worst_case_errors(M, "dft")) < 1e-8


def test_what_rounding_leaves_of_the_guarantee_with_a_larger_dft_frame():
    # Each error is rounding that an ill-conditioned system has amplified, so its size varies with
    # the processor. What holds is that some signals lose no digits, most lose at most half of
    # them, and none is lost altogether.
    errors = worst_case_errors(64, "dft")
    assert min(errors) < 1e-11 and np.median(errors) < 1e-6 and max(errors) < 1e-3


@pytest.mark.parametrize(("signal", "successes"), [("gaussian", 10), ("worst_case", 0)])
def test_worst_case_signals_break_a_small_erdos_renyi_design(signal, successes):
    instances = (Recipe(32, 2, 8, signal=signal).draw(0, trial) for trial in range(10))
    errors = [
        run_trial(choose_solver("procedure_a"), i, i.observe("field", 0))[0].error
        for i in instances
    ]
    assert sum(error < 1e-8 for error in errors) == successes


def test_the_designs_have_the_papers_sizes_and_gap():
    a, b = tasks.design_a(20, rng=0), tasks.design_b(20, r=2, rng=0)
    assert (a.n, b.n) == (math.ceil(6 * 19 / GAP), round(2 * 20 * math.log(20)))
    for design in (a, b):
        assert set(np.bincount(design.edges.ravel())) == {8}
        assert tasks.spectral_gap(design.n, design.edges) >= GAP
    assert tasks.design_a(2000, frame="dft", rng=0).N / 1999 == pytest.approx(239.2, abs=0.05)
    six = tasks.design_a(500, d=6, eps=1e-9, frame="dft", rng=0)
    assert six.N / 499 == pytest.approx(45 * (3 + 5**0.5), abs=0.05)


@pytest.mark.parametrize(
    ("M", "r", "growth", "n"),
    [
        (10, 1.25, "linear", 13),
        (10, 1.15, "linear", 12),
        (16, 3, "log", 133),
        (3, 0.5, "linear", 2),
    ],
)
def test_vertex_counts_round_halves_up(M, r, growth, n):
    assert vertex_count(M, r, growth) == n == tasks.draw_design(M, r, 0, growth=growth).n


def test_numpy_scalars_are_sizes_too():
    assert tasks.draw_design(np.int64(10), np.float64(1.15), np.float32(2), rng=0).n == 12


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (lambda: tasks.design_a(0), "M must be a whole number"),
        (lambda: tasks.design_a(2.5), "M must be a whole number"),
        (lambda: tasks.design_a("8"), "M must be a whole number"),
        (lambda: tasks.design_a(8, d=7), "nearest are 6 and 8"),
        (lambda: tasks.design_a(8, d=3), "d must be a whole number of at least 4"),
        (lambda: tasks.design_a(8, d=6.5), "d must be a whole number"),
        (lambda: tasks.design_a(8, eps=3), "eps must lie between 0 and"),
        (lambda: tasks.design_a(8, frame="fft"), 'Did you mean "dft"'),
        (lambda: tasks.design_b(1), "at least 2"),
        (lambda: tasks.design_b(8, r=0), "r must be"),
        (lambda: tasks.draw_design(8, np.nan, 2), "r must be"),
        (lambda: tasks.draw_design(8, 0.01, 0), "no vertices"),
        (lambda: tasks.draw_design(8, 2, 2, growth="cubic"), "linear, log"),
        (lambda: tasks.draw_signal(tasks.design_a(2), "worst"), "worst_case"),
    ],
)
def test_impossible_sizes_are_refused(make, fault):
    with pytest.raises(ValueError, match=fault):
        make()


def largest_left(n, edges, removed):
    kept = np.ones(n, bool)
    kept[list(removed)] = False
    return np.count_nonzero(
        kernels.largest_component(n, edges[kept[edges[:, 0]] & kept[edges[:, 1]]])
    )


def test_the_attack_is_close_to_the_best_on_small_graphs():
    rng, excess = np.random.default_rng(0), []
    for _ in range(20):
        edges = tasks.draw_graph("erdos_renyi", 14, 3, rng=rng)
        chosen = most_damaging_vertices(14, edges, 3, rng)
        assert len(set(chosen)) == 3
        best = min(largest_left(14, edges, s) for s in itertools.combinations(range(14), 3))
        excess.append(largest_left(14, edges, chosen) - best)
    assert np.mean(excess) < 0.5


def test_the_attack_finds_a_hub_and_cuts_vertices_off_an_expander():
    rng = np.random.default_rng(1)
    assert most_damaging_vertices(9, np.array(nx.star_graph(8).edges), 1, rng).tolist() == [0]
    edges = tasks.draw_graph("expander", 600, 8, rng=rng)
    assert largest_left(600, edges, most_damaging_vertices(600, edges, 40, rng)) <= 600 - 40 - 5


@pytest.mark.parametrize(("r", "c"), [(0.5, 2), (2, 0), (1, 8)])
def test_worst_case_signals_exist_for_degenerate_designs(r, c):
    design = tasks.draw_design(8, r, c, rng=0)
    x = tasks.draw_signal(design, "worst_case", rng=0)
    assert np.linalg.norm(x) == pytest.approx(1)
    assert (design.measure(x)[: design.n] < 1e-24).sum() == min(7, design.n)
