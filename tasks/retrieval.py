"""Running a solver on a user's own design and intensities."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tasks.arrays import Real, complex_vector, finite_array
from tasks.design import Design
from tasks.estimate import Estimate
from tasks.parts import Part
from tasks.parts.names import choose, suggest
from tasks.solvers import SOLVERS, YARDSTICKS


def _builtin(name: str) -> Part:
    if name not in SOLVERS and (name := choose(name, SOLVERS | YARDSTICKS, "solver")) in YARDSTICKS:
        raise ValueError(
            f"{name} is a yardstick: it needs the true signal, so it runs only in a campaign."
        )
    return SOLVERS[name]


def _checked_intensities(design: Design, intensities: ArrayLike) -> Real:
    array = finite_array(intensities, "intensities")
    if array.dtype.kind == "c":
        raise ValueError("intensities are complex, but must be real. Pass abs(A @ x)**2.")
    if array.shape != (design.N,):
        raise ValueError(
            f"intensities has shape {array.shape}, but must be a vector of length N = {design.N}: "
            f"{design.n} vertices, then three for each of {len(design.edges)} edges."
        )
    return np.require(array, np.float64, ["C", "A"])


def as_estimate(result: Any, M: int) -> Estimate:
    """Check what a solver returned."""
    if result is None:
        raise ValueError("The solver returned None. Return an array of M values, or an Estimate.")
    if isinstance(result, Estimate):
        return replace(result, x=complex_vector(result.x, M, "The solver's estimate"))
    return Estimate(complex_vector(result, M, "The solver's estimate"))


def retrieve(
    design: Design,
    intensities: ArrayLike,
    solver: str | Callable[..., Any] = "refined",
    **settings: Any,
) -> Estimate:
    """Recover a signal, up to global phase, from its N intensities. Negative ones are allowed.

    `solver` is a name or a function, and `settings` are its keyword-only parameters. Raises
    `Unrecoverable` if the solver declines, and ValueError for bad input.

    >>> import tasks
    >>> design = tasks.draw_design(16, r=3, c=8, rng=0)
    >>> x = tasks.draw_signal(design, rng=1)
    >>> estimate = tasks.retrieve(design, design.measure(x), solver="procedure_b", alpha=0.99)
    >>> tasks.relative_error(estimate.x, x) < 1e-9
    True
    """
    if not isinstance(design, Design):
        raise ValueError("design must be a Design. Make one with Design.from_arrays.")
    z = _checked_intensities(design, intensities)
    if isinstance(solver, str):
        function = _builtin(solver)
        known = function.settings
        for name, value in settings.items():
            if name in known:
                settings[name] = known[name].checked(value)
            elif not (function.random and name == "rng"):
                raise ValueError(f'{solver} has no setting "{name}". {suggest(name, known)}')
    elif not callable(solver):
        raise ValueError(f"solver must be a name or a function, not {solver!r}.")
    else:
        function, z = Part(solver), z.copy()  # It may write to its input.
    if function.random:
        settings["rng"] = np.random.default_rng(settings.get("rng", 0))
    return as_estimate(function(design, z, **settings), design.M)
