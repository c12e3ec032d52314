"""Luke, "Relaxed averaged alternating reflections for diffraction imaging" (2005).

The two sets are the range of A and the vectors with the magnitudes read.
"""

from typing import Annotated

from tasks.arrays import Real
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts.settings import Between, Iterations, Tolerance
from tasks.seeds import Seed
from tasks.steps.fitting import Readings
from tasks.steps.flow import finished
from tasks.steps.gram import Weighted
from tasks.steps.patience import Patience
from tasks.steps.reflections import reflect
from tasks.steps.starts import Start, starting_point

# At this beta the iteration is alternating projections.
_PROJECTIONS = 0.5


def raar(
    design: Design,
    intensities: Real,
    *,
    beta: Annotated[float, Between(0.5, 1)] = 0.95,
    start: Start = "spectral",
    max_iterations: Iterations = 2000,
    tolerance: Tolerance = 1e-9,
    rng: Seed = 0,
) -> Estimate:
    """RAAR: reflect in the magnitudes and in the range of A, average, and relax by `beta`.

    Under noise the reflections never come to rest. So once they stop gaining, or have had nine
    tenths of the steps, plain projections finish the work, as is usual in imaging.
    """
    readings, operator = Readings.of(design, intensities), Weighted.plain(design)
    x = starting_point(readings, start, rng)
    most = max_iterations - max_iterations // 10
    patience = Patience.for_search(readings, 1000, 20)
    x, iterations = reflect(readings, x, beta, most, tolerance, operator, patience)
    if left := max_iterations - iterations:
        settling = Patience(20, 0.999) if tolerance else None
        x, more = reflect(readings, x, _PROJECTIONS, left, tolerance, operator, settling)
        iterations += more
    return finished(readings, x, iterations, max_iterations)
