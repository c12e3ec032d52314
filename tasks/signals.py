"""Signal models. Each takes (design, rng) and returns M complex values of norm about 1."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from tasks.arrays import Complex
from tasks.design import Design
from tasks.graphs.damage import most_damaging_vertices
from tasks.parts import Registry
from tasks.seeds import Seed, complex_normal


def gaussian(design: Design, rng: Generator) -> Complex:
    """Independent CN(0, 1/M) entries.

    Parameters
    ----------
    design : Design
        The design that will measure the signal. Only its M is used.
    rng : numpy.random.Generator
        The source of the entries.

    Returns
    -------
    complex ndarray of shape (M,)
        The signal. Its squared norm has mean 1.
    """
    return complex_normal(rng, design.M, 1 / design.M)


def worst_case(design: Design, rng: Generator) -> Complex:
    """Orthogonal to the M - 1 vertex vectors whose loss damages the graph most.

    Parameters
    ----------
    design : Design
        The design that will measure the signal.
    rng : numpy.random.Generator
        Breaks ties between vertices.

    Returns
    -------
    complex ndarray of shape (M,)
        A signal of norm 1, at which min(M - 1, n) of the vertices read zero.

    Notes
    -----
    No phase can be passed on through a vertex that reads zero. The vertices are chosen so that the
    largest component of the graph without them is small. The best choice is NP-hard to find, so
    this takes the best of three greedy ones.
    """
    count = min(design.M - 1, design.n)
    vertices = most_damaging_vertices(design.n, design.edges, count, rng)
    return design.frame.orthogonal_to(vertices)


SIGNALS = Registry("signal", {"gaussian": gaussian, "worst_case": worst_case})


def draw_signal(design: Design, kind: str = "gaussian", *, rng: Seed = None) -> Complex:
    """Draw a signal for a design.

    Parameters
    ----------
    design : Design
        The design that will measure the signal.
    kind : {"gaussian", "worst_case"}, default "gaussian"
        The name of a model in `tasks.signals.SIGNALS`, as under the spec's key `signal`.
    rng : int or numpy.random.Generator, optional
        The seed or generator. By default each call draws another signal.

    Returns
    -------
    complex ndarray of shape (M,)
        The signal, of norm about 1. It is flat even if `design.shape` has rows and columns.

    Raises
    ------
    ValueError
        If there is no model of this name.

    Examples
    --------
    >>> import tasks
    >>> design = tasks.draw_design(8, 3, 4, rng=0)
    >>> tasks.draw_signal(design, rng=1).shape
    (8,)
    """
    return SIGNALS.named(kind)(design, np.random.default_rng(rng))
