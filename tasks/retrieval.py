"""Running a solver on a user's own design and intensities."""

import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tasks.arrays import Real, complex_vector, finite_array, norm
from tasks.design import Design, seen_part, with_dark_zeros
from tasks.estimate import Estimate, RetrievalWarning
from tasks.parts import Part
from tasks.parts.names import choose, suggest
from tasks.solvers import SOLVERS, YARDSTICKS
from tasks.solvers.refined import refined
from tasks.steps.diagnosis.verdict import judge


def _builtin(name: str) -> Part:
    if name not in SOLVERS and (name := choose(name, SOLVERS | YARDSTICKS, "solver")) in YARDSTICKS:
        raise ValueError(
            f"{name} is a yardstick: it needs the true signal, so it runs only in a campaign."
        )
    return SOLVERS[name]


def _checked_intensities(design: Design, intensities: ArrayLike) -> Real:
    """A flat array of floats, which is masked only if some readings are missing."""
    if isinstance(intensities, list | tuple) and any(
        isinstance(item, np.ma.MaskedArray) for item in intensities
    ):
        intensities = np.ma.stack(intensities)  # NumPy would drop the masks of a list of patterns.
    if isinstance(intensities, np.ma.MaskedArray):
        z = _checked_intensities(design, intensities.filled(0))
        missing = design.readings(np.ma.getmaskarray(intensities))
        if missing.all():
            raise ValueError("intensities are all masked. True marks a reading that is missing.")
        return np.ma.masked_array(z, missing) if missing.any() else z
    array = finite_array(intensities, "intensities")
    if array.dtype.kind == "c":
        raise ValueError("intensities are complex, but must be real. Pass abs(A @ x)**2.")
    return np.require(design.readings(array), np.float64, ["C", "A"])


def as_estimate(result: Any, M: int) -> Estimate:
    """Check what a solver returned."""
    if result is None:
        raise ValueError("The solver returned None. Return an array of M values, or an Estimate.")
    if isinstance(result, Estimate):
        return replace(result, x=complex_vector(result.x, M, "The solver's estimate"))
    return Estimate(complex_vector(result, M, "The solver's estimate"))


def _solved(solver: Callable[..., Any], design: Design, z: Real, **settings: Any) -> Estimate:
    """Run a built-in solver on the entries that are not dark."""
    seen = seen_part(design)
    estimate = solver(seen, z, **settings)
    if solver is not refined or not math.isfinite(norm(estimate.x)):
        estimate = as_estimate(estimate, seen.M)
    return estimate if seen is design else replace(estimate, x=with_dark_zeros(design, estimate.x))


def diagnosed(design: Design, intensities: Real, estimate: Estimate) -> Estimate:
    """The estimate with its `misfit`, `converged`, `error_estimate` and `doubts`, unwarned."""
    misfit, error, doubts = judge(
        design, intensities, estimate, lambda z, real: _solved(refined, design, z, real=real)
    )
    return Estimate(
        estimate.x,
        vertices_used=estimate.vertices_used,
        spectral_gap=estimate.spectral_gap,
        iterations=estimate.iterations,
        extras=estimate.extras,
        misfit=misfit,
        converged=estimate.converged is None or bool(estimate.converged),
        error_estimate=error,
        doubts=tuple(dict.fromkeys((*estimate.doubts, *doubts))),
    )


def retrieve(
    design: Design,
    intensities: ArrayLike,
    solver: str | Callable[..., Any] = "refined",
    **settings: Any,
) -> Estimate:
    """Recover a signal, up to global phase, from its N intensities. Negative ones are allowed.

    The intensities are flat or are patterns, and those that are masked are missing. `solver` is a
    name or a function, and `settings` are its keyword-only parameters. Each of the estimate's
    `doubts` is issued as a `RetrievalWarning`. Raises `Unrecoverable` if the solver declines, and
    ValueError for bad input.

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
        function = Part(solver)
    if isinstance(z, np.ma.MaskedArray) and inspect.unwrap(function) is not refined:
        raise ValueError(
            f"intensities has {np.ma.count_masked(z)} masked entries, and "
            f"{getattr(solver, '__name__', solver)} cannot leave readings out. "
            'Use solver="refined".'
        )
    if function.random and (function.draw is not refined or "rng" in settings or callable(solver)):
        settings["rng"] = np.random.default_rng(settings.get("rng", 0))
    if isinstance(solver, str):
        estimate = _solved(function.draw, design, z, **settings)
    else:  # It may write to its input.
        estimate = as_estimate(function(design, z.copy(), **settings), design.M)
    estimate = diagnosed(design, z, estimate)
    for doubt in estimate.doubts:
        warnings.warn(doubt, RetrievalWarning, stacklevel=2)
    return estimate
