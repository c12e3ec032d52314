import functools
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import campaign
import tasks
from campaign import InputError, Spec
from tests.campaign.support import assert_right, snapshot, spec, write_spec

EXAMPLES = Path(__file__).parents[3] / "examples"
ECHO = """
import tasks
from helper import BASE

def solve(design, intensities, *, step=1, word="a", flag=False, rng):
    import late
    count = BASE + late.EXTRA + 100 * step + 10 * len(word) + flag
    assert type(step) is int
    return tasks.Estimate(rng.standard_normal(design.M), iterations=count)
"""
COUNTER = """
import helper, tasks

def solve(design, z, *, more=0):
    return tasks.Estimate(z[:design.M], iterations=helper.N + more)
"""


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True, parents=True)
        Path(name).write_text(text)


@pytest.mark.drill
def test_files_and_modules_reach_workers_that_lack_them(run):
    write({"a/mine.py": ECHO, "a/helper.py": "BASE = 1000", "a/late.py": "EXTRA = 0"})
    write({"b/mine.py": ECHO, "b/helper.py": "BASE = 2000", "b/late.py": "EXTRA = 5000"})
    inner = ECHO.replace("from helper", "from .helper").replace("import late", "from . import late")
    write({"pack/__init__.py": "", "pack/inner.py": inner})
    write({"pack/helper.py": "BASE = 3000", "pack/late.py": "EXTRA = 0"})
    solvers = ["a/mine.py:solve", "./b/mine.py:solve", "pack.inner:solve"]
    grid = {"step": "2:1:3", "word": ["xy", "12:4"], "flag": [True, False]}
    checked = Spec.load(write_spec(spec(2, solvers, **grid)))
    for name in ("a", "b", "pack"):
        shutil.rmtree(name)
    ds = run(checked)
    base = xr.DataArray([1000, 7000, 3000], dims="solver")
    wanted = base + 100 * ds["step"] + 10 * ds["word"].str.len() + ds["flag"]
    assert (ds["iterations"] == wanted).all()
    # The generator depends on the trial, and on neither the solver nor its settings.
    assert len(np.unique(ds["error"])) == 2 * 2
    assert not {"helper", "late", "pack"} & set(sys.modules)
    xr.testing.assert_identical(xr.open_zarr("out.zarr").load(), ds)


@pytest.mark.drill
def test_a_solver_cannot_alter_what_the_next_one_sees(run):
    def a_vandal(design, intensities):
        intensities[:] = 0
        for array in (design.frame.matrix, design.edges):
            array.flags.writeable = True
            array[:] = 0
        return np.ones(design.M)

    ds = run(spec(solvers=[a_vandal, "procedure_b"], sigma=[0, 0.1]))
    assert (ds["status"] == 1).all()
    assert_right(ds.sel(solver=["procedure_b"]))
    found = campaign.replay("out.zarr", solver=a_vandal, M=4, sigma=0, trial=0)
    assert found.estimate.x.tolist() == [1] * 4


@pytest.mark.drill
def test_an_edit_is_refused_until_that_solver_alone_is_redone(run):
    write({"mine.py": COUNTER, "helper.py": "N = 1"})
    content = spec(solvers=["mine.py:solve", "procedure_b"])
    first, lazy = run(content), campaign.load("out.zarr")
    assert (
        campaign.replay("out.zarr", solver="mine.py:solve", M=4, trial=0).estimate.iterations == 1
    )
    before = snapshot("out.zarr")
    write({"helper.py": "N = 2"})
    with pytest.raises(InputError, match=r"--redo mine\.py:solve"):
        run(content)
    with pytest.raises(InputError, match="has changed"):
        campaign.replay("out.zarr", solver="mine.py:solve", M=4, trial=0)
    assert snapshot("out.zarr") == before
    second = run(content, redo="mine.py:solve")
    assert (second["iterations"].sel(solver="mine.py:solve") == 2).all()
    xr.testing.assert_equal(second.sel(solver="procedure_b"), first.sel(solver="procedure_b"))
    with pytest.raises(campaign.RunError, match="Load it again"):
        lazy.load()

    write({"helper.py": "open('ran', 'w')"})
    campaign.merge(["out.zarr"], "merged.zarr").load()
    campaign.status("merged.zarr")
    assert not Path("ran").exists()


NOTEBOOK = """
import numpy as np
TABLE = np.arange(3)
class Rule:
    def apply(self, z): return z * 2
def helper(z): return Rule().apply(z) + TABLE[1]
def solve(design, z, *, step=0.1): return helper(z)[:design.M]
"""


def in_notebook(text):
    namespace = {"__name__": "__main__"}
    exec(text, namespace)
    return Spec(**spec(solvers=[namespace["solve"]]))


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("TABLE =", "# a comment\nunused = 1\nTABLE =", True),
        ("arange(3)", "arange(1, 4)", False),
        ("z * 2", "z * 3", False),
        ("+ TABLE", "- TABLE", False),
        ("0.1", "0.2", False),
    ],
)
def test_a_functions_hash_follows_what_it_uses(old, new, same):
    assert (in_notebook(NOTEBOOK) == in_notebook(NOTEBOOK.replace(old, new))) is same


@pytest.mark.drill
def test_a_function_from_a_module_that_workers_lack_is_sent_whole(run, monkeypatch, folder):
    write({"lab_helper.py": "N = 41", "lab.py": COUNTER.replace("helper", "lab_helper")})
    monkeypatch.syspath_prepend(folder)
    import lab

    ds = run(spec(solvers=[functools.partial(lab.solve, more=1)]))
    assert (ds["solver"].item(), (ds["iterations"] == 42).all()) == ("solve", True)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (None, "No such file"),
        ("def solver(d, z): ...", 'Did you mean "solver"'),
        ("def solve(d, z) ...", "not valid Python"),
        ("\nimport no_such_library", "ModuleNotFoundError at line 2"),
        ("solve = 3", "not a function"),
        ("def solve(d): ...", "cannot be called as a solver"),
        ("def solve(d, z, *, noise=1): ...", "Rename the parameter"),
        ("def solve(d, z, *, step): ...", 'needs "step"'),
        ("import campaign\ncampaign.Spec.load('noiseless')", "__main__"),
    ],
)
def test_a_bad_solver_is_refused_with_the_cause(text, said):
    if text:
        write({"mine.py": text})
    with pytest.raises(InputError, match=said):
        Spec(**spec(solvers=["mine.py:solve"]))


@pytest.mark.drill
def test_the_example_solver_recovers_signals(run):
    found = Spec.load(EXAMPLES / "own_solver.toml")
    label = next(name for name in found.solvers if ":" in name)
    ds = run(spec(5, [str(EXAMPLES / label)], M=8, sigma=0, steps=600))
    assert ds["error"].max() < 1e-6
    assert isinstance(campaign.replay("out.zarr", M=8, trial=0).estimate, tasks.Estimate)
