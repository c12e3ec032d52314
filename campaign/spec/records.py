"""Comparing and combining records. A record is what a store keeps of a part, as JSON.

It is enough to recognize the part again, and never holds its code. `Entry.record` writes one, and
`Entry.from_record` reads it. Its keys are part of the store's format:

settings
    The default of each setting that a grid may give, or None if it has none that JSON can hold.
none_by_default
    The settings, if there are any, whose default really is None.
hash
    The hash of the user's code, or of the values in a file. It is None for a built-in part.
yardstick, revisions
    For a solver: whether it is shown the truth, and the revisions that its results come from.
solver (or the part's other kind), fixed
    If the label is not the part's name: that name, and the settings that go with the label.
folder, reach
    For "file.py:function": the spec's folder, and a hash of just the code that the function uses.
files, beside
    The hash of each data file that the user's code may open, and the folder of those files.
path, sha256
    For a part that is a file: its path and, for a signal, the hash of its bytes.
description
    For a metric: what `tasks.metric` was told about it.
vector
    For a metric whose values are vectors: the `length` of the longest, whether any is `complex`,
    and for how many of each cell's first `trials` they are kept. The store adds this key.
"""

import shlex
from collections.abc import Mapping
from typing import Any

from campaign.spec.names import NO_DEFAULT
from tasks.solvers import SOLVERS

Record = dict[str, Any]
#: A part's kind and its label, which together identify it in a spec or a store.
PartKey = tuple[str, str]
#: The keys of a record whose values are paths from the folder that holds the store.
PATH_KEYS = ("folder", "path", "beside")


def record_difference(one: Record, other: Record) -> str:
    """Why the results of two records of one label must not mix, or "" if they may.

    The answer is a phrase that the part's label completes, such as "the code of".
    """
    if any(one.get(key, {}) != other.get(key, {}) for key in ("solver", "fixed")):
        return "the definition of"
    uses_same_code = "reach" in one and one["reach"] == other.get("reach")
    if one["hash"] != other["hash"] and not uses_same_code:
        return "the content of" if "path" in one else "the code of"
    # A store of a released version has `trial` as a setting, which was left at its default.
    if ("trial" in one.get("settings", {})) != ("trial" in other.get("settings", {})):
        return "the parameter trial, which is now given the trial's number, of"
    for key, phrase in (("settings", "the default of {} in"), ("files", "the data file {} of")):
        first, second = one.get(key, {}), other.get(key, {})
        for name in sorted(first.keys() & second.keys()):
            if first[name] != second[name]:
                return phrase.format(name)
    return ""


def joined_record(one: Record, other: Record) -> Record:
    """One record for two of the same part, with the settings, files and revisions of both."""
    both = one | other
    both["settings"] = one["settings"] | other["settings"]
    if "files" in both:
        both["files"] = one.get("files", {}) | other.get("files", {})
    if "revisions" in both:
        both["revisions"] = sorted({*revisions(one), *revisions(other)})
    if "vector" in one and "vector" in other:
        both["vector"] = {
            key: max(one["vector"][key], other["vector"][key]) for key in one["vector"]
        }
    return both


def defaults_in(record: Record) -> dict[str, Any]:
    """The default of each of a part's settings, or `NO_DEFAULT`, as `Entry.defaults` gives them."""
    none_by_default = record.get("none_by_default", ())
    return {
        key: NO_DEFAULT if default is None and key not in none_by_default else default
        for key, default in record["settings"].items()
    }


def revisions(record: Record) -> list[int]:
    """The revisions of a solver that its stored results come from, in ascending order."""
    return record.get("revisions", [1])


def revision_notes(solvers: Mapping[str, Record]) -> list[str]:
    """A message for each built-in solver that has results from a revision other than today's."""
    notes = []
    for label, record in solvers.items():
        part = SOLVERS.get(record.get("solver", label))
        if part is None or record["hash"] is not None:
            continue
        stored = revisions(record)
        today = len(part.changes) + 1
        if stored == [today]:
            continue
        changes = "".join(
            f" Revision {revision}: {change}"
            for revision, change in enumerate(part.changes, start=2)
            if revision > stored[0]
        )
        notes.append(
            f"{label} has results of revision {' and '.join(map(str, stored))} in this store, "
            f"and is now at revision {today}.{changes} "
            f"To recompute them, run the spec with --redo {shlex.quote(label)}"
        )
    return notes
