"""A figure for one column of a journal: a solver of one's own beside three built-in ones.

Run it with `python examples/paper_figure.py`. It writes comparison.zarr, and the figure as
comparison.pdf and comparison.png.
"""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import analysis
import campaign
import tasks

COLUMN_WIDTH = 3.4  # In inches.
STYLE = {
    "font.family": "cmr10",
    "mathtext.fontset": "cm",
    "axes.formatter.use_mathtext": True,
    "font.size": 8,
    "lines.linewidth": 1,
    "pdf.fonttype": 42,
}
LABELS = {
    "heavy_ball": r"ours, $\beta = 0.6$",
    "wirtinger_flow": "Wirtinger flow",
    "raar": "RAAR",
    "message_passing": "message passing",
    "sigma": r"noise level $\sigma$",
}


def heavy_ball(
    design: tasks.Design,
    intensities: np.ndarray,
    *,
    beta: float = 0.6,
    steps: int = 150,
    rng: np.random.Generator,
    callback: Callable[[np.ndarray], None],
) -> np.ndarray:
    """Descend the misfit of the magnitudes, with momentum, from a random start."""
    A, magnitudes = design.operator, np.sqrt(intensities.clip(0))
    x = previous = rng.standard_normal(2 * design.M).view(complex) / np.sqrt(2 * design.M)
    for _ in range(steps):
        b = A @ x
        gradient = A.H @ (b - magnitudes * np.exp(1j * np.angle(b)))
        x, previous = x - design.M / design.N * gradient + beta * (x - previous), x
        callback(x)
    return x


SPEC = {
    "trials": 40,
    "solvers": [heavy_ball, "wirtinger_flow", "raar", "message_passing"],
    "metrics": ["error_history"],
    "grid": {
        "M": 64,
        "r": 8,
        "c": 0,
        "noise": "intensity_relative",
        "sigma": {"log": [1e-5, 1], "points": 6},
    },
}


def draw(ds: xr.Dataset, name: str) -> None:
    """Save convergence at one noise level above the final error at all of them."""
    ds = ds.sel(solver=["heavy_ball", "wirtinger_flow", "raar", "message_passing"])
    with plt.rc_context(STYLE):
        figure, (top, bottom) = plt.subplots(2, figsize=(COLUMN_WIDTH, 4.2), layout="constrained")
        analysis.plot_convergence(ds.sel(sigma=1e-4), labels=LABELS, ax=top)
        analysis.plot_error(ds, labels=LABELS, ax=bottom)
        top.get_legend().remove()
        figure.savefig(f"{name}.pdf")
        figure.savefig(f"{name}.png", dpi=150)
        plt.close(figure)


if __name__ == "__main__":
    draw(campaign.run(SPEC, "comparison.zarr"), "comparison")
