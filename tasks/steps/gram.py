"""The measurement operator with weighted rows, B, and solving with B^H B on any frame.

An edge's three rows share a weight, so B^H B = F^H diag(totals) F needs only the n vertices. It is
diagonal for masks, decomposed once for a small or stored frame, and otherwise left to conjugate
gradients. A direction that no vector sees is solved as zero.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy

from tasks import kernels
from tasks.arrays import Complex, Real, norm
from tasks.design import Design
from tasks.frames.protocol import DENSE_VALUES, Frame
from tasks.graphs import spectra
from tasks.steps.lanczos import probe, quadrature

# The largest M whose Gram matrix is decomposed, for a stored frame and for any other.
_STORED_LARGEST, _APPLIED_LARGEST = 1024, 256
_UNSEEN = 1e-14
_REDUCTION = 1e-2
_CONJUGATE_STEPS = 100


class Gram(Protocol):
    def solve(self, right: Complex, ridge: float, guess: Complex) -> Complex:
        """The x with (B^H B + ridge) x = right; without factors, one far nearer than `guess`."""

    @property
    def spectrum(self) -> tuple[Real, Real]:
        """Eigenvalues of B^H B, and how many of the M each stands for."""


@dataclass(frozen=True, eq=False)
class _Decomposed:
    """With no `vectors`, the matrix is diagonal."""

    values: Real
    vectors: Complex | None = None

    @cached_property
    def _seen(self) -> Real:
        return np.where(self.values > _UNSEEN * self.values.max(), self.values, np.inf)

    def solve(self, right: Complex, ridge: float, guess: Complex) -> Complex:
        if self.vectors is None:
            return right / (self._seen + ridge)
        return self.vectors @ ((right.conj() @ self.vectors).conj() / (self._seen + ridge))

    @cached_property
    def spectrum(self) -> tuple[Real, Real]:
        return np.maximum(self.values, 0), np.ones(len(self.values))


@dataclass(frozen=True, eq=False)
class _Applied:
    frame: Frame
    totals: Real

    def solve(self, right: Complex, ridge: float, guess: Complex) -> Complex:
        x = guess.copy()
        residual = right - self.frame.normal(x, self.totals) - ridge * x
        direction, size = residual.copy(), norm(residual) ** 2
        # Below rounding, further steps would only wander into what no vector sees.
        goal = max(_REDUCTION**2 * size, (1e-15 * norm(right)) ** 2)
        for _ in range(_CONJUGATE_STEPS):
            if size <= goal:
                break
            image = self.frame.normal(direction, self.totals) + ridge * direction
            step = size / np.vdot(direction, image).real
            x += step * direction
            residual -= step * image
            previous, size = size, norm(residual) ** 2
            direction *= size / previous
            direction += residual
        return x

    @cached_property
    def spectrum(self) -> tuple[Real, Real]:
        M = self.frame.shape[1]
        values, counts = quadrature(lambda x: self.frame.normal(x, self.totals), M)
        return np.maximum(values, 0), counts


def diagonal_gram(frame: Frame, totals: Real) -> Real | None:
    """F^H diag(totals) F if it is diagonal. A stored frame is taken not to be."""
    if frame.stored:
        return None
    M = frame.shape[1]
    diagonal, vector = frame.normal(np.ones(M, np.complex128), totals).real, probe(M)
    image = frame.normal(vector, totals)
    return diagonal if norm(image - diagonal * vector) <= 1e-11 * norm(image) else None


def _gram(frame: Frame, totals: Real) -> Gram:
    n, M = frame.shape
    if (diagonal := diagonal_gram(frame, totals)) is not None:
        return _Decomposed(diagonal)
    if M > (_STORED_LARGEST if frame.stored else _APPLIED_LARGEST):
        return _Applied(frame, totals)
    if frame.stored:
        rows = frame.rows(np.arange(n))
        rows *= np.sqrt(totals)[:, None]
        matrix = scipy.linalg.blas.zherk(1.0, rows.T).conj()
    else:
        matrix = np.array([frame.normal(unit, totals) for unit in np.eye(M, dtype=complex)]).T
    return _Decomposed(*np.linalg.eigh(matrix, "U"))


@dataclass(frozen=True, eq=False)
class Weighted:
    """B = diag(sqrt(weights)) A."""

    design: Design
    weights: Real

    @classmethod
    def plain(cls, design: Design) -> "Weighted":
        """A itself."""
        return cls(design, np.ones(design.N))

    @classmethod
    def balanced(cls, design: Design) -> "Weighted":
        """A with rows of equal length, but for those that are zero."""
        lengths = squared_lengths(design)
        weights = np.divide(lengths.mean(), lengths, out=np.zeros(design.N), where=lengths > 0)
        return cls(design, weights)

    @cached_property
    def scales(self) -> Real:
        return np.sqrt(self.weights)

    @cached_property
    def totals(self) -> Real:
        """The diagonal of S^H diag(weights) S, which is all of it."""
        n, edges = self.design.n, self.design.edges
        return self.weights[:n] + 3 * spectra.degrees(n, edges, self.weights[n::3])

    @cached_property
    def gram(self) -> Gram:
        return _gram(self.design.frame, self.totals)

    def forward(self, x: Complex) -> Complex:
        return self.scales * kernels.spread(self.design.frame.analyze(x), self.design.edges)

    def adjoint(self, y: Complex) -> Complex:
        return self.design.frame.synthesize(kernels.gather(self.scales * y, self.design.edges))

    def nearest(self, y: Complex, guess: Complex) -> Complex:
        """The x that brings B x nearest to y."""
        return self.gram.solve(self.adjoint(y), 0.0, guess)


def vertex_rows(design: Design, solver: str) -> Complex:
    """F as a new matrix, for a solver that cannot do without it."""
    if not design.frame.stored and design.n * design.M > DENSE_VALUES:
        raise ValueError(
            f"{solver} needs the vertex vectors as a matrix, so n M must be at most "
            f"{DENSE_VALUES:,}, but it is {design.n * design.M:,}. Use refined, "
            "message_passing or a flow, which need no matrix."
        )
    return design.frame.rows(np.arange(design.n))


def squared_lengths(design: Design) -> Real:
    """Those of the N measurement vectors. An edge's three are each given their mean."""
    vertices = design.frame.squared_lengths()
    i, j = design.edges.T
    return np.concatenate([vertices, (vertices[i] + vertices[j]).repeat(3)])
