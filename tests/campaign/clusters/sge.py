"""A real Grid Engine, in a cell of its own: a login host with the master, and one node.

As at many sites, its queue starts csh, memory is a consumable, and the parallel environment that
keeps a job on one host is not called smp.
"""

import contextlib
import re
from pathlib import Path

from tests.campaign.clusters import hosts
from tests.campaign.support import until

_SHARE, _PROGRAMS = Path("/usr/share/gridengine"), Path("/usr/lib/gridengine")
_PARALLEL = """pe_name {}
slots 99
user_lists NONE
xuser_lists NONE
start_proc_args NONE
stop_proc_args NONE
allocation_rule {}
control_slaves FALSE
job_is_first_task TRUE
urgency_slots min
accounting_summary FALSE
qsort_args NONE
"""


def _changed(text, **values):
    for key, value in values.items():
        text, count = re.subn(rf"(?m)^{key}\s.*$", f"{key} {value}", text)
        assert count, key
    return text


def _configure(login, option, text):
    (login.home / "entry").write_text(text)
    login.call("qconf", option, login.home / "entry")


def _make_cell(login):
    root = login.home
    common, spool = root / "default" / "common", root / "spool"
    for folder in (common, spool, root / "qmaster", root / "execd"):
        folder.mkdir(parents=True)
    for name in ("bin", "lib", "util", "utilbin"):
        (root / name).symlink_to(Path("/var/lib/gridengine", name))
    login.environment.update(SGE_ROOT=str(root), SGE_CELL="default")
    login.environment.update(SGE_QMASTER_PORT="6444", SGE_EXECD_PORT="6445")
    places = {"spooling_params": spool, "qmaster_spool_dir": root / "qmaster"}
    bootstrap = (_SHARE / "default-bootstrap").read_text()
    (common / "bootstrap").write_text(_changed(bootstrap, admin_user="none", **places))
    (common / "act_qmaster").write_text("login\n")
    settings = {"execd_spool_dir": root / "execd", "min_uid": 0, "min_gid": 0}
    settings |= {"load_report_time": "00:00:02", "login_shells": "none", "mailer": "/bin/true"}
    defaults = (_SHARE / "default-configuration").read_text()
    (root / "global").write_text(_changed(defaults, **settings))
    login.call(_PROGRAMS / "spoolinit", "berkeleydb", "libspoolb", spool, "init")
    for kind, source in [
        ("configuration", root / "global"),
        ("complexes", _SHARE / "util/resources/centry"),
        ("usersets", _SHARE / "util/resources/usersets"),
        ("managers", "root"),
    ]:
        login.call(_PROGRAMS / "spooldefaults", kind, source)


def jobs(login, states="a"):
    return re.findall(r"(?m)^\s*(\d+) ", login.call("qstat", "-s", states))


@contextlib.contextmanager
def site():
    """Gives the login host and the node."""
    hosts.require("sge_qmaster", "sge_execd", "qsub")
    with hosts.network("login", "node1") as (login, node):
        _make_cell(login)
        login.daemon("sge_qmaster")
        until(lambda: "login" in login.call("qconf", "-sh", check=False))
        login.call("qconf", "-ah", "node1")
        login.call("qconf", "-as", "login,node1")
        often = {"schedule_interval": "0:0:1"}
        _configure(login, "-Msconf", _changed(login.call("qconf", "-ssconf"), **often))
        counted = {"mem_free": "mf MEMORY <= YES YES 0 0"}
        _configure(login, "-Mc", _changed(login.call("qconf", "-sc"), **counted))
        _configure(login, "-Ap", _PARALLEL.format("mpi", "$round_robin"))
        _configure(login, "-Ap", _PARALLEL.format("threads", "$pe_slots"))
        queue = {"qname": "all.q", "hostlist": "node1", "slots": 4, "pe_list": "mpi threads"}
        queue |= {"load_thresholds": "NONE", "shell": "/bin/csh", "tmpdir": "/run"}
        _configure(login, "-Aq", _changed(login.call("qconf", "-sq"), **queue))
        login.call("qconf", "-mattr", "exechost", "complex_values", "mem_free=3G", "node1")
        node.daemon("sge_execd")
        yield login, node
