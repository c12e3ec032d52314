"""Parts: the solvers, graphs, frames, signals, noise models and metrics that a spec can name.

A `Part` is a function with some facts about it, a `Registry` holds the built-in parts of one kind
by name, and a `Choice` is a part with values for its settings.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

from tasks.parts.names import choose, suggest
from tasks.parts.settings import Setting, settings_of, takes_callback, takes_rng

#: What a noise model can give a yardstick beside the intensities.
Extra = Literal["field", "variance"]

#: The largest sigma of a noise model with no limit of its own. It is far above any useful noise
#: level, and low enough that the squares of the readings do not overflow.
MAX_SIGMA = 1e12


def _always_exists(*sizes: Any, **settings: Any) -> None:
    """The check of a part that exists at every size."""


@dataclass(eq=False, repr=False)
class Part:
    """A function, with what must be known about it before it is called.

    Calling the part calls the function, and `help` shows the function's signature and docstring.

    Parameters
    ----------
    draw : callable
        The function. Its keyword-only parameters, other than `rng`, are the part's settings.
    check : callable, optional
        Takes a graph's (n, c) or a frame's (M, n), and the settings, and raises ValueError if no
        such graph or frame exists. By default every size exists.
    size : callable, optional
        Takes the same sizes, and returns about how many edges the graph has, or how many complex
        numbers the frame stores. It serves estimates of memory.
    gives : {"field", "variance"}, optional
        What a noise model reports beside the intensities.
    needs : {"field", "variance"}, optional
        What a yardstick must be given by the noise model.
    max_sigma : float, default 1e12
        The largest sigma that a noise model accepts.
    changes : tuple of str, default ()
        A sentence for each revision of a solver after its first.
    own : str, default ""
        For a user's part, which has no name in a registry, the text that stands for it in an
        instance's key. It is empty for a built-in part.
    asks : tuple of str, default ()
        The coordinates of its trial, such as "sigma", that a user's part is given by keyword.

    Examples
    --------
    >>> def scaled(design, intensities, *, gain: float = 2.0): ...
    >>> part = Part(scaled)
    >>> part, part.settings["gain"].default
    (Part(scaled), 2.0)
    """

    draw: Callable[..., Any]
    check: Callable[..., object] = _always_exists
    _: KW_ONLY
    size: Callable[..., float] | None = None
    gives: Extra | None = None
    needs: Extra | None = None
    max_sigma: float = MAX_SIGMA
    changes: tuple[str, ...] = ()
    own: str = ""
    asks: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        functools.update_wrapper(self, self.draw, updated=())

    def __call__(self, *arguments: Any, **settings: Any) -> Any:
        """Call the function."""
        return self.draw(*arguments, **settings)

    def __get__(self, instance: object, owner: type | None = None) -> Part:
        """Return the part itself, as a static method does.

        `help` prints a signature only for what `inspect.isroutine` accepts. That is true of any
        object that has `__get__` and no `__set__`.
        """
        return self

    def __repr__(self) -> str:
        return f"Part({self.own or getattr(self.draw, '__name__', type(self.draw).__name__)})"

    @property
    def apply(self) -> Callable[..., Any]:
        """Another public name for `draw`, which reads better for a noise model."""
        return self.draw

    @functools.cached_property
    def settings(self) -> dict[str, Setting]:
        """The function's keyword-only parameters, by name, but not those that a trial fills."""
        declared = settings_of(self.draw)
        return {name: setting for name, setting in declared.items() if name not in self.asks}

    @functools.cached_property
    def random(self) -> bool:
        """Whether the function has a parameter `rng`."""
        return takes_rng(self.draw)

    @functools.cached_property
    def takes_callback(self) -> bool:
        """Whether the function has a parameter `callback`, to call after each of its steps."""
        return takes_callback(self.draw)

    @functools.cached_property
    def default_callback(self) -> Any:
        """If it `takes_callback`, that parameter's default, which may be None or `REQUIRED`."""
        return inspect.signature(self.draw).parameters["callback"].default

    def checked_settings(self, given: Mapping[str, Any], label: str) -> dict[str, Any]:
        """The `given` values as the function expects them. A ValueError calls the part `label`."""
        checked = {}
        for name, value in given.items():
            if name not in self.settings:
                raise ValueError(f'{label} has no setting "{name}". {suggest(name, self.settings)}')
            checked[name] = self.settings[name].checked(value)
        return checked


@dataclass(frozen=True, eq=False)
class Choice:
    """A named part with values for some of its settings."""

    name: str
    part: Part
    settings: Mapping[str, Any]

    def __call__(self, *arguments: Any) -> Any:
        """Call the part with these settings."""
        return self.part.draw(*arguments, **self.settings)

    def at(self, point: Mapping[str, Any]) -> Choice:
        """This choice for one trial, with those of the trial's coordinates that it asks for."""
        if not self.part.asks:
            return self
        asked = {name: point[name] for name in self.part.asks}
        return Choice(self.name, self.part, {**self.settings, **asked})

    @functools.cached_property
    def as_part(self) -> Part:
        """The part, with these settings built into its `draw` and its `check`."""
        if not self.settings:
            return self.part
        check = functools.partial(self.part.check, **self.settings)
        return replace(self.part, draw=self.__call__, check=check)

    @property
    def key(self) -> str:
        """The text that stands for this choice in an instance's key.

        Settings at their defaults are left out. So stating a default, or adding a new setting to
        a part, changes no random stream.
        """
        words = [self.name]
        for name, value in sorted(self.settings.items()):
            if value != self.part.settings[name].default:
                words.append(f"{name}={value!r}")
        return ";".join(words)


class Registry(dict[str, Part]):
    """The built-in parts of one kind, by name. A plain function that is added becomes a `Part`.

    `kind` is what messages call one of them, such as "noise model".
    """

    def __init__(self, kind: str, parts: Mapping[str, Callable[..., Any]]) -> None:
        self.kind = kind
        self.update(parts)

    def __setitem__(self, name: str, part: Callable[..., Any]) -> None:
        super().__setitem__(name, part if isinstance(part, Part) else Part(part))

    def update(self, parts: Any = (), /, **more: Any) -> None:
        """Add parts. Unlike `dict.update`, this goes through `__setitem__`."""
        for name, part in dict(parts, **more).items():
            self[name] = part

    def named(self, name: str) -> Part:
        """The part with this name in any letter case, or a ValueError that offers the nearest."""
        if name not in self:
            name = choose(name, self, self.kind)
        return self[name]

    def choice(self, part: str | Part, settings: Mapping[str, Any] | None = None) -> Choice:
        """A built-in part by name, or a user's own, with those of `settings` that it has."""
        if isinstance(part, str):
            name, chosen = part, self[part]
        else:
            name, chosen = part.own, part
        taken = {
            key: chosen.settings[key].cast(value)
            for key, value in (settings or {}).items()
            if key in chosen.settings
        }
        return Choice(name, chosen, taken)
