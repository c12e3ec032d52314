"""The colours that figures and pages share. The live page reads them, so no Matplotlib is here."""

import itertools
import zlib
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

#: Success rates from 0 to 1, as evenly spaced red, green and blue stops of cividis.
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
MARKERS = "osD^v<>pP*"

# Most are Okabe and Ito's colours or Paul Tol's, which are safe for the colour-blind. They are
# more than anyone can tell apart, so each solver has its own marker too. Procedure B and the
# oracles are black, red and green, as in the paper.
_SOLVERS = {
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
_SPARE_COLOURS = ("#AA4499", "#CC6677", "#6699CC", "#EE3377", "#4363D8", "#00A0B0", "#33A02C")
_CATEGORIES = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288")
_APART = 45  # In CIELAB. Thin lines that are nearer in colour than this are taken for each other.
_LIGHTEST = 72  # A lighter line is lost on white.


def rate_colour(rate: float) -> str:
    """The colour of a success rate.

    >>> rate_colour(0), rate_colour(1)
    ('#00224e', '#fee838')
    """
    places = np.linspace(0, 1, len(RATE_STOPS))
    return _hex(round(np.interp(rate, places, part)) for part in zip(*RATE_STOPS, strict=True))


def solver_styles(solvers: Iterable[str]) -> dict[str, tuple[str, str]]:
    """A colour and a marker for each solver. No two get one colour, whatever their order.

    A built-in solver always has its own. Any other name picks them, and gives way only where its
    colour is too like one that is taken.

    >>> solver_styles(["procedure_b", "mine.py:solve"])["procedure_b"]
    ('#000000', 'o')
    """
    names = list(solvers)
    styles = {name: _SOLVERS[name] for name in names if name in _SOLVERS}
    for name in sorted(set(names) - set(styles)):
        marker, colour = divmod(zlib.crc32(name.encode(errors="replace")), len(_SPARE_COLOURS))
        markers = _turned(MARKERS, marker)
        unused = [m for m in markers if all(m != taken for _, taken in styles.values())]
        taken = [taken for taken, _ in styles.values()]
        styles[name] = (_apart(_turned(_SPARE_COLOURS, colour), taken), (unused or markers)[0])
    return {name: styles[name] for name in names}


def distinct_colours(count: int) -> list[str]:
    """Colours for curves that differ in something other than their solver."""
    colours = list(_CATEGORIES[:count])
    while len(colours) < count:
        colours.append(_apart(list(_SPARE_COLOURS), colours))
    return colours


def _turned(choices: Sequence[str], first: int) -> list[str]:
    return [choices[(first + step) % len(choices)] for step in range(len(choices))]


def _apart(wishes: list[str], taken: list[str]) -> str:
    """The first wish that is unlike every colour taken, or else the colour least like any."""
    if not taken:
        return wishes[0]
    others = _lab([list(bytes.fromhex(colour[1:])) for colour in taken])

    def distance(lab: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.linalg.norm(lab[:, None] - others, axis=-1).min(axis=-1)

    clear = distance(_lab([list(bytes.fromhex(colour[1:])) for colour in wishes])) >= _APART
    if clear.any():
        return wishes[int(clear.argmax())]
    cube = list(itertools.product(range(15, 226, 21), repeat=3))
    lab = _lab(cube)
    return _hex(cube[int((distance(lab) * (lab[:, 0] < _LIGHTEST)).argmax())]).upper()


def _lab(colours: Sequence[Sequence[int]]) -> NDArray[np.float64]:
    """sRGB colours in CIELAB, where distance is near to how different two look."""
    linear = ((np.array(colours) / 255 + 0.055) / 1.055) ** 2.4
    over_white = [[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]]
    x, y, z = np.cbrt(over_white @ linear.T)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=-1)


def _hex(parts: Iterable[int]) -> str:
    return f"#{bytes(parts).hex()}"
