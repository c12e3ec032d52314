"""The scheduling logic, with no processes."""

from pathlib import Path

import numpy as np
import pytest

from campaign.plan.batches import Batch, Batcher, Costs
from campaign.plan.plan import Plan, cut
from campaign.spec import Request
from campaign.store.layout import Layout
from campaign.store.ledger import FAILED_BEFORE, Ledger
from tests.campaign.support import spec


@pytest.fixture
def planned():
    content = spec(300, ["procedure_a", "procedure_b"], M=[4, 8, 16], c=[2, 3], sigma=[0, 1])
    checked = Request.of(content)
    layout = Layout.of(checked, Path("out.zarr").absolute())
    return Plan(checked, layout), Ledger(layout)


def test_each_missing_run_is_handed_out_once_whatever_comes_back(planned):
    plan, ledger = planned
    rng = np.random.default_rng(0)
    cells, trials = np.nonzero(rng.random(ledger.state.shape) < 0.3)
    states = rng.choice([1, 2, 3, FAILED_BEFORE], len(cells))
    ledger.add(cells, trials, states, *rng.random((2, len(cells))))
    missing = np.isin(ledger.state, [0, FAILED_BEFORE])  # This run's failures are not retried.
    ran, order = np.zeros(ledger.state.shape, int), []
    assert plan.backlog(ledger, [0, 1]).now.sum() == missing.sum()
    costs = Costs(plan.sizes, 2)
    batcher = Batcher(plan, plan.pieces(ledger, [0, 1]), costs)
    while batch := batcher.next(0.5):
        (M,) = {plan.recipe(piece.design)[0] for piece in batch.pieces}
        order.append(M)
        if rng.random() < 0.1:
            batcher.retry_apart(batch)
            continue
        finished, rest = cut(batch.pieces, int(rng.integers(1, 2 * batch.runs + 1)))
        batcher.give_back(rest)
        designs, variants, trials = plan.runs(finished)
        cells, run = plan.cells(designs, variants)
        np.add.at(ran, (cells, trials[run]), 1)
        costs.learn(plan.sizes.index(M), plan.solver_of[variants], np.full(len(trials), M / 1000))
    np.testing.assert_array_equal(ran, missing)
    assert order == sorted(order, reverse=True)


@pytest.mark.parametrize(("each", "runs"), [(None, 4), (0.001, 500), (0.2, 4), (1.5, 2), (9, 1)])
def test_batches_follow_the_cost_and_keep_an_instance_whole_unless_it_is_slow(planned, each, runs):
    plan, ledger = planned
    costs = Costs(plan.sizes, 2)
    if each:
        costs.learn(0, np.array([0, 1]), np.array([each, each], float))
    assert Batcher(plan, plan.pieces(ledger, [0, 1]), costs).next(0.5).runs == runs


def test_a_batch_that_kills_workers_is_halved_down_to_single_runs(planned):
    plan, ledger = planned
    batcher = Batcher(plan, [], Costs(plan.sizes, 2))
    batcher.retry_apart(Batch(cut(list(plan.pieces(ledger, [0, 1])), 11)[0]))
    alone = []
    while batch := batcher.next(0.5):
        alone.append(batch.runs) if batch.deaths else batcher.retry_apart(batch)
    assert alone == [1] * 11
