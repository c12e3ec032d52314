"""Checks of a grid as a whole, once each of its values is known to be good.

No check builds the grid, which may be too large for that.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from campaign.errors import blaming
from campaign.spec.names import OTHER_COORDINATES, VARIABLES, Grid, values_of
from campaign.spec.parts import Entry
from campaign.spec.records import PartKey
from tasks.arrays import norm
from tasks.instance import Recipe
from tasks.noise import NOISES, check_sigma
from tasks.parts import Part
from tasks.results import INSTANCE_KEYS, as_text

#: The most trials in a cell. Counts for a cell are held as 32-bit integers.
MAX_TRIALS = 10**8
#: The most designs. Each is checked in a Python loop before a run, which must stay quick.
MAX_DESIGNS = 100_000
#: The most variants. Every worker is sent all of them, and prepares each.
MAX_VARIANTS = 100_000
#: The most cells. The driver holds several numbers for each in memory.
MAX_CELLS = 10**7
#: The most trials in a store. The driver holds a byte for each in memory.
MAX_RESULTS = 10**9
#: The most metrics. A worker sets aside room for this many in each row of results.
MAX_METRICS = 32

#: A frame's file gets a warning if the typical norm of its rows is further from 1 than this
#: factor, since the same sigma then means a clearly different level of noise.
_ROW_NORM_FACTOR = 2

#: The parts of a spec, by kind and label.
Parts = Mapping[PartKey, Entry]
#: Stands in for a user's function, which the checks do not run. It accepts every size.
_ANY_PART = Part(lambda: None, own="unknown")


def check_size(grid: Grid, solvers: int, trials: int, metrics: int = 0) -> None:
    """Refuse a grid that is too large for a store, with these counts of the other things."""
    sizes = {key: len(values_of(entry)) for key, entry in grid.items()}
    designs = math.prod(sizes[key] for key in INSTANCE_KEYS)
    cells = math.prod(sizes.values()) * solvers
    for count, limit, what in (
        (cells * trials, MAX_RESULTS, "trials in all"),
        (metrics, MAX_METRICS, "metrics"),
        (cells, MAX_CELLS, "cells"),
        (designs, MAX_DESIGNS, "designs (combinations of M, r, c, graph, frame, growth, signal)"),
        (cells // designs, MAX_VARIANTS, "combinations of sigma, noise, solver and settings"),
    ):
        if count > limit:
            raise ValueError(
                f"[grid] comes to {count:,} {what}, over the limit of {limit:,} for a store. "
                "Use fewer values or trials, or split the campaign."
            )


def check_dimensions(dimensions: Mapping[str, str], names: Iterable[str]) -> None:
    """Refuse a metric whose dimension has the name of something else in the store.

    `dimensions` has the dimension of each vector, and `names` are the grid's keys and the metrics.
    """
    taken = {*names, *VARIABLES, *OTHER_COORDINATES}
    for label, dimension in dimensions.items():
        if dimension in taken:
            raise ValueError(
                f'the vectors of {label} lie along "{dimension}", but a setting, a metric or an '
                f"axis has that name too. Rename one of the two, or leave out {label}."
            )


def _combinations(grid: Grid, *keys: str) -> Iterator[tuple[Any, ...]]:
    """Every combination of the values of these keys."""
    return product(*(values_of(grid[key]) for key in keys))


def check_noise(grid: Grid, parts: Parts, where: str) -> None:
    """Refuse a noise model that does not allow the grid's sigma, or does not fit a yardstick."""
    largest_sigma = float(values_of(grid["sigma"])[-1])
    solvers = [part for part in parts.values() if part.kind == "solver"]
    for noise in map(str, values_of(grid["noise"])):
        model = parts["noise", noise].builtin
        if model:
            with blaming(f"{where} sigma"):
                check_sigma(noise, largest_sigma)
        if model and not model.settings and largest_sigma == 0:
            continue  # There is no noise, and that fits every yardstick.
        gives = model.gives if model else None
        for solver in solvers:
            needs = solver.builtin.needs if solver.builtin else None
            if needs and needs != gives:
                fitting = [name for name, other in NOISES.items() if other.gives == needs]
                raise ValueError(
                    f'{where} noise: the yardstick {solver.label} does not fit "{noise}". '
                    f"Set noise to {' or '.join(fitting)}, or remove {solver.label} from solvers."
                )


def _for_checking(entry: Entry) -> Any:
    """What a recipe takes for this part, without running any code of the user's."""
    return _ANY_PART if entry.code else entry.loaded()


def _recipes(grid: Grid, parts: Parts) -> Iterator[Recipe]:
    """Every recipe of a grid. They can be checked and sized, but not drawn."""
    for graph, frame, growth, signal in _combinations(grid, "graph", "frame", "growth", "signal"):
        entries = parts["graph", graph], parts["frame", frame], parts["signal", signal]
        graph_part, frame_part, signal_part = map(_for_checking, entries)
        settings = {key for entry in entries if not entry.code for key in entry.settings}
        keys = sorted(settings & grid.keys())
        for M, r, c, *values in _combinations(grid, "M", "r", "c", *keys):
            yield Recipe(
                M=M,
                r=r,
                c=c,
                graph=graph_part,
                frame=frame_part,
                growth=growth,
                signal=signal_part,
                settings=dict(zip(keys, values, strict=True)),
            )


def _key_at_fault(recipe: Recipe) -> str:
    """For a recipe that cannot be drawn: "c" if it could be without edges, and otherwise "r"."""
    try:
        replace(recipe, c=0, graph=_ANY_PART).check()
    except ValueError:
        return "r"
    return "c"


def check_designs(grid: Grid, parts: Parts, where: str) -> None:
    """Refuse a grid with a design that cannot be drawn, such as one with c above n."""
    for recipe in _recipes(grid, parts):
        try:
            recipe.check()
        except ValueError as error:
            at = f"at M = {recipe.M}, r = {as_text(recipe.r)}"
            raise ValueError(f"{where} {_key_at_fault(recipe)}: {at}, {error}") from None


def largest_recipe(grids: Iterable[Grid], parts: Parts, largest_M: float = math.inf) -> Recipe:
    """The recipe that needs most memory, among those whose M is at most `largest_M`."""
    candidates: list[Recipe] = []
    for grid in grids:
        sizes = [int(M) for M in values_of(grid["M"]) if int(M) <= largest_M]
        if sizes:
            corner = {"M": max(sizes), "r": values_of(grid["r"])[-1], "c": values_of(grid["c"])[-1]}
            candidates += _recipes(grid | corner, parts)
    return max(candidates, key=Recipe.memory)


def check_memory(recipe: Recipe, available: float, whose: str, fix: str) -> None:
    """Refuse a recipe that needs more than `available` bytes. The rest is for the message."""
    if recipe.memory() > available:
        raise ValueError(
            f"[grid] M: one trial at M = {recipe.M}, r = {as_text(recipe.r)}, "
            f"c = {as_text(recipe.c)} needs about {recipe.memory() / 2**30:,.2f} GiB of memory, "
            f"but {whose} has {available / 2**30:,.2f} GiB. Lower M, r or c, or {fix}."
        )


def cautions(grid: Grid, parts: Parts) -> Iterator[str]:
    """A warning for each thing that is allowed, but may not be what the user meant."""
    for part in parts.values():
        if part.kind == "frame" and part.file and any(values_of(grid["sigma"])):
            row_norm = norm(part.file.values) / len(part.file.values) ** 0.5
            if not 1 / _ROW_NORM_FACTOR < row_norm < _ROW_NORM_FACTOR:
                yield (
                    f"The rows of {part.label} have a norm of about {row_norm:.3g}, but the "
                    "built-in noise models measure sigma against rows of norm 1. Scale the matrix, "
                    "if that is what you mean."
                )
