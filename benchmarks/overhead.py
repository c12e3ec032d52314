"""What a campaign costs beyond its trials: python -m benchmarks.overhead [PART ...]."""

import contextlib
import itertools
import multiprocessing
import os
import statistics
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import psutil

from benchmarks.workers import campaign_seconds, timed, two_workers, verdict
from campaign.monitor import progress
from campaign.worker.sandbox import ENVIRONMENT
from tasks.instance import Recipe
from tasks.solvers import choose_solver
from tasks.trial import run_trial, warm_up

SOLVERS, SIZES, SIGMAS = ["procedure_b", "refined"], [32, 64, 128], [0.1, 0.4]
# 100 cells, in each of which the solver finds one vertex, too few, and declines.
TRIVIAL = """trials = {}
solvers = ["procedure_a"]
[grid]
M = 2
r = "0.3:0.02:0.48"
c = 0
cutoff = "0:0.01:0.09"
"""
COMMAND = [sys.executable, "-m", "campaign"]


def mixed(trials: int) -> dict[str, Any]:
    grid = {"M": SIZES, "r": 3, "c": 8, "sigma": SIGMAS}
    return {"trials": trials, "solvers": SOLVERS, "grid": grid}


def bare_loop(trials: range) -> float:
    """The seconds of these trials of `mixed`, with no Dask and no store."""
    warm_up(SOLVERS, ["gaussian"])
    methods, started = [choose_solver(name) for name in SOLVERS], time.perf_counter()
    for recipe, trial in itertools.product([Recipe(M, 3, 8) for M in SIZES], trials):
        instance = recipe.draw(0, trial)
        for sigma in SIGMAS:
            seen = instance.observe("field", sigma)
            for method in methods:
                run_trial(method, instance, seen)
    return time.perf_counter() - started


def bare_seconds(trials: int, processes: int) -> float:
    """The mean time of processes that share the trials, under a worker's thread limits."""
    shares = [range(k, trials, processes) for k in range(processes)]
    with (
        mock.patch.dict(os.environ, ENVIRONMENT),
        ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool,
    ):
        return statistics.mean(pool.map(bare_loop, shares))


def minute() -> None:
    trials = round(120 * 100 / bare_seconds(100, 1))
    alone, pair = bare_seconds(trials, 1), bare_seconds(trials, 2)
    with two_workers() as client:
        campaign_seconds(mixed(20), client)
        seconds = campaign_seconds(mixed(trials), client)
    share = alone / 2 / seconds
    print(f"{12 * trials:,} trials: one bare loop {alone:.1f} s, two {pair:.1f} s,", end=" ")
    print(f"campaign {seconds:.1f} s")
    print(f"{share:.1%} of twice one loop's rate; target 85%: {verdict(share >= 0.85)}")


@contextlib.contextmanager
def watching(url: str) -> Iterator[None]:
    """Fetch the page as often as an open browser does."""
    stop, opener = threading.Event(), urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def watch() -> None:
        while not stop.wait(2):
            with contextlib.suppress(OSError):
                opener.open(url).read()

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def page() -> None:
    """A phase diagram of three panels is the costly kind to draw."""
    grid = {"M": [16, 32, 64], "r": "1:0.1:4", "c": "1:0.05:2"}
    spec, ratios = {"trials": 50, "solvers": ["procedure_a"], "grid": grid}, []
    drawing: list[float] = []

    def render(*arguments: Any, real: Callable[..., str] = progress.render) -> str:
        started = time.thread_time()
        text = real(*arguments)
        drawing.append(time.thread_time() - started)
        return text

    with two_workers() as client:
        campaign_seconds(mixed(5), client)
        url, total = client.dashboard_link.replace("/status", "/campaign"), 0.0
        for _ in range(7):
            with watching(url), mock.patch.object(progress, "render", render):
                shown = campaign_seconds(spec, client)
            with mock.patch.object(progress.LivePage, "ready", False):
                ratios.append(shown / campaign_seconds(spec, client) - 1)
            total += shown
    cost, spread = statistics.median(ratios), f"{min(ratios):+.1%} to {max(ratios):+.1%}"
    print(f"/campaign: {cost:+.1%} time (pairs: {spread}); target 3%: {verdict(cost < 0.03)}")
    print(f"Drawing it takes {sum(drawing) / total:.2%} of one core.")


def trivial(trials: int, folder: str) -> int:
    """Run so many trials from the command line. Returns the driver's peak resident bytes."""
    Path(folder, "s.toml").write_text(TRIVIAL.format(trials // 100))
    command = [*COMMAND, "run", "s.toml", "--workers", "2", "--dashboard", "127.0.0.1:0"]
    quiet, peak = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}, 0
    with psutil.Popen(command, cwd=folder, **quiet) as driver:
        while driver.poll() is None:
            peak = max(peak, driver.memory_info().rss)
            time.sleep(0.05)
    if driver.returncode:
        raise SystemExit("The campaign of trivial trials failed.")
    return peak


def scale() -> None:
    short, _ = timed(lambda folder: trivial(10**6, folder))
    long, peak = timed(lambda folder: trivial(10**7, folder))
    print(f"10 million trivial trials {long:.0f} s, 1 million {short:.1f} s:", end=" ")
    print(f"{long / short:.1f} times; target 12: {verdict(long <= 12 * short)}")
    print(f"The driver's peak is {peak / 1e6:.0f} MB; target 1 GB: {verdict(peak < 1e9)}")


def start() -> None:
    def seconds(*words: str, status: int = 0) -> float:
        def call(folder: str) -> int:
            Path(folder, "bad.toml").write_text(TRIVIAL.format(1) + "sigam = 1")
            return subprocess.run([*COMMAND, *words], cwd=folder, capture_output=True).returncode

        took, found = timed(call)
        if found != status:
            raise SystemExit(f"campaign {' '.join(words)} ended with status {found}.")
        return took

    for words, status in ((["--help"], 0), (["run", "bad.toml"], 2), (["reproduce"], 0)):
        median = statistics.median(seconds(*words, status=status) for _ in range(3))
        print(f"campaign {' '.join(words)}: {median:.2f} s", flush=True)


PARTS = {part.__name__: part for part in (start, minute, page, scale)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
        sys.stdout.flush()
