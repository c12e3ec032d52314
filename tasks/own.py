"""A user's function or array as a part: called as built-in ones are, with its result checked."""

import contextlib
import copy
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks import seeds
from tasks.arrays import Complex, Index, finite_array
from tasks.design import Design
from tasks.frames.matrix import MatrixFrame
from tasks.frames.protocol import Frame
from tasks.graphs import checked_edges
from tasks.noise import Observation
from tasks.parts import Part

#: What each kind of function is called with, before its settings.
ARGUMENTS = {
    "solver": ("design", "intensities"),
    "graph": ("n", "c"),
    "frame": ("M", "n"),
    "signal": ("design",),
    "noise": ("design", "x", "sigma"),
    "metric": ("design", "x", "intensities", "estimate"),
}
Scope = Callable[[], contextlib.AbstractContextManager[Any]]


class PartError(Exception):
    """A user's part raised, or returned what it must not. The message names it."""


def _edges(result: Any, n: int, c: float) -> Index:
    if hasattr(result, "nodes") and hasattr(result, "edges"):
        nodes = list(result.nodes)
        if set(nodes) <= set(range(n)):
            return checked_edges(list(result.edges()), n)
        if len(nodes) != n:
            raise ValueError(f"it has {len(nodes)} nodes, but n = {n}. Number them 0 to {n - 1}.")
        number = {node: k for k, node in enumerate(nodes)}
        return checked_edges([(number[i], number[j]) for i, j in result.edges()], n)
    if hasattr(result, "tocoo"):
        if result.shape != (n, n):
            raise ValueError(f"the adjacency matrix has shape {result.shape}, but n = {n}.")
        pairs = np.sort(np.column_stack(result.nonzero()), axis=1)
        return checked_edges(np.unique(pairs, axis=0), n)
    return checked_edges(sorted(result) if isinstance(result, set | frozenset) else result, n)


def _frame(result: Any, M: int, n: int) -> Frame:
    if hasattr(result, "matvec"):
        if tuple(result.shape) != (n, M):
            raise ValueError(f"the operator has shape {result.shape}, but must be (n, M) = {n, M}.")
        return Design.from_operator(result).frame
    vectors = finite_array(result.toarray() if hasattr(result, "toarray") else result, "the array")
    if vectors.shape != (M, n):
        turn = " Transpose it." * (vectors.shape == (n, M))
        raise ValueError(
            f"the array has shape {vectors.shape}, but must be (M, n) = {M, n}, a column for each "
            f"vector.{turn}"
        )
    return Design.from_arrays(vectors, []).frame


def _signal(result: Any, design: Design) -> Complex:
    x = finite_array(result, "the signal")
    if x.shape not in ((design.M,), design.shape):
        raise ValueError(f"the signal has shape {x.shape}, but must have M = {design.M} values.")
    if not x.any():
        raise ValueError("the signal is zero, and so has no relative error. Return another.")
    return x.astype(np.complex128).ravel()


def _readings(result: Any, design: Design, *rest: Any) -> Observation:
    z = finite_array(result, "the readings")
    if z.dtype.kind == "c":
        raise ValueError("the readings are complex. Return intensities, such as abs(b)**2.")
    if z.shape != (design.N,):
        raise ValueError(f"the readings have shape {z.shape}, but must be N = {design.N} values.")
    return Observation(z.astype(np.float64))


def _number(result: Any, *rest: Any) -> float:
    value = result.item() if getattr(result, "shape", None) == () else result
    if not isinstance(value, numbers.Real):
        shape = getattr(value, "shape", None)
        what = f"an array of shape {shape}" if shape else f"a {type(value).__name__}"
        raise ValueError(f"it is {what}. Return one real number.")
    return float(value)


_CHECKS: dict[str, Callable[..., Any]] = {
    "graph": _edges,
    "frame": _frame,
    "signal": _signal,
    "noise": _readings,
    "metric": _number,
}


def from_function(kind: str, label: str, function: Callable[..., Any], scope: Scope) -> Part:
    """A user's function as a part. It runs inside `scope`, and what it returns is checked.

    A solver is left bare, so that only its own time is measured. `run_trial` checks its answer, and
    the caller enters the scope.
    """
    # By its name alone, a function gets the same streams from a file as from a notebook.
    function_name = label.rpartition(":")[2]
    if kind == "solver":
        return Part(function, own=function_name)
    given, count = Part(function), len(ARGUMENTS[kind])
    name = f"The {'noise model' if kind == 'noise' else kind} {label}"

    def draw(*arguments: Any, **settings: Any) -> Any:
        *arguments, rng = arguments  # type: ignore[assignment]
        if kind == "noise":
            arguments = (*arguments[:2], arguments[3])
        seeds.seed_globals(rng)
        with scope():
            try:
                # Whatever it does to its copies, the other parts are unaffected.
                copies = copy.deepcopy(arguments[:count])
                result = function(*copies, **settings, **({"rng": rng} if given.random else {}))
            except (Exception, SystemExit) as error:
                raise PartError(f"{name} raised {type(error).__name__}: {error}") from error
            if result is None:
                raise PartError(f"{name} returned None. End it with a return statement.")
            try:
                return _CHECKS[kind](result, *arguments)
            except (ValueError, TypeError) as error:
                raise PartError(f"{name} returned what cannot be used: {error}") from None

    part = Part(draw, own=function_name)
    part.settings = given.settings
    return part


def from_array(kind: str, values: NDArray[Any], digest: str) -> Part:
    """An edge list, or a matrix F of which each trial draws n rows."""
    if kind == "graph":
        edges = checked_edges(values, int(np.abs(values).max(initial=0)) + 1)

        def check_graph(n: int, c: float) -> None:
            if c and edges.max(initial=0) >= n:
                raise ValueError(
                    f"the edge list has a vertex {edges.max()}, but n = {n}. Number the vertices "
                    "from 0, or raise r."
                )

        return Part(lambda n, c, rng: edges, check_graph, size=lambda n, c: len(edges), own=digest)

    if values.ndim != 2:
        raise ValueError(f"it has shape {values.shape}. Save a matrix with a row for each vector.")

    def check_frame(M: int, n: int) -> None:
        if n > len(values):
            raise ValueError(f"the matrix has {len(values)} rows, and n = {n} are needed. Lower r.")

    def rows(M: int, n: int, rng: np.random.Generator) -> Frame:
        chosen = np.sort(rng.choice(len(values), n, replace=False))
        return MatrixFrame(np.ascontiguousarray(values[chosen], np.complex128))

    return Part(rows, check_frame, own=digest)
