"""A campaign's spec: what to compute, read from a file, a preset or a dict, and checked."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from campaign import presets
from campaign.errors import InputError, blaming
from campaign.spec import checks, toml, values
from campaign.spec.blocks import Block
from campaign.spec.grid import OPTIONS, as_block, defaults_of, read_blocks, whole_grid
from campaign.spec.names import KEYS, Grid
from campaign.spec.own.data import DataFiles
from campaign.spec.own.sources import refuse_while_importing
from campaign.spec.parts import Entry, entry_reader
from campaign.spec.records import PartKey
from tasks.instance import Recipe
from tasks.parts.names import fold, suggest
from tasks.results import DEFAULT_THRESHOLD

#: The keys that every spec needs, each with an example for the message if it is missing.
_REQUIRED = {"trials": "trials = 100", "solvers": 'solvers = ["refined"]', "grid": "[grid]"}
#: The advice for a key of the grid that is found at the top level.
_MISPLACED = dict.fromkeys([*KEYS, "σ"], "Move it under [grid].")
#: A seed may have 128 bits, like those that NumPy's `SeedSequence` draws.
_MAX_SEED = 2**128
#: An interval of this half-width already holds every success rate, from 0 to 1.
_USELESS_PRECISION = 0.5


class Spec:
    """A checked description of a campaign: which solvers meet which instances, and how often.

    Parameters
    ----------
    **keys : dict
        The keys of a spec file. `trials`, `solvers` and `grid` are required.

        trials : int
            The number of trials in each cell, or the most if `precision` is set.
        solvers : list
            Each is a built-in's name, a function, a reference such as ``"mine.py:solve"``, or a
            table such as ``{"solver": "procedure_b", "label": "hard", "alpha": 0.9}``.
        grid : dict, or list of dict
            The values to combine. Each entry is one value, a list, or a range such as
            ``"8:4:128"``. It needs `M` (the signal's dimension), `r` (vertices per dimension) and
            `c` (the mean degree). It may have `sigma`, `noise`, `graph`, `frame`, `growth`,
            `signal`, and any setting of a part that the spec names. A list of dicts asks for the
            cells of each.
        seed : int, default 0
            The seed of every random stream.
        precision : float, optional
            A cell stops early once the 95% interval of its success rate is within this distance
            of the rate on both sides. It is above 0 and below 0.5.
        threshold : float, default 1e-5
            The relative error under which a trial counts as a success.
        timeout : float, optional
            The seconds after which a solver, or a part of your own, is stopped and its trial
            marked as failed.
        metrics : list, optional
            More numbers or vectors to store for each trial. Each is a built-in's name, a function
            or a reference to one.
        array_trials : int, optional
            Vectors are kept for only so many of each cell's first trials. By default for all.
        files : list of str, optional
            The data files that your own parts open, as paths or patterns from the spec's folder.
            For a spec that is not a file, that is the current folder.

    Attributes
    ----------
    trials, seed : int
        As given. A program may set either before it calls `campaign.run`.
    solvers, metrics : tuple of str
        Their labels, sorted.
    grid : dict
        The values of each key over all blocks, with defaults filled in. A sorted tuple is an axis
        of the store, and a single value is a scalar coordinate.
    threshold : float
        As given, or its default.
    precision, timeout : float or None
        As given, or None.
    array_trials : int or None
        As given, or None.
    files : tuple of str
        The data files that were found, as sorted paths from the spec's folder.

    Raises
    ------
    InputError
        If a key or a value is refused. The message names the key and the fix.

    Notes
    -----
    The attributes `name`, `origin`, `parts`, `blocks`, `top_up_blocks` and `vector_trials` serve
    this package, and are not part of its interface.

    Examples
    --------
    >>> spec = Spec(trials=10, solvers=["procedure_a"], grid={"M": "8:8:24", "r": 2, "c": 3})
    >>> spec.grid["M"], spec.grid["noise"]
    ((8, 16, 24), 'field')
    """

    def __init__(self, **keys: Any) -> None:
        self._read(keys, "the spec", Path.cwd())

    @classmethod
    def load(cls, source: SpecLike) -> Spec:
        """Read a spec from a file, a preset or a dict.

        Parameters
        ----------
        source : str, path, dict or Spec
            The path of a TOML file, the name of a preset, or a dict with the keys that `Spec`
            takes. A file is preferred to a preset of the same name.

        Returns
        -------
        Spec
            The checked spec. If `source` is a `Spec`, it is that same object.

        Raises
        ------
        InputError
            If there is no such file or preset, or a key or a value is refused.

        Examples
        --------
        >>> Spec.load("noiseless").solvers
        ('procedure_a',)
        """
        if isinstance(source, Spec):
            return source
        spec = cls.__new__(cls)
        if isinstance(source, Mapping):
            spec._read(source, "the spec", Path.cwd())
            return spec
        if not isinstance(source, str | os.PathLike):
            raise InputError(
                f"{values.quoted(source)} is not a spec. Pass a path, a preset's name or a dict."
            )
        path = _locate(source)
        with blaming(str(source)):
            content = toml.read(path)
        spec._read(content, str(source), path.absolute().parent)
        spec.name = path.stem
        return spec

    def _read(self, content: Mapping[Any, Any], origin: str, folder: Path) -> None:
        """Check the content and set every attribute. Relative paths start at `folder`."""
        refuse_while_importing()
        #: What messages call the spec.
        self.origin = origin
        #: The name of its store, unless another is given.
        self.name = "campaign"
        #: Set only by `top_up_spec`. Even one such block adds only its own cells to a store.
        self.top_up_blocks: list[tuple[Block, int]] = []
        with blaming(origin):
            given = _top_level_keys(content)
            self.seed: int = _read_key(given, "seed", _seed, default=0)
            self.trials: int = _read_key(given, "trials", _trial_count)
            self.precision: float | None = _read_key(given, "precision", _precision)
            self.threshold: float = _read_key(
                given, "threshold", values.positive, default=DEFAULT_THRESHOLD
            )
            self.timeout: float | None = _read_key(given, "timeout", values.positive)
            self.array_trials: int | None = _read_key(given, "array_trials", _trial_count)
            self._read_parts_and_grid(given, folder)

    def _read_parts_and_grid(self, given: Mapping[str, Any], folder: Path) -> None:
        """Read and check the keys that name parts: `files`, `solvers`, `metrics` and `grid`."""
        data = _read_key(given, "files", lambda names: DataFiles.read(_maybe_empty(names), folder))
        self.files: tuple[str, ...] = tuple(data.hashes) if data else ()
        entries: dict[PartKey, Entry] = {}
        read_entry = entry_reader(entries, folder, data if self.files else None)

        def solver_labels(names: Any) -> tuple[str, ...]:
            listed, _ = values.listed(names, ranges=False)
            return tuple(sorted({read_entry("solver", name).label for name in listed}))

        def metric_labels(names: Any) -> tuple[str, ...]:
            return tuple(sorted({read_entry("metric", name).label for name in _maybe_empty(names)}))

        self.solvers: tuple[str, ...] = _read_key(given, "solvers", solver_labels)
        self.metrics: tuple[str, ...] = _read_key(given, "metrics", metric_labels, default=())
        grids = read_blocks(given["grid"], read_entry, solvers_and_metrics=list(entries.values()))
        #: Every part that the spec names, by kind and label.
        self.parts = dict(sorted(entries.items()))
        self._grids = list(grids.values())
        self.grid = whole_grid(self._grids, self.solvers, defaults_of(list(self.parts.values())))

        checks.check_size(self.grid, len(self.solvers), self.trials, len(self.metrics))
        with blaming("metrics"):
            checks.check_dimensions(self._declared_dimensions(), [*self.grid, *self.metrics])
        for where, grid in grids.items():
            checks.check_noise(grid, self.parts, where)
            checks.check_designs(grid, self.parts, where)

    def _declared_dimensions(self) -> dict[str, str]:
        """The dimension of each metric that names one. `step` belongs to the built-in histories."""
        dimensions = {}
        for label in self.metrics:
            entry = self.parts["metric", label]
            if "dim" in entry.description:
                dimensions[label] = entry.description["dim"]
                if dimensions[label] == "step" and not entry.builtin:
                    raise ValueError(
                        f'{label} has dim="step", which is kept for the built-in histories, since '
                        "they skip steps. Choose another name."
                    )
        return dimensions

    @property
    def blocks(self) -> list[tuple[Block, int]]:
        """Each block of the grid, with the count of trials that it asks of its cells."""
        if self.top_up_blocks:
            return self.top_up_blocks
        grids = self._grids if len(self._grids) > 1 else [self.grid]
        return [(as_block(grid, self.solvers), self.trials) for grid in grids]

    @property
    def vector_trials(self) -> int:
        """For how many of each cell's first trials vectors are kept."""
        return min(self.array_trials or self.trials, self.trials)

    def _as_keys(self) -> dict[str, Any]:
        """The checked value of each key of the spec."""
        grid = self._grids if len(self._grids) > 1 else self.grid
        return {key: getattr(self, key) for key in OPTIONS} | {"grid": grid}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Spec):
            return NotImplemented
        my_parts = [entry.identity for entry in self.parts.values()]
        other_parts = [entry.identity for entry in other.parts.values()]
        return self._as_keys() == other._as_keys() and my_parts == other_parts

    def __repr__(self) -> str:
        given = [
            f"{key}={value!r}" for key, value in self._as_keys().items() if value not in (None, ())
        ]
        return f"Spec({', '.join(given)})"


#: Whatever `Spec.load` takes.
SpecLike = str | os.PathLike[str] | Mapping[str, Any] | Spec


def top_up_spec(
    name: str,
    blocks: Sequence[tuple[Block, int]],
    *,
    grid: Grid,
    parts: checks.Parts,
    seed: int,
    threshold: float,
    timeout: float | None,
    array_trials: int | None = None,
) -> Spec:
    """A spec that asks for more trials in some cells of a store. Its values come from that store.

    Each block comes with its count of trials, and `grid` has the axes that hold them all.
    """
    spec = Spec.__new__(Spec)
    spec.name = name
    spec.origin = "this confirmation"
    spec.seed = seed
    spec.trials = max(trials for _, trials in blocks)
    spec.precision = None
    spec.threshold = threshold
    spec.timeout = timeout
    spec.array_trials = array_trials
    spec.files = ()
    spec.solvers = tuple(label for kind, label in parts if kind == "solver")
    spec.metrics = tuple(label for kind, label in parts if kind == "metric")
    spec.grid = grid
    spec.parts = dict(parts)
    spec.top_up_blocks = list(blocks)
    spec._grids = [grid]
    return spec


def largest_trial(spec: Spec, largest_M: float = math.inf) -> Recipe:
    """The spec's recipe that needs most memory, among those whose M is at most `largest_M`."""
    return checks.largest_recipe([dict(block) for block, _ in spec.blocks], spec.parts, largest_M)


def _locate(source: str | os.PathLike[str]) -> Path:
    """The file that a path or a preset's name stands for."""
    path = Path(source).expanduser()
    preset_paths = presets.paths()
    # Unlike the methods of `Path`, those of `os.path` never raise, as for a name that is too long.
    if not os.path.isfile(path) and fold(str(source)) in preset_paths:  # noqa: PTH113
        return preset_paths[fold(str(source))]
    if not os.path.exists(path):  # noqa: PTH110
        names = [*preset_paths, *(file.name for file in Path.cwd().glob("*.toml"))]
        raise InputError(f"{source}: there is no such file or preset. {suggest(path.name, names)}")
    return path


def _top_level_keys(content: Mapping[Any, Any]) -> dict[str, Any]:
    """The content with its keys spelled in the standard way. A missing key is refused."""
    given = toml.by_known_keys(content, [*OPTIONS, "grid"], "the top level", _MISPLACED)
    grid = given.get("grid")
    tables = grid if isinstance(grid, list) else [grid]
    # In TOML, a key that is written below [grid] belongs to the grid.
    grid_keys = [str(key) for table in tables if isinstance(table, Mapping) for key in table]
    for key in grid_keys:
        if fold(key) in ("trials", "solvers") and fold(key) not in given:
            raise ValueError(f'[grid] has no key "{key}". Move it above [grid].')
    for key, example in _REQUIRED.items():
        if key not in given:
            raise ValueError(f'"{key}" is missing. Add {example}; see `campaign new`.')
    return given


def _read_key(
    given: Mapping[str, Any], key: str, check: Callable[[Any], Any], default: Any = None
) -> Any:
    """What `check` makes of a key's value, or the default if an optional key is absent or None."""
    if given.get(key) is None and key not in _REQUIRED:
        return default
    with blaming(key):
        return check(given[key])


def _seed(value: Any) -> int:
    """The checked value of `seed`."""
    return values.whole(value, 0, _MAX_SEED)


def _trial_count(value: Any) -> int:
    """The checked value of `trials`."""
    return values.whole(value, 1, checks.MAX_TRIALS)


def _precision(value: Any) -> float:
    """The checked value of `precision`."""
    precision = values.positive(value)
    if precision >= _USELESS_PRECISION:
        raise ValueError(
            f"{precision:g} is not below {_USELESS_PRECISION}. Write a half-width such as 0.02."
        )
    return precision


def _maybe_empty(given: Any) -> list[Any]:
    """The values of a key that takes one value or a list, which may be empty."""
    if isinstance(given, list | tuple) and not given:
        return []
    listed, _ = values.listed(given, ranges=False)
    return listed
