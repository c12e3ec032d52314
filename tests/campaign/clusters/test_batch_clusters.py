import json
import signal
import sys
from pathlib import Path

import pytest

import campaign
from campaign.clusters.job_file import JobFile
from campaign.clusters.jobs import script
from tests.campaign.clusters import slurm
from tests.campaign.support import (
    LOOPBACK,
    SLOW_SOLVER,
    Process,
    assert_same,
    done,
    driver,
    spec,
    until,
    write_spec,
)

RUN = ["run", "spec.toml", "--cluster", "cluster.toml", *LOOPBACK]


def write_cluster(**changes):
    keys = {"kind": "slurm", "cores": 1, "memory": "1 GiB", "walltime": "00:10:00", "max_jobs": 2}
    keys |= {"host": "127.0.0.1", "shared_directory": "shared"} | changes
    lines = (f"{key} = {json.dumps(value)}" for key, value in keys.items() if value is not None)
    Path("cluster.toml").write_text("\n".join(lines))
    return Path("cluster.toml")


@pytest.fixture(scope="module")
def node():
    if not slurm.available():
        pytest.skip("Slurm is not installed, or this is not root")
    with slurm.one_node() as environment:
        yield environment


def jobs(node, states="R,PD"):
    return slurm.ask(node, "squeue", "--noheader", "--format=%i", f"--states={states}")


def test_slurm_gives_the_numbers_of_a_local_run_though_a_job_is_cancelled(node, run):
    Path("mine.py").write_text(SLOW_SOLVER)
    Path("tasks.py").write_text("raise ImportError('this must not shadow the project')")
    write_spec(spec(120, ["mine.py:solve", "refined"]))
    write_cluster(max_jobs=1, cores=2)
    command = Path(sys.executable).with_name("campaign")
    with Process(command, *RUN, env=node) as process:
        until(lambda: done("spec.zarr") or process.poll() is not None)
        (key,) = Path("shared").glob("*/key.pem")
        assert key.stat().st_mode & 0o77 == 0
        (first,) = jobs(node)
        slurm.ask(node, "scancel", first)
        until(lambda: set(jobs(node)) - {first})
        output = process.ends_with(0)
    assert all(
        words in output for words in ("tls://127.0.0.1", "Waiting for a worker", "/campaign")
    )
    assert (jobs(node), list(Path("shared").iterdir())) == ([], [])
    assert_same(campaign.load("spec.zarr").load(), run("spec.toml"))


def test_jobs_at_their_walltime_are_replaced_and_ctrl_c_cancels_the_rest(node):
    Path("mine.py").write_text(SLOW_SOLVER)
    write_spec(spec(100_000, ["mine.py:solve"]))
    write_cluster(max_jobs=1, walltime="00:00:10")
    with driver(*RUN, env=node) as process:
        first = until(lambda: jobs(node, "R"))
        until(lambda: jobs(node, "R") not in ([], first))
        seen = done("spec.zarr")
        until(lambda: done("spec.zarr") > seen)
        process.send_signal(signal.SIGINT)
        process.ends_with(130)
    assert (jobs(node), campaign.status("spec.zarr")["failed"]) == ([], 0)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"queue": "nowhere"}, "invalid partition specified: nowhere"),
        ({"prologue": ["echo module not found >&2; exit 1"]}, "module not found"),
    ],
)
def test_a_job_that_cannot_start_shows_its_own_error(node, changes, said):
    write_spec(spec())
    write_cluster(**changes)
    with driver(*RUN, env=node) as process:
        output = process.ends_with(1)
    assert (said in output, "Traceback" in output, jobs(node)) == (True, False, [])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("Slurm", ["#SBATCH -p fast", "-A lab", "--cpus-per-task=4", "--mem=8G", "-t 26:30:00"]),
        ("PBS", ["#PBS -q fast", "-A lab", "ncpus=4:mem=8192MB", "walltime=26:30:00"]),
        ("SGE", ["#$ -q fast", "-P lab", "h_rt=26:30:00"]),
        ("LSF", ["#BSUB -q fast", '-P "lab"', "-n 4", "-W 26:30"]),
        ("HTCondor", ["MY.DaskWorkerCores = 4", "accounting_group = lab", "RequestDisk"]),
    ],
)
def test_job_scripts_ask_for_what_the_file_says(kind, lines):
    keys = {"cores": 4, "memory": "8G", "walltime": "1-02:30:00", "queue": "fast", "account": "lab"}
    text = script(JobFile.read(write_cluster(kind=kind, prologue="module load x", **keys)))
    common = ["--nworkers 4", "--nthreads 1", "--tls-key", "--lifetime 95280s", "module load x"]
    assert [
        line for line in [*lines, *common, "--dashboard-address 127.0.0.1:0"] if line not in text
    ] == []
    assert not Path("shared").exists()


def test_plan_prints_the_job_script_of_the_example(command):
    example = Path(__file__).parents[3] / "examples" / "slurm.toml"
    status, output, _ = command("plan", write_spec(spec()), "--cluster", example)
    assert (status, "#SBATCH" in output, "on 160 worker(s)" in output) == (0, True, True)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"kind": "slurn"}, 'Did you mean "slurm"?'),
        ({"max_jobs": None}, '"max_jobs" is missing'),
        ({"wall_time": "1"}, 'Did you mean "walltime"?'),
        ({"walltime": 60}, "HH:MM:SS"),
        ({"memory": 16}, '"16 GB"'),
        ({"memory": "1 kB"}, "a job's core"),
        ({"host": None, "interface": "none0"}, "lo"),
    ],
)
def test_a_bad_cluster_file_is_refused(changes, said, command):
    write_spec(spec())
    write_cluster(**changes)
    status, _, errors = command(*RUN)
    assert (status, said in errors) == (2, True), errors


def test_without_the_extra_the_message_gives_the_install_command(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    write_spec(spec())
    write_cluster()
    status, _, errors = command(*RUN)
    assert (status, "pip install 'polarphase[cluster]'" in errors) == (2, True)
