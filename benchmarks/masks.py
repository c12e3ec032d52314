"""Retrieval from masks: against solvephase, at a million entries, at the bound, and from few masks.

Every solver may use all the cores. Times are of `tasks.retrieve` with no setting, from patterns and
with its checks, so to an error near 1e-13. solvephase is handed its operator ready made, and stops
just under 1e-6.
"""

import functools
import math
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import solvephase

import tasks
from tasks.arrays import Complex, Real
from tasks.instance import Recipe
from tasks.solvers import choose_solver
from tasks.trial import run_trial

SIDE, EXACT, TRIALS = 128, 1e-6, 3
# Every method, and L-BFGS under both of its losses.
PEERS: dict[str, dict[str, str]] = {
    **{f"lbfgs, {loss}": {"method": "lbfgs", "loss": loss} for loss in ("amplitude", "intensity")},
    **{method: {"method": method} for method in ("raf", "taf", "twf", "wf")},
}


def drawn(side: int, r: int, c: int, seed: int) -> tuple[tasks.Design, Complex, Real]:
    design = tasks.design_masks((side, side), r, c, rng=seed)
    x = tasks.draw_signal(design, rng=seed + 100)
    return design, x, design.patterns(design.measure(x))


def timed(solve: Callable[[], Any], x: Complex, repeats: int) -> float:
    """The least wall time of a few runs, or infinity if the estimate is not exact."""
    best = math.inf
    for _ in range(repeats):
        started = time.perf_counter()
        found = solve().x.ravel()
        best = min(best, time.perf_counter() - started)
    exact = abs(found).max() < 1e100 and tasks.relative_error(found, x) < EXACT
    return best if exact else math.inf


def ours(side: int, r: int, c: int, seed: int, repeats: int, **settings: float) -> float:
    design, x, patterns = drawn(side, r, c, seed)
    return timed(lambda: tasks.retrieve(design, patterns, **settings), x, repeats)


def peer(name: str, seed: int, repeats: int) -> float:
    design, x, patterns = drawn(SIDE, 6, 0, seed)
    operator = solvephase.CodedDiffractionOperator(design.masks)
    solve = functools.partial(solvephase.wirtinger, operator, patterns, seed=0, **PEERS[name])
    return timed(functools.partial(solve, tol=EXACT / 3), x, repeats)


def row(what: str, value: float, target: float, most: bool = False, note: str = "") -> None:
    verdict = "met" if (value <= target if most else value >= target) else "MISSED"
    print(
        f"{what:<58}{value:>8.3g}{'<=' if most else '>=':>4} {target:<5g}{verdict:<8}{note}",
        flush=True,
    )


def against_solvephase() -> None:
    first = {name: peer(name, 0, 1) for name in PEERS}
    print("solvephase, 6 plain masks, s:", ", ".join(f"{k} {v:.2f}" for k, v in first.items()))
    name = min(first, key=first.__getitem__)
    rounds = [
        (
            peer(name, seed, 2),
            ours(SIDE, 6, 0, seed, 4),
            ours(SIDE, 6, 0, seed, 4, tolerance=EXACT / 3),
            ours(SIDE, 1, 4, seed, 10),
        )
        for seed in range(TRIALS)
    ]
    theirs, *times = np.mean(rounds, axis=0)
    cases = (("6 plain masks", 5), ("  at its tolerance", 5), ("7 polarized masks", 50))
    for (what, target), seconds in zip(cases, times, strict=True):
        note = f"{1e3 * seconds:.1f} ms against {1e3 * theirs:.0f} ms"
        row(f"{what}, times faster than {name}", theirs / seconds, target, note=note)


def a_million_entries() -> None:
    design, _, patterns = drawn(1024, 1, 4, 0)
    tracemalloc.start()
    tasks.retrieve(design, patterns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    row("1024 x 1024, 7 masks: peak memory over the patterns'", peak / patterns.nbytes, 6, True)
    rounds = [(ours(256, 1, 4, seed, 8), ours(1024, 1, 4, seed, 2)) for seed in range(TRIALS)]
    small, large = np.mean(rounds, axis=0)
    growth = 16 * math.log(7 * 1024**2) / math.log(7 * 256**2)
    note = f"{1e3 * large:.0f} ms against {1e3 * small:.1f} ms"
    row("  its time over N log N from 256 x 256", large / small / growth, 1.5, True, note)


def errors(solver: str, recipe: Recipe, sigma: float, trials: int) -> Real:
    method, instances = choose_solver(solver), (recipe.draw(0, trial) for trial in range(trials))
    return np.array(
        [
            run_trial(method, one, one.observe("intensity_relative", sigma))[0].error
            for one in instances
        ]
    )


def accuracy() -> None:
    recipe = Recipe(120, 2, 4, "shifts", "masks")
    found, bound = (
        np.linalg.norm(errors(name, recipe, 0.1, 200)) for name in ("refined", "cramer_rao")
    )
    row("14 masks, M = 120, sigma = 0.1: error over the bound", found / bound, 1.05, True)
    recipe = Recipe(1024, 4, 0, "shifts", "masks", settings={"mask": "quaternary"})
    rate = (errors("refined", recipe, 0, 100) < 1e-5).mean()
    row("4 plain quaternary masks, M = 1024: success, %", 100 * rate, 90)


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)  # Some of solvephase's methods diverge.
    ours(16, 1, 4, 0, 1)  # To load the kernels.
    against_solvephase()
    a_million_entries()
    accuracy()


if __name__ == "__main__":
    main()
