"""Where compiled kernels are kept, and who compiles them."""

import contextlib
import functools
import gc
import hashlib
import importlib.metadata
import os
import platform
import sys
import time
from collections.abc import Iterator
from pathlib import Path

_SOURCE = Path(__file__).parent
_PATIENCE_SECONDS = 180


def _processor() -> str:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.machine()


@functools.cache
def folder() -> Path | None:
    """The first writable cache folder for this source, Python, Numba and processor, if any.

    Keeping processors apart means that unlike nodes on a shared disk never write one index.
    """
    sources = [(path, path.stat().st_mtime) for path in sorted(_SOURCE.glob("*.py"))]
    identity = (sys.version, importlib.metadata.version("numba"), _processor(), sources)
    name = "kernels-" + hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
    personal = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    for base in (os.environ.get("NUMBA_CACHE_DIR"), _SOURCE / "__pycache__", personal):
        if not base or str(base).startswith("~"):
            continue
        path = Path(base, "polarphase", name)
        with contextlib.suppress(OSError):
            path.mkdir(parents=True, exist_ok=True)
            if os.access(path, os.W_OK):
                return path
    return None


def is_warm(module: str = "edges") -> bool:
    """Whether loading this module will skip compilation. Every run needs the default."""
    path = folder()
    return path is not None and (path / f"{module}.complete").exists()


def fill(modules: tuple[str, ...]) -> None:
    """Compile the modules that are not cached, sharing them out with whoever else is doing so.

    The first process to come starts an assistant, which leaves at once if there is a second.
    """
    if all(is_warm(module) for module in modules) or folder() is None:
        return
    with contextlib.ExitStack() as stack:
        if not stack.enter_context(_claim("first")):
            stack.enter_context(_claim("second"))
        elif sum(not is_warm(module) for module in modules) > 2 and _cores() > 1:
            stack.enter_context(_assistant(modules))
        deadline = time.monotonic() + _PATIENCE_SECONDS
        # Sharing only saves work, so a stuck process is no reason to stop.
        while (modules := _compile_unclaimed(modules)) and time.monotonic() < deadline:
            time.sleep(0.02)


def assist(modules: tuple[str, ...]) -> None:
    with _claim("second") as wanted:
        if wanted:
            _compile_unclaimed(modules)


def _compile_unclaimed(modules: tuple[str, ...]) -> tuple[str, ...]:
    """Compile each module that nobody else is compiling, and return the others."""
    left = []
    for module in modules:
        with _claim(module) as ours:
            if is_warm(module):
                continue
            if not ours:
                left.append(module)
                continue
            with _no_collection():
                importlib.import_module(f"{__package__}.{module}")
            with contextlib.suppress(OSError):
                Path(str(folder()), f"{module}.complete").touch()
    return tuple(left)


@contextlib.contextmanager
def _claim(name: str) -> Iterator[bool]:
    """Hold a lock that dies with the process. False only if another is known to hold it."""
    with contextlib.ExitStack() as stack:
        ours = True
        try:
            import fcntl

            file = stack.enter_context(Path(str(folder()), f"{name}.lock").open("a"))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            ours = False
        except (ImportError, OSError):
            pass
        yield ours


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Looking for garbage among the compiler's many objects takes a tenth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _assistant(modules: tuple[str, ...]) -> Iterator[None]:
    """A second process, since Numba compiles under one lock. Whatever it fails at is left to us."""
    import subprocess

    code = (
        f"import sys; sys.path[:] = {list(map(str, sys.path))!a}; "
        f"from {__package__} import cache; cache.assist({modules!r})"
    )
    quiet, process = subprocess.DEVNULL, None
    if sys.executable and not getattr(sys, "frozen", False):
        with contextlib.suppress(OSError):
            command = [sys.executable, "-c", code]
            process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if process:
            process.kill()
            process.wait()
