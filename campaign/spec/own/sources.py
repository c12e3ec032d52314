"""A part that is named as "file.py:function" or "module:function". It is sent as source text.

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
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from tasks.files.text import decode
from tasks.parts.names import suggest

OUR_PACKAGES = frozenset({"tasks", "campaign", "analysis"})
#: The advice for a user's code that does not find a file.
DATA_FILE_ADVICE = 'To send a data file to workers, list it in the spec: files = ["NAME"].'
#: A part's file is imported under its name with this prefix, so that it hides no other module. The
#: prefix enters the hashes that stores keep, and so must not change.
_FILE_MODULE_PREFIX = "_solver_"
#: With any of these names, a function can use another without naming it.
_INDIRECT_ACCESS = {"globals", "vars", "eval", "exec", "modules", "__dict__", "__globals__"}
#: Whether a part's file is being imported.
_IMPORTING: contextvars.ContextVar[bool] = contextvars.ContextVar("importing", default=False)


def refuse_while_importing() -> None:
    """Refuse to read a spec from inside a part's file, since every import would do that again."""
    if _IMPORTING.get():
        raise ValueError('it sets up a campaign. Put that under `if __name__ == "__main__":`')


def is_installed(path: str | Path) -> bool:
    """Whether a file belongs to Python or to an installed library, and not to the user."""
    path = Path(path)
    in_python = path.is_relative_to(sysconfig.get_path("stdlib"))
    return in_python or bool({"site-packages", "dist-packages"} & set(path.parts))


@dataclass(frozen=True)
class ModuleText:
    """The source text of one module, and the path that it was read from."""

    path: str
    text: str
    is_package: bool


@dataclass(eq=False)
class SourceCode(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """A function's module and the user's modules that it imports, with an importer for them."""

    #: The name of the function's module.
    main: str
    #: The function's name in that module. It has dots if the function is an attribute.
    function: str
    #: Every module, by name.
    modules: dict[str, ModuleText]
    #: The spec's folder.
    folder: Path
    _data_folder: Path | None = None
    _imported: dict[str, ModuleType] = field(default_factory=dict, repr=False)

    @property
    def hash(self) -> str:
        """A hash of the function's name and of the whole text of every module."""
        return self._hash_of({name: module.text for name, module in self.modules.items()})

    @property
    def used_code_hash(self) -> str:
        """Like `hash`, but without the functions of the main module that this one cannot call.

        One file often holds several parts. With this hash, adding or editing one of them leaves
        the results of the others valid.
        """
        texts = {name: module.text for name, module in self.modules.items()}
        # Otherwise another module could import the main one, and call any of its functions.
        if len(texts) == 1 or self.main.startswith(_FILE_MODULE_PREFIX):
            texts[self.main] = _text_used_by(self.function.partition(".")[0], texts[self.main])
        return self._hash_of(texts)

    def _hash_of(self, texts: Mapping[str, str]) -> str:
        """A hash of the function's name and of these texts of modules."""
        return hashlib.sha256(ascii((self.function, sorted(texts.items()))).encode()).hexdigest()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what belongs to this process."""
        return vars(self) | {"_imported": {}, "_data_folder": None}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Tell Python's import system that this object loads a module, if it has its text."""
        module = self.modules.get(name)
        if module is None:
            return None
        folders = None
        if module.is_package:
            folders = [str(Path(module.path).parent)]
            # A package's compiled modules and data are not sent, but the worker may have them.
            if on_this_machine := PathFinder.find_spec(name, path):
                folders += on_this_machine.submodule_search_locations or []
        return importlib.util.spec_from_file_location(
            name, module.path, loader=self, submodule_search_locations=folders
        )

    def exec_module(self, module: ModuleType) -> None:
        """Run the text of a module, when Python's import system asks for it."""
        source = self.modules[module.__name__]
        # Tracebacks take their lines from this cache. An entry without a time is never read again.
        lines = source.text.splitlines(keepends=True)
        linecache.cache[source.path] = (0, None, lines, source.path)
        if self._data_folder and Path(source.path).is_relative_to(self.folder):
            module.__file__ = str(self._data_folder / Path(source.path).relative_to(self.folder))
        exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))

    @contextlib.contextmanager
    def opened(self, data_folder: Path | None = None) -> Iterator[Callable[..., Any]]:
        """Give the function.

        Its modules can be imported only inside this context, so two parts may each have a module
        of the same name. `data_folder` takes the place of the spec's folder in `__file__`, for a
        module that looks for data beside itself.
        """
        self._data_folder = data_folder
        hidden = self._take_from_sys_modules()
        sys.modules.update(self._imported)
        sys.meta_path.insert(0, self)
        try:
            yield self._function_in(self._import_main())
        finally:
            sys.meta_path.remove(self)
            self._imported = self._take_from_sys_modules()
            sys.modules.update(hidden)

    def _take_from_sys_modules(self) -> dict[str, ModuleType]:
        """Remove and return the imported modules that have the name of one of `modules`."""
        return {name: sys.modules.pop(name) for name in self.modules if name in sys.modules}

    def _import_main(self) -> ModuleType:
        """Import the function's module. Whatever that raises becomes a ValueError."""
        token = _IMPORTING.set(True)
        try:
            return sys.modules.get(self.main) or importlib.import_module(self.main)
        except (Exception, SystemExit) as error:
            raise ValueError(self._explain_import_error(error)) from None
        finally:
            _IMPORTING.reset(token)

    def _explain_import_error(self, error: BaseException) -> str:
        """A message with the error, the last of the user's lines that led to it, and the fix."""
        paths = {module.path for module in self.modules.values()}
        frames = traceback.extract_tb(error.__traceback__)
        users_frames = [frame for frame in frames if frame.filename in paths]
        at = ""
        if users_frames:
            last = users_frames[-1]
            at = f" at line {last.lineno} of {Path(last.filename).name}"
        if isinstance(error, FileNotFoundError):
            fix = DATA_FILE_ADVICE
        elif isinstance(error, ImportError):
            fix = "Install it."
        else:
            fix = "Mend that line."
        return f"importing it raised {type(error).__name__}{at}: {str(error).rstrip('.')}. {fix}"

    def _function_in(self, module: ModuleType) -> Callable[..., Any]:
        """Look up the function in its imported module."""
        found: Any = module
        for name in self.function.split("."):
            if not hasattr(found, name):
                public = [key for key in dir(found) if not key.startswith("_")]
                functions = [key for key in public if callable(getattr(found, key))]
                raise ValueError(f'there is no function "{name}" in it. {suggest(name, functions)}')
            found = getattr(found, name)
        if not callable(found):
            raise ValueError(f'"{self.function}" is not a function. Name the function itself.')
        return found


def from_reference(reference: str, folder: Path) -> tuple[str, SourceCode]:
    """The part's name and its code, which is looked for from `folder`. None of the code is run."""
    where, colon, function = (text.strip() for text in reference.rpartition(":"))
    if not (colon and where and all(name.isidentifier() for name in function.split("."))):
        raise ValueError('name the function too. Write "file.py:function" or "module:function".')
    importlib.invalidate_caches()
    if where.lower().endswith(".py"):
        as_given = Path(where.replace("\\", "/"))
        where = as_given.as_posix()
        path = folder / as_given.expanduser()
        main = _FILE_MODULE_PREFIX + path.stem.replace(".", "_")
        modules = _with_users_imports(main, _read_module(path, is_package=False), path.parent)
    elif where.partition(".")[0] in OUR_PACKAGES:
        raise ValueError("polarphase has a package of this name. Rename yours, or name the file.")
    elif module := _find_module(where, folder):
        main = where
        modules = _with_users_imports(main, module, folder)
    else:
        raise ValueError(
            f'there is no Python module "{where}". Install it, or write "file.py:{function}".'
        )
    return f"{where}:{function}", SourceCode(main, function, modules, folder)


def _read_module(path: Path, is_package: bool) -> ModuleText:
    """Read a Python file, even if it is in an encoding that Python would refuse."""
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
    return ModuleText(str(path), text, is_package)


def _find_module(name: str, folder: Path) -> ModuleText | None:
    """Read a module's source, from `folder` or else from Python's path, without running it."""
    top, *submodules = name.split(".")
    found = PathFinder.find_spec(top, [str(folder)])
    if found is None or found.origin is None:
        with contextlib.suppress(ImportError, ValueError):
            found = importlib.util.find_spec(top) or found
    for submodule in submodules:
        if found is not None:
            found = PathFinder.find_spec(submodule, list(found.submodule_search_locations or []))
    if found is None:
        return None
    folders = list(found.submodule_search_locations or [])
    if found.origin is None and folders:  # It is a package without an `__init__.py`.
        return ModuleText(str(Path(folders[0], "__init__.py")), text="", is_package=True)
    if found.origin is not None and found.origin.endswith(".py"):
        return _read_module(Path(found.origin), is_package=bool(folders))
    return None


def _imported_names(name: str, module: ModuleText) -> Iterator[str]:
    """The full names of a module's package and of all that it imports. Not all are modules."""
    try:
        tree = ast.parse(module.text, module.path)
    except (SyntaxError, ValueError) as error:
        raise ValueError(f"it is not valid Python: {error}. Mend that line.") from None
    package = name if module.is_package else name.rpartition(".")[0]
    yield package
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            leading_dots = "." * node.level
            with contextlib.suppress(ImportError):
                base = importlib.util.resolve_name(leading_dots + (node.module or ""), package)
                yield base
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _with_users_imports(main: str, module: ModuleText, folder: Path) -> dict[str, ModuleText]:
    """The module named `main`, and every module of the user's that it imports at any depth."""
    modules = {main: module}
    libraries = {"", "__main__", *OUR_PACKAGES, *sys.stdlib_module_names}
    unread = [main]
    while unread:
        importer = unread.pop(0)
        for name in _imported_names(importer, modules[importer]):
            top = name.partition(".")[0]
            if name in modules or top in libraries:
                continue
            found = _find_module(name, folder)
            if found is None:
                continue
            if is_installed(found.path) and top != main.partition(".")[0]:
                libraries.add(top)
            else:
                modules[name] = found
                unread.append(name)
    return modules


def _names_mentioned(statement: ast.stmt) -> Iterator[str]:
    """Every variable and attribute name in a statement."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Name):
            yield node.id
        elif isinstance(node, ast.Attribute):
            yield node.attr


def _is_needed(statement: ast.stmt, used: set[str]) -> bool:
    """False only for a statement that does nothing but define names, of which none is `used`."""
    if isinstance(statement, ast.FunctionDef) and not statement.decorator_list:
        return statement.name in used
    if isinstance(statement, ast.Import | ast.ImportFrom):
        names = {(alias.asname or alias.name).partition(".")[0] for alias in statement.names}
        is_future = getattr(statement, "module", "") == "__future__"
        return "*" in names or is_future or bool(names & used)
    return True


def _text_used_by(function: str, text: str) -> str:
    r"""A module's text without the functions and imports that `function` cannot depend on.

    >>> _text_used_by("f", "import os\ndef f(): return g()\ndef g(): pass\n# h\ndef h(): os")
    'def f(): return g()\ndef g(): pass'
    """
    unused = list(ast.parse(text).body)
    used = {function}
    while needed := [statement for statement in unused if _is_needed(statement, used)]:
        unused = [statement for statement in unused if statement not in needed]
        for statement in needed:
            used.update(_names_mentioned(statement))
    if used & _INDIRECT_ACCESS:
        return text
    return _without_statements(text, unused)


def _without_statements(text: str, statements: list[ast.stmt]) -> str:
    """The text without these statements, the comments above them and the blank lines below."""
    lines = text.split("\n")
    removed: set[int] = set()
    for statement in statements:
        start = statement.lineno - 1
        stop = statement.end_lineno or statement.lineno
        has_semicolon = any(";" in lines[k] for k in range(start, stop) if k not in removed)
        if has_semicolon and not isinstance(statement, ast.FunctionDef):
            continue  # This import may share its line with a statement that is needed.
        while start > 0 and start - 1 not in removed and lines[start - 1].startswith("#"):
            start -= 1
        while stop < len(lines) and stop not in removed and lines[stop] == "":
            stop += 1
        removed.update(range(start, stop))
    return "\n".join(line for k, line in enumerate(lines) if k not in removed).strip()
