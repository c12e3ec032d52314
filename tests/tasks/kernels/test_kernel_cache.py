"""The cache, on a copy of the kernel package whose one kernel compiles in a moment."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tasks import kernels, machine

ROOT = Path(kernels.__file__).parents[2]
HELPER = """
from tasks.kernels.jit import helper

__all__ = []

@helper
def factor():
    return 2
"""
KERNEL = """
from tasks.kernels.jit import INT, kernel
from tasks.kernels.vectors import factor

__all__ = ["multiple"]

@kernel((INT,))
def multiple(n):
    return factor() * n
"""
USE = """
from tasks import kernels
kernels.load(("edges",))
print("read" if kernels.multiple.stats.cache_hits else "compiled", kernels.multiple(21))
"""
# Permissions stop the superuser only after it gives up the capability to override them.
OBEY_PERMISSIONS = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


@pytest.fixture
def install(tmp_path):
    package = tmp_path / "tasks" / "kernels"
    package.mkdir(parents=True)
    (package.parent / "__init__.py").touch()
    shutil.copy(machine.__file__, package.parent)
    for name in ("__init__", "cache", "jit"):
        shutil.copy(Path(kernels.__file__).with_name(f"{name}.py"), package)
    for name in kernels.COMMON:
        (package / f"{name}.py").write_text("__all__ = []")
    (package / "vectors.py").write_text(HELPER)
    (package / "edges.py").write_text(KERNEL)
    return tmp_path


def use(install, processes=1, code=USE, prefix=(), **variables):
    environment = {**os.environ, "XDG_CACHE_HOME": str(install / "personal"), "PYTHONPATH": ""}
    environment.pop("NUMBA_CACHE_DIR", None)
    environment.pop("NUMBA_DISABLE_JIT", None)
    environment.update(variables)
    command = [*prefix, sys.executable, "-B", "-c", code]
    running = [
        subprocess.Popen(command, cwd=install, env=environment, stdout=subprocess.PIPE, text=True)
        for _ in range(processes)
    ]
    return sorted(process.communicate(timeout=300)[0].strip() for process in running)


@contextlib.contextmanager
def read_only(top):
    folders = [top, *(path for path in top.rglob("*") if path.is_dir())]
    for folder in folders:
        folder.chmod(0o555)
    try:
        yield
    finally:
        for folder in folders:
            folder.chmod(0o755)


@pytest.mark.drill
@pytest.mark.parametrize("locked", ["tasks", "named", "."])
def test_a_warm_cache_that_is_read_only_is_used(install, locked):
    variables = {"NUMBA_CACHE_DIR": str(install / "named")} if locked == "named" else {}
    assert use(install, **variables) == ["compiled 42"]
    code = f"from tasks.kernels import cache; assert cache.is_warm(){USE}"
    with read_only(install / locked):
        assert use(install, code=code, prefix=OBEY_PERMISSIONS, **variables) == ["read 42"]
    if locked == "tasks":
        assert list((install / "personal").rglob("*.nbi"))


@pytest.mark.drill
def test_the_cache_follows_the_content_of_every_source_and_not_its_time(install):
    package = install / "tasks" / "kernels"
    assert use(install) == ["compiled 42"]
    for source in package.glob("*.py"):
        os.utime(source, (1e9, 1.1e9))
    assert use(install) == ["read 42"]
    (package / "vectors.py").write_text(HELPER.replace("2", "3"))
    os.utime(package / "vectors.py", (1e9, 1.1e9))
    assert use(install) == ["compiled 63"]


@pytest.mark.drill
def test_a_source_that_is_edited_during_a_run_is_not_cached_as_the_earlier_version(install):
    source = install / "tasks" / "kernels" / "vectors.py"
    edit = (
        "import pathlib; from tasks.kernels import cache; cache.is_warm(); "
        f"pathlib.Path({str(source)!r}).write_text({HELPER.replace('2', '3')!r})"
    )
    assert use(install, code=edit + USE) == ["compiled 63"]
    source.write_text(HELPER)
    assert use(install) == ["compiled 42"]


@pytest.mark.drill
def test_a_cache_that_takes_no_more_bytes_does_no_harm(install):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))"
    for size in (0, 2000):  # The second has room for the source's copy, but not for its code.
        assert use(install, code=limit.format(size) + USE) == ["compiled 42"]
    assert use(install) == ["compiled 42"]
    assert use(install) == ["read 42"]


@pytest.mark.drill
def test_one_of_two_processes_compiles_and_a_damaged_cache_is_survived(install):
    assert use(install, processes=2) == ["compiled 42", "read 42"]
    (index,) = (install / "tasks").rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert use(install) == ["compiled 42"]
    assert use(install) == ["read 42"]


@pytest.mark.drill
def test_a_read_only_install_uses_the_personal_cache_or_none(install):
    # A file in a folder's place stops even the superuser, which permissions do not.
    (install / "tasks" / "kernels" / "__pycache__").touch()
    (install / "personal").touch()
    assert use(install) == ["compiled 42"]
    assert not list(install.rglob("*.nbi"))
    (install / "personal").unlink()
    assert use(install) == ["compiled 42"]
    assert len(list((install / "personal").rglob("*.nbi"))) == 1


def test_an_assistant_compiles_what_the_first_process_has_not_reached(install):
    # The first module waits for the last, so one process alone would never finish.
    package, (first, *_, last) = install / "tasks" / "kernels", kernels.COMMON
    wait = "import os, time\nwhile not os.path.exists('reached'):\n    time.sleep(0.01)\n"
    (package / f"{first}.py").write_text(f"__all__ = []\n{wait}")
    (package / "edges.py").write_text("__all__ = []")
    (package / f"{last}.py").write_text("__all__ = []\nopen('reached', 'w').close()")
    code = (
        "import signal; signal.alarm(250); from tasks import kernels, machine; "
        "machine.cores = lambda: 2; kernels.load(); "
        "print(all(map(kernels.cache.is_warm, kernels.COMMON)))"
    )
    assert use(install, code=code) == ["True"]


@pytest.fixture(scope="module")
def modules_loaded():
    """What a new process has imported at first, and then after trials of Procedure A."""
    code = """
import sys
from tasks.instance import Recipe
from tasks.solvers import choose_solver
from tasks.trial import run_trial, warm_up
print(*sys.modules)
warm_up(["procedure_a"], ["gaussian", "dft", "masks"])
for recipe in Recipe(M=8, r=1, c=1), Recipe(M=50, r=3, c=2), Recipe(M=9, r=2, c=3, frame="dft"):
    instance = recipe.draw(0, 0)
    run_trial(choose_solver("procedure_a"), instance, instance.observe("poisson", 0.1))
print(*sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    return [set(line.split()) for line in output.splitlines()]


def test_procedure_a_warms_up_with_the_basic_kernels_and_then_needs_no_others(modules_loaded):
    _, at_the_end = modules_loaded
    loaded = {name for name in kernels.EVERY if f"tasks.kernels.{name}" in at_the_end}
    assert loaded == set(kernels.BASIC)


def test_importing_tasks_loads_nothing_heavy(modules_loaded):
    at_first, _ = modules_loaded
    assert not at_first & {"numba", "scipy.linalg", "dask", "zarr", "xarray", "PIL"}


@pytest.mark.drill
def test_a_second_process_reads_every_real_kernel_from_the_cache():
    code = """
from numba.extending import is_jitted
from tasks import kernels
kernels.load(kernels.EVERY)
for module in kernels.EVERY:
    for name, value in vars(getattr(kernels, module)).items():
        assert not is_jitted(value) or value.stats.cache_hits, name
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
