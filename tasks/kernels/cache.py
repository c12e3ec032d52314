"""The folder that holds the compiled kernels, and how processes share the work of filling it.

Numba keeps a function's compiled code beside its source file, and notices a change to that file
only. That is not enough here: a kernel includes code from other files, and nodes with different
processors must not write to one index on a shared disk. So there is a folder for each version of
all the sources, Python, Numba and processor. The sources are copied into it, and Numba is given the
copies as the kernels' source files.

This module does not import Numba, so that asking whether the cache is warm is quick.
"""

import atexit
import contextlib
import functools
import gc
import hashlib
import importlib.metadata
import os
import platform
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from tasks import machine

_PACKAGE = Path(__file__).parent
#: How long to wait for modules that other processes are compiling. It is many times what compiling
#: takes. After it, a process compiles them itself, so a stuck process cannot stop the others.
_MAX_WAIT_SECONDS = 180
#: The pause between attempts to lock a module, which is short beside the compiling of one.
_POLL_SECONDS = 0.02
#: A second process must first import Numba, which it does not repay with fewer modules to compile.
_MIN_MODULES_FOR_ASSISTANT = 3
#: Older versions of Numba compare a source's modification time with the one in the cache. So every
#: copy gets this time (the year 2001), which any file system stores exactly.
_COPY_TIMESTAMP = 1_000_000_000


def is_warm(module: str = "edges") -> bool:
    """Whether loading this module will compile nothing. Every run needs the default module."""
    if _jit_is_disabled():
        return True
    path = folder()
    return path is not None and (path / f"{module}.complete").exists()


@functools.cache
def folder() -> Path | None:
    """The cache folder that this process uses, or None if it has none.

    It is the first of the candidates that can be written. Numba does not read from a folder that
    it cannot write, so a warm cache that is read-only is copied: to that first candidate, or else
    to a temporary folder.
    """
    if _jit_is_disabled():
        return None
    candidates = _candidate_folders()
    writable = next((path for path in candidates if _make_writable_folder(path)), None)
    if writable is not None and str(writable.parent) == _numba_cache_dir():
        return writable  # Numba then chooses a folder of its own there, so nothing is copied in.
    read_only = [path for path in candidates if _markers(path) and not os.access(path, os.W_OK)]
    for source in read_only:
        with contextlib.suppress(OSError):
            writable = writable or _temporary_folder()
            _copy_cache(source, writable)
    return writable


@functools.cache
def source_copy(source: Path) -> Path | None:
    """The copy of a kernel's source file in the cache folder, or None if it cannot be cached."""
    path = folder()
    # Sources that were edited while this process ran must not be cached as the earlier version.
    if path is None or _read_sources() != _first_sources():
        return None
    try:
        _copy_if_missing(source, path / source.name)
    except OSError:
        return None
    return path / source.name


def discard(copy: Path, function_name: str) -> None:
    """Delete the cached code of one function, given the `source_copy` of its file."""
    with contextlib.suppress(OSError):
        for file in _numba_files(copy.parent):
            if file.name.startswith(f"{copy.stem}.{function_name}-"):
                file.unlink()


def _jit_is_disabled() -> bool:
    """Whether the environment tells Numba to leave the kernels as plain Python."""
    return os.environ.get("NUMBA_DISABLE_JIT", "") not in ("", "0")


def _numba_cache_dir() -> str | None:
    """The absolute path that NUMBA_CACHE_DIR names, if it is set."""
    named = os.environ.get("NUMBA_CACHE_DIR")
    return str(Path(named).absolute()) if named else None


def _candidate_folders() -> list[Path]:
    """The possible cache folders: in NUMBA_CACHE_DIR, in the install, and in the user's cache."""
    parents = [_PACKAGE / "__pycache__"]
    if named := _numba_cache_dir():
        parents.insert(0, Path(named))
    with contextlib.suppress(RuntimeError):  # The user may have no home folder.
        personal = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        parents.append(Path(personal, "polarphase").absolute())
    name = f"polarphase-kernels-{_version_digest()}"
    return [parent / name for parent in parents]


def _read_sources() -> list[tuple[str, bytes]]:
    """The name and the present content of each source file of this package."""
    return [(path.name, path.read_bytes()) for path in sorted(_PACKAGE.glob("*.py"))]


@functools.cache
def _first_sources() -> list[tuple[str, bytes]]:
    """The source files as they were when this process chose its cache folder."""
    return _read_sources()


def _version_digest() -> str:
    """A digest of all that the compiled code depends on."""
    numba_version = importlib.metadata.version("numba")
    version = (sys.version, numba_version, _processor_features(), _first_sources())
    return hashlib.sha256(repr(version).encode()).hexdigest()[:16]


def _processor_features() -> str:
    """The processor's instruction sets on Linux, and its architecture elsewhere."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.machine()


def _make_writable_folder(path: Path) -> bool:
    """Create the folder if need be, and return whether it can be written."""
    with contextlib.suppress(OSError):
        path.mkdir(parents=True, exist_ok=True)
        return os.access(path, os.W_OK)
    return False


def _temporary_folder() -> Path:
    """A new folder that is deleted when this process ends."""
    path = Path(tempfile.mkdtemp(prefix="polarphase-kernels-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


def _markers(path: Path) -> list[Path]:
    """The empty files that say which modules a cache folder holds completely."""
    with contextlib.suppress(OSError):
        return list(path.glob("*.complete"))
    return []


def _numba_files(path: Path) -> list[Path]:
    """Numba's index and code files for the sources in a cache folder.

    They are in its `__pycache__`. Under NUMBA_CACHE_DIR they are in a folder beside it, whose name
    starts with the same name.
    """
    beside = path.parent.glob(f"{path.name}_*/*.nb[ic]")
    return [*path.glob("__pycache__/*.nb[ic]"), *beside]


def _copy_cache(source: Path, target: Path) -> None:
    """Copy the compiled code from one cache folder to another, and then its markers."""
    (target / "__pycache__").mkdir(exist_ok=True)
    for file in _numba_files(source):
        _copy_if_missing(file, target / "__pycache__" / file.name)
    for marker in _markers(source):
        _copy_if_missing(marker, target / marker.name)


def _copy_if_missing(source: Path, target: Path) -> None:
    """Copy a file under a temporary name and rename it, so that no process reads a part of it."""
    if target.exists():
        return
    partial = target.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        shutil.copyfile(source, partial)
        os.utime(partial, (_COPY_TIMESTAMP, _COPY_TIMESTAMP))
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def fill(modules: tuple[str, ...]) -> None:
    """Compile the modules that are not cached, sharing them with other processes that do the same.

    The first process to arrive starts an assistant process. The assistant ends at once if a second
    process has arrived in the meantime.
    """
    missing = tuple(module for module in modules if not is_warm(module))
    if not missing or folder() is None:
        return
    with contextlib.ExitStack() as stack:
        is_first = stack.enter_context(_try_lock("first"))
        if not is_first:
            stack.enter_context(_try_lock("second"))
        elif len(missing) >= _MIN_MODULES_FOR_ASSISTANT and machine.cores() > 1:
            stack.enter_context(_assistant_process(missing))
        deadline = time.monotonic() + _MAX_WAIT_SECONDS
        missing = _compile_unlocked(missing)
        while missing and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            missing = _compile_unlocked(missing)


def assist(modules: tuple[str, ...]) -> None:
    """Do the assistant's work: compile modules, unless two processes are doing so already."""
    with _try_lock("second") as is_second:
        if is_second:
            _compile_unlocked(modules)


def _compile_unlocked(modules: tuple[str, ...]) -> tuple[str, ...]:
    """Compile each module that no other process is compiling, and return the remaining ones."""
    remaining = []
    for module in modules:
        with _try_lock(module) as acquired:
            if is_warm(module):
                continue
            if not acquired:
                remaining.append(module)
                continue
            with _garbage_collection_paused():
                importlib.import_module(f"{__package__}.{module}")
            with contextlib.suppress(OSError):
                Path(str(folder()), f"{module}.complete").touch()
    return tuple(remaining)


@contextlib.contextmanager
def _try_lock(name: str) -> Iterator[bool]:
    """Hold a lock that ends with the process. Yields False only if another is known to hold it."""
    with contextlib.ExitStack() as stack:
        acquired = True
        try:
            import fcntl

            file = stack.enter_context(Path(str(folder()), f"{name}.lock").open("a"))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            acquired = False
        except (ImportError, OSError):
            pass  # Without locks, processes only repeat each other's work.
        yield acquired


@contextlib.contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the garbage collector, which would take a tenth of the compiling time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _assistant_process(modules: tuple[str, ...]) -> Iterator[None]:
    """Run `assist` in a second process. A thread would not help: Numba compiles under one lock.

    Its failures are ignored, because this process compiles whatever the assistant has not.
    """
    import subprocess

    code = (
        f"import sys; sys.path[:] = {list(map(str, sys.path))!a}; "
        f"from {__package__} import cache; cache.assist({modules!r})"
    )
    process = None
    if sys.executable and not getattr(sys, "frozen", False):
        with contextlib.suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-c", code],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        yield
    finally:
        if process:
            process.kill()
            process.wait()
