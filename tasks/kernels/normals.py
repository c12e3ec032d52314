"""NumPy's stream of normal values from an SFC64 generator, several times faster.

Drawing the frame is the largest part of a noiseless trial. This is Marsaglia and Tsang's ziggurat
with the generator's state held in registers, and with the sign looked up and not branched on.
"""

import functools
from typing import Any

import numpy as np
from numba import types

from tasks.kernels.jit import FLOAT, INDEX, REAL, REAL_OUT, Real, helper, kernel

__all__ = ["scaled_normals"]

_U = np.uint64
_TAIL = 3.6541528853610087963519472518  # Where the lowest of the 256 layers ends.


@helper
def _advance(state: Any) -> Any:
    """SFC64's next word, and its next state."""
    a, b, c, count = state
    word = a + b + count
    turned = (c << _U(24)) | (c >> _U(40))
    return word, (b ^ (b >> _U(11)), c + (c << _U(3)), turned + word, count + _U(1))


@helper
def _uniform(state: Any) -> Any:
    word, state = _advance(state)
    return np.int64(word >> _U(11)) * 2.0**-53, state


@kernel((types.uint64[::1], INDEX, REAL, REAL, FLOAT, REAL_OUT), fastmath=False)
def _fill(words: Any, inner: Any, widths: Real, heights: Real, scale: float, out: Real) -> None:
    state, filled = (words[0], words[1], words[2], words[3]), 0
    while filled < len(out):
        word, state = _advance(state)
        layer, along = word & _U(255), np.int64((word >> _U(9)) & _U(2**52 - 1))
        x = along * widths[word & _U(511)]
        if along >= inner[layer]:
            if layer == 0:
                while True:
                    first, state = _uniform(state)
                    second, state = _uniform(state)
                    excess = np.log1p(-first) * (-1 / _TAIL)
                    if -2 * np.log1p(-second) > excess * excess:
                        break
                x = (_TAIL + excess) * (1 - 2 * ((along >> 8) & 1))
            else:
                share, state = _uniform(state)
                floor = heights[layer]
                if floor + share * (heights[layer - _U(1)] - floor) >= np.exp(-0.5 * x * x):
                    continue
        out[_U(filled)] = x * scale
        filled += 1
    words[0], words[1], words[2], words[3] = state


@functools.cache
def _tables() -> tuple[Any, ...] | None:
    """The layers, or None unless they reproduce the installed NumPy, which then draws alone."""
    try:
        from numba.np.random._constants import fi_double, ki_double, wi_double
    except ImportError:
        return None
    tables = ki_double.astype(np.int64), np.concatenate([wi_double, -wi_double]), fi_double
    source, drawn = np.random.SFC64(0), np.empty(50_000)
    _fill(source.state["state"]["state"], *tables, 1.0, drawn)
    same = np.array_equal(drawn, np.random.Generator(source).standard_normal(len(drawn)))
    return tables if same else None


def scaled_normals(rng: np.random.Generator, size: int, scale: float) -> Real:
    """Exactly `scale * rng.standard_normal(size)`, and `rng` is left as that would leave it."""
    source = rng.bit_generator
    if type(source) is np.random.SFC64 and (tables := _tables()):
        out, state = np.empty(size), source.state
        _fill(state["state"]["state"], *tables, scale, out)
        source.state = state
    else:
        out = rng.standard_normal(size)
        out *= scale
    return out
