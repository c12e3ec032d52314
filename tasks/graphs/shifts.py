"""Graphs of shifts, whose edges can be read through masks.

A layer (k, k', a) joins vertex k M + m to k' M + (m + a) for every m, where m and a are flat
indices into the signal's shape, and the sum wraps round on each axis. Vertex k M + m is frequency m
under vertex mask k, of which there are r. An array of layers has a row (k, k', a) for each.

Polarizing with masks is due to Bandeira, Chen and Mixon, "Phase retrieval from power spectra of
masked signals".
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterator

import numpy as np
import scipy
from numpy.random import Generator

from tasks.arrays import Index

Shape = tuple[int, ...]

#: The best of this many connected graphs is kept. One draw may give a long, thin graph, along which
#: errors add up, and each further draw costs an FFT. The random streams depend on this.
_CANDIDATES = 8
#: A candidate replaces the best so far only if its score is higher by this factor, and then by
#: this much for each layer. Many have equal scores, and rounding must not choose among them.
_BETTER_BY_FACTOR = 1.001
_BETTER_BY_AMOUNT = 1e-12
#: How far r c / 2 may be from a whole number. It is wide enough for c = 2.67 to mean 8/3.
_LAYER_COUNT_TOLERANCE = 0.01
#: `gap` holds about this many complex numbers at once (4 MiB), however large M is.
_VALUES_AT_ONCE = 1 << 18


def edges_of(layers: Index, shape: Shape) -> Index:
    """The read-only (E, 2) edges of these layers, one layer after another."""
    M = math.prod(shape)
    frequencies = np.arange(M)
    axes = tuple(range(len(shape)))
    edges = np.empty((len(layers), M, 2), np.int64)
    for layer_edges, (first, second, shift) in zip(edges, layers, strict=True):
        backwards = [-step for step in np.unravel_index(shift, shape)]
        shifted = np.roll(frequencies.reshape(shape), backwards, axes).ravel()
        layer_edges[:, 0] = first * M + frequencies
        layer_edges[:, 1] = second * M + shifted
    edges.flags.writeable = False
    return edges.reshape(-1, 2)


def layers_of(edges: Index, shape: Shape) -> Index | None:
    """Undo `edges_of`, or return None for edges that it did not make."""
    M = math.prod(shape)
    # The first edge of the layer (k, k', a) joins k M to k' M + a.
    tails, heads = edges[::M, 0], edges[::M, 1]
    layers = np.column_stack([tails // M, heads // M, heads % M])
    layers.flags.writeable = False
    return layers if np.array_equal(edges_of(layers, shape), edges) else None


def _reversed(layer: tuple[int, ...], shape: Shape) -> tuple[int, ...]:
    """The layer with the same edges, each the other way round."""
    first, second, shift = layer
    rows, columns = math.prod(shape[:-1]), shape[-1]  # A signal of one dimension is one row.
    row, column = divmod(shift, columns)
    opposite_shift = (-row % rows) * columns + (-column % columns)
    return second, first, opposite_shift


def simple(layers: Index, shape: Shape) -> bool:
    """Whether no edge is a loop or is repeated, in its own layer or another."""
    forwards = [tuple(layer) for layer in layers.tolist()]
    backwards = [_reversed(layer, shape) for layer in forwards]
    return len(set(forwards + backwards)) == 2 * len(layers)


def _allowed_layer_counts(shape: Shape, r: int) -> range:
    """The numbers of layers that can make a connected graph with no loop or repeated edge."""
    M = math.prod(shape)
    # It takes r - 1 layers to join the masks, and then enough shifts to reach every frequency.
    if M == 1:
        shifts_needed = 0
    elif len(shape) == 2 and math.gcd(*shape) > 1:
        shifts_needed = 2
    else:
        shifts_needed = 1
    least = max(r - 1 + shifts_needed, 1)
    # From a mask to itself, a shift and its opposite give the same edges. A shift that is its own
    # opposite gives loops or repeats. Between two masks all M shifts can be used.
    own_opposites = math.prod(1 if side % 2 else 2 for side in shape)
    most_within_a_mask = (M - own_opposites) // 2
    most = r * most_within_a_mask + math.comb(r, 2) * M
    return range(least, most + 1)


def layer_count(shape: Shape, r: float, c: float) -> int:
    """r c / 2, or a ValueError that names the nearest r and c that masks can give."""
    for name, value in (("r", r), ("c", c)):
        if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
            raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    count = round(r * c / 2)
    if r != int(r) or r < 1:
        fault = "r counts the vertex masks, so it must be a whole number of at least 1"
    elif c == 0:
        return 0
    elif abs(r * c / 2 - count) > _LAYER_COUNT_TOLERANCE:
        fault = "r c / 2 counts the layers of edges, so it must be a whole number"
    else:
        allowed = _allowed_layer_counts(shape, int(r))
        if count in allowed:
            return count
        signal = f"a signal of size {' x '.join(map(str, shape))}"
        if count < allowed.start:
            fault = f"connecting the graph on {signal} takes r c / 2 >= {allowed.start}"
        else:
            fault = f"on {signal} so many layers would repeat edges"
    nearest = " or ".join(_nearest_designs(shape, r, c))
    raise ValueError(f"no masks give r = {r:g} and c = {c:g}: {fault}. The nearest are {nearest}.")


def _nearest_designs(shape: Shape, r: float, c: float) -> Iterator[str]:
    """A description of each possible r and c that lies just below or just above these."""
    for whole_r in sorted({max(math.floor(r), 1), max(math.ceil(r), 1)}):
        allowed = _allowed_layer_counts(shape, whole_r)
        asked = whole_r * c / 2
        below = min(math.floor(asked), allowed.stop - 1)
        above = max(math.ceil(asked), allowed.start)
        counts = {below if below in allowed else 0}  # With no layers the masks are plain.
        if c and above in allowed:
            counts.add(above)
        for count in sorted(counts):
            masks = whole_r + 3 * count
            noun = "masks" if masks > 1 else "mask"
            yield f"r = {whole_r}, c = {2 * count / whole_r:.4g} ({masks} {noun})"


def _mask_pairs(shape: Shape, r: int, count: int) -> list[tuple[int, int]]:
    """The two masks that each of `count` layers joins, chosen to keep the degrees nearly equal.

    Mask k is joined to mask k + stride (mod r), for the strides 1, 2 and so on. Layers from a mask
    to itself come last, since there are fewer of them and they connect the graph less well.
    """
    between_masks = []
    for stride in range(1, r):
        # Steps of this stride split the masks into rings, which are listed one after another.
        rings = math.gcd(r, stride)
        masks = [(k + step * stride) % r for k in range(rings) for step in range(r // rings)]
        # Every second link comes first, so that the degrees are level even if `count` ends here.
        between_masks += [(k, (k + stride) % r) for k in masks[::2] + masks[1::2]]

    def in_order() -> Iterator[tuple[int, int]]:
        # Two masks have M shifts between them, and each pass uses two: one in each direction.
        passes, one_is_left = divmod(math.prod(shape), 2)
        if between_masks:
            for _ in range(passes):
                yield from between_masks
        if one_is_left:
            yield from ((first, second) for first, second in between_masks if first < second)
        yield from itertools.cycle((k, k) for k in range(r))

    return list(itertools.islice(in_order(), count))


def _draw_layers(shape: Shape, pairs: list[tuple[int, int]], rng: Generator) -> Index:
    """A layer for each pair of masks, with a random shift that makes no loop or repeated edge."""
    M = math.prod(shape)
    layers = []
    taken: set[tuple[int, ...]] = set()
    for first, second in pairs:
        while True:
            layer = (first, second, int(rng.integers(M)))
            reverse = _reversed(layer, shape)
            if layer not in taken and layer != reverse:
                break
        taken.update((layer, reverse))
        layers.append(layer)
    return np.array(layers, np.int64)


def _steps(layers: Index, shape: Shape) -> Index:
    """The shift of each layer along each axis, with shape (layers, axes)."""
    return np.column_stack(np.unravel_index(layers[:, 2], shape))


def _cycle_shifts(layers: Index, shape: Shape, r: int) -> Index:
    """The total shift round the cycle that each layer closes with a spanning tree of the masks.

    The result has shape (layers, axes), and is zero for the layers of the tree itself.
    """
    steps = _steps(layers, shape)
    # For each mask that the tree has reached, the total shift along the tree from mask 0.
    reached = {0: np.zeros(len(shape), np.int64)}
    for _ in range(r):
        for (first, second, _), step in zip(layers.tolist(), steps, strict=True):
            if first in reached and second not in reached:
                reached[second] = reached[first] + step
            elif second in reached and first not in reached:
                reached[first] = reached[second] - step
        if len(reached) == r:
            break
    offsets = np.array([reached[k] for k in range(r)])
    return (offsets[layers[:, 0]] + steps - offsets[layers[:, 1]]) % shape


def _reach_every_frequency(cycle_shifts: Index, shape: Shape) -> bool:
    """Whether sums of these shifts reach every frequency, so that the graph is connected."""
    if len(shape) == 1:
        return math.gcd(*shape, *cycle_shifts.ravel().tolist()) == 1
    # Integer vectors span the whole plane lattice if their 2 x 2 determinants have no common
    # factor. The sides count among the vectors, because shifts wrap round.
    vectors = [(shape[0], 0), (0, shape[1]), *cycle_shifts.tolist()]
    common_factor = 0
    for (a, b), (c, d) in itertools.combinations(vectors, 2):
        common_factor = math.gcd(common_factor, a * d - b * c)
        if common_factor == 1:
            return True
    return False


def _connectivity_score(cycle_shifts: Index, shape: Shape) -> float:
    """A cheap measure of how well the graph is connected. For r = 1 it is c / 2 times the gap.

    It is the least, over all t other than 0, of the sum over the shifts a of 1 - cos(2 pi a t / M).
    """
    counts = np.zeros(shape)
    np.add.at(counts, tuple(cycle_shifts.T), 1)
    cosine_sums = scipy.fft.rfftn(counts).real.ravel()[1:]
    return len(cycle_shifts) - float(cosine_sums.max(initial=-len(cycle_shifts)))


def draw_edges(shape: Shape, r: float, c: float, rng: Generator) -> Index:
    """The (E, 2) edges of r c / 2 random layers: the best connected of a few connected graphs."""
    count = layer_count(shape, r, c)
    pairs = _mask_pairs(shape, int(r), count)
    best_layers = np.empty((0, 3), np.int64)
    best_score = -math.inf
    candidates = 0
    while count and candidates < _CANDIDATES:
        layers = _draw_layers(shape, pairs, rng)
        cycle_shifts = _cycle_shifts(layers, shape, int(r))
        if not _reach_every_frequency(cycle_shifts, shape):
            continue
        candidates += 1
        score = _connectivity_score(cycle_shifts, shape)
        if score > best_score * _BETTER_BY_FACTOR + _BETTER_BY_AMOUNT * count:
            best_layers, best_score = layers, score
    return edges_of(best_layers, shape)


def check(n: int, c: float) -> None:
    """Raise ValueError unless one mask of length n has a graph of shifts of degree c."""
    layer_count((n,), 1, c)


def shifts(n: int, c: float, rng: Generator) -> Index:
    """Layers that each join every frequency of one mask to a shifted one: what masks can read.

    Parameters
    ----------
    n : int
        The number of vertices, which are the frequencies of one mask.
    c : float
        The degree, an even number below n. There are c / 2 layers.
    rng : numpy.random.Generator
        The source of the shifts.

    Returns
    -------
    int ndarray of shape (E, 2)
        A row (i, j) for each edge, one layer after another. A layer has n edges.

    Raises
    ------
    ValueError
        If no such graph is connected and has no repeated edge. The message offers the nearest.

    Notes
    -----
    A layer with the shift a joins each m to (m + a) mod n. The best connected of eight draws is
    kept. Even so this is no expander: its spectral gap falls to 0 as n grows.

    This function draws the graph of one mask in one dimension. A campaign, `tasks.draw_design` and
    `tasks.design_masks` draw it for r masks of the signal's shape, with r c / 2 layers.
    """
    return draw_edges((n,), 1, c, rng)


def gap(layers: Index, shape: Shape, r: int) -> float:
    """The spectral gap of the graph that these layers make on r masks.

    The Fourier transform splits the normalised adjacency matrix into M matrices of size r x r, one
    for each wave. The gap is 1 less the second largest of all their eigenvalues.
    """
    M = math.prod(shape)
    degree = np.bincount(layers[:, :2].ravel(), minlength=r)
    steps = _steps(layers, shape)
    waves_at_once = max(_VALUES_AT_ONCE // r**2, 1)
    second_largest = -1.0
    for start in range(0, M, waves_at_once):
        stop = min(start + waves_at_once, M)
        waves = np.column_stack(np.unravel_index(np.arange(start, stop), shape))
        matrices = np.zeros((len(waves), r, r), np.complex128)
        for (first, second, _), step in zip(layers, steps, strict=True):
            turns = (waves * step % shape / shape).sum(axis=1)
            entry = np.exp(2j * np.pi * turns) / math.sqrt(degree[first] * degree[second])
            matrices[:, first, second] += entry
            matrices[:, second, first] += entry.conj()
        eigenvalues = np.linalg.eigvalsh(matrices) if r > 1 else matrices[:, 0].real
        if start == 0:
            # This leaves out the largest, which is 1, of the constant wave.
            eigenvalues[0, -1] = -1
        second_largest = max(second_largest, float(eigenvalues.max()))
    return max(1 - second_largest, 0.0)
