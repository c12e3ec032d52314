"""How any solver, graph, frame, signal, noise model or metric is named and set."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

from tasks.parts.names import choose
from tasks.parts.settings import Setting, settings_of, takes_rng

#: What a noise model can give a yardstick beside the intensities.
Extra = Literal["field", "variance"]


def _always_exists(*sizes: Any, **settings: Any) -> None: ...


@dataclass(eq=False)
class Part:
    """A function, which the part stands in for, and what must be known of it without a call.

    `check` takes a graph's or frame's sizes and raises ValueError if none exists, and `size` says
    about how many edges or stored numbers it has. A noise model `gives` what a yardstick `needs`.
    `changes` has a sentence for each revision of a solver after its first.
    """

    draw: Callable[..., Any]
    check: Callable[..., object] = _always_exists
    _: KW_ONLY
    size: Callable[..., float] | None = None
    gives: Extra | None = None
    needs: Extra | None = None
    max_sigma: float = 1e12
    changes: tuple[str, ...] = ()
    #: For a user's part, which has no name in a registry, what stands for it in an instance's key.
    own: str = ""

    def __post_init__(self) -> None:
        functools.update_wrapper(self, self.draw, updated=())

    def __call__(self, *arguments: Any, **settings: Any) -> Any:
        return self.draw(*arguments, **settings)

    @property
    def apply(self) -> Callable[..., Any]:
        """The name under which a noise model's function was released."""
        return self.draw

    @functools.cached_property
    def settings(self) -> dict[str, Setting]:
        return settings_of(self.draw)

    @functools.cached_property
    def random(self) -> bool:
        return takes_rng(self.draw)


@dataclass(frozen=True, eq=False)
class Choice:
    """A part with values for some of its settings."""

    name: str
    part: Part
    settings: Mapping[str, Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.part.draw(*arguments, **self.settings)

    @functools.cached_property
    def bound(self) -> Part:
        """The part, with these settings built in."""
        if not self.settings:
            return self.part
        check = functools.partial(self.part.check, **self.settings)
        return replace(self.part, draw=self.__call__, check=check)

    @property
    def key(self) -> str:
        """Defaults are left out, so stating one, or adding a setting, changes no random stream."""
        given = sorted(self.settings.items())
        changed = (f";{k}={v!r}" for k, v in given if v != self.part.settings[k].default)
        return self.name + "".join(changed)


class Registry(dict[str, Part]):
    """The built-in parts of one kind. A plain function is a part with nothing more to say."""

    def __init__(self, kind: str, parts: Mapping[str, Callable[..., Any]]) -> None:
        self.kind = kind
        self.update(parts)

    def __setitem__(self, name: str, part: Callable[..., Any]) -> None:
        super().__setitem__(name, part if isinstance(part, Part) else Part(part))

    def update(self, parts: Any = (), /, **more: Any) -> None:
        for name, part in dict(parts, **more).items():
            self[name] = part

    def named(self, name: str) -> Part:
        """The part that `name` spells, or a ValueError that offers the nearest."""
        return self.get(name) or self[choose(name, self, self.kind)]

    def choice(self, part: str | Part, settings: Mapping[str, Any] | None = None) -> Choice:
        """A built-in by name, or a user's own, with those of `settings` that it has."""
        name, found = (part, self[part]) if isinstance(part, str) else (part.own, part)
        given = (pair for pair in (settings or {}).items() if pair[0] in found.settings)
        return Choice(name, found, {k: found.settings[k].cast(v) for k, v in given})
