"""What `advise` returns, and how it reads."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from analysis.grid import describe

#: A cell, by its value of every key and its solver, and the trials that it should have in all.
TopUp = tuple[Mapping[str, Any], int]


@dataclass(frozen=True)
class Candidate:
    """A design and solver, with the evidence for it. `measurements` and `seconds` are means.

    `lower_limit` holds for all of an answer's candidates at once. `masks` is N / M, if it has any.
    """

    choice: Mapping[str, Any]
    measurements: float
    seconds: float
    successes: int
    trials: int
    failed: int
    lower_limit: float
    masks: int | None = None

    def __str__(self) -> str:
        masks = f"{self.masks:,} mask{'s' * (self.masks != 1)}, " if self.masks else ""
        cost = "" if math.isnan(self.measurements) else f"; {masks}N = {self.measurements:,.0f}"
        failed = f", {self.failed:,} failed" if self.failed else ""
        return (
            f"{describe(self.choice)}{cost} ({self.successes:,} of {self.trials:,} trials met the "
            f"error{failed}; lower limit {math.floor(self.lower_limit * 1e4) / 1e4:.4f})"
        )


@dataclass(frozen=True)
class Answer:
    """The advice for one signal dimension, noise model and kind of signal.

    `wanted` is the next round of trials that could confirm a cheaper design, or a first one.
    """

    given: Mapping[str, Any]
    best: Candidate | None
    notes: tuple[str, ...]
    wanted: tuple[TopUp, ...] = ()

    def __str__(self) -> str:
        lines = ([f"Use {self.best}."] if self.best else []) + list(self.notes)
        return "\n  ".join([f"{describe(self.given)}:", *lines])


@dataclass(frozen=True, repr=False)
class Advice:
    """What `advise` found. It prints, and shows in a notebook, as text."""

    sigma: float
    error: float
    confidence: float
    judged_at: float | None
    answers: tuple[Answer, ...]
    notes: tuple[str, ...]
    variable: str = "error"

    @property
    def found(self) -> bool:
        """Whether any of the answers names a design."""
        return any(answer.best for answer in self.answers)

    def __repr__(self) -> str:
        goal = (
            f"Goal: {self.variable} under {self.error:g} with probability {self.confidence:g} "
            f"at sigma = {self.sigma:g}."
        )
        return "\n\n".join(["\n".join([goal, *self.notes]), *map(str, self.answers)])
