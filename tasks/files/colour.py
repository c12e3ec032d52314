"""Grey from colour."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tasks.files.stored import Contents, Stored, Wanted


def luma(colours: NDArray[Any]) -> NDArray[Any]:
    """Weighted in whole numbers, so that a grey stays exactly itself."""
    return colours[..., :3] @ np.array([299, 587, 114]) / 1000


def channels(colours: NDArray[Any], wanted: Wanted) -> Contents:
    """One array for a picture or a grey. Otherwise only the user knows which colour was lit."""
    shape = colours.shape[:-1]

    def channel(k: int) -> Callable[[], NDArray[Any]]:
        return lambda: colours[..., k]

    grey = Stored(shape, lambda: luma(colours))
    if wanted.picture:
        return {"": grey}
    if (colours[..., 1:3] == colours[..., :1]).all():
        return {"": Stored(shape, channel(0))}
    named = {name: Stored(shape, channel(k)) for k, name in enumerate(("red", "green", "blue"))}
    return named | {"grey": grey}
