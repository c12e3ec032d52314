"""The named starts, and the setting that chooses among them."""

import typing

import numpy as np
import pytest

import tasks
from tasks.solvers import SOLVERS
from tasks.steps.readings import Readings
from tasks.steps.starts import Start, starting_point
from tests.tasks.solvers.instances import draw, matrix, squared_cosine

ITERATIVE = [name for name, solver in SOLVERS.items() if "max_iterations" in solver.settings]


def overlap(design, signal, start, z=None):
    readings = Readings.of(design, design.measure(signal) if z is None else z)
    return squared_cosine(starting_point(readings, start), signal)


@pytest.mark.parametrize(
    ("start", "preprocess"),
    [
        ("spectral_plain", lambda y: y),
        ("spectral_truncated", lambda y: np.where(np.sqrt(y) <= 3, y, 0)),
        ("spectral_orthogonal", lambda y: y.argsort().argsort() >= 260),
        ("spectral_weighted", lambda y: np.sqrt(y) ** 0.5 * (y.argsort().argsort() >= 240)),
    ],
)
def test_a_spectral_kind_is_the_top_eigenvector_of_its_papers_matrix(start, preprocess):
    instance = draw(26, 12, 0)
    z, A = instance.clean.copy(), matrix(instance.design)
    z[0] = 25 * z.mean()
    lengths = np.linalg.norm(A, axis=1) ** 2
    y = z / lengths / np.mean(z / lengths)
    top = np.linalg.eigh(A.conj().T * (preprocess(y) / lengths) @ A)[1][:, -1]
    assert overlap(instance.design, top, start, z) > 0.998


def test_the_kinds_rank_as_their_papers_find():
    instances = [draw(100, 5, 0, trial) for trial in range(8)]
    plain, orthogonal, weighted, optimal = (
        np.mean([overlap(one.design, one.signal, start) for one in instances])
        for start in ("spectral_plain", "spectral_orthogonal", "spectral_weighted", "spectral")
    )
    assert max(plain, orthogonal) < weighted < optimal


def test_uneven_light_does_not_draw_the_spectral_start_to_the_faint_entries():
    masks = tasks.design_masks(128, r=8, c=0, rng=0).masks
    beam = np.exp(-(np.linspace(-2, 2, 128) ** 2))
    even, uneven = tasks.Design.from_masks(masks), tasks.Design.from_masks(masks * beam)
    x = tasks.draw_signal(even, rng=1)
    first, second = (
        starting_point(Readings.of(d, even.measure(x)), "spectral") for d in (even, uneven)
    )
    assert squared_cosine(first, second * beam) > 0.999


def test_polarization_is_exact_without_noise_and_declines_without_edges():
    instance, plain = draw(16, 3, 8), draw(16, 8, 0)
    for start in ("polarization", "auto"):
        assert overlap(instance.design, instance.signal, start) == pytest.approx(1, abs=1e-12)
    noisy = instance.observe("field", 0.2).intensities
    assert 0.95 < overlap(instance.design, instance.signal, "polarization", noisy) < 1
    with pytest.raises(tasks.Unrecoverable, match='start="spectral"'):
        overlap(plain.design, plain.signal, "polarization")
    auto, spectral = (overlap(plain.design, plain.signal, s) for s in ("auto", "spectral"))
    assert auto == spectral


def test_a_random_start_follows_its_seed_and_is_not_the_signal_of_that_seed():
    design = tasks.draw_design(64, r=4, c=0, rng=1)
    x = tasks.draw_signal(design, rng=0)
    readings = Readings.of(design, design.measure(x))
    first, again, other = (starting_point(readings, "random", seed) for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert max(squared_cosine(first, x), squared_cosine(first, other)) < 0.15


@pytest.mark.parametrize("solver", ITERATIVE)
def test_every_iterative_solver_begins_at_the_start_that_it_is_given(solver):
    instance = draw(12, 6, 4)

    def error(start):
        x = SOLVERS[solver](instance.design, instance.clean, start=start, max_iterations=1).x
        return tasks.relative_error(x, instance.signal)

    found = {start: error(start) for start in typing.get_args(Start)}
    assert found["polarization"] < 0.5 * found["spectral"] < 0.5 * found["random"]
    assert len({found[start] for start in ("spectral_plain", "spectral_weighted", "positive")}) == 3


def test_the_released_solvers_keep_their_starts():
    defaults = {name: SOLVERS[name].settings["start"].default for name in ITERATIVE}
    assert defaults.pop("refined") == "auto"
    for name, default in defaults.items():
        assert default == ("positive" if name.startswith("alternating") else "spectral")
