"""Wirtinger flow as it was published, to check the masks against the literature.

The built-in `wirtinger_flow` has the same loss, but a better start and better steps.
"""

import numpy as np

import tasks


def wirtinger_flow(
    design: tasks.Design, intensities: np.ndarray, *, rng: np.random.Generator, steps: int = 1000
) -> np.ndarray:
    """Candes, Li and Soltanolkotabi's algorithm, for masks whose entries have modulus 1."""
    A, M, N = design.operator, design.M, design.N
    x = rng.standard_normal(M) + 0j
    for _ in range(50):  # Power iterations on the intensities as they are.
        x = A.rmatvec(intensities * A.matvec(x))
        x /= np.linalg.norm(x)
    energy = M * intensities.mean()
    x *= energy**0.5
    for step in range(1, steps + 1):
        y = A.matvec(x)
        gradient = A.rmatvec((abs(y) ** 2 - intensities) * y) * M**2 / N
        x -= min(1 - np.exp(-step / 330), 0.2) / energy * gradient
    return x
