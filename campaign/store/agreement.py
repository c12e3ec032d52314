"""Whether two stores have the same results for the trials that both have done.

The BLAS of two machines round differently, and each iteration on an ill-conditioned problem
amplifies the difference. So the longer a solver has iterated, the more its errors may differ. But
rounding does not favour either store, and it seldom leads a solver to a different answer.

The tolerances trade two risks: tighter ones refuse stores that differ only by rounding, and looser
ones merge stores whose solvers differ. The tests hold them to pairs of results from two sets of
BLAS kernels.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from campaign.store.files import Tables, equal_to_rounding, is_done

Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]

#: These variables are fixed before any solver runs, so they show whether the instances were equal.
_INSTANCE_VARIABLES = ("measurements", "nsr")
#: The error of an exact recovery depends only on where the iteration stopped. After many
#: iterations, two such errors may differ by this much.
_STOPPING_ERROR = 1e-5
#: After this many iterations, rounding may have led a solver to a different answer.
_MANY_ITERATIONS = 100
#: A count of iterations this large may be the solver's limit, which two different paths share.
_POSSIBLE_LIMIT = 5 * _MANY_ITERATIONS
#: The share of the trials with many iterations that may reach a different answer. By chance, their
#: count may exceed that by `_DIVERGED_DEVIATIONS` standard deviations, and by one more trial.
_DIVERGED_SHARE = 0.05
_DIVERGED_DEVIATIONS = 3
#: The relative tolerance grows as this power of the count of iterations, so that it is negligible
#: for a short solve. From near `_MANY_ITERATIONS` on, it grows in proportion to the count.
_GROWTH_POWER = 6
#: One store is biased if its errors are the larger ones more often than half the time, by this
#: many standard deviations. The bound is high because every cell of a large store is tested.
_BIAS_DEVIATIONS = 5
#: The relative tolerance without any iteration, since one ill-conditioned linear solve amplifies
#: rounding too. It does so most where it leaves an error of `_LARGE_ERROR` or more.
_DIRECT_TOLERANCE = 1e-4
_DIRECT_TOLERANCE_IF_LARGE = 1e-2
_LARGE_ERROR = 0.5


def _is_within_drift(error: Floats, other_error: Floats, iterations: Floats) -> Flags:
    """Where two errors differ by no more than rounding can cause in so many iterations."""
    length = iterations / _MANY_ITERATIONS
    smaller = np.fmin(error, other_error)
    iterative = np.minimum(length**_GROWTH_POWER, length / 2)
    direct = np.where(smaller < _LARGE_ERROR, _DIRECT_TOLERANCE, _DIRECT_TOLERANCE_IF_LARGE)
    relative = np.maximum(iterative, direct)
    absolute = np.minimum(relative, 1) * _STOPPING_ERROR
    return abs(error - other_error) <= relative * smaller + absolute


def _is_biased(gaps: Floats, differs: Flags) -> Flags:
    """A sign test of the `gaps` that `differs` marks, for each cell. The result is (cell, 1)."""
    signs = np.sign(gaps, where=differs, out=np.zeros(gaps.shape))
    excess = signs.sum(axis=-1, keepdims=True)
    variance = differs.sum(axis=-1, keepdims=True)
    return excess**2 > _BIAS_DEVIATIONS**2 * variance


def _is_rare(diverged: Flags, is_long: Flags, axis: int | None) -> Flags:
    """Whether so few of the long trials diverged, along an axis, that rounding explains them."""
    expected = _DIVERGED_SHARE * is_long.sum(axis, keepdims=True)
    allowed = 1 + expected + _DIVERGED_DEVIATIONS * np.sqrt(expected)
    return diverged.sum(axis, keepdims=True) <= allowed


def differences(one: Tables, other: Tables) -> Iterator[tuple[str, Flags]]:
    """Each variable that is compared, and where it differs. All arrays are shaped (cell, trial)."""
    both_done = is_done(one["status"]) & is_done(other["status"])
    for name in _INSTANCE_VARIABLES:
        # It is NaN in a store that was written before the variable was added.
        both_known = both_done & ~np.isnan(one[name]) & ~np.isnan(other[name])
        yield name, both_known & ~equal_to_rounding(one[name], other[name])

    error, other_error = one["error"], other["error"]
    iterations = np.nan_to_num(np.fmax(one["iterations"], other["iterations"]))
    differs = both_done & ~equal_to_rounding(error, other_error, equal_nan=True)
    is_far = differs & ~_is_within_drift(error, other_error, iterations)

    # Two paths that diverge take different counts of iterations, unless both reach the limit.
    is_long = both_done & (iterations >= _MANY_ITERATIONS)
    counts_allow_it = (one["iterations"] != other["iterations"]) | (iterations >= _POSSIBLE_LIMIT)
    diverged = is_far & is_long & counts_allow_it
    rare_in_cell = _is_rare(diverged, is_long, axis=-1)
    rare_overall = _is_rare(diverged, is_long, axis=None)
    is_excused = diverged & rare_in_cell & rare_overall

    yield "status", both_done & (one["status"] != other["status"]) & ~is_excused
    yield "error", (is_far & ~is_excused) | (differs & _is_biased(error - other_error, differs))
