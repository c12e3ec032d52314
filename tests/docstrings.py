"""Check that `help()` is enough to call every public function, class and built-in part.

`make lint` runs this as `python -m tests.docstrings`. Words after that name choose the paths that
start with them, as in `python -m tests.docstrings analysis tasks.Design`.
"""

import functools
import importlib
import inspect
import re
import sys

from numpydoc.docscrape import NumpyDocString, ParseError

from tasks.files import read_array
from tests.released.surface import PACKAGES, REGISTRIES

#: What NumPy's and Python's typing aliases expand to, unless annotations are left unevaluated.
#: The repr of an object starts with "<". That of a dataclass's `<factory>` is plain enough.
UNREADABLE = re.compile(
    r"numpy\.|typing\.|collections\.abc|_Supports|<(?!factory>)|\b(tasks|campaign)\.\w+\."
)
#: Sections whose entries each need a description.
DESCRIBED = ("Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")


def public_objects():
    """Each public function, class, method, property and built-in part, by its path."""
    found = {"tasks.files.read_array": read_array}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            path, value = f"{package.__name__}.{name}", getattr(package, name)
            found[path] = value
            for key, member in vars(value).items() if inspect.isclass(value) else ():
                is_property = isinstance(member, property | functools.cached_property)
                is_method = isinstance(member, classmethod) or inspect.isfunction(member)
                if not key.startswith("_") and (is_property or is_method):
                    found[f"{path}.{key}"] = getattr(value, key)
    for path in REGISTRIES:
        module, _, name = path.partition(".")
        for key, part in getattr(importlib.import_module(f"tasks.{module}"), name).items():
            found[f"tasks.{path}[{key}]"] = inspect.unwrap(part)
    return found


def names_in(section):
    """One entry may describe several, as in `low, high : float`."""
    return [name.strip(" *\\") for entry in section for name in entry.name.split(",")]


def faults(value):
    """What the docstring and the signature of an object lack, as sentences."""
    if not value.__doc__:
        yield "It has no docstring."
        return
    try:
        doc = NumpyDocString(inspect.cleandoc(value.__doc__))
    except (ParseError, ValueError) as error:
        yield f"Its docstring is not in NumPy's style: {str(error).splitlines()[0]}"
        return
    if len(doc["Summary"]) != 1:
        yield "Its summary must be one line, with a blank line after it."
    for section in DESCRIBED:
        for entry in doc[section]:
            if not (entry.type and entry.desc):
                yield f"Under {section}, {entry.name or entry.type} needs a type and a description."
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return
    signature = inspect.signature(value)
    if UNREADABLE.search(str(signature)):
        yield f"Its signature prints badly. Use `from __future__ import annotations`: {signature}"
    parameters = [name for name in signature.parameters if name != "self"]
    documented = names_in(doc["Parameters"] or doc["Attributes"])
    if documented != parameters:
        yield f"Its Parameters section must list {parameters}, and lists {documented}."
    if inspect.isroutine(value):
        returns_something = signature.return_annotation not in (None, "None")
        if returns_something and not (doc["Returns"] or doc["Yields"]):
            yield "It has no Returns section."
        if re.search(r"(?m)^\s*raise \w", inspect.getsource(value)) and not doc["Raises"]:
            yield "It raises, and has no Raises section."


def main(prefixes):
    lines = [
        f"{path}: {fault}"
        for path, value in public_objects().items()
        if path.startswith(tuple(prefixes) or "")
        for fault in faults(value)
    ]
    print("\n".join(lines) or "Every public name is documented.")
    return 1 if lines else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
