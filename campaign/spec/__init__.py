"""A campaign's spec, from a file, a preset or a dict."""

import math
import os
from collections.abc import Mapping, Sequence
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
from campaign.spec.parts import Entries, identity
from tasks.instance import Recipe
from tasks.parts.names import fold, suggest
from tasks.results import DEFAULT_THRESHOLD

_EXAMPLES = {"trials": "trials = 100", "solvers": 'solvers = ["refined"]', "grid": "[grid]"}
_MISPLACED = dict.fromkeys([*KEYS, "σ"], "Move it under [grid].")


def _precision(value: Any) -> float:
    if (found := values.positive(value)) >= 0.5:
        raise ValueError(f"{found:g} is not below 0.5. Write a half-width such as 0.02.")
    return found


def _listed(given: Any) -> list[Any]:
    return [] if isinstance(given, list | tuple) and not given else values.listed(given, False)[0]


class Spec:
    """A checked spec. The keywords are the keys of a spec file.

    >>> spec = Spec(trials=10, solvers=["procedure_a"], grid={"M": "8:8:24", "r": 2, "c": 3})
    >>> spec.grid["M"]
    (8, 16, 24)
    """

    def __init__(self, **keys: Any) -> None:
        self._read(keys, "the spec", Path.cwd())

    @classmethod
    def load(cls, source: "SpecLike") -> "Spec":
        """Read a path, a preset's name or a dict. A Spec is returned as it is."""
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
        refuse_while_importing()
        self.origin, self.name = origin, "campaign"
        #: Set only by `top_up_spec`. Even one such block adds only its own cells to a store.
        self.top_up_blocks: list[tuple[Block, int]] = []
        with blaming(origin):
            given = toml.by_known_keys(content, [*OPTIONS, "grid"], "the top level", _MISPLACED)
            tables = given.get("grid")
            for table in tables if isinstance(tables, list) else [tables]:
                for key in table if isinstance(table, Mapping) else ():
                    if fold(str(key)) in ("trials", "solvers") and fold(str(key)) not in given:
                        raise ValueError(f'[grid] has no key "{key}". Move it above [grid].')
            for key, example in _EXAMPLES.items():
                if key not in given:
                    raise ValueError(f'"{key}" is missing. Add {example}; see `campaign new`.')

            def read(key: str, clean: Any, default: Any = None) -> Any:
                with blaming(key):
                    absent = given.get(key) is None and key not in _EXAMPLES
                    return default if absent else clean(given[key])

            self.seed: int = read("seed", lambda value: values.whole(value, 0, 2**128), 0)
            self.trials: int = read("trials", lambda n: values.whole(n, 1, checks.MAX_TRIALS))
            self.precision: float | None = read("precision", _precision)
            self.threshold: float = read("threshold", values.positive, DEFAULT_THRESHOLD)
            self.timeout: float | None = read("timeout", values.positive)
            data = read("files", lambda names: DataFiles.read(_listed(names), folder))
            entries = Entries(folder, data if data and data.contents else None)

            def labels(kind: str, listed: list[Any]) -> tuple[str, ...]:
                return tuple(sorted({entries.read(kind, each).label for each in listed}))

            self.files: tuple[str, ...] = tuple(data.hashes) if data else ()
            self.solvers: tuple[str, ...] = read(
                "solvers", lambda names: labels("solver", values.listed(names, ranges=False)[0])
            )
            self.metrics: tuple[str, ...] = read(
                "metrics", lambda names: labels("metric", _listed(names)), ()
            )
            grids = read_blocks(given["grid"], entries, list(entries.found.values()))
            self.parts, self._grids = dict(sorted(entries.found.items())), [*grids.values()]
            defaults = defaults_of(list(self.parts.values()))
            self.grid = whole_grid(self._grids, self.solvers, defaults)
            checks.check_size(self.grid, len(self.solvers), self.trials, len(self.metrics))
            for where, grid in grids.items():
                checks.check_noise(grid, self.parts, where)
                checks.check_designs(grid, self.parts, where)

    @property
    def blocks(self) -> list[tuple[Block, int]]:
        """Each block of the grid, with the count of trials that it asks of its cells."""
        if self.top_up_blocks:
            return self.top_up_blocks
        grids = self._grids if len(self._grids) > 1 else [self.grid]
        return [(as_block(grid, self.solvers), self.trials) for grid in grids]

    def _identity(self) -> dict[str, Any]:
        grid = self._grids if len(self._grids) > 1 else self.grid
        return {key: getattr(self, key) for key in OPTIONS} | {"grid": grid}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Spec):
            return NotImplemented
        parts = [list(map(identity, spec.parts.values())) for spec in (self, other)]
        return self._identity() == other._identity() and parts[0] == parts[1]

    def __repr__(self) -> str:
        given = (
            f"{key}={value!r}" for key, value in self._identity().items() if value not in (None, ())
        )
        return f"Spec({', '.join(given)})"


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
    return checks.largest_trial([dict(block) for block, _ in spec.blocks], spec.parts, largest_M)


def _locate(source: str | os.PathLike[str]) -> Path:
    path, known = Path(source).expanduser(), presets.paths()
    if not os.path.isfile(path) and fold(str(source)) in known:  # noqa: PTH113
        return known[fold(str(source))]
    if not os.path.exists(path):  # noqa: PTH110
        names = [*known, *(file.name for file in Path.cwd().glob("*.toml"))]
        raise InputError(f"{source}: there is no such file or preset. {suggest(path.name, names)}")
    return path
