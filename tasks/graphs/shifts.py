"""Graphs of shifts, whose edges can be read through masks.

A layer (k, k', a) joins vertex k M + m to k' M + (m + a) for every m, where m and a are flat
indices into the signal's shape, and the sum wraps round on each axis.

Polarizing with masks is due to Bandeira, Chen and Mixon, "Phase retrieval from power spectra of
masked signals".
"""

import itertools
import math
import numbers
from collections.abc import Iterator

import numpy as np
import scipy

from tasks.arrays import Index

Shape = tuple[int, ...]

_CANDIDATES = 8
_BLOCK_VALUES = 1 << 18


def edges_of(layers: Index, shape: Shape) -> Index:
    """The edges, layer by layer."""
    M = math.prod(shape)
    places, axes = np.arange(M), tuple(range(len(shape)))
    edges = np.empty((len(layers), M, 2), np.int64)
    for ends, (first, second, shift) in zip(edges, layers, strict=True):
        back = [-step for step in np.unravel_index(shift, shape)]
        ends[:, 0] = first * M + places
        ends[:, 1] = second * M + np.roll(places.reshape(shape), back, axes).ravel()
    edges.flags.writeable = False
    return edges.reshape(-1, 2)


def layers_of(edges: Index, shape: Shape) -> Index | None:
    """Undo `edges_of`, or return None for edges that it did not make."""
    M = math.prod(shape)
    layers = np.column_stack([edges[::M, 0] // M, *np.divmod(edges[::M, 1], M)])
    layers.flags.writeable = False
    return layers if np.array_equal(edges_of(layers, shape), edges) else None


def _reversed(layer: tuple[int, ...], shape: Shape) -> tuple[int, ...]:
    """The layer with the same edges, each the other way round."""
    first, second, shift = layer
    row, column = divmod(shift, shape[-1])
    return second, first, -row % math.prod(shape[:-1]) * shape[-1] + -column % shape[-1]


def simple(layers: Index, shape: Shape) -> bool:
    """Whether no edge is a loop or is repeated, in its own layer or another."""
    rows = [tuple(layer) for layer in layers.tolist()]
    return len({*rows, *(_reversed(row, shape) for row in rows)}) == 2 * len(rows)


def _room_within(shape: Shape) -> int:
    """How many layers can join a mask to itself: shifts pair up with their negatives."""
    return (math.prod(shape) - math.prod(2 - side % 2 for side in shape)) // 2


def _counts(shape: Shape, r: int) -> range:
    """The numbers of layers that can make a connected simple graph."""
    M = math.prod(shape)
    generators = 0 if M == 1 else 2 if len(shape) == 2 and math.gcd(*shape) > 1 else 1
    return range(max(r - 1 + generators, 1), r * _room_within(shape) + math.comb(r, 2) * M + 1)


def layer_count(shape: Shape, r: float, c: float) -> int:
    """r c / 2, or a ValueError that names the nearest r and c that masks can give."""
    for name, value in (("r", r), ("c", c)):
        if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):
            raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    count = round(r * c / 2)
    size = " x ".join(map(str, shape))
    if r != int(r) or r < 1:
        fault = "r counts the vertex masks, so it must be a whole number of at least 1"
    elif c == 0:
        return 0
    elif abs(r * c / 2 - count) > 0.01:  # Wide enough for 2.67 to mean 8/3.
        fault = "r c / 2 counts the layers of edges, so it must be a whole number"
    elif count in (counts := _counts(shape, int(r))):
        return count
    elif count < counts.start:
        fault = f"connecting the graph on a signal of size {size} takes r c / 2 >= {counts.start}"
    else:
        fault = f"on a signal of size {size} so many layers would repeat edges"
    nearest = " or ".join(_nearest(shape, r, c))
    raise ValueError(f"no masks give r = {r:g} and c = {c:g}: {fault}. The nearest are {nearest}.")


def _nearest(shape: Shape, r: float, c: float) -> Iterator[str]:
    for whole in sorted({max(math.floor(r), 1), max(math.ceil(r), 1)}):
        counts, wanted = _counts(shape, whole), whole * c / 2
        below = min(math.floor(wanted), counts.stop - 1)
        above = max(math.ceil(wanted), counts.start) if c else 0
        options = {below if below in counts else 0} | ({above} if above in counts else set())
        for count in sorted(options):
            masks = whole + 3 * count
            yield f"r = {whole}, c = {2 * count / whole:.4g} ({masks} mask{'s' * (masks > 1)})"


def _pairs(shape: Shape, r: int, count: int) -> list[tuple[int, int]]:
    """Which masks each layer joins: rings of growing stride, so that degrees stay even.

    Layers between two masks come first, since those within one are fewer and mix less.
    """
    between = []
    for stride in range(1, r):
        rings = math.gcd(r, stride)
        walk = [(k + step * stride) % r for k in range(rings) for step in range(r // rings)]
        # Every other link first, so that a ring which is cut short still touches masks evenly.
        between += [(k, (k + stride) % r) for k in walk[::2] + walk[1::2]]
    # Each pair of masks comes twice in `between`, so M / 2 passes use up its M shifts.
    M = math.prod(shape)
    last = [(k, other) for k, other in between if k < other] if M % 2 else []
    pairs = itertools.chain(
        itertools.chain.from_iterable(itertools.repeat(between, M // 2 if between else 0)),
        last,
        itertools.cycle((k, k) for k in range(r)),
    )
    return list(itertools.islice(pairs, count))


def _draw(shape: Shape, pairs: list[tuple[int, int]], rng: np.random.Generator) -> Index:
    M, layers = math.prod(shape), []
    taken: set[tuple[int, ...]] = set()
    for pair in pairs:
        while True:
            layer = (*pair, int(rng.integers(M)))
            if layer not in taken and layer != (back := _reversed(layer, shape)):
                break
        taken.update((layer, back))
        layers.append(layer)
    return np.array(layers, np.int64)


def _cycles(layers: Index, shape: Shape, r: int) -> Index:
    """The shift round the cycle that each layer closes with a spanning tree of the masks."""
    steps = np.column_stack(np.unravel_index(layers[:, 2], shape))
    offsets = {0: np.zeros(len(shape), np.int64)}
    for _ in range(r):
        for (first, second, _), step in zip(layers.tolist(), steps, strict=True):
            if first in offsets and second not in offsets:
                offsets[second] = offsets[first] + step
            elif second in offsets and first not in offsets:
                offsets[first] = offsets[second] - step
        if len(offsets) == r:
            break
    table = np.array([offsets[k] for k in range(r)])
    return (table[layers[:, 0]] + steps - table[layers[:, 1]]) % shape


def _generate(cycles: Index, shape: Shape) -> bool:
    """Whether these shifts reach every frequency: with the sides they span the whole lattice."""
    if len(shape) == 1:
        return math.gcd(*shape, *cycles.ravel().tolist()) == 1
    vectors = [(shape[0], 0), (0, shape[1]), *cycles.tolist()]
    common = 0
    for (a, b), (c, d) in itertools.combinations(vectors, 2):
        if (common := math.gcd(common, a * d - b * c)) == 1:
            return True
    return False


def _stiffness(cycles: Index, shape: Shape) -> float:
    """How much the slowest wave disagrees round the cycles. For r = 1 it is c / 2 times the gap."""
    counts = np.zeros(shape)
    np.add.at(counts, tuple(cycles.T), 1)
    agreement = scipy.fft.rfftn(counts).real.ravel()[1:].max(initial=-len(cycles))
    return len(cycles) - float(agreement)


def draw_edges(shape: Shape, r: float, c: float, rng: np.random.Generator) -> Index:
    """Random layers that connect the graph: the best of a few, since some make it long and thin."""
    count = layer_count(shape, r, c)
    best, most, found = np.empty((0, 3), np.int64), 0.0, 0
    pairs = _pairs(shape, int(r), count)
    while count and found < _CANDIDATES:
        layers = _draw(shape, pairs, rng)
        cycles = _cycles(layers, shape, int(r))
        if _generate(cycles, shape):
            stiffness = _stiffness(cycles, shape)
            # Many draws are equally good, and rounding must not choose among them.
            if not found or stiffness > most * 1.001 + 1e-12 * count:
                best, most = layers, stiffness
            found += 1
    return edges_of(best, shape)


def check(n: int, c: float) -> None:
    layer_count((n,), 1, c)


def shifts(n: int, c: float, rng: np.random.Generator) -> Index:
    """Layers that each join every frequency of one mask to a shifted one: what masks can read."""
    return draw_edges((n,), 1, c, rng)  # With no frame to say otherwise, there is one mask.


def gap(layers: Index, shape: Shape, r: int) -> float:
    """The spectral gap. The Fourier transform splits the Laplacian into M blocks of r x r."""
    M = math.prod(shape)
    degree = np.bincount(layers[:, :2].ravel(), minlength=r)
    steps = np.column_stack(np.unravel_index(layers[:, 2], shape))
    top, block = -1.0, max(_BLOCK_VALUES // r**2, 1)
    for start in range(0, M, block):
        waves = np.column_stack(np.unravel_index(np.arange(start, min(start + block, M)), shape))
        blocks = np.zeros((len(waves), r, r), np.complex128)
        for (first, second, _), step in zip(layers, steps, strict=True):
            turns = (waves * step % shape / shape).sum(axis=1)
            entry = np.exp(2j * np.pi * turns) / math.sqrt(degree[first] * degree[second])
            blocks[:, first, second] += entry
            blocks[:, second, first] += entry.conj()
        values = np.linalg.eigvalsh(blocks) if r > 1 else blocks[:, 0].real
        if start == 0:
            values[0, -1] = -1  # The constant vector's.
        top = max(top, float(values.max()))
    return max(1 - top, 0.0)
