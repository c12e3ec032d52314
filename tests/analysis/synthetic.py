"""Datasets shaped like a campaign's store, whose truth is known."""

import json

import numpy as np
import xarray as xr
from scipy.special import expit

from analysis.reductions.exact import exact_success_rate

DEFAULTS = {"M": [32], "r": [3.0], "c": [8.0], "sigma": [0.0]}
SCALARS = {"noise": "field", "graph": "erdos_renyi", "frame": "gaussian", "growth": "linear"}


def grid(trials, solver=("procedure_a",), **axes):
    """A store in which every trial is solved exactly. A list is a dimension, as in a spec."""
    coords = DEFAULTS | axes | {"solver": list(solver), "trial": np.arange(trials)}
    ds = xr.Dataset(coords=SCALARS | coords)
    sizes = {name: len(values) for name, values in coords.items() if np.ndim(values)}
    ds["status"] = (list(sizes), np.ones(list(sizes.values()), np.int8))
    size = ds.r * ds.M * (1 + 1.5 * ds.c)
    return fill(ds, error=1e-15, seconds=1e-3, measurements=size, nsr=ds.sigma)


def fill(ds, **variables):
    """Set variables, each broadcast to all of the dimensions."""
    zeros = xr.zeros_like(ds.status.variable, float)
    full = {k: zeros + getattr(v, "variable", v) for k, v in variables.items()}
    return ds.assign({k: v.transpose(*zeros.dims) for k, v in full.items()})


def draw(ds, seed, law="random", shared=()):
    """Random numbers that are the same along the `shared` axes."""
    sizes = {dim: n for dim, n in ds.status.sizes.items() if dim not in shared}
    values = getattr(np.random.default_rng(seed), law)(size=list(sizes.values()))
    return xr.DataArray(values, dims=list(sizes))


def succeed_with(ds, probability, seed, shared=()):
    """Make each trial a success with this probability, and otherwise unrecoverable."""
    won = draw(ds, seed, shared=shared) < probability
    ds = fill(ds, error=xr.where(won, 1e-15, 1.0), status=xr.where(won, 1, 2))
    return ds.assign(status=ds.status.astype(np.int8))


def logistic(x, midpoint, width):
    return expit(2 * np.log(9) * (x - midpoint) / width)


def with_attrs(ds, **attrs):
    return ds.assign_attrs({name: json.dumps(value) for name, value in attrs.items()})


def noiseless(seed=0, shift=0.0, trials=30, M=(16, 32, 64)):
    """The paper's first grid, with Procedure A's exact rates at a c that is `shift` lower."""
    ds = grid(trials, M=list(M), r=np.arange(1, 4.1, 0.25), c=np.arange(10, 21) / 10)
    return succeed_with(ds, exact_success_rate(ds.M, ds.r, ds.c - shift), seed)


def noisy(factors, seed=0, trials=30, **axes):
    """Each solver's error is its factor times sigma, and its time falls as that factor grows."""
    ds = grid(trials, list(factors), **{"sigma": [0.4]} | axes)
    factor = xr.DataArray(list(factors.values()), dims="solver")
    instance = np.exp(0.2 * draw(ds, seed, "normal", shared=("sigma", "solver")))
    own = np.exp(0.1 * draw(ds, seed + 1, "normal"))
    seconds = 1e-5 * ds.M / factor * own
    return fill(ds, error=factor * ds.sigma * instance * own, seconds=seconds)


def covered(result, truth, prefix=""):
    """The share of a result's intervals that hold the truth."""
    return float(((result[f"{prefix}low"] <= truth) & (truth <= result[f"{prefix}high"])).mean())
