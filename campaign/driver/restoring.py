"""A store's parts, from their records and the user's files. No code runs before its hash fits."""

import shlex
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from campaign.errors import blaming
from campaign.spec.own import Code, from_function, from_reference
from campaign.spec.own.data import DataFiles
from campaign.spec.parts import Entry, builtins, own_entry, read_entry
from campaign.store.files import Store
from campaign.store.records import difference
from tasks.files import split_name
from tasks.parts.names import choose

T = TypeVar("T")


def _from_either(folder: Path, read: Callable[[Path], T]) -> T:
    """From where the store says, or, since a store may have been moved, from here."""
    try:
        return read(folder)
    except ValueError:
        return read(Path.cwd())


def restore(
    store: Store, kind: str, label: str, function: Any = None, mending: bool = False
) -> Entry:
    """The part as it was stored. When `mending` a failure, it may have been edited since."""
    record, near = store.layout.parts[kind, label], store.path.parent
    name = record.get(kind, label)

    def refuse_if_changed(entry: Entry) -> None:
        now = replace(entry, label=label, fixed=record.get("fixed", {})).record(store.path)
        if (what := difference(record, now)) and not mending:
            raise ValueError(
                f"{what} {label} has changed since it was stored. Restore it, or run the campaign "
                f"with --redo {shlex.quote(label)}"
            )

    with blaming(label):
        if record["hash"] is None:
            entry = read_entry(kind, choose(name, builtins(kind), kind), near)
        elif "path" in record:
            path, member = near / record["path"], split_name(label)[1]
            given = f"{path}{f':{member}' if member else ''}" if path.exists() else label
            refuse_if_changed(entry := replace(read_entry(kind, given, Path.cwd()), name=name))
        else:
            code: Code
            if function is not None:
                code = from_function(function)
            elif "folder" in record:
                code = _from_either(near / record["folder"], lambda f: from_reference(name, f)[1])
            else:
                raise ValueError(
                    f"it was passed as a function. Call campaign.replay with {kind}=function."
                )
            data = None
            if files := record.get("files"):
                data = _from_either(near / record["beside"], lambda f: DataFiles.read(files, f))
            refuse_if_changed(Entry(kind, label, name, code=code, data=data))
            entry = own_entry(kind, name, code, data)
    fixed = record.get("fixed", {})
    free = {key: setting for key, setting in entry.settings.items() if key not in fixed}
    return replace(entry, label=label, settings=free, fixed=fixed)


def restorable_metrics(store: Store) -> list[str]:
    """All but those that were passed as functions."""
    return [k for k, r in store.layout.metrics.items() if r["hash"] is None or "folder" in r]
