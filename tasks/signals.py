"""Signal models. Each takes (design, rng) and returns M complex values of norm about 1."""

import numpy as np

from tasks.arrays import Complex
from tasks.design import Design
from tasks.graphs.damage import most_damaging_vertices
from tasks.parts import Registry
from tasks.seeds import Seed, complex_normal


def gaussian(design: Design, rng: np.random.Generator) -> Complex:
    """Independent CN(0, 1/M) entries."""
    return complex_normal(rng, design.M, 1 / design.M)


def worst_case(design: Design, rng: np.random.Generator) -> Complex:
    """Orthogonal to the M - 1 vertex vectors whose loss damages the graph most."""
    budget = min(design.M - 1, design.n)
    return design.frame.orthogonal_to(most_damaging_vertices(design.n, design.edges, budget, rng))


SIGNALS = Registry("signal", {"gaussian": gaussian, "worst_case": worst_case})


def draw_signal(design: Design, kind: str = "gaussian", *, rng: Seed = None) -> Complex:
    """Draw a signal for this design from one of the spec's `signal` models."""
    return SIGNALS.named(kind)(design, np.random.default_rng(rng))
