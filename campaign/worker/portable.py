"""Sending a function to a process that may have another Python, and may lack this project.

A function that is pickled by value is bytecode, on which another minor version can segfault. So it
travels as source. It must import what it needs, and name nothing else of its module.
"""

import inspect
from collections.abc import Callable
from typing import Any


def expression(function: Callable[..., Any]) -> str:
    """Source that `eval` turns into the function."""
    source = f"from __future__ import annotations\n{inspect.getsource(function)}"
    return f"(lambda names: exec({source!r}, names) or names[{function.__name__!r}])({{}})"


class Portable:
    """Unpickles as the function. It is good for one hop, since that is bytecode again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._expression = expression(function)

    def __reduce__(self) -> tuple[Any, ...]:
        return eval, (self._expression, {})
