"""Synchronization from coarse to fine, for graphs whose spectral gap is narrow.

On a graph of shifts, news of a phase crosses hundreds of edges. A short Lanczos run leaves the far
ends wound against each other, and no fit unwinds them; a long one finds an eigenvector that has
gathered on the cleanest patch. So neighbours are merged into groups that turn as one, the groups
are synchronized in the same way, and each level only has to mend what is local to it.
"""

from typing import Any

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Index, Real

#: With fewer vertices, a short Lanczos run crosses any graph of shifts, and sooner.
WORTH_IT_FROM = 400

_SWEEPS = 16
_CYCLES = 2


def synchronize_by_levels(n: int, edges: Index, entries: Complex) -> Complex:
    """Unit phases u that make the sum of Re(conj(u_i) entry u_j) over the edges (i, j) large."""
    half = scipy.sparse.csr_array((entries, (edges[:, 0], edges[:, 1])), (n, n))
    matrix = half + half.conj().T
    phases = _cycle(matrix, None)
    for _ in range(_CYCLES - 1):
        phases = _cycle(matrix, phases)
    return phases


def _cycle(matrix: Any, guess: Complex | None) -> Complex:
    """Group each vertex with its strongest neighbour, turn the groups, and smooth."""
    n = matrix.shape[0]
    matrix.eliminate_zeros()
    if matrix.nnz == 0:
        return np.ones(n, np.complex128)
    rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
    columns, sizes = matrix.indices, np.abs(matrix.data)
    degree = np.asarray(np.bincount(rows, sizes, n), np.float64)

    most = np.maximum.reduceat(np.append(sizes, 0), matrix.indptr[:-1])
    best = (sizes == most[rows]).nonzero()[0]
    best = best[np.append(True, np.diff(rows[best]) > 0)]  # One a row, where several tie.
    forest = scipy.sparse.coo_array((sizes[best], (rows[best], columns[best])), (n, n))
    count, group = scipy.sparse.csgraph.connected_components(forest, directed=False)
    if guess is None:
        links = np.column_stack([rows[best], columns[best]])
        phases = kernels.propagate_phases(np.ones(n, bool), links, matrix.data[best].conj())[0]
    else:
        phases = _smoothed(matrix, degree, guess)

    apart = group[rows] != group[columns]
    i, j = rows[apart], columns[apart]
    between = phases[i].conj() * matrix.data[apart] * phases[j]
    coarse = scipy.sparse.csr_array((between, (group[i], group[j])), (count, count))
    turns = _cycle(coarse, None if guess is None else np.ones(count, np.complex128))
    return _smoothed(matrix, degree, phases * turns[group])


def _smoothed(matrix: Any, degree: Real, phases: Complex) -> Complex:
    # A vertex keeps some of its own phase, or the two sides of a bipartite graph would only swap.
    inertia, ones = degree / 4, np.ones(len(phases))
    for _ in range(_SWEEPS):
        phases = kernels.impose_magnitudes(matrix @ phases + inertia * phases, ones)
    return phases
