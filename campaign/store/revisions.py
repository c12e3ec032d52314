"""Which revisions of the built-in solvers a store's results come from."""

import shlex
from collections.abc import Mapping
from typing import Any

from tasks.solvers import SOLVERS


def held(record: Mapping[str, Any]) -> list[int]:
    return record.get("revisions", [1])


def notes(solvers: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """A line for each solver with results that today's revision would not give."""
    found = []
    for label, record in solvers.items():
        part, stored = SOLVERS.get(record.get("solver", label)), held(record)
        if part and record["hash"] is None and stored != [today := len(part.changes) + 1]:
            changes = (f" Revision {k}: {text}" for k, text in enumerate(part.changes, 2))
            found.append(
                f"{label} has results of revision {' and '.join(map(str, stored))} in this store, "
                f"and is now at revision {today}.{''.join(list(changes)[stored[0] - 1 :])} "
                f"To recompute them, run the spec with --redo {shlex.quote(label)}"
            )
    return found
