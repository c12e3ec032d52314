"""The paper's further variables are those of the store's own instances."""

import numpy as np

import campaign
from campaign.driver.paper_variables import faintest_vertex, unpruned_gap, with_variable


def test_they_agree_with_a_replay_and_with_pruning_turned_off(run):
    grid = {"M": [8, 32], "r": 3, "c": 3, "sigma": 0.1, "tau": [0, 0.1]}
    whole = run({"seed": 4, "trials": 6, "solvers": ["procedure_b"], "grid": grid})
    ds = whole.sel(tau=0.1)
    ds = with_variable(with_variable(ds, faintest_vertex), unpruned_gap).squeeze()
    np.testing.assert_allclose(ds.unpruned_gap, whole.spectral_gap.sel(tau=0).squeeze())
    assert (ds.unpruned_gap < 0.1).any()
    trial = campaign.replay("out.zarr", M=32, tau=0.1, trial=5)
    faintest = trial.design.measure(trial.signal)[: trial.design.n].min()
    np.testing.assert_allclose(ds.faintest_vertex.sel(M=32, trial=5), faintest)
