"""A part named as "file.py:function" or "module:function", carried as its source text.

The text is read once, so a run uses exactly what was hashed, even if the file is edited meanwhile.
"""

import ast
import contextlib
import contextvars
import hashlib
import importlib
import importlib.abc
import importlib.util
import linecache
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from campaign.spec.own.reach import needed_text
from tasks.files.text import decode
from tasks.parts.names import suggest

OURS = frozenset({"tasks", "campaign", "analysis"})
_IMPORTING: contextvars.ContextVar[bool] = contextvars.ContextVar("importing", default=False)
LIST_IT = 'To send a data file to workers, list it in the spec: files = ["NAME"].'
_MAIN = "_solver_"


def refuse_while_importing() -> None:
    """A part's file that also sets up its campaign would do so again wherever it is imported."""
    if _IMPORTING.get():
        raise ValueError('it sets up a campaign. Put that under `if __name__ == "__main__":`')


def is_installed(path: str | Path) -> bool:
    """Whether a file belongs to Python or to an installed library, as opposed to the user."""
    path = Path(path)
    in_python = path.is_relative_to(sysconfig.get_path("stdlib"))
    return in_python or bool({"site-packages", "dist-packages"} & set(path.parts))


@dataclass(frozen=True)
class Module:
    path: str
    text: str
    package: bool


@dataclass(eq=False)
class Sources(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """The function's module and the user's modules that it imports. `folder` is the spec's."""

    main: str
    function: str
    modules: dict[str, Module]
    folder: Path
    _mirror: Path | None = None
    _loaded: dict[str, ModuleType] = field(default_factory=dict, repr=False)

    @property
    def hash(self) -> str:
        texts = sorted((name, module.text) for name, module in self.modules.items())
        return hashlib.sha256(ascii((self.function, texts)).encode()).hexdigest()

    @property
    def reach(self) -> str:
        """A hash that leaves out the file's other functions, unless this one may call them."""
        texts = {name: module.text for name, module in self.modules.items()}
        if len(texts) == 1 or self.main.startswith(_MAIN):
            texts[self.main] = needed_text(texts[self.main], self.function.partition(".")[0])
        return hashlib.sha256(ascii((self.function, sorted(texts.items()))).encode()).hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loaded": {}, "_mirror": None}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if (module := self.modules.get(name)) is None:
            return None
        folders = [str(Path(module.path).parent)] if module.package else None
        if folders and (here := PathFinder.find_spec(name, path)):
            # Compiled parts and data do not travel, but the worker may have its own.
            folders += here.submodule_search_locations or []
        return importlib.util.spec_from_file_location(
            name, module.path, loader=self, submodule_search_locations=folders
        )

    def exec_module(self, module: ModuleType) -> None:
        source = self.modules[module.__name__]
        linecache.cache[source.path] = (0, None, source.text.splitlines(True), source.path)
        if self._mirror and Path(source.path).is_relative_to(self.folder):
            module.__file__ = str(self._mirror / Path(source.path).relative_to(self.folder))
        exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))

    @contextlib.contextmanager
    def opened(self, mirror: Path | None = None) -> Iterator[Callable[..., Any]]:
        """The function. Its modules are importable only inside, so two parts' never clash.

        `mirror` stands for the spec's folder, for a module that looks for data beside itself.
        """
        self._mirror = mirror
        hidden = {name: sys.modules.pop(name) for name in self.modules if name in sys.modules}
        sys.modules.update(self._loaded)
        sys.meta_path.insert(0, self)
        try:
            yield self._function()
        finally:
            sys.meta_path.remove(self)
            self._loaded = {n: sys.modules.pop(n) for n in self.modules if n in sys.modules}
            sys.modules.update(hidden)

    def _function(self) -> Callable[..., Any]:
        token = _IMPORTING.set(True)
        try:
            found: Any = sys.modules.get(self.main) or importlib.import_module(self.main)
        except (Exception, SystemExit) as error:
            paths = {module.path for module in self.modules.values()}
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in paths]
            at = (
                f" at line {frames[-1].lineno} of {Path(frames[-1].filename).name}"
                if frames
                else ""
            )
            fix = "Install it." if isinstance(error, ImportError) else "Mend that line."
            fix = LIST_IT if isinstance(error, FileNotFoundError) else fix
            raise ValueError(
                f"importing it raised {type(error).__name__}{at}: {str(error).rstrip('.')}. {fix}"
            ) from None
        finally:
            _IMPORTING.reset(token)
        for name in self.function.split("."):
            if not hasattr(found, name):
                names = [
                    key for key in dir(found) if key[0] != "_" and callable(getattr(found, key))
                ]
                raise ValueError(f'there is no function "{name}" in it. {suggest(name, names)}')
            found = getattr(found, name)
        if not callable(found):
            raise ValueError(f'"{self.function}" is not a function. Name the function itself.')
        return found


def _read(path: Path, package: bool) -> Module:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(
            f"{path}: {error.strerror or error}. Give the path from the spec's folder."
        ) from None
    try:
        text = importlib.util.decode_source(data)
    except (SyntaxError, UnicodeError):
        text = decode(data)
    return Module(str(path), text, package)


def _find(name: str, folder: Path) -> Module | None:
    """Read a module's source without running anything."""
    top, *rest = name.split(".")
    spec = PathFinder.find_spec(top, [str(folder)])
    if spec is None or spec.origin is None:
        with contextlib.suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(top) or spec
    for part in rest:
        spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or []))
    if spec is None:
        return None
    folders = list(spec.submodule_search_locations or [])
    if spec.origin is None:
        return Module(str(Path(folders[0], "__init__.py")), "", True) if folders else None
    return _read(Path(spec.origin), bool(folders)) if spec.origin.endswith(".py") else None


def _imports(name: str, module: Module) -> Iterator[str]:
    try:
        tree = ast.parse(module.text, module.path)
    except (SyntaxError, ValueError) as error:
        raise ValueError(f"it is not valid Python: {error}. Mend that line.") from None
    package = name if module.package else name.rpartition(".")[0]
    yield package
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            with contextlib.suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _gather(main: str, module: Module, folder: Path) -> dict[str, Module]:
    modules, waiting = {main: module}, [main]
    foreign = {"", "__main__", *OURS, *sys.stdlib_module_names}
    for parent in waiting:
        for name in _imports(parent, modules[parent]):
            top = name.partition(".")[0]
            if name in modules or top in foreign or not (found := _find(name, folder)):
                continue
            if is_installed(found.path) and top != main.partition(".")[0]:
                foreign.add(top)
            else:
                modules[name] = found
                waiting.append(name)
    return modules


def from_reference(reference: str, folder: Path) -> tuple[str, Sources]:
    """The part's label and its sources, looked for from `folder`. None of them is run."""
    where, colon, function = (part.strip() for part in reference.rpartition(":"))
    if not (colon and where and all(part.isidentifier() for part in function.split("."))):
        raise ValueError('name the function too. Write "file.py:function" or "module:function".')
    importlib.invalidate_caches()
    if where.lower().endswith(".py"):
        path = Path(where.replace("\\", "/"))
        where, path = path.as_posix(), folder / path.expanduser()
        main = _MAIN + path.stem.replace(".", "_")
        modules = _gather(main, _read(path, package=False), path.parent)
    elif where.partition(".")[0] in OURS:
        raise ValueError("polarphase has a package of this name. Rename yours, or name the file.")
    elif module := _find(where, folder):
        main, modules = where, _gather(where, module, folder)
    else:
        raise ValueError(
            f'there is no Python module "{where}". Install it, or write "file.py:{function}".'
        )
    return f"{where}:{function}", Sources(main, function, modules, folder)
