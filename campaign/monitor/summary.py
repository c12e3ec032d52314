"""A store's status as a short table."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from campaign.spec.names import place, show
from campaign.store import disk

_SHOWN_FAILURES = 3
_SHOWN_SIGMAS = 6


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


def _error(error: float | None) -> str:
    return "-" if error is None else f"{error:.3g}" if error > 1.001e-18 else "0"


def _rate(successes: int, ran: int) -> str:
    return f"{successes / ran:.1%}" if ran else "-"


def table(found: dict[str, Any]) -> list[str]:
    """Progress, then first what the campaign asks: with noise the error, and without it success."""
    path = Path(found["store"])
    lines = [
        f"{disk.shown(path)}: {found['done']:,} of {found['total']:,} trials done"
        + (f", {found['failed']:,} failed" if found["failed"] else "")
        + (" (a run is writing it)" if found.get("running") else ""),
    ]
    solvers, goal = found["solvers"], f"error < {found['threshold']:g}"
    entries, judged = list(solvers.values()), _judged(found)
    columns = {"solver": list(solvers), "done": [f"{entry['done']:,}" for entry in entries]}
    if len(found["sigmas"]) > 1:  # One figure for all sigmas would describe none of them.
        lines += _by_sigma(found, judged, goal)
    else:
        rates = [_rate(entry["successes"], entry["done"] + entry["failed"]) for entry in entries]
        errors = {"median error": [_error(entry["median_error"]) for entry in entries]}
        success = {goal: rates} if judged else {}
        columns |= errors | success if _asks_for_errors(found) else success | errors
    columns |= {key: [f"{e[key]:,}" for e in entries] for key in ("unrecoverable", "failed")}
    columns["mean time"] = [_time(entry["mean_seconds"]) for entry in entries]
    lines += aligned([list(columns), *map(list, zip(*columns.values(), strict=True))])
    damage = [f"Damaged: {file}. Run the campaign again to mend it." for file in found["damaged"]]
    return lines + damage + found["notes"] + failure_lines(path, found["failures"])


def _asks_for_errors(found: dict[str, Any]) -> bool:
    return any(found["sigmas"]) and not found["threshold_given"]


def _judged(found: dict[str, Any]) -> list[float]:
    """The sigmas at which success says something. The default threshold is meant for no noise."""
    reached = {
        level["sigma"]
        for entry in found["solvers"].values()
        for level in entry["by_sigma"]
        if level["successes"] and not entry["yardstick"]
    }
    return [s for s in found["sigmas"] if found["threshold_given"] or s == 0 or s in reached]


def _by_sigma(found: dict[str, Any], judged: list[float], goal: str) -> list[str]:
    """A table of errors and one of success rates, with a column for each of a few sigmas."""

    def lines(title: str, sigmas: list[float], text: Callable[[dict[str, Any]], str]) -> list[str]:
        if len(sigmas) > _SHOWN_SIGMAS:
            title += f", at {_SHOWN_SIGMAS} of {len(sigmas)} sigmas"
            step = (len(sigmas) - 1) / (_SHOWN_SIGMAS - 1)
            sigmas = [sigmas[round(k * step)] for k in range(_SHOWN_SIGMAS)]
        rows = [["sigma", *map(show, sigmas)]]
        for label, entry in found["solvers"].items():
            rows.append([label, *(text(at) for at in entry["by_sigma"] if at["sigma"] in sigmas)])
        return [f"{title}:", *aligned(rows), ""] if sigmas else []

    noisy = [sigma for sigma in found["sigmas"] if sigma]
    title = "Error, as a geometric mean over the grid"
    errors = lines(title, noisy, lambda at: _error(at["typical_error"]))
    success = lines(f"Trials with {goal}", judged, lambda at: _rate(at["successes"], at["ran"]))
    return errors + success if _asks_for_errors(found) else success + errors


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
