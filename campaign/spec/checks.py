"""What makes a grid of good values impossible as a whole. Nothing here builds the grid."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from campaign.errors import blaming
from campaign.spec.names import Grid, show, values_of
from campaign.spec.parts import Entry
from tasks.arrays import norm
from tasks.instance import Recipe
from tasks.noise import NOISES, check_sigma
from tasks.parts import Part
from tasks.results import INSTANCE_KEYS

MAX_TRIALS = 10**8
MAX_DESIGNS = 100_000
MAX_VARIANTS = 100_000
MAX_CELLS = 10**7
MAX_RESULTS = 10**9
MAX_METRICS = 32

Parts = Mapping[tuple[str, str], Entry]
_UNKNOWN = Part(lambda: None, own="unknown")


def check_size(grid: Grid, solvers: int, trials: int, metrics: int = 0) -> None:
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


def _each(grid: Grid, *keys: str) -> Any:
    return product(*(values_of(grid[key]) for key in keys))


def check_noise(grid: Grid, parts: Parts, where: str) -> None:
    sigma = float(values_of(grid["sigma"])[-1])
    solvers = [part for part in parts.values() if part.kind == "solver"]
    for (noise,) in _each(grid, "noise"):
        model = parts["noise", noise].builtin
        if model:
            with blaming(f"{where} sigma"):
                check_sigma(noise, sigma)
        silent = model and not model.settings and not sigma
        for solver in solvers:
            needs = solver.builtin and solver.builtin.needs
            if needs and not silent and needs != (model and model.gives):
                fits = [key for key, model in NOISES.items() if model.gives == needs]
                raise ValueError(
                    f'{where} noise: the yardstick {solver.label} does not fit "{noise}". '
                    f"Set noise to {' or '.join(fits)}, or remove {solver.label} from solvers."
                )


def _recipes(grid: Grid, parts: Parts) -> Iterator[Recipe]:
    """Every design, with stand-ins for a user's functions, which are not run here."""
    for graph, frame, growth, signal in _each(grid, "graph", "frame", "growth", "signal"):
        entries = parts["graph", graph], parts["frame", frame], parts["signal", signal]
        loaded: list[Any] = [_UNKNOWN if entry.code else entry.loaded() for entry in entries]
        keys = sorted({key for e in entries if not e.code for key in e.settings if key in grid})
        for M, r, c, *values in _each(grid, "M", "r", "c", *keys):
            settings = dict(zip(keys, values, strict=True))
            yield Recipe(M, r, c, loaded[0], loaded[1], growth, loaded[2], settings)


def check_designs(grid: Grid, parts: Parts, where: str) -> None:
    for recipe in _recipes(grid, parts):
        try:
            recipe.check()
        except ValueError as error:
            try:
                replace(recipe, c=0, graph=_UNKNOWN).check()
                key = "c"
            except ValueError:
                key = "r"
            at = f"at M = {recipe.M}, r = {show(recipe.r)}"
            raise ValueError(f"{where} {key}: {at}, {error}") from None


def largest_trial(grids: Iterable[Grid], parts: Parts, most: float = math.inf) -> Recipe:
    """The recipe that needs most memory, among those whose M is at `most` this."""
    corners = [
        grid | {key: values_of(grid[key])[-1] for key in "rc"} | {"M": max(sizes)}
        for grid in grids
        if (sizes := [int(M) for M in values_of(grid["M"]) if int(M) <= most])
    ]
    return max((recipe for grid in corners for recipe in _recipes(grid, parts)), key=Recipe.memory)


def check_memory(recipe: Recipe, available: float, whose: str, fix: str) -> None:
    if recipe.memory() > available:
        raise ValueError(
            f"[grid] M: one trial at M = {recipe.M}, r = {show(recipe.r)}, c = {show(recipe.c)} "
            f"needs about {recipe.memory() / 2**30:,.2f} GiB of memory, but {whose} has "
            f"{available / 2**30:,.2f} GiB. Lower M, r or c, or {fix}."
        )


def cautions(grid: Grid, parts: Parts) -> Iterator[str]:
    """What is allowed, but may not be what was meant."""
    for part in parts.values():
        if part.kind == "frame" and part.file and any(values_of(grid["sigma"])):
            length = norm(part.file.values) / len(part.file.values) ** 0.5
            if not 0.5 < length < 2:
                yield (
                    f"The rows of {part.label} have a norm of about {length:.3g}, but the built-in "
                    "noise models measure sigma against rows of norm 1. Scale the matrix, if that "
                    "is what you mean."
                )
