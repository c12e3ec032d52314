"""Weighted least squares on a vertex frame: minimise the sum of w_i |(F x)_i - y_i|^2.

Every route gives the same answer. A frame may have a short cut, or a factorization. Otherwise
conjugate gradients solve the problem, and QR takes over if they find it too ill-conditioned.
"""

import numpy as np

from tasks.arrays import Complex, Real
from tasks.estimate import Unrecoverable
from tasks.frames.conditioning import illumination
from tasks.frames.factors import qr_solver
from tasks.frames.matrix import AMPLE_REDUNDANCY, MIN_ITERATIVE_M
from tasks.frames.protocol import Frame, Map
from tasks.steps.linalg.conjugate_gradients import conjugate_gradients

#: Conjugate gradients end when the residual has fallen by this factor, a little above rounding.
_TOLERANCE = 1e-13
#: Rows of up to this many values (16 MiB) are cheap to form and to factor by QR.
_MAX_QR_VALUES = 1 << 20
#: The steps that conjugate gradients may take: before a cheap QR, before a large factorization,
#: and where there is nothing else to try. A well-conditioned problem needs well under a hundred.
_STEPS_BEFORE_QR = 100
_STEPS_BEFORE_FACTORING = 200
_MAX_STEPS = 5000


def least_squares(frame: Frame, values: Complex, weights: Real) -> Complex:
    """Solve one problem, for n `values` and n `weights`. Vertices of weight zero are left out."""
    x = frame.solve_directly(values, weights)
    if x is not None:
        return x
    M = frame.shape[1]
    is_large_matrix = M >= MIN_ITERATIVE_M and frame.as_matrix(max_values=0) is not None
    if is_large_matrix and np.count_nonzero(weights) >= AMPLE_REDUNDANCY * M:
        x, converged = iterate_least_squares(frame, values, weights, _STEPS_BEFORE_FACTORING)
        if converged:
            return x
    return least_squares_solver(frame, weights)(values)


def least_squares_solver(frame: Frame, weights: Real) -> Map:
    """Prepare to solve many problems with these weights. The result maps the values to x."""
    M = frame.shape[1]
    count = np.count_nonzero(weights)
    if count < M:
        raise Unrecoverable(f"{count} vertex vectors cannot span {M} dimensions")
    direct_solver = frame.factorize(weights)
    qr_is_cheap = count * M <= _MAX_QR_VALUES
    max_steps = min(M, _STEPS_BEFORE_QR) if qr_is_cheap else _MAX_STEPS

    def solve(values: Complex) -> Complex:
        nonlocal direct_solver
        if direct_solver is None:
            x, converged = iterate_least_squares(frame, values, weights, max_steps)
            if converged:
                return x
            if not qr_is_cheap:
                raise Unrecoverable("the vertex vectors that remain are too ill-conditioned")
            direct_solver = qr_solver(frame, weights)
        return direct_solver(values)

    return solve


def iterate_least_squares(
    frame: Frame, values: Complex, weights: Real, max_steps: int
) -> tuple[Complex, bool]:
    """Take conjugate gradient steps from zero. Return x, and whether they converged."""
    return iterate_normal_equations(frame, weights, frame.synthesize(weights * values), max_steps)


def iterate_normal_equations(
    frame: Frame, weights: Real, right: Complex, max_steps: int
) -> tuple[Complex, bool]:
    """The same for F^H diag(weights) F x = `right`, which is overwritten."""
    # Masks light some entries far more than others, and dividing by the light undoes that.
    light = illumination(frame)
    scales = 1 / np.where(light > 0, light, np.inf)
    x = np.zeros_like(right)
    converged = conjugate_gradients(
        lambda direction: frame.normal(direction, weights),
        x,
        right,
        max_steps=max_steps,
        is_solved=lambda size, first_size: size <= _TOLERANCE**2 * first_size,
        precondition=lambda residual: scales * residual,
    )
    return x, converged
