"""What every frame can do.

A new kind of frame inherits from `Frame` and writes five members: `shape`, `analyze`, `synthesize`,
`rows` and `squared_lengths`. Every other member has a default that is right for any frame. A frame
overrides one only where it knows more about itself, or has a faster way.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from tasks.arrays import Complex, Index, Mask, Real, norm
from tasks.seeds import complex_normal

#: The most complex values that are spent on forming the matrix of a frame: 1 GiB.
DENSE_VALUES = 1 << 26
#: The largest M for which a Gram matrix is formed by applying the frame M times. For a larger M,
#: that costs more than the conjugate gradients that it replaces.
_MAX_GRAM_M = 256
#: A Gram matrix that acts as a diagonal one to this relative error differs from it by rounding.
_DIAGONAL_TOLERANCE = 1e-11

#: A function from one complex vector to another.
Map = Callable[[Complex], Complex]
#: A frame as the compiled loops take it: the (n, M) matrix F and room for n + M values, and then
#: the same two in single precision. Those are empty if only double precision is used.
KernelOperands = tuple[Complex, Complex, Any, Any]


class Frame(Protocol):
    """The (n, M) linear map F from a signal to its n vertex coefficients."""

    # ---- What a frame must define ----

    @property
    def shape(self) -> tuple[int, int]:
        """(n, M): the number of vectors, and the length of each."""

    def analyze(self, x: Complex) -> Complex:
        """F x as a new array, in single precision if x is."""

    def synthesize(self, y: Complex) -> Complex:
        """F^H y as a new array, in single precision if y is."""

    def rows(self, vertices: Index) -> Complex:
        """These rows of F, as a new (len(vertices), M) matrix."""

    def squared_lengths(self) -> Real:
        """The squared lengths of the n vectors, as a new array."""

    # ---- What a frame may know about itself ----

    @property
    def signal_shape(self) -> tuple[int, ...]:
        """The shape that a user gives the M entries of the signal."""
        return (self.shape[1],)

    @property
    def generic(self) -> bool:
        """Whether the vectors were drawn independently from a continuous distribution."""
        return False

    @property
    def full_spark(self) -> bool:
        """Whether any M of the vectors are known to span C^M, with nothing computed."""
        return self.generic

    @property
    def dark(self) -> Mask | None:
        """True at each entry of the signal that no vector sees, or None if none is known."""
        return None

    @property
    def gram_diagonal(self) -> Real | None:
        """The diagonal of F^H F if that is known to be all of it. It is zero at dark entries."""
        return None

    @property
    def masks(self) -> Complex | None:
        """The vertex masks, (r, *signal_shape), if F is masks followed by a Fourier transform."""
        return None

    @property
    def centered(self) -> bool:
        """Whether each pattern of readings has zero frequency in its middle."""
        return False

    # ---- Products ----

    def normal(self, x: Complex, weights: Real) -> Complex:
        """F^H diag(weights) F x."""
        return self.synthesize(weights * self.analyze(x))

    def rough_normal(self, weights: Real) -> Map | None:
        """`normal` in single precision, if that is much faster and is good enough for a start."""
        return None

    def columns(self, first: int, last: int) -> list[Complex]:
        """The columns of F from `first` up to, but not including, `last`."""
        unit_vectors = np.eye(last - first, self.shape[1], first, np.complex128)
        return [self.analyze(unit) for unit in unit_vectors]

    def synthesize_each(self, vectors: list[Complex]) -> Complex:
        """F^H y for each y in `vectors`, as the rows of a matrix."""
        return np.array([self.synthesize(vector) for vector in vectors])

    def kernel_operands(self, single: bool) -> KernelOperands | None:
        """What lets a compiled loop apply F, in `single` precision too if asked, or else None."""
        return None

    # ---- Matrices and least squares ----

    def as_matrix(self, max_values: int = DENSE_VALUES) -> Complex | None:
        """F as a matrix, not to be written to, or None if that takes over `max_values` new ones."""
        n, M = self.shape
        return self.rows(np.arange(n)) if n * M <= max_values else None

    def diagonal_gram(self, weights: Real) -> Real | None:
        """The diagonal of F^H diag(weights) F, if a test shows that to be all of it."""
        M = self.shape[1]
        diagonal = self.normal(np.ones(M, np.complex128), weights).real
        vector = fixed_random_vector(M)
        image = self.normal(vector, weights)
        is_diagonal = norm(image - diagonal * vector) <= _DIAGONAL_TOLERANCE * norm(image)
        return diagonal if is_diagonal else None

    def gram_matrix(self, weights: Real) -> Complex | None:
        """At least the upper triangle of F^H diag(weights) F, or None if it costs too much."""
        M = self.shape[1]
        if M > _MAX_GRAM_M:
            return None
        return np.array([self.normal(unit, weights) for unit in np.eye(M, dtype=complex)]).T

    @property
    def cholesky_factor(self) -> Complex | None:
        """The upper triangular R with R^H R = F^H F, if it exists and is cheap to find."""
        return None

    def solve_directly(self, values: Complex, weights: Real) -> Complex | None:
        """The x that brings F x nearest to `values` under `weights`, if there is a short cut."""
        return None

    def factorize(self, weights: Real) -> Map | None:
        """A map from values to their weighted least-squares x, or None if iterating is cheaper."""
        return None

    def orthogonal_to(self, vertices: Index) -> Complex:
        """A unit vector orthogonal to the vectors of fewer than M vertices."""
        if self.shape[1] ** 2 > DENSE_VALUES:
            raise ValueError(
                "finding a signal orthogonal to given vectors takes an M x M matrix, so for this "
                f"frame M must be at most {int(DENSE_VALUES**0.5)}."
            )
        return null_vector(self.rows(vertices))

    # ---- Other forms of the frame ----

    def without_dark_entries(self) -> "Frame":
        """The frame on the entries that are not dark. It is the frame itself if none is."""
        from tasks.frames.restricted import SeenFrame  # That module imports this one.

        return self if self.dark is None else SeenFrame(self, ~self.dark)

    def saved(self) -> dict[str, Any]:
        """Plain arrays from which `tasks.frames.saved` builds the frame again."""
        matrix = self.as_matrix()
        if matrix is None:
            n, M = self.shape
            raise ValueError(
                f"an operator is saved as its matrix, and {n} x {M} is over the limit of "
                f"{DENSE_VALUES:,} values. Save what the operator is built from instead."
            )
        # Only an "operator" is searched for dark entries when it is loaded.
        return {"frame": "matrix" if self.dark is None else "operator", "matrix": matrix}


def fixed_random_vector(length: int) -> Complex:
    """A Gaussian vector that is the same at every call."""
    return complex_normal(np.random.Generator(np.random.SFC64(0)), length, 1)


def null_vector(rows: Complex) -> Complex:
    """A unit x with `rows` x = 0, for a matrix that has fewer rows than columns."""
    basis, _ = np.linalg.qr(rows.conj().T, mode="complete")
    return np.ascontiguousarray(basis[:, -1])
