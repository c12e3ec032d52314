import numpy as np
import pytest

import tasks
from tasks.frames.fourier import FourierFrame
from tasks.frames.matrix import MatrixFrame
from tasks.steps.linalg.least_squares import (
    iterate_least_squares,
    least_squares,
    least_squares_solver,
)
from tests import dense


def plain(frame, values, weights):
    roots = np.sqrt(weights)
    rows = frame.rows(np.arange(len(weights))) * roots[:, None]
    return np.linalg.lstsq(rows, roots * values, rcond=None)[0]


def with_condition(rng, n, M, condition):
    u, _, vh = np.linalg.svd(dense.gaussian(rng, n, M), full_matrices=False)
    return MatrixFrame(np.ascontiguousarray(u * np.geomspace(1, 1 / condition, M) @ vh))


@pytest.mark.parametrize("frame", ["gaussian", "dft"])
@pytest.mark.parametrize("M", [1, 10, 100])
@pytest.mark.parametrize("kind", ["all", "few gaps", "many gaps", "uneven"])
def test_every_route_gives_the_least_squares_solution(frame, M, kind):
    rng, n = np.random.default_rng(0), 6 * M
    F, values = tasks.draw_design(M, 6, 0, frame=frame, rng=rng).frame, dense.gaussian(rng, n)
    weights = rng.random(n) + 0.1 if kind == "uneven" else np.ones(n)
    weights[rng.permutation(n)[: {"all": 0, "many gaps": n // 2}.get(kind, 4)]] = 0
    expected, solve = plain(F, values, weights), least_squares_solver(F, weights)
    for x in (least_squares(F, values, weights), solve(values), solve(1j * values) / 1j):
        np.testing.assert_allclose(x, expected, atol=1e-10 * np.linalg.norm(expected))


@pytest.mark.parametrize("M", [20, 100])
@pytest.mark.parametrize("condition", [10, 1e2, 1e3, 1e5, 1e7, 1e10])
def test_the_condition_number_is_never_squared(M, condition):
    rng = np.random.default_rng(1)
    frame, x = with_condition(rng, 2 * M, M, condition), dense.gaussian(rng, M)
    found = least_squares(frame, frame.analyze(x), np.ones(2 * M))
    assert np.linalg.norm(found - x) < 2e-15 * condition


@pytest.mark.parametrize("missing", [4, 12, 24])
def test_a_dft_frame_with_an_arc_missing(missing):
    frame, x = FourierFrame((64, 24)), dense.gaussian(np.random.default_rng(2), 24)
    weights = (np.arange(64) >= missing).astype(float)
    condition = np.linalg.cond(frame.rows(weights.nonzero()[0]))
    found = least_squares(frame, frame.analyze(x), weights)
    assert np.linalg.norm(found - x) < 1e-13 * condition


@pytest.mark.parametrize("scale", [1e-100, 1e-30, 1e-21, 1e19, 1e30, 1e100])
def test_vectors_beyond_single_precision(scale):
    rng = np.random.default_rng(3)
    frame, x = MatrixFrame(scale * dense.gaussian(rng, 300, 100)), dense.gaussian(rng, 100)
    assert np.linalg.norm(least_squares(frame, frame.analyze(x), np.ones(300)) - x) < 1e-13


@pytest.mark.parametrize("M", [5, 100])
def test_vectors_that_do_not_span_are_declined(M):
    matrix = dense.gaussian(np.random.default_rng(4), 3 * M, M)
    values = np.ones(3 * M, complex)
    with pytest.raises(tasks.Unrecoverable, match="cannot span"):
        least_squares(MatrixFrame(matrix), values, (np.arange(3 * M) < M - 1) * 1.0)
    matrix[:, 0] = matrix[:, 1] - 2j * matrix[:, 2]
    with pytest.raises(tasks.Unrecoverable, match="do not span"):
        least_squares(MatrixFrame(matrix), values, np.ones(3 * M))


def test_rough_solutions_approach_the_exact_one():
    rng = np.random.default_rng(5)
    frame, values = MatrixFrame(dense.gaussian(rng, 90, 30)), dense.gaussian(rng, 90)
    weights = np.ones(90)
    exact = plain(frame, values, weights)
    found = [iterate_least_squares(frame, values, weights, steps)[0] for steps in (2, 8, 60)]
    errors = np.linalg.norm(found - exact, axis=1)
    assert errors[0] > errors[1] > 1e-10 > errors[2]
