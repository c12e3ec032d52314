"""A campaign's spec, from a file, a preset or a dict."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from campaign import presets
from campaign.errors import InputError, blaming
from campaign.spec import checks, toml, values
from campaign.spec.grid import OPTIONS, read_grid
from campaign.spec.names import DEFAULT_THRESHOLD, KEYS, Grid
from campaign.spec.own.sources import refuse_while_importing
from campaign.spec.solvers import Solver, read_solvers
from tasks.files.signal import SignalFile
from tasks.parts.names import fold, suggest

_EXAMPLES = {"trials": "trials = 100", "solvers": 'solvers = ["refined"]', "grid": "[grid]"}
_MISPLACED = dict.fromkeys([*KEYS, "σ"], "Move it under [grid].")


def _precision(value: Any) -> float:
    if (found := values.positive(value)) >= 0.5:
        raise ValueError(f"{found:g} is not below 0.5. Write a half-width such as 0.02.")
    return found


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
        spec._name = path.stem
        return spec

    def _read(self, content: Mapping[Any, Any], origin: str, folder: Path) -> None:
        refuse_while_importing()
        self._origin, self._name = origin, "campaign"
        with blaming(origin):
            given = toml.by_known_keys(content, [*OPTIONS, "grid"], "the top level", _MISPLACED)
            if isinstance(given.get("grid"), Mapping):
                for key in given["grid"]:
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
            with blaming("solvers"):
                self._solvers = read_solvers(given["solvers"], folder)
            self.solvers = tuple(solver.label for solver in self._solvers)
            self.grid, self._signals = read_grid(given["grid"], self._solvers, folder)
            checks.check_size(self.grid, len(self.solvers), self.trials)
            checks.check_noise(self.grid, self.solvers)
            checks.check_designs(self.grid)

    def _identity(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in (*OPTIONS, "grid")}

    def __eq__(self, other: object) -> bool:
        def contents(spec: Spec) -> list[str]:
            code = [solver.code.hash for solver in spec._solvers if solver.code]
            return code + [file.values_hash for _, file in sorted(spec._signals.items())]

        if not isinstance(other, Spec):
            return NotImplemented
        return (self._identity(), contents(self)) == (other._identity(), contents(other))

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in self._identity().items() if value is not None)
        return f"Spec({', '.join(given)})"


SpecLike = str | os.PathLike[str] | Mapping[str, Any] | Spec


@dataclass(frozen=True)
class Request:
    """All that a spec asks for, as the rest of the package reads it. `origin` is for messages."""

    name: str
    origin: str
    seed: int
    trials: int
    precision: float | None
    threshold: float
    timeout: float | None
    solvers: tuple[str, ...]
    grid: Grid
    methods: tuple[Solver, ...]
    signals: Mapping[str, SignalFile]

    @property
    def users_code(self) -> bool:
        return any(solver.code for solver in self.methods)

    @classmethod
    def of(cls, source: SpecLike) -> "Request":
        spec = Spec.load(source)
        found: Any = {"methods": spec._solvers, "signals": spec._signals}
        return cls(spec._name, spec._origin, **spec._identity(), **found)


def _locate(source: str | os.PathLike[str]) -> Path:
    path, known = Path(source).expanduser(), presets.paths()
    if not os.path.isfile(path) and fold(str(source)) in known:  # noqa: PTH113
        return known[fold(str(source))]
    if not os.path.exists(path):  # noqa: PTH110
        names = [*known, *(file.name for file in Path.cwd().glob("*.toml"))]
        raise InputError(f"{source}: there is no such file or preset. {suggest(path.name, names)}")
    return path
