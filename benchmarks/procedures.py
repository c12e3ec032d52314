"""The paper's procedures against a dense implementation, and at large sizes.

Run as `python -m benchmarks.procedures`. Both sides of a ratio take turns in one run, on one
thread, and are timed by the processor time that they use.
"""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import psutil
from threadpoolctl import threadpool_limits

import tasks
from tasks.instance import Recipe
from tasks.solvers import choose_solver
from tasks.trial import run_trial, warm_up
from tests import dense

SIGMA = 0.4


class Row(NamedTuple):
    what: str
    figures: str
    ratio: float
    target: str = ""
    met: bool | None = None


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    started = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - started) / repeats


def agreeing(error: float, limit: float, what: str) -> None:
    """A fast wrong answer is not a result."""
    if not error < limit:
        raise SystemExit(f"{what} is off by {error:.1e}, so its time means nothing.")


def against_dense(M: int, instances: int, repeats: int, target: int) -> Row:
    ours, theirs = [], []
    for trial in range(instances):
        instance = Recipe(M, 3, 8).draw(0, trial)
        design, z = instance.design, instance.observe("field", SIGMA).intensities
        fast = partial(tasks.retrieve, design, z, "procedure_b")
        plain = partial(dense.procedure_b, design.vectors, design.edges, z)
        started = time.process_time()
        answers = [plain() for _ in range(repeats)]
        theirs.append((time.process_time() - started) / repeats)
        agreeing(tasks.relative_error(fast().x, answers[0]["x"]), 1e-6, "Procedure B")
        ours.append(seconds(fast, 5 * repeats))
    ratio = statistics.median(slow / quick for slow, quick in zip(theirs, ours, strict=True))
    figures = f"{1e3 * statistics.median(theirs):.3g} ms / {1e3 * statistics.median(ours):.3g} ms"
    return Row(
        f"Procedure B, M = {M}: dense / ours", figures, ratio, f">= {target}", ratio >= target
    )


def whole_trial(M: int, trial: int = 0) -> None:
    instance = Recipe(M, 3, 8).draw(0, trial)
    result, _ = run_trial(choose_solver("procedure_b"), instance, instance.observe("field", SIGMA))
    agreeing(result.error, 0.5, "Procedure B")


def peak_of_trial(M: int) -> tuple[int, int]:
    """The resident bytes of this process when ready to start, and at their most."""
    with threadpool_limits(1):
        warm_up(["procedure_b"], ["gaussian"])
        ready = psutil.Process().memory_info().rss
        whole_trial(M)
    unit = 1 if sys.platform == "darwin" else 1024
    return ready, unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def large_trial_memory(M: int = 4096) -> Row:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        ready, peak = pool.apply(peak_of_trial, (M,))
    frame = 16 * M * Recipe(M, 3, 8).n
    figures = f"{peak >> 20} MiB ({ready >> 20} idle) / {frame >> 20} MiB"
    return Row(
        f"One trial, M = {M}: peak / frame", figures, peak / frame, "<= 2", peak <= 2 * frame
    )


def growth(
    small: Callable[[], object], large: Callable[[], object], rounds: int
) -> tuple[str, float]:
    """The median times of the two, as text, and their ratio."""
    pairs = [(seconds(small), seconds(large)) for _ in range(rounds)]
    short, long = map(statistics.median, zip(*pairs, strict=True))
    return f"{long:.3g} s / {short:.3g} s", long / short


def large_trial_time() -> Row:
    figures, ratio = growth(partial(whole_trial, 1024), partial(whole_trial, 4096), rounds=3)
    return Row("One trial: M = 4096 / M = 1024", figures, ratio, "about 16")


def fourier_retrieval(M: int) -> Callable[[], tasks.Estimate]:
    instance = Recipe(M, 3, 8, frame="dft").draw(0, 0)
    run = partial(tasks.retrieve, instance.design, instance.clean, "procedure_a")
    agreeing(tasks.relative_error(run().x, instance.signal), 1e-8, "Procedure A")
    return run


def fourier_time() -> Row:
    figures, ratio = growth(fourier_retrieval(2**15), fourier_retrieval(2**18), rounds=9)
    return Row("Procedure A, DFT: M = 2^18 / M = 2^15", figures, ratio, "<= 12", ratio <= 12)


def regular_graph_time() -> Row:
    small, large = (partial(tasks.draw_graph, "regular", n, 8, rng=0) for n in (10**5, 10**6))
    return Row("8-regular graph: n = 10^6 / n = 10^5", *growth(small, large, rounds=3))


def rows() -> Iterator[Row]:
    yield large_trial_memory()  # First, since a child's peak starts from its parent's.
    warm_up(["procedure_a", "procedure_b"], ["gaussian", "dft"])
    yield against_dense(16, instances=30, repeats=10, target=4)
    yield against_dense(128, instances=15, repeats=2, target=40)
    yield against_dense(512, instances=3, repeats=1, target=150)
    yield large_trial_time()
    yield fourier_time()
    yield regular_graph_time()


def main() -> None:
    print(f"r = 3, c = 8; Procedure B under field noise, sigma = {SIGMA}; Procedure A noiseless")
    print(f"{'what':40}{'figures':34}{'ratio':>7}  target")
    with threadpool_limits(1):
        for row in rows():
            verdict = {None: "", True: "met", False: "MISSED"}[row.met]
            line = f"{row.what:40}{row.figures:34}{row.ratio:7.1f}  {row.target:10}{verdict}"
            print(line.rstrip(), flush=True)


if __name__ == "__main__":
    main()
