"""The axes of a campaign's grid, as the coordinates of a Dataset give them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tasks.results import SOLVER_ID

Array = NDArray[Any]

#: The coordinate in which `with_ceilings` keeps its counts. No setting's name has a space.
CEILINGS = "trials asked"
#: The names of the variables that reductions return. A user's setting may have one of these names,
#: such as `rate`, so `prepare` adds `SETTING_SUFFIX` to the name of its coordinate.
RESULT_NAMES = frozenset(
    {"rate", "low", "high", "trials", "successes", "unrecoverable", "failed", "value", "quantile"}
    | {"threshold", "width", "state", "bracketed", "rising", "slope", "ratio", "exponent", "K"}
    | {"theory", "distance", "redundancy", "median", "spanned", "sizes"}
)
SETTING_SUFFIX = "_setting"


def spec_name(name: str) -> str:
    """The name that a coordinate has in the spec, without any suffix that `prepare` added."""
    stem = name.removesuffix(SETTING_SUFFIX)
    return stem if stem in RESULT_NAMES else name


def is_vector(ds: xr.Dataset, name: str) -> bool:
    """Whether a variable or a coordinate has a dimension that the grid does not have."""
    if "status" not in ds.variables:
        return False
    return not set(ds.variables[name].dims) <= set(ds.variables["status"].dims)


def axis_names(ds: xr.Dataset) -> list[str]:
    """The coordinates that say where a cell is on the grid. They may be scalars."""
    names = [str(name) for name in ds.coords if name not in ("trial", SOLVER_ID, CEILINGS)]
    return [n for n in names if "trial" not in ds.variables[n].dims and not is_vector(ds, n)]


def axis_values(ds: xr.Dataset, name: str) -> list[Any]:
    """The values of a coordinate as Python objects: one if it is scalar, none if it is absent."""
    if name not in ds.coords:
        return []
    return list(np.ravel(ds.variables[name].values).tolist())


def trial_numbers(ds: xr.Dataset) -> Array:
    """The number of each trial along `trial`. There are none in the result of a reduction."""
    if "trial" in ds.coords:
        return np.ravel(ds.variables["trial"].values)
    return np.arange(ds.sizes.get("trial", 0))


def cell_sizes(ds: xr.Dataset) -> dict[str, int]:
    """The length of every dimension but `trial`, in the order in which `status` has them."""
    return {str(dim): size for dim, size in ds.variables["status"].sizes.items() if dim != "trial"}


def swept_axes(ds: xr.Dataset) -> list[str]:
    """The axes other than `trial` that have more than one value."""
    return [dim for dim, size in cell_sizes(ds).items() if size > 1]


def is_numeric(ds: xr.Dataset, name: str) -> bool:
    """Whether an axis holds only finite numbers. Any other axis is drawn as a row of names."""
    values = ds[name].values
    return values.dtype.kind in "iuf" and bool(np.isfinite(values).all())
