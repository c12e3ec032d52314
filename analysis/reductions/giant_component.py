"""The limit of Procedure A's success as M grows, from the giant component of a random graph.

The largest component of an Erdos-Renyi graph holds a share beta of the n = r M vertices, where
beta + exp(-beta c) = 1. Retrieval needs M vertices, so beta = 1 / r gives the critical curve
(Alexeev, Bandeira, Fickus and Mixon, "Phase retrieval with polarization", section 4.1).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize, special

from analysis.grid import Array, may_be_swapped, stored_spec

#: The values of a grid's keys that the critical curve assumes.
_ASSUMED = {"graph": "erdos_renyi", "growth": "linear"}
#: The range of r that is searched for the cheapest critical design, which is near r = 1.28.
_SEARCHED_RATIOS = (1, 4)


class CriticalDesign(NamedTuple):
    """A point (r, c) of the critical curve, with its N/M."""

    redundancy: float
    r: float
    c: float


def critical_degree(r: ArrayLike) -> Array:
    """Return the mean degree at which the giant component of r M vertices has M of them.

    Parameters
    ----------
    r : float or array_like
        The number of vertices for each dimension of the signal, n / M.

    Returns
    -------
    ndarray
        The mean degree c, with the shape of `r`. It is infinite where r <= 1.

    Notes
    -----
    The formula is c = r log(r / (r - 1)), from section 4.1 of Alexeev, Bandeira, Fickus and Mixon,
    "Phase retrieval with polarization". It is for an Erdos-Renyi graph. As M grows, Procedure A
    without noise succeeds above this degree and fails below it. `exact_success_rate` gives the
    rate at a finite M.

    Examples
    --------
    >>> critical_degree([1, 2]).round(4).tolist()
    [inf, 1.3863]
    """
    ratio = np.asarray(r, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(ratio <= 1, np.inf, -ratio * np.log1p(-1 / ratio))


def critical_ratio(c: ArrayLike) -> Array:
    """The inverse of `critical_degree`. It is infinite for c <= 1, where no component is giant.

    >>> critical_ratio([1, 2 * np.log(2)]).round(4).tolist()
    [inf, 2.0]
    """
    degree = np.asarray(c, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        beta = 1 + special.lambertw(-degree * np.exp(-degree)).real / degree
        return np.where(degree <= 1, np.inf, 1 / beta)


#: For each of the axes c and r: the other axis, and the function of it that is the critical value.
CRITICAL_CURVES = {"c": ("r", critical_degree), "r": ("c", critical_ratio)}


def nominal_redundancy(r: Any, c: Any) -> Any:
    """N/M for r M vertices of mean degree c. For masks it is exact, and is their number.

    Each vertex gives one reading, and each of the c/2 edges that it has on average gives three.
    """
    return r * (1 + 1.5 * c)


def cheapest_critical_design() -> CriticalDesign:
    """The point of the critical curve with the least N/M.

    >>> [round(value, 3) for value in cheapest_critical_design()]
    [5.015, 1.282, 1.942]
    """
    best = optimize.minimize_scalar(
        lambda r: nominal_redundancy(r, critical_degree(r)), bounds=_SEARCHED_RATIOS
    )
    return CriticalDesign(float(best.fun), r=float(best.x), c=float(critical_degree(best.x)))


def critical_curve_applies(ds: xr.Dataset) -> xr.DataArray:
    """True where the graph is Erdos-Renyi and n = r M, as the critical curve assumes."""
    applies = xr.DataArray(True)
    spec_grid = stored_spec(ds).get("grid", {})
    for key, assumed in _ASSUMED.items():
        if key in ds.coords:
            applies = applies & (ds[key] == assumed) & (not may_be_swapped(ds, key))
        else:
            # A selection has dropped the coordinate, so only the spec says what its value can be.
            applies = applies & (spec_grid.get(key, assumed) in (assumed, [assumed]))
    return applies
