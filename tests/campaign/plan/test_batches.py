"""The scheduling logic, with no processes."""

from pathlib import Path

import numpy as np
import pytest

from campaign.plan.batches import Batcher, Costs
from campaign.plan.plan import Plan
from campaign.plan.shard import Shard
from campaign.spec import Spec
from campaign.store.layout import Layout
from campaign.store.ledger import FAILED_BEFORE, Ledger
from campaign.worker.messages import split_pieces
from tests.campaign.support import spec


@pytest.fixture
def planned():
    content = spec(300, ["procedure_a", "procedure_b"], M=[4, 8, 16], c=[2, 3], sigma=[0, 1])
    checked = Spec.load(content)
    layout = Layout.of(checked, Path("out.zarr").absolute())
    return Plan(checked, layout), Ledger(layout)


def test_each_missing_trial_is_handed_out_once_whatever_comes_back(planned):
    plan, ledger = planned
    rng = np.random.default_rng(0)
    cells, trials = np.nonzero(rng.random(ledger.state.shape) < 0.3)
    states = rng.choice([1, 2, 3, FAILED_BEFORE], len(cells))
    ledger.add(cells, trials, states, *rng.random((2, len(cells))))
    missing = np.isin(ledger.state, [0, FAILED_BEFORE])  # This run's failures are not retried.
    ran, order = np.zeros(ledger.state.shape, int), []
    assert plan.backlog(ledger, [0, 1]).now.sum() == missing.sum()
    costs = Costs(plan)
    batcher = Batcher(plan, plan.pieces(ledger, [0, 1]), costs)
    while batch := batcher.next(0.5):
        (M,) = {piece.point["M"] for piece in batch.pieces}
        order.append(M)
        if rng.random() < 0.1:
            batcher.retry_in_halves(batch)
            continue
        finished, rest = split_pieces(batch.pieces, int(rng.integers(1, 2 * batch.trials + 1)))
        batcher.give_back(rest)
        rows, places, trials = plan.locate(finished)
        rows = rows[places]
        cells, run = plan.fan_out(rows)
        np.add.at(ran, (cells, trials[run]), 1)
        solvers = plan.solvers_of(rows)
        costs.record(plan.recipe[rows], solvers, np.ones(len(rows)), np.full(len(rows), M / 1000))
    np.testing.assert_array_equal(ran, missing)
    assert (order[0], order[-1]) == (16, 4)


@pytest.mark.parametrize(("each", "runs"), [(None, 4), (0.001, 500), (0.2, 4), (1.5, 2), (9, 1)])
def test_batches_follow_the_cost_and_keep_an_instance_whole_unless_it_is_slow(planned, each, runs):
    plan, ledger = planned
    costs = Costs(plan)
    if each:
        costs.record(np.zeros(2, int), np.array([0, 1]), np.ones(2), np.array([each, each], float))
    assert Batcher(plan, plan.pieces(ledger, [0, 1], lambda: 1e-9), costs).next(0.5).trials == runs


def test_a_batch_that_kills_workers_is_halved_down_to_single_trials(planned):
    plan, ledger = planned
    batcher = Batcher(plan, [], Costs(plan))
    batcher.retry_in_halves(plan.batch(split_pieces(list(plan.pieces(ledger, [0, 1])), 11)[0], 1.0))
    alone = []
    while batch := batcher.next(0.5):
        alone.append(batch.trials) if batch.killed_workers else batcher.retry_in_halves(batch)
    assert alone == [1] * 11


def test_at_any_stop_no_cell_is_far_behind_the_fullest(planned):
    plan, ledger = planned
    counts = np.zeros(ledger.layout.cells, int)
    for piece in plan.pieces(ledger, [0, 1]):
        counts[plan.cell[plan.locate([piece])[0]]] += piece.stop - piece.start
        assert counts.max() <= max(2 * counts.min(), 1)
    assert (counts == 300).all()


@pytest.mark.parametrize(
    ("trials", "shards", "options"), [(50, 3, {}), (2, 5, {}), (32, 4, {"precision": 0.1})]
)
def test_shards_are_disjoint_evenly_costly_and_whole(trials, shards, options):
    grid = {"M": "8:8:64", "c": [2, 3, 4, 5, 6], "sigma": [0, 1], "alpha": [0.9, 1]}
    checked = Spec.load(spec(trials, ["procedure_a", "procedure_b"], options=options, **grid))
    layout = Layout.of(checked, Path("out.zarr").absolute())
    ran, costs = np.zeros((layout.cells, trials), int), []
    for k in range(shards):
        plan = Plan(checked, layout, Shard(k + 1, shards))
        pieces = list(plan.pieces(Ledger(layout), [0, 1]))
        rows, places, which = plan.locate(pieces)
        rows = rows[places]
        cells, run = plan.fan_out(rows)
        np.add.at(ran, (cells, which[run]), 1)
        costs.append(sum(piece.trials * piece.point["M"] ** 2 for piece in pieces))
        assert plan.backlog(Ledger(layout), [0, 1]).now.sum() == len(rows)
    assert (ran == 1).all()
    assert max(costs) < 1.05 * min(costs)
