"""The procedures against the dense reading of the paper."""

import itertools

import numpy as np
import pytest

import tasks
from tasks import kernels
from tasks.instance import Recipe
from tasks.solvers import SOLVERS, choose_solver
from tasks.steps.polarization import PolarGraph, polarize, prune_for_reliability
from tasks.trial import run_trial
from tests import dense


def attempt(design, z, solver, **settings):
    try:
        return SOLVERS[solver](design, z, **settings)
    except tasks.Unrecoverable:
        return None


def compare_b(design, z, **settings):
    """Assert that the two agree, and return what the dense one found."""
    ours = attempt(design, z, "procedure_b", **settings)
    theirs = dense.procedure_b(design.vectors, design.edges, z, **settings)
    assert (ours is None) == (theirs is None)
    if ours is not None:
        assert tasks.relative_error(ours.x, theirs["x"]) < 1e-6
        assert ours.vertices_used == theirs["vertices_used"]
        assert ours.spectral_gap == pytest.approx(theirs["spectral_gap"], abs=1e-6)
    return theirs


@pytest.mark.parametrize(
    "recipe",
    [
        Recipe(16, 2, 1.5),
        Recipe(32, 1.25, 2),
        Recipe(8, 1, 4),
        Recipe(12, 3, 1.2, frame="dft"),
        Recipe(12, 3, 5.5, signal="worst_case"),
    ],
    ids=repr,
)
def test_procedure_a_agrees_with_dense(recipe):
    declined = set()
    for trial in range(40):
        instance = recipe.draw(0, trial)
        design, z = instance.design, instance.clean
        ours = attempt(design, z, "procedure_a")
        theirs = dense.procedure_a(design.vectors, design.edges, z)
        assert (ours is None) == (theirs is None)
        declined.add(ours is None)
        if ours is not None:
            assert tasks.relative_error(ours.x, theirs) < 1e-6
            assert tasks.relative_error(ours.x, instance.signal) < 1e-6
    assert declined == {True, False}


def test_procedure_a_agrees_with_dense_under_noise_on_a_tree():
    rng = np.random.default_rng(0)
    edges = [(v, rng.integers(v))[:: rng.choice([1, -1])] for v in range(1, 60)]
    design = tasks.Design.from_arrays(dense.gaussian(rng, 20, 60), edges)
    z = tasks.noisy_intensities(design, tasks.draw_signal(design, rng=rng), 0.3, rng=rng)
    expected = dense.procedure_a(design.vectors, design.edges, z)
    assert tasks.relative_error(SOLVERS["procedure_a"](design, z).x, expected) < 1e-9


def test_phases_travel_along_the_strongest_edges():
    rng = np.random.default_rng(1)
    edges = tasks.draw_graph("regular", 200, 4, rng=rng)
    truth = np.exp(2j * np.pi * rng.random(200))
    products = truth[edges[:, 0]].conj() * truth[edges[:, 1]]
    products[::7] *= 1e-3j
    phases, component = kernels.propagate_phases(np.ones(200, bool), edges, products)
    assert component.all()
    assert tasks.relative_error(phases, truth) < 1e-14


@pytest.mark.parametrize(
    ("recipe", "noise", "settings"),
    [
        (Recipe(16, 3, 8), "field", {}),
        (Recipe(48, 3, 8), "intensity", {}),
        (Recipe(90, 3, 8), "field", {}),
        (Recipe(32, 3, 8), "intensity_relative", {"alpha": 0.9, "kappa": 0.7}),
        (Recipe(16, 3, 8, frame="dft"), "mismatch", {"alpha": 0.95}),
        (Recipe(16, 3, 6, graph="expander"), "intensity_unit", {"alpha": 0.95, "tau": 0.3}),
        (Recipe(6, 3, 1, graph="complete"), "field", {"alpha": 0.9}),
        (Recipe(32, 3, 1.8), "field", {"tau": 0.0}),
    ],
    ids=repr,
)
def test_procedure_b_agrees_with_dense(recipe, noise, settings):
    instances = (recipe.draw(0, trial) for trial in range(2 if recipe.M > 64 else 6))
    found = [compare_b(i.design, i.observe(noise, 0.4).intensities, **settings) for i in instances]
    assert any(found)


def test_procedure_b_agrees_with_dense_where_algorithm_3_cuts():
    instances = (Recipe(32, 3, 3).draw(0, trial) for trial in range(90))
    found = [compare_b(i.design, i.observe("field", 0.4).intensities) for i in instances]
    cuts = [result["cuts"] for result in found if result]
    # The largest component is ample here, so a trial is declined only after cuts.
    assert 1 - cuts.count(0) / len(found) == pytest.approx(2 / 3, abs=0.15)
    assert {0, 1, 2} <= set(cuts)


def test_algorithm_3_keeps_the_larger_of_two_clusters_joined_by_one_edge():
    rng = np.random.default_rng(2)
    clusters = [itertools.combinations(vertices, 2) for vertices in (range(9), range(9, 24))]
    edges = [*itertools.chain(*clusters), (20, 3)]
    design = tasks.Design.from_arrays(dense.gaussian(rng, 8, 24), edges)
    z = tasks.noisy_intensities(design, tasks.draw_signal(design, rng=rng), 0.1, rng=rng)
    found = compare_b(design, z)
    assert (found["cuts"], found["vertices_used"]) == (1, 15)


def test_algorithm_1_removes_the_weakest_edges_still_present():
    edges = np.array([(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)])
    graph = PolarGraph(np.arange(400), edges, np.array([1j, -2, 9, 3, 4j]))
    # The second weakest edge goes with the first. Three removals are meant, not floor(2.9999).
    assert prune_for_reliability(graph, 0.995).vertices[:3].tolist() == [2, 5, 6]
    instance = Recipe(100, 4, 8).draw(0, 0)
    assert len(prune_for_reliability(polarize(instance.design, instance.clean), 0.9925)) == 394


@pytest.mark.parametrize("solver", ["procedure_a", "procedure_b"])
def test_edges_with_three_equal_readings_are_ignored(solver):
    instance = Recipe(16, 3, 8).draw(0, 0)
    z = instance.clean.copy()
    readings = z[instance.design.n :].reshape(-1, 3)
    readings[::10], readings[5::10] = 0, 0.1
    estimate = SOLVERS[solver](instance.design, z)
    assert tasks.relative_error(estimate.x, instance.signal) < 1e-9


@pytest.mark.parametrize("frame", ["gaussian", "dft"])
def test_alternating_projections_and_the_oracles_agree_with_dense(frame):
    instance = Recipe(12, 3, 6, frame=frame).draw(0, 0)
    seen, n = instance.observe("field", 0.4), instance.design.n
    A = dense.measurement_matrix(instance.design.vectors, instance.design.edges)
    z = seen.intensities
    for name, expected in {
        "alternating_projections": dense.alternating_projections(A, z, n),
        "alternating_projections_vertices": dense.alternating_projections(A[:n], z[:n], n),
        "oracle_all": np.linalg.pinv(A) @ seen.field,
        "oracle_vertices": np.linalg.pinv(A[:n]) @ seen.field[:n],
    }.items():
        np.testing.assert_allclose(
            run_trial(choose_solver(name), instance, seen)[1].x, expected, atol=1e-8
        )


@pytest.mark.parametrize(("M", "frame"), [(1024, "gaussian"), (2**14, "dft")])
@pytest.mark.parametrize("solver", ["procedure_a", "procedure_b"])
def test_large_noiseless_signals_are_recovered(solver, M, frame):
    instance = Recipe(M, 3, 8, frame=frame).draw(0, 0)
    estimate = tasks.retrieve(instance.design, instance.clean, solver)
    assert tasks.relative_error(estimate.x, instance.signal) < 1e-9
