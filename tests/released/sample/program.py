"""A user's program. `numbers` calls the public functions, in the folder of an unpacked archive."""

import functools

import numpy as np

import analysis
import campaign
import tasks

#: Each stops only when it has converged, so that rounding does not decide where.
SOLVERS = ("procedure_a", "procedure_b", "procedure_b_weighted", "refined")


def designs():
    rng = np.random.default_rng(1)
    matrix = rng.standard_normal((48, 6)) + 1j * rng.standard_normal((48, 6))
    return {
        "gaussian.npz": tasks.draw_design(6, 3, 8, rng=2),
        "dft.npz": tasks.draw_design(6, 3, 8, graph="regular", frame="dft", rng=3),
        "masks.npz": tasks.design_masks((4, 6), r=1, c=4, rng=4),
        "masks.mat": tasks.design_masks(16, r=2, c=4, rng=5),
        "operator.npz": tasks.Design.from_operator(matrix),
    }


def numbers():
    found = {}
    for name in designs():
        design = tasks.load_design(name)
        x = tasks.draw_signal(design, rng=6)
        z = tasks.noisy_intensities(design, x, sigma=0.01, rng=7)
        found[f"{name}: readings"] = z[:: len(z) // 5]
        for solver in SOLVERS if len(design.edges) else ["refined"]:
            estimate = tasks.retrieve(design, z, solver)
            found[f"{name}: {solver}"] = tasks.relative_error(estimate.x, x), estimate.misfit
    ds = campaign.load("store.zarr")
    asked = analysis.asked(ds)
    found["cells asked for"] = np.flatnonzero(asked.transpose(*sorted(asked.dims)))
    found["success rate"] = analysis.success_rate(ds)[["rate", "low", "high"]].sum().to_array()
    found["exact success rate"] = analysis.exact_success_rate(8, 2, 2)
    return {name: np.asarray(values, float).ravel().tolist() for name, values in found.items()}


def functions():
    """Parts that refer to polarphase's own objects, which so enter their hashes.

    None has bytecode of its own, so the hashes are the same under every Python.
    """
    held = {name: tasks.load_design(name) for name in designs()}
    held |= {name: getattr(tasks, name) for name in ("Design", "Estimate", "Unrecoverable")}
    held |= {"module": tasks.solvers, "part": tasks.solvers.SOLVERS["procedure_b"]}
    return {name: functools.partial(tasks.retrieve, held=value) for name, value in held.items()}
