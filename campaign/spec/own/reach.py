"""Which lines of a file one of its functions can depend on.

One file often holds several parts. Adding or editing one must not void the others' results.
"""

import ast
from collections.abc import Iterator

# With any of these, a function can reach another without naming it.
_INDIRECT = {"globals", "vars", "eval", "exec", "modules", "__dict__", "__globals__"}


def _mentions(node: ast.AST) -> Iterator[str]:
    for inner in ast.walk(node):
        if isinstance(inner, ast.Name | ast.Attribute):
            yield inner.id if isinstance(inner, ast.Name) else inner.attr


def _defines(node: ast.stmt) -> set[str]:
    """The names of a statement that does nothing but bind them; none for any other."""
    if isinstance(node, ast.FunctionDef) and not node.decorator_list:
        return {node.name}
    if isinstance(node, ast.Import | ast.ImportFrom):
        names = {(alias.asname or alias.name).partition(".")[0] for alias in node.names}
        return set() if "*" in names or getattr(node, "module", "") == "__future__" else names
    return set()


def needed_text(text: str, function: str) -> str:
    r"""The text without the functions and imports that `function` never reaches.

    >>> needed_text("import os\ndef f(): return g()\ndef g(): pass\n# h\ndef h(): os", "f")
    'def f(): return g()\ndef g(): pass'
    """
    spare, used = list(ast.parse(text).body), {function}
    while needed := [node for node in spare if not _defines(node) or _defines(node) & used]:
        spare = [node for node in spare if node not in needed]
        used.update(name for node in needed for name in _mentions(node))
    if used & _INDIRECT:
        return text
    lines: list[str | None] = list(text.split("\n"))
    for node in spare:
        first, last = node.lineno - 1, node.end_lineno or node.lineno
        if isinstance(node, ast.FunctionDef) or ";" not in "".join(filter(None, lines[first:last])):
            while first and (lines[first - 1] or "").startswith("#"):
                first -= 1
            lines[first:last] = [None] * (last - first)
            while last < len(lines) and lines[last] == "":
                lines[last], last = None, last + 1
    return "\n".join(line for line in lines if line is not None).strip()
