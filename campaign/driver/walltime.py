"""Trials that outlast workers which retire.

Dask blames no task for a worker that retires, so it would hand such a trial out for ever. Here a
long trial that was cut off waits for a new worker, and fails once it has had one's whole life.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping

from campaign.driver.roster import Worker
from campaign.errors import RunError
from campaign.monitor.terminal import clock

# Shares of a worker's lifetime: what it may spend before a fair try begins, what a trial must have
# had of it, and the age from which leaving is retiring.
_YOUNG, _FAIR, _OLD = 0.05, 0.5, 0.8
_ONE_BATCH = 5.0
_HOPELESS_CELL, _BARREN_LIVES = 3, 5
_FIX = "Ask for a longer walltime, and run the same command again."


def is_young(worker: Worker) -> bool:
    """Whether a trial that starts there now has all the time that it can get."""
    _, lifetime, worked, _ = worker.activity
    return lifetime is None or (worker.age < _FAIR * lifetime and worked < _YOUNG * lifetime + 1)


class Walltime:
    def __init__(self) -> None:
        self._too_long: Counter[Hashable] = Counter()
        self._feasible: set[Hashable] = set()
        self._retired = self._most = 0

    def finished(self, cell: Hashable) -> None:
        self._feasible.add(cell)
        self._retired = self._most = 0

    def hopeless(self, cell: Hashable) -> str | None:
        """Why a cell's trials are not worth a job each, if they are not."""
        if self._too_long[cell] < _HOPELESS_CELL or cell in self._feasible:
            return None
        return f"Not tried: {_HOPELESS_CELL} trials like it outlasted the walltime. {_FIX}"

    def cut_off(
        self, worker: Worker, cells: Mapping[str, Hashable], others: int
    ) -> Iterator[tuple[str, str | None]]:
        """Which of these tasks a worker left in a long first run, and why one fails, if it does."""
        _, lifetime, worked, running = worker.activity
        if lifetime is None or worker.age < _OLD * lifetime:
            return
        self._retired, self._most = self._retired + 1, max(self._most, others + 1)
        for key, seconds in running.items():
            if key not in cells or seconds < _YOUNG * lifetime + 1:
                continue
            if seconds < _FAIR * lifetime or worked - seconds > _YOUNG * lifetime + _ONE_BATCH:
                yield key, None
                continue
            self._too_long[cells[key]] += 1
            self._retired = self._most = 0
            yield key, f"Too long: the trial outlasted a whole job's walltime. {_FIX}"
        if self._retired > _BARREN_LIVES * self._most:
            raise RunError(
                f"Workers retire after {clock(lifetime)}, before they finish any trial. What was "
                f"finished is stored. {_FIX}"
            )
