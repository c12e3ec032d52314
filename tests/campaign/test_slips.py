"""Notebooks, and modules of the user's that have our names."""

from pathlib import Path

import nbclient
import nbformat
import pytest

from tests.campaign.support import Process

CELLS = [
    """
import functools, numba, numpy as np
import analysis, campaign, tasks

@functools.cache
def fibonacci(k):
    return k if k < 2 else fibonacci(k - 1) + fibonacci(k - 2)

@numba.njit
def total(z):
    return np.sort(z).cumsum()[-1] + np.random.rand()

def cached(design, intensities):
    return tasks.retrieve(design, intensities).x * fibonacci(2)

def compiled(design, intensities):
    return np.full(design.M, total(intensities))

grid = {"M": 8, "r": 3, "c": 6, "sigma": [0.01, 0.1]}
spec = {"trials": 40, "solvers": [cached, compiled], "grid": grid}
ds = campaign.run(spec, "out.zarr", scheduler=ADDRESS).load()
assert (ds["status"] == 1).all() and ds["error"].sel(solver="cached").max() < 0.1
again = campaign.replay("out.zarr", sigma=0.1, solver=compiled, trial=3)
assert again.result["error"] == again.stored["error"]
""",
    "analysis.plot_error(ds)",
    "analysis.advise(ds, sigma=0.1, error=0.2)",
    'campaign.run(spec | {"trails": 3})',
]


@pytest.mark.drill
def test_in_a_real_kernel(client):
    cells = [f"ADDRESS = {client.scheduler.address!r}", *CELLS]
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    runner = nbclient.NotebookClient(book, allow_errors=True, timeout=230, startup_timeout=120)
    runner.create_kernel_manager().ip = "127.0.0.1"
    runner.execute()
    ran, figure, advice, mistake = (cell.outputs for cell in book.cells[1:])
    assert [output for output in ran if output.output_type == "error"] == []
    assert "image/png" in figure[-1].data
    assert advice[-1].data["text/plain"].startswith("Goal: error under 0.2")
    assert mistake[-1].traceback == [
        'InputError: the spec: the top level has no key "trails". Did you mean "trials"?'
    ]


@pytest.mark.drill
def test_compiling_is_neither_timed_nor_timed_out(run):
    """Compiling is made to last, so that this holds on a machine of any speed."""
    Path("mine.py").write_text(
        "import time, numba, numba.extending, numpy as np\n"
        "def one(): ...\n"
        "@numba.extending.overload(one)\n"
        "def slowly():\n    time.sleep(2.5)\n    return lambda: 1.0\n"
        "helper = numba.njit(lambda: one())\n"
        "def solve(design, z):\n    return np.full(design.M, helper())\n"
    )
    grid = {"M": 4, "r": 3, "c": 6}
    ds = run({"trials": 1, "timeout": 2, "solvers": ["mine.py:solve"], "grid": grid})
    assert ds["status"].item() == 1


@pytest.mark.parametrize(
    ("mine", "script"),
    [
        ("tasks.py", "import campaign; campaign.load"),
        ("analysis.py", "import campaign; campaign.run"),
        ("analysis.py", "from campaign.cli import main; main(['list'])"),
        ("campaign/__init__.py", "import tasks"),
        ("campaign.py", "import analysis"),
    ],
)
@pytest.mark.drill
def test_a_module_that_shadows_ours_is_named_in_one_line(mine, script):
    Path(mine).parent.mkdir(exist_ok=True)
    Path(mine).write_text("")
    Path("script.py").write_text(script)
    with Process("script.py") as process:
        process.wait(120)
    (line,) = [line for line in process.output.splitlines() if "shadows polarphase" in line]
    assert f"{Path(mine).parts[0]} shadows polarphase's package" in line
