"""A store's status as a short table."""

import shlex
from pathlib import Path
from typing import Any

from campaign.spec.names import place
from campaign.store import disk

_SHOWN_FAILURES = 3


def aligned(rows: list[list[str]]) -> list[str]:
    """A plain table: names to the left, figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def _time(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.99 else f"{seconds:,.1f} s"


def table(found: dict[str, Any]) -> list[str]:
    path = Path(found["store"])
    lines = [
        f"{disk.shown(path)}: {found['done']:,} of {found['total']:,} trials done"
        + (f", {found['failed']:,} failed" if found["failed"] else "")
        + (" (a run is writing it)" if found.get("running") else ""),
    ]
    goal = f"error < {found['threshold']:g}"
    rows = [["solver", "done", goal, "unrecoverable", "failed", "median error", "mean time"]]
    for label, entry in found["solvers"].items():
        ran, error = entry["done"] + entry["failed"], entry["median_error"]
        rate = f"{entry['successes'] / ran:.1%}" if ran else "-"
        median = "-" if error is None else f"{error:.3g}" if error > 1e-18 else "0"
        done, declined, failed = (f"{entry[key]:,}" for key in ("done", "unrecoverable", "failed"))
        rows.append([label, done, rate, declined, failed, median, _time(entry["mean_seconds"])])
    damage = [f"Damaged: {file}. Run the campaign again to mend it." for file in found["damaged"]]
    return lines + aligned(rows) + damage + found["notes"] + failure_lines(path, found["failures"])


def failure_lines(path: Path, failures: list[dict[str, Any]]) -> list[str]:
    """A replay command for each solver's first few causes."""
    causes: dict[str, dict[str, Any]] = {}
    for entry in failures:
        causes.setdefault(entry["at"]["solver"], {}).setdefault(entry["message"], entry["at"])
    lines = []
    for solver, messages in causes.items():
        for message, at in list(messages.items())[:_SHOWN_FAILURES]:
            command = shlex.join(["campaign", "replay", disk.shown(path), *place(at)])
            lines += [f"{solver} failed: {message}", f"  {command}"]
    return lines
