"""The sparse factor S of the measurement operator A = S F, and the polarization identity.

With b = F x, the three rows of edge (i, j) are b_i + conj(zeta)^k b_j.
"""

import numpy as np

from tasks.kernels.jit import (
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
    FINITE,
    FLOAT,
    MASK,
    REAL,
    REAL_OUT,
    Complex,
    Index,
    Mask,
    Real,
    helper,
    kernel,
    linked,
)

__all__ = [
    "edge_defect",
    "edge_products",
    "extent",
    "gather",
    "impose_magnitudes",
    "spread",
    "spread_intensities",
    "vertex_values",
    "weigh",
]

SINE = 3**0.5 / 2
ZETA, ZETA_BAR = complex(-0.5, SINE), complex(-0.5, -SINE)


@helper
def square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def times(factor: float, value: complex) -> complex:
    """Numba would promote the factor to complex, and multiply twice as much."""
    return complex(factor * value.real, factor * value.imag)


@helper
def _three(left: complex, right: complex) -> tuple[complex, complex, complex]:
    """An edge's three coefficients."""
    middle = complex(left.real - 0.5 * right.real, left.imag - 0.5 * right.imag)
    across = complex(SINE * right.imag, -SINE * right.real)
    return left + right, middle + across, middle - across


@helper
def _two(y0: complex, y1: complex, y2: complex) -> tuple[complex, complex]:
    """The adjoint of `_three`."""
    both, apart = y1 + y2, y1 - y2
    return y0 + both, complex(
        y0.real - 0.5 * both.real - SINE * apart.imag, y0.imag - 0.5 * both.imag + SINE * apart.real
    )


@kernel((COMPLEX, EDGES, COMPLEX_OUT))
def _spread(b: Complex, edges: Index, out: Complex) -> None:
    for v in range(len(b)):
        out[v] = b[v]
    for e in range(len(edges)):
        k = len(b) + 3 * e
        out[k], out[k + 1], out[k + 2] = _three(b[edges[e, 0]], b[edges[e, 1]])


def spread(b: Complex, edges: Index) -> Complex:
    """S b: all N coefficients from the n at the vertices."""
    out = np.empty(len(b) + 3 * len(edges), np.complex128)
    _spread(b, edges, out)
    return out


@kernel((COMPLEX, EDGES, COMPLEX_OUT))
def _gather(y: Complex, edges: Index, out: Complex) -> None:
    for e in range(len(edges)):
        left, right = _two(y[3 * e], y[3 * e + 1], y[3 * e + 2])
        out[edges[e, 0]] += left
        out[edges[e, 1]] += right


def gather(y: Complex, edges: Index) -> Complex:
    """S^H y."""
    out = y[: len(y) - 3 * len(edges)].copy()
    _gather(y[len(out) :], edges, out)
    return out


@kernel((COMPLEX, EDGES, REAL_OUT))
def _intensities(b: Complex, edges: Index, out: Real) -> None:
    for v in range(len(b)):
        out[v] = square(b[v])
    rest = out[len(b) :]
    for e in range(len(edges)):
        y0, y1, y2 = _three(b[edges[e, 0]], b[edges[e, 1]])
        rest[3 * e], rest[3 * e + 1], rest[3 * e + 2] = square(y0), square(y1), square(y2)


def spread_intensities(b: Complex, edges: Index) -> Real:
    """abs(S b)^2, without forming S b."""
    out = np.empty(len(b) + 3 * len(edges))
    _intensities(b, edges, out)
    return out


@kernel((COMPLEX, EDGES, REAL, COMPLEX_OUT))
def _weigh(b: Complex, edges: Index, weights: Real, out: Complex) -> None:
    for v in range(len(b)):
        out[v] = times(weights[v], b[v])
    rest = weights[len(b) :]
    for e in range(len(edges)):
        i, j = edges[e, 0], edges[e, 1]
        # Weighing each coefficient, not the 2 x 2 block, is stable where a huge weight meets a
        # coefficient near zero, as it does in the amplitude loss.
        y0, y1, y2 = _three(b[i], b[j])
        left, right = _two(
            times(rest[3 * e], y0), times(rest[3 * e + 1], y1), times(rest[3 * e + 2], y2)
        )
        out[i] += left
        out[j] += right


def weigh(b: Complex, edges: Index, weights: Real) -> Complex:
    """S^H diag(weights) S b."""
    out = np.empty(len(b), np.complex128)
    _weigh(b, edges, weights, out)
    return out


intensities_into, weigh_into = linked(_intensities), linked(_weigh)


@kernel((COMPLEX, REAL, COMPLEX_OUT))
def _impose(y: Complex, magnitudes: Real, out: Complex) -> None:
    for k in range(len(y)):
        size = np.sqrt(square(y[k]))
        out[k] = times(magnitudes[k] / size, y[k]) if size != 0 else complex(magnitudes[k], 0.0)


def impose_magnitudes(y: Complex, magnitudes: Real) -> Complex:
    """The nearest vector to y with these magnitudes; a zero entry takes positive phase."""
    out = np.empty(len(y), np.complex128)
    _impose(y, magnitudes, out)
    return out


@kernel((REAL, FLOAT, COMPLEX_OUT))
def _polarize(z: Real, unit: float, products: Complex) -> None:
    for e in range(len(products)):
        z0, z1, z2 = z[3 * e], z[3 * e + 1], z[3 * e + 2]
        real, imag = 0.0, 0.0
        if z0 != z1 or z1 != z2:
            real = (2 * z0 - z1 - z2) / (6 * unit)
            imag = (z1 - z2) * SINE / (3 * unit)
        products[e] = complex(real, imag)


def edge_products(z: Real, n: int, unit: float) -> Complex:
    """conj(b_i) b_j / unit for each edge. Equal readings give exactly zero."""
    products = np.empty((len(z) - n) // 3, np.complex128)
    _polarize(z[n:], unit, products)
    return products


@kernel((REAL, EDGES, REAL))
def edge_defect(z: Real, edges: Index, trust: Real) -> float:
    """By how much edges' readings miss three times those of their ends, relative to the ends.

    `trust` is empty, or 0 at each reading to leave out. With no edge left the defect is NaN.
    """
    n = len(z) - 3 * len(edges)
    defects = sizes = 0.0
    for e in range(len(edges)):
        i, j, k = edges[e, 0], edges[e, 1], n + 3 * e
        if len(trust) == 0 or trust[i] * trust[j] * trust[k] * trust[k + 1] * trust[k + 2] > 0:
            ends = z[i] + z[j]
            defect = z[k] + z[k + 1] + z[k + 2] - 3 * ends
            defects += defect * defect
            sizes += ends * ends
    return np.sqrt(defects / sizes)


@kernel((REAL,), fastmath=FINITE)
def extent(z: Real) -> tuple[float, float, float, float]:
    """The sum of abs(z), the least and the greatest value, and the least of abs(z)."""
    total, least, most, faintest = 0.0, np.inf, -np.inf, np.inf
    for k in range(len(z)):
        total, faintest = total + abs(z[k]), min(faintest, abs(z[k]))
        least, most = min(least, z[k]), max(most, z[k])
    return total, least, most, faintest


@kernel((COMPLEX_OUT, REAL, MASK, REAL_OUT))
def _values(values: Complex, z: Real, known: Mask, weights: Real) -> int:
    count = 0
    for v in range(len(values)):
        size, read = square(values[v]), z[v] if known[v] & (z[v] > 0) else 0.0
        direction = values[v] if size > 0 else 1 + 0j
        values[v] = times(np.sqrt(read) / np.sqrt(size if size > 0 else 1.0), direction)
        weights[v] = known[v]
        count += known[v]
    return count


def vertex_values(phases: Complex, z: Real, known: Mask) -> tuple[Complex, Real, int]:
    """Coefficients with these phases, which are overwritten, and the magnitudes read.

    They are 0 where not `known`. Also returns `known` as weights, and how many are.
    """
    weights = np.empty(len(phases))
    return phases, weights, _values(phases, z, known, weights)
