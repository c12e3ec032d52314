"""Procedure A's exact success rate without noise: the chance of a component of M vertices.

In G(n, p), with q = 1 - p, let P(m) be the chance that m given vertices are connected, and f(m)
the chance that they hold no component of M. Take out the first vertex and condition on the size k
of the second's component, or condition on the size of the first's:

    P(m) = sum over k < m  of C(m-2, k-1) P(k) (1 - q^k) q^(k (m-1-k)) P(m-k)
    f(m) = sum over k < M  of C(m-1, k-1) P(k) q^(k (m-k)) f(m-k),    and 1 for m < M

The rate is 1 - f(n). Every term is positive, so unlike the usual recursion for P nothing cancels.
"""

from __future__ import annotations

import math
import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import gammaln, rel_entr

from analysis.grid import (
    Array,
    axis_values,
    may_be_swapped,
    part_records,
    solver_of_label,
    stored_label,
    stored_spec,
)

#: The accuracy of the rates. A rate that is this near to 0 or 1 is given as 0 or 1.
ACCURACY = 1e-9
#: The campaigns that `goodness_of_fit` simulates. Its least p-value is then 1/3000, which is under
#: the 1/1000 at which a claim of the paper is rejected.
_SIMULATED_CAMPAIGNS = 2999
#: How many degrees are computed together: few enough that the terms of a step stay in the cache.
_DEGREES_AT_ONCE = 32
#: Smaller logarithms are raised to this. They add nothing to a sum, and exp is slow far below it.
_NEGLIGIBLE_LOG = -200.0
#: Above this M the recursions are costly enough that a coarse pass over the degrees comes first.
_COARSE_PASS_ABOVE_M = 100
#: The coarse pass takes one degree in this many. With fewer it is cheaper, but spares less work.
_COARSE_STRIDE = 6
#: Procedure A's cutoff is taken to delete no vertex if it is at most this.
_HARMLESS_CUTOFF = 1e-12


def exact_success_rate(M: ArrayLike, r: ArrayLike, c: ArrayLike) -> Any:
    """Return the exact chance that Procedure A succeeds without noise.

    That is the chance that an Erdos-Renyi graph of n = r M vertices, with edge probability c / n,
    has a component of at least M vertices. The arguments broadcast against each other, by name if
    they are DataArrays such as a store's ``ds.M``, ``ds.r`` and ``ds.c``.

    Parameters
    ----------
    M : int or array_like
        The dimension of the signal, at least 1.
    r : float or array_like
        The number of vertices for each dimension, above 0. Halves of r M are rounded up.
    c : float or array_like
        The mean degree, at least 0.

    Returns
    -------
    ndarray or DataArray
        The chance, accurate to about 1e-9, with the broadcast shape. It is a DataArray if any
        argument is. It is NaN where c is above n, so that no such graph exists.

    Raises
    ------
    ValueError
        If an argument is out of range.

    Notes
    -----
    The cost of one value grows as r M**2. The docstring of this module has the recursions.

    Examples
    --------
    >>> exact_success_rate([16, 64], 2, [1.5, 1.4]).round(4).tolist()
    [0.6157, 0.4752]
    """
    return xr.apply_ufunc(_rates, M, r, c, keep_attrs=False)


def exact_rate_applies(ds: xr.Dataset) -> xr.DataArray:
    """Where a Dataset's cells are those whose rate `exact_success_rate` gives."""
    solvers = part_records(ds, "solver")
    grid = stored_spec(ds).get("grid", {})

    def is_harmless(cutoff: Any) -> bool:
        return isinstance(cutoff, numbers.Real) and float(cutoff) <= _HARMLESS_CUTOFF

    def is_procedure_a(label: str) -> bool:
        record = solvers.get(stored_label(ds, label), {})
        cutoffs = [(record.get("fixed") or {}).get("cutoff", 0), *np.ravel(grid.get("cutoff", 0))]
        cutoffs += axis_values(ds, "cutoff")
        # A user's own code may have any name. Only such code has a hash in its record.
        is_unchanged = not record.get("hash") and all(map(is_harmless, cutoffs))
        # The store that a solver came from may have fixed a cutoff under its label.
        is_unchanged &= bool(record) or stored_label(ds, label) == "procedure_a"
        return is_unchanged and solver_of_label(ds, label) == "procedure_a"

    def is_built_in(kind: str, label: str) -> bool:
        return not part_records(ds, kind).get(label, {}).get("hash")

    tests = {
        "solver": is_procedure_a,
        "sigma": lambda sigma: sigma == 0,
        "graph": lambda graph: graph == "erdos_renyi",
        "growth": lambda growth: growth == "linear",
        "frame": lambda frame: frame == "gaussian",
        # A signal that is given the design can be orthogonal to some vertices, and a user's own
        # noise model can change the readings even at sigma = 0.
        "signal": lambda signal: signal != "worst_case" and is_built_in("signal", signal),
        "noise": lambda noise: is_built_in("noise", noise),
    }
    applies = xr.DataArray(all(name in ds.coords for name in ("M", "r", "c")))
    for key, test in tests.items():
        if key in ds.coords:
            flags = np.array([test(value) for value in axis_values(ds, key)])
            if key != "solver" and may_be_swapped(ds, key):
                flags[:] = False
            applies = applies & xr.DataArray(
                flags.reshape(ds[key].shape), ds[key].coords, ds[key].dims
            )
        else:  # If a selection dropped the coordinate, only the spec knows what it could be.
            known = list(solvers) if key == "solver" else np.ravel(grid.get(key, [])).tolist()
            applies = applies & all(map(test, known))
    return applies


def goodness_of_fit(successes: Array, trials: Array, rates: Array) -> float:
    """The p-value of counts, shaped (M, cell), against their exact rates.

    The deviance detects a few cells that are far off, but not a small shift of a whole curve. So
    two more statistics are used: the excess of successes, and the excess of sharpness. All three
    are summed at each M and over all M. The most extreme of these sums is compared with the same
    in campaigns that are simulated from the rates, with a fixed seed.
    """
    rates = np.nan_to_num(rates).clip(ACCURACY, 1 - ACCURACY)
    rng = np.random.default_rng(0)
    simulated = rng.binomial(trials, rates, (_SIMULATED_CAMPAIGNS, *trials.shape))
    counts = np.concatenate([successes[None], simulated])  # The real campaign comes first.
    excess = counts - trials * rates
    deviance = rel_entr(counts, trials * rates) + rel_entr(trials - counts, trials * (1 - rates))
    sharpness = excess * (rates - 0.5)
    # The sums are shaped (statistic, campaign, M), with the total over M as a further M.
    sums = np.stack([term.sum(axis=-1) for term in (deviance, excess, sharpness)])
    sums = np.concatenate([sums, sums.sum(axis=-1, keepdims=True)], axis=-1)
    null = sums[:, 1:]
    scores = (sums - null.mean(1, keepdims=True)) / np.maximum(null.std(1, keepdims=True), 1)
    scores[1:] = abs(scores[1:])  # An excess of either sign counts, but only a large deviance.
    extreme = scores.max(axis=(0, 2))
    return float(np.mean(extreme >= extreme[0]))


def _rates(M: ArrayLike, r: ArrayLike, c: ArrayLike) -> Array:
    """`exact_success_rate` on plain arrays."""
    sizes, ratios, degrees = np.broadcast_arrays(*(np.asarray(v, float) for v in (M, r, c)))
    if not np.all(np.isfinite(sizes) & (sizes >= 1) & (sizes == np.floor(sizes))):
        raise ValueError(f"M must be a whole number from 1 up; got {M!r}.")
    if not np.all(np.isfinite(ratios) & (ratios > 0) & (degrees >= 0)):
        raise ValueError(f"r must be a number above 0, and c one from 0 up; got {r!r}, {c!r}.")
    rates = np.full(sizes.shape, np.nan)
    for size, ratio in set(zip(sizes.ravel().tolist(), ratios.ravel().tolist(), strict=True)):
        # Round as a trial does: halves up, and in decimal, so that 1.15 x 10 is exactly 11.5.
        n = math.floor(Decimal(str(ratio)) * int(size) + Decimal("0.5"))
        here = (sizes == size) & (ratios == ratio) & (degrees <= n)
        distinct, which = np.unique(degrees[here], return_inverse=True)
        rates[here] = _along_degree(int(size), n, distinct)[which]
    return rates


def _along_degree(M: int, n: int, c: Array) -> Array:
    """The rates at ascending mean degrees."""
    if M == 1 or n < M:
        return np.full(len(c), float(n >= M))
    rates = np.select([c == 0, c == n], [0.0, 1.0], np.nan)
    # The rate never falls as c grows. So once a coarse pass has found rates of 0 and of 1, the
    # degrees beyond those need no computing.
    strides = [_COARSE_STRIDE, 1] if M > _COARSE_PASS_ABOVE_M else [1]
    for stride in strides:
        unknown = np.flatnonzero(np.isnan(rates))[stride // 2 :: stride]
        for start in range(0, len(unknown), _DEGREES_AT_ONCE):
            chosen = unknown[start : start + _DEGREES_AT_ONCE]
            rates[chosen] = _large_component(M, n, c[chosen, None] / n)
        rates[c < c[rates == 0].max(initial=0)] = 0
        rates[c > c[rates == 1].min(initial=n)] = 1
    return rates


def _large_component(M: int, n: int, p: Array) -> Array:
    """Both recursions, for a column of edge probabilities.

    With w(m) = m! q^(m^2 / 2), the weight C(m, k) q^(k (m-k)) is w(m) / (w(k) w(m-k)). So in
    P / w and f / w each sum is a convolution. These would overflow, so their logarithms are kept.
    """
    m = np.arange(n + 1)
    log_q = np.log1p(-p)
    log_w = gammaln(m + 1) + m**2 / 2 * log_q

    # Column k - 1 of `rooted` is the logarithm of k P(k) / w(k), for k from 1 to M - 1. That of
    # `joined` has the further factor (1 - q^k) / q^k.
    k = m[1:M]
    joined: Array = np.log(-np.expm1(k * log_q)) - k * log_q
    rooted = np.empty((len(p), M - 1))
    rooted[:, 0] = -log_w[:, 1]
    joined[:, 0] += rooted[:, 0]
    for column in range(1, M - 1):
        convolution = _log_sum(joined[:, :column] + rooted[:, :column][:, ::-1])
        rooted[:, column] = convolution - math.log(column)
        joined[:, column] += rooted[:, column]

    # Column m of `all_small` is the logarithm of f(m) / w(m). It depends on the M - 1 before it.
    all_small = -log_w
    rooted_reversed = rooted[:, ::-1].copy()
    for size in range(M, n + 1):
        previous = all_small[:, size - (M - 1) : size]
        all_small[:, size] = _log_sum(previous + rooted_reversed) - math.log(size)
    rates = -np.expm1(all_small[:, n] + log_w[:, n])
    return np.select([rates < ACCURACY, rates > 1 - ACCURACY], [0.0, 1.0], rates)


def _log_sum(logs: Array) -> Array:
    """SciPy's logsumexp for finite rows, in place: its checks would be most of the cost here."""
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    np.exp(np.maximum(logs, _NEGLIGIBLE_LOG, out=logs), out=logs)
    return top[:, 0] + np.log(logs.sum(axis=1))
