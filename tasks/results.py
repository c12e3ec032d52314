"""What `campaign`, which writes results, and `analysis`, which reads them, must agree on.

It holds a trial's status codes, which cells of a grid are asked for, which cells are copies of
others, how a solver is known, and Wilson's interval. It works on plain arrays, and its only library
is NumPy.
"""

import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: The values of a store's `status`, and their names. They are part of the store's format.
NOT_RUN, SOLVED, UNRECOVERABLE, FAILED = range(4)
STATUS_NAMES = ("not_run", "solved", "unrecoverable", "failed")

#: The relative error under which a trial is a success, unless the spec says otherwise. It is the
#: value that the paper uses for its noiseless experiment.
DEFAULT_THRESHOLD = 1e-5

#: The keys of a grid that choose the instance. Cells that differ only in other keys share it.
INSTANCE_KEYS = ("M", "r", "c", "graph", "frame", "growth", "signal")

#: The coordinate along `solver` that says what each solver is, whatever its label has become.
SOLVER_ID = "solver_id"
#: The yardsticks, in the order of their digits in a `solver_id`. It is part of the store's format.
YARDSTICK_NAMES = ("oracle_vertices", "oracle_all", "cramer_rao")
#: A label's hash has this many values, so that with one more digit it fits a 32-bit integer.
_LABEL_HASHES = 10**8


def solver_id(label: str, solver: str) -> int:
    """A number for the `solver` of this name under this `label`, which is the same in every store.

    Its last digit counts from 1 among `YARDSTICK_NAMES`, and is 0 for any other solver. The digits
    before that are a hash of the label. It is not text, because Dask cannot choose chunks for a
    Dataset that has a coordinate of text beside its dimensions.

    >>> solver_id("bound", "cramer_rao") % 10, solver_id("refined", "refined") % 10
    (3, 0)
    """
    digit = YARDSTICK_NAMES.index(solver) + 1 if solver in YARDSTICK_NAMES else 0
    return 10 * (1 + zlib.crc32(label.encode(errors="replace")) % _LABEL_HASHES) + digit


def as_text(value: Any) -> str:
    """A value as a user would type it. An axis that mixes kinds has these texts as its coordinate.

    >>> as_text(3.0), as_text(0.1), as_text(True), as_text(None)
    ('3', '0.1', 'true', 'None')
    """
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def trials_asked(
    axes: Mapping[str, Sequence[Any]], blocks: Iterable[tuple[Mapping[str, Collection[Any]], int]]
) -> NDArray[np.int32]:
    """The most trials that any block asks of each cell, with a dimension for each of the `axes`.

    A block lists some values of some axes, and comes with its count of trials. It holds every
    value of an axis that it leaves out.

    >>> trials_asked({"r": [2, 3], "c": [4, 8]}, [({"r": [2]}, 5), ({"c": [8]}, 9)]).tolist()
    [[5, 9], [0, 9]]
    """
    most = np.zeros([len(values) for values in axes.values()], np.int32)
    for block, trials in blocks:
        is_held = []
        for key, values in axes.items():
            held = set(block.get(key, values))
            is_held.append([value in held for value in values])
        cells = np.ix_(*is_held)
        most[cells] = np.maximum(most[cells], trials)
    return most


def original_cells(
    shape: Sequence[int],
    setting_is_taken: Mapping[int, NDArray[np.bool_]],
    trials: NDArray[Any] | int = 0,
) -> NDArray[np.bool_]:
    """True at just one cell of each group of copies, for a grid of this `shape`.

    Cells are copies along the axis of a setting that none of their parts takes. For the position
    of each such axis, `setting_is_taken` says which cells do take the setting. Of a group of
    copies, the one with most `trials` is the original, and among equals the first. Both arguments
    have a dimension for each axis, which may have length 1.

    >>> second_solver = np.array([[False, True]])
    >>> original_cells((2, 2), {0: second_solver}).tolist()
    [[True, True], [False, True]]
    """
    # A rank that no two copies share: `trials` is its leading digit, and each axis adds a digit.
    rank = np.asarray(trials, np.int64)
    for axis in setting_is_taken:
        along_axis = [size if k == axis else 1 for k, size in enumerate(shape)]
        rank = rank * shape[axis] - np.arange(shape[axis]).reshape(along_axis)
    best_among_copies = rank
    for axis, is_taken in setting_is_taken.items():
        best_on_axis = best_among_copies.max(axis=axis, keepdims=True)
        best_among_copies = np.where(is_taken, best_among_copies, best_on_axis)
    return np.broadcast_to(rank == best_among_copies, shape)


def wilson_interval(successes: Any, trials: Any, z: float) -> tuple[Any, Any]:
    """The centre and half-width of Wilson's score interval, `z` standard deviations wide.

    The interval decides when an adaptive campaign stops, so even its rounding must not change.

    >>> np.round(wilson_interval(27, 30, z=1.96), 3).tolist()
    [0.855, 0.111]
    """
    rate = successes / trials
    centre = (successes + z**2 / 2) / (trials + z**2)
    half_width = z * np.sqrt(trials * rate * (1 - rate) + z**2 / 4) / (trials + z**2)
    return centre, half_width
