"""A user's tasks.py or analysis.py, which Python finds before our packages of those names."""

import importlib.util
from pathlib import Path


def shadow(package: str) -> str | None:
    """A line that names what stands in this package's place, if anything does."""
    try:
        origin = getattr(importlib.util.find_spec(package), "origin", None)
    except ValueError:
        return None
    if not origin or Path(origin).resolve().parent == Path(__file__).resolve().parents[1] / package:
        return None
    found = Path(origin).parent if origin.endswith("__init__.py") else origin
    return f"{found} shadows polarphase's package {package}. Rename it."
