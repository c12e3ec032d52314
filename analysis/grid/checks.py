"""Check a Dataset of trials and the arguments that come with it, and warn of what is doubtful."""

from __future__ import annotations

import inspect
import math
import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from analysis.grid.axes import RESULT_NAMES, SETTING_SUFFIX, axis_names, axis_values, is_vector
from analysis.grid.cells import has_foreign_labels
from analysis.grid.records import (
    SolverRecord,
    higher_is_better,
    is_from_store,
    is_from_vectors,
    part_records,
    possible_yardsticks,
    solver_records,
    spread_keys,
    stored_metric,
    success_threshold,
    vector_trials,
)
from tasks.results import DEFAULT_THRESHOLD, SOLVER_ID


class Unstated(float):
    """A default argument, which can be told from the same number given by the caller."""


#: The default of every `threshold` argument. `chosen_threshold` knows it by its type.
UNSTATED_THRESHOLD: float = Unstated(DEFAULT_THRESHOLD)
#: The opening of a warning about what a concatenation may have lost.
_JOINED = "The Dataset may join several stores, and has only the first one's spec. That"


def prepare(ds: xr.Dataset, *dims: str) -> xr.Dataset:
    """Check a Dataset of trials, and make `trial` and the coordinates `dims` its dimensions.

    It also renames each coordinate that has the name of a result. A Dataset that needs no change
    is returned itself, so preparing it again costs little.
    """
    if not isinstance(ds, xr.Dataset):
        raise ValueError(
            f"Expected an xarray Dataset of trials, got {type(ds).__name__}. "
            "Open a store with campaign.load(path)."
        )
    require_variables(ds, "status", "error")
    for dim, size in ds.variables["status"].sizes.items():
        if size == 0:
            raise ValueError(f"The Dataset is empty along {dim!r}. Widen the selection.")
    new_names = {name: f"{name}{SETTING_SUFFIX}" for name in ds.coords if name in RESULT_NAMES}
    if new_names:
        ds = ds.rename(new_names)
    # Every version of pandas can index and format object strings, but not NumPy's StringDType.
    # Coordinates that are lazy are read now, because they are needed many times.
    plain = {
        name: _plain_coordinate(coord)
        for name, coord in ds.coords.variables.items()
        if coord.dtype.kind in "TU" or coord.chunks is not None
    }
    if plain:
        ds = ds.assign_coords(plain)
    require_axes(ds, *dims)
    for name in dims:
        if name not in ds.dims and ds.variables[name].ndim:
            ds = _swapped_in(ds, name, dims)
    if scalars := [dim for dim in dict.fromkeys((*dims, "trial")) if dim not in ds.dims]:
        ds = _with_lazy_vectors(ds).expand_dims(scalars)
    return _with_one_record_a_solver(ds)


def _plain_coordinate(coord: xr.Variable) -> xr.Variable:
    """A coordinate in memory, with any text as objects. It is not read on a busy cluster."""
    if coord.chunks is not None:
        coord = coord.compute(scheduler="synchronous")
    values = np.asarray(coord.values)
    if values.dtype.kind in "TU":
        values = values.astype(object)
    return xr.Variable(coord.dims, values, coord.attrs)


def _swapped_in(ds: xr.Dataset, name: str, needed: tuple[str, ...]) -> xr.Dataset:
    """Make a coordinate the dimension in place of the one along which it lies."""
    along = ds.variables[name].dims
    values = axis_values(ds, name)
    is_free = len(along) == 1 and along[0] not in (*needed, "trial") and not is_vector(ds, name)
    if not is_free or len(set(values)) < len(values):
        raise ValueError(
            f"{name!r} is not an axis of its own, since it lies along "
            f"{' and '.join(map(repr, along))}. Select one value of that, or concatenate the "
            f"stores along {name!r}."
        )
    return ds.swap_dims({along[0]: name})


def _with_lazy_vectors(ds: xr.Dataset) -> xr.Dataset:
    """Give Dask the vectors that are still in a file, or xarray would read them to reshape them."""
    in_files = [
        str(name)
        for name, variable in ds.data_vars.variables.items()
        if variable.chunks is None and "source" in variable.encoding
    ]
    return ds.assign({name: ds.variables[name].chunk() for name in in_files if is_vector(ds, name)})


def _with_one_record_a_solver(ds: xr.Dataset) -> xr.Dataset:
    """Lay `solver_id` along the solvers alone, so that reducing another axis keeps it."""
    if SOLVER_ID not in ds.coords or "solver" not in ds.coords:
        return ds
    if ds.variables[SOLVER_ID].dims == ds.variables["solver"].dims:
        return ds
    return _with_records(ds, solver_records(ds))


def _with_records(ds: xr.Dataset, records: dict[str, SolverRecord]) -> xr.Dataset:
    """The Dataset with these records, by label, as its coordinate `solver_id`."""
    solver = ds.variables["solver"]
    ids = np.array([records[label].id for label in axis_values(ds, "solver")], np.int32)
    return ds.assign_coords({SOLVER_ID: (solver.dims, ids.reshape(solver.shape))})


def prepare_whole_grid(ds: xr.Dataset, *dims: str) -> xr.Dataset:
    """`prepare`, for a caller that finds cells by their labels. Each axis gets distinct ones."""
    ds = prepare(ds, *dims)
    axes = [str(dim) for dim in ds.variables["status"].dims if dim != "trial"]
    ds = ds.assign_coords({dim: np.arange(ds.sizes[dim]) for dim in axes if dim not in ds.coords})
    require_distinct(ds, *axes)
    for name in spread_keys(ds):
        key = ds.variables[name]
        if len(set(axis_values(ds, name))) == 1:
            ds = ds.assign_coords({name: key[(0,) * key.ndim]})
        elif "trial" in key.dims:
            raise ValueError(
                f"The trials of one cell differ in {name}, so they cannot be pooled. "
                f"Concatenate the stores along {name!r}, and not along 'trial'."
            )
    return ds


def require_axes(ds: xr.Dataset, *names: str) -> None:
    """Raise unless the Dataset has all of these coordinates. They may be scalars."""
    for name in names:
        if name not in ds.coords:
            known = ", ".join(axis_names(ds))
            raise ValueError(f"The Dataset has no axis {name!r}. Choose among: {known}.")


def require_distinct(ds: xr.Dataset, *names: str) -> None:
    """Raise if one of these axes has a value twice, as it may after a concatenation."""
    for name in names:
        values = axis_values(ds, name)
        if len(set(values)) < len(values):
            repeated = max(values, key=values.count)
            raise ValueError(
                f"{name!r} has repeated values, such as {repeated!r}. Select distinct ones, rename "
                "them with assign_coords, or concatenate the stores along a new dimension."
            )


def require_variables(ds: xr.Dataset, *variables: str) -> None:
    """Raise unless the Dataset has all of these variables."""
    for name in variables:
        if name not in ds.data_vars:
            raise ValueError(
                f"The Dataset has no variable {name!r}, only {', '.join(map(str, ds.data_vars))}. "
                "Pass what campaign.load returns, or a selection of it that keeps this variable."
            )


def require_numbers(ds: xr.Dataset, *variables: str) -> None:
    """Raise unless the Dataset has these variables, each with one real number a trial."""
    require_variables(ds, *variables)
    for name in variables:
        variable = ds.variables[name]
        if own := [dim for dim in variable.dims if dim not in ds.variables["status"].dims]:
            raise ValueError(
                f"{name} is a vector along {own[0]!r}, but one number a trial is needed. Name "
                f"another variable, or make one, as with "
                f"ds.assign(largest=abs(ds[{name!r}]).max({own[0]!r}))."
            )
        if variable.dtype.kind == "c":
            raise ValueError(
                f"{name} is complex, so its values have no order. Make a real variable, as with "
                f"ds.assign(modulus=abs(ds[{name!r}]))."
            )


def check_positive(name: str, value: float) -> None:
    """Raise unless an argument is a positive, finite number."""
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, such as 0.1; got {value}.")


def check_threshold(name: str, value: float, variable: str) -> None:
    """Raise unless a threshold is finite, and positive if it is for the error.

    A metric may be negative, and so may its threshold.
    """
    if variable == "error" or not math.isfinite(value):
        check_positive(name, value)


def check_probability(name: str, value: float) -> None:
    """Raise unless an argument lies strictly between 0 and 1."""
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.9; got {value}.")


def chosen_threshold(ds: xr.Dataset, threshold: float | None, variable: str) -> float:
    """The caller's threshold of success, checked, or the default for None or UNSTATED_THRESHOLD.

    It warns where the default is unlikely to be what the user means. So a function that calls
    others passes the result on, and the user is warned once.
    """
    if threshold is not None and not isinstance(threshold, Unstated):
        check_threshold("threshold", threshold, variable)
        return threshold
    if not isinstance(ds, xr.Dataset):
        return DEFAULT_THRESHOLD  # `prepare` refuses it.
    if variable == "error" and (in_spec := success_threshold(ds)) != DEFAULT_THRESHOLD:
        warn_user(
            f"Success here means an error under the default of {DEFAULT_THRESHOLD:g}, but the "
            f"campaign's spec has threshold = {in_spec:g}. Pass threshold={in_spec:g} to count "
            f"as the run did, or threshold={DEFAULT_THRESHOLD:g} to keep the default."
        )
    elif variable == "error" and any(axis_values(ds, "sigma")) and _may_be_joined(ds):
        warn_user(
            f"Success here means an error under the default of {DEFAULT_THRESHOLD:g}. "
            f"{_JOINED} says so too, but another's may not. Pass the threshold that you mean."
        )
    elif higher_is_better(ds, variable):
        warn_user(
            f"Success here means {variable} over the default of {DEFAULT_THRESHOLD:g}, which is "
            f"meant for the error. Pass as threshold the {variable} that a trial must exceed."
        )
    return DEFAULT_THRESHOLD


def _may_be_joined(ds: xr.Dataset) -> bool:
    """Whether a Dataset may hold the trials of other stores than its attributes describe."""
    return is_from_store(ds) and has_foreign_labels(ds)


def check_metric(ds: xr.Dataset, variable: str) -> None:
    """Warn if what is known of a metric may be true only of the first of several stores."""
    record = part_records(ds, "metric").get(stored_metric(ds, variable) or "", {})
    is_undeclared = bool(record.get("hash")) and "better" not in ds.variables[variable].attrs
    if not ((is_undeclared or is_from_vectors(ds, variable)) and _may_be_joined(ds)):
        return
    if is_undeclared and not higher_is_better(ds, variable):
        warn_user(
            f"Less of {variable} is taken to be better. {_JOINED} does not declare it, but "
            f"another's may. Set the variable's attribute better to 'lower' or 'higher'."
        )
    if is_from_vectors(ds, variable):
        warn_user(
            f"{variable} counts in each cell's first {vector_trials(ds, variable):g} trials. "
            f"{_JOINED} keeps vectors for so many. If another keeps fewer, select just those."
        )


def check_solvers(ds: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Warn if a prepared Dataset does not say what some of its solvers are.

    Return the warning, if any, and a Dataset whose selections all take those solvers as it says.
    """
    records = solver_records(ds)
    unknown = [label for label, record in records.items() if not record.is_known]
    if possible_yardsticks(ds):
        outcome = "Any of them may be a renamed yardstick, so they do not compete"
    elif unknown and is_from_store(ds):
        outcome = "They are taken for solvers that do not see the true signal"
        ds = _with_records(ds, {k: replace(record, is_known=True) for k, record in records.items()})
    else:
        return ds, []
    message = (
        f"The Dataset does not record what these solvers are: {', '.join(map(str, unknown))}. "
        f"{outcome}. Open each store with campaign.load, and keep the coordinate {SOLVER_ID} "
        "when you rename or concatenate."
    )
    warn_user(message)
    return ds, [message]


def warn_user(message: str) -> None:
    """Issue a warning that points at the line which called into this package."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("analysis."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
