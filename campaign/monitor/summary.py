"""A store's status as a short table."""

import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from campaign.spec.names import as_arguments
from campaign.store import disk
from tasks.results import as_text

#: The most causes of failure that are shown for each solver. `status --json` has all that are kept.
_SHOWN_FAILURES = 3
#: The most columns of sigmas, so that a table fits the width of a terminal.
_SHOWN_SIGMAS = 6
#: The ledger raises smaller errors to 1e-18 before it takes logarithms. So up to here, allowing
#: for rounding, an error is shown as 0.
_ZERO_ERROR = 1.001e-18
#: Shorter times are shown in milliseconds. It is under 1, so that none is rounded to "1e+03 ms".
_MAX_SECONDS_AS_MS = 0.99

#: A store's status, as `campaign.status` gives it.
Status = dict[str, Any]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table. The first column is aligned left, and the others right."""
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for name, *figures in rows:
        padded = [figure.rjust(width) for figure, width in zip(figures, widths, strict=True)]
        lines.append("  ".join([name.ljust(name_width), *padded]).rstrip())
    return lines


def _time(seconds: float | None) -> str:
    """The mean time of a trial, as the table shows it."""
    if seconds is None:
        return "-"
    return f"{seconds * 1e3:.3g} ms" if seconds < _MAX_SECONDS_AS_MS else f"{seconds:,.1f} s"


def _error(error: float | None) -> str:
    """An error, as the table shows it."""
    if error is None:
        return "-"
    return f"{error:.3g}" if error > _ZERO_ERROR else "0"


def _rate(successes: int, trials: int) -> str:
    """A success rate, as the table shows it."""
    return f"{successes / trials:.1%}" if trials else "-"


def _goal(status: Status) -> str:
    """What a trial must reach to be a success."""
    return f"error < {status['threshold']:g}"


def _errors_come_first(status: Status) -> bool:
    """Whether the campaign asks about errors: it has noise, and sets no threshold for success."""
    return any(status["sigmas"]) and not status["threshold_given"]


def _sigmas_with_success_rate(status: Status) -> list[float]:
    """The sigmas at which a success rate is worth showing.

    The default threshold is meant for no noise, and with noise it is seldom reached.
    """
    if status["threshold_given"]:
        return status["sigmas"]
    reached = {
        level["sigma"]
        for solver in status["solvers"].values()
        for level in solver["by_sigma"]
        if level["successes"] and not solver["yardstick"]
    }
    return [sigma for sigma in status["sigmas"] if sigma == 0 or sigma in reached]


def table(status: Status) -> list[str]:
    """The lines that show a store's progress, each solver's results, and any failures."""
    path = Path(status["store"])
    heading = f"{disk.shown(path)}: {status['done']:,} of {status['total']:,} trials done"
    if status["failed"]:
        heading += f", {status['failed']:,} failed"
    if status.get("running"):
        heading += " (a run is writing it)"
    lines = [heading]

    solvers = list(status["solvers"].values())
    columns = {
        "solver": list(status["solvers"]),
        "done": [f"{solver['done']:,}" for solver in solvers],
    }
    if len(status["sigmas"]) > 1:  # One figure for all sigmas would describe none of them.
        lines += _tables_by_sigma(status)
    else:
        errors = {"median error": [_error(solver["median_error"]) for solver in solvers]}
        rates = {}
        if _sigmas_with_success_rate(status):
            rates[_goal(status)] = [
                _rate(solver["successes"], solver["done"] + solver["failed"]) for solver in solvers
            ]
        columns |= (errors | rates) if _errors_come_first(status) else (rates | errors)
    for key in ("unrecoverable", "failed"):
        columns[key] = [f"{solver[key]:,}" for solver in solvers]
    columns["mean time"] = [_time(solver["mean_seconds"]) for solver in solvers]
    lines += aligned([list(columns), *zip(*columns.values(), strict=True)])
    bounds = [label for label, solver in status["solvers"].items() if solver["bound"]]
    if bounds and len(solvers) > len(bounds) and any(status["sigmas"]):
        lines.append(
            f"{bounds[0]} bounds the root-mean-square error, so a solver's typical error may be "
            "lower."
        )

    lines += [f"Damaged: {file}. Run the campaign again to mend it." for file in status["damaged"]]
    return lines + status["notes"] + failure_lines(path, status["failures"])


def _sigma_table(
    status: Status, title: str, sigmas: list[float], figure: Callable[[dict[str, Any]], str]
) -> list[str]:
    """A table with a row for each solver, and a column for each of a few of these sigmas."""
    if not sigmas:
        return []
    if len(sigmas) > _SHOWN_SIGMAS:
        title += f", at {_SHOWN_SIGMAS} of {len(sigmas)} sigmas"
        step = (len(sigmas) - 1) / (_SHOWN_SIGMAS - 1)
        sigmas = [sigmas[round(k * step)] for k in range(_SHOWN_SIGMAS)]
    rows = [["sigma", *map(as_text, sigmas)]]
    for label, solver in status["solvers"].items():
        figures = [figure(level) for level in solver["by_sigma"] if level["sigma"] in sigmas]
        rows.append([label, *figures])
    return [f"{title}:", *aligned(rows), ""]


def _tables_by_sigma(status: Status) -> list[str]:
    """A table of errors and one of success rates."""
    errors = _sigma_table(
        status,
        title="Error, as a geometric mean over the grid",
        sigmas=[sigma for sigma in status["sigmas"] if sigma],
        figure=lambda level: _error(level["typical_error"]),
    )
    rates = _sigma_table(
        status,
        title=f"Trials with {_goal(status)}",
        sigmas=_sigmas_with_success_rate(status),
        figure=lambda level: _rate(level["successes"], level["ran"]),
    )
    return errors + rates if _errors_come_first(status) else rates + errors


def failure_lines(path: Path, failures: list[dict[str, Any]]) -> list[str]:
    """Each solver's first few causes of failure, each with a command that replays it."""
    # By solver and then by message, the first trial that failed with it.
    first_trials: dict[str, dict[str, Any]] = {}
    for failure in failures:
        by_message = first_trials.setdefault(failure["at"]["solver"], {})
        by_message.setdefault(failure["message"], failure["at"])
    lines = []
    for solver, by_message in first_trials.items():
        for message, at in list(by_message.items())[:_SHOWN_FAILURES]:
            command = shlex.join(["campaign", "replay", disk.shown(path), *as_arguments(at)])
            lines += [f"{solver} failed: {message}", f"  {command}"]
    return lines
