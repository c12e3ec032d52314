"""The parts that a spec names, of any kind: built in, or the user's own.

A part has three forms. An `Entry` says how a spec names it, and is sent to workers. A store keeps
its record. A worker loads it as a `tasks.parts.Part`, and a `Choice` adds its settings' values.
"""

from __future__ import annotations

import contextlib
import inspect
import os
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from campaign.errors import blaming
from campaign.spec import values
from campaign.spec.names import (
    DESIGN_PARTS,
    KEYS,
    NO_DEFAULT,
    OTHER_COORDINATES,
    VARIABLES,
    as_arguments,
    as_axis_value,
)
from campaign.spec.own import Code, SourceCode, from_function, from_reference
from campaign.spec.own.data import ArrayFile, DataFiles
from campaign.spec.records import PartKey, Record, record_difference
from campaign.spec.toml import by_known_keys
from tasks import own
from tasks.files import split_name
from tasks.files.signal import SignalFile, read_signal_file
from tasks.frames import FRAMES
from tasks.graphs import GRAPHS
from tasks.metrics import METRICS, VECTORS, description_of
from tasks.noise import NOISES
from tasks.parts import Part
from tasks.parts.names import choose, fold
from tasks.parts.settings import Setting, settings_of, takes_callback
from tasks.signals import SIGNALS
from tasks.solvers import SOLVERS, YARDSTICKS

T = TypeVar("T")

#: Text that names a file of numbers, and not a built-in part or a function.
_ARRAY_FILE_NAME = re.compile(
    r"""
    (?! .*\.py \s* (:|$) )                      # It is not a Python file,
    ( [^:]* \. [^:]*                            # and it has a dot and no colon,
    | .* \.(mat|npz|h5|hdf5|hdf) \s* : .*       # or it names one array of a file that has several.
    )
    """,
    re.IGNORECASE | re.VERBOSE,
)
#: Text that starts with a letter is no mistyped number, unless it spells one that is not finite.
_WORD = re.compile(r"\s*(?!(nan|inf|infinity)\s*$)[^\W\d]", re.IGNORECASE)
#: These are refused for a setting whose default is true or false, since the text "no" is true.
_MISTYPED_FLAGS = frozenset({"yes", "no", "y", "n", "on", "off", "t", "f", "0", "1"})


def builtins(kind: str) -> Mapping[str, Part]:
    """The built-in parts of one kind, by name. The solvers include the yardsticks."""
    registries = {
        "graph": GRAPHS,
        "frame": FRAMES,
        "signal": SIGNALS,
        "noise": NOISES,
        "metric": METRICS | VECTORS,
        "solver": SOLVERS | YARDSTICKS,
    }
    return registries[kind]


@dataclass(frozen=True, eq=False)
class Entry:
    """A part as a spec names it. It is built in if it has neither `code` nor a `file`."""

    #: "graph", "frame", "signal", "noise", "solver" or "metric".
    kind: str
    #: Its value on the axis of its kind, or the name of a metric's variable.
    label: str
    #: The name of the built-in part, or the text by which the code or the file was named.
    name: str
    #: The settings that the grid may give.
    settings: Mapping[str, Setting] = field(default_factory=dict)
    #: The user's function, if the part is one.
    code: Code | None = None
    #: The user's array, if the part is one.
    file: ArrayFile | SignalFile | None = None
    #: The data files that the user's function may open.
    data: DataFiles | None = None
    #: The values of the settings that a solver's table gives. The grid cannot change them.
    fixed: Mapping[str, Any] = field(default_factory=dict)
    #: The parameters that have a default but stand before the *, and so are not settings.
    positional: tuple[str, ...] = ()
    #: What `tasks.metric` was told about a metric.
    description: Mapping[str, str] = field(default_factory=dict)

    @property
    def builtin(self) -> Part | None:
        """The built-in part, or None if the part is the user's own."""
        return None if self.code or self.file else builtins(self.kind)[self.name]

    @property
    def defaults(self) -> dict[str, Any]:
        """The default of each setting, or `NO_DEFAULT` where none could lie on an axis."""
        return {key: as_axis_value(setting.default) for key, setting in self.settings.items()}

    @property
    def content_hash(self) -> str | None:
        """The hash of the user's code or of the file's values, or None for a built-in part."""
        if isinstance(self.file, SignalFile):
            return self.file.values_hash
        content = self.code or self.file
        return content.hash if content else None

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides what the part does."""
        return {
            "name": self.name,
            "hash": self.content_hash,
            "files": self.data.hashes if self.data else None,
            "fixed": dict(self.fixed),
        }

    @contextlib.contextmanager
    def opened(self) -> Iterator[Callable[..., Any]]:
        """Give the user's function. If it has data files, the current folder holds them."""
        assert self.code
        data_folder = self.data.local_copy if self.data else None
        in_folder = contextlib.chdir(data_folder) if data_folder else contextlib.nullcontext()
        with in_folder, self.code.opened(data_folder) as function:
            yield function

    def loaded(self) -> str | Part | SignalFile:
        """The part as a recipe takes it: a built-in one by name. The user's code is imported."""
        if isinstance(self.file, ArrayFile):
            return own.from_array(self.kind, self.file.values, self.file.hash)
        if self.code is None:
            return self.file or self.name
        with self.opened() as function:
            return own.from_function(self.kind, self.name, function, self.opened)

    def labelled(self, label: str, fixed: Mapping[str, Any]) -> Entry:
        """The same part under this label, with some of its settings fixed at these values."""
        free = {key: setting for key, setting in self.settings.items() if key not in fixed}
        return replace(self, label=label, settings=free, fixed=fixed)

    def record(self, store: Path) -> Record:
        """What the store at this path keeps of the entry. `campaign.spec.records` has the keys."""

        def relative(path: Path) -> str:
            return os.path.relpath(path.resolve(), store.parent)

        defaults = self.defaults
        settings = {key: None if each is NO_DEFAULT else each for key, each in defaults.items()}
        record: Record = {"settings": settings, "hash": self.content_hash}
        if none_by_default := [key for key, default in defaults.items() if default is None]:
            record["none_by_default"] = none_by_default
        if self.description:
            record["description"] = dict(self.description)
        if self.kind == "solver":
            record["yardstick"] = bool(self.builtin and self.builtin.needs)
            record["revisions"] = [len(self.builtin.changes) + 1 if self.builtin else 1]
        if self.name != self.label or self.fixed:
            record |= {self.kind: self.name, "fixed": dict(self.fixed)}
        if isinstance(self.code, SourceCode):
            record |= {"folder": relative(self.code.folder), "reach": self.code.used_code_hash}
        if self.data:
            record |= {"files": self.data.hashes, "beside": relative(self.data.folder)}
        if isinstance(self.file, SignalFile):
            record["sha256"] = self.file.file_hash
        if self.file:
            record["path"] = relative(self.file.path)
        return record

    @staticmethod
    def from_record(
        kind: str,
        label: str,
        record: Record,
        store: Path,
        *,
        function: Callable[..., Any] | None = None,
        allow_edits: bool = False,
    ) -> Entry:
        """The entry that the store at this path recorded, read again from the user's files.

        A part that was passed as a function must be passed again, as `function`. A part that has
        changed since is refused before any of its code runs, unless `allow_edits` is set.
        """
        name = record.get(kind, label)
        fixed = record.get("fixed", {})

        def refuse_if_changed(entry: Entry) -> None:
            current = replace(entry, label=label, fixed=fixed).record(store)
            difference = record_difference(record, current)
            if difference and not allow_edits:
                raise ValueError(
                    f"{difference} {label} has changed since it was stored. Restore it, or run the "
                    f"campaign with --redo {shlex.quote(label)}"
                )

        with blaming(label):
            if record["hash"] is None:
                entry = _builtin_entry(kind, name)
            elif "path" in record:
                reference = _recorded_file(label, store.parent / record["path"])
                entry = replace(_read_entry(kind, reference, Path.cwd()), name=name)
                refuse_if_changed(entry)
            else:
                code = _recorded_code(kind, name, record, store, function)
                data = _recorded_data(record, store)
                refuse_if_changed(Entry(kind, label, name, code=code, data=data))
                entry = _function_entry(kind, name, code, data)
        return entry.labelled(label, fixed)


def _recorded_file(label: str, path: Path) -> str:
    """A reference to a part's file: at its recorded path, or else by its label, from here."""
    if not path.exists():
        return label
    _, array_name = split_name(label)
    return f"{path}:{array_name}" if array_name else str(path)


def _read_there_or_here(folder: Path, read: Callable[[Path], T]) -> T:
    """Read from the recorded folder, or else from the current one, since a store can be moved."""
    try:
        return read(folder)
    except ValueError:
        return read(Path.cwd())


def _recorded_code(
    kind: str, name: str, record: Record, store: Path, function: Callable[..., Any] | None
) -> Code:
    """The present code of a recorded part, from `function` or from its files. None of it is run."""
    if function is not None:
        return from_function(function)
    if "folder" not in record:
        raise ValueError(f"it was passed as a function. Call campaign.replay with {kind}=function.")
    _, code = _read_there_or_here(
        store.parent / record["folder"], lambda folder: from_reference(name, folder)
    )
    return code


def _recorded_data(record: Record, store: Path) -> DataFiles | None:
    """The present content of a recorded part's data files, if it has any."""
    if not record.get("files"):
        return None
    return _read_there_or_here(
        store.parent / record["beside"], lambda folder: DataFiles.read(record["files"], folder)
    )


#: Gives the entry for a kind of part and whatever a spec has for it.
EntryReader = Callable[[str, Any], Entry]


def entry_reader(
    entries: dict[PartKey, Entry], folder: Path, data: DataFiles | None
) -> EntryReader:
    """A function that reads the parts of one spec, and adds each to `entries`.

    It reads a part only once, however many blocks name it, and refuses a label that is in use.
    """
    by_text: dict[tuple[str, str], Entry] = {}

    def read(kind: str, given: Any) -> Entry:
        if isinstance(given, str):
            if (kind, given) not in by_text:
                by_text[kind, given] = _read_entry(kind, given, folder, data)
            entry = by_text[kind, given]
        else:
            entry = _read_entry(kind, given, folder, data)
        first = entries.setdefault((kind, entry.label), entry)
        if first.identity != entry.identity:
            what = "functions" if first.code and entry.code and not entry.fixed else f"{kind}s"
            raise ValueError(f'two different {what} are called "{entry.label}". Rename one.')
        if kind == "metric" and not entry.label.isidentifier():
            raise ValueError(f"{entry.label} cannot name a variable. Give the function a name.")
        if kind == "metric" and entry.label in (*VARIABLES, *KEYS, *OTHER_COORDINATES):
            raise ValueError(f'the store already has a "{entry.label}". Rename the function.')
        return first

    return read


def _read_entry(kind: str, given: Any, folder: Path, data: DataFiles | None = None) -> Entry:
    """The entry for a built-in's name, a function, a reference to one, a file or a table."""
    known = builtins(kind)
    if kind == "solver" and isinstance(given, Mapping):
        return _table_entry(given, folder, data)
    if callable(given):
        for name, part in known.items():
            if given in (part, part.draw):
                return _builtin_entry(kind, name)
        name = label_of(given)
        with blaming(name):
            # Released versions had no `VECTORS`, so a user's metric may have such a name.
            if name in known and not (kind == "metric" and name in VECTORS):
                raise ValueError(f"a built-in {kind} has this name. Rename the function.")
            return _function_entry(kind, name, from_function(given), data)
    if not isinstance(given, str | os.PathLike):
        raise ValueError(
            f'{values.quoted(given)} is not a {kind}. Give a name such as "{next(iter(known))}", '
            'or your own as "file.py:function".'
        )
    text = os.fspath(given)
    if kind in DESIGN_PARTS and _ARRAY_FILE_NAME.fullmatch(text):
        return _file_entry(kind, text, folder)
    if ":" in text or text.strip().endswith(".py"):
        with blaming(text):
            name, code = from_reference(text, folder)
            return _function_entry(kind, name, code, data)
    return _builtin_entry(kind, text)


def _builtin_entry(kind: str, text: str) -> Entry:
    """The entry for the built-in part of this name, in any spelling."""
    known = builtins(kind)
    name = choose(text, known, kind)
    part = known[name]
    description = description_of(part.draw)
    return Entry(kind, label=name, name=name, settings=part.settings, description=description)


def _file_entry(kind: str, text: str, folder: Path) -> Entry:
    """The entry for a graph, frame or signal in a file, whose path starts at `folder`."""
    as_given = Path(text.strip().replace("\\", "/"))
    label = as_given.as_posix()
    path = folder / as_given.expanduser()
    if kind == "signal":
        return Entry(kind, label, name=label, file=read_signal_file(path))
    entry = Entry(kind, label, name=label, file=ArrayFile.read(kind, path))
    with blaming(label):
        entry.loaded()  # Loading checks the array.
    return entry


def _function_entry(kind: str, name: str, code: Code, data: DataFiles | None) -> Entry:
    """The entry for a user's function. It is imported, to read its parameters."""
    label = _function_name(name) if kind == "metric" else name
    entry = Entry(kind, label, name, code=code, data=data)
    with entry.opened() as function:
        declared = settings_of(function)
        asked = own.asked_coordinates(function)
        signature = inspect.signature(function)
        description = description_of(function) if kind == "metric" else {}
        filled = ["rng"] if "rng" in signature.parameters else []
        if kind == "solver" and takes_callback(function):
            filled.append("callback")

    arguments = own.ARGUMENTS[kind]
    keywords = dict.fromkeys([*declared, *filled])
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise ValueError(
            f"it cannot be called as a {kind} ({error}). Declare it with a * before any settings, "
            f"as in {_example_declaration(entry, 'setting')}. After the *, it can also ask for its "
            f"trial's {', '.join(_coordinates_for(kind))}."
        ) from None
    # A key of the grid that is not asked for has been bound by a `partial`.
    not_settings = {key for key in own.COORDINATES if key in asked or key in KEYS}
    settings = {key: each for key, each in declared.items() if key not in not_settings}
    if "sigma" in asked and kind in DESIGN_PARTS:
        raise ValueError(
            f"a {kind} cannot ask for sigma, since every sigma meets the same instance. Remove or "
            "rename the parameter."
        )
    reserved = [key for key in settings if key in KEYS]
    if reserved:
        raise ValueError(
            f'its setting "{reserved[0]}" has the name of a key of [grid]. Of those, a {kind} can '
            f"ask only for {', '.join(_coordinates_for(kind))}. Rename the parameter."
        )

    further_parameters = list(signature.parameters.values())[len(arguments) :]
    positional = tuple(
        parameter.name
        for parameter in further_parameters
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and parameter.name not in filled
    )
    return replace(entry, settings=settings, positional=positional, description=description)


def _coordinates_for(kind: str) -> list[str]:
    """The coordinates of its trial that a part of this kind may ask for."""
    return [key for key in own.COORDINATES if key != "sigma" or kind not in DESIGN_PARTS]


def _table_entry(table: Mapping[Any, Any], folder: Path, data: DataFiles | None) -> Entry:
    """The entry for a table with a solver, and perhaps a label and values of its settings."""
    solvers = [value for key, value in table.items() if fold(str(key)) == "solver"]
    if not solvers or isinstance(solvers[0], Mapping):
        raise ValueError(
            'a table needs a solver, as in { solver = "procedure_b", label = "hard", alpha = 0.9 }.'
        )
    entry = _read_entry("solver", solvers[0], folder, data)
    known = ["solver", "label", *entry.settings]
    given = by_known_keys(table, known, f"the table of {entry.name}", advice_on_positional([entry]))
    fixed = {}
    for key in sorted(given.keys() - {"solver", "label"}):
        with blaming(f"{entry.name}: {key}"):
            _, is_list = values.listed(given[key], ranges=False)
            if is_list:
                raise ValueError("give one value here. To sweep it, move it under [grid].")
            fixed[key] = typed(entry.settings[key], given[key])
    label = given.get("label", " ".join([entry.label, *as_arguments(fixed)]))
    if not (isinstance(label, str) and label.strip() and label.isprintable()):
        raise ValueError(f"{values.quoted(label)} is no label. Write one line of text in quotes.")
    if label.strip() != entry.name and label.strip() in builtins("solver"):
        raise ValueError(f'"{label}" is the name of a built-in solver. Choose another label.')
    return entry.labelled(label.strip(), fixed)


def _function_name(reference: str) -> str:
    """The function's name in "file.py:function". A name without a file is returned as it is."""
    return reference.rpartition(":")[2]


def _example_declaration(entry: Entry, setting: str) -> str:
    """How the user's function must be declared to have this setting."""
    arguments = ", ".join(own.ARGUMENTS[entry.kind])
    return f"def {_function_name(entry.name)}({arguments}, *, {setting}=default)"


def advice_on_positional(entries: Sequence[Entry]) -> dict[str, str]:
    """Advice for each parameter before the *, which its author may have meant as a setting."""
    return {
        key: f"{entry.name} has such a parameter, but only those after a * are settings. "
        f"Write {_example_declaration(entry, key)}."
        for entry in entries
        for key in entry.positional
    }


def label_of(function: Any) -> str:
    """The name of a function, of the function inside a `partial`, or of a callable's class."""
    named = function if hasattr(function, "__name__") else getattr(function, "func", function)
    return str(getattr(named, "__name__", type(named).__name__))


def takes_text(setting: Setting) -> bool:
    """Whether a setting's values are text, by its annotation or else by its default."""
    return setting.kind is str or (setting.kind is None and isinstance(setting.default, str))


def typed(setting: Setting, value: Any) -> Any:
    """A checked value as the setting's part receives it. Its type depends on no other value."""
    if setting.kind is None:
        return setting.checked(_typed_by_default(setting, value))
    if setting.kind is bool:
        return values.flag(value)
    if value is None:
        return setting.checked(None)
    if setting.kind is str and isinstance(value, str):
        return setting.checked(str(value))
    return setting.checked(setting.cast(values.number(value)))


def _typed_by_default(setting: Setting, value: Any) -> Any:
    """`typed` for a setting whose annotation, if it has one, does not bind it to a type.

    The default only says how to read text. So one whose default is 0.1 may also be "auto" or None.
    """
    kind = type(setting.default)
    word = str(value).strip().lower()
    if value is None or (kind is str and isinstance(value, str)):
        return value if value is None else str(value)
    if word in ("true", "false") or (kind is bool and word in _MISTYPED_FLAGS):
        return values.flag(value)
    is_text = isinstance(value, str) and not values.is_number(value)
    if is_text and (kind not in (bool, int, float) or _WORD.match(value)):
        return str(value)
    return setting.cast(values.number(value))
