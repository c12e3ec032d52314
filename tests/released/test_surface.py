"""A program written against a release keeps working."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import campaign
import tasks
from tasks.frames import FRAMES
from tasks.graphs import GRAPHS
from tasks.noise import NOISES
from tasks.signals import SIGNALS
from tasks.solvers import SOLVERS
from tests.released import surface

RELEASES = {p.stem: json.loads(p.read_text()) for p in Path(__file__).parent.glob("*.json")}


@pytest.mark.parametrize("release", RELEASES)
def test_names_and_signatures(release):
    today = surface.names()
    assert RELEASES[release]["names"].keys() - today.keys() == set()
    for name, then in RELEASES[release]["names"].items():
        # An argument that was required may gain a default, since every old call passes it.
        now = {row[0]: row[2] for row in today[name]}
        then = [[key, kind, now.get(key) if old is None else old] for key, kind, old in then]
        by_place = [row for row in then if row[1].startswith("POSITIONAL")]
        assert today[name][: len(by_place)] == by_place, name
        assert [row for row in then if row not in today[name]] == [], name
        required = [r for r in today[name] if r[2] is None and not r[1].startswith("VAR")]
        assert [row for row in required if row not in then] == [], name


@pytest.mark.parametrize("release", RELEASES)
def test_flags(release):
    today = surface.flags()
    for command, flags in RELEASES[release]["flags"].items():
        assert set(flags) <= set(today[command]), command


@pytest.mark.parametrize("release", [name for name in RELEASES if "keys" in RELEASES[name]])
def test_keys(release):
    today = surface.keys()
    for where, keys in RELEASES[release]["keys"].items():
        assert set(keys) <= set(today[where]), where


def test_spec_keys_and_presets():
    options = {"seed": 1, "trials": 2, "precision": 0.1, "threshold": 0.01, "timeout": 9.0}
    grid = {"M": (4, 8), "r": (3.0,), "c": (2.0,), "sigma": (0.0,), "noise": "poisson"}
    grid |= {"graph": "regular", "frame": "dft", "growth": "linear", "signal": "worst_case"}
    spec = campaign.Spec(**options, solvers=["procedure_b"], grid=grid | {"M": "4:4:8", "tau": 1})
    assert {key: getattr(spec, key) for key in options} == options
    assert pickle.loads(pickle.dumps(spec)) == spec == copy.deepcopy(spec)
    assert (spec.solvers, spec.grid) == (("procedure_b",), grid | {"tau": 1.0})
    presets = "noiseless oracles projections guarantee rivals stability log_factor mismatch"
    assert all(campaign.Spec.load(name).trials for name in presets.split())


def test_the_registries_entries_are_used_as_released(monkeypatch):
    rng = np.random.default_rng(0)
    design = tasks.Design(FRAMES["gaussian"].draw(4, 12, rng), GRAPHS["regular"].draw(12, 4, rng))
    x = SIGNALS["gaussian"](design, rng)
    z = NOISES["field"].apply(design, x, design.operator @ x, 1e-9, rng).intensities
    assert tasks.relative_error(SOLVERS["procedure_b"](design, z, tau=0).x, x) < 1e-7
    assert (NOISES["field"].gives, NOISES["erasure"].max_sigma) == ("field", 1)
    with pytest.raises(ValueError, match="regular"):
        GRAPHS["regular"].check(5, 3)

    monkeypatch.setitem(SOLVERS, "added", lambda design, intensities, *, gain=1.0: gain * x)
    monkeypatch.setitem(SIGNALS, "added", lambda design, generator: x)
    assert (
        tasks.retrieve(design, z, "added", gain=-1).x == -tasks.draw_signal(design, "added")
    ).all()
