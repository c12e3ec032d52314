"""What two of the paper's claims need, and no solver leaves in a store.

Each is read from the store's own instances, drawn again from their seeds. That takes a few seconds,
and is done here so that the paper's campaigns stay just what the paper ran.
"""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from tasks import Unrecoverable
from tasks.instance import Instance, Recipe
from tasks.solvers import SOLVERS

Probe = Callable[[Instance, Mapping[str, Any]], float]


def faintest_vertex(instance: Instance, at: Mapping[str, Any]) -> float:
    """The least noiseless intensity at a vertex."""
    return float(instance.clean[: instance.design.n].min())


def unpruned_gap(instance: Instance, at: Mapping[str, Any]) -> float:
    """The spectral gap of the largest component that Procedure B's first pruning leaves."""
    readings = instance.observe(at["noise"], at["sigma"]).intensities
    try:
        return float(SOLVERS["procedure_b"](instance.design, readings, tau=0).spectral_gap)
    except Unrecoverable:
        return math.nan


def probed(ds: xr.Dataset, probe: Probe) -> xr.Dataset:
    """A store of built-in parts, with one more variable: the probe's value in each trial."""
    seed = json.loads(ds.attrs["spec"])["seed"]
    cells = ds["status"].isel(solver=0, trial=0, drop=True)
    values = np.empty((*cells.shape, ds.sizes["trial"]))
    coords = {str(name): coord.values for name, coord in cells.coords.items()}
    for index in np.ndindex(cells.shape):
        place = dict(zip(cells.dims, index, strict=True))
        at = {name: np.asarray(v[place.get(name, ())]).item() for name, v in coords.items()}
        recipe = Recipe(*(at[k] for k in ("M", "r", "c", "graph", "frame", "growth", "signal")))
        values[index] = [probe(recipe.draw(seed, t), at) for t in ds["trial"].values.tolist()]
    return ds.assign({probe.__name__: ((*cells.dims, "trial"), values)})
