"""Metrics that give vectors are stored, resumed, extended and merged like any variable."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import campaign
import tasks
from campaign.plan.disk_space import refuse_if_too_large
from campaign.plan.shard import WHOLE
from campaign.store import chunks
from tasks.instance import Recipe
from tests.campaign.support import Process, snapshot, spec, write_spec


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """A chunk holds only a few vectors, so that these small stores have many."""
    monkeypatch.setattr(chunks, "VECTOR_CHUNK_BYTES", 400)


def ramp(design, x, intensities, estimate, *, M, trial):
    """Its length depends on the trial, and from the fourth trial on it is complex."""
    values = 100 * M + trial + np.arange(trial + 1)
    return values * 1j if trial > 2 else values


def expected_ramps(ds):
    ramps = np.full((*ds["status"].shape, ds.sizes["ramp_index"]), np.nan, ds["ramp"].dtype)
    for k, M in enumerate(ds["M"].values):
        for trial in ds["trial"].values[: ramps.shape[-1]]:
            ramps[k, ..., trial, : trial + 1] = ramp(None, None, None, None, M=M, trial=trial)
    return ramps


@tasks.metric(dim="frequency", label="spectrum", units="V", better="higher")
def spectrum(design, x, intensities, estimate):
    return np.fft.fft(x)


def with_metrics(*metrics, trials=3, array_trials=None, solvers=("procedure_b",), **grid):
    options = {"metrics": list(metrics), "array_trials": array_trials}
    return spec(trials, solvers, options=options, **grid)


def assert_equal(found, wanted):
    xr.testing.assert_equal(found.drop_vars("seconds"), wanted.drop_vars("seconds"))


def test_estimates_and_signals_lie_along_entry_and_give_the_error(run):
    solvers = ["procedure_b", "cramer_rao"]
    metrics = ["estimate", "truth", spectrum]
    ds = run(with_metrics(*metrics, solvers=solvers, c=[0.5, 6], noise="intensity_relative"))
    xr.testing.assert_identical(xr.open_zarr("out.zarr").load(), ds)
    assert ds["estimate"].dims == (*ds["status"].dims, "entry")
    assert ds["entry"].values.tolist() == list(range(6))
    assert ds["spectrum"].attrs.items() >= {"units": "V", "better": "higher"}.items()

    signal = Recipe(M=4, r=3, c=6).draw(5, trial=2).signal
    truth = ds["truth"].sel(M=4, c=6, trial=2).squeeze()
    np.testing.assert_array_equal(truth, [[*signal, np.nan, np.nan]] * 2)
    assert (ds["truth"].count("entry") == ds["M"]).all()  # Even where there is no estimate.

    has_estimate = (ds["status"] == 1) & (ds["solver"] == "procedure_b")
    assert (ds["status"] == 2).any()
    assert (ds["estimate"].count("entry") == has_estimate * ds["M"]).all()
    squared_error = (abs(ds["estimate"] - ds["truth"]) ** 2).sum("entry", min_count=1)
    error = (squared_error / (abs(ds["truth"]) ** 2).sum("entry")) ** 0.5
    xr.testing.assert_allclose(error, ds["error"].where(has_estimate))
    found = ds["spectrum"].sel(M=4, c=6, trial=2, solver="procedure_b").squeeze()
    np.testing.assert_allclose(found, [*np.fft.fft(signal), np.nan, np.nan])


def test_a_vector_gains_length_and_type_as_a_campaign_is_extended(run):
    first = run(with_metrics(ramp, "truth", M=4))
    assert first["ramp"].dtype == float and first.sizes["ramp_index"] == 3
    np.testing.assert_array_equal(first["ramp"], expected_ramps(first))
    loaded, plain = campaign.load("out.zarr"), xr.open_zarr("out.zarr")

    larger = with_metrics(ramp, "truth", trials=5, M=[3, 4, 6], sigma=[0.1, 0.2])
    extended = run(larger)
    np.testing.assert_array_equal(extended["ramp"], expected_ramps(extended))
    assert_equal(extended, run(larger, "fresh.zarr"))
    xr.testing.assert_equal(xr.open_zarr("out.zarr").load(), extended)
    xr.testing.assert_equal(loaded.load(), first)
    for name in ("ramp", "truth"):  # Metadata from before must never show another cell's vectors.
        with pytest.raises((ValueError, RuntimeError)):
            plain[name].load()

    finished = snapshot("out.zarr")
    run(larger)
    assert snapshot("out.zarr") == finished


def test_vectors_are_added_to_a_finished_campaign_for_only_the_trials_asked(run, capsys):
    before = run(with_metrics(trials=40))
    capsys.readouterr()
    after = run(with_metrics(ramp, trials=40, array_trials=2))
    ran = int(capsys.readouterr().err.split("ran ")[1].split()[0])
    assert 4 <= ran < 80  # It stops once it has seen that the metric gives vectors.
    xr.testing.assert_equal(after[list(before)], before)
    np.testing.assert_array_equal(after["ramp"], expected_ramps(after))
    assert after.sizes["ramp_index"] == 2
    assert campaign.status("out.zarr")["unmeasured"] == {"ramp": 0}

    more = with_metrics(ramp, "estimate", trials=40, array_trials=4)
    assert_equal(run(more), run(more, "fresh.zarr"))
    assert "ran 8 trials" in capsys.readouterr().err
    kept = run(with_metrics(ramp, "estimate", trials=41, array_trials=1))  # Nothing is dropped.
    assert (kept["estimate"].notnull().any("entry").sum("trial") == 4).all()


@pytest.mark.parametrize("array_trials", [None, 2])
def test_shards_merge_into_the_whole(run, array_trials):
    content = with_metrics(ramp, "estimate", trials=6, array_trials=array_trials, alpha=[0.9, 1])
    content["solvers"].append("procedure_a")  # It ignores alpha, so its vectors are copied.
    for number in (3, 1, 2):
        run(content, f"{number}.zarr", shard=(number, 3))
    merged = campaign.merge(["3.zarr", "1.zarr", "2.zarr"], "all.zarr").load()
    assert_equal(merged, run(content))
    np.testing.assert_array_equal(merged["ramp"], expected_ramps(merged))
    assert campaign.status("all.zarr")["unmeasured"] == {"estimate": 0, "ramp": 0}


def test_a_store_that_keeps_no_vector_is_finished_too(run):
    content = with_metrics(ramp, trials=6, array_trials=2)
    run(content, shard="2/2")
    finished = snapshot("out.zarr")
    run(content, shard="2/2")
    assert snapshot("out.zarr") == finished


def test_vectors_that_are_no_longer_asked_for_are_not_missed(run):
    run(with_metrics("estimate", M=4))
    ds = run(with_metrics("estimate", array_trials=1))
    assert ds["estimate"].notnull().any("entry").sum("trial").values.ravel().tolist() == [3, 1]
    assert campaign.status("out.zarr")["notes"] == []


def test_an_adaptive_campaign_needs_room_only_for_the_trials_that_it_expects():
    content = with_metrics("estimate", "truth", trials=10**7, solvers=["procedure_a"], M=2**16)
    content["precision"] = 0.2
    content["grid"] |= {"frame": "masks", "r": 1, "c": 4}
    refuse_if_too_large(campaign.Spec(**content), Path("out.zarr").absolute(), WHOLE)
    del content["precision"]
    with pytest.raises(campaign.InputError, match="need about 20 TB"):
        refuse_if_too_large(campaign.Spec(**content), Path("out.zarr").absolute(), WHOLE)


def scorer():
    def score(design, x, intensities, estimate):
        return 1.0

    return score


def test_a_description_can_be_added_and_removed_without_solving_again(run):
    plain = run(with_metrics(scorer()))
    described = run(with_metrics(tasks.metric(better="higher")(scorer())))
    assert described["score"].attrs["better"] == "higher"
    xr.testing.assert_equal(described, plain)
    assert "better" not in run(with_metrics(scorer()))["score"].attrs


@pytest.mark.parametrize(
    ("describe", "message"),
    [
        (lambda: tasks.metric(better="more"), 'must be "lower" or "higher"'),
        (lambda: tasks.metric(dim="two words"), "must be a name"),
        (lambda: tasks.metric(label=3), "one line of text"),
        (lambda: tasks.metric("higher"), "by keyword"),
        (lambda: tasks.metric(Path().exists), "in its class"),
    ],
)
def test_a_bad_description_is_refused(describe, message):
    with pytest.raises(ValueError, match=message):
        describe()


def test_a_merge_fills_the_vectors_that_the_first_store_lacks(run):
    run(with_metrics(), "plain.zarr")
    wanted = run(with_metrics("estimate", ramp))
    assert_equal(campaign.merge(["plain.zarr", "out.zarr"], "both.zarr").load(), wanted)


def odd(design, x, intensities, estimate, *, trial):
    masked = np.ma.masked_array([1, 2], [True, False])
    return [np.nan, [], (np.nan, 1), 7, masked, np.array([True, False])][trial]


def test_a_number_or_no_value_among_vectors_is_an_answer(run):
    content = with_metrics(odd, trials=6, M=4)
    nan = np.nan
    wanted = [[nan, nan], [nan, nan], [nan, 1], [7, nan], [nan, 2], [1, 0]]
    run(with_metrics(odd, trials=1, M=4))
    early = campaign.load("out.zarr")
    assert early["odd"].dims == early["status"].dims
    np.testing.assert_array_equal(run(content)["odd"].squeeze(), wanted)
    assert early["odd"].isnull().all()
    finished = snapshot("out.zarr")
    run(content)
    assert snapshot("out.zarr") == finished


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"torn")])
def test_a_damaged_chunk_of_vectors_is_named_and_mended_alone(run, capsys, damage):
    content = with_metrics("estimate", trials=8)
    whole = run(content)
    file = sorted(Path("out.zarr/estimate").glob("c.*"))[1]
    damage(file)
    assert campaign.status("out.zarr")["damaged"] == [f"estimate/{file.name}"]
    with pytest.raises(campaign.RunError, match="damaged or missing"):
        campaign.load("out.zarr")["estimate"].load()
    capsys.readouterr()
    xr.testing.assert_equal(run(content), whole)
    assert "ran 4 trials" in capsys.readouterr().err


def test_vectors_that_a_killed_run_left_are_never_shown(run):
    """The vectors reached the disk and the status did not. A run without the metric follows."""
    run(with_metrics("estimate"))
    for file in Path("out.zarr/status").glob("c.*"):
        file.unlink()
    assert campaign.load("out.zarr")["estimate"].isnull().all()
    run(with_metrics())
    assert xr.open_zarr("out.zarr")["estimate"].isnull().all()
    assert campaign.status("out.zarr")["unmeasured"] == {"estimate": 6}


def crashes(design, intensities, *, trial):
    if trial == 20:
        os._exit(3)
    return np.full(design.M, trial + 1.0)


@pytest.mark.drill
def test_a_crash_costs_only_its_own_vectors(run):
    ds = run(with_metrics("estimate", trials=30, solvers=[crashes], M=4)).squeeze()
    wanted = np.where(ds["trial"] == 20, np.nan, ds["trial"] + 1)
    np.testing.assert_allclose(abs(ds["estimate"]), np.repeat(wanted[:, None], 4, axis=1))


def test_a_replay_gives_the_stored_vectors(run, command):
    run(with_metrics("estimate", "error_history", solvers=["raar"]))
    found = campaign.replay("out.zarr", M=4, trial=1)
    np.testing.assert_allclose(found.result["estimate"], found.stored["estimate"], atol=1e-4)
    assert found.stored["error_history"][-1] == found.stored["error"]
    status, output, _ = command("replay", "out.zarr", "M=4", "trial=1")
    assert status == 0 and output.count("4 of norm") == 2


def test_a_users_metric_keeps_a_name_that_has_become_built_in(run):
    def estimate(design, x, intensities, estimate):
        return 3.0

    ds = run(with_metrics(estimate))
    assert (ds["estimate"] == 3).all() and "entry" not in ds.dims


def stepping(design, intensities, *, step=0.1): ...


@tasks.metric(dim="step")
def per_step(design, x, intensities, estimate): ...


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_metrics("error_history", solvers=[stepping], step=[1, 2]), 'lie along "step"'),
        (with_metrics(per_step), "kept for the built-in histories"),
        (with_metrics("estimate", array_trials=0), "array_trials: 0 will not do"),
    ],
)
def test_a_spec_that_cannot_hold_its_vectors_is_refused(content, message):
    with pytest.raises(campaign.InputError, match=message):
        campaign.Spec(**content)


def test_an_image_is_refused_with_the_fix_and_the_result_is_kept(run, capsys):
    def image(design, x, intensities, estimate):
        return np.ones((2, 2))

    assert (run(with_metrics(image))["status"] == 1).all()
    assert "shape (2, 2). Return one real number, or a vector" in capsys.readouterr().err


def trials_beyond_the_disk(trial_bytes):
    return 4 * shutil.disk_usage(".").free // trial_bytes


def test_built_in_vectors_that_would_fill_the_disk_are_refused_before_a_store_is_made(run):
    M = 2**20
    sizes = {"M": M, "r": 4, "c": 0, "frame": "masks", "solvers": ["refined"]}
    content = with_metrics("estimate", trials=trials_beyond_the_disk(16 * M), **sizes)
    with pytest.raises(campaign.InputError, match=r"free\. .*array_trials = 10*, or"):
        run(content)
    assert not Path("out.zarr").exists()


def long(design, x, intensities, estimate, *, rng):
    return rng.random(2**20)


def test_a_users_vectors_that_would_fill_the_disk_stop_the_run_at_once(run):
    content = with_metrics(long, trials=trials_beyond_the_disk(8 * 2**20), M=4)
    with pytest.raises(campaign.RunError, match=r"array_trials = .* is stored"):
        run(content)
    assert 0 < campaign.status("out.zarr")["done"] < 10


OWN_VECTOR = "def draws(design, x, intensities, estimate, *, rng): return rng.random(4 * design.M)"


@pytest.mark.drill
def test_plan_counts_the_disk_of_vectors(run, command, monkeypatch):
    monkeypatch.setattr(chunks, "VECTOR_CHUNK_BYTES", 1 << 20)
    Path("mine.py").write_text(OWN_VECTOR)
    metrics = ["estimate", "error_history", "mine.py:draws"]
    content = with_metrics(*metrics, trials=150, array_trials=100, solvers=["raar"], M=[16, 64])
    _, output, _ = command("plan", write_spec(content))
    size, unit = re.search(r"of which ([\d.]+) (kB|MB) is vectors", output).groups()
    planned = float(size) * {"kB": 1e3, "MB": 1e6}[unit]
    run(content)
    folders = [Path("out.zarr", name.removeprefix("mine.py:")) for name in metrics]
    taken = sum(file.stat().st_size for folder in folders for file in folder.iterdir())
    assert planned == pytest.approx(taken, rel=0.25)


MANY_ESTIMATES = """
import resource
import numpy as np
import campaign

def guess(design, intensities, *, rng):
    return rng.standard_normal(2 * design.M).view(complex) / design.M**0.5

if __name__ == "__main__":
    grid = {"M": 16_384, "r": 1, "c": 0, "frame": "masks"}
    for trials in (500, 2000):
        spec = {"trials": trials, "solvers": [guess], "metrics": ["estimate"], "grid": grid}
        ds = campaign.run(spec, f"{trials}.zarr", workers=2, dashboard="127.0.0.1:0")
        energy = (abs(ds["estimate"]) ** 2).sum("entry").mean().compute(num_workers=2)
        assert abs(energy - 2) < 0.01
        print("peak", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


@pytest.mark.drill
def test_the_drivers_memory_does_not_grow_with_the_vectors():
    """The second store has 400 MB more than the first. Each is written, and then reduced."""
    Path("script.py").write_text(MANY_ESTIMATES)
    with Process("script.py") as process:
        small, large = map(int, re.findall(r"peak (\d+)", process.ends_with(0)))
    assert large - small < 150_000  # In kB.
