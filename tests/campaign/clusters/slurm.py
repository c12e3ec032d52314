"""A real Slurm: a login host with the controller, and two nodes of two cores."""

import contextlib

from tests.campaign.clusters import hosts
from tests.campaign.support import until

_SETTINGS = """
ClusterName=polarphase
SlurmctldHost=login
AuthInfo=socket={home}/munge
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=20
MessageTimeout=60
StateSaveLocation=/run/state
SlurmdSpoolDir=/run/spool
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
NodeName=node[1-2] CPUs=2 RealMemory=4000
PartitionName=open Nodes=ALL Default=YES
PartitionName=secret Nodes=ALL Hidden=YES State=DOWN
"""


def jobs(login, states="R,PD", column="%i"):
    return login.call("squeue", "-ha", f"--format={column}", f"--states={states}").split()


@contextlib.contextmanager
def site():
    """Gives the login host and the nodes."""
    hosts.require("munged", "mungekey", "slurmctld", "slurmd", "sbatch")
    with hosts.network("login", "node1", "node2") as (login, *nodes):
        home = login.home
        (home / "slurm.conf").write_text(_SETTINGS.format(home=home))
        login.environment["SLURM_CONF"] = str(home / "slurm.conf")
        login.call("mungekey", "--create", f"--keyfile={home}/key")
        files = [f"--{name}-file={home / name}" for name in ("key", "pid", "seed")]
        login.daemon("munged", "-F", f"--socket={home}/munge", *files)
        until((home / "munge").exists)
        login.daemon("slurmctld", "-D")
        until(lambda: "UP" in login.call("scontrol", "ping", check=False))
        for node in nodes:
            node.daemon("slurmd", "-D")
        until(lambda: login.call("sinfo", "-hN", "-popen", "-o%t").split() == ["idle"] * 2)
        yield login, *nodes
