"""The error of `refined` against the Cramer-Rao bound, and against the best other solver.

Every figure in a row comes from the same instances, at r = 3 and c = 8.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from tasks.arrays import Real
from tasks.instance import Recipe
from tasks.solvers import SOLVERS, choose_solver
from tasks.trial import run_trial

SIGMAS = (0.01, 0.1, 0.4, 1.0)
# Trials for each M. An error varies less from trial to trial as M grows.
BOUND_TRIALS = {32: 500, 128: 150}
RIVAL_TRIALS = {32: 100, 128: 25}
BOUND_TARGET, RIVAL_TARGET = 1.05, 1.02


def errors(names: Sequence[str], M: int, noise: str, sigma: float, trials: int) -> Real:
    """A row for each trial and a column for each solver."""
    recipe, methods = Recipe(M, r=3, c=8), [choose_solver(name) for name in names]
    rows = []
    for trial in range(trials):
        instance = recipe.draw(0, trial)
        seen = instance.observe(noise, sigma)
        rows.append([run_trial(method, instance, seen)[0].error for method in methods])
    return np.array(rows)


def verdict(ratio: float, target: float) -> str:
    return f"{ratio:>8.3f}  {'met' if ratio <= target else 'MISSED'}"


def against_the_bound() -> None:
    print(f"RMS error under intensity_relative; target: at most {BOUND_TARGET} times the bound")
    print(f"{'M':>4}{'sigma':>7}{'trials':>8}{'refined':>10}{'bound':>10}{'ratio':>8}")
    for (M, trials), sigma in itertools.product(BOUND_TRIALS.items(), SIGMAS):
        table = errors(["refined", "cramer_rao"], M, "intensity_relative", sigma, trials)
        ours, bound = np.sqrt((table**2).mean(axis=0))
        row = f"{M:>4}{sigma:>7g}{trials:>8}{ours:>10.5f}{bound:>10.5f}"
        print(row + verdict(ours / bound, BOUND_TARGET), flush=True)


def against_the_rivals() -> None:
    rivals = [name for name in SOLVERS if name != "refined"]
    print(f"Median error; target: at most {RIVAL_TARGET} times that of the best other solver")
    head = f"{'noise':<8}{'M':>4}{'sigma':>7}{'trials':>8}{'refined':>10}{'other':>10}"
    print(f"{head}  {'which':<24}{'ratio':>8}")
    cells = itertools.product(("field", "poisson"), RIVAL_TRIALS.items(), SIGMAS)
    for noise, (M, trials), sigma in cells:
        ours, *theirs = np.median(errors(["refined", *rivals], M, noise, sigma, trials), axis=0)
        best, name = min(zip(theirs, rivals, strict=True))
        row = f"{noise:<8}{M:>4}{sigma:>7g}{trials:>8}{ours:>10.5f}{best:>10.5f}  {name:<24}"
        print(row + verdict(ours / best, RIVAL_TARGET), flush=True)


def main() -> None:
    with threadpool_limits(1):
        against_the_bound()
        print()
        against_the_rivals()


if __name__ == "__main__":
    main()
