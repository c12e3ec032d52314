"""What a solver returns, and how it is scored."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tasks.arrays import Complex, finite_array, norm


class Unrecoverable(Exception):
    """A solver declines: these measurements do not let it determine the signal."""


class RetrievalWarning(UserWarning):
    """A doubt about an estimate, with its likely cause and a fix."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A signal `x`, up to global phase, with the diagnostics that apply to its solver."""

    x: Complex
    _: KW_ONLY
    vertices_used: int | None = None
    spectral_gap: float | None = None
    iterations: int | None = None
    extras: dict[str, Any] = field(default_factory=dict)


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
    if guess.shape != truth.shape:
        raise ValueError(
            f"estimate has shape {guess.shape} and signal {truth.shape}. They must be the same."
        )
    if not truth.any():
        raise ValueError("signal is zero, so there is no relative error. Pass a nonzero signal.")
    scale = np.abs(truth).max()
    return aligned_error(guess / scale, truth / scale)
