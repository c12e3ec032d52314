"""The kernels need only Numba's public interface, and run as plain Python without its compiler."""

import ast
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import tasks
from tasks import kernels
from tasks.solvers import SOLVERS

ROOT = Path(tasks.__file__).parents[1]
PUBLIC = {
    "numba",
    "numba.types",
    "numba.extending.is_jitted",
    "numba.extending.register_jitable",
    "numba.core.event",
}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_source_imports_the_internals_of_numba_or_llvmlite():
    private = [
        (str(path.relative_to(ROOT)), name)
        for package in ("tasks", "campaign", "analysis")
        for path in (ROOT / package).rglob("*.py")
        if re.search("numba|llvmlite", path.read_text())
        for name in imported_names(path)
        if name.split(".")[0] in ("numba", "llvmlite") and name not in PUBLIC
    ]
    assert private == []


def draws_and_results():
    """Random draws, and what every solver makes of a small noisy instance."""
    rng = np.random.Generator(np.random.SFC64(3))
    design = tasks.draw_design(4, r=4, c=4, rng=rng)
    x = tasks.draw_signal(design, rng=rng)
    draws = [design.edges, design.frame.matrix, x, kernels.scaled_normals(rng, 500, 0.5)]
    draws.append(rng.random(3))

    z = tasks.noisy_intensities(design, x, sigma=0.01, noise="intensity_relative", rng=rng)
    results = {}
    for name in SOLVERS:
        # A few iterations reach every kernel, and do not let rounding grow.
        brief = {} if name.startswith("procedure") else {"max_iterations": 3}
        estimate = SOLVERS[name](design, z, **brief).x
        results[name] = np.outer(estimate, estimate.conj())  # This has no global phase.
    results["diagnosed"] = abs(tasks.retrieve(design, z).x)
    steps = []
    SOLVERS["wirtinger_flow"](design, z, max_iterations=3, callback=steps.append)
    results["steps"] = np.abs(steps)
    results["no edges"] = kernels.edge_defect(z, design.edges[:0], z[:0])
    return draws, results


def test_without_the_compiler_the_numbers_are_the_same_and_nothing_warns():
    code = f"""
import pickle, sys, warnings
import numba
from {__name__} import draws_and_results, kernels
warnings.simplefilter("error")
sys.stdout.buffer.write(pickle.dumps(draws_and_results()))
assert not numba.extending.is_jitted(kernels.sum_and_extremes)
assert kernels.normals._tables() is not None
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
    plain_draws, plain_results = pickle.loads(output)
    draws, results = draws_and_results()
    for plain, compiled in zip(plain_draws, draws, strict=True):
        np.testing.assert_array_equal(plain, compiled)
    for name, compiled in results.items():
        np.testing.assert_allclose(plain_results[name], compiled, atol=1e-7, err_msg=name)
