"""Procedure A's exact success rate without noise: the chance of a component of M vertices.

In G(n, p), with q = 1 - p, let P(m) be the chance that m given vertices are connected, and f(m)
the chance that they hold no component of M. Take out the first vertex and condition on the size k
of the second's component, or condition on the size of the first's:

    P(m) = sum over k < m  of C(m-2, k-1) P(k) (1 - q^k) q^(k (m-1-k)) P(m-k)
    f(m) = sum over k < M  of C(m-1, k-1) P(k) q^(k (m-k)) f(m-k),    and 1 for m < M

The rate is 1 - f(n). Every term is positive, so unlike the usual recursion for P nothing cancels.
"""

import math
from decimal import Decimal
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import gammaln, rel_entr

from analysis.grid import Array, attribute, labels, records, solver_behind

#: The rates are right to about this much. One as near as that to 0 or 1 is given as 0 or 1.
ACCURACY = 1e-9
_CAMPAIGNS = 2999
_DEGREES_AT_ONCE = 32  # so that a step's terms stay in the cache
_NEGLIGIBLE = -200.0  # a logarithm; far below it, exp is slow


def exact_success_rate(M: ArrayLike, r: ArrayLike, c: ArrayLike) -> Any:
    """The chance that Procedure A succeeds without noise, on an Erdos-Renyi graph of r M vertices.

    The arguments broadcast, by name if they are DataArrays such as a store's `ds.M`, `ds.r` and
    `ds.c`. The chance is NaN where c is above the number of vertices, so that no graph exists.

    >>> exact_success_rate([16, 64], 2, [1.5, 1.4]).round(4).tolist()
    [0.6157, 0.4752]
    """
    return xr.apply_ufunc(_rates, M, r, c, keep_attrs=False)


def exact_applies(ds: xr.Dataset) -> xr.DataArray:
    """Where a Dataset's cells are those whose rate `exact_success_rate` gives."""
    solvers, grid = records(ds, "solver"), attribute(ds, "spec", {}).get("grid", {})

    def is_procedure_a(label: str) -> bool:
        record = solvers.get(label, {})
        cutoffs = [(record.get("fixed") or {}).get("cutoff", 0), *np.ravel(grid.get("cutoff", 0))]
        # A larger cutoff deletes vertices, and a user's own code may go by any name.
        plain = not record.get("hash") and max(cutoffs) <= 1e-12
        return plain and solver_behind(ds, label) == "procedure_a"

    def built_in(kind: str, label: str) -> bool:
        return not records(ds, kind).get(label, {}).get("hash")

    tests = {
        "solver": is_procedure_a,
        "sigma": lambda sigma: sigma == 0,
        "graph": lambda graph: graph == "erdos_renyi",
        "growth": lambda growth: growth == "linear",
        "frame": lambda frame: frame == "gaussian",
        # These see the design: a signal can vanish on vertices, and own noise acts at sigma = 0.
        "signal": lambda signal: signal != "worst_case" and built_in("signal", signal),
        "noise": lambda noise: built_in("noise", noise),
    }
    applies = xr.DataArray(all(name in ds.coords for name in ("M", "r", "c")))
    for key, test in tests.items():
        if key in ds.dims:
            applies = applies & ds[key].copy(data=[test(value) for value in labels(ds, key)])
        else:  # If a selection dropped the coordinate, only the spec knows what it could be.
            known = list(solvers) if key == "solver" else np.ravel(grid.get(key, [])).tolist()
            applies = applies & all(map(test, labels(ds, key) or known))
    return applies


def agreement(successes: Array, trials: Array, rates: Array) -> float:
    """The p-value of counts, shaped (M, cell), against their exact rates.

    The deviance sees a few wild cells, but not a small shift of a whole curve. So beside it stand
    the excess of successes and of sharpness, at each M and over all. The most extreme of these is
    set against the same in campaigns drawn from the rates, with a fixed seed.
    """
    rates = np.nan_to_num(rates).clip(ACCURACY, 1 - ACCURACY)
    drawn = np.random.default_rng(0).binomial(trials, rates, (_CAMPAIGNS, *trials.shape))
    counts = np.concatenate([successes[None], drawn])
    excess = counts - trials * rates
    deviance = rel_entr(counts, trials * rates) + rel_entr(trials - counts, trials * (1 - rates))
    sums = np.stack([term.sum(axis=-1) for term in (deviance, excess, excess * (rates - 0.5))])
    sums = np.concatenate([sums, sums.sum(axis=-1, keepdims=True)], axis=-1)
    null = sums[:, 1:]
    scores = (sums - null.mean(1, keepdims=True)) / np.maximum(null.std(1, keepdims=True), 1)
    scores[1:] = abs(scores[1:])
    extreme = scores.max(axis=(0, 2))
    return float(np.mean(extreme >= extreme[0]))


def _rates(M: ArrayLike, r: ArrayLike, c: ArrayLike) -> Array:
    sizes, ratios, degrees = np.broadcast_arrays(*(np.asarray(v, float) for v in (M, r, c)))
    if not np.all(np.isfinite(sizes) & (sizes >= 1) & (sizes == np.floor(sizes))):
        raise ValueError(f"M must be a whole number from 1 up; got {M!r}.")
    if not np.all(np.isfinite(ratios) & (ratios > 0) & (degrees >= 0)):
        raise ValueError(f"r must be a number above 0, and c one from 0 up; got {r!r}, {c!r}.")
    rates = np.full(sizes.shape, np.nan)
    for size, ratio in set(zip(sizes.ravel().tolist(), ratios.ravel().tolist(), strict=True)):
        # As a trial rounds it: halves up, and in decimal, so that 1.15 x 10 is a half.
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
    # The rate never falls with c, so a coarse pass spares the degrees beyond the transition.
    for stride in (6, 1) if M > 100 else (1,):
        due = np.flatnonzero(np.isnan(rates))[stride // 2 :: stride]
        for start in range(0, len(due), _DEGREES_AT_ONCE):
            some = due[start : start + _DEGREES_AT_ONCE]
            rates[some] = _large_component(M, n, c[some, None] / n)
        rates[c < c[rates == 0].max(initial=0)] = 0
        rates[c > c[rates == 1].min(initial=n)] = 1
    return rates


def _large_component(M: int, n: int, p: Array) -> Array:
    """Both recursions, for a column of edge probabilities.

    With w(m) = m! q^(m^2 / 2), the weight C(m, k) q^(k (m-k)) is w(m) / (w(k) w(m-k)). So in
    P / w and f / w each sum is a convolution. They are far beyond floats, and kept as logarithms.
    """
    m, log_q = np.arange(n + 1), np.log1p(-p)
    log_w = gammaln(m + 1) + m**2 / 2 * log_q
    joined: Array = (
        np.log(-np.expm1(m[1:M] * log_q)) - m[1:M] * log_q
    )  # (1 - q^k) / q^k, from k = 1
    rooted = np.empty((len(p), M - 1))  # k P(k) / w(k), from k = 1
    rooted[:, 0] = -log_w[:, 1]
    joined[:, 0] += rooted[:, 0]
    for size in range(2, M):
        total = _log_sum(joined[:, : size - 1] + rooted[:, size - 2 :: -1])
        rooted[:, size - 1] = total - math.log(size - 1)
        joined[:, size - 1] += rooted[:, size - 1]
    small, backwards = -log_w, rooted[:, ::-1].copy()  # f(m) / w(m)
    for size in range(M, n + 1):
        small[:, size] = _log_sum(small[:, size - M + 1 : size] + backwards) - math.log(size)
    rates = -np.expm1(small[:, n] + log_w[:, n])
    return np.select([rates < ACCURACY, rates > 1 - ACCURACY], [0.0, 1.0], rates)


def _log_sum(logs: Array) -> Array:
    """SciPy's logsumexp for finite rows, in place: its checks would be most of the cost here."""
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    np.exp(np.maximum(logs, _NEGLIGIBLE, out=logs), out=logs)
    return top[:, 0] + np.log(logs.sum(axis=1))
