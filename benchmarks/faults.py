"""`refined` on faulty readings and hard designs, and how well its diagnostics are calibrated.

python -m benchmarks.faults [cases | doubts | bound] [trials]
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import tasks
from tasks.arrays import Complex, Real
from tasks.seeds import complex_normal
from tasks.solvers.cramer_rao import cramer_rao
from tasks.solvers.refined import refined
from tasks.steps.fitting import Readings
from tasks.steps.likelihood import most_likely

Rng = np.random.Generator


class Case(NamedTuple):
    """`sound` is what a faultless camera would have read, masked where `z` says nothing."""

    design: tasks.Design
    x: Complex
    z: Real
    sound: Real


def gaussian(rng: Rng, *shape: int) -> Complex:
    return complex_normal(rng, int(np.prod(shape)), 1).reshape(shape)


def filmed(
    design: tasks.Design,
    rng: Rng,
    *,
    x: Complex | None = None,
    photons: float = 500,
    missing: float = 0.0,
    **faults: float,
) -> Case:
    """Counts with these faults of the `camera` noise model. They have `photons` on average."""
    x = gaussian(rng, design.M) if x is None else x
    x = x * np.sqrt((photons or 1) / design.measure(x).mean())
    sigma, seed = design.M**0.5 if photons else 0, rng.integers(1 << 62)

    def read(**settings: Any) -> Real:
        return tasks.noisy_intensities(design, x, sigma, noise="camera", rng=seed, **settings)

    z, lost = read(**faults), rng.random(design.N) < missing
    spoilt = z != read(dark=faults.get("dark", 0.0))
    sound = np.ma.masked_array(read(), lost | spoilt)
    return Case(design, x, np.ma.masked_array(z, lost) if missing else z, sound)


def skewed(rng: Rng, M: int, condition: float, r: int, c: int) -> tasks.Design:
    """Gaussian vectors behind a medium whose singular values span a factor of `condition`."""
    left, _, right = np.linalg.svd(gaussian(rng, M, M))
    drawn = tasks.draw_design(M, r, c, rng=rng)
    medium = left * condition ** -np.linspace(0, 1, M) @ right
    return tasks.Design.from_arrays(medium @ drawn.vectors, drawn.edges)


def fibre(rng: Rng, M: int = 64, r: int = 6) -> tasks.Design:
    """Each vector sees one entry and, ever less, its neighbours."""
    centres = np.arange(r * M) % M
    reach = np.exp(-abs(centres[:, None] - np.arange(M)) / 1.5)
    return tasks.Design.from_operator(gaussian(rng, r * M, M) * reach)


def pulse(rng: Rng, M: int = 96) -> Case:
    """A chirped pulse lights few vertices of the DFT frame."""
    design, t = tasks.draw_design(M, 3, 8, frame="dft", rng=rng), np.linspace(-4, 4, M)
    x = np.exp((0.5j - 1.2) * t**2)
    clean = design.measure(x)
    z = clean + clean.mean() / 100 * rng.standard_normal(design.N)
    return Case(design, x, z, z)


def single_precision(design: tasks.Design, rng: Rng) -> Case:
    x = gaussian(rng, design.M)
    z = design.measure(x).astype(np.float32).astype(np.float64)
    return Case(design, x, z, z)


def default(**faults: float) -> Callable[[Rng], Case]:
    return lambda rng: filmed(tasks.draw_design(32, 3, 8, rng=rng), rng, x=None, **faults)


MIXTURE: dict[str, Any] = {"hot": 0.01, "dead": 0.05, "saturated": 0.1, "dark": 0.3, "missing": 0.1}
CASES: dict[str, Callable[[Rng], Case]] = {
    "clean counts": default(),
    "0.2% hot": default(hot=0.002),
    "20% hot": default(hot=0.2),
    "1% stuck": default(stuck=0.01),
    "5% dead": default(dead=0.05),
    "30% missing": default(missing=0.3),
    "20% saturated": default(saturated=0.2),
    "dark level 0.2": default(dark=0.2),
    "dark level 20": default(dark=20),
    "mixture": default(**MIXTURE),
    "mixture, no edges": lambda rng: filmed(tasks.draw_design(32, 8, 0, rng=rng), rng, **MIXTURE),
    "mixture, 8 masks": lambda rng: filmed(
        tasks.design_masks((10, 10), 8, 0, rng=rng), rng, **MIXTURE
    ),
    "condition 1,000": lambda rng: single_precision(skewed(rng, 32, 1e3, 3, 8), rng),
    "smooth pulse": pulse,
    "fibre": lambda rng: filmed(fibre(rng), rng),
}


def attainable(case: Case) -> float:
    """The error of a fit that starts at the truth and is told which readings are faulty."""
    whole = Readings.of(case.design, np.ma.filled(case.sound, 0.0))
    erased = np.ma.getmaskarray(case.sound).nonzero()[0]
    readings = Readings(case.design, whole.z, whole.gain, erased if len(erased) else None)
    fit = most_likely(readings, start=case.x / whole.gain, zeros_may_be_lost=False)
    return tasks.relative_error(fit.x * whole.gain, case.x)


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


HEALTHY: dict[str, Callable[[Rng], tasks.Design]] = {
    "M 16, r 3, c 8": lambda rng: tasks.draw_design(16, 3, 8, rng=rng),
    "M 32, DFT": lambda rng: tasks.draw_design(32, 3, 8, frame="dft", rng=rng),
    "M 32, r 8, c 0": lambda rng: tasks.draw_design(32, 8, 0, rng=rng),
    "7 x 7, 10 polarized": lambda rng: tasks.design_masks((7, 7), 1, 6, rng=rng),
    "7 x 7, 8 plain": lambda rng: tasks.design_masks((7, 7), 8, 0, rng=rng),
}


def healthy(design: tasks.Design, rng: Rng, trial: int) -> tuple[tasks.Estimate, float]:
    """A retrieval and its error, under each kind of noise in turn at a sigma from 0.003 to 0.4."""
    noise, x = (
        ("field", "intensity_relative", "poisson")[trial % 3],
        tasks.draw_signal(design, rng=rng),
    )
    sigma = np.exp(rng.uniform(np.log(0.003), np.log(0.4)))
    estimate = tasks.retrieve(
        design, tasks.noisy_intensities(design, x, sigma, noise=noise, rng=rng)
    )
    return estimate, tasks.relative_error(estimate.x, x)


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
