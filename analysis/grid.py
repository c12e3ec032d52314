"""What a campaign's Dataset says about itself: its axes, its solvers and its attributes."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tasks.results import DEFAULT_THRESHOLD, INSTANCE_KEYS, original_cells, trials_asked

Array = NDArray[Any]

BOUND = "cramer_rao"

_PARTS = ("graph", "frame", "signal", "noise")
_KINDS = (*_PARTS, "solver", "metric")
_YARDSTICKS = frozenset({"oracle_vertices", "oracle_all", BOUND})
_NOT_SETTINGS = frozenset({*INSTANCE_KEYS, "sigma", "noise", "solver", "trial"})
# Results use these names, and a user's solver may well have a setting called `rate`.
_RESULT_NAMES = frozenset(
    {"rate", "low", "high", "trials", "successes", "unrecoverable", "failed", "value", "quantile"}
    | {"threshold", "width", "state", "bracketed", "rising", "slope", "ratio", "exponent", "K"}
    | {"theory", "distance", "redundancy", "median", "spanned", "sizes"}
)
_RENAMED = "_setting"


def prepare(ds: xr.Dataset, *dims: str) -> xr.Dataset:
    """Check a Dataset of trials, and make `trial` and `dims` dimensions if they are scalars."""
    if not isinstance(ds, xr.Dataset):
        raise ValueError(
            f"Expected an xarray Dataset of trials, got {type(ds).__name__}. "
            "Open a store with campaign.load(path)."
        )
    require(ds, "status", "error")
    for dim, size in ds["status"].sizes.items():
        if size == 0:
            raise ValueError(f"The Dataset is empty along {dim!r}. Widen the selection.")
    ds = ds.rename({name: f"{name}{_RENAMED}" for name in ds.coords if name in _RESULT_NAMES})
    # pandas indexes and formats object strings in every version, but not NumPy's StringDType.
    ds = ds.assign_coords(
        {
            name: (coord.dims, np.asarray(coord.values).astype(object), coord.attrs)
            for name, coord in ds.coords.items()
            if coord.dtype.kind in "TU"
        }
    )
    for dim in dims:
        if dim not in ds.coords:
            known = ", ".join(str(name) for name in ds.coords if name != "trial")
            raise ValueError(f"The Dataset has no axis {dim!r}. Choose among: {known}.")
    return ds.expand_dims([dim for dim in dict.fromkeys((*dims, "trial")) if dim not in ds.dims])


def spec_name(name: str) -> str:
    """A coordinate's name in the spec, before `prepare` kept it apart from the results' names."""
    return name.removesuffix(_RENAMED) if name.removesuffix(_RENAMED) in _RESULT_NAMES else name


def require(ds: xr.Dataset, *variables: str) -> None:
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
    """Raise unless a variable can lie under this value. A metric may be negative."""
    if variable == "error" or not math.isfinite(value):
        check_positive(name, value)


def check_probability(name: str, value: float) -> None:
    """Raise unless an argument lies strictly between 0 and 1."""
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.9; got {value}.")


def labels(ds: xr.Dataset, name: str) -> list[Any]:
    """The values of a coordinate as Python objects: one if it is scalar, none if it is absent."""
    return (
        list(np.atleast_1d(ds.coords.variables[name].values).tolist()) if name in ds.coords else []
    )


def swept(ds: xr.Dataset) -> list[str]:
    """The axes that have more than one value, `trial` apart."""
    return [str(dim) for dim, size in ds["status"].sizes.items() if size > 1 and dim != "trial"]


def is_numeric(ds: xr.Dataset, name: str) -> bool:
    """Whether an axis holds finite numbers. Any other is drawn as a row of names."""
    return ds[name].dtype.kind in "iuf" and bool(np.isfinite(ds[name].values).all())


def attribute(ds: xr.Dataset, name: str, default: Any) -> Any:
    """Decode one of the store's JSON attributes, which a derived Dataset may have lost."""
    value = ds.attrs.get(name, default)
    try:
        return json.loads(value) if isinstance(value, str) else value
    except json.JSONDecodeError as error:
        raise ValueError(
            f"The Dataset's {name!r} attribute is not JSON ({error}). Restore it or remove it."
        ) from None


def success_threshold(ds: xr.Dataset) -> float:
    """The error under which the campaign's spec counts a trial as a success."""
    return float(attribute(ds, "spec", {}).get("threshold") or DEFAULT_THRESHOLD)


def metrics(ds: xr.Dataset) -> list[str]:
    """The variables that the spec's `metrics` added."""
    return [name for name in attribute(ds, "metrics", {}) if name in ds.data_vars]


def solver_behind(ds: xr.Dataset, label: str) -> str:
    """The solver that runs under a label, which is most often its own name."""
    return str(attribute(ds, "solvers", {}).get(label, {}).get("solver") or label)


def labels_of(ds: xr.Dataset, solver: str) -> list[str]:
    """The labels under which a solver runs, its own name first."""
    found = [label for label in labels(ds, "solver") if solver_behind(ds, label) == solver]
    return sorted(found, key=lambda label: label != solver)


def is_yardstick(ds: xr.Dataset, solver: str) -> bool:
    """Whether a solver sees the truth, so that nobody could use it on real data."""
    record = attribute(ds, "solvers", {}).get(solver, {})
    return solver_behind(ds, solver) in _YARDSTICKS or bool(record.get("yardstick"))


def contenders(ds: xr.Dataset) -> list[str]:
    """The solvers that are not yardsticks."""
    return [solver for solver in labels(ds, "solver") if not is_yardstick(ds, solver)]


def records(ds: xr.Dataset, kind: str) -> dict[str, Any]:
    """What the store says of each solver, metric, graph, frame, signal or noise, by label."""
    if kind in _PARTS:
        return dict(attribute(ds, "parts", {}).get(kind, {}))
    return dict(attribute(ds, f"{kind}s", {}))


def settings_of(ds: xr.Dataset, *kinds: str) -> list[str]:
    """The coordinates that are settings of some part of these kinds."""
    names = {name for k in kinds for part in records(ds, k).values() for name in _settings(part)}
    return [str(name) for name in ds.coords if spec_name(str(name)) in names - _NOT_SETTINGS]


def shares_instances(ds: xr.Dataset, axis: str) -> bool:
    """Whether cells along an axis may meet the same instances, so that they are dependent."""
    if axis in settings_of(ds, "noise", "solver", "metric"):
        return True
    return axis not in (*INSTANCE_KEYS, *settings_of(ds, "graph", "frame", "signal"))


def ignored_settings(ds: xr.Dataset, at: str | Mapping[Any, Any]) -> list[str]:
    """The coordinates that are settings which nothing in this cell takes.

    `at` is a point, such as a table's row, or just a solver. Of a kind of part that it does not
    name, any of the Dataset's may take the setting.
    """
    point = {"solver": at} if isinstance(at, str) else at

    def taken(name: str, kind: str) -> bool:
        named = [point[kind]] if kind in point and kind != "metric" else None
        return any(_takers(ds, kind, name, named))

    return [k for k in settings_of(ds, *_KINDS) if not any(taken(k, kind) for kind in _KINDS)]


def ceilings(ds: xr.Dataset, *, topped_up: bool = True) -> xr.DataArray:
    """The most trials that the spec asks of each cell: 0 where none of its blocks holds it.

    Along an axis that the Dataset no longer has, it is the largest. Without `topped_up`, it leaves
    out the blocks that `advise --confirm` added after a look at the results.
    """
    return _labelled(ds, _ceilings(ds, topped_up))


def asked(ds: xr.Dataset) -> xr.DataArray:
    """False at the cells that none of the spec's blocks asks for, which are not missing."""
    return ceilings(ds) > 0


def originals(ds: xr.Dataset, along: Iterable[str] | None = None) -> xr.DataArray:
    """True at the cells that were asked for, and once only among those that are copies.

    Cells are copies along a setting that nothing in them takes. `along` limits the settings.
    """
    names = [name for name in settings_of(ds, *_KINDS) if name in ds.dims]
    names = names if along is None else [name for name in along if name in names]
    ceiling = _ceilings(ds, topped_up=True)
    is_taken = {}
    for name in names:
        is_taken[name] = xr.Variable((), False)
        for kind in _KINDS:
            is_taken[name] = is_taken[name] | _flags(ds, kind, _takers(ds, kind, name))
    # Only the axes that can matter are kept, so that the result stays small.
    kept = {*ceiling.dims, *names, "solver"}.union(*(flags.dims for flags in is_taken.values()))
    dims = [str(dim) for dim in dict.fromkeys([*ceiling.dims, *ds.sizes]) if dim in kept]
    trials = ceiling.set_dims(dims).values
    is_original = original_cells(
        [ds.sizes[dim] for dim in dims],
        {dims.index(name): flags.set_dims(dims).values for name, flags in is_taken.items()},
        trials,
    )
    return _labelled(ds, xr.Variable(dims, is_original & (trials > 0)))


def _ceilings(ds: xr.Dataset, topped_up: bool) -> xr.Variable:
    """`ceilings` without coordinates, whose alignment at each step would be most of the cost."""
    spec = attribute(ds, "spec", {})
    trials = ds["trial"].values if "trial" in ds.coords else np.arange(ds.sizes.get("trial", 0))
    usual = spec.get("trials") or int(trials.max(initial=0)) + 1
    blocks = []
    for block in spec.get("blocks") or [{}]:
        if topped_up or not block.get("top_up"):
            ceiling = block.get("trials", usual)
            blocks.append((block, int((trials < ceiling).sum()) if trials.size else ceiling))
    named = {key for block, _ in blocks for key in block}
    dims = [str(dim) for dim in ds.sizes if dim in ds.coords and spec_name(str(dim)) in named]
    others = [str(name) for name in ds.coords if name not in dims and spec_name(str(name)) in named]
    axes = {spec_name(name): labels(ds, name) for name in [*dims, *others]}
    # A coordinate that is no dimension is most often a scalar, which a selection has left.
    most = trials_asked(axes, blocks).max(axis=tuple(range(len(dims), len(axes))))
    return xr.Variable(dims, most.astype(int))


def _labelled(ds: xr.Dataset, values: xr.Variable) -> xr.DataArray:
    return xr.DataArray(values, {dim: ds[dim].variable for dim in values.dims if dim in ds.coords})


def _settings(record: Mapping[str, Any]) -> set[str]:
    """The settings that a part takes from the grid."""
    return set(record.get("settings") or ()) - set(record.get("fixed") or ())


def _takers(ds: xr.Dataset, kind: str, name: str, among: list[Any] | None = None) -> list[bool]:
    """Whether each part of a kind takes a setting. Of a solver with no record, assume so."""
    known = records(ds, kind)
    among = among or (labels(ds, kind) if kind != "metric" else []) or list(known)
    return [
        spec_name(name) in _settings(record) or (kind == "solver" and "settings" not in record)
        for record in (known.get(label, {}) for label in among)
    ]


def _flags(ds: xr.Dataset, name: str, flags: list[bool]) -> xr.Variable:
    """One flag for each value of a coordinate, along it."""
    return xr.Variable(name, flags) if name in ds.dims else xr.Variable((), any(flags))


def format_value(value: Any) -> str:
    """A coordinate's value as a spec would give it.

    >>> format_value(3.0), format_value(0.9925), format_value(True)
    ('3', '0.9925', 'true')
    """
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def describe(point: Mapping[str, Any], skip: Iterable[str] = ()) -> str:
    """Name a place on the grid.

    >>> describe({"M": 64, "c": 1.5, "noise": "field"})
    'M = 64, c = 1.5, noise = field'
    """
    hidden = set(skip)
    return ", ".join(f"{k} = {format_value(v)}" for k, v in point.items() if k not in hidden)
