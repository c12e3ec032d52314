"""Read the description of a campaign's grid from its Dataset: the axes, the parts and the spec.

Nothing here reads the values of trials. The module also holds the checks of arguments and the
formatting of values that reductions, figures and reports share.
"""

from __future__ import annotations

import inspect
import json
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tasks.results import DEFAULT_THRESHOLD, INSTANCE_KEYS, original_cells, trials_asked

Array = NDArray[Any]

#: The solver whose "error" is the Cramer-Rao bound. It makes no estimate.
CRAMER_RAO = "cramer_rao"

#: The coordinate along `solver` that says what each solver is, whatever it has been renamed to.
SOLVER_RECORD = "solver_record"

#: The kinds of part that a store records under its attribute `parts`. Solvers and metrics have
#: attributes of their own.
_KINDS_UNDER_PARTS = ("graph", "frame", "signal", "noise")
_KINDS = (*_KINDS_UNDER_PARTS, "solver", "metric")
_BUILT_IN_YARDSTICKS = frozenset({"oracle_vertices", "oracle_all", CRAMER_RAO})
_NOT_SETTINGS = frozenset({*INSTANCE_KEYS, "sigma", "noise", "solver", "trial"})
#: The names of the variables that reductions return. A user's setting may have one of these names,
#: such as `rate`, so `prepare` adds `_SETTING_SUFFIX` to the name of its coordinate.
_RESULT_NAMES = frozenset(
    {"rate", "low", "high", "trials", "successes", "unrecoverable", "failed", "value", "quantile"}
    | {"threshold", "width", "state", "bracketed", "rising", "slope", "ratio", "exponent", "K"}
    | {"theory", "distance", "redundancy", "median", "spanned", "sizes"}
)
_SETTING_SUFFIX = "_setting"


def prepare(ds: xr.Dataset, *dims: str) -> xr.Dataset:
    """Check a Dataset of trials, and make `trial` and `dims` dimensions if they are scalars.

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
    new_names = {name: f"{name}{_SETTING_SUFFIX}" for name in ds.coords if name in _RESULT_NAMES}
    if new_names:
        ds = ds.rename(new_names)
    # Every version of pandas can index and format object strings, but not NumPy's StringDType.
    object_strings = {
        name: (coord.dims, np.asarray(coord.values).astype(object), coord.attrs)
        for name, coord in ds.coords.variables.items()
        if coord.dtype.kind in "TU"
    }
    if object_strings:
        ds = ds.assign_coords(object_strings)
    require_axes(ds, *dims)
    scalars = [dim for dim in dict.fromkeys((*dims, "trial")) if dim not in ds.dims]
    return ds.expand_dims(scalars) if scalars else ds


def spec_name(name: str) -> str:
    """The name that a coordinate has in the spec, without any suffix that `prepare` added."""
    stem = name.removesuffix(_SETTING_SUFFIX)
    return stem if stem in _RESULT_NAMES else name


def require_axes(ds: xr.Dataset, *names: str) -> None:
    """Raise unless the Dataset has all of these coordinates. They may be scalars."""
    for name in names:
        if name not in ds.coords:
            known = ", ".join(str(other) for other in ds.coords if other != "trial")
            raise ValueError(f"The Dataset has no axis {name!r}. Choose among: {known}.")


def require_variables(ds: xr.Dataset, *variables: str) -> None:
    """Raise unless the Dataset has all of these variables."""
    for name in variables:
        if name not in ds.data_vars:
            raise ValueError(
                f"The Dataset has no variable {name!r}, only {', '.join(map(str, ds.data_vars))}. "
                "Pass what campaign.load returns, or a selection of it that keeps this variable."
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


def axis_values(ds: xr.Dataset, name: str) -> list[Any]:
    """The values of a coordinate as Python objects: one if it is scalar, none if it is absent."""
    if name not in ds.coords:
        return []
    return list(np.atleast_1d(ds.variables[name].values).tolist())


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


def json_attribute(ds: xr.Dataset, name: str, default: Any) -> Any:
    """Decode one of the store's JSON attributes, or give `default` if the Dataset has lost it."""
    value = ds.attrs.get(name, default)
    try:
        return json.loads(value) if isinstance(value, str) else value
    except json.JSONDecodeError as error:
        raise ValueError(
            f"The Dataset's {name!r} attribute is not JSON ({error}). Restore it or remove it."
        ) from None


def stored_spec(ds: xr.Dataset) -> dict[str, Any]:
    """The campaign's spec as the store records it. It is empty if the Dataset has lost it."""
    return json_attribute(ds, "spec", {})


def success_threshold(ds: xr.Dataset) -> float:
    """The error under which the campaign's spec counts a trial as a success."""
    return float(stored_spec(ds).get("threshold") or DEFAULT_THRESHOLD)


def chosen_threshold(ds: xr.Dataset, threshold: float | None, variable: str) -> float:
    """The caller's threshold of success, checked, or else the default.

    It warns where the default is unlikely to be what the user means. So a function that calls
    others passes the result on, and the user is warned once.
    """
    if threshold is not None:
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
    elif higher_is_better(ds, variable):
        warn_user(
            f"Success here means {variable} over the default of {DEFAULT_THRESHOLD:g}, which is "
            f"meant for the error. Pass as threshold the {variable} that a trial must exceed."
        )
    return DEFAULT_THRESHOLD


def warn_user(message: str) -> None:
    """Issue a warning that points at the line which called into this package."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("analysis."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def higher_is_better(ds: xr.Dataset, variable: str) -> bool:
    """Whether a variable is a metric that was declared with ``better="higher"``."""
    return variable in ds.variables and ds.variables[variable].attrs.get("better") == "higher"


def stored_label(ds: xr.Dataset, label: str) -> str:
    """The label that a solver had in its store, before any renaming."""
    if SOLVER_RECORD in ds.coords and label in axis_values(ds, "solver"):
        records = ds[SOLVER_RECORD]
        if "solver" in records.dims:
            records = records.isel(solver=axis_values(ds, "solver").index(label))
        for text in records.values.ravel().tolist():
            if isinstance(text, str) and text:
                return str(json.loads(text)["label"])
    return label


def part_records(ds: xr.Dataset, kind: str) -> dict[str, Any]:
    """The store's record of each solver, metric, graph, frame, signal or noise model, by label."""
    if kind in _KINDS_UNDER_PARTS:
        return dict(json_attribute(ds, "parts", {}).get(kind, {}))
    return dict(json_attribute(ds, f"{kind}s", {}))


def metric_names(ds: xr.Dataset) -> list[str]:
    """The variables that the spec's `metrics` added."""
    return [name for name in json_attribute(ds, "metrics", {}) if name in ds.data_vars]


def solver_of_label(ds: xr.Dataset, label: str) -> str:
    """The name of the solver that runs under a label. Most often it is the label itself."""
    return str(part_records(ds, "solver").get(label, {}).get("solver") or label)


def labels_of_solver(ds: xr.Dataset, solver: str) -> list[str]:
    """The labels under which a solver runs, with its own name first."""
    labels = [label for label in axis_values(ds, "solver") if solver_of_label(ds, label) == solver]
    return sorted(labels, key=lambda label: label != solver)


def is_yardstick(ds: xr.Dataset, label: str) -> bool:
    """Whether a solver is given the true signal, so that nobody could use it on real data."""
    record = part_records(ds, "solver").get(label, {})
    return solver_of_label(ds, label) in _BUILT_IN_YARDSTICKS or bool(record.get("yardstick"))


def practical_solvers(ds: xr.Dataset) -> list[str]:
    """The labels of the solvers that are not yardsticks."""
    return [label for label in axis_values(ds, "solver") if not is_yardstick(ds, label)]


def settings_of(ds: xr.Dataset, *kinds: str) -> list[str]:
    """The coordinates that are settings of some part of these kinds."""
    settings: set[str] = set()
    for kind in kinds:
        for record in part_records(ds, kind).values():
            settings |= _grid_settings(record)
    settings -= _NOT_SETTINGS
    return [str(name) for name in ds.coords if spec_name(str(name)) in settings]


def shares_instances(ds: xr.Dataset, axis: str) -> bool:
    """Whether cells along an axis may use the same instances, which makes them dependent."""
    if axis in settings_of(ds, "noise", "solver", "metric"):
        return True
    return axis not in (*INSTANCE_KEYS, *settings_of(ds, "graph", "frame", "signal"))


def ignored_settings(ds: xr.Dataset, point: Mapping[Any, Any]) -> list[str]:
    """The coordinates that are settings which no part at this point of the grid takes.

    `point` maps axes to values, as a row of a table does. If it names no part of some kind, a
    setting counts as taken when any of the Dataset's parts of that kind takes it.
    """

    def is_taken(setting: str) -> bool:
        for kind in _KINDS:
            labels = [point[kind]] if kind in point and kind != "metric" else None
            if any(_takes_setting(ds, kind, setting, labels)):
                return True
        return False

    return [setting for setting in settings_of(ds, *_KINDS) if not is_taken(setting)]


def ceilings(ds: xr.Dataset, *, topped_up: bool = True) -> xr.DataArray:
    """The most trials that the spec asks of each cell, or 0 where none of its blocks holds it.

    Along an axis that the Dataset no longer has, the largest count is taken. With `topped_up`
    false, the blocks that `advise --confirm` added after a look at the results are left out.
    """
    return _with_coordinates(ds, _ceilings_variable(ds, topped_up=topped_up))


def asked(ds: xr.Dataset) -> xr.DataArray:
    """Say which cells the campaign's spec asks for.

    A store holds every combination of the values of its axes, but a spec with several ``[[grid]]``
    blocks asks for only some of them. The other cells have no trials, and are not missing.

    Parameters
    ----------
    ds : Dataset
        The trials that `campaign.load` returns, a selection of them, or a reduction of them.

    Returns
    -------
    DataArray of bool
        True at each cell that some block holds. Its dimensions are the axes that the blocks name.
        It is a scalar True if the spec has no blocks, or if the Dataset has lost the spec.

    Examples
    --------
    >>> spec = {"blocks": [{"r": [2], "c": [8]}, {"r": [6], "c": [0]}]}
    >>> ds = xr.Dataset(coords={"r": [2, 6], "c": [0, 8]}, attrs={"spec": json.dumps(spec)})
    >>> asked(ds).values.tolist()
    [[False, True], [True, False]]
    """
    return _with_coordinates(ds, _ceilings_variable(ds, topped_up=True) > 0)


def distinct_cells(ds: xr.Dataset, along: Iterable[str] | None = None) -> xr.DataArray:
    """True at the cells that the spec asks for, but at only one of each group of copies.

    Cells are copies if they differ only in a setting that none of their parts takes. If `along` is
    given, copies are sought only along those axes.
    """
    settings = [name for name in settings_of(ds, *_KINDS) if name in ds.dims]
    if along is not None:
        settings = [name for name in along if name in settings]
    ceiling = _ceilings_variable(ds, topped_up=True)
    is_taken = {setting: _cells_taking(ds, setting) for setting in settings}

    # Only the axes that can matter are kept, so that the result stays small.
    relevant = {*ceiling.dims, *settings, "solver"}
    for flags in is_taken.values():
        relevant.update(flags.dims)
    dims = [str(dim) for dim in dict.fromkeys([*ceiling.dims, *ds.sizes]) if dim in relevant]

    trials = ceiling.set_dims(dims).values
    is_original = original_cells(
        [ds.sizes[dim] for dim in dims],
        {dims.index(setting): flags.set_dims(dims).values for setting, flags in is_taken.items()},
        trials,
    )
    return _with_coordinates(ds, xr.Variable(dims, is_original & (trials > 0)))


def _ceilings_variable(ds: xr.Dataset, *, topped_up: bool) -> xr.Variable:
    """`ceilings` without coordinates, because aligning them would be most of the cost."""
    spec = stored_spec(ds)
    if "trial" in ds.coords:
        trial_numbers = ds.variables["trial"].values
    else:
        trial_numbers = np.arange(ds.sizes.get("trial", 0))
    default_trials = spec.get("trials") or int(trial_numbers.max(initial=0)) + 1

    blocks_with_trials = []
    for block in spec.get("blocks") or [{}]:
        if block.get("top_up") and not topped_up:
            continue
        trials = block.get("trials", default_trials)
        if trial_numbers.size:
            # A selection may hold only some of the trial numbers.
            trials = int((trial_numbers < trials).sum())
        blocks_with_trials.append((block, trials))

    keys = {key for block, _ in blocks_with_trials for key in block}
    named = [str(name) for name in ds.coords if spec_name(str(name)) in keys]
    dims = [str(dim) for dim in ds.sizes if dim in named]
    # A coordinate that is not a dimension is most often a scalar that a selection has left.
    scalars = [name for name in named if name not in dims]
    axes = {spec_name(name): axis_values(ds, name) for name in [*dims, *scalars]}
    scalar_positions = tuple(range(len(dims), len(axes)))
    most = trials_asked(axes, blocks_with_trials).max(axis=scalar_positions)
    return xr.Variable(dims, most.astype(int))


def _with_coordinates(ds: xr.Dataset, values: xr.Variable) -> xr.DataArray:
    """The values with the Dataset's coordinates along their dimensions."""
    return xr.DataArray(values, {dim: ds.variables[dim] for dim in values.dims if dim in ds.coords})


def _grid_settings(record: Mapping[str, Any]) -> set[str]:
    """The settings that a part takes from the grid, which are those that its label does not fix."""
    return set(record.get("settings") or ()) - set(record.get("fixed") or ())


def _takes_setting(
    ds: xr.Dataset, kind: str, setting: str, labels: list[Any] | None = None
) -> list[bool]:
    """Whether each part of a kind takes a setting: the parts in `labels`, or else all of them.

    A solver whose settings are not on record is assumed to take it.
    """
    records = part_records(ds, kind)
    if not labels and kind != "metric":
        labels = axis_values(ds, kind)
    flags = []
    for label in labels or records:
        record = records.get(label, {})
        is_unknown_solver = kind == "solver" and "settings" not in record
        flags.append(is_unknown_solver or spec_name(setting) in _grid_settings(record))
    return flags


def _cells_taking(ds: xr.Dataset, setting: str) -> xr.Variable:
    """True at the cells in which some part takes a setting. Its dimensions are kinds of part."""
    is_taken = xr.Variable((), False)
    for kind in _KINDS:
        flags = _takes_setting(ds, kind, setting)
        is_taken = is_taken | (xr.Variable(kind, flags) if kind in ds.dims else any(flags))
    return is_taken


def format_value(value: Any) -> str:
    """A coordinate's value as a spec would give it.

    >>> format_value(3.0), format_value(0.9925), format_value(True)
    ('3', '0.9925', 'true')
    """
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def describe(point: Mapping[str, Any], skip: Iterable[str] = ()) -> str:
    """A point of the grid as text, without the axes in `skip`.

    >>> describe({"M": 64, "c": 1.5, "noise": "field"})
    'M = 64, c = 1.5, noise = field'
    """
    hidden = set(skip)
    return ", ".join(
        f"{name} = {format_value(value)}" for name, value in point.items() if name not in hidden
    )


def counted(count: float, noun: str, number_format: str = ",") -> str:
    """A count with its noun, which is plural unless the count is 1.

    >>> counted(1, "mask"), counted(1200, "trial")
    ('1 mask', '1,200 trials')
    """
    ending = "" if count == 1 else "s"
    return f"{count:{number_format}} {noun}{ending}"
