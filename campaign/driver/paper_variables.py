"""Two quantities that the paper's claims need, and that no solver leaves in a store.

Each is computed from the store's own instances, drawn again from their seeds. That takes a few
seconds. They are not metrics, so that the paper's campaigns stay just what the paper ran.
"""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from tasks import Unrecoverable
from tasks.instance import Instance, Recipe
from tasks.results import INSTANCE_KEYS
from tasks.solvers import SOLVERS


def faintest_vertex(instance: Instance, point: Mapping[str, Any]) -> float:
    """The least noiseless intensity at a vertex."""
    return float(instance.clean[: instance.design.n].min())


def unpruned_gap(instance: Instance, point: Mapping[str, Any]) -> float:
    """The spectral gap of the largest component that Procedure B's first pruning leaves."""
    readings = instance.observe(point["noise"], point["sigma"]).intensities
    try:
        return float(SOLVERS["procedure_b"](instance.design, readings, tau=0).spectral_gap)
    except Unrecoverable:
        return math.nan


def with_variable(
    ds: xr.Dataset, function: Callable[[Instance, Mapping[str, Any]], float]
) -> xr.Dataset:
    """A Dataset of built-in parts, with one more variable that is named after the function.

    The function is given each instance, and the coordinates of its cell.
    """
    seed = json.loads(ds.attrs["spec"])["seed"]
    trial_numbers = ds["trial"].values.tolist()
    cells = ds["status"].isel(solver=0, trial=0, drop=True)
    # Each coordinate, scalar or not, is spread over all the cells.
    coordinates = {
        str(name): coordinate.variable.set_dims(dict(cells.sizes)).values
        for name, coordinate in cells.coords.items()
    }
    values = np.empty((*cells.shape, len(trial_numbers)))
    for index in np.ndindex(cells.shape):
        point = {name: spread.item(index) for name, spread in coordinates.items()}
        recipe = Recipe(**{key: point[key] for key in INSTANCE_KEYS})
        values[index] = [function(recipe.draw(seed, number), point) for number in trial_numbers]
    return ds.assign({function.__name__: ((*cells.dims, "trial"), values)})
