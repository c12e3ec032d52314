"""The quantiles of one cell's histories, after each step or by each time.

The trials are read a tile at a time, and each tile is kept only until its runs have ended.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from analysis.grid import Array, stored_spec
from analysis.reductions.intervals import quantile_intervals
from analysis.reductions.tiles import TILE_VALUES
from tasks.results import FAILED, NOT_RUN

#: The columns of a table that hold a band, with their quantiles.
BAND = {"low": 0.1, "value": 0.5, "high": 0.9}
#: Errors are compared at this many times in each factor of ten, which is finer than the thinning.
_TIMES_PER_DECADE = 50
#: A shorter time is below the resolution of any clock, and a logarithmic scale cannot show zero.
_SHORTEST_SECONDS = 1e-9


@dataclass(frozen=True)
class _Runs:
    """The histories of some trials, shaped (trial, point), from the point numbered `first`.

    A trial has its first value at every earlier point, and its last at every later one.
    """

    first: int
    values: Array

    @property
    def last(self) -> int:
        """The number of the last point."""
        return self.first + self.values.shape[1] - 1

    def at(self, points: Array) -> Array:
        """The values at these points, shaped (point, trial)."""
        return self.values.T[points.clip(self.first, self.last) - self.first]


def history_bands(
    ds: xr.Dataset, cell: Mapping[str, int], variable: str, by_time: bool
) -> pd.DataFrame:
    """A cell's `BAND` at each point until its runs have ended, with the count of `failed` trials.

    The index holds positions along `step`, or with `by_time` seconds. If no run iterates there is
    one row, which by time is at the median time and also has "time low" and "time high". Failed
    trials rank last, and so does a trial before the time of its first estimate.
    """
    # A run writes `status` last, so a trial that it shows as finished has its histories.
    status = np.nan_to_num(_read(ds, "status", cell))
    has_history = np.zeros(len(status), bool)
    runs, first_values, first_times, last_times = [], [], [], []
    iterates = False
    known_until = np.inf
    tile_trials = max(1, TILE_VALUES // ds.sizes["step"])
    for start in range(0, len(status), tile_trials):
        trials = slice(start, start + tile_trials)
        place: dict[str, int | slice] = {**cell, "trial": trials}
        values = _read(ds, variable, place)
        is_kept = ~np.isin(status[trials], (NOT_RUN, FAILED)) & ~np.isnan(values).all(axis=1)
        times = np.zeros_like(values)
        if "time_history" in ds and is_kept.any():
            times = _read(ds, "time_history", place)
        if by_time:
            is_kept &= ~np.isnan(times).any(axis=1)
        has_history[trials] = is_kept
        if not is_kept.any():
            continue
        # An estimate that has overflowed has no error, and ranks last.
        values = np.where(np.isnan(values), np.inf, values)[is_kept]
        times = np.fmax(times[is_kept], _SHORTEST_SECONDS)
        seconds = _read(ds, "seconds", place)[is_kept] if "seconds" in ds else times[:, -1]
        is_cut_short = (times[:, -1] < seconds) & (_settled_from(times) == times.shape[1] - 1)
        iterates |= bool(_settled_from(values).any() or _settled_from(times).any())
        if by_time:
            runs.append(_by_time(values, times))
            first_values.append(values[:, 0].copy())
            first_times.append(times[:, 0].copy())
            last_times.append(times.max())
            known_until = min(known_until, times[is_cut_short, -1].min(initial=np.inf))
        else:
            # The time changes once more after the last step, when the solver returns.
            last = np.maximum(_settled_from(values), _settled_from(times) - 1 + is_cut_short).max()
            runs.append(_Runs(0, values[:, : last + 1].copy()))

    failed = _failures_among_kept(ds, status, has_history)
    if not runs:
        return pd.DataFrame(dict.fromkeys(BAND, np.inf if failed else np.nan), [np.nan]).assign(
            failed=failed
        )
    if by_time and not iterates:
        low, median, high = np.quantile(np.concatenate(first_times), list(BAND.values()))
        bands = _bands([_Runs(0, np.concatenate(first_values)[:, None])], failed)
        return bands.set_axis([median]).assign(**{"time low": low, "time high": high})
    bands = _bands(runs, failed)
    if not by_time:
        return bands
    bands = bands.set_axis(np.minimum(_time_at(bands.index.to_numpy()), max(last_times)))
    # A selection of steps does not say what a trial had reached after the last of them.
    return bands[bands.index <= max(known_until, bands.index[0])]


def _read(ds: xr.Dataset, name: str, place: Mapping[str, int | slice]) -> Array:
    """A variable in one cell, shaped (trial,) or (trial, step)."""
    variable = ds.variables[name].isel(place, missing_dims="ignore").transpose("trial", ...)
    # Naming the scheduler keeps this work off any cluster that is busy with a campaign.
    return variable.compute(scheduler="synchronous").values


def _settled_from(histories: Array) -> Array:
    """For each row, the first position from which its value does not change."""
    return ((histories != histories[:, -1:]) * np.arange(1, histories.shape[1] + 1)).max(axis=1)


def _time_at(points: Array) -> Array:
    """The seconds of these points. Every tile uses the same ones."""
    return 10.0 ** (points / _TIMES_PER_DECADE)


def _by_time(values: Array, times: Array) -> _Runs:
    """The value that each trial had last reported by each time, or infinity before its first."""
    first, last = np.floor(_TIMES_PER_DECADE * np.log10([times.min(), times.max()])).astype(int)
    grid = _time_at(np.arange(first - 1, last + 2))
    reports = np.array([np.searchsorted(row, grid, side="right") for row in times])
    reached = np.take_along_axis(values, np.maximum(reports - 1, 0), axis=1)
    return _Runs(first - 1, np.where(reports > 0, reached, np.inf))


def _failures_among_kept(ds: xr.Dataset, status: Array, has_history: Array) -> int:
    """How many trials failed, of those whose histories the campaign keeps.

    To count the failures from `array_trials` on, but not the successes, would bias the quantiles.
    """
    numbers = ds["trial"].values
    last_kept = numbers[has_history].max(initial=-1)
    is_bare = ~np.isin(status, (NOT_RUN, FAILED)) & ~has_history & (numbers > last_kept)
    limit = stored_spec(ds).get("array_trials")
    if limit is None:
        limit = numbers[is_bare].min() if is_bare.any() else np.inf
    return int(((status == FAILED) & (numbers < max(limit, last_kept))).sum())


def _bands(runs: list[_Runs], failed: int) -> pd.DataFrame:
    """The quantiles at each point that any of the runs has, with the failed trials ranked last."""
    points = np.arange(min(run.first for run in runs), max(run.last for run in runs) + 1)
    trials = sum(len(run.values) for run in runs) + failed
    found = []
    for some in np.array_split(points, min(len(points), 1 + len(points) * trials // TILE_VALUES)):
        failures = np.full((len(some), failed), np.inf)
        sample = np.hstack([*(run.at(some) for run in runs), failures])
        found.append(quantile_intervals(sample, list(BAND.values()), level=0.95)[0])
    return pd.DataFrame(np.concatenate(found), points, list(BAND)).assign(failed=failed)
