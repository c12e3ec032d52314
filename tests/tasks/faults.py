"""Faulty readings, hard designs and healthy ones, for the tests and benchmarks of `refined`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import tasks
from tasks.arrays import Complex, Real
from tasks.seeds import complex_normal
from tasks.steps.fits.likelihood import most_likely
from tasks.steps.readings import Readings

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
