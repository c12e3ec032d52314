"""Synchronization from coarse to fine, for graphs whose spectral gap is narrow.

On a graph of shifts, two vertices can be hundreds of edges apart. A short Lanczos iteration leaves
the phases of distant parts twisted against each other, and no fit removes that twist. A long one
finds an eigenvector that is concentrated on the patch with the least noise. So neighbours are
merged into groups that rotate as one, and the groups are synchronized in the same way. Each level
then only has to correct the errors that are local to it.
"""

from typing import Any

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Index, Real

#: The smoothing sweeps on each level, and the passes through all levels. More of either lowers the
#: error a little, at a cost in proportion. The second pass corrects the first one's spanning trees.
_SWEEPS = 16
_CYCLES = 2
#: In a sweep, a vertex weighs its own phase by this share of its degree. Without that, the two
#: sides of a bipartite graph would only exchange their phases.
_OWN_SHARE = 0.25


def synchronize_by_levels(n: int, edges: Index, entries: Complex) -> Complex:
    """Unit phases u that make the sum of Re(conj(u_i) entry u_j) over the edges (i, j) large."""
    half = scipy.sparse.csr_array((entries, (edges[:, 0], edges[:, 1])), (n, n))
    matrix = half + half.conj().T
    phases = _cycle(matrix, None)
    for _ in range(_CYCLES - 1):
        phases = _cycle(matrix, phases)
    return phases


def _cycle(matrix: Any, guess: Complex | None) -> Complex:
    """Group each vertex with its strongest neighbour, rotate the groups, and smooth the result."""
    n = matrix.shape[0]
    matrix.eliminate_zeros()
    if matrix.nnz == 0:
        return np.ones(n, np.complex128)
    # The row, the column and the size of each stored entry of the CSR matrix.
    rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
    columns = matrix.indices
    sizes = np.abs(matrix.data)
    degrees = np.asarray(np.bincount(rows, sizes, n), np.float64)

    # The zero that is appended gives empty rows at the end something to reduce.
    row_maxima = np.maximum.reduceat(np.append(sizes, 0), matrix.indptr[:-1])
    strongest = (sizes == row_maxima[rows]).nonzero()[0]
    is_first_in_row = np.append(True, np.diff(rows[strongest]) > 0)
    strongest = strongest[is_first_in_row]
    links = rows[strongest], columns[strongest]
    forest = scipy.sparse.coo_array((sizes[strongest], links), (n, n))
    group_count, group = scipy.sparse.csgraph.connected_components(forest, directed=False)
    if guess is None:
        products = matrix.data[strongest].conj()
        phases, _ = kernels.propagate_phases(np.ones(n, bool), np.column_stack(links), products)
    else:
        phases = _smoothed(matrix, degrees, guess)

    joins_two_groups = group[rows] != group[columns]
    i, j = rows[joins_two_groups], columns[joins_two_groups]
    between = phases[i].conj() * matrix.data[joins_two_groups] * phases[j]
    coarse = scipy.sparse.csr_array((between, (group[i], group[j])), (group_count, group_count))
    rotations = _cycle(coarse, None if guess is None else np.ones(group_count, np.complex128))
    return _smoothed(matrix, degrees, phases * rotations[group])


def _smoothed(matrix: Any, degrees: Real, phases: Complex) -> Complex:
    """Replace each phase, again and again, by the one that its neighbours agree on."""
    own_weights = _OWN_SHARE * degrees
    ones = np.ones(len(phases))
    for _ in range(_SWEEPS):
        phases = kernels.impose_magnitudes(matrix @ phases + own_weights * phases, ones)
    return phases
