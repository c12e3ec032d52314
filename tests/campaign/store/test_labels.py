"""Whatever specs a store has met, each result lies at its labels, and none is lost.

No trial runs: each planned run is answered with a digest of what it was asked.
"""

import itertools
import zlib
from pathlib import Path

import numpy as np
import pytest

from campaign.plan.plan import Plan
from campaign.spec import Spec
from campaign.spec.names import VARIABLES
from campaign.store import disk
from campaign.store.files import Results, Store
from campaign.store.opening import open_for


def ring(n, c, *, a=1): ...
def spike(design, *, a=1, b=2): ...
def hiss(design, x, sigma, *, d=1): ...
def guess(design, intensities, *, b=2, e=1): ...
def other(design, intensities): ...
def score(design, x, intensities, estimate, *, k=1): ...


PARTS = {"graph": [ring, "regular"], "signal": [spike, "gaussian"], "noise": [hiss, "field"]}
TAKES = {f.__name__: f.__kwdefaults__ for f in (ring, spike, hiss, guess, score)}


def digest(at, settings, trial, extra=()):
    labels = [at[key] for key in (*PARTS, "solver")]
    used = [(k, settings.get(k, v)) for p in (*labels, *extra) for k, v in TAKES.get(p, {}).items()]
    return zlib.crc32(repr((at["M"], labels, used, int(trial))).encode())


def random_spec(rng):
    def some(options):
        return [options[k] for k in rng.permutation(len(options))[: rng.integers(1, 3)]]

    solvers, metrics, grids = some([guess, other]), [score][: rng.integers(2)], []
    for _ in range(rng.integers(1, 3)):
        grid = {"M": some([4, 6]), "r": 2, "c": 2} | {k: some(v) for k, v in PARTS.items()}
        parts = [*solvers, *metrics, *itertools.chain(*(grid[kind] for kind in PARTS))]
        keys = sorted({key for part in parts for key in getattr(part, "__kwdefaults__", 0) or ()})
        grids.append(grid | {key: some([1, 2, 3]) for key in keys if rng.random() < 0.4})
    return {"trials": rng.integers(1, 3), "solvers": solvers, "metrics": metrics, "grid": grids}


def answer(spec, path):
    with disk.locked(path):
        store, ledger = open_for(spec, path, frozenset(), print)
        plan, batches = Plan(spec, store.layout), []
        for piece in plan.pieces(ledger, range(len(spec.solvers))):
            rows, places, trials = plan.locate([piece])
            results = np.ones((len(trials), len(VARIABLES) + len(spec.metrics)))
            for result, k, trial in zip(results, plan.variant[rows[places]], trials, strict=True):
                variant = plan.variants[k]
                at = {**piece.point, "noise": variant.noise, "solver": variant.solver}
                settings = {**piece.point, **variant.settings}
                result[1] = digest(at, settings, trial)
                result[len(VARIABLES) :] = digest(at, settings, trial, ["score"])
            cells, which = plan.fan_out(rows[places])
            batches.append(Results(cells, trials[which], results[which]))
        store.put(batches, spec.metrics)
        store, ledger = open_for(spec, path, frozenset(), print)
        assert not Plan(spec, store.layout).backlog(ledger, range(len(spec.solvers))).now.any()


@pytest.mark.drill
@pytest.mark.parametrize("seed", range(12))
def test_any_sequence_of_specs(seed):
    rng, path, held = np.random.default_rng(seed), Path("out.zarr").resolve(), set()
    for _ in range(3):
        answer(Spec.load(random_spec(rng)), path)
        layout = (store := Store(path)).layout
        tables = store.take(np.arange(layout.cells), range(layout.trials))
        found = set()
        for cell, trial in np.argwhere(tables["status"]).tolist():
            at = layout.point(cell)
            assert tables["error"][cell, trial] == digest(at, at, trial), at
            found.add(tables["error"][cell, trial])
            if "score" in tables and np.isfinite(value := tables["score"][cell, trial]):
                assert value == digest(at, at, trial, ["score"]), at
                found.add(value)
        assert found >= held
        held = found
