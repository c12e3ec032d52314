"""The measurement operator with weighted rows, B, and solving with its Gram matrix B^H B.

An edge's three rows share a weight, so B^H B = F^H diag(vertex_weights) F needs only the n
vertices. It is a division if it is diagonal, is decomposed once if the frame can form it, and is
otherwise left to conjugate gradients. A direction that no vector sees is solved as zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design, squared_lengths
from tasks.frames.protocol import DENSE_VALUES, Frame
from tasks.graphs import spectra
from tasks.steps.linalg.conjugate_gradients import conjugate_gradients
from tasks.steps.linalg.lanczos import spectral_quadrature

#: An eigenvalue under this share of the largest is zero but for rounding.
ZERO_EIGENVALUE = 1e-14
#: A residual or a step under this share of the vector that it belongs to is rounding.
ROUNDING = 1e-15
#: Conjugate gradients cut the residual by only this factor, in at most so many steps. Their
#: callers iterate, and pass each answer back as the next guess.
_REDUCTION = 1e-2
_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class DecomposedGram:
    """B^H B by its eigenvalues and eigenvectors. With no `vectors`, it is diagonal."""

    values: Real
    vectors: Complex | None = None

    @cached_property
    def _divisors(self) -> Real:
        """The eigenvalues, with infinity in place of each that is zero."""
        return np.where(self.values > ZERO_EIGENVALUE * self.values.max(), self.values, np.inf)

    def solve(self, right: Complex, ridge: float, guess: Complex) -> Complex:
        """The x with (B^H B + ridge) x = right. The guess is not needed."""
        if self.vectors is None:
            return right / (self._divisors + ridge)
        return self.vectors @ ((right.conj() @ self.vectors).conj() / (self._divisors + ridge))

    @cached_property
    def spectrum(self) -> tuple[Real, Real]:
        """The M eigenvalues, and a count of 1 for each."""
        return np.maximum(self.values, 0), np.ones(len(self.values))


@dataclass(frozen=True, eq=False)
class IterativeGram:
    """B^H B = F^H diag(weights) F, known only by its products."""

    frame: Frame
    weights: Real

    def solve(self, right: Complex, ridge: float, guess: Complex) -> Complex:
        """An x that is far nearer than `guess` to solving (B^H B + ridge) x = right."""
        x = guess.copy()
        residual = right - self.frame.normal(x, self.weights) - ridge * x
        # Below rounding, further steps would only move x in directions that no vector sees.
        floor = (ROUNDING * norm(right)) ** 2
        conjugate_gradients(
            lambda direction: self.frame.normal(direction, self.weights) + ridge * direction,
            x,
            residual,
            max_steps=_MAX_STEPS,
            is_solved=lambda size, first_size: size <= max(_REDUCTION**2 * first_size, floor),
        )
        return x

    @cached_property
    def spectrum(self) -> tuple[Real, Real]:
        """A few values, and how many of the M eigenvalues each stands for."""
        M = self.frame.shape[1]
        values, counts = spectral_quadrature(lambda x: self.frame.normal(x, self.weights), M)
        return np.maximum(values, 0), counts


@dataclass(frozen=True, eq=False)
class WeightedOperator:
    """B = diag(sqrt(weights)) A, for N `weights`."""

    design: Design
    weights: Real

    @classmethod
    def plain(cls, design: Design) -> "WeightedOperator":
        """A itself."""
        return cls(design, np.ones(design.N))

    @classmethod
    def balanced(cls, design: Design) -> "WeightedOperator":
        """A with rows of equal length, except for those that are zero."""
        lengths = squared_lengths(design)
        weights = np.divide(lengths.mean(), lengths, out=np.zeros(design.N), where=lengths > 0)
        return cls(design, weights)

    @cached_property
    def scales(self) -> Real:
        """What multiplies each row of A."""
        return np.sqrt(self.weights)

    @cached_property
    def vertex_weights(self) -> Real:
        """The diagonal of S^H diag(weights) S, which is all of it."""
        n = self.design.n
        edge_weights = self.weights[n::3]
        return self.weights[:n] + 3 * spectra.degrees(n, self.design.edges, edge_weights)

    @cached_property
    def gram(self) -> DecomposedGram | IterativeGram:
        """B^H B, in the cheapest form to solve with."""
        frame = self.design.frame
        diagonal = frame.diagonal_gram(self.vertex_weights)
        if diagonal is not None:
            return DecomposedGram(diagonal)
        matrix = frame.gram_matrix(self.vertex_weights)
        if matrix is None:
            return IterativeGram(frame, self.vertex_weights)
        values, vectors = np.linalg.eigh(matrix, "U")
        return DecomposedGram(values, vectors)

    def forward(self, x: Complex) -> Complex:
        """B x."""
        return self.scales * kernels.spread(self.design.frame.analyze(x), self.design.edges)

    def adjoint(self, y: Complex) -> Complex:
        """B^H y."""
        return self.design.frame.synthesize(kernels.gather(self.scales * y, self.design.edges))

    def nearest(self, y: Complex, guess: Complex) -> Complex:
        """The x that brings B x nearest to y."""
        return self.gram.solve(self.adjoint(y), 0.0, guess)


def vertex_rows(design: Design, solver: str) -> Complex:
    """F as a matrix that is not to be written to, for a solver that cannot do without it."""
    matrix = design.frame.as_matrix()
    if matrix is None:
        raise ValueError(
            f"{solver} needs the vertex vectors as a matrix, so n M must be at most "
            f"{DENSE_VALUES:,}, but it is {design.n * design.M:,}. Use refined, "
            "message_passing or a flow, which need no matrix."
        )
    return matrix
