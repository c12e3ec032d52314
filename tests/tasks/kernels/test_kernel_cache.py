"""The cache, on a copy of the kernel package whose one kernel compiles in a moment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tasks import kernels

KERNEL = """
from tasks.kernels.jit import INT, kernel

__all__ = ["double"]

@kernel((INT,))
def double(n):
    return 2 * n
"""
USE = """
from tasks import kernels
kernels.load(("edges",))
assert kernels.double(21) == 42
print("read" if kernels.double.stats.cache_hits else "compiled")
"""


@pytest.fixture
def install(tmp_path):
    package = tmp_path / "tasks" / "kernels"
    package.mkdir(parents=True)
    (package.parent / "__init__.py").touch()
    for name in ("__init__", "cache", "jit", "pipeline"):
        shutil.copy(Path(kernels.__file__).with_name(f"{name}.py"), package)
    for name in kernels.COMMON:
        (package / f"{name}.py").write_text(KERNEL if name == "edges" else "__all__ = []")
    return tmp_path


def use(install, processes=1, code=USE):
    environment = {**os.environ, "XDG_CACHE_HOME": str(install / "personal"), "PYTHONPATH": ""}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", code]
    running = [
        subprocess.Popen(command, cwd=install, env=environment, stdout=subprocess.PIPE, text=True)
        for _ in range(processes)
    ]
    return sorted(process.communicate(timeout=120)[0].strip() for process in running)


@pytest.mark.drill
def test_one_of_two_processes_compiles_and_a_damaged_cache_is_survived(install):
    assert use(install, processes=2) == ["compiled", "read"]
    (index,) = (install / "tasks").rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert use(install) == ["compiled"]
    assert use(install) == ["read"]


@pytest.mark.drill
def test_a_read_only_install_uses_the_personal_cache_or_none(install):
    # A file in a folder's place stops even the superuser, which permissions do not.
    (install / "tasks" / "kernels" / "__pycache__").touch()
    (install / "personal").touch()
    assert use(install) == ["compiled"]
    assert not list(install.rglob("*.nbi"))
    (install / "personal").unlink()
    assert use(install) == ["compiled"]
    assert len(list((install / "personal").rglob("*.nbi"))) == 1


def test_an_assistant_compiles_what_the_first_process_has_not_reached(install):
    # The first module waits for the last, so one process alone would never finish.
    package, (first, *_, last) = install / "tasks" / "kernels", kernels.COMMON
    wait = "import os, time\nwhile not os.path.exists('reached'):\n    time.sleep(0.01)\n"
    (package / f"{first}.py").write_text(f"__all__ = []\n{wait}")
    (package / "edges.py").write_text("__all__ = []")
    (package / f"{last}.py").write_text("__all__ = []\nopen('reached', 'w').close()")
    code = (
        "import signal; signal.alarm(100); from tasks import kernels; "
        "kernels.cache._cores = lambda: 2; kernels.load(); "
        "print(all(map(kernels.cache.is_warm, kernels.COMMON)))"
    )
    assert use(install, code=code) == ["True"]


def test_procedure_a_warms_up_with_the_basic_kernels_and_then_needs_no_others():
    code = """
import sys
from tasks.trial import Method, Recipe, warm_up
warm_up(["procedure_a"], ["gaussian", "dft", "masks"])
for recipe in Recipe(8, 1, 1), Recipe(50, 3, 2), Recipe(9, 2, 3, frame="dft"):
    instance = recipe.draw(0, 0)
    Method("procedure_a").run(instance, instance.observe("poisson", 0.1))
print(*(name.split(".")[-1] for name in sys.modules if name.startswith("tasks.kernels.")))
"""
    root = Path(kernels.__file__).parents[2]
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split()
    assert set(loaded) & set(kernels.EVERY) == set(kernels.BASIC)


def test_importing_tasks_loads_nothing_heavy():
    heavy = {"numba", "scipy.linalg", "dask", "zarr", "xarray", "PIL"}
    code = f"import sys, tasks.trial; print(sorted({heavy} & set(sys.modules)))"
    root = Path(kernels.__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True) == "[]\n"
