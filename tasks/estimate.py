"""What a solver returns, and how it is scored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tasks.arrays import Complex, finite_array, norm


class Unrecoverable(Exception):
    """A solver declines, because these readings do not let it determine the signal.

    The message gives the reason. A campaign records such a trial with an error of 1.
    """


class RetrievalWarning(UserWarning):
    """A doubt about an estimate, or a hint about its readings, with a likely cause and a fix."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A recovered signal, with what is known about how far to trust it.

    A solver sets `x`, and those of the other fields that apply to it. `retrieve` then adds
    `misfit`, `converged`, `error_estimate` and `doubts`, which apply to every solver.

    Parameters
    ----------
    x : ndarray of complex, shape (M,)
        The signal, up to a global phase. An image is flattened row by row.
    vertices_used : int, optional
        How many vertices entered the final least squares.
    spectral_gap : float, optional
        The spectral gap of the graph that was left after pruning.
    iterations : int, optional
        How many steps an iterative solver took.
    extras : dict, optional
        Whatever else the solver reports, by name. A campaign's metrics can read it.
    misfit : float, optional
        ``norm(abs(A @ x) - sqrt(z)) / norm(sqrt(z))``, over the readings z that were used. Any
        dark level is first taken off them, and a negative one counts as 0.
    converged : bool, optional
        False if the solver ran out of steps.
    error_estimate : float, optional
        The relative error that is predicted without the true signal, at most 1. It can cost more
        than the estimate, so it may be given as a function, which is called when it is first read.
    doubts : tuple of str, default ()
        Reasons to distrust the estimate. Each is a sentence with a likely cause and a fix.

    Examples
    --------
    >>> estimate = Estimate(np.array([1j, 0]), iterations=3, extras={"restarts": 0})
    >>> estimate.iterations, estimate.misfit
    (3, None)
    """

    x: Complex
    _: KW_ONLY
    vertices_used: int | None = None
    spectral_gap: float | None = None
    iterations: int | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    misfit: float | None = None
    converged: bool | None = None
    error_estimate: float | None = None
    doubts: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        """The fields, with the error estimate as a number, since its function may not pickle."""
        return {**vars(self), "error_estimate": self.error_estimate}


def _get_error_estimate(estimate: Estimate) -> float | None:
    """The predicted relative error, which is worked out when it is first read."""
    values = vars(estimate)
    if callable(values["error_estimate"]):
        values["error_estimate"] = values["error_estimate"]()
    return values["error_estimate"]


def _set_error_estimate(estimate: Estimate, value: float | Callable[[], float] | None) -> None:
    """Keep the number or the function that the constructor was given."""
    vars(estimate)["error_estimate"] = value


# Inside the class, `dataclass` would take the property for the field's default value.
Estimate.error_estimate = property(_get_error_estimate, _set_error_estimate)  # type: ignore[assignment, misc]


def nearest_real(x: Complex) -> Complex:
    """The real signal that is nearest to x up to a global phase, as a complex array."""
    return (x * np.exp(-0.5j * np.angle(x @ x))).real.astype(np.complex128)


def aligned(estimate: Complex, signal: Complex) -> Complex:
    """The estimate, turned to the global phase at which it is nearest to the signal."""
    overlap = complex(np.vdot(estimate, signal))
    return estimate * (overlap / abs(overlap) if overlap else 1.0)


def aligned_error(estimate: Complex, signal: Complex) -> float:
    """`relative_error` for two complex vectors, with no checks."""
    # Subtracting the vectors, not their squared norms, keeps errors below 1e-8 meaningful.
    return norm(aligned(estimate, signal) - signal) / norm(signal)


def relative_error(estimate: ArrayLike, signal: ArrayLike) -> float:
    """The distance from an estimate to the signal, up to a global phase, over the signal's norm.

    Parameters
    ----------
    estimate : array_like
        The recovered signal, such as `Estimate.x`. It may be flat though `signal` is an image.
    signal : array_like
        The true signal, of the same shape, or an image with as many entries.

    Returns
    -------
    float
        The least of ``norm(estimate - exp(1j * theta) * signal) / norm(signal)`` over theta. It is
        0 for a perfect estimate, and 1 for an estimate of zero.

    Raises
    ------
    ValueError
        If the shapes differ, a value is not finite, or the signal is zero.

    Examples
    --------
    >>> relative_error([2j, 0], [1, 0])
    1.0
    """
    guess = finite_array(estimate, "estimate").astype(np.complex128)
    truth = finite_array(signal, "signal").astype(np.complex128)
    if guess.ndim == 1 and truth.ndim > 1 and min(truth.shape) > 1 and guess.size == truth.size:
        truth = truth.ravel()  # An estimate is flat, row by row, whatever the signal's shape.
    if guess.shape != truth.shape:
        raise ValueError(
            f"estimate has shape {guess.shape} and signal {truth.shape}. They must be the same."
        )
    if not truth.any():
        raise ValueError("signal is zero, so there is no relative error. Pass a nonzero signal.")
    scale = np.abs(truth).max()  # Dividing by it keeps the squares from overflowing.
    return aligned_error(guess / scale, truth / scale)
