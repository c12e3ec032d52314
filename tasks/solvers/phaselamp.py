"""Dhifallah, Thrampoulidis and Lu, "Phase retrieval via linear programming: fundamental limits and
algorithmic improvements" (2017).

Maximise the norm of x subject to abs(A x) <= sqrt(z), by PhaseMax with each solution as the next
anchor.
"""

import math

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate, aligned_error
from tasks.parts.settings import Iterations, Tolerance
from tasks.seeds import Seed
from tasks.solvers.phasemax import Penalty, Program, maximize
from tasks.steps.fitting import Readings
from tasks.steps.flow import finished
from tasks.steps.loss_choice import amplitude_variance
from tasks.steps.patience import Patience
from tasks.steps.starts import Start, starting_point

# A program whose solution is only the next anchor is not worth solving to the end.
_ROUND_STEPS = 64
# Moves this small beside the misfit that remains gain nothing.
_SETTLED = 3e-2


def phaselamp(
    design: Design,
    intensities: Real,
    *,
    penalty: Penalty = 20.0,
    start: Start = "spectral",
    max_iterations: Iterations = 5000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
) -> Estimate:
    """PhaseLamp: PhaseMax again and again, each time anchored at the last solution.

    `penalty` is that of `phasemax`, and the iterations are its steps, over all the rounds. Under
    noise the longest x may lie far from the signal, so the answer is the solution that fits best.
    """
    readings = Readings.of(design, intensities)
    program = Program(readings, penalty)
    x, iterations, allowed = starting_point(readings, start, rng), 0, _ROUND_STEPS
    best, least, patience = x, math.inf, Patience(3, 0.999)
    while iterations < max_iterations:
        anchor, allowed = x, min(allowed, max_iterations - iterations)
        x, steps = maximize(program, anchor, allowed, tolerance)
        x, iterations = readings.rescaled(x), iterations + steps
        misfit = amplitude_variance(readings.fitted(x), readings.z) ** 0.5
        if misfit < least:
            best, least = x, misfit
        moved = aligned_error(x, anchor)
        still = moved <= _SETTLED * misfit if tolerance else False
        if (steps < allowed and (still or misfit <= 10 * tolerance)) or patience.runs_out(misfit):
            break
        if steps == allowed and moved <= 0.05:  # The anchor is settling, so precision now counts.
            allowed *= 2
    return finished(readings, best, iterations, max_iterations)
