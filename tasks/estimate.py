"""What a solver returns, and how it is scored."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tasks.arrays import Complex, finite_array, norm


class Unrecoverable(Exception):
    """A solver declines: these measurements do not let it determine the signal."""


class RetrievalWarning(UserWarning):
    """A doubt about an estimate, with its likely cause and a fix."""


class _Deferred:
    """A field that may be given a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> float | None:
        if instance is None:
            return None
        values = vars(instance)
        if callable(values[self.name]):
            values[self.name] = values[self.name]()
        return values[self.name]

    def __set__(self, instance: object, value: float | Callable[[], float] | None) -> None:
        vars(instance)[self.name] = value


@dataclass(frozen=True, eq=False)
class Estimate:
    """A signal `x`, up to global phase, with the diagnostics that apply to its solver.

    `retrieve` adds those that apply to every solver. `misfit` is norm(abs(A x) - sqrt z) over
    norm(sqrt z), on the readings used. `error_estimate` predicts the relative error without the
    truth. Each of the `doubts` is a sentence with a likely cause and a fix.
    """

    x: Complex
    _: KW_ONLY
    vertices_used: int | None = None
    spectral_gap: float | None = None
    iterations: int | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    misfit: float | None = None
    converged: bool | None = None
    # It can cost more than the estimate itself, so only those who read it pay for it.
    error_estimate: _Deferred = _Deferred()
    doubts: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "error_estimate": self.error_estimate}


def aligned_error(estimate: Complex, signal: Complex) -> float:
    overlap = complex(np.vdot(estimate, signal))
    # Subtracting the vectors, not their squared norms, keeps errors below 1e-8 meaningful.
    phase = overlap / abs(overlap) if overlap else 1.0
    return norm(estimate * phase - signal) / norm(signal)


def relative_error(estimate: ArrayLike, signal: ArrayLike) -> float:
    """The least of ||estimate - e^(i theta) signal|| / ||signal|| over theta.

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
    scale = np.abs(truth).max()
    return aligned_error(guess / scale, truth / scale)
