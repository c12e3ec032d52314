"""What makes a grid of good values impossible as a whole. Nothing here builds the grid."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

from campaign.errors import blaming
from campaign.spec.names import DESIGN_KEYS, Grid, show, values_of
from tasks.constructions import vertex_count
from tasks.frames import FRAMES
from tasks.graphs import GRAPHS
from tasks.noise import NOISES, check_sigma
from tasks.solvers import YARDSTICKS
from tasks.trial import Recipe

MAX_TRIALS = 10**8
MAX_DESIGNS = 100_000
MAX_VARIANTS = 100_000
MAX_CELLS = 10**7
MAX_RESULTS = 10**9


def check_size(grid: Grid, solvers: int, trials: int) -> None:
    sizes = {key: len(values_of(entry)) for key, entry in grid.items()}
    designs = math.prod(sizes[key] for key in DESIGN_KEYS)
    cells = math.prod(sizes.values()) * solvers
    for count, limit, what in (
        (cells * trials, MAX_RESULTS, "trials in all"),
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


def check_noise(grid: Grid, solvers: Sequence[str]) -> None:
    sigma = float(values_of(grid["sigma"])[-1])
    for (noise,) in _each(grid, "noise"):
        with blaming("[grid] sigma"):
            check_sigma(noise, sigma)
        for name in solvers:
            if sigma and name in YARDSTICKS and NOISES[noise].gives != YARDSTICKS[name].needs:
                fits = [
                    key for key, model in NOISES.items() if model.gives == YARDSTICKS[name].needs
                ]
                raise ValueError(
                    f'[grid] noise: the yardstick {name} does not fit "{noise}". '
                    f"Set noise to {' or '.join(fits)}, or remove {name} from solvers."
                )


def check_designs(grid: Grid) -> None:
    graphs = [(GRAPHS[graph].check, c) for graph, c in _each(grid, "graph", "c")]
    frames = [FRAMES[frame].check for (frame,) in _each(grid, "frame")]
    for M, r, growth in _each(grid, "M", "r", "growth"):
        key = "r"
        try:
            n = vertex_count(M, r, growth)
            for check in frames:
                check(M, n)
            key = "c"
            for check, c in graphs:
                check(n, c)
        except ValueError as error:
            raise ValueError(f"[grid] {key}: at M = {M}, r = {show(r)}, {error}") from None


def largest_trial(grid: Grid) -> Recipe:
    M, r, c = (values_of(grid[key])[-1] for key in "Mrc")
    kinds = _each(grid, "graph", "frame", "growth")
    return max((Recipe(int(M), float(r), float(c), *kind) for kind in kinds), key=Recipe.memory)


def check_memory(grid: Grid, available: float, whose: str, fix: str) -> None:
    recipe = largest_trial(grid)
    if recipe.memory() > available:
        raise ValueError(
            f"[grid] M: one trial at M = {recipe.M}, r = {show(recipe.r)}, c = {show(recipe.c)} "
            f"needs about {recipe.memory() / 2**30:,.2f} GiB of memory, but {whose} has "
            f"{available / 2**30:,.2f} GiB. Lower M, r or c, or {fix}."
        )
