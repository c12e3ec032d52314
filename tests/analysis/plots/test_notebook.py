"""A figure as the last line of a cell, in a real kernel."""

import base64
import io
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from PIL import Image

CELLS = [
    "import sys, matplotlib, analysis\n"
    "from tests.analysis.synthetic import noisy\n"
    "ds, before = noisy({'a': 1}, trials=3, sigma=[0.1, 1]), repr(matplotlib.rcParams)",
    "analysis.plot_error(ds)",
    "repr(matplotlib.rcParams) == before, 'matplotlib.pyplot' in sys.modules",
    "%matplotlib inline\nanalysis.plot_signal([1, 1j])",
]


@pytest.mark.drill
def test_a_figure_shows_once_with_or_without_pyplot():
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(c) for c in CELLS])
    root = {"metadata": {"path": str(Path(__file__).parents[3])}}
    client = NotebookClient(notebook, timeout=200, startup_timeout=200, resources=root)
    client.km = client.create_kernel_manager()
    client.km.ip = "127.0.0.1"
    _, plain, state, inline = client.execute(cleanup_kc=True).cells
    for cell in (plain, inline):
        (output,) = (output for output in cell.outputs if output.output_type != "stream")
        picture = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
        assert picture.width > 400
        assert len(picture.getcolors(1 << 24)) > 50
    assert state.outputs[0].data["text/plain"] == "(True, False)"
