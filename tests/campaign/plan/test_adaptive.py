import functools
import math

import numpy as np
from scipy import stats

import campaign
from campaign.spec import adaptive
from tests.campaign.support import assert_same, spec

MARKS = [32]
while MARKS[-1] < 5000:
    MARKS.append(math.ceil(MARKS[-1] * 1.05))


@functools.cache
def reach(successes, n):
    """The longer side of SciPy's Wilson interval. At this `p`, the unused p-value costs least."""
    rate = successes / n
    low, high = stats.binomtest(successes, n, p=rate).proportion_ci(method="wilson")
    return max(high - rate, rate - low)


def stop(hits, precision):
    """Where a cell should stop, one checkpoint after another."""
    for n in (n for n in MARKS if n < len(hits)):
        if reach(int(hits[:n].sum()), n) <= precision:
            return n
    return len(hits)


def content(trials, precision=0.08):
    options = {"precision": precision} if precision else {}
    return spec(trials, ["procedure_a"], options=options, M=8, r=2, c=[0, 1, 1.5, 9], sigma=0)


def test_cells_stop_where_the_rule_says_however_the_run_is_cut(run):
    uniform = run(content(200, None), "uniform.zarr")
    ds = run(content(200))
    counts = (ds["status"] > 0).sum("trial").values.ravel().tolist()
    assert counts == [stop(row, 0.08) for row in uniform["error"].values.reshape(4, -1) < 1e-5]
    assert 44 < counts[0] == counts[3] < counts[1] < counts[2] < 200
    assert_same(ds.where(ds["status"] > 0), uniform.where(ds["status"] > 0))
    assert campaign.status("out.zarr")["not_run"] == 0
    for step in (content(10), content(70, 0.2), content(100), content(200)):
        stepped = run(step, "stepped.zarr")
    assert_same(stepped, ds)


def test_looking_ahead_never_passes_the_stop():
    rng = np.random.default_rng(3)
    for precision in (0.3, 0.11, 0.05):
        marks = adaptive.checkpoints(600, precision)
        truth = rng.random((40, 600)) < np.linspace(0, 1, 40)[:, None]
        known, truth_so_far = np.zeros(40, int), truth[:, : marks[-1]]
        for _ in marks:
            pending = np.arange(marks[-1]) >= known[:, None]
            known = adaptive.trials_needed(truth_so_far & ~pending, pending, marks, precision)
        assert known.tolist() == [stop(row, precision) for row in truth]
