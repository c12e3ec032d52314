"""A run in the background of a real kernel."""

import base64
import io
from pathlib import Path

import nbformat
import psutil
import pytest
from nbclient import NotebookClient
from PIL import Image

import campaign
from tests.campaign.support import GATED_SOLVER, alive, assert_right, done, until

pytestmark = pytest.mark.drill

SETUP = """
import os, pathlib, signal, threading
import analysis, campaign
from tests.campaign.support import done, until

grid = {"M": 8, "r": 3, "c": 6, "sigma": [0.01, 0.1, 1]}
spec = {"seed": 5, "trials": 5000, "solvers": ["mine.py:solve"], "grid": grid}
local = {"workers": 1, "dashboard": "127.0.0.1:0"}
"""
START = "run = campaign.start(spec, 'out.zarr', **local)"
PLOT = """
until(lambda: (run.load().status > 0).sum("trial").min() > 3)
analysis.plot_error(run.load())
"""
# Jupyter interrupts a cell with this signal to the kernel's process group.
INTERRUPT = """
threading.Timer(0.5, os.killpg, (os.getpgrp(), signal.SIGINT)).start()
try:
    run.result()
except KeyboardInterrupt:
    count = done("out.zarr")
until(lambda: done("out.zarr") > count + 30)
run.done()
"""
FAIL = """
def broken(design, intensities):
    print("<i>printed</i> by the solver")
    raise ValueError("<script>alert(1)</script> costs $1 or $2")

failing = campaign.start(spec | {"solvers": [broken]}, "<b>.zarr", progress=False, **local)
"""
AWAIT = """
pathlib.Path("open").touch()
ds = await campaign.start(spec | {"trials": 4}, "small.zarr", **local)
int(ds.status.sum())
"""


def execute(*cells, after_cell=lambda kernel: None):
    """The cells of a notebook that has been run, and whose kernel has been shut down."""
    Path("mine.py").write_text(GATED_SOLVER.format(gate=str(Path("open").absolute())))
    root = f"import sys; sys.path.append({str(Path(__file__).parents[3])!r})"
    sources = [root + SETUP, *cells]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    client = NotebookClient(notebook, timeout=400, startup_timeout=200)
    client.km = client.create_kernel_manager()
    client.km.ip = "127.0.0.1"
    client.km.shutdown_wait_time = 200
    client.on_cell_executed = lambda **_: after_cell(psutil.Process(client.km.provisioner.pid))
    client.execute(cleanup_kc=True)
    nbformat.write(notebook, "executed.ipynb")
    return notebook.cells[1:]


def only(cell, kind="text/plain"):
    (output,) = cell.outputs
    return output.data[kind]


def test_a_notebook_starts_a_campaign_plots_while_it_runs_and_cancels_it():
    started, plotted, interrupted, cancelled, failed, waited, awaited = execute(
        START, PLOT, INTERRUPT, "run.cancel()", FAIL, "until(failing.done)", AWAIT
    )
    count = done("out.zarr")
    assert only(started).startswith(f"out.zarr: cancelled, with {count:,} of 15,000 trials")
    assert f'<progress value="{count}" max="15000"' in only(started, "text/html")
    picture = Image.open(io.BytesIO(base64.b64decode(only(plotted, "image/png"))))
    assert len(picture.getcolors(1 << 24)) > 50
    assert (only(interrupted), only(cancelled), only(waited)) == ("False", "True", "True")
    assert campaign.status("out.zarr")["failed"] == 0
    assert_right(campaign.load("out.zarr").isel(trial=slice(10)), stand_in="procedure_b")

    page = only(failed, "text/html")
    assert all(text in page for text in ("&lt;b&gt;.zarr: failed", "&lt;script", "&lt;i&gt;print"))
    assert not any(tag in page for tag in ("<script", "<b>", "<i>"))
    progress, result = (output.data["text/plain"] for output in awaited.outputs)
    assert progress.startswith("small.zarr: finished, with 12 of 12 trials")
    assert result == "12"


def test_progress_moves_under_later_cells_and_a_shutdown_ends_the_run():
    family = []
    started, _ = execute(
        START,
        "until(lambda: done('out.zarr') > 100)",
        after_cell=lambda kernel: family.extend(kernel.children(recursive=True)),
    )
    assert "of 15,000 trials" in only(started).splitlines()[0]
    assert len(family) >= 2
    until(lambda: not any(map(alive, family)))
    assert not Path(".out.zarr.owner").exists()
    assert done("out.zarr") > 100
