"""Metrics: further values to store for each trial, and how a user describes one.

Each of `METRICS` takes (design, x, intensities, estimate, rng), and returns a number. The estimate
is turned to the phase of x, and has the diagnostics that `retrieve` would give it. Each of
`VECTORS` takes the `Solve`, and returns a vector. Those need no diagnostics, and all but `estimate`
have a value even where the solver gave no estimate.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import MethodType
from typing import Any, Literal, NamedTuple, TypeVar, overload

import numpy as np
from numpy.random import Generator

from tasks.arrays import Complex, Real
from tasks.design import Design
from tasks.estimate import Estimate, aligned
from tasks.history import History
from tasks.parts import Registry

F = TypeVar("F", bound=Callable[..., Any])

#: The attribute of a function in which `metric` leaves its description.
_DESCRIPTION = "polarphase_metric"


@overload
def metric(function: F, /) -> F: ...
@overload
def metric(
    *,
    better: Literal["lower", "higher"] = "lower",
    label: str | None = None,
    units: str | None = None,
    dim: str | None = None,
) -> Callable[[F], F]: ...
def metric(
    function: Any = None,
    /,
    *,
    better: Literal["lower", "higher"] = "lower",
    label: str | None = None,
    units: str | None = None,
    dim: str | None = None,
) -> Any:
    """Describe a metric of your own, as a decorator. A metric works without it too.

    The description is kept in the attributes of the metric's variable.

    Parameters
    ----------
    function : callable, optional
        The metric, if the decorator is written without parentheses.
    better : {"lower", "higher"}, default "lower"
        Which way is better. Reductions rank declined and failed trials at the worse end, and count
        a success on the better side of a threshold.
    label : str, optional
        What figures and reports call it, as plain text. The default is the function's name.
    units : str, optional
        Its units, such as "dB".
    dim : str, optional
        For a metric that returns a vector, the name of its dimension. The default is the function's
        name with "_index". Metrics that name the same dimension share it.

    Returns
    -------
    callable
        The decorator, which returns the function itself.

    Raises
    ------
    ValueError
        If `better` is neither word, `label` or `units` is not one line of text, or `dim` is not a
        name.

    Examples
    --------
    >>> import tasks
    >>> @tasks.metric(better="higher", label="PSNR", units="dB")
    ... def psnr(design, x, intensities, estimate):
    ...     return 10 * np.log10(abs(x).max() ** 2 / np.mean(abs(estimate.x - x) ** 2))
    """
    if better not in ("lower", "higher"):
        raise ValueError(f'better must be "lower" or "higher", not {better!r}.')
    texts = {"label": label, "units": units, "dim": dim}
    given = {key: text for key, text in texts.items() if text is not None}
    for key, text in given.items():
        if not (isinstance(text, str) and text.isprintable()):
            raise ValueError(f"{key} must be one line of text, not {text!r}.")
    if dim is not None and not dim.isidentifier():
        raise ValueError(f'dim must be a name such as "frequency", not {dim!r}.')

    def describe(described: F) -> F:
        if not callable(described):
            raise ValueError(
                f"{described!r} is not a function. Give a description by keyword, as in "
                '@tasks.metric(better="higher").'
            )
        if isinstance(described, MethodType):
            raise ValueError("A bound method cannot be described. Decorate it in its class.")
        setattr(described, _DESCRIPTION, {"better": better, **given})
        return described

    return describe if function is None else describe(function)


def description_of(function: Any) -> dict[str, str]:
    """What `metric` was told about this function, or about the one inside a `partial`."""
    while isinstance(function, functools.partial) and not hasattr(function, _DESCRIPTION):
        function = function.func
    return dict(getattr(function, _DESCRIPTION, {}))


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


class Solve(NamedTuple):
    """What one solver made of one instance. `history` is None unless a metric needs it."""

    signal: Complex
    estimate: Estimate | None
    error: float
    seconds: float
    history: History | None


@metric(dim="entry", label="estimate")
def estimate_entries(solve: Solve) -> Complex | None:
    """The estimate, turned to the phase of the signal, as a vector along `entry`.

    Parameters
    ----------
    solve : Solve
        The trial's signal, and the solver's answer.

    Returns
    -------
    complex ndarray of shape (M,), or None
        An image is flattened row by row. It is None if the solver gave no estimate.
    """
    return None if solve.estimate is None else aligned(solve.estimate.x, solve.signal)


@metric(dim="entry", label="true signal")
def truth(solve: Solve) -> Complex:
    """The true signal, as a vector along `entry`.

    Parameters
    ----------
    solve : Solve
        The trial's signal, and the solver's answer.

    Returns
    -------
    complex ndarray of shape (M,)
        An image is flattened row by row.
    """
    return solve.signal.astype(np.complex128)


@metric(dim="step", label="relative error")
def error_history(solve: Solve) -> Real:
    """The error after each of the solver's steps, as a vector along `step`.

    Parameters
    ----------
    solve : Solve
        The solver's answer, and the record of its steps.

    Returns
    -------
    ndarray
        A value for each of `tasks.history.STEPS`. After the solver's last step it is the `error`.
    """
    assert solve.history is not None
    return solve.history.errors(solve.error)


@metric(dim="step", label="time in the solver", units="s")
def time_history(solve: Solve) -> Real:
    """The solver's seconds so far after each of its steps, as a vector along `step`.

    Parameters
    ----------
    solve : Solve
        The solver's answer, and the record of its steps.

    Returns
    -------
    ndarray
        A value for each of `tasks.history.STEPS`. After the solver's last step it is `seconds`.
    """
    assert solve.history is not None
    return solve.history.times(solve.seconds)


VECTORS = Registry(
    "metric",
    {
        "estimate": estimate_entries,
        "truth": truth,
        "error_history": error_history,
        "time_history": time_history,
    },
)
#: The vectors for which a solver's steps must be recorded.
HISTORIES = ("error_history", "time_history")
