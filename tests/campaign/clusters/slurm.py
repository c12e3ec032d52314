"""A real Slurm of one node, on loopback, for the length of a test."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from tests.campaign.support import until

PROGRAMS = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch")


def available():
    return os.geteuid() == 0 and all(map(shutil.which, PROGRAMS))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def ask(environment, *command):
    found = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    return found.stdout.split()


@contextlib.contextmanager
def _daemon(home, environment, *command):
    with (home / f"{command[0]}.log").open("w") as log:
        process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(10)
        process.kill()


@contextlib.contextmanager
def one_node():
    """Gives the environment in which Slurm's commands reach it."""
    with contextlib.ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        home.chmod(0o755)  # munged refuses a socket that not everyone can reach.
        node, key, sock = socket.gethostname().partition(".")[0], home / "key", home / "munge"
        settings = {
            "ClusterName": "polarphase",
            "SlurmctldHost": f"{node}(127.0.0.1)",
            "SlurmctldPort": free_port(),
            "SlurmdPort": free_port(),
            "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
            "AuthInfo": f"socket={sock}",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
            "SlurmdParameters": "config_overrides",
            "KillWait": 2,
            "NodeName": f"{node} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000",
            "PartitionName": "only Nodes=ALL Default=YES",
        }
        for name in ("StateSaveLocation", "SlurmdSpoolDir"):
            settings[name] = tempfile.mkdtemp(dir=home)
        settings |= {name: home / name for name in ("SlurmctldPidFile", "SlurmdPidFile")}
        (home / "slurm.conf").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        environment = os.environ | {"SLURM_CONF": str(home / "slurm.conf")}
        subprocess.run(["mungekey", "--create", f"--keyfile={key}"], check=True)
        files = [f"--{name}-file={home / name}" for name in ("key", "pid", "seed")]
        stack.enter_context(_daemon(home, environment, "munged", "-F", f"--socket={sock}", *files))
        until(sock.exists)
        for program in ("slurmctld", "slurmd"):
            stack.enter_context(_daemon(home, environment, program, "-D"))
        until(lambda: ask(environment, "sinfo", "--noheader", "--format=%t") == ["idle"])
        try:
            yield environment
        finally:
            ask(environment, "scancel", "--partition=only")
            until(lambda: not ask(environment, "squeue", "--noheader"))
