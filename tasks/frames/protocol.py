"""What every frame can do. Nothing outside this folder asks which kind it has."""

from typing import Any, ClassVar, Protocol

import numpy as np

from tasks.arrays import Complex, Index, Mask, Real

#: The most values that are spent on the matrix of a frame which is not held as one: 1 GiB.
DENSE_VALUES = 1 << 26


class Frame(Protocol):
    """The (n, M) map F. A frame inherits the methods with a body, and overrides them for speed."""

    #: Whether F is held as a matrix, so that `rows` costs no more than applying it.
    stored: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return (self.shape[1],)

    @property
    def full_spark(self) -> bool:
        """Whether any M of the vectors are known to span, with nothing computed."""
        return False

    @property
    def masks(self) -> Complex | None:
        """The vertex masks, (r, *signal_shape), if F is masks and a Fourier transform."""
        return None

    @property
    def dark(self) -> Mask | None:
        """The entries of the signal that no vector sees, if the frame knows of any."""
        return None

    @property
    def gram_diagonal(self) -> Real | None:
        """The diagonal of F^H F, if that is all of it. It is zero at the dark entries."""
        return None

    def analyze(self, x: Complex) -> Complex:
        """F x as a new array, in single precision if x is."""

    def synthesize(self, y: Complex) -> Complex:
        """F^H y as a new array, in single precision if y is."""

    def saved(self) -> dict[str, Any]:
        """Plain arrays from which `tasks.frames.saved` builds the frame again."""
        n, M = self.shape
        if n * M > DENSE_VALUES and not self.stored:
            raise ValueError(
                f"an operator is saved as its matrix, and {n} x {M} is over the limit of "
                f"{DENSE_VALUES:,} values. Save what the operator is built from instead."
            )
        kind = "matrix" if self.dark is None else "operator"
        return {"frame": kind, "matrix": self.rows(np.arange(n))}

    def rows(self, vertices: Index) -> Complex:
        """A new matrix of these rows of F."""

    def squared_lengths(self) -> Real:
        """Those of the n vectors."""

    def normal(self, x: Complex, weights: Real) -> Complex:
        """F^H diag(weights) F x."""
        return self.synthesize(weights * self.analyze(x))

    def columns(self, first: int, last: int) -> list[Complex]:
        units = np.eye(last - first, self.shape[1], first, np.complex128)
        return [self.analyze(unit) for unit in units]

    def synthesize_each(self, vectors: list[Complex]) -> Complex:
        return np.array([self.synthesize(vector) for vector in vectors])

    def solve_directly(self, values: Complex, weights: Real) -> Complex | None:
        """Weighted least squares by a short cut that the frame's structure allows, if any."""
        return None

    def orthogonal_to(self, vertices: Index) -> Complex:
        """A unit vector orthogonal to the vectors of fewer than M vertices."""
        if self.shape[1] ** 2 > DENSE_VALUES and not self.stored:
            raise ValueError(
                "finding a signal orthogonal to given vectors takes an M x M matrix, so for this "
                f"frame M must be at most {int(DENSE_VALUES**0.5)}."
            )
        basis, _ = np.linalg.qr(self.rows(vertices).conj().T, mode="complete")
        return np.ascontiguousarray(basis[:, -1])
