from __future__ import annotations

import functools
import inspect
import pydoc
import re
from typing import Literal

import pytest

import tasks
from tasks.parts import Part, Registry
from tasks.parts.settings import Between, Fraction, settings_of

REGISTRIES = {
    path: pydoc.locate(path) for path in re.findall(r"(?m)tasks\.\w+\.[A-Z]+$", tasks.__doc__)
}


def test_the_help_of_tasks_names_every_registry():
    assert all(isinstance(registry, Registry) for registry in REGISTRIES.values())
    kinds = {"solver", "yardstick", "graph", "frame", "signal", "noise model", "metric"}
    assert {registry.kind for registry in REGISTRIES.values()} == kinds


@pytest.mark.parametrize("path", REGISTRIES)
def test_help_shows_the_signature_and_docstring_of_each_part(path):
    for part in REGISTRIES[path].values():
        function = part.draw
        shown = "".join(pydoc.plain(pydoc.render_doc(part)).split())
        # Python 3.13 spreads a long signature over several lines.
        assert "".join(f"{function.__name__}{inspect.signature(function)}".split()) in shown
        assert "".join(function.__doc__.split()) in shown
        assert repr(part) == f"Part({function.__name__})"


def test_a_part_that_is_kept_in_a_class_is_not_bound_to_its_instances():
    class Holder:
        part = Part(lambda value: value)

    assert Holder().part(3) == 3


def solver(design, intensities, *, share: Fraction = 0.5, loss: Literal["a", "b"] = "a"): ...


class CallableSolver:
    def __call__(self, design, z, *, share: Fraction = 0.5, loss: Literal["a", "b"] = "a"): ...


@pytest.mark.parametrize(
    "function",
    [
        solver,
        Part(solver),
        functools.cache(solver),
        CallableSolver().__call__,
    ],
)
def test_settings_are_read_from_annotations_that_are_left_as_text(function):
    share, loss = settings_of(function).values()
    assert (share.kind, share.between, loss.choices) == (float, Between(0, 1), ("a", "b"))


def signal(design, *, floor: Fraction = 0): ...


@pytest.mark.parametrize(
    ("function", "key"), [(signal, "mine;floor=1.0"), (functools.partial(signal), "mine;floor=1")]
)
def test_the_keys_that_seed_a_users_part_are_those_of_the_release(function, key):
    assert Registry("signal", {}).choice(Part(function, own="mine"), {"floor": 1}).key == key
