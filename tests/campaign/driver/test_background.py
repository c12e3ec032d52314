"""`campaign.start`, and a cluster object as `client`."""

import asyncio
import contextlib
import copy
import inspect
import logging
import multiprocessing
import os
import pty
import signal
import socket
import subprocess
import sys
from concurrent.futures import CancelledError
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import campaign
from campaign.store import disk
from tests.campaign.clusters.drills import write_cluster
from tests.campaign.support import (
    GATED_SOLVER,
    Process,
    alive,
    assert_right,
    assert_same,
    done,
    spec,
    until,
    write_spec,
)
from tests.sandboxes import share_sandboxes

LOCAL = {"workers": 1, "dashboard": "127.0.0.1:0"}


@pytest.fixture
def start(request):
    """`campaign.start`, whose runs end with the test."""
    if "client" in request.fixturenames:
        request.getfixturevalue("client").run(share_sandboxes, True)
    runs = []

    def start(*arguments, **options):
        runs.append(campaign.start(*arguments, **options))
        return runs[-1]

    yield start
    for run in runs:
        run.cancel()


@pytest.fixture
def gated(folder):
    """A spec of 400 trials, which are slow until the file `open` is made."""
    Path("mine.py").write_text(GATED_SOLVER.format(gate=str(folder / "open")))
    return spec(200, ["mine.py:solve"])


def finished(ds):
    return int((ds["status"] > 0).sum())


def test_it_takes_the_arguments_of_run():
    run, start = (inspect.signature(f).parameters for f in (campaign.run, campaign.start))
    assert start == run


def test_a_run_is_read_cancelled_and_resumed(start, client, gated, capsys):
    run = start(gated, "out.zarr", client)
    assert run.load()["status"].size == 400
    with pytest.raises(TimeoutError, match="goes on"):
        run.result(timeout=0)
    with pytest.raises(campaign.InputError, match=r"background of this process.*cancel\(\)"):
        start(gated, "./out.zarr", client)
    with pytest.raises(campaign.InputError, match="another run is writing"):
        campaign.run(gated, "out.zarr", client)
    until(lambda: finished(run.load()))
    early = run.load()
    early_count = finished(early)
    until(lambda: finished(run.load()) > early_count)
    assert "of 400 trials" in repr(run)
    assert not run.done()

    assert (run.cancel(), run.done(), run.cancel()) == (True, True, True)
    assert not disk.is_locked(Path("out.zarr").resolve())
    with pytest.raises(CancelledError, match="the same call resumes"):
        run.result()
    count = finished(run.load())
    assert repr(run) == f"<campaign run of out.zarr: cancelled, with {count} of 400 trials>"
    assert finished(early) == int(early["error"].count()) == early_count
    assert "a second" not in capsys.readouterr().err

    Path("open").touch()
    again = start(gated, "out.zarr", client)
    ds = again.result().load()
    assert f"{400 - count} trials to run" in capsys.readouterr().err
    assert (finished(ds), again.cancel()) == (400, False)
    assert_right(ds.isel(trial=slice(20)), stand_in="procedure_b")
    assert again.load().identical(ds)


def test_it_is_awaited_and_outlives_a_task_that_gives_up(start, client, gated):
    async def wait(run):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(run, 0.01)
        Path("open").touch()
        return await run

    assert finished(asyncio.run(wait(start(gated, "out.zarr", client)))) == 400


def test_bad_input_is_refused_in_the_caller_and_holds_no_lock(start, client):
    assert finished(start(spec(), "out.zarr", client).result()) == 6
    with pytest.raises(campaign.InputError, match="seed"):
        start(spec(seed=6), "out.zarr", client)
    for options, words in [
        ({"workers": 0}, "workers"),
        ({"time": "soon"}, "time"),
        ({"redo": "nobody"}, "redo"),
        ({"scheduler": "absent.json"}, "neither a scheduler file nor an address"),
        ({"client": "tcp://127.0.0.1:1"}, "such as a LocalCluster"),
        ({"client": LocalCluster}, "such as a LocalCluster"),
    ]:
        with pytest.raises(campaign.InputError, match=words):
            start(spec(), "out.zarr", **options)
    assert start(spec(4), "out.zarr", client).load().sizes["trial"] == 4


def test_a_failure_is_shown_unasked_and_raised_when_asked(start, client, capsys):
    def broken(design, intensities):
        raise ValueError("no good")

    run = start(spec(20, [broken]), "out.zarr", client, progress=False)
    until(run.done)
    assert "no good" in capsys.readouterr().err
    assert "failed" in repr(run)
    with pytest.raises(campaign.RunError, match="no good"):
        run.result()
    assert (run.load()["status"] == 3).any()
    assert not run.cancel()


def test_load_raises_the_error_of_a_run_that_never_had_a_store(start, monkeypatch, folder):
    monkeypatch.setenv("PATH", str(folder))
    cluster = write_cluster(host="127.0.0.1", tls=False)
    run = start(spec(), "out.zarr", cluster=cluster, dashboard="127.0.0.1:0")
    with pytest.raises(campaign.RunError, match="no sbatch command"):
        run.load()
    assert run.done()


def test_a_cluster_object_is_left_running_with_no_client_of_ours(start, client, gated):
    def clients():
        return client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.clients))

    def ignores_ctrl_c():
        return any(client.run(lambda: signal.getsignal(signal.SIGINT) == signal.SIG_IGN).values())

    before = clients()
    run, other = (start(gated, store, client.cluster) for store in ("a.zarr", "b.zarr"))
    with pytest.raises(ValueError, match="No clients found"):
        Client.current()
    assert (run.cancel(), ignores_ctrl_c()) == (True, True)
    assert (other.cancel(), ignores_ctrl_c()) == (True, False)
    ds = campaign.run(spec(), "out.zarr", client.cluster)
    until(lambda: clients() == before)
    assert_same(ds.load(), campaign.run(spec(), "other.zarr", client).load())

    closed = LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    closed.close()
    for call in (start, campaign.run):
        with pytest.raises(campaign.InputError, match="Pass a cluster that is running"):
            call(spec(), "closed.zarr", closed)


@pytest.mark.drill
def test_two_runs_at_once_neither_disturb_nor_heed_the_users_work(start, folder):
    Path("factor.txt").write_text("1")
    scale = [1.0]

    def factor(design, x, intensities, estimate):
        return scale[0] * float(Path("factor.txt").read_text())

    def state():
        levels = [logging.getLogger(name).level for name in ("distributed", "tornado")]
        return copy.deepcopy(dask.config.get("distributed")), dict(os.environ), levels

    before = state()
    children = set(psutil.Process().children(recursive=True))
    checked = campaign.Spec(**spec(options={"metrics": [factor]}))
    with socket.create_server(("127.0.0.1", 0)) as busy:
        dashboard = f"127.0.0.1:{busy.getsockname()[1]}"
        runs = [start(checked, f"{name}.zarr", workers=1, dashboard=dashboard) for name in "ab"]
        checked.trials = 1
        scale[0] = 2.0
        Path("elsewhere").mkdir()
        os.chdir("elsewhere")
        for run in runs:
            assert run.load().sizes["trial"] == 3
            assert dask.config.get("scheduler", None) is None
        first, second = (run.result().load() for run in runs)
    assert_same(first, second)
    assert_right(first)
    np.testing.assert_array_equal(first["factor"], np.ones(first["status"].shape))
    assert (done(folder / "a.zarr"), list(Path().iterdir())) == (6, [])
    assert state() == before
    assert set(psutil.Process().children(recursive=True)) <= children


@pytest.mark.drill
def test_a_run_is_cancelled_while_its_cluster_starts(start, gated):
    children = set(psutil.Process().children(recursive=True))
    run = start(gated, "out.zarr", **LOCAL)
    assert run.cancel()
    assert set(psutil.Process().children(recursive=True)) <= children
    assert run.load()["status"].size == 400
    Path("open").touch()
    assert finished(start(gated, "out.zarr", **LOCAL).result()) == 400


@pytest.mark.drill
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_process_that_the_user_forks_does_not_keep_the_lock(start, gated):
    run = start(gated, "out.zarr", **LOCAL)
    run.load()
    with multiprocessing.get_context("fork").Pool(1):
        assert run.cancel()
        assert not disk.is_locked(Path("out.zarr").resolve())


SCRIPT = """
import pathlib, sys, time
import campaign
from distributed import LocalCluster

if __name__ == "__main__":
    where = {"workers": 1, "dashboard": "127.0.0.1:0"}
    if sys.argv[1] == "users":
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        where = {"client": LocalCluster(n_workers=1, threads_per_worker=1, **loopback)}
    run = campaign.start("spec.toml", **where)
    try:
        print("waiting", flush=True)
        run.result()
    except KeyboardInterrupt:
        print("interrupted", run.done(), flush=True)
    while not pathlib.Path("leave").exists():
        time.sleep(0.05)
"""


@pytest.mark.drill
@pytest.mark.parametrize("cluster", ["ours", "users"])
def test_ctrl_c_ends_only_the_wait_and_the_end_of_a_script_cancels(gated, cluster):
    write_spec(gated | {"trials": 20_000})
    Path("script.py").write_text(SCRIPT)
    with Process("script.py", cluster) as process:
        until(lambda: "waiting" in process.output and done("spec.zarr"))
        family = process.family()
        os.killpg(process.pid, signal.SIGINT)
        until(lambda: "interrupted False" in process.output)
        count = done("spec.zarr")
        until(lambda: done("spec.zarr") > count + 30)
        Path("leave").touch()
        output = process.ends_with(0)
    assert "cancelled, because Python is exiting" in output
    assert "Traceback" not in output
    until(lambda: not any(map(alive, family)))
    assert not Path(".spec.zarr.owner").exists()
    assert f"ran {done('spec.zarr'):,} trials" in output
    assert campaign.status("spec.zarr")["failed"] == 0


ON_A_TERMINAL = """
import contextlib, sys, time
import campaign

stream = sys.stderr
run = campaign.start("spec.toml", workers=1, dashboard="127.0.0.1:0")

def work_a_while():
    count = run.load()["error"].count()
    while run.load()["error"].count() < count + 10:
        time.sleep(0.1)

work_a_while()
for _ in range(2):
    print("[", end="", flush=True)
    work_a_while()
    print("]", sys.stderr is stream)
    with contextlib.suppress(TimeoutError):
        run.result(timeout=5)
run.cancel()
"""


@pytest.mark.drill
def test_on_a_terminal_the_bar_shows_only_while_the_user_waits(gated):
    write_spec(gated | {"trials": 20_000, "grid": gated["grid"] | {"sigma": 0}})
    screen, terminal = pty.openpty()
    variables = os.environ | {"TERM": "xterm", "COLUMNS": "120", "PYTHONWARNINGS": "ignore"}
    command = [sys.executable, "-c", ON_A_TERMINAL]
    shown = b""
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=variables) as process:
        os.close(terminal)
        with contextlib.suppress(OSError), os.fdopen(screen, "rb", 0) as file:
            while data := file.read(1 << 16):
                shown += data
    before, between, _ = shown.decode().split("[] True")
    assert process.returncode == 0
    assert "a second" not in before
    assert "a second" in between
