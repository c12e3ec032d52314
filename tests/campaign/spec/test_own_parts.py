"""A user's own graphs, frames, signals and noise, from functions and from files."""

import random
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy

import campaign
from campaign import InputError
from tests.campaign.support import assert_same, snapshot, spec

EXAMPLES = Path(__file__).parents[3] / "examples"
MINE = """
import numpy as np

def scaled(design, *, gain=1.0, rng):
    return gain * (rng.standard_normal(design.M) + 1j)

def flat(design, x, sigma, *, floor=0.0):
    return design.measure(x) + floor

def size(design, x, intensities, estimate):
    return abs(x.imag).mean()

def offset(design, x, intensities, estimate):
    return (intensities - design.measure(x)).mean()
"""


def test_the_example_runs_on_workers_that_lack_its_file(run, folder):
    shutil.copytree(EXAMPLES, "copy")
    loaded = campaign.Spec.load("copy/own_parts.toml")
    (folder / "copy").rename("away")
    loaded.trials = 4
    ds = run(loaded)
    mine = ds.sel(c=6, r=3, graph="own_parts.py:small_world", frame="own_parts.py:sparse")
    for name in ("error", "peak_error", "misfit"):
        typical = mine[name].sel(density=1).median("trial").squeeze()
        assert typical.sel(bits=4) > 5 * typical.sel(bits=8) > 25 * typical.sel(bits=16) > 0
    assert campaign.status("out.zarr")["done"] == campaign.status("out.zarr")["total"] == 24 * 4

    (folder / "away").rename("copy")
    at = {name: mine[name].item() for name in ("c", "r", "graph", "frame")}
    again = campaign.replay("out.zarr", **at, density=0.2, bits=8, trial=3)
    assert np.mean(again.design.vectors == 0) == pytest.approx(0.8, abs=0.03)
    assert again.result["peak_error"] == pytest.approx(again.stored["peak_error"])


def test_a_copy_of_a_noise_model_meets_the_same_instances(run):
    def copy(design, x, sigma, *, rng):
        return design.measure(x) + rng.normal(0, sigma / design.M, design.N)

    ds = run(spec(20, noise=[copy, "intensity_relative"], sigma=[0, 0.1]))
    ours, theirs = ds.sel(noise="intensity_relative"), ds.sel(noise="copy")
    np.testing.assert_array_equal(ours["measurements"], theirs["measurements"])
    np.testing.assert_allclose(ours["error"], theirs["error"], rtol=1e-6, atol=1e-10)


def test_settings_reach_their_parts_and_results_lie_at_their_labels(run):
    Path("mine.py").write_text(MINE)
    parts = {"signal": ["gaussian", "mine.py:scaled"], "noise": ["field", "mine.py:flat"]}
    options = {"metrics": ["mine.py:size", "mine.py:offset"]}
    first = run(spec(2, options=options, sigma=0, **parts))
    swept = spec(2, options=options, sigma=0, gain=[0.5, 1, 3], floor=[0, 0.25], **parts)
    ds = run(swept)
    assert_same(ds, run(swept, "fresh.zarr"))
    assert_same(ds.sel(gain=1, floor=0, drop=True), first)
    assert abs(ds["size"].sel(signal="mine.py:scaled") - ds["gain"]).max() < 1e-12
    assert abs(ds["offset"].sel(noise="mine.py:flat") - ds["floor"]).max() < 1e-12
    assert (ds["size"].sel(signal="gaussian").diff("gain") == 0).all()
    assert campaign.status("out.zarr")["done"] == 2 * 2 * (1 + 3) * (1 + 2)


@pytest.mark.drill
def test_a_setting_is_shared_by_a_signal_and_a_solver(run):
    def constant(design, *, level=1.0):
        return np.full(design.M, level)

    def guess(design, intensities, *, level=1):
        return np.full(design.M, level)

    ds = run(spec(1, [guess], signal=[constant, "gaussian"], level=[2, 5]))
    assert ds["error"].sel(signal="constant").max() < 1e-15
    assert (ds["error"].sel(signal="gaussian").diff("level") > 0).all()


def test_every_form_of_graph_and_frame_gives_the_same_design(run):
    def pairs(n, c):
        return sorted((i, j) for i in range(n) for j in range(i + 1, min(i + 3, n)))

    def adjacency(n, c):
        return scipy.sparse.csr_array(nx.to_numpy_array(nx.Graph(pairs(n, c))))

    def network(n, c):
        return nx.Graph(pairs(n, c))

    F = np.random.default_rng(0).standard_normal((12, 8)).view(complex)

    def vectors(M, n):
        return F.conj().T

    def operator(M, n):
        return scipy.sparse.linalg.aslinearoperator(F)

    np.save("F.npy", F)
    np.save("x.npy", x := np.array([1, 2j, -1, 0.5]))
    Path("edges.csv").write_text("from,to\n" + "".join(f"{i},{j}\n" for i, j in pairs(12, 0)))
    graphs, frames = [pairs, adjacency, network, "edges.csv"], [vectors, operator, "F.npy"]

    def checksum(design, x, intensities, estimate):
        return intensities @ np.arange(design.N)

    options = {"metrics": [checksum]}
    ds = run(spec(1, options=options, M=4, sigma=0, graph=graphs, frame=frames, signal="x.npy"))
    b = F @ x / np.linalg.norm(x)
    turns = np.exp(-2j * np.pi * np.arange(3) / 3)
    z = abs(np.concatenate([b, *(b[i] + turns * b[j] for i, j in pairs(12, 0))])) ** 2
    np.testing.assert_allclose(ds["checksum"], z @ np.arange(len(z)))
    assert ds["error"].max() < 1e-8


def test_each_trial_draws_its_own_rows_of_a_matrix(run):
    np.save("F.npy", F := np.random.default_rng(0).standard_normal((40, 8)).view(complex))
    run({"trials": 2, "solvers": ["procedure_b"], "grid": {"frame": "F.npy", "r": 3, "c": 6}})
    drawn = [campaign.replay("out.zarr", trial=k).design.vectors.conj().T for k in (0, 1)]
    rows = [{tuple(row) for row in matrix} for matrix in (*drawn, F)]
    assert rows[0] != rows[1] and rows[0] | rows[1] <= rows[2] and len(rows[0]) == 12
    with pytest.raises(InputError, match="has 40 rows, and n = 44"):
        campaign.Spec(**spec(M=4, r=11, frame="F.npy"))


def test_a_faulty_part_is_named_and_costs_only_its_own_trials(run):
    def looped(n, c):
        return [(0, 0)]

    def turned(M, n):
        return np.ones((n, M))

    def raising(design):
        raise KeyError("gone")

    def silent(design, x, sigma):
        pass

    bad = {"graph": looped, "frame": turned, "signal": raising, "noise": silent}
    content = spec(1, M=4)
    content["grid"] = [content["grid"], *(content["grid"] | {k: part} for k, part in bad.items())]
    run(content)
    found = campaign.status("out.zarr")
    assert (found["done"], found["failed"], found["not_run"]) == (1, 4, 0)
    said = " ".join(failure["message"] for failure in found["failures"])
    for words in (
        "The graph looped returned what cannot be used: edges[0] = (0, 0) is a self-loop",
        "must be (M, n) = (4, 12), a column for each vector. Transpose it.",
        "The signal raising raised KeyError: 'gone'",
        "The noise model silent returned None",
    ):
        assert words in said
    at = {"graph": "erdos_renyi", "frame": "gaussian", "noise": "field"}
    assert isinstance(
        campaign.replay("out.zarr", **at, signal=raising).exception.__cause__, KeyError
    )


def test_an_edit_is_noticed_in_the_part_that_it_touches_and_redone(run):
    Path("mine.py").write_text(MINE)
    content = spec(2, signal=["gaussian", "mine.py:scaled"], noise="mine.py:flat")
    before = run(content)
    Path("mine.py").write_text(MINE.replace("+ 1j", "+ 2j") + "\n\ndef more():\n    pass\n")
    untouched = snapshot("out.zarr")
    with pytest.raises(
        InputError, match=r"code of mine.py:scaled differs.* --redo mine.py:scaled$"
    ):
        run(content)
    assert snapshot("out.zarr") == untouched
    with pytest.raises(InputError, match="has changed since"):
        campaign.replay("out.zarr", M=4, signal="mine.py:scaled", trial=0)
    after = run(content, redo="mine.py:scaled")
    assert after.sel(signal="gaussian").equals(before.sel(signal="gaussian"))
    assert (after["error"] != before["error"]).sel(signal="mine.py:scaled").all()
    assert_same(after, run(content, "fresh.zarr"))


def test_opening_a_store_runs_no_code(run):
    Path("mine.py").write_text(f"open({str(Path.cwd() / 'ran')!r}, 'w')\n{MINE}")
    run(spec(1, options={"metrics": ["mine.py:size"]}, signal="mine.py:scaled"))
    Path("ran").unlink()
    assert campaign.merge(["out.zarr"], "copy.zarr")["size"].mean() == 1
    assert campaign.status("copy.zarr")["done"] == 2 and not Path("ran").exists()


@pytest.mark.drill
def test_data_files_are_sent_and_hashed(run, folder):
    (folder / "study" / "data").mkdir(parents=True)
    np.save("study/data/x.npy", np.arange(4.0))
    Path("study/gain.txt").write_text("2")
    Path("study/mine.py").write_text(
        "import numpy as np, pathlib\n"
        "GAIN = float(pathlib.Path(__file__).with_name('gain.txt').read_text())\n"
        "def measured(design):\n    return GAIN * np.load('data/x.npy')\n"
        "def total(design, x, z, estimate):\n    return x.real.sum()\n"
    )
    text = 'trials = 1\nsolvers = "procedure_b"\nmetrics = "mine.py:total"\n{}\n[grid]\n'
    text += 'M = 4\nr = 3\nc = 6\nsignal = "mine.py:measured"\n'
    Path("study/spec.toml").write_text(text.format(""))
    run("study/spec.toml")
    assert 'files = ["NAME"]' in campaign.status("out.zarr")["failures"][0]["message"]

    Path("study/spec.toml").write_text(text.format('files = ["data", "*.txt"]'))
    loaded = campaign.Spec.load("study/spec.toml")
    Path("study").rename("away")
    assert run(loaded)["total"].item() == 12
    Path("away").rename("study")
    assert campaign.replay("out.zarr").result["total"] == 12
    Path("study/gain.txt").write_text("3")
    with pytest.raises(InputError, match=r"the data file gain\.txt of"):
        run("study/spec.toml")
    assert run("study/spec.toml", redo="gain.txt")["total"].item() == 18


@pytest.mark.drill
def test_the_global_generators_are_seeded_for_each_trial(run):
    def noisy(design):
        return np.random.randn(design.M) + random.random()  # noqa: NPY002

    def guess(design, intensities):
        return np.random.randn(design.M) + random.random()  # noqa: NPY002

    content = spec(3, [guess], signal=noisy)
    ds = run(content)
    assert_same(ds, run(content, "again.zarr"))
    assert len(np.unique(ds["error"])) == 6 and ds["error"].min() > 1e-3
    state = random.getstate()
    again = campaign.replay("out.zarr", M=4, trial=1, solver=guess, signal=noisy)
    assert (again.result["error"], random.getstate()) == (again.stored["error"], state)


@pytest.mark.parametrize(
    ("parameters", "said"),
    [
        ("n, c, steps=3", r"only those after a \* are settings. Write def ring\(n, c, \*, steps="),
        ("n, c, steps", r"with a \* before any settings, as in def ring\(n, c, \*,"),
    ],
)
def test_a_setting_without_the_star_gets_a_hint(parameters, said):
    Path("mine.py").write_text(f"def ring({parameters}):\n    pass\n")
    with pytest.raises(InputError, match=said):
        campaign.Spec(**spec(graph="mine.py:ring", steps=[1, 2]))
