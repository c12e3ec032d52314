"""Seeded instances, and the errors that solvers make on them."""

import numpy as np

from tasks.instance import Recipe
from tasks.solvers import choose_solver
from tasks.trial import run_trial


def draw(M, r, c, trial=0, **keys):
    return Recipe(M, r, c, **keys).draw(0, trial)


def errors(solver, M, r, c, trials, noise="field", sigma=0.0, frame="gaussian", **settings):
    """One error a trial; 1 where the solver declines."""
    method = choose_solver(solver, settings)
    instances = (draw(M, r, c, trial, frame=frame) for trial in range(trials))
    return np.array(
        [run_trial(method, one, one.observe(noise, sigma))[0].error for one in instances]
    )


def success_rate(solver, M, r, c, trials, **keys):
    return (errors(solver, M, r, c, trials, **keys) < 1e-5).mean()


def matrix(design):
    """The N x M matrix A."""
    return design.operator @ np.eye(design.M)


def squared_cosine(u, v):
    return abs(np.vdot(u, v)) ** 2 / (np.vdot(u, u).real * np.vdot(v, v).real)
