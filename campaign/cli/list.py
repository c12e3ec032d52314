"""`campaign list`: the presets, and every built-in part with its summary and settings."""

import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from campaign import presets
from campaign.cli.common import say_lines

#: The width of the listing, and the column at which descriptions start. Most names fit before it.
_WIDTH = 100
_DESCRIPTION_COLUMN = 20
#: What a file means, for each kind of part that may be given as one.
_FILE_DESCRIPTIONS = {
    "graph": "An edge list beside the spec.",
    "frame": "A matrix beside the spec, with a row for each vector. It sets M.",
    "signal": "An array or an image beside the spec, which sets M.",
}


def _entry(name: str, *paragraphs: str) -> str:
    """A name with its paragraphs beside it, or under it if the name is too long."""
    lines = []
    for paragraph in paragraphs:
        lines += textwrap.wrap(paragraph, _WIDTH - _DESCRIPTION_COLUMN, break_on_hyphens=False)
    heading = f"  {name}"
    fits_beside = len(f"{heading}  ") <= _DESCRIPTION_COLUMN
    if lines and fits_beside:
        heading = heading.ljust(_DESCRIPTION_COLUMN) + lines.pop(0)
    return "\n".join([heading, *(" " * _DESCRIPTION_COLUMN + line for line in lines)])


def _part_entries(parts: Mapping[str, Callable[..., Any]]) -> Iterator[str]:
    """For each part, the first paragraph of its docstring, and its settings with their defaults."""
    from tasks.results import as_text

    for name, part in parts.items():
        first_paragraph, _, _ = (inspect.getdoc(part) or "").partition("\n\n")
        settings = []
        for key, setting in getattr(part, "settings", {}).items():
            choices = f" ({'|'.join(setting.choices)})" if setting.choices else ""
            settings.append(f"{key}={as_text(setting.default)}{choices}")
        yield _entry(name, " ".join(first_paragraph.split()), ", ".join(settings))


def _lines() -> Iterator[str]:
    """The headings and entries of the whole listing."""
    from campaign.spec.parts import builtins
    from tasks.instance import GROWTHS
    from tasks.solvers import SOLVERS, YARDSTICKS

    yield "Presets"
    for name, path in presets.paths().items():
        yield _entry(name, presets.summary(path))
    yield "\nSolvers, with their settings"
    yield from _part_entries(SOLVERS)
    yield _entry("file.py:function", "Your own solver; module:function works too.")
    yield "\nYardsticks, which see the truth, and are listed among the solvers"
    yield from _part_entries(YARDSTICKS)
    for kind in ("noise", "graph", "frame", "signal", "metric"):
        key_in_spec = "metrics" if kind == "metric" else kind
        yield f"\nValues of {key_in_spec}"
        yield from _part_entries(builtins(kind))
        yield _entry("file.py:function", "Your own.")
        if kind in _FILE_DESCRIPTIONS:
            yield _entry("FILE", _FILE_DESCRIPTIONS[kind])
    yield "\nValues of growth"
    yield from _part_entries(GROWTHS)


def command() -> None:
    """List the presets, the solvers with their settings, and the graph, noise and other models."""
    say_lines(_lines())
