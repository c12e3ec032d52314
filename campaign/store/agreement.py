"""Whether two stores' results for the same trials are the same.

Two machines' BLAS round differently, and each iteration on an ill-conditioned problem amplifies
the difference. So the longer a solver iterated, the further apart its errors may honestly be. But
rounding favours neither store, and seldom sends a solver to another answer altogether.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from campaign.store.files import Tables, is_done

Flags = NDArray[np.bool_]
# An exact recovery's error is nothing but rounding, and after many iterations, where they stopped.
_RTOL, _ATOL, _STOPPED = 1e-6, 1e-8, 1e-5
# After so many iterations two paths may have parted, and this share of them may end anywhere.
_LONG, _PARTED = 100, 0.05
_STANDARD_ERRORS = 5
# One ill-conditioned solve amplifies rounding too, and most where it leaves an error this large.
_DIRECT, _LOST, _DIRECT_IF_LOST = 1e-4, 0.5, 1e-2


def _close(one: NDArray[np.float64], other: NDArray[np.float64]) -> Flags:
    return np.isclose(one, other, _RTOL, _ATOL, equal_nan=True)


def _drifted(one: Tables, other: Tables, iterations: NDArray[np.float64]) -> Flags:
    """Where the errors are no further apart than so many iterations can take them."""
    length = iterations / _LONG
    share = np.minimum(length**6, length / 2)
    least = np.fmin(one["error"], other["error"])
    share = np.maximum(share, np.where(least < _LOST, _DIRECT, _DIRECT_IF_LOST))
    return abs(one["error"] - other["error"]) <= share * least + np.minimum(share, 1) * _STOPPED


def _one_sided(gaps: NDArray[np.float64], apart: Flags) -> Flags:
    """The cells in which one store's errors are the larger too often for chance."""
    lead = np.sign(gaps, where=apart, out=np.zeros(gaps.shape)).sum(axis=-1, keepdims=True)
    return lead**2 > _STANDARD_ERRORS**2 * apart.sum(axis=-1, keepdims=True)


def _few(some: Flags, among: Flags, axis: int | None) -> Flags:
    expected = _PARTED * among.sum(axis, keepdims=True)
    return some.sum(axis, keepdims=True) <= 1 + expected + 3 * np.sqrt(expected)


def differences(one: Tables, other: Tables) -> Iterator[tuple[str, Flags]]:
    """Each variable that can show a difference, and where it does, in tables of cell by trial."""
    both = is_done(one["status"]) & is_done(other["status"])
    # These two come before any solver, so they show whether the instances were the same.
    for name in ("measurements", "nsr"):
        yield name, both & ~_close(one[name], other[name])
    iterations = np.nan_to_num(np.fmax(one["iterations"], other["iterations"]))
    apart = both & ~_close(one["error"], other["error"])
    far = apart & ~_drifted(one, other, iterations)
    long = both & (iterations >= _LONG)
    # Paths that part take unequal counts, unless both run into the solver's limit.
    parted = far & long & ((one["iterations"] != other["iterations"]) | (iterations >= 5 * _LONG))
    parted &= _few(parted, long, -1) & _few(parted, long, None)
    yield "status", both & (one["status"] != other["status"]) & ~parted
    yield "error", (far & ~parted) | (apart & _one_sided(one["error"] - other["error"], apart))
