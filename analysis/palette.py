"""The colours and markers that figures and pages share.

The live page of a run imports this module, so it must not import Matplotlib.
"""

import functools
import itertools
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: The colours of evenly spaced success rates from 0 to 1, as red, green and blue. They are taken
#: from Matplotlib's colour map cividis.
RATE_STOPS = (
    (0, 34, 78),
    (26, 56, 111),
    (67, 78, 108),
    (97, 101, 111),
    (125, 124, 120),
    (155, 148, 118),
    (188, 174, 108),
    (222, 201, 88),
    (254, 232, 56),
)
#: Matplotlib's markers for curves that have none of their own.
MARKERS = "osD^v<>pP*"

#: The colour and marker of each built-in solver. Most colours are Okabe and Ito's or Paul Tol's,
#: which colour-blind readers can distinguish. There are too many to tell apart by colour alone, so
#: each solver also has its own marker. Procedure B and the oracles are black, red and green, as in
#: the paper.
BUILT_IN_STYLES = {
    "procedure_a": ("#332288", "s"),
    "procedure_b": ("#000000", "o"),
    "procedure_b_weighted": ("#999933", "p"),
    "refined": ("#E69F00", "D"),
    "message_passing": ("#E6194B", "X"),
    "alternating_projections": ("#0072B2", "^"),
    "alternating_projections_vertices": ("#56B4E9", "v"),
    "raar": ("#8C510A", "H"),
    "kaczmarz": ("#7B3FF2", "+"),
    "wirtinger_flow": ("#CC79A7", "<"),
    "truncated_wirtinger_flow": ("#7FC400", "1"),
    "amplitude_flow": ("#882255", ">"),
    "reweighted_amplitude_flow": ("#F032E6", "2"),
    "phasemax": ("#44AA99", "P"),
    "phaselamp": ("#1F4347", "8"),
    "phaselift": ("#117733", "*"),
    "oracle_vertices": ("#D55E00", "d"),
    "oracle_all": ("#009E73", "h"),
    "cramer_rao": ("#777777", "_"),
}
#: The colours that any other solver is offered first.
_SPARE_COLOURS = ("#AA4499", "#CC6677", "#6699CC", "#EE3377", "#4363D8", "#00A0B0", "#33A02C")
#: The colours of curves that differ in something other than their solver.
_CATEGORY_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288")
#: The least distance in CIELAB between two colours. Thin lines that are nearer are confused.
_MIN_DISTANCE = 45
#: The greatest CIELAB lightness of a line. A lighter one is hard to see on white.
_MAX_LIGHTNESS = 72
#: The levels of red, green and blue that are searched when no spare colour is far enough from those
#: in use. More levels would find a slightly more distinct colour, at a cost that grows as the cube.
_SEARCHED_LEVELS = range(15, 226, 21)
#: From linear red, green and blue to CIE X, Y and Z, each divided by that of white.
_RGB_TO_XYZ = np.array([[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]])


class SolverStyle(NamedTuple):
    """A solver's colour in hexadecimal, and its Matplotlib marker."""

    colour: str
    marker: str


def rate_colour(rate: float) -> str:
    """The colour of a success rate.

    >>> rate_colour(0), rate_colour(1)
    ('#00224e', '#fee838')
    """
    rates = np.linspace(0, 1, len(RATE_STOPS))
    return _to_hex(round(np.interp(rate, rates, channel)) for channel in np.transpose(RATE_STOPS))


def solver_styles(solvers: Iterable[str]) -> dict[str, SolverStyle]:
    """A colour and a marker for each solver. No two share a colour, and order does not matter.

    A built-in solver always has the same style. The style of any other is chosen by a hash of its
    name, and changes only if that colour is too near one in use, or that marker is in use.

    >>> solver_styles(["procedure_b", "mine.py:solve"])["procedure_b"]
    SolverStyle(colour='#000000', marker='o')
    """
    names = list(solvers)
    built_in = [name for name in names if name in BUILT_IN_STYLES]
    styles = {name: SolverStyle(*BUILT_IN_STYLES[name]) for name in built_in}
    for name in sorted(set(names) - set(built_in)):
        name_hash = zlib.crc32(name.encode(errors="replace"))
        first_marker, first_colour = divmod(name_hash, len(_SPARE_COLOURS))

        used_colours = [style.colour for style in styles.values()]
        colour = _distinct_colour(used_colours, preferred=_rotated(_SPARE_COLOURS, first_colour))

        used_markers = {style.marker for style in styles.values()}
        markers = _rotated(MARKERS, first_marker)
        marker = next((marker for marker in markers if marker not in used_markers), markers[0])
        styles[name] = SolverStyle(colour, marker)
    return {name: styles[name] for name in names}


def distinct_colours(count: int) -> list[str]:
    """Colours for curves that differ in something other than their solver."""
    colours = list(_CATEGORY_COLOURS[:count])
    while len(colours) < count:
        colours.append(_distinct_colour(colours, preferred=_SPARE_COLOURS))
    return colours


def _rotated(choices: Sequence[str], first: int) -> list[str]:
    """All the choices in cyclic order, starting at position `first`."""
    return [choices[(first + step) % len(choices)] for step in range(len(choices))]


def _distinct_colour(used: Sequence[str], preferred: Sequence[str]) -> str:
    """The first preferred colour that is far from all those used, or else the farthest colour."""
    if not used:
        return preferred[0]
    used_lab = _to_lab([_to_rgb(colour) for colour in used])
    for colour in preferred:
        if np.linalg.norm(_to_lab([_to_rgb(colour)]) - used_lab, axis=-1).min() >= _MIN_DISTANCE:
            return colour
    distances = np.min([_distances_to_searched(colour) for colour in used], axis=0)
    rgb, _ = _searched_colours()
    return _to_hex(rgb[int(distances.argmax())]).upper()


@functools.cache
def _searched_colours() -> tuple[list[list[int]], NDArray[np.float64]]:
    """The combinations of the searched levels that are dark enough, in sRGB and in CIELAB."""
    rgb = list(itertools.product(_SEARCHED_LEVELS, repeat=3))
    lab = _to_lab(rgb)
    is_dark = lab[:, 0] < _MAX_LIGHTNESS
    return np.array(rgb)[is_dark].tolist(), lab[is_dark]


@functools.cache
def _distances_to_searched(colour: str) -> NDArray[np.float64]:
    """The distance in CIELAB from a colour to each of the searched colours."""
    _, lab = _searched_colours()
    return np.linalg.norm(lab - _to_lab([_to_rgb(colour)]), axis=-1)


def _to_lab(rgb: Sequence[Sequence[int]]) -> NDArray[np.float64]:
    """Convert rows of sRGB to CIELAB, in which distance measures how different two colours look."""
    linear = ((np.array(rgb) / 255 + 0.055) / 1.055) ** 2.4
    x, y, z = np.cbrt(_RGB_TO_XYZ @ linear.T)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=-1)


def _to_rgb(colour: str) -> list[int]:
    """The red, green and blue of a colour such as "#00224e", each from 0 to 255."""
    return list(bytes.fromhex(colour.removeprefix("#")))


def _to_hex(rgb: Iterable[int]) -> str:
    """The inverse of `_to_rgb`."""
    return f"#{bytes(rgb).hex()}"
