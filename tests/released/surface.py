"""What a program can depend on, as plain data."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import re

from campaign import cli, presets
from campaign.clusters.job_file import JobFile
from campaign.spec.grid import OPTIONS
from campaign.spec.names import KEYS, VARIABLES
from tasks.files import read_array

PACKAGES = ("tasks", "campaign", "analysis")
REGISTRIES = ("solvers.SOLVERS", "graphs.GRAPHS", "frames.FRAMES", "signals.SIGNALS")
REGISTRIES += ("noise.NOISES", "solvers.YARDSTICKS", "metrics.METRICS")


def parameters(function):
    """A row for each: its name, its kind, and its default's text or None."""
    return [
        [name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for name, p in inspect.signature(function).parameters.items()
    ]


def members(path, value):
    is_class = isinstance(value, type)
    if not (is_class and issubclass(value, BaseException)):
        yield path, parameters(value) if callable(value) else []
    else:
        yield f"{path}({value.__bases__[-1].__name__})", []
    if is_class and not issubclass(value, BaseException):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for name in {*dir(value), *(field.name for field in fields)}:
            if not name.startswith("_"):
                member = getattr(value, name, None)
                yield f"{path}.{name}", parameters(member) if callable(member) else []


def names():
    found = {"tasks.files.read_array": parameters(read_array)}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            found.update(members(f"{package.__name__}.{name}", getattr(package, name)))
    for path in REGISTRIES:
        module, _, name = path.partition(".")
        for key, entry in getattr(importlib.import_module(f"tasks.{module}"), name).items():
            function = getattr(entry, {"NOISES": "apply"}.get(name, "draw"), entry)
            found[f"tasks.{path}[{key}]"] = parameters(function)
    return dict(sorted(found.items()))


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert cli.main(list(words)) == 0
    return text.getvalue()


def flags():
    commands = sorted(name for name in cli.app if not name.startswith("-"))
    return {c: sorted(set(re.findall(r"(?<= )--[a-z-]+", printed(c, "--help")))) for c in commands}


def keys():
    return {
        "spec": sorted(OPTIONS),
        "grid": sorted(KEYS),
        "cluster file": sorted({field.name for field in dataclasses.fields(JobFile)} - {"login"}),
        "presets": sorted(presets.paths()),
        "variables": sorted(VARIABLES),
    }
