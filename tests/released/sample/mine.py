"""One part of every kind, as a user would write it. `spec.toml` names them."""

from pathlib import Path

import numpy as np

import tasks


def solve(design, intensities, *, shrink=1.0):
    if shrink < 1 and design.n > 12:
        raise tasks.Unrecoverable("too many vertices")
    estimate = tasks.retrieve(design, intensities, "procedure_b")
    return tasks.Estimate(shrink * estimate.x, iterations=3, extras={"shrink": shrink})


def ring(n, c, *, rng):
    order = rng.permutation(n)
    return [
        (order[i], order[(i + step) % n]) for i in range(n) for step in range(1, int(c) // 2 + 1)
    ]


def phases(M, n, *, rng):
    return np.exp(2j * np.pi * rng.random((M, n))) / np.sqrt(M)


def chirp(design, *, rate_of_sweep=2.0):
    return np.exp(1j * rate_of_sweep * np.linspace(0, 1, design.M) ** 2) / np.sqrt(design.M)


def uneven(design, x, sigma, *, rng):
    gains = np.resize(np.loadtxt(Path("gains.csv")), design.N)
    return design.measure(x) * (1 + sigma * gains * rng.standard_normal(design.N))


def entry_error(design, x, intensities, estimate, *, entry_number=0):
    return abs(estimate.x - x)[entry_number]
