"""Whether two stores' results for the same trials are the same."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from campaign.store.files import Tables

# Two machines' BLAS round differently, and an exact recovery's error is nothing but rounding.
_RTOL, _ATOL = 1e-6, 1e-8
# An iteration count may differ by rounding alone, so it is no witness.
_WITNESSES = ("error", "measurements", "nsr")


def differences(one: Tables, other: Tables) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    """Each variable that can show a difference, and where it does."""
    for name in ("status", *_WITNESSES):
        yield name, ~np.isclose(one[name], other[name], _RTOL, _ATOL, equal_nan=True)
