"""Telling when an iteration that need not descend has stopped getting anywhere."""

import math
from dataclasses import dataclass

from tasks.steps.fitting import Readings


@dataclass
class Patience:
    """Runs out once `steps` values in a row have failed to fall below `progress` times the best."""

    steps: float
    progress: float = 0.95
    _best: float = math.inf
    _waited: int = 0

    @classmethod
    def for_search(cls, readings: Readings, steps: float, least: float) -> "Patience":
        """`steps` at N = 2.5 M. With more readings, a lasting misfit is sooner known as noise."""
        redundancy = len(readings.kept(readings.z)) / readings.design.M
        return cls(max(steps * min(2.5 / redundancy, 1) ** 2, least))

    def runs_out(self, value: float) -> bool:
        if value < self.progress * self._best:
            self._best, self._waited = value, 0
        else:
            self._waited += 1
        return self._waited >= self.steps
