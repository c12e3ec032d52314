import compileall
import gc
import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

import campaign
from campaign import cli
from tasks import kernels
from tests.sandboxes import share_sandboxes

collect_ignore = ["docstrings.py"]  # It belongs to `make lint`, and needs a library of that.


def pytest_configure(config):
    """Where writing bytecode is turned off, every process of the tests would compile it anew."""
    if not hasattr(config, "workerinput"):
        for package in ("tasks", "campaign", "analysis"):
            compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)


def pytest_collection_modifyitems(items):
    """Put the tests on the shared cluster first, so that only one process needs to start one."""
    items.sort(key=lambda item: "client" not in getattr(item, "fixturenames", ()))


@pytest.hookimpl(wrapper=True)
def pytest_collection(session):
    """Compile the kernels before anything imports one, so that the processes share that work."""
    # The libraries make millions of objects that last. The garbage collector is kept from them.
    gc.disable()
    if not session.config.pluginmanager.has_plugin("dsession"):  # That process runs no test.
        kernels.load(kernels.EVERY)
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Keep BLAS from fighting the workers."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI skips nothing: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def client():
    """The shared cluster. It has one worker, since starting a sandbox is slow."""
    import dask
    from distributed import Client, LocalCluster

    # An idle cluster would spend a tenth of a core on watching itself. The scheduler keeps its web
    # server, but loads no Bokeh pages.
    settings = {
        "distributed.worker.profile.enabled": False,
        "distributed.worker.memory.monitor-interval": "10s",
        "distributed.admin.tick.interval": "2s",
        "distributed.admin.tick.cycle": "10s",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.scheduler.work-stealing": False,
    }
    with dask.config.set(settings):
        cluster = LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(client, request):
    """Run a spec on the shared cluster, and load the whole store into memory."""
    is_drill = request.node.get_closest_marker("drill") is not None

    def run(spec, store="out.zarr", **options):
        client.run(share_sandboxes, not is_drill)
        return campaign.run(spec, store, client, **options).load(scheduler="synchronous")

    return run


@pytest.fixture
def command(capsys):
    """Call the command line in this process, and give its status, output and errors."""

    def command(*words):
        capsys.readouterr()
        return cli.main([str(word) for word in words]), *capsys.readouterr()

    return command


@pytest.fixture
def unrendered(monkeypatch):
    """Save figures as empty files, and keep them by name: rendering is most of a report's cost."""
    from matplotlib.figure import Figure

    figures = {}

    def keep(figure, path, **_):
        figures[path.stem] = figure
        path.touch()

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures
