"""What is plainly wrong with readings, so that a start can be made without it."""

import numpy as np

from tasks.arrays import Mask, Real
from tasks.steps.gram import squared_lengths
from tasks.steps.mending.residuals import Problem
from tasks.steps.mending.sum_rule import vouched_for

# How many times the upper quartile a reading is, before a start is better off without it.
_GROSS = 12.0


def triage(problem: Problem) -> tuple[float, Mask]:
    """A guess at the dark level, and the readings that are gross outliers, without any fit."""
    z, unpiled = problem.readings.z, problem.unpiled
    lowest, low, middle = np.quantile(z[unpiled], [0.04, 0.12, 0.4])
    # Intensities are spread evenly near zero, so this is where they would end.
    dark = float(lowest - (low - lowest) / 2)
    if abs(dark) < (0.5 if dark > 0 else 1.5) * (middle - lowest):
        dark = 0.0
    lengths = squared_lengths(problem.readings.design)
    relative: Real = np.divide(z - dark, lengths, out=np.zeros(len(z)), where=lengths > 0)
    quartile = np.quantile(relative[problem.kept], 0.75)
    gross = unpiled & (abs(relative) > _GROSS * quartile)
    gross &= ~vouched_for(problem.readings.design, z - dark, z - dark)
    return dark, (gross & (quartile > 0)) | problem.above(problem.piles)
