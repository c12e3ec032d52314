import numpy as np
import pytest

import tasks
from tasks.steps.starts.multilevel import synchronize_by_levels


def problem(design, noise):
    rng, (i, j) = np.random.default_rng(0), design.edges.T
    truth = np.exp(2j * np.pi * rng.random(design.n))
    return truth, truth[i] * truth[j].conj() * np.exp(1j * noise * rng.normal(size=len(i)))


@pytest.mark.parametrize(("shape", "r", "c"), [(3, 1, 2), (500, 1, 2), ((20, 30), 2, 3)])
def test_consistent_edges_give_the_phases(shape, r, c):
    design = tasks.design_masks(shape, r, c, rng=0)
    truth, entries = problem(design, 0)
    entries *= np.geomspace(1e-12, 1, len(entries))
    assert (
        tasks.relative_error(synchronize_by_levels(design.n, design.edges, entries), truth) < 1e-9
    )


def test_a_noisy_torus_is_as_good_as_least_squares_on_the_true_angles():
    side, noise = 80, 0.4
    design = tasks.design_masks((side, side), rng=0)
    truth, entries = problem(design, noise)
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    expected = noise * np.sqrt((1 / np.add.outer(waves, waves).ravel()[1:]).sum() / side**2)
    found = synchronize_by_levels(design.n, design.edges, entries)
    assert tasks.relative_error(found, truth) < 1.3 * expected


def test_lone_vertices_and_blank_edges_get_unit_phases():
    edges = np.array([(0, 1), (1, 2), (4, 5)])
    found = synchronize_by_levels(7, edges, np.array([1j, 0, -2]))
    assert np.allclose(abs(found), 1)
    assert np.allclose([found[0] / found[1], found[4] / found[5]], [1j, -1])
