import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
import xarray as xr

import campaign
from campaign.driver.dispatch import Dispatcher
from campaign.spec.names import DATA
from campaign.store import disk
from campaign.store.writer import Writer
from tests.campaign import crash_points, kills
from tests.campaign.support import (
    LOOPBACK,
    SLOW_SOLVER,
    Process,
    alive,
    assert_right,
    assert_same,
    done,
    driver,
    spec,
    until,
    write_spec,
)


@pytest.mark.drill
def test_the_driver_may_be_killed_at_random_moments(run):
    assert kills.survive(4, seed=1, whole=kills.unbroken(run)).total() == 4


@pytest.mark.drill
def test_a_kill_between_any_two_changes_to_the_disk_leaves_a_right_store(folder):
    with Process(crash_points.__file__) as process:
        process.ends_with(0)
    places = list(folder.glob("at-*"))
    assert len(places) > 25
    assert any(
        (place / ".out.zarr.old").exists() > (place / "out.zarr").exists() for place in places
    )
    for place in places:
        path = place / "out.zarr"
        if (place / "written").exists():
            assert campaign.status(path)["done"] >= 2
        if path.exists():
            ds = xr.open_zarr(path, chunks=None).load()
            assert all(
                ((ds[name] == ds["M"]) | (ds["status"] == 0)).all() for name in set(ds) - {"status"}
            )
        with disk.locked(path):
            assert {entry.suffix for entry in place.glob(".*")} == {".lock", ".owner"}


def test_data_is_on_the_disk_before_the_status_that_vouches_for_it(run, monkeypatch):
    run(spec())
    calls = []
    for name in ("write", "sync"):
        real = getattr(disk, name)
        monkeypatch.setattr(
            disk, name, lambda path, *data, real=real: (real(path, *data), calls.append(path))
        )
    run(spec(M=[4, 6], sigma=0.1), redo="procedure_b")
    names = [
        path.relative_to(Path("out.zarr").resolve()).parts
        for path in calls
        if "/out.zarr/" in str(path)
    ]
    before = names[: next(k for k, parts in enumerate(names) if parts[0] == "status")]
    assert len({parts[0] for parts in before if len(parts) == 1} - {"zarr.json"}) == len(DATA)


def test_batches_that_finish_while_the_disk_holds_the_driver_survive_an_interrupt(run, monkeypatch):
    sent, submit, fetch = [], Dispatcher.submit, Dispatcher._fetch

    def noting(dispatcher, batches):
        submit(dispatcher, batches)
        sent.extend(pair for pair in dispatcher._sent.values() if pair not in sent)

    def slowly(dispatcher, futures):
        time.sleep(0.2)
        fetch(dispatcher, futures)

    def stall_and_interrupt(writer):
        until(lambda: all(future.status != "pending" for _, future in sent))
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Dispatcher, "submit", noting)
    monkeypatch.setattr(Dispatcher, "_fetch", slowly)
    monkeypatch.setattr(Writer, "tick", stall_and_interrupt)
    monkeypatch.setattr("campaign.driver.dispatch._LAST_FETCH_SECONDS", 300)
    with pytest.raises(KeyboardInterrupt):
        run(spec(50))
    assert done("out.zarr") == sum(batch.trials for batch, _ in sent) > 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.drill
def test_a_signal_ends_a_run_in_order_and_a_second_run_is_refused_meanwhile(number, run):
    Path("mine.py").write_text(SLOW_SOLVER)
    write_spec(spec(100_000, ["mine.py:solve"]))
    with driver("run", "spec.toml", "--workers", 1, *LOOPBACK) as process:
        seen = until(lambda: done("spec.zarr"))
        assert campaign.status("spec.zarr")["running"]
        with pytest.raises(campaign.InputError, match="another run is writing"):
            run("spec.toml", "spec.zarr")
        family = process.family()
        os.killpg(process.pid, number)  # As a terminal does.
        output = process.ends_with(130)
    until(lambda: not any(map(alive, family)))
    assert "Traceback" not in output
    assert f"ran {done('spec.zarr'):,} trials" in output
    assert done("spec.zarr") >= seen
    assert_right(campaign.load("spec.zarr").isel(trial=slice(100)), stand_in="procedure_b")


@pytest.mark.drill
def test_killed_local_workers_are_replaced_and_fail_no_trial():
    Path("mine.py").write_text(SLOW_SOLVER)
    write_spec(spec(120, ["mine.py:solve"]))
    with driver("run", "spec.toml", "--workers", 1, *LOOPBACK) as process:
        seen = 0
        for victim in (1, 0):  # The sandbox, then the worker.
            seen = until(lambda seen=seen: (now := done("spec.zarr")) > seen and now)
            process.family()[victim].kill()
        assert "Traceback" not in process.ends_with(0)
    assert done("spec.zarr") == 240
    assert_right(campaign.load("spec.zarr"), stand_in="procedure_b")


@pytest.mark.parametrize(
    ("name", "harm"),
    [("error", "flip"), ("nsr", "empty"), ("seconds", "delete"), ("status", "flip"), ("M", "flip")],
)
def test_a_damaged_chunk_is_named_and_only_its_trials_run_again(
    name, harm, run, monkeypatch, capsys
):
    monkeypatch.setattr("campaign.store.chunks.CHUNK_VALUES", 3)
    whole = run(spec())
    chunk = min(Path("out.zarr", name).glob("c.*"))
    data, label = chunk.read_bytes(), f"{name}/{chunk.name}"
    chunk.write_bytes(b"" if harm == "empty" else data[:9] + bytes([data[9] ^ 1]) + data[10:])
    if harm == "delete":
        chunk.unlink()
    assert campaign.status("out.zarr")["damaged"] == [label]
    if name != "M":
        with pytest.raises(campaign.RunError, match=label):
            campaign.load("out.zarr").load()
    mended = run(spec())
    assert label in capsys.readouterr().err
    assert_same(mended, whole)
    xr.testing.assert_equal(mended.sel(M=6), whole.sel(M=6))
    xr.testing.assert_equal(xr.open_zarr("out.zarr").load(), mended)


@pytest.fixture
def small_disk(folder):
    path = folder / "disk"
    path.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", path]
    if os.geteuid() or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("a small disk cannot be mounted: that needs root")
    yield path
    subprocess.run(["umount", "--lazy", path], check=True)


@pytest.mark.drill
def test_a_full_disk_stops_the_run_and_the_store_resumes(run, small_disk):
    store, filler = small_disk / "out.zarr", small_disk / "filler"
    run(spec(), store)
    content = spec(6000, ["procedure_b"])
    for room in (0, 220_000):  # Too little to regrow the store, then too little to fill it.
        filler.unlink(missing_ok=True)
        free = os.statvfs(small_disk)
        filler.write_bytes(bytes(free.f_bavail * free.f_frsize - room))
        with pytest.raises(campaign.RunError, match=r"out\.zarr: the disk is full"):
            run(content, store)
        assert campaign.status(store)["done"] >= 6
    assert campaign.status(store)["total"] == 12_000
    filler.unlink()
    assert_same(run(content, store), run(content))
