"""What the driver sends to workers, and what comes back.

A run has one `Setup`. Its trials are sent in batches, and each `Batch` is answered by a
`BatchResult`, which has one row of floats for each trial, and beside them any vectors of metrics.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from campaign.spec.names import VARIABLES
from campaign.spec.parts import Entry
from tasks.results import FAILED
from tasks.trial import Result

#: The most trials in a batch. It sets the size of the memory that a sandbox shares with its
#: worker, and bounds the size of an answer.
MAX_BATCH_TRIALS = 50_000

#: The columns of a row. The spec's metrics follow them. The first is not stored: it is the whole
#: time that the trial took of its worker, with drawing the instance and measuring the metrics.
COLUMNS = ("worker_seconds", *VARIABLES)
WORKER_SECONDS = COLUMNS.index("worker_seconds")
STATUS = COLUMNS.index("status")
STORED_COLUMNS = slice(WORKER_SECONDS + 1, None)
METRIC_COLUMNS = slice(len(COLUMNS), None)

NO_TRACEBACK = "No traceback was left."

_variables_of = operator.attrgetter(*VARIABLES)


def make_row(worker_seconds: float, result: Result, metrics: Sequence[float]) -> tuple[float, ...]:
    """The row of one trial."""
    return (worker_seconds, *_variables_of(result), *metrics)


def failed_row(worker_seconds: float, metric_count: int) -> tuple[float, ...]:
    """The row of a trial that failed."""
    return make_row(worker_seconds, Result(FAILED), [math.nan] * metric_count)


class Variant(NamedTuple):
    """One way to treat an instance. `noise` and `solver` are labels of parts."""

    noise: str
    sigma: float
    solver: str
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Setup:
    """All that stays the same throughout a run. `parts` is by kind and label.

    Metrics that give vectors are measured for the trial numbers below `vector_trials`.
    """

    seed: int
    variants: Sequence[Variant]
    parts: Mapping[tuple[str, str], Entry]
    timeout: float | None
    vector_trials: float = math.inf
    #: The metrics that the store already holds as vectors.
    vector_metrics: frozenset[str] = frozenset()


class Piece(NamedTuple):
    """The trial numbers `range(start, stop)` of one recipe, each under all of some variants.

    A worker takes the trial numbers in turn. For each, it draws the instance once, and then takes
    the variants in turn.
    """

    #: The recipe's number in the plan.
    recipe: int
    #: The recipe's values of `INSTANCE_KEYS`, and of the settings that its parts take.
    point: Mapping[str, Any]
    #: Positions in `Setup.variants`.
    variants: tuple[int, ...]
    start: int
    stop: int

    @property
    def trials(self) -> int:
        """How many trials the piece has."""
        return len(self.variants) * (self.stop - self.start)

    def split(self, trials: int) -> tuple[list["Piece"], list["Piece"]]:
        """The pieces that hold the first so many trials, and those that hold the rest."""
        if trials == self.trials:
            return [self], []
        whole_instances, extra_variants = divmod(trials, len(self.variants))
        middle = self.start + whole_instances
        head = [self._replace(stop=middle)]
        tail = [self._replace(start=middle)]
        if extra_variants:  # The split falls among the variants of one instance.
            shared = self._replace(start=middle, stop=middle + 1)
            head.append(shared._replace(variants=self.variants[:extra_variants]))
            tail = [
                shared._replace(variants=self.variants[extra_variants:]),
                self._replace(start=middle + 1),
            ]
        return [piece for piece in head if piece.trials], [piece for piece in tail if piece.trials]


def split_pieces(pieces: list[Piece], trials: int) -> tuple[list[Piece], list[Piece]]:
    """The pieces that hold the first so many trials, and those that hold the rest."""
    for k, piece in enumerate(pieces):
        if trials < piece.trials:
            head, tail = piece.split(trials)
            return pieces[:k] + head, tail + pieces[k + 1 :]
        trials -= piece.trials
    return pieces, []


@dataclass(frozen=True)
class Batch:
    """Pieces of one M, with what a worker must know to supervise the sandbox that runs them.

    The worker passes the `Setup` on to the sandbox unread, since it may hold a user's code.
    """

    pieces: list[Piece]
    #: No trial but the first begins after so many seconds. The driver sends the rest again.
    max_seconds: float
    #: The spec's limit on the seconds of one trial.
    timeout: float | None
    has_own_code: bool
    #: Whether this is a single trial with which workers have died before.
    killed_workers: bool = False
    #: No trial begins once the batch has given so many bytes of vectors.
    max_vector_bytes: float = math.inf

    @property
    def trials(self) -> int:
        """How many trials the batch has."""
        return sum(piece.trials for piece in self.pieces)


class Failure(NamedTuple):
    """Why the trial at this position in a batch failed, or why one of its metrics did."""

    position: int
    message: str
    traceback: str


class TrialVectors(NamedTuple):
    """The vectors, by metric, of the trial at this position in a batch."""

    position: int
    by_metric: dict[str, NDArray[Any]]


#: What a sandbox tells its worker of a trial, before it writes the trial's row.
Report = Failure | TrialVectors


class BatchResult(NamedTuple):
    """The rows of a batch's first trials, which may be all of them, as the bytes of floats."""

    rows: bytes
    failures: list[Failure]
    #: Sentences for the user, on features that this worker's version of Dask has cost.
    notes: Sequence[str] = ()
    vectors: Sequence[TrialVectors] = ()
