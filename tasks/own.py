"""Turns a user's function or array into a part, which is called as a built-in part is."""

import contextlib
import copy
import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks import seeds
from tasks.arrays import Complex, Index, Real, finite_array
from tasks.design import Design
from tasks.frames.matrix import MatrixFrame
from tasks.frames.protocol import Frame
from tasks.graphs import checked_edges
from tasks.noise import Observation
from tasks.parts import Part
from tasks.parts.settings import settings_of

#: What a user's function of each kind is called with, before its settings.
ARGUMENTS = {
    "solver": ("design", "intensities"),
    "graph": ("n", "c"),
    "frame": ("M", "n"),
    "signal": ("design",),
    "noise": ("design", "x", "sigma"),
    "metric": ("design", "x", "intensities", "estimate"),
}
#: What a built-in part of each kind is called with. It includes all of the above.
_BUILTIN_ARGUMENTS = {
    "graph": ("n", "c", "rng"),
    "frame": ("M", "n", "rng"),
    "signal": ("design", "rng"),
    "noise": ("design", "x", "b", "sigma", "rng"),
    "metric": ("design", "x", "intensities", "estimate", "rng"),
}
#: A user's function that has a keyword-only parameter of such a name is given its trial's value.
COORDINATES = ("M", "r", "c", "sigma", "trial")
#: Gives the context in which a user's function must run, such as its working folder.
Scope = Callable[[], contextlib.AbstractContextManager[Any]]


class PartError(Exception):
    """A user's part raised, or returned what it must not. The message names it."""


def _as_edges(result: Any, n: int) -> Index:
    """The (E, 2) edges of a NetworkX graph, a sparse adjacency matrix or a collection of pairs."""
    if hasattr(result, "nodes") and hasattr(result, "edges"):
        nodes = list(result.nodes)
        if set(nodes) <= set(range(n)):
            return checked_edges(list(result.edges()), n)
        if len(nodes) != n:
            raise ValueError(f"it has {len(nodes)} nodes, but n = {n}. Number them 0 to {n - 1}.")
        numbering = {node: k for k, node in enumerate(nodes)}
        return checked_edges([(numbering[i], numbering[j]) for i, j in result.edges()], n)
    if hasattr(result, "tocoo"):
        if result.shape != (n, n):
            raise ValueError(f"the adjacency matrix has shape {result.shape}, but n = {n}.")
        pairs = np.sort(np.column_stack(result.nonzero()), axis=1)
        return checked_edges(np.unique(pairs, axis=0), n)
    return checked_edges(sorted(result) if isinstance(result, set | frozenset) else result, n)


def _as_frame(result: Any, M: int, n: int) -> Frame:
    """The frame of an (n, M) linear operator, or of a dense or sparse (M, n) array of vectors."""
    if hasattr(result, "matvec"):
        if tuple(result.shape) != (n, M):
            raise ValueError(f"the operator has shape {result.shape}, but must be (n, M) = {n, M}.")
        return Design.from_operator(result).frame
    vectors = finite_array(result.toarray() if hasattr(result, "toarray") else result, "the array")
    if vectors.shape != (M, n):
        advice = " Transpose it." if vectors.shape == (n, M) else ""
        raise ValueError(
            f"the array has shape {vectors.shape}, but must be (M, n) = {M, n}, a column for each "
            f"vector.{advice}"
        )
    return Design.from_arrays(vectors, []).frame


def _as_signal(result: Any, design: Design) -> Complex:
    """A flat signal, from M values that are flat or have the design's shape."""
    x = finite_array(result, "the signal")
    if x.shape not in ((design.M,), design.shape):
        raise ValueError(f"the signal has shape {x.shape}, but must have M = {design.M} values.")
    if not x.any():
        raise ValueError("the signal is zero, and so has no relative error. Return another.")
    return x.astype(np.complex128).ravel()


def _as_observation(result: Any, design: Design) -> Observation:
    """An observation, from N real readings."""
    z = finite_array(result, "the readings")
    if z.dtype.kind == "c":
        raise ValueError("the readings are complex. Return intensities, such as abs(b)**2.")
    if z.shape != (design.N,):
        raise ValueError(f"the readings have shape {z.shape}, but must be N = {design.N} values.")
    return Observation(z.astype(np.float64))


def _as_vector(result: Any) -> Real | Complex:
    """A new vector of floats or of complex numbers, with NaN for any masked entry."""
    try:
        vector = np.asanyarray(result)
    except ValueError:
        raise ValueError("it is ragged. Return one real number, or a flat vector.") from None
    if vector.ndim > 1:
        raise ValueError(
            f"it is an array of shape {vector.shape}. Return one real number, or a vector, as "
            "`ravel` makes."
        )
    if vector.ndim == 0 or vector.dtype.kind not in "biufc":
        what = type(result).__name__ + (f" of {vector.dtype} values" if vector.ndim else "")
        raise ValueError(f"it is a {what}. Return one real number, or a vector of numbers.")
    dtype = np.complex128 if vector.dtype.kind == "c" else np.float64
    return np.asarray(np.ma.filled(vector.astype(dtype), np.nan))


def _as_measurement(result: Any) -> float | Real | Complex:
    """A metric's value: a float, from a real number or an array of no dimensions, or a vector."""
    value = result.item() if getattr(result, "shape", None) == () else result
    return float(value) if isinstance(value, numbers.Real) else _as_vector(value)


def _checked_result(kind: str, result: Any, arguments: dict[str, Any]) -> Any:
    """A user's result in the form that a built-in part returns for these `arguments`."""
    if kind == "graph":
        return _as_edges(result, arguments["n"])
    if kind == "frame":
        return _as_frame(result, arguments["M"], arguments["n"])
    if kind == "signal":
        return _as_signal(result, arguments["design"])
    if kind == "noise":
        return _as_observation(result, arguments["design"])
    return _as_measurement(result)


def asked_coordinates(function: Callable[..., Any]) -> tuple[str, ...]:
    """The `COORDINATES` that a function asks for. What a `partial` binds keeps its value."""
    bound = function.keywords if isinstance(function, functools.partial) else {}
    return tuple(
        name for name in settings_of(function) if name in COORDINATES and name not in bound
    )


def from_function(kind: str, label: str, function: Callable[..., Any], scope: Scope) -> Part:
    """A user's function as a part. It runs inside `scope`, and what it returns is checked.

    `kind` is a key of `ARGUMENTS`, and `label` is the function's name or "file.py:name".

    A solver is not wrapped, so that only its own time is measured. `run_trial` checks its answer,
    and the caller enters the scope.
    """
    # The file is left out, so that a function gets the same streams from a file as from a notebook.
    function_name = label.rpartition(":")[2]
    asks = asked_coordinates(function)
    unwrapped = Part(function, own=function_name, asks=asks)
    if kind == "solver":
        return unwrapped
    title = f"The noise model {label}" if kind == "noise" else f"The {kind} {label}"

    def draw(*values: Any, **settings: Any) -> Any:
        arguments = dict(zip(_BUILTIN_ARGUMENTS[kind], values, strict=True))
        seeds.seed_globals(arguments["rng"])
        if unwrapped.random:
            settings["rng"] = arguments["rng"]
        with scope():
            try:
                # The function gets copies, so that it cannot change what the other parts are given.
                copies = copy.deepcopy([arguments[name] for name in ARGUMENTS[kind]])
                result = function(*copies, **settings)
            except (Exception, SystemExit) as error:
                raise PartError(f"{title} raised {type(error).__name__}: {error}") from error
            if result is None:
                raise PartError(f"{title} returned None. End it with a return statement.")
            try:
                return _checked_result(kind, result, arguments)
            except (ValueError, TypeError) as error:
                raise PartError(f"{title} returned what cannot be used: {error}") from None

    part = Part(draw, own=function_name, asks=asks)
    part.settings = unwrapped.settings
    return part


def _fixed_graph(edge_list: NDArray[Any], digest: str) -> Part:
    """The graph model that always gives these (E, 2) edges."""
    least_vertex_count = int(np.abs(edge_list).max(initial=0)) + 1
    edges = checked_edges(edge_list, least_vertex_count)

    def check(n: int, c: float) -> None:
        if c and edges.max(initial=0) >= n:
            raise ValueError(
                f"the edge list has a vertex {edges.max()}, but n = {n}. Number the vertices "
                "from 0, or raise r."
            )

    return Part(lambda n, c, rng: edges, check, size=lambda n, c: len(edges), own=digest)


def _random_rows(matrix: NDArray[Any], digest: str) -> Part:
    """The frame model that draws n rows of a matrix with M columns, and keeps their order."""
    if matrix.ndim != 2:
        raise ValueError(f"it has shape {matrix.shape}. Save a matrix with a row for each vector.")

    def check(M: int, n: int) -> None:
        if n > len(matrix):
            raise ValueError(f"the matrix has {len(matrix)} rows, and n = {n} are needed. Lower r.")

    def draw(M: int, n: int, rng: np.random.Generator) -> Frame:
        rows = np.sort(rng.choice(len(matrix), n, replace=False))
        return MatrixFrame(np.ascontiguousarray(matrix[rows], np.complex128))

    return Part(draw, check, own=digest)


def from_array(kind: str, values: NDArray[Any], digest: str) -> Part:
    """A user's edge list as a graph, or matrix as a frame. `digest` is the hash of the values."""
    if kind == "graph":
        return _fixed_graph(values, digest)
    return _random_rows(values, digest)
