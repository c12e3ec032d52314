import re
import sys
from pathlib import Path

import dask
import pytest

from campaign import InputError
from campaign.clusters.job_file import JobFile
from campaign.clusters.jobs import example_script
from campaign.clusters.systems.slurm import Slurm
from campaign.dask_internals import import_jobqueue
from tests.campaign.clusters.drills import RUN, write_cluster
from tests.campaign.support import spec, write_spec


@pytest.fixture(autouse=True)
def no_batch_system(monkeypatch, folder):
    monkeypatch.setenv("PATH", str(folder))
    import_jobqueue()  # Its defaults must be there before a test sets its own.


def script_of(**keys):
    return example_script(JobFile.read(write_cluster(**keys)))


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("Slurm", ["#SBATCH -p fast", "-A lab", "--cpus-per-task=4", "--mem=8G", "-t 26:30:00"]),
        ("PBS", ["#PBS -q fast", "-A lab", "ncpus=4:mem=8192MB", "walltime=26:30:00"]),
        ("SGE", ["#$ -q fast", "-P lab", "h_rt=26:30:00", "-pe smp 4", "mem_free=8192M"]),
        ("LSF", ["#BSUB -q fast", '-P "lab"', "-n 4", "-W 26:30"]),
        ("HTCondor", ["MY.DaskWorkerCores = 4", "accounting_group = lab", "RequestDisk"]),
    ],
)
def test_job_scripts_ask_for_what_the_file_says(kind, lines):
    keys = {"cores": 4, "memory": "8G", "walltime": "1-02:30:00", "queue": "fast", "account": "lab"}
    theirs = {"job-cpu": 7, "job-mem": "77G", "ncpus": 7, "mem": 77, "resource-spec": "x=7"}
    theirs |= {"job-directives-skip": ["lab"], "worker-command": "theirs", "log-directory": "logs"}
    with dask.config.set({f"jobqueue.{kind.lower()}.{key}": v for key, v in theirs.items()}):
        text = script_of(kind=kind, prologue="module load x", **keys)
    assert not any(word in text for word in ("=7", "77", "theirs", "logs"))
    common = ["--nworkers 4", "--nthreads 1", "--tls-key", "--lifetime 95280s", "module load x"]
    assert [
        line for line in [*lines, *common, "--dashboard-address 127.0.0.1:0"] if line not in text
    ] == []
    assert not Path("shared").exists()


@pytest.mark.parametrize(
    ("keys", "wanted", "unwanted"),
    [
        ({"directives": "--mem-per-cpu=600"}, f"--memory-limit {600 << 20}", "--mem="),
        ({"omit": "--mem", "directives": "--mem-bind=local"}, "--mem-bind", "--mem="),
        ({"kind": "sge", "cores": 2, "directives": "-pe own 2 -l h_vmem=4G"}, "-pe own", "smp"),
        ({"kind": "sge", "directives": "-l h_vmem=4G"}, "h_vmem", "mem_free"),
        ({"kind": "pbs", "directives": "-l nodes=1:ppn=1"}, "nodes=1", "select="),
        ({"kind": "lsf", "directives": "-J mine[1-3]"}, "LSB_JOBINDEX", "-J polarphase"),
    ],
)
def test_a_users_directive_takes_the_place_of_ours(keys, wanted, unwanted):
    text = script_of(**keys)
    assert (wanted in text, unwanted in text) == (True, False)


@pytest.mark.parametrize(
    ("walltime", "asked"), [("90m", "01:30:00"), ("1h30m", "01:30:00"), ("2d", "48:00:00")]
)
def test_the_walltime_takes_units(walltime, asked):
    assert f"#SBATCH -t {asked}\n" in script_of(walltime=walltime)


@pytest.fixture
def keys_that_only_slurm_has(monkeypatch):
    """Two keys that are no directives stand in for new ones: a text and a true/false."""
    monkeypatch.setattr(Slurm, "key_directives", {"python": "--comment={}", "tls": "--exclusive"})


@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        ({"tls": False}, []),
        ({"tls": True}, ["--exclusive"]),
        ({"tls": False, "python": "py"}, ["--comment=py"]),
        ({"tls": False, "python": "py", "directives": "--comment mine"}, ["--comment mine"]),
    ],
)
def test_a_key_becomes_its_directive(keys_that_only_slurm_has, keys, wanted):
    assert re.findall(r"#SBATCH (--(?:comment|exclusive).*)", script_of(**keys)) == wanted


def test_a_key_that_the_system_would_ignore_is_refused(keys_that_only_slurm_has):
    assert "#PBS" in script_of(kind="pbs", tls=False)
    with pytest.raises(InputError, match='"python", which pbs would ignore'):
        script_of(kind="pbs", tls=False, python="py")
    with pytest.raises(InputError, match="queue: True will not do"):
        script_of(queue=True)


def test_htcondor_gets_the_command_with_its_quotes_doubled():
    text = script_of(kind="htcondor", prologue="echo 'a' \"b\"")
    assert """Arguments = "-c 'echo ''a'' ""b""; exec env """ in text
    assert (text.count("Arguments"), text.count("Executable"), text.count("Queue")) == (1, 1, 1)


def test_dasks_configuration_still_fills_in_what_the_file_leaves_open():
    habits = {"queue": "usual", "job-script-prologue": ["ml x"], "local-directory": "$SCRATCH"}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in habits.items()}):
        text = script_of()
    assert all(words in text for words in ("-p usual", "\nml x\n", "--local-directory $SCRATCH"))


def test_plan_prints_the_job_script_of_the_example(run, command):
    run(spec(), "spec.zarr")  # Then no trial is due, and none needs to be timed.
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
        ({"walltime": "5s"}, '"90m"'),
        ({"memory": 16}, '"16 GB"'),
        ({"memory": "1 kB"}, "a job's core"),
        ({"memory": "250 MiB"}, "once Python is loaded"),
        ({"interface": "none0"}, "lo"),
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


def test_a_submission_that_cannot_be_made_leaves_no_store(command):
    write_spec(spec())
    write_cluster()
    status, _, errors = command("run", "spec.toml", "--submit")
    assert (status, "--cluster FILE" in errors) == (2, True)
    status, _, errors = command(*RUN, "--submit")
    assert (status, "no sbatch command here" in errors) == (1, True)
    assert [path.name for path in Path().glob("*spec.zarr*")] == [".spec.zarr.lock"]
