"""`refined` on faulty readings and hard designs, and how well its diagnostics are calibrated.

python -m benchmarks.faults [cases | doubts | bound] [trials]
"""

import sys
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import tasks
from tasks.solvers.cramer_rao import cramer_rao
from tasks.solvers.refined import refined
from tasks.steps.fits.likelihood import most_likely
from tasks.steps.readings import Readings
from tests.tasks.faults import CASES, HEALTHY, attainable, healthy


def cases(trials: int = 20) -> None:
    print(f"Median and worst error of {trials}; target: a median of at most 1.5 times attainable")
    print(
        f"{'case':<20}{'robust=False':>13}{'median':>9}{'worst':>9}{'attainable':>11}  doubts, ms"
    )
    for name, draw in CASES.items():
        rows = []
        for trial in range(trials):
            case, started = draw(np.random.default_rng(trial)), time.process_time()
            estimate = tasks.retrieve(case.design, case.z)
            seconds = time.process_time() - started
            plain = refined(case.design, case.z, robust=False, max_iterations=400)
            errors = [tasks.relative_error(one.x, case.x) for one in (plain, estimate)]
            rows.append([*errors, attainable(case), bool(estimate.doubts), seconds])
        table = np.array(rows)
        naive, ours, least, _, seconds = np.median(table, axis=0)
        print(
            f"{name:<20}{naive:>13.2g}{ours:>9.2g}{table[:, 1].max():>9.2g}{least:>11.2g}"
            f"{table[:, 3].sum():>5.0f}{1e3 * seconds:>7.0f}  "
            + ("met" if ours <= max(1.5 * least, 1e-6) else "MISSED"),
            flush=True,
        )


def doubts(trials: int = 300) -> None:
    print(f"{trials} healthy runs; targets: 1% doubted, 90% of error estimates within 1.5 times")
    print(f"{'design':<22}{'doubted':>9}{'mended':>9}{'within':>9}")
    for name, draw in HEALTHY.items():
        rows = []
        for trial in range(trials):
            rng = np.random.default_rng(trial)
            estimate, error = healthy(draw(rng), rng, trial)
            within = 1 / 1.5 < (estimate.error_estimate or 0) / error < 1.5
            rows.append([bool(estimate.doubts), bool(estimate.extras["mended"]), within])
        doubted, mended, share = np.mean(rows, axis=0)
        met = "met" if doubted <= 0.01 and share >= 0.9 else "MISSED"
        print(f"{name:<22}{doubted:>9.1%}{mended:>9.1%}{share:>9.1%}  {met}", flush=True)


def bound(trials: int = 400) -> None:
    print(f"RMS error of {trials} over the Cramer-Rao bound, under intensity_relative")
    print(f"{'M':>4}{'r':>3}{'c':>3}{'sigma':>7}{'bound':>8}{'refined':>9}{'from the truth':>16}")
    for M, r, c, sigma in (
        (32, 3, 8, 0.1),
        (32, 3, 8, 1),
        (8, 2, 3, 0.01),
        (8, 2, 3, 0.1),
        (32, 4, 0, 0.01),
        (32, 4, 0, 0.1),
        (32, 6, 0, 0.1),
        (32, 6, 0, 1),
    ):
        rows = []
        for trial in range(trials):
            rng = np.random.default_rng(trial)
            design = tasks.draw_design(M, r, c, rng=rng)
            x = tasks.draw_signal(design, rng=rng)
            z = tasks.noisy_intensities(design, x, sigma, noise="intensity_relative", rng=rng)
            readings = Readings.of(design, z)
            told = most_likely(readings, start=x / readings.gain, loss="intensity")
            fits = (refined(design, z).x, told.x * readings.gain)
            least = cramer_rao(design, x, (sigma / M) ** 2)
            rows.append([least, *(tasks.relative_error(fit, x) for fit in fits)])
        least, ours, best = np.sqrt(np.mean(np.square(rows), axis=0))
        row = f"{M:>4}{r:>3}{c:>3}{sigma:>7g}{least:>8.3f}{ours / least:>9.3f}{best / least:>16.3f}"
        print(row, flush=True)


def main() -> None:
    tables = {table.__name__: table for table in (cases, doubts, bound)}
    warnings.simplefilter("ignore", tasks.RetrievalWarning)
    with threadpool_limits(1):
        for name in sys.argv[1:2] or tables:
            tables[name](*map(int, sys.argv[2:]))


if __name__ == "__main__":
    main()
