import os
import platform

import numpy as np
import pytest

import campaign
from campaign.store.agreement import differences
from tests.campaign.support import LOOPBACK, driver, spec, write_spec


def tables(error, iterations, **changes):
    given = {"status": 1, "measurements": 90, "nsr": 0.1, "error": error, "iterations": iterations}
    return {
        name: np.broadcast_to(np.array(values, float), (1, 40)).copy()
        for name, values in (given | changes).items()
    }


def refused(one, other):
    names = [name for name, where in differences(one, other) if where.any()]
    assert names == [name for name, where in differences(other, one) if where.any()]
    return names


@pytest.mark.parametrize(
    ("errors", "iterations", "agree"),
    [
        # From OpenBLAS's kernels for Haswell and Nehalem, at r of 1 to 1.5.
        ((1.457e-09, 1.637e-08), (165, 156), True),
        ((1.813737, 1.813732), (3, 3), True),
        ((0.2816, 0.2858), (98, 92), True),
        ((1.271, 1.761), (851, 1082), True),
        ((0.0002777, 0.002862), (2000, 2000), True),
        # What rounding does not do.
        ((0.2, 0.2002), (np.nan, np.nan), False),
        ((0.2, 0.2002), (15, 15), False),
        ((0.2, 0.3), (60, 61), False),
        ((1e-15, 1e-4), (0, 0), False),
        ((1e-9, 0.5), (150, 150), False),
    ],
)
def test_errors_may_differ_by_what_their_iterations_explain(errors, iterations, agree):
    one, other = tables(errors[0], iterations[0]), tables(errors[0], iterations[1])
    other["error"][0, 7] = errors[1]
    assert refused(one, other) == ([] if agree else ["error"])


def test_long_runs_may_part_seldom_and_to_either_side():
    one = tables(0.3, 400)
    assert refused(one, tables([0.29, 0.31] * 20, 410)) == []
    assert refused(one, tables(0.301, 410)) == ["error"]
    assert refused(one, tables([1e-9] + [0.3] * 39, 410)) == []
    assert refused(one, tables([1e-9, 0.3] * 20, 410)) == ["error"]


@pytest.mark.parametrize("change", [{"nsr": 0.1001}, {"measurements": 93}, {"status": 2}])
def test_no_count_of_iterations_excuses_another_instance_or_state(change):
    assert refused(tables(0.3, 2000), tables(0.3, 2000, **change)) == list(change)


@pytest.mark.drill
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the kernels named are x86's")
def test_stores_from_two_blas_kernels_merge():
    solvers = ["procedure_a", "procedure_b", "refined", "wirtinger_flow", "amplitude_flow"]
    write_spec(spec(6, solvers, M=[8, 24], r=[1, 1.25, 1.5], c=[2, 6], sigma=[0, 0.1]))
    for kernel in ("Sandybridge", "Nehalem"):
        words = ["run", "spec.toml", "--store", f"{kernel}.zarr", "--workers", 1, *LOOPBACK]
        with driver(*words, env=os.environ | {"OPENBLAS_CORETYPE": kernel}) as process:
            process.ends_with(0)
    one, other = (campaign.load(f"{name}.zarr")["error"] for name in ("Sandybridge", "Nehalem"))
    assert (~np.isclose(one, other, 1e-6, 1e-8)).sum() > 20
    assert campaign.merge(["Sandybridge.zarr", "Nehalem.zarr"], "all.zarr")["error"].equals(one)
