"""NumPy's stream of normal values from an SFC64 generator, several times faster.

Drawing the frame is the largest part of a noiseless trial. Like NumPy, this uses Marsaglia and
Tsang's ziggurat, which covers the density with 256 layers of equal area. It is faster because the
generator's state stays in registers, and because the sign is looked up and needs no branch.

Each value starts from one 64-bit word. Its lowest 8 bits choose the layer, the next bit is the
sign, and the next 52 bits are the position along the layer.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import types

from tasks.kernels.jit import FLOAT, INDEX, REAL, REAL_OUT, Index, Real, helper, kernel

__all__ = ["scaled_normals"]

_LAYERS = 256
_POSITIONS = 2**52
_POSITION_SHIFT = 9
#: Where the lowest layer ends and the tail begins, for 256 layers.
_TAIL_START = 3.6541528853610087963519472518
#: The length of the comparison with NumPy. It reaches every layer, and the tail about ten times.
_CHECKED_VALUES = 50_000
#: How far from its estimate each of NumPy's thresholds is sought. Rounding moves the estimate by 1.
_SEARCH_RADIUS = 3


class _Ziggurat(NamedTuple):
    """The tables of the layers. Layer 0 is the lowest, and the others run from the top down."""

    #: For each layer, the positions below this one lie under the density at every height.
    sure_positions: Index
    #: For each layer, the value of one unit of position. The same values follow, negated.
    signed_units: Real
    #: The density, scaled to a peak of 1, at the outer end of each layer. Entry 0 is the peak.
    heights: Real


@helper
def _next_word(state: Any) -> Any:
    """SFC64's next word, and its next state."""
    a, b, c, counter = state
    word = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    next_a = b ^ (b >> np.uint64(11))
    next_b = c + (c << np.uint64(3))
    return word, (next_a, next_b, rotated + word, counter + np.uint64(1))


@helper
def _next_uniform(state: Any) -> Any:
    """A uniform value in [0, 1) from the top 53 bits of the next word, and the next state."""
    word, state = _next_word(state)
    return np.int64(word >> np.uint64(11)) * 2.0**-53, state


@kernel((types.uint64[::1], INDEX, REAL, REAL, FLOAT, REAL_OUT), fastmath=False)
def _fill_with_normals(
    state_words: Any,
    sure_positions: Index,
    signed_units: Real,
    heights: Real,
    scale: float,
    out: Real,
) -> None:
    """Fill `out` with normal values times `scale`, and advance the generator's four state words."""
    state = (state_words[0], state_words[1], state_words[2], state_words[3])
    filled = 0
    while filled < len(out):
        word, state = _next_word(state)
        layer = word & np.uint64(_LAYERS - 1)
        layer_and_sign = word & np.uint64(2 * _LAYERS - 1)
        position = np.int64((word >> np.uint64(_POSITION_SHIFT)) & np.uint64(_POSITIONS - 1))
        x = position * signed_units[layer_and_sign]
        if position >= sure_positions[layer]:
            if layer == 0:
                # This is Marsaglia's rejection method for the tail.
                while True:
                    first, state = _next_uniform(state)
                    second, state = _next_uniform(state)
                    excess = np.log1p(-first) * (-1 / _TAIL_START)
                    if -2 * np.log1p(-second) > excess * excess:
                        break
                sign_bit = (position >> 8) & 1  # NumPy takes the sign of a tail value from here.
                x = (_TAIL_START + excess) * (1 - 2 * sign_bit)
            else:
                share, state = _next_uniform(state)
                bottom = heights[layer]
                top = heights[layer - np.uint64(1)]
                if bottom + share * (top - bottom) >= np.exp(-0.5 * x * x):
                    continue
        out[np.uint64(filled)] = x * scale
        filled += 1
    state_words[0], state_words[1], state_words[2], state_words[3] = state


def _numpy_draw(rng: np.random.Generator, layer: int, position: int) -> tuple[float, bool]:
    """NumPy's normal value from a word with this layer and position, and whether one word sufficed.

    `rng` is an SFC64 generator, whose state is overwritten.
    """
    # SFC64's next word is a + b + counter, and the counter rises by one with each word.
    word = position << _POSITION_SHIFT | layer
    rng.bit_generator.state = {
        "bit_generator": "SFC64",
        "state": {"state": np.array([word, 0, 0, 0], np.uint64)},
        "has_uint32": 0,
        "uinteger": 0,
    }
    value = rng.standard_normal()
    counter = rng.bit_generator.state["state"]["state"][3]
    return value, bool(counter == 1)


def _measure_ziggurat() -> _Ziggurat:
    """Find NumPy's tables, which it does not publish, from the values that it draws."""
    rng = np.random.Generator(np.random.SFC64(0))
    units = np.array([_numpy_draw(rng, layer, position=1)[0] for layer in range(_LAYERS)])
    widths = units * _POSITIONS
    heights = np.exp(-0.5 * widths * widths)
    heights[0] = 1.0

    # A point is surely under the density if it is within the width of the layer above.
    widths_above = np.concatenate([[_TAIL_START, 0.0], widths[1:-1]])
    sure_positions = (widths_above / units).astype(np.int64)
    # That estimate is rounded, so bisection around it finds NumPy's exact threshold.
    for layer in range(_LAYERS):
        estimate = int(sure_positions[layer])
        low = max(estimate - _SEARCH_RADIUS, 0)
        high = estimate + _SEARCH_RADIUS
        while low < high:
            middle = (low + high) // 2
            _, is_sure = _numpy_draw(rng, layer, middle)
            if is_sure:
                low = middle + 1
            else:
                high = middle
        sure_positions[layer] = low
    return _Ziggurat(sure_positions, np.concatenate([units, -units]), heights)


@functools.cache
def _tables() -> _Ziggurat | None:
    """The tables, or None if they do not reproduce the stream of the installed NumPy."""
    with np.errstate(all="ignore"):  # Another method in NumPy could give any values here.
        tables = _measure_ziggurat()
    source = np.random.SFC64(0)
    drawn = np.empty(_CHECKED_VALUES)
    _fill_with_normals(source.state["state"]["state"], *tables, 1.0, drawn)
    expected = np.random.Generator(source).standard_normal(_CHECKED_VALUES)
    return tables if np.array_equal(drawn, expected) else None


def scaled_normals(rng: np.random.Generator, size: int, scale: float) -> Real:
    """Exactly `scale * rng.standard_normal(size)`, and `rng` is left as that would leave it."""
    source = rng.bit_generator
    tables = _tables() if type(source) is np.random.SFC64 else None
    if tables is None:
        out = rng.standard_normal(size)
        out *= scale
        return out
    out = np.empty(size)
    state: Any = source.state
    _fill_with_normals(state["state"]["state"], *tables, scale, out)
    source.state = state
    return out
