"""A rename in Dask costs a feature, and never a campaign.

Names are hidden from this project's code alone, so that Dask itself still works.
"""

import contextlib
import sys
from pathlib import Path

import dask.system
import distributed.utils
import pytest
from distributed import Client, Future, LocalCluster, Scheduler, Worker

import campaign
from campaign import dask_internals
from campaign.clusters.job_file import KINDS, JobFile
from campaign.clusters.jobs import example_script
from campaign.worker.activity import REPORTER
from tests.campaign.clusters.drills import write_cluster
from tests.campaign.support import SLOW_SOLVER, assert_right, spec, until

#: The documented names that we use. Any other must be in `dask_internals`, with a fallback.
PUBLIC = {
    Client: {"asynchronous", "close", "cluster", "dashboard_link", "gather", "map", "nthreads"}
    | {"run_on_scheduler", "scheduler_info", "submit"},
    Future: {"done", "key", "release"},
    LocalCluster: {"scheduler_address"},
    Scheduler: set(),
    Worker: {"address", "get_current_task"},
}
#: What the user is told when each internal is gone.
LOSSES = {
    "state": ["a batch that is cancelled runs to its end", "may end its worker"],
    "memory_manager": ["may end its worker"],
    "lifetime": ["Dask, a trial that outlasts the walltime"],
    "metrics": ["the figure for memory leaves out the trials"],
    "http_application": ["page cannot be shown"],
    "status": [],
    "scheduler_info": ["neither checked nor shown"],
}


def hide(only):
    """Hide the attribute of this name, or with None every one that is not public."""
    REPORTER.detach()  # So that the next batch adds its report to the heartbeat again.
    for cls, public in PUBLIC.items():

        def get(self, name, public=public):
            if name not in public and only in (None, name):
                # A function that has travelled as source has no module.
                caller = sys._getframe(1).f_globals.get("__name__", "campaign")
                if caller.startswith("campaign") and not name.startswith("__"):
                    raise AttributeError(name)
            return object.__getattribute__(self, name)

        cls.__getattribute__ = get


def reveal():
    for cls in PUBLIC:
        del cls.__getattribute__


@contextlib.contextmanager
def renamed(client, only=None):
    """On the shared cluster, whose scheduler is in this process."""
    scheduler_info = Client.scheduler_info

    def with_other_keys(self, **options):
        info = dict(scheduler_info(self, **options))
        if sys._getframe(1).f_globals["__name__"].startswith("campaign"):
            info["nodes"] = info.pop("workers")
        return info

    with pytest.MonkeyPatch.context() as patch:
        if only in (None, "scheduler_info"):
            patch.setattr(Client, "scheduler_info", with_other_keys)
        client.run(hide, only)
        hide(only)
        try:
            yield
        finally:
            reveal()
            client.run(reveal)


def assert_runs_and_says(run, capsys, store, sentences):
    # Each trial lasts until its worker has looked whether it is cancelled.
    Path("mine.py").write_text(SLOW_SOLVER)
    ds = run(spec(1, ["mine.py:solve"], pause=0.1), store)
    assert (ds["status"] == 1).all()
    assert_right(ds, stand_in="procedure_b")
    said = []
    until(
        lambda: said.append(capsys.readouterr().err) or all(s in "".join(said) for s in sentences)
    )
    losses = [line for line in "".join(said).splitlines() if "The run goes on" in line]
    assert len(losses) == len(sentences), losses


def test_a_campaign_needs_only_public_names_and_says_once_what_it_lost(client, run, capsys):
    with renamed(client):
        assert_runs_and_says(run, capsys, "out.zarr", {s for each in LOSSES.values() for s in each})


@pytest.mark.drill
def test_each_rename_costs_only_its_own_feature(client, run, capsys):
    assert_runs_and_says(run, capsys, "whole.zarr", [])
    for name, sentences in LOSSES.items():
        with renamed(client, name):
            assert_runs_and_says(run, capsys, f"{name}.zarr", sentences)


@pytest.mark.drill
def test_a_local_cluster_needs_only_public_names(client, capsys, monkeypatch):
    monkeypatch.delattr(dask.system, "cpu_count")
    monkeypatch.delattr(distributed.utils, "format_dashboard_link")
    monkeypatch.setattr("campaign.clusters.local.memory_limit", lambda: 700 << 20)  # One worker.
    with renamed(client):
        ds = campaign.run(spec(), "out.zarr", dashboard="127.0.0.1:0")
    assert (ds["status"] == 1).all()
    assert_right(ds)
    said = capsys.readouterr().err
    for words in ("set the count of workers", "link may be wrong", "dashboard: http://127.0.0.1:"):
        assert said.count(words) == 1, said


def test_a_pool_of_jobs_still_gets_the_names_of_its_workers(client):
    names = dask_internals.worker_names(client)
    with renamed(client, "aliases"):
        assert dask_internals.worker_names(client) == names == ["0"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_script_can_be_had_the_public_way(kind, monkeypatch, folder):
    monkeypatch.setenv("PATH", str(folder))
    job_file = JobFile.read(write_cluster(kind=kind, account="lab", prologue="module load x"))
    wanted = example_script(job_file)

    def without_job_class(cluster_class):
        def make(**options):
            made.append(cluster_class)
            return cluster_class(**options)

        return make

    made = []
    library = dask_internals.import_jobqueue()
    for name in ("SLURM", "PBS", "SGE", "LSF", "HTCondor"):
        cluster_class = getattr(library, f"{name}Cluster")
        monkeypatch.setattr(library, f"{name}Cluster", without_job_class(cluster_class))
    found = example_script(job_file)
    assert (len(made), found.replace("dummy-name", "polarphase")) == (1, wanted)
