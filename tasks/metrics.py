"""Metrics. Each takes (design, x, intensities, estimate, rng), and returns a number.

The estimate is turned to the phase of x, and has the diagnostics that `retrieve` would give it.
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from tasks.arrays import Complex, Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts import Registry


def misfit(design: Design, x: Complex, z: Real, estimate: Estimate, rng: Generator) -> float | None:
    """norm(abs(A x) - sqrt z) / norm(sqrt z) at the estimate, over the readings used.

    Parameters
    ----------
    design : Design
        The design that measured the signal. It is not used.
    x : complex ndarray of shape (M,)
        The true signal. It is not used.
    z : ndarray of shape (N,)
        The readings that the solver was given. They are not used.
    estimate : Estimate
        The solver's answer with its diagnostics, turned to the phase of `x`.
    rng : numpy.random.Generator
        The trial's stream for metrics. It is not used.

    Returns
    -------
    float or None
        `estimate.misfit`, which is 0 for a perfect fit. None is stored as NaN.
    """
    return estimate.misfit


def predicted(
    design: Design, x: Complex, z: Real, estimate: Estimate, rng: Generator
) -> float | None:
    """The relative error as it is predicted without the truth.

    Parameters
    ----------
    design : Design
        The design that measured the signal. It is not used.
    x : complex ndarray of shape (M,)
        The true signal. It is not used.
    z : ndarray of shape (N,)
        The readings that the solver was given. They are not used.
    estimate : Estimate
        The solver's answer with its diagnostics, turned to the phase of `x`.
    rng : numpy.random.Generator
        The trial's stream for metrics. It is not used.

    Returns
    -------
    float or None
        `estimate.error_estimate`, to compare with the stored `error`. None is stored as NaN.
    """
    return estimate.error_estimate


def converged(
    design: Design, x: Complex, z: Real, estimate: Estimate, rng: Generator
) -> bool | None:
    """1 if the solver stopped by itself, and 0 if its steps ran out.

    Parameters
    ----------
    design : Design
        The design that measured the signal. It is not used.
    x : complex ndarray of shape (M,)
        The true signal. It is not used.
    z : ndarray of shape (N,)
        The readings that the solver was given. They are not used.
    estimate : Estimate
        The solver's answer with its diagnostics, turned to the phase of `x`.
    rng : numpy.random.Generator
        The trial's stream for metrics. It is not used.

    Returns
    -------
    bool or None
        `estimate.converged`, which is stored as 1 or 0. None is stored as NaN.
    """
    return estimate.converged


def doubts(design: Design, x: Complex, z: Real, estimate: Estimate, rng: Generator) -> int:
    """How many doubts the estimate raises.

    Parameters
    ----------
    design : Design
        The design that measured the signal. It is not used.
    x : complex ndarray of shape (M,)
        The true signal. It is not used.
    z : ndarray of shape (N,)
        The readings that the solver was given. They are not used.
    estimate : Estimate
        The solver's answer with its diagnostics, turned to the phase of `x`.
    rng : numpy.random.Generator
        The trial's stream for metrics. It is not used.

    Returns
    -------
    int
        The length of `estimate.doubts`. Each doubt is a reason not to trust the estimate.
    """
    return len(estimate.doubts)


def max_error(design: Design, x: Complex, z: Real, estimate: Estimate, rng: Generator) -> float:
    """The largest error of any entry, over the largest entry.

    Parameters
    ----------
    design : Design
        The design that measured the signal. It is not used.
    x : complex ndarray of shape (M,)
        The true signal.
    z : ndarray of shape (N,)
        The readings that the solver was given. They are not used.
    estimate : Estimate
        The solver's answer with its diagnostics, turned to the phase of `x`.
    rng : numpy.random.Generator
        The trial's stream for metrics. It is not used.

    Returns
    -------
    float
        max(abs(estimate.x - x)) / max(abs(x)).
    """
    return float(np.abs(estimate.x - x).max() / np.abs(x).max())


METRICS = Registry(
    "metric",
    {
        "misfit": misfit,
        "error_estimate": predicted,
        "converged": converged,
        "doubts": doubts,
        "max_error": max_error,
    },
)
