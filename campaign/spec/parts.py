"""The parts that a spec names, of any kind: built in, or the user's own."""

import contextlib
import inspect
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from campaign.errors import blaming
from campaign.spec import values
from campaign.spec.names import KEYS, VARIABLES, place, plain
from campaign.spec.own import Code, Sources, from_function, from_reference
from campaign.spec.own.data import ArrayFile, DataFiles
from campaign.spec.toml import by_known_keys
from tasks import own
from tasks.files.signal import SignalFile, read_signal_file
from tasks.frames import FRAMES
from tasks.graphs import GRAPHS
from tasks.metrics import METRICS
from tasks.noise import NOISES
from tasks.parts import Part
from tasks.parts.names import choose, fold
from tasks.parts.settings import Setting, settings_of
from tasks.signals import SIGNALS
from tasks.solvers import SOLVERS, YARDSTICKS

_REGISTRIES = {"graph": GRAPHS, "frame": FRAMES, "signal": SIGNALS, "noise": NOISES}
_FILE = re.compile(r"(?i)(?!.*\.py\s*(:|$))([^:]*\.[^:]*|.*\.(mat|npz|h5|hdf5|hdf)\s*:.*)")

#: What a store keeps of an entry, as JSON: enough to know the part again, and never its code.
Record = dict[str, Any]


def builtins(kind: str) -> Mapping[str, Part]:
    return {**_REGISTRIES, "metric": METRICS, "solver": SOLVERS | YARDSTICKS}[kind]


@dataclass(frozen=True, eq=False)
class Entry:
    """A part as a spec names it. `label` is its value on its axis, or a metric's variable.

    `name` is a built-in's, or else how the `code` or `file` was named. `settings` are those that
    the grid may give, and `fixed` those that a labelled solver has of its own.
    """

    kind: str
    label: str
    name: str
    settings: Mapping[str, Setting] = field(default_factory=dict)
    code: Code | None = None
    file: ArrayFile | SignalFile | None = None
    data: DataFiles | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)
    #: Parameters with a default that stand before the *, and so are no settings.
    positional: tuple[str, ...] = ()

    @property
    def builtin(self) -> Part | None:
        return None if self.code or self.file else builtins(self.kind)[self.name]

    @contextlib.contextmanager
    def opened(self) -> Iterator[Callable[..., Any]]:
        """The user's function, in a folder with its data files if there are any."""
        assert self.code
        mirror = self.data.mirror if self.data else None
        inside = contextlib.chdir(mirror) if mirror else contextlib.nullcontext()
        with inside, self.code.opened(mirror) as function:
            yield function

    def loaded(self) -> str | Part | SignalFile:
        """What a recipe takes. A user's code is imported."""
        if isinstance(self.file, ArrayFile):
            return own.from_array(self.kind, self.file.values, self.file.hash)
        if self.code is None:
            return self.file or self.name
        with self.opened() as function:
            return own.from_function(self.kind, self.name, function, self.opened)

    def record(self, store: Path) -> Record:
        """What the store at this path keeps of the entry. Its paths start at the store's folder."""

        def relative(path: Path) -> str:
            return os.path.relpath(path.resolve(), store.parent)

        defaults = {key: plain(setting.default) for key, setting in self.settings.items()}
        record: Record = {"settings": defaults, "hash": self.code.hash if self.code else None}
        if self.kind == "solver":
            record["yardstick"] = bool(self.builtin and self.builtin.needs)
            record["revisions"] = [len(self.builtin.changes) + 1 if self.builtin else 1]
        if self.name != self.label or self.fixed:
            record |= {self.kind: self.name, "fixed": dict(self.fixed)}
        if isinstance(self.code, Sources):
            record |= {"folder": relative(self.code.folder), "reach": self.code.reach}
        if self.data:
            record |= {"files": self.data.hashes, "beside": relative(self.data.folder)}
        if isinstance(self.file, ArrayFile):
            record |= {"hash": self.file.hash, "path": relative(self.file.path)}
        elif self.file:
            record |= {"hash": self.file.values_hash, "sha256": self.file.file_hash}
            record["path"] = relative(self.file.path)
        return record


def own_entry(kind: str, name: str, code: Code, data: DataFiles | None) -> Entry:
    entry = Entry(kind, name.rpartition(":")[2] if kind == "metric" else name, name, {}, code)
    entry = replace(entry, data=data)
    with entry.opened() as function:
        settings, signature = settings_of(function), inspect.signature(function)
    arguments = own.ARGUMENTS[kind]
    try:
        signature.bind(
            *arguments, **dict.fromkeys([*settings, *({"rng"} & {*signature.parameters})])
        )
    except TypeError as error:
        raise ValueError(
            f"it cannot be called as a {kind} ({error}). Declare it with a * before any settings, "
            f"as in {declaration(entry, 'setting')}."
        ) from None
    for key in settings.keys() & {*KEYS}:
        raise ValueError(
            f'its setting "{key}" has the name of a key of [grid], and parts are not told '
            "those. Rename the parameter."
        )
    rest = list(signature.parameters.values())[len(arguments) :]
    loose = tuple(p.name for p in rest if p.kind is p.POSITIONAL_OR_KEYWORD and p.name != "rng")
    return replace(entry, settings=settings, positional=loose)


def declaration(entry: Entry, setting: str) -> str:
    arguments = ", ".join(own.ARGUMENTS[entry.kind])
    return f"def {entry.name.rpartition(':')[2]}({arguments}, *, {setting}=default)"


def _from_file(kind: str, given: Any, folder: Path) -> Entry:
    path = Path(str(given).strip().replace("\\", "/"))
    label, place = path.as_posix(), folder / path.expanduser()
    if kind == "signal":
        return Entry(kind, label, label, file=read_signal_file(place))
    entry = Entry(kind, label, label, file=ArrayFile.read(kind, place))
    with blaming(label):
        entry.loaded()
    return entry


def read_entry(kind: str, given: Any, folder: Path, data: DataFiles | None = None) -> Entry:
    """`given` is a built-in's name, a function, a reference to one, or a file."""
    known = builtins(kind)
    if kind == "solver" and isinstance(given, Mapping):
        return _labelled(given, folder, data)
    if callable(given):
        given = next((name for name, part in known.items() if given in (part, part.draw)), given)
    if callable(given):
        name = label_of(given)
        with blaming(name):
            if name in known:
                raise ValueError(f"a built-in {kind} has this name. Rename the function.")
            return own_entry(kind, name, from_function(given), data)
    if not isinstance(given, str | os.PathLike):
        raise ValueError(
            f'{values.quoted(given)} is not a {kind}. Give a name such as "{next(iter(known))}", '
            'or your own as "file.py:function".'
        )
    text = os.fspath(given)
    if kind in ("graph", "frame", "signal") and _FILE.fullmatch(text):
        return _from_file(kind, text, folder)
    if ":" in text or text.strip().endswith(".py"):
        with blaming(text):
            return own_entry(kind, *from_reference(text, folder), data)
    name = choose(text, known, kind)
    return Entry(kind, name, name, known[name].settings)


def _labelled(table: Mapping[Any, Any], folder: Path, data: DataFiles | None) -> Entry:
    named = [value for key, value in table.items() if fold(str(key)) == "solver"]
    if not named or isinstance(named[0], Mapping):
        raise ValueError(
            'a table needs a solver, as in { solver = "procedure_b", label = "hard", alpha = 0.9 }.'
        )
    entry = read_entry("solver", named[0], folder, data)
    known = ["solver", "label", *entry.settings]
    given = by_known_keys(table, known, f"the table of {entry.name}", missing_stars([entry]))
    fixed = {}
    for key in sorted(given.keys() - {"solver", "label"}):
        with blaming(f"{entry.name}: {key}"):
            if values.listed(given[key], ranges=False)[1]:
                raise ValueError("give one value here. To sweep it, move it under [grid].")
            fixed[key] = typed(entry.settings[key], given[key])
    label = given.get("label", " ".join([entry.label, *place(fixed)]))
    if not (isinstance(label, str) and label.strip() and label.isprintable()):
        raise ValueError(f"{values.quoted(label)} is no label. Write one line of text in quotes.")
    if label.strip() != entry.name and label.strip() in builtins("solver"):
        raise ValueError(f'"{label}" is the name of a built-in solver. Choose another label.')
    free = {key: setting for key, setting in entry.settings.items() if key not in fixed}
    return replace(entry, label=label.strip(), settings=free, fixed=fixed)


def missing_stars(entries: list[Entry]) -> dict[str, str]:
    """Advice on each parameter that its author may have meant as a setting."""
    return {
        key: f"{entry.name} has such a parameter, but only those after a * are settings. "
        f"Write {declaration(entry, key)}."
        for entry in entries
        for key in entry.positional
    }


def label_of(function: Any) -> str:
    named = function if hasattr(function, "__name__") else getattr(function, "func", function)
    return str(getattr(named, "__name__", type(named).__name__))


class Entries:
    """Reads each part of one spec once, and keeps it by kind and label."""

    def __init__(self, folder: Path, data: DataFiles | None) -> None:
        self._folder, self._data = folder, data
        self._read: dict[tuple[str, str], Entry] = {}
        self.found: dict[tuple[str, str], Entry] = {}

    def read(self, kind: str, given: Any) -> Entry:
        entry = self._read.get((kind, given)) if isinstance(given, str) else None
        entry = entry or read_entry(kind, given, self._folder, self._data)
        if isinstance(given, str):
            self._read[kind, given] = entry
        twin = self.found.setdefault((kind, entry.label), entry)
        if identity(twin) != identity(entry):
            what = "functions" if twin.code and entry.code and not entry.fixed else f"{kind}s"
            raise ValueError(f'two different {what} are called "{entry.label}". Rename one.')
        if kind == "metric" and not entry.label.isidentifier():
            raise ValueError(f"{entry.label} cannot name a variable. Give the function a name.")
        if kind == "metric" and entry.label in (*VARIABLES, *KEYS, "solver", "trial"):
            raise ValueError(f'the store already has a "{entry.label}". Rename the function.')
        return twin


def identity(entry: Entry) -> tuple[Any, ...]:
    """All that decides what a part does."""
    file = entry.file
    content = file and (file.hash if isinstance(file, ArrayFile) else file.values_hash)
    data = entry.data and entry.data.hashes
    return entry.name, entry.code and entry.code.hash, content, data, dict(entry.fixed)


def takes_text(setting: Setting) -> bool:
    return setting.kind is str or (setting.kind is None and isinstance(setting.default, str))


def typed(setting: Setting, value: Any) -> Any:
    """A value as this setting's solver receives it. The rest of the grid has no say in its type."""
    kind = setting.kind or type(setting.default)
    if kind is bool or (kind not in (int, float, str) and str(value).lower() in ("true", "false")):
        return values.flag(value)
    if isinstance(value, str) and (
        kind is str or (kind not in (int, float) and not values.is_number(value))
    ):
        return setting.checked(str(value))
    return setting.checked(setting.cast(values.number(value)))
