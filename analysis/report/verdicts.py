"""A claim with its verdict, and the rules that claims share."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from analysis.report.tables import number

VERDICTS = ("holds", "holds in part", "does not hold", "not measured")
HOLDS, PARTLY, FAILS, UNKNOWN = VERDICTS
_PAPERS, _OURS = "as in the paper", "our reading, not the paper's model"
RULE = (
    "The column \"holds if\" is this report's reading of the paper's words. A claim that is tested "
    "at each M holds if it meets the rule at nine in ten of them, and does not hold if at one in "
    "ten or fewer. Ratios are geometric means over the same instances. Times are those of this "
    "implementation on this machine, so they can differ from the paper's without faulting it."
)


@dataclass(frozen=True)
class Claim:
    claim: str
    model: str
    measured: str
    holds_if: str
    verdict: str

    @property
    def is_of_the_papers_model(self) -> bool:
        return self.model.endswith(_PAPERS)


@dataclass(frozen=True)
class Model:
    """What the trials behind a verdict assumed. Only the paper's own model can fault it."""

    name: str
    papers: bool

    def __str__(self) -> str:
        return f"{self.name}: {_PAPERS if self.papers else _OURS}"

    def judge(self, text: str, measured: str, rule: str, passed: bool | None) -> Claim:
        """A claim that passed or did not, or that the trials are too few to decide."""
        if passed is None:
            return self.unknown(text, "Too few trials.", rule)
        return Claim(text, str(self), measured, rule, HOLDS if passed else FAILS)

    def unknown(self, text: str, why: str, rule: str) -> Claim:
        return Claim(text, str(self), why, rule, UNKNOWN)

    def at_each_size(
        self, text: str, quantity: str, values: xr.DataArray, low: float = 0, high: float = math.inf
    ) -> Claim:
        """A claim that a quantity lies between `low` and `high` at every M."""
        limits = [f"over {low:g}"] * (low > 0) + [f"under {high:g}"] * (high < math.inf)
        rule = f"it is {' and '.join(limits)}"
        known = values.values[~np.isnan(values.values)]
        if not len(known):
            return self.judge(text, "", rule, None)
        passed = int(((known >= low) & (known < high)).sum())
        verdict = PARTLY
        if 10 * passed >= 9 * len(known):
            verdict = HOLDS
        elif 10 * passed <= len(known):
            verdict = FAILS
        measured = (
            f"{quantity} is {number(known.min())} to {number(known.max())}, and meets the rule at "
            f"{passed} of {len(known)} values of M."
        )
        return Claim(text, str(self), measured, rule, verdict)
