"""Running a solver on a user's own design and intensities."""

from __future__ import annotations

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
from tasks.parts.settings import REQUIRED, Callback
from tasks.solvers import SOLVERS, YARDSTICKS
from tasks.solvers.refined import refined, refined_with_evidence
from tasks.steps.diagnosis import diagnose
from tasks.steps.diagnosis.evidence import Evidence
from tasks.steps.diagnosis.hints import pattern_hints
from tasks.steps.progress import report_result, transformed


class _NotGiven:
    """The default of `callback`, where None may be a value for a user's setting of that name."""

    def __repr__(self) -> str:
        return "None"


_NOT_GIVEN: Any = _NotGiven()


def checked_intensities(design: Design, intensities: ArrayLike) -> Real:
    """A flat array of N floats, which is masked only if some readings are missing."""
    if isinstance(intensities, list | tuple) and any(
        isinstance(item, np.ma.MaskedArray) for item in intensities
    ):
        intensities = np.ma.stack(intensities)  # NumPy would drop the masks of a list of patterns.
    if isinstance(intensities, np.ma.MaskedArray):
        z = checked_intensities(design, intensities.filled(0))
        missing = design.readings(np.ma.getmaskarray(intensities))
        if missing.all():
            raise ValueError("intensities are all masked. True marks a reading that is missing.")
        return np.ma.masked_array(z, missing) if missing.any() else z
    array = finite_array(intensities, "intensities")
    if array.dtype.kind == "c":
        raise ValueError("intensities are complex, but must be real. Pass abs(A @ x)**2.")
    return np.require(design.readings(array), np.float64, ["C", "A"])


def _builtin_solver(name: str) -> Part:
    """The solver that this name spells."""
    if name not in SOLVERS:
        name = choose(name, SOLVERS | YARDSTICKS, "solver")
        if name in YARDSTICKS:
            raise ValueError(
                f"{name} is a yardstick: it needs the true signal, so it runs only in a campaign."
            )
    return SOLVERS[name]


def _checked_callback(callback: Any) -> Callback:
    """The callback, or a ValueError if it cannot be called."""
    if callback is None or callable(callback):
        return callback
    raise ValueError(
        f"callback must be a function of the estimate, such as callback=print, not {callback!r}."
    )


def _accepts_callback_keyword(part: Part) -> bool:
    """Whether the solver can be called with `callback=`, whatever it means by that."""
    if part.takes_callback:
        return True
    return any(
        parameter.kind is parameter.VAR_KEYWORD
        or (name == "callback" and parameter.kind is not parameter.POSITIONAL_ONLY)
        for name, parameter in inspect.signature(part.draw).parameters.items()
    )


def _checked_settings(solver: str, part: Part, settings: dict[str, Any]) -> dict[str, Any]:
    """A built-in solver's settings, each in the type that the solver expects."""
    checked = {}
    for name, value in settings.items():
        if name in part.settings:
            checked[name] = part.settings[name].checked(value)
        elif name == "rng" and part.random:
            checked[name] = value
        elif name == "callback":
            checked[name] = _checked_callback(value)
        else:
            raise ValueError(f'{solver} has no setting "{name}". {suggest(name, part.settings)}')
    return checked


def as_estimate(result: Any, M: int) -> Estimate:
    """Check what a solver returned, which may be an array or an `Estimate`."""
    if result is None:
        raise ValueError("The solver returned None. Return an array of M values, or an Estimate.")
    if isinstance(result, Estimate):
        return replace(result, x=complex_vector(result.x, M, "The solver's estimate"))
    return Estimate(complex_vector(result, M, "The solver's estimate"))


def _run_builtin(
    solver: Callable[..., Any], design: Design, z: Real, settings: dict[str, Any]
) -> tuple[Estimate, Evidence]:
    """Run a built-in solver on the entries that are not dark. Return the evidence on it too."""
    seen = seen_part(design)
    if seen is not design and callable(settings.get("callback")):
        callback = transformed(settings["callback"], lambda x: with_dark_zeros(design, x))
        settings = settings | {"callback": callback}
    if solver is refined:
        defaults = refined.__kwdefaults__ or {}
        estimate, evidence = refined_with_evidence(seen, z, **(defaults | settings))
        if evidence is not None and seen is design and math.isfinite(norm(estimate.x)):
            return estimate, evidence
    else:
        estimate = solver(seen, z, **settings)
    estimate = as_estimate(estimate, seen.M)
    if seen is not design:
        estimate = replace(estimate, x=with_dark_zeros(design, estimate.x))
    return estimate, Evidence.of_estimate(design, z, estimate)


def diagnosed(
    design: Design, intensities: Real, estimate: Estimate, evidence: Evidence | None = None
) -> Estimate:
    """The estimate with its `misfit`, `converged`, `error_estimate` and `doubts`.

    The `evidence` on it is worked out if the solver gave none. No warning is issued.
    """

    def reference(z: Real, real: bool) -> tuple[Estimate, Evidence]:
        return _run_builtin(refined, design, z, {"real": real})

    if evidence is None:
        evidence = Evidence.of_estimate(design, intensities, estimate)
    diagnosis = diagnose(design, intensities, estimate, evidence, reference)
    number_or_function: Any = diagnosis.error
    distinct_doubts = dict.fromkeys([*estimate.doubts, *diagnosis.doubts])
    return Estimate(
        estimate.x,
        vertices_used=estimate.vertices_used,
        spectral_gap=estimate.spectral_gap,
        iterations=estimate.iterations,
        extras=estimate.extras,
        misfit=diagnosis.misfit,
        converged=estimate.converged is None or bool(estimate.converged),
        error_estimate=number_or_function,
        doubts=tuple(distinct_doubts),
    )


def solve_and_diagnose(
    design: Design, z: Real, solver: str | Callable[..., Any], settings: dict[str, Any]
) -> Estimate:
    """`retrieve` for intensities that have been checked, with no hints and no warnings.

    Any `callback` is among the settings.
    """
    if isinstance(solver, str):
        part = _builtin_solver(solver)
        settings = _checked_settings(solver, part, settings)
    elif callable(solver):
        part = Part(solver)
    else:
        raise ValueError(f"solver must be a name or a function, not {solver!r}.")
    if isinstance(z, np.ma.MaskedArray) and inspect.unwrap(part) is not refined:
        raise ValueError(
            f"intensities has {np.ma.count_masked(z)} masked entries, and "
            f"{getattr(solver, '__name__', solver)} cannot leave readings out. "
            'Use solver="refined".'
        )
    # `refined` seldom draws, and makes its own generator when it does. Making one here would be a
    # large share of the time of a small retrieval.
    has_default_seed = part.draw is refined and "rng" not in settings
    if part.random and not has_default_seed:
        settings = {**settings, "rng": np.random.default_rng(settings.get("rng", 0))}

    result_callback = None  # This is the callback of a solver that cannot take one.
    if "callback" in settings and not _accepts_callback_keyword(part):
        settings = settings.copy()
        result_callback = _checked_callback(settings.pop("callback"))

    evidence = None
    if isinstance(solver, str):
        estimate, evidence = _run_builtin(part.draw, design, z, settings)
    else:
        needs_callback = part.takes_callback and part.default_callback is REQUIRED
        if needs_callback and settings.get("callback") is None:
            settings = settings | {"callback": lambda *_, **__: None}
        result = part(design, z.copy(), **settings)  # A user's solver may write to its input.
        estimate = as_estimate(result, design.M)
    report_result(result_callback, estimate.x)
    return diagnosed(design, z, estimate, evidence)


def retrieve(
    design: Design,
    intensities: ArrayLike,
    solver: str | Callable[..., Any] = "refined",
    *,
    callback: Callback = _NOT_GIVEN,
    **settings: Any,
) -> Estimate:
    """Recover a signal, up to a global phase, from its intensities.

    Parameters
    ----------
    design : Design
        The measurement vectors that took the readings.
    intensities : array_like of shape (N,) or (L, *design.shape)
        The readings ``abs(A @ x)**2`` in any units, flat or as one pattern for each mask. They may
        be negative. In a masked array the masked ones are missing, which only "refined" allows.
    solver : str or callable, default "refined"
        A name in `tasks.solvers.SOLVERS`, or a function ``solver(design, intensities)`` that
        returns M values or an `Estimate`.
    callback : callable, optional
        Called as ``callback(x)`` after each step, with the estimate so far as a new array of shape
        (M,). The last call gives the result, and is the only one if the solver takes no steps. It
        changes no result, and an exception that it raises ends the retrieval. A `solver` function
        that accepts ``callback=`` is given it unchanged, and must make the calls itself.
    **settings : dict
        The solver's keyword-only parameters, as ``help(tasks.solvers.SOLVERS[name])`` shows
        them. A solver that draws random numbers also takes `rng`, which is 0 unless it is given.

    Returns
    -------
    Estimate
        The signal `x`, of shape (M,), with its `misfit`, `converged`, `error_estimate` and
        `doubts`.

    Raises
    ------
    Unrecoverable
        If the solver declines, because the readings do not let it determine the signal.
    ValueError
        If the intensities have the wrong shape or are not finite and real, if the solver or a
        setting is unknown or out of range, or if `callback` is not a function.

    Warns
    -----
    RetrievalWarning
        Once for each of the estimate's `doubts`. Then once for each hint that patterns were
        mirrored, transposed or otherwise misarranged, or have zero frequency elsewhere.

    Examples
    --------
    >>> import tasks
    >>> design = tasks.draw_design(16, r=3, c=8, rng=0)
    >>> x = tasks.draw_signal(design, rng=1)
    >>> estimate = tasks.retrieve(design, design.measure(x), solver="procedure_b", alpha=0.99)
    >>> tasks.relative_error(estimate.x, x) < 1e-9
    True
    >>> steps = []
    >>> estimate = tasks.retrieve(design, design.measure(x), "raar", callback=steps.append)
    >>> len(steps) == estimate.iterations
    True
    """
    if not isinstance(design, Design):
        raise ValueError("design must be a Design. Make one with Design.from_arrays.")
    z = checked_intensities(design, intensities)
    if callback is not _NOT_GIVEN:
        settings["callback"] = callback
    estimate = solve_and_diagnose(design, z, solver, settings)
    for doubt in estimate.doubts:
        warnings.warn(doubt, RetrievalWarning, stacklevel=2)
    for hint in pattern_hints(design, z, estimate, came_flat=np.ndim(intensities) == 1):
        warnings.warn(hint, RetrievalWarning, stacklevel=2)
    return estimate
