"""What the giant component of an Erdos-Renyi graph predicts for Procedure A.

The largest component holds a share beta of the n = r M vertices, where beta + exp(-beta c) = 1,
and retrieval needs M of them (Alexeev, Bandeira, Fickus and Mixon, section 4.1).
"""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize, special

from analysis.grid import Array, attribute

_ASSUMED = {"graph": "erdos_renyi", "growth": "linear"}


def critical_degree(r: ArrayLike) -> Array:
    """The mean degree c = r log(r / (r - 1)) at which the giant component has M vertices.

    >>> critical_degree([1, 2]).round(4).tolist()
    [inf, 1.3863]
    """
    ratio = np.asarray(r, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(ratio <= 1, np.inf, -ratio * np.log1p(-1 / ratio))


def critical_ratio(c: ArrayLike) -> Array:
    """The inverse of `critical_degree`: infinite for c <= 1, where no component is giant.

    >>> critical_ratio([1, 2 * np.log(2)]).round(4).tolist()
    [inf, 2.0]
    """
    degree = np.asarray(c, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        beta = 1 + special.lambertw(-degree * np.exp(-degree)).real / degree
        return np.where(degree <= 1, np.inf, 1 / beta)


def cheapest_critical_design() -> tuple[float, float, float]:
    """The least redundancy N/M = r (1 + 3c/2) on the critical curve, then its r and c.

    >>> [round(value, 3) for value in cheapest_critical_design()]
    [5.015, 1.282, 1.942]
    """
    best = optimize.minimize_scalar(lambda r: r * (1 + 1.5 * critical_degree(r)), bounds=(1, 4))
    return float(best.fun), float(best.x), float(critical_degree(best.x))


def curve_applies(ds: xr.Dataset) -> xr.DataArray:
    """Where the graph is Erdos-Renyi and n = r M, as the critical curve assumes."""
    applies = xr.DataArray(True)
    grid = attribute(ds, "spec", {}).get("grid", {})
    for key, assumed in _ASSUMED.items():
        if key in ds.coords:
            applies = applies & (ds[key] == assumed)
        else:  # A selection dropped the coordinate, and only the spec knows what it could be.
            applies = applies & (grid.get(key, assumed) in (assumed, [assumed]))
    return applies
