"""What every frame can do. Nothing outside this folder asks which kind it has."""

from typing import ClassVar, Protocol

import numpy as np

from tasks.arrays import Complex, Index, Real


class Frame(Protocol):
    """The (n, M) map F. A frame inherits the methods with a body, and overrides them for speed."""

    #: Whether F is held as a matrix, so that `rows` costs no more than applying it.
    stored: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]: ...

    def analyze(self, x: Complex) -> Complex:
        """F x."""

    def synthesize(self, y: Complex) -> Complex:
        """F^H y."""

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
        basis, _ = np.linalg.qr(self.rows(vertices).conj().T, mode="complete")
        return np.ascontiguousarray(basis[:, -1])
