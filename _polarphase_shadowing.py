"""Notices a user's tasks.py, campaign.py or analysis.py, which hides our package of that name.

Any of the three packages may be the hidden one, so this check lives outside all of them.
"""

import importlib.util
import warnings
from pathlib import Path


def shadowing_message(package: str) -> str | None:
    """A sentence that names what Python finds in place of this package of ours, if anything."""
    try:
        spec = importlib.util.find_spec(package)
    except ValueError:  # A module of this name is loaded, and does not say where it came from.
        return None
    if spec is None or spec.origin is None:
        return None
    origin = Path(spec.origin)
    if origin.resolve().parent == Path(__file__).resolve().with_name(package):
        return None
    found = origin.parent if origin.name == "__init__.py" else origin
    return f"{found} shadows polarphase's package {package}. Rename it."


def refuse_if_shadowed(package: str) -> None:
    """Raise ImportError if a package that the caller needs is hidden."""
    if message := shadowing_message(package):
        raise ImportError(message)


def warn_if_shadowed(package: str) -> None:
    """Warn of a hidden package, which cannot say so for itself."""
    if message := shadowing_message(package):
        warnings.warn(message, stacklevel=3)
