"""Wei, "Solving systems of phaseless equations via Kaczmarz methods" (2015), and Tan and
Vershynin, "Phase retrieval via randomized Kaczmarz: theoretical guarantees" (2019).
"""

from typing import Annotated

import numpy as np

from tasks.arrays import Real, norm
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fitting import Readings
from tasks.steps.flow import finished
from tasks.steps.gram import vertex_rows
from tasks.steps.patience import Patience
from tasks.steps.starts import Start, starting_point

# It ends once the moves are down to this share, and still gain nothing.
_CALM = 1 / 64


def kaczmarz(
    design: Design,
    intensities: Real,
    *,
    relaxation: Annotated[float, Between(0.01, 2)] = 1.8,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
) -> Estimate:
    """Kaczmarz: meet one magnitude at a time by the shortest move, times `relaxation`.

    The papers have a relaxation of 1; overshooting shakes it out of more traps. An iteration is a
    sweep through all N in a fresh random order. Noisy readings keep the moves from dying out, so
    each time that the sweeps stop gaining, the moves are halved.
    """
    from tasks.kernels.kaczmarz import sweep  # Compiled only for those who use it.

    readings = Readings.of(design, intensities)
    rows = vertex_rows(design, "kaczmarz")
    generator = np.random.default_rng(rng)
    x = starting_point(readings, start, generator)
    magnitudes = np.sqrt(np.maximum(readings.z, 0))
    order = np.arange(design.N)
    patience, share = Patience.for_search(readings, 300, 3), 1.0
    for iteration in range(1, max_iterations + 1):  # noqa: B007
        generator.shuffle(order)
        previous = x.copy()
        misfit = sweep(rows, design.edges, magnitudes, order, share * relaxation, x)
        if norm(x - previous) <= max(tolerance, 1e-15) * norm(x):
            break
        if patience.runs_out(misfit):
            if tolerance and share <= _CALM:
                break
            share /= 2
            # Shorter moves take longer to show what they gain.
            patience = Patience(max(2, 2 * design.M / (share * design.N)), 0.99)
    return finished(readings, x, iteration, max_iterations)
