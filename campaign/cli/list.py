"""`campaign list`, read from the registries."""

import inspect
import textwrap
from collections.abc import Iterator
from itertools import starmap
from typing import Any

from campaign import presets
from campaign.cli.common import say_lines

_INDENT = 20
_FILES = {
    "graph": "An edge list beside the spec.",
    "frame": "A matrix beside the spec, with a row for each vector. It sets M.",
    "signal": "An array or an image beside the spec, which sets M.",
}


def _entry(name: str, *texts: str) -> str:
    wrapped = (textwrap.wrap(text, 100 - _INDENT, break_on_hyphens=False) for text in texts)
    lines = [" " * _INDENT + line for lines in wrapped for line in lines]
    if len(name) < _INDENT - 3 and lines:
        return "\n".join([f"  {name}".ljust(_INDENT) + lines[0].lstrip(), *lines[1:]])
    return "\n".join([f"  {name}", *lines])


def _part(name: str, part: Any) -> str:
    from campaign.spec.names import show

    settings = (
        f"{key}={show(setting.default)}" + f" ({'|'.join(setting.choices)})" * bool(setting.choices)
        for key, setting in getattr(part, "settings", {}).items()
    )
    about = " ".join((inspect.getdoc(part) or "").partition("\n\n")[0].split())
    return _entry(name, about, ", ".join(settings))


def _lines() -> Iterator[str]:
    from campaign.spec.parts import builtins
    from tasks.instance import GROWTHS
    from tasks.solvers import SOLVERS, YARDSTICKS

    yield "Presets"
    yield from (_entry(name, presets.summary(path)) for name, path in presets.paths().items())
    yield "\nSolvers, with their settings"
    yield from starmap(_part, SOLVERS.items())
    yield _entry("file.py:function", "Your own solver; module:function works too.")
    yield "\nYardsticks, which see the truth, and are listed among the solvers"
    yield from starmap(_part, YARDSTICKS.items())
    for kind in ("noise", "graph", "frame", "signal", "metric"):
        yield f"\nValues of {'metrics' if kind == 'metric' else kind}"
        yield from starmap(_part, builtins(kind).items())
        yield _entry("file.py:function", "Your own.")
        if kind in _FILES:
            yield _entry("FILE", _FILES[kind])
    yield "\nValues of growth"
    yield from starmap(_part, GROWTHS.items())


def command() -> None:
    """List the presets, the solvers with their settings, and the graph, noise and other models."""
    say_lines(_lines())
