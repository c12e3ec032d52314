"""What a store keeps of each part: enough to know it again, and never its code."""

import shlex
from collections.abc import Mapping

from campaign.spec.parts import Record
from tasks.solvers import SOLVERS

#: A part's kind and its label.
Name = tuple[str, str]
#: A record's keys that hold a path from the store's folder.
PATHS = ("folder", "path", "beside")


def difference(one: Record, other: Record) -> str:
    """What differs between two records of one label, so that their results must not mix."""
    if any(one.get(key, {}) != other.get(key, {}) for key in ("solver", "fixed")):
        return "the definition of"
    if one["hash"] != other["hash"] and one.get("reach", 0) != other.get("reach", 1):
        return "the content of" if "path" in one else "the code of"
    for key, what in (("settings", "the default of {} in"), ("files", "the data file {} of")):
        first, second = one.get(key, {}), other.get(key, {})
        for name in sorted(first.keys() & second.keys()):
            if first[name] != second[name]:
                return what.format(name)
    return ""


def joined(one: Record, other: Record) -> Record:
    """The record of a part that both describe."""
    both = one | other | {"settings": one["settings"] | other["settings"]}
    if "files" in both:
        both["files"] = one.get("files", {}) | other.get("files", {})
    if "revisions" in both:
        both["revisions"] = sorted({*revisions(one), *revisions(other)})
    return both


def revisions(record: Record) -> list[int]:
    """Those of a solver that its results come from."""
    return record.get("revisions", [1])


def revision_notes(solvers: Mapping[str, Record]) -> list[str]:
    """A line for each solver with results that today's revision would not give."""
    found = []
    for label, record in solvers.items():
        part, stored = SOLVERS.get(record.get("solver", label)), revisions(record)
        if part and record["hash"] is None and stored != [today := len(part.changes) + 1]:
            changes = [f" Revision {k}: {text}" for k, text in enumerate(part.changes, 2)]
            found.append(
                f"{label} has results of revision {' and '.join(map(str, stored))} in this store, "
                f"and is now at revision {today}.{''.join(changes[stored[0] - 1 :])} "
                f"To recompute them, run the spec with --redo {shlex.quote(label)}"
            )
    return found
