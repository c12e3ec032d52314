import os
import pty
import re
import shutil
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster, get_task_stream

import campaign
from campaign.monitor.page import render
from campaign.monitor.terminal import Snapshot
from campaign.plan.plan import Plan
from campaign.spec import Spec
from campaign.store.files import Store
from campaign.store.ledger import Ledger
from tests.campaign.monitor.browser import chromium
from tests.campaign.support import LOOPBACK, SLOW_SOLVER, done, driver, spec, until, write_spec


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as page:
        return page.read().decode()


def links(process):
    until(lambda: "Campaign page" in process.output or process.poll() is not None)
    return re.findall(r"http://\S+", process.output)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.drill
def test_both_pages_open_in_a_browser_during_a_run():
    Path("mine.py").write_text(SLOW_SOLVER)
    write_spec(spec(30, ["mine.py:solve"], r="2:0.1:4", c="2:0.5:6", sigma=0))
    with driver("run", "spec.toml", "--workers", 1, *LOOPBACK) as process, chromium() as tab:
        dashboard, page = links(process)
        tab.visit(page)
        # The page refreshes itself, so one visit sees the count rise and the cells fill in.
        counts = set()
        count = "document.querySelector('progress').value"
        until(lambda: counts.add(tab.value(count)) or len(counts - {None, 0}) > 1)
        until(lambda: tab.value("document.querySelectorAll('rect[x]').length"))
        until(lambda: "of 11,340" in (tab.value("document.body.innerText") or ""))
        tab.visit(dashboard)
        names = "[...Bokeh.documents[0].all_models].flatMap(model => model.data?.name ?? [])"
        until(lambda: "M=6 solve" in (tab.value(names) or []))


@pytest.mark.drill
def test_a_busy_port_is_no_error_and_everything_listens_on_loopback():
    Path("<b>.py").write_text(SLOW_SOLVER)
    write_spec(spec(10_000, ["<b>.py:solve"], sigma=[0.1, 0.2]), "<i>.toml")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        with driver("run", "<i>.toml", "--workers", 1, "--dashboard", f":{port}") as process:
            page = links(process)[1]
            assert f":{port}/" not in page
            until(lambda: done("<i>.zarr"))
            text = until(lambda: "<circle" in (text := fetch(page)) and text)
            members = [psutil.Process(process.pid), *process.family()]
            hosts = {
                c.laddr.ip for m in members for c in m.net_connections() if c.status == "LISTEN"
            }
    assert hosts == {"127.0.0.1"}
    assert ("&lt;i&gt;" in text, "&lt;b&gt;.py" in text, "<i>" in text) == (True, True, False)
    assert "Warning" not in process.output


def test_tasks_are_named_and_a_users_cluster_is_left_as_it_was(client, run):
    from dask.utils import key_split

    environments = client.run(lambda: dict(os.environ))
    with get_task_stream(client) as stream:
        run(spec(solvers=["procedure_a", "procedure_b"]))
    names = {key_split(record["key"]) for record in stream.data}
    assert names >= {"M=4 procedure_a+procedure_b", "M=6 procedure_a+procedure_b"}
    # A batch that was cut short may have left one solver's trial to the next.
    assert all(re.fullmatch(r"M=[46] procedure_[ab](\+procedure_b)?", name) for name in names)
    assert client.run(lambda: dict(os.environ)) == environments
    until(lambda: not client.cluster.scheduler.tasks)
    with pytest.raises(urllib.error.HTTPError, match="404"):
        fetch(client.dashboard_link.replace("/status", "/campaign"))


@pytest.mark.drill
def test_a_run_goes_on_where_the_page_cannot_be_mounted(capsys):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, scheduler_kwargs={"blocked_handlers": ["run_function"]}, **options
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert (campaign.run(spec(), "out.zarr", client)["status"] == 1).all()
    assert "page cannot be shown" in capsys.readouterr().err


def test_the_phase_diagram_shows_each_cells_rate_at_its_place(run):
    content = spec(4, ["procedure_a"], M=6, r=[0.5, 3], c=[0, 3], sigma=0)
    run(content)
    ledger = Ledger.of(Store(Path("out.zarr").resolve()))
    page = render(
        Snapshot("x", 1, 2, 3.0, 4.0, 1, 0), Plan(Spec.load(content), ledger.layout), ledger
    )
    boxes = re.findall(r'<rect x="([\d.]+)" y="([\d.]+)".* fill="#(\w+)"', page)
    # Only r = 3, c = 3, at the top right, can succeed.
    assert (len(boxes), [box for box in boxes if box[2] != "00224e"]) == (
        4,
        [("150.0", "0.0", "fee838")],
    )


@pytest.mark.drill
def test_a_terminal_gets_a_bar():
    Path("slow.py").write_text(SLOW_SOLVER)
    write_spec(spec(solvers=["slow.py:solve"], pause=0.3))
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "campaign", "run", "spec.toml", "--workers", "1", *LOOPBACK]
    env = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(command, stderr=theirs, stdout=subprocess.PIPE, env=env) as process:
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
        assert b"6 of 6 trials done" in process.stdout.read()
    os.close(ours)
    assert ("━" in shown.decode(), b"ETA" in shown) == (True, True)
