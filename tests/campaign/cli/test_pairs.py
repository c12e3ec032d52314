import shlex

import numpy as np
import pytest

import tasks
from campaign.cli.pairs import parse_pairs
from campaign.cli.retrieve.inputs import solver_settings

SPELLINGS = [
    ["{0}={1}", "{2}={3}"],
    ["{0}", "=", "{1},", "{2}", "=", "{3}"],
    ["{0}=", "{1}", "{2}", "={3}"],
    ["{0} = {1},", " {2}={3} "],
    ["{0}='{1}',", '"{2}={3}"'],
]


def spelt(spelling, *keys_and_values):
    return [word.format(*keys_and_values) for word in spelling]


@pytest.mark.parametrize("spelling", SPELLINGS, ids=shlex.join)
def test_design_and_retrieve_take_every_spelling(command, spelling):
    words = spelt(spelling, "real", "true", "tolerance", "1e-3")
    assert solver_settings(words) == {"real": True, "tolerance": 1e-3}
    words = spelt(spelling, "mask", "binary", "seed", 5)
    assert command("design", *words, "--shape", 8, "--out", "d.npz")[0] == 0
    expected = tasks.design_masks(8, mask="binary", rng=5)
    np.testing.assert_array_equal(tasks.load_design("d.npz").masks, expected.masks)


def test_replay_takes_every_spelling_and_keeps_the_quotes_of_a_stored_value(command, run):
    def labelled(design, intensities, *, label: str = "a"):
        return np.ones(design.M)

    grid = {"M": 2, "r": 1, "c": 0, "label": ["a", "a'", "b"]}
    run({"trials": 2, "solvers": [labelled], "grid": grid})

    def chosen(*words):
        # The command finds and prints the trial, and then cannot run a solver that has no file.
        return shlex.split(command("replay", "out.zarr", *words)[1])

    for spelling in SPELLINGS:
        assert {"label=b", "trial=1"} <= set(chosen(*spelt(spelling, "label", "b", "trial", 1)))
    assert "label=a'" in chosen("label=a'", "trial=0")
    for words in (["trial=0", "trial=1"], ["trial"], ["trial="], ["=0"]):
        assert "give each key once" in command("replay", "out.zarr", *words)[2]


def test_a_value_may_hold_equals_signs_spaces_and_commas():
    (pair,) = parse_pairs(["solver=slow, with tau=0,"])
    assert (pair.key, pair.value) == ("solver", "slow, with tau=0")


def test_design_takes_the_last_of_a_repeated_key_and_retrieve_refuses_it(command):
    assert "seed 2" in command("design", "seed=1", "seed=2", "--shape", 8, "--out", "d.npz")[1]
    with pytest.raises(ValueError, match="real=false: give each setting once"):
        solver_settings(["real=true", "real=false"])
