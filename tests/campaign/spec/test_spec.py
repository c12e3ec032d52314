import codecs
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from campaign import InputError, Spec, presets
from tests.campaign.support import spec

CLEAN = """# café
seed = 7
trials = 20
solvers = ["procedure_b", "oracle_all"]

[grid]
M = [16, 32]
r = 3
c = "1:0.1:1.4"
sigma = [0.1, 0.3]
noise = "field"
alpha = 0.99
"""


def read(data):
    Path("a.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return Spec.load("a.toml")


def test_a_clean_file_means_what_it_says():
    found = read(CLEAN)
    assert (found.seed, found.trials, found.solvers) == (7, 20, ("oracle_all", "procedure_b"))
    assert found.grid == {
        "M": (16, 32),
        "r": (3.0,),
        "c": (1.0, 1.1, 1.2, 1.3, 1.4),
        "sigma": (0.1, 0.3),
        "noise": "field",
        "graph": "erdos_renyi",
        "frame": "gaussian",
        "growth": "linear",
        "signal": "gaussian",
        "alpha": 0.99,
    }


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.upper(),
        CLEAN.lower(),
        CLEAN.replace("sigma", "σ"),
        CLEAN.replace("[16, 32]", "[32.0, 16, 16.0]"),
        CLEAN.replace("[16, 32]", "[16,32]"),
        CLEAN.replace("[0.1, 0.3]", '["0.30000000000000004", " 1e-1", 0.3]'),
        CLEAN.replace("20", '"20"').replace("0.99", '"0.99"').replace("7", "7.0"),
        CLEAN.replace("1:0.1:1.4", " 1 : 0.1 : 1.4 "),
        CLEAN.replace('"1:0.1:1.4"', '["1.4:-0.1:1.2", 1, 1.1]'),
        CLEAN.replace('"oracle_all"', '"Oracle-All", "procedure_b"'),
    ],
    ids=lambda data: "",
)
def test_every_spelling_is_the_same_campaign(data):
    assert repr(read(data)) == repr(read(CLEAN))


def test_python_values_are_the_same_campaign():
    grid = {
        "M": range(16, 33, 16),
        "r": np.int64(3),
        "c": np.arange(1, 1.45, 0.1),
        "sigma": np.array([0.1, 0.3], np.float32),
        "alpha": np.array(0.99),
    }
    found = Spec(seed=7, trials=np.int32(20), solvers={"oracle_all", "procedure_b"}, grid=grid)
    assert found == read(CLEAN)
    assert repr(found) == repr(read(CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("sigma", "sigam", ['[grid] has no key "sigam"', 'Did you mean "sigma"?']),
        ("trials", "trails", ['Did you mean "trials"?']),
        ("procedure_b", "procedur_b", ['Did you mean "procedure_b"?']),
        ('"field"', '"feild"', ["noise", 'Did you mean "field"?']),
        ("alpha = 0.99", "gamma = 0.5", ["gamma", "amplitude_flow"]),
        ("alpha = 0.99", "timeout = 5", ["Move it above [grid]"]),
        ("seed = 7", "sigma = 1", ["Move it under [grid]"]),
        ("0.99", "0,99", ["alpha", "decimal comma"]),
        ("0.99", '"0,99"', ["alpha", "decimal point"]),
        ("0.1, 0.3", "0,1, 0,3", ["sigma", "decimal comma"]),
        ("0.1, 0.3", "0,1,0,3", ["sigma", "decimal comma"]),
        ("0.1, 0.3", "0,1; 0,3", ["sigma", "decimal comma"]),
        ("1:0.1:1.4", "1:0,1:1,4", ["c", "decimal point"]),
        ('"1:0.1:1.4"', "1:0.1:1.4", ["c =", "without quotes"]),
        ("[16, 32]", "10:10:30", ["M", "quote"]),
        ("1:0.1:1.4", "1:0:2", ["[grid] c", "step of zero"]),
        ("1:0.1:1.4", "1:10:2", ["[grid] c", "start:step:stop"]),
        ("1:0.1:1.4", "1:2", ["[grid] c", "start:step:stop"]),
        ('"field"', "field", ["noise", "without quotes"]),
        ('"field"', "\u201cfield\u201d", ["noise", "curly"]),
        ("0.1, 0.3", "-0.1", ["[grid] sigma", "negative"]),
        ("0.1, 0.3", "nan", ["[grid] sigma", "finite"]),
        ("0.1, 0.3", "", ["[grid] sigma", "empty"]),
        ("0.1, 0.3", "[0.1]", ["[grid] sigma", "not a number"]),
        ("r = 3", "r = true", ["[grid] r", "not a number"]),
        ("r = 3", "r = 0.01", ["[grid] r", "no vertices"]),
        ("r = 3", "", ['needs "r"']),
        ("r = 3", "r = 3\nR = 2", ["twice"]),
        ("r = 3", "r = 3\nr = 2", ["twice"]),
        ("[16, 32]", "16.5", ["[grid] M", "whole"]),
        ("0.99", "1.5", ["[grid] alpha", "from 0 to 1"]),
        ('"1:0.1:1.4"', "49", ["[grid] c", "M = 16", "above n = 48"]),
        ("alpha = 0.99", 'graph = "regular"', ["[grid] c", "nearest"]),
        ('"field"', '"poisson"', ["[grid] noise", "oracle_all", "field"]),
        ("alpha = 0.99", 'signal = "none.npy"', ["[grid] signal", "none.npy"]),
        ("20", "0", ["trials", "at least 1"]),
        ("seed = 7", "precision = 2", ["precision", "0.02"]),
        ("seed = 7", "timeout = -1", ["timeout", "above 0"]),
        ("20", "1e30", ["trials", "limit"]),
        ("20", "90_000_000", ["trials in all", "limit"]),
        ("1:0.1:1.4", "0:1e-300:1", ["[grid] c", "limit"]),
        ("r = 3", 'r = "1:0.0001:1.9999"\ngrowth = ["log", "linear"]', ["designs", "limit"]),
        ("[16, 32]", "10_000_000", ["[grid] M", "GiB"]),
        ("# café", "#" * 2_000_000, ["1 MiB"]),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_spec_gets_one_message_and_leaves_nothing(old, new, words, command, folder):
    Path("a.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    status, output, errors = command("run", "a.toml")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert errors.startswith("a.toml: ")
    assert all(word.lower() in errors.lower() for word in words), errors
    assert [path.name for path in folder.iterdir()] == ["a.toml"]


def test_help_and_refusals_load_no_heavy_library():
    Path("a.toml").write_text(CLEAN.replace("sigma", "sigam"), encoding="utf-8")
    code = (
        "import sys; from campaign.cli import main; main(['--help']); main(['run', 'a.toml']); "
        "print({'numba', 'dask', 'zarr', 'xarray', 'scipy.linalg'} & set(sys.modules))"
    )
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert found.stdout.splitlines()[-1] == "set()"


def test_a_signal_file_sets_M():
    np.save("x.npy", np.arange(6).reshape(2, 3) * 1j)
    grid = {"r": 3, "c": 4, "signal": "./x.npy"}
    found = Spec(trials=1, solvers="refined", grid=grid)
    assert (found.grid["M"], found.grid["signal"]) == ((6,), "x.npy")
    with pytest.raises(InputError, match="M can only be 6"):
        Spec(trials=1, solvers="refined", grid=grid | {"M": 8})


def test_a_list_of_one_is_an_axis_and_a_setting_has_its_solvers_type():
    found = Spec(**spec(solvers=["refined", "procedure_b"], kappa=[1], max_iterations="50.0"))
    assert repr((found.grid["kappa"], found.grid["max_iterations"])) == "((1.0,), 50)"


@pytest.mark.parametrize("name", [None, *presets.paths()])
def test_new_prints_a_spec_that_loads(name, command):
    status, output, _ = command("new", *filter(None, [name]))
    assert status == 0
    assert read(output) == Spec.load(name or presets.TEMPLATE)


def test_the_noiseless_preset_has_the_papers_trial_count():
    found = Spec.load("noiseless")
    assert found.trials * np.prod([len(found.grid[key]) for key in "Mrc"]) == 12_870
