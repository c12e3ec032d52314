"""The sparse factor S of the measurement operator A = S F, and the polarization identity.

With b = F x, the three coefficients of edge (i, j) are b_i + conj(zeta)^k b_j for k = 0, 1, 2,
where zeta = exp(2 pi i / 3). A vector of N coefficients or readings holds those of the n vertices,
and then three for each edge. `edges` is an (E, 2) array of vertices.
"""

from typing import Any

import numpy as np

from tasks.kernels.jit import (
    ASSUME_NO_NAN,
    COMPLEX,
    COMPLEX_OUT,
    EDGES,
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
)

__all__ = [
    "edge_defect",
    "edge_products",
    "gather",
    "impose_magnitudes",
    "spread",
    "spread_intensities",
    "sum_and_extremes",
    "vertex_values",
    "weigh",
]

#: sin(2 pi / 3), the imaginary part of zeta.
SINE = 3**0.5 / 2
ZETA = complex(-0.5, SINE)
ZETA_BAR = complex(-0.5, -SINE)


@helper
def squared_modulus(value: complex) -> float:
    """abs(value)^2, without the square root."""
    return value.real * value.real + value.imag * value.imag


@helper
def real_times(factor: float, value: complex) -> complex:
    """factor * value. Numba would make the factor complex, and do twice the multiplications."""
    return complex(factor * value.real, factor * value.imag)


@helper
def binary_exponent(value: float) -> int:
    """floor(log2(abs(value))), read from the bits of the number. For zero it is -1023."""
    mantissa_bits = 52
    exponent_mask = 2047
    exponent_bias = 1023
    bits: Any = np.float64(value).view(np.int64)
    return ((bits >> mantissa_bits) & exponent_mask) - exponent_bias


@helper
def ends(edges: Index, e: int) -> tuple[Any, Any]:
    """The two vertices of edge e, unsigned, so that indexing needs no test for a negative value."""
    return np.uint64(edges[e, 0]), np.uint64(edges[e, 1])


@helper
def _edge_coefficients(left: complex, right: complex) -> tuple[complex, complex, complex]:
    """An edge's three coefficients, from those of its two ends."""
    middle = complex(left.real - 0.5 * right.real, left.imag - 0.5 * right.imag)
    offset = complex(SINE * right.imag, -SINE * right.real)
    return left + right, middle + offset, middle - offset


@helper
def _edge_adjoint(y0: complex, y1: complex, y2: complex) -> tuple[complex, complex]:
    """The adjoint of `_edge_coefficients`: what three values of an edge add to its two ends."""
    total = y1 + y2
    difference = y1 - y2
    real = y0.real - 0.5 * total.real - SINE * difference.imag
    imag = y0.imag - 0.5 * total.imag + SINE * difference.real
    return y0 + total, complex(real, imag)


@kernel((COMPLEX, EDGES, COMPLEX_OUT))
def _spread_into(b: Complex, edges: Index, out: Complex) -> None:
    """Write S b to `out`."""
    for v in range(len(b)):
        out[v] = b[v]
    for e in range(len(edges)):
        i, j = ends(edges, e)
        k = len(b) + 3 * e
        out[k], out[k + 1], out[k + 2] = _edge_coefficients(b[i], b[j])


def spread(b: Complex, edges: Index) -> Complex:
    """S b: all N coefficients from the n at the vertices."""
    out = np.empty(len(b) + 3 * len(edges), np.complex128)
    _spread_into(b, edges, out)
    return out


@kernel((COMPLEX, EDGES, COMPLEX_OUT))
def _add_edge_adjoints(y: Complex, edges: Index, out: Complex) -> None:
    """Add to `out` the part of S^H y that comes from the edges, whose 3 E values y holds."""
    for e in range(len(edges)):
        i, j = ends(edges, e)
        left, right = _edge_adjoint(y[3 * e], y[3 * e + 1], y[3 * e + 2])
        out[i] += left
        out[j] += right


def gather(y: Complex, edges: Index) -> Complex:
    """S^H y: n values at the vertices from all N."""
    n = len(y) - 3 * len(edges)
    out = y[:n].copy()
    _add_edge_adjoints(y[n:], edges, out)
    return out


@kernel((COMPLEX, EDGES, REAL_OUT))
def intensities_into(b: Complex, edges: Index, out: Real) -> None:
    """Write abs(S b)^2 to `out`."""
    for v in range(len(b)):
        out[v] = squared_modulus(b[v])
    edge_out = out[len(b) :]
    for e in range(len(edges)):
        i, j = ends(edges, e)
        y0, y1, y2 = _edge_coefficients(b[i], b[j])
        edge_out[3 * e] = squared_modulus(y0)
        edge_out[3 * e + 1] = squared_modulus(y1)
        edge_out[3 * e + 2] = squared_modulus(y2)


def spread_intensities(b: Complex, edges: Index) -> Real:
    """abs(S b)^2, without forming S b."""
    out = np.empty(len(b) + 3 * len(edges))
    intensities_into(b, edges, out)
    return out


@kernel((COMPLEX, EDGES, REAL, COMPLEX_OUT))
def weigh_into(b: Complex, edges: Index, weights: Real, out: Complex) -> None:
    """Write S^H diag(weights) S b to `out`."""
    for v in range(len(b)):
        out[v] = real_times(weights[v], b[v])
    edge_weights = weights[len(b) :]
    for e in range(len(edges)):
        i, j = ends(edges, e)
        # Each coefficient is weighted, and not the edge's 2 x 2 matrix. That is stable where a huge
        # weight meets a coefficient near zero, as it does in the amplitude loss.
        y0, y1, y2 = _edge_coefficients(b[i], b[j])
        left, right = _edge_adjoint(
            real_times(edge_weights[3 * e], y0),
            real_times(edge_weights[3 * e + 1], y1),
            real_times(edge_weights[3 * e + 2], y2),
        )
        out[i] += left
        out[j] += right


def weigh(b: Complex, edges: Index, weights: Real) -> Complex:
    """S^H diag(weights) S b, for N weights."""
    out = np.empty(len(b), np.complex128)
    weigh_into(b, edges, weights, out)
    return out


@kernel((COMPLEX, REAL, COMPLEX_OUT))
def _impose_magnitudes_into(y: Complex, magnitudes: Real, out: Complex) -> None:
    """Write the result of `impose_magnitudes` to `out`."""
    for k in range(len(y)):
        size = np.sqrt(squared_modulus(y[k]))
        if size != 0:
            out[k] = real_times(magnitudes[k] / size, y[k])
        else:
            out[k] = complex(magnitudes[k], 0.0)


def impose_magnitudes(y: Complex, magnitudes: Real) -> Complex:
    """The nearest vector to y with these magnitudes. An entry that is zero becomes positive."""
    out = np.empty(len(y), np.complex128)
    _impose_magnitudes_into(y, magnitudes, out)
    return out


@kernel((REAL, FLOAT, COMPLEX_OUT))
def _edge_products_into(z: Real, unit: float, products: Complex) -> None:
    """Apply the polarization identity to the 3 E readings of the edges."""
    for e in range(len(products)):
        z0, z1, z2 = z[3 * e], z[3 * e + 1], z[3 * e + 2]
        real = 0.0
        imag = 0.0
        if z0 != z1 or z1 != z2:
            real = (2 * z0 - z1 - z2) / (6 * unit)
            imag = (z1 - z2) * SINE / (3 * unit)
        products[e] = complex(real, imag)


def edge_products(z: Real, n: int, unit: float) -> Complex:
    """conj(b_i) b_j / unit for each edge, from all N readings. Equal readings give exactly zero."""
    products = np.empty((len(z) - n) // 3, np.complex128)
    _edge_products_into(z[n:], unit, products)
    return products


@kernel((REAL, EDGES, REAL))
def edge_defect(z: Real, edges: Index, trust: Real) -> float:
    """How far the edges' readings are from summing to three times those of their ends.

    The result is relative to the readings of the ends. `trust` is empty, or 0 at each reading to
    leave out. If no edge is left, the result is NaN.
    """
    n = len(z) - 3 * len(edges)
    squared_defects = np.float64(0)
    squared_sizes = np.float64(0)
    for e in range(len(edges)):
        i, j = ends(edges, e)
        k = n + 3 * e
        if len(trust) == 0 or trust[i] * trust[j] * trust[k] * trust[k + 1] * trust[k + 2] > 0:
            at_ends = z[i] + z[j]
            defect = z[k] + z[k + 1] + z[k + 2] - 3 * at_ends
            squared_defects += defect * defect
            squared_sizes += at_ends * at_ends
    return np.sqrt(squared_defects / squared_sizes)


@kernel((REAL,), fastmath=ASSUME_NO_NAN)
def sum_and_extremes(z: Real) -> tuple[float, float, float, float]:
    """The sum of abs(z), the least and the greatest value, and the least of abs(z)."""
    total = 0.0
    least = np.inf
    greatest = -np.inf
    least_modulus = np.inf
    for k in range(len(z)):
        total += abs(z[k])
        least = min(least, z[k])
        greatest = max(greatest, z[k])
        least_modulus = min(least_modulus, abs(z[k]))
    return total, least, greatest, least_modulus


@kernel((COMPLEX_OUT, REAL, MASK, REAL_OUT))
def _scale_to_readings(values: Complex, z: Real, known: Mask, weights: Real) -> int:
    """Do the work of `vertex_values` in place, and return the number of known vertices."""
    count = 0
    for v in range(len(values)):
        reading = z[v] if known[v] & (z[v] > 0) else 0.0
        squared = squared_modulus(values[v])
        direction = values[v] if squared > 0 else 1 + 0j
        modulus = np.sqrt(squared if squared > 0 else 1.0)
        values[v] = real_times(np.sqrt(reading) / modulus, direction)
        weights[v] = known[v]
        count += known[v]
    return count


def vertex_values(phases: Complex, z: Real, known: Mask) -> tuple[Complex, Real, int]:
    """Coefficients with these phases and the magnitudes that were read, and 0 where not `known`.

    They overwrite `phases`. Also returns `known` as weights, and the number of known vertices.
    """
    weights = np.empty(len(phases))
    count = _scale_to_readings(phases, z, known, weights)
    return phases, weights, count
