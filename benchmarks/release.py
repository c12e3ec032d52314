"""This checkout beside the latest release, 25e89e4, on the same instances and taking turns.

The release is unpacked from git into a temporary folder. Each side is this file run as a server on
its own source, so it calls only what both have. Name rows to run fewer: solvers, noiseless,
stability. Compiling is always timed, since both sides start from an empty cache.
"""

import contextlib
import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

RELEASE, ROOT = "25e89e4", Path(__file__).parents[1]
#: The targets are speed-ups. Numba's public interface may cost a tenth of a solve, and may double
#: the compiling.
SOLVING, COMPILING = 0.91, 0.5
SOLVERS = [("refined", 16), ("refined", 64), ("refined", 128), ("procedure_b", 128)]
#: How many rounds each preset is timed for.
PRESETS = {"noiseless": 5, "stability": 2}
TRIALS, ROUNDS = 20, 15

Side = Callable[..., Any]


def compiling() -> float:
    from tasks import kernels

    started = time.perf_counter()
    kernels.load()
    return time.perf_counter() - started


@functools.cache
def instances(M: int) -> list[tuple[Any, ...]]:
    import tasks

    designs = [tasks.draw_design(M, r=3, c=8, rng=seed) for seed in range(TRIALS)]
    signals = [tasks.draw_signal(one, rng=TRIALS + seed) for seed, one in enumerate(designs)]
    noisy = functools.partial(tasks.noisy_intensities, sigma=0.4, noise="intensity_relative")
    pairs = enumerate(zip(designs, signals, strict=True), 2 * TRIALS)
    return [(design, x, noisy(design, x, rng=seed)) for seed, (design, x) in pairs]


def retrieving(solver: str, M: int) -> list[tuple[float, float]]:
    """The processor time of `retrieve`, checks included, and the error, for each instance."""
    import tasks

    rows = []
    for design, x, z in instances(M):
        started = time.process_time()
        estimate = tasks.retrieve(design, z, solver)
        rows.append((time.process_time() - started, tasks.relative_error(estimate.x, x)))
    return rows


@functools.cache
def client() -> Any:
    from distributed import Client, LocalCluster

    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(LocalCluster(n_workers=2, threads_per_worker=1, **places))


def running(preset: str, trials: int | None = None) -> tuple[float, float]:
    """The wall time of a preset on two workers, store included, and its mean log error."""
    import campaign

    options = {"trials": trials} if trials else {}
    workers = client()
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        results = campaign.run(_spec(preset, options), f"{folder}/s.zarr", workers, progress=False)
        seconds = time.perf_counter() - started
        return seconds, float(np.log(results["error"].values.clip(1e-9)).mean())


def _spec(preset: str, changes: dict[str, Any]) -> dict[str, Any]:
    import importlib.resources
    import tomllib

    text = importlib.resources.files("campaign.presets").joinpath(f"{preset}.toml").read_text()
    return tomllib.loads(text) | changes


def serve() -> None:
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(globals()[name](*arguments)), flush=True)
    if client.cache_info().currsize:
        client().shutdown()


@contextlib.contextmanager
def side(source: Path) -> Iterator[Side]:
    with tempfile.TemporaryDirectory() as cache:
        changes = {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
        command, pipe = [sys.executable, "-P", __file__, "serve"], subprocess.PIPE
        with subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, cwd=cache, env=os.environ | changes
        ) as server:

            def ask(function: Callable[..., Any], *arguments: Any) -> Any:
                print(json.dumps([function.__name__, *arguments]), file=server.stdin, flush=True)
                return json.loads(server.stdout.readline())

            yield ask


def row(what: str, old: float, new: float, target: float, errors: float | None = None) -> None:
    scale, unit = (1, "s") if old > 0.1 else (1e3, "ms")
    times = "".join(f"{scale * seconds:>8.2f} {unit:<2}" for seconds in (old, new))
    verdict = "met" if old / new >= target else "MISSED"
    accuracy = "" if errors is None else f"{errors:.4f}"
    print(f"{what:<24}{times}{old / new:>8.2f}{target:>8g}  {verdict:<8}{accuracy}", flush=True)


def compare(sides: list[Side], wanted: list[str]) -> None:
    print(f"{'':<24}{'release':>11}{'now':>11}{'faster':>8}{'target':>8}{'':<10}error / release's")
    row("first compiling", *(ask(compiling) for ask in sides), COMPILING)
    for solver, M in SOLVERS if "solvers" in wanted else ():
        rounds = [[ask(retrieving, solver, M) for ask in sides] for _ in range(ROUNDS)]
        seconds, errors = np.min(rounds, axis=0).transpose(2, 0, 1)
        old, new = np.sqrt((errors**2).mean(axis=1))
        row(f"{solver}, M = {M}", *seconds.mean(axis=1), SOLVING, new / old)
    for preset in (name for name in PRESETS if name in wanted):
        for ask in sides:
            ask(running, preset, 2)  # To warm the workers.
        rounds = [[ask(running, preset) for ask in sides] for _ in range(PRESETS[preset])]
        seconds, (old, new) = np.median(rounds, axis=0).T
        row(f"the {preset} preset", *seconds, SOLVING, np.exp(new - old))


def main(wanted: list[str]) -> None:
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with side(Path(folder)) as old, side(ROOT) as new:
            compare([old, new], wanted or ["solvers", *PRESETS])


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["serve"] else main(sys.argv[1:])
