"""What the driver sends to workers, and what comes back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from campaign.spec.parts import Entry

MAX_RUNS = 50_000
#: A row of results is the store's variables, what the run cost its worker, and then any metrics.
COLUMNS = 9
#: The values of the design keys and then the design's settings, the variants, and the trials.
Work = tuple[tuple[Any, ...], tuple[int, ...], int, int]


class Variant(NamedTuple):
    """One way of meeting an instance. `noise` and `solver` are labels of parts."""

    noise: str
    sigma: float
    solver: str
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Setup:
    """All that stays the same throughout a run."""

    seed: int
    variants: Sequence[Variant]
    parts: Mapping[tuple[str, str], Entry]
    timeout: float | None


class Failure(NamedTuple):
    position: int
    message: str
    traceback: str


class Outcome(NamedTuple):
    """The rows of a batch's first runs, which may be all of them, and why some failed."""

    rows: bytes
    failures: list[Failure]
