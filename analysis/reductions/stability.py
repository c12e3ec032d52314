"""How error grows with noise, and how solvers compare on the same instances.

Sigmas and solvers share instances, so every interval here takes a whole trial as its unit.
"""

import numpy as np
import xarray as xr

from analysis.grid import (
    BOUND,
    Array,
    check_positive,
    check_probability,
    check_threshold,
    labels,
    labels_of,
    prepare,
    require,
)
from analysis.reductions.blocks import Trials, reduce_cells
from analysis.reductions.intervals import named, order_statistics, paired_difference, resample
from analysis.reductions.transition import fit_transition
from tasks.results import DEFAULT_THRESHOLD, SOLVED

#: A solver has broken down when half of its trials have a larger error than this.
BREAKDOWN_ERROR = 0.5
_ROUND_OFF = float(np.finfo(float).eps)


def noise_slope(
    ds: xr.Dataset,
    *,
    ceiling: float = BREAKDOWN_ERROR,
    variable: str = "error",
    level: float = 0.95,
) -> xr.Dataset:
    """The slope of log error against log sigma: 1 if the error is in proportion to the noise.

    A line is fitted to each trial over the positive sigmas, `sigma_min` to `sigma_max`, that come
    before the median error reaches `ceiling`. Returns the median `slope` (`low`, `high`) of the
    `trials` that have an answer at all of them, and `failed`. NaN with fewer than two such sigmas.
    With another `variable` the slope is its own, and the error still says which sigmas are used.
    """
    check_positive("ceiling", ceiling)
    check_probability("level", level)
    ds = prepare(ds, "sigma")
    sigma = ds["sigma"].values.astype(float)
    log_sigma = np.log(np.where(sigma > 0, sigma, 1.0))

    def fit(block: Trials) -> dict[str, Array]:
        cells, _, trials = block.status.shape
        errors = np.where(block.failed, np.inf, block.values["error"])
        median = order_statistics(errors.reshape(-1, trials), [0.5], level)[0].reshape(cells, -1)
        broken = np.where((median >= ceiling) & (sigma > 0), sigma, np.inf).min(-1, keepdims=True)
        used = (sigma > 0) & (sigma < broken) & ~np.isnan(median)
        count = used.sum(axis=-1, keepdims=True)
        x = used * (log_sigma - (used * log_sigma).sum(-1, keepdims=True) / np.maximum(count, 1))
        spread = np.where(count >= 2, (x**2).sum(axis=-1, keepdims=True), np.nan)
        y = np.where(used[..., None], block.score, 1.0)
        slopes = np.einsum("cs,cst->ct", x / spread, _logarithm(y, variable, _ROUND_OFF))
        enough = count[:, 0] >= 2
        return named("slope", [v[:, 0] for v in order_statistics(slopes, [0.5], level)]) | {
            "sigma_min": np.where(enough, np.where(used, sigma, np.inf).min(axis=-1), np.nan),
            "sigma_max": np.where(enough, (used * sigma).max(axis=-1), np.nan),
            "trials": (~np.isnan(slopes)).sum(axis=-1),
            "failed": block.failed.sum(axis=(1, 2)),
        }

    return reduce_cells(ds, fit, ["error"], score=variable, whole=["sigma"])


def breakdown(
    ds: xr.Dataset, error: float = BREAKDOWN_ERROR, *, variable: str = "error", level: float = 0.95
) -> xr.Dataset:
    """The sigma at which half of the trials miss `error`, as `fit_transition` returns it."""
    check_threshold("error", error, variable)
    return fit_transition(ds, "sigma", error, variable=variable, level=level)


def bound_ratio(ds: xr.Dataset, *, variable: str = "error", level: float = 0.95) -> xr.Dataset:
    """Each solver's root-mean-square error over that of the Cramer-Rao bound on the same trials.

    Returns `ratio` (`low`, `high`), the `trials` where both have an answer, and `failed`. It is
    NaN where the bound is zero or absent. A biased solver can go under 1 at high noise. Another
    `variable` stands for the solver's error; the bound is always that on the error.
    """
    check_probability("level", level)
    ds = prepare(ds, "solver")
    require(ds, variable)
    bounds = labels_of(ds, BOUND)
    others = [solver for solver in labels(ds, "solver") if solver not in bounds]
    if not bounds or not others:
        raise ValueError(
            f'The ratio needs a solver and "{BOUND}". List both in the spec\'s solvers.'
        )

    def divide(block: Trials) -> dict[str, Array]:
        usable = (block.status[:, 1] == SOLVED) & (block.score[:, 1] > 0)
        squares = np.square([block.values[variable][:, 0], block.score[:, 1]])
        squares[:, ~usable] = np.nan
        logs = resample(squares, lambda m: np.log(np.maximum(m[0] / m[1], 1e-300)) / 2, level)
        # A solver that diverged has an infinite error, which resampling would leave out.
        diverged = (np.isinf(squares[0]) & np.isfinite(squares[1])).any(axis=-1)
        return named("ratio", np.where(diverged, np.inf, _exp(logs))) | {
            "trials": (~np.isnan(squares[0]) & np.isfinite(squares[1])).sum(axis=-1),
            "failed": block.failed.any(axis=1).sum(axis=-1),
        }

    pairs = (ds.sel(solver=[solver, bounds[0]]) for solver in others)
    ratios = [reduce_cells(pair, divide, [variable], whole=["solver"]) for pair in pairs]
    result = xr.concat(ratios, "solver", data_vars="all", coords="minimal", compat="override")
    return result.assign_coords(solver=np.array(others, object)).transpose(..., "solver")


def theorem_constant(ds: xr.Dataset, *, variable: str = "error", level: float = 0.95) -> xr.Dataset:
    """The constant K in the paper's main theorem, error**2 <= K sqrt(M / log M) nsr.

    Returns `K`, the least that holds in all of a cell's `trials` with noise; the `median` (`low`,
    `high`) of what each trial needs; and `failed`. The theorem assumes nsr sqrt(M) <= C', and
    `scaled_nsr` is the cell's largest nsr sqrt(M). Sampled signals only bound K from below.
    """
    check_probability("level", level)
    ds = prepare(ds)
    prepare(ds, "M")

    def rank(block: Trials) -> dict[str, Array]:
        nsr = block.values["nsr"]
        needed = np.square(block.score)
        needed /= np.where(nsr > 0, nsr, np.nan)
        value, low, high = order_statistics(needed, [0.5, 1.0], level)
        return named("median", [value[:, 0], low[:, 0], high[:, 0]]) | {
            "K": value[:, 1],
            "scaled_nsr": np.fmax.reduce(nsr, axis=-1),
            "trials": (~np.isnan(needed)).sum(axis=-1),
            "failed": block.failed.sum(axis=-1),
        }

    result = reduce_cells(ds, rank, ["nsr"], score=variable)
    size = ds["M"].where(ds["M"] > 1)
    for name in ("K", "median", "low", "high"):
        result[name] = result[name] * (np.log(size) / size) ** 0.5
    result["scaled_nsr"] = result["scaled_nsr"] * ds["M"] ** 0.5
    return result[["K", "median", "low", "high", "scaled_nsr", "trials", "failed"]]


def compare_solvers(
    ds: xr.Dataset,
    first: str,
    second: str,
    threshold: float = DEFAULT_THRESHOLD,
    *,
    variable: str = "error",
    level: float = 0.95,
) -> xr.Dataset:
    """Compare two solvers on the `trials` that both have run.

    Returns the geometric means of first over second, `error_ratio` (`error_low`, `error_high`) and
    `seconds_ratio` (`seconds_low`, `seconds_high`), and first's success rate less second's,
    `rate_difference` (`rate_low`, `rate_high`). Where either `failed`, the trial is a miss for
    that solver and is in neither ratio. Errors under 1e-5 count as equal, since round-off and
    stopping rules decide them; so do those under `threshold`, if that is less.

    Another `variable` decides success, and its ratio stands in place of the error's, under names
    of the same form. A trial that gave it no value is not in that ratio.
    """
    check_threshold("threshold", threshold, variable)
    check_probability("level", level)
    ds = prepare(ds, "solver")
    for solver in (first, second):
        if solver not in labels(ds, "solver"):
            known = ", ".join(labels(ds, "solver"))
            raise ValueError(f"The Dataset has no solver {solver!r}. Choose among: {known}.")
    if first == second:
        raise ValueError(f"Both solvers are {first!r}. Name two different ones.")

    def compare(block: Trials) -> dict[str, Array]:
        result: dict[str, Array] = {}
        for name, values in block.values.items():
            floor = error_floor(threshold) if name == "error" else _ROUND_OFF
            pair = _logarithm(values, name, floor)
            logs = resample((pair[:, 0] - pair[:, 1])[None], lambda m: m[0], level)
            result |= named(f"{name}_ratio", _exp(logs), f"{name}_")
        both = block.ran[:, 0] & block.ran[:, 1]
        won = block.successes(threshold)
        alone = (won & ~won[:, ::-1] & both[:, None]).sum(axis=-1)
        difference = paired_difference(alone[:, 0], alone[:, 1], both.sum(axis=-1), level)
        result |= named("rate_difference", difference, "rate_")
        return result | {
            "trials": both.sum(axis=-1),
            "failed": (block.failed.any(axis=1) & both).sum(axis=-1),
        }

    pair = ds.sel(solver=[first, second])
    return reduce_cells(pair, compare, ["seconds"], score=variable, whole=["solver"])


def error_floor(threshold: float) -> float:
    """The error under which solvers tie. A loose success threshold must not hide differences."""
    return min(threshold, DEFAULT_THRESHOLD)


def _logarithm(values: Array, name: str, floor: float) -> Array:
    """Finite logarithms; NaN where a trial gave no value, which by a metric is infinity."""
    if (values < 0).any():
        raise ValueError(
            f"{name} has negative values, so it has no logarithm or ratio. Use quantiles instead."
        )
    logs = values.clip(floor, 1 / _ROUND_OFF)
    if name != "error":
        logs[np.isinf(values)] = np.nan
    return np.log(logs, out=logs)


def _exp(logs: tuple[Array, Array, Array]) -> Array:
    with np.errstate(over="ignore"):  # Two trials can leave a limit beyond any float.
        return np.exp(logs)
