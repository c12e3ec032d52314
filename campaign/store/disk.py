"""Writes that survive a crash, the writer's lock, and replacing a store whole.

A store is replaced by building `.NAME.new` beside it and renaming twice. A crash between the two
renames leaves `.NAME.old` and a complete `.NAME.new`, from which `repair` goes on.

A writer that has lost the store changes nothing in it, however long it stalled and wherever. It
checks its claim between making a partial file and renaming it, and a new owner first removes all
partial files. So either the check fails or the rename does.
"""

import contextlib
import errno
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

from campaign.errors import InputError, RunError, Say
from campaign.store import ownership
from tasks.files.writing import atomic_write

PARTIAL = ".partial"
_PARTIALS = f"*.{'[0-9a-f]' * 8}{PARTIAL}"
_FULL = (errno.ENOSPC, errno.EDQUOT)
#: The stores that this process is writing.
_claims: dict[Path, ownership.Claim] = {}


def resolve(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or "://" in str(path) or not str(path).strip():
        raise InputError(f"{path!r} is not a store's path. Give a local one, such as out.zarr.")
    resolved = Path(path).expanduser().resolve()
    if len(os.fsencode(resolved.name)) > 240:
        raise InputError(f"{resolved.name[:40]}...: this name is too long. Give a shorter one.")
    return resolved


def shown(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.parent.is_relative_to(Path.cwd()) else path)


def sibling(path: Path, suffix: str) -> Path:
    return path.parent / f".{path.name}.{suffix}"


@contextlib.contextmanager
def reporting(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in _FULL
        cause = "the disk is full" if full else f"the disk refused ({error})"
        raise RunError(
            f"{shown(path)}: {cause}. What was stored is safe. "
            f"{'Free some space' if full else 'Mend that'}, then run the same command to resume."
        ) from None


def _check(path: Path) -> str:
    """Raise if `path` is part of a store that this process has lost. Gives the claim's token."""
    for store, claim in list(_claims.items()):
        if path.is_relative_to(store) or path.is_relative_to(sibling(store, "new")):
            if not claim.holds:
                raise RunError(
                    f"{shown(store)}: another run took this store over while this one was "
                    "stalled, so this one has stopped writing. What was stored is safe. If the "
                    "other run has ended, run the same command to resume."
                )
            return claim.token
    return "0" * 8


def write(path: Path, data: bytes) -> None:
    """Replace a file atomically. The new name lasts once its folder is synced."""
    partial = path.with_name(f"{path.name}.{_check(path)}{PARTIAL}")
    try:
        with atomic_write(path, partial) as file:
            file.write(data)
            _check(path)
    except OSError:
        _check(path)  # The cause may be that a new owner has removed the partial file.
        raise


def remove(path: Path) -> None:
    """Delete a file of a store, if it is there."""
    _check(path)
    path.unlink(missing_ok=True)


def sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some network disks cannot.
            raise
    finally:
        os.close(descriptor)


def swap_in(path: Path) -> None:
    """Put the complete `.NAME.new` in the store's place."""
    old = sibling(path, "old")
    _check(path)
    if moved := path.exists() and any(path.iterdir()):
        path.rename(old)
        sync(path.parent)
    try:
        _check(path)
    except RunError:
        if moved and not path.exists():  # What was moved may be the new owner's by now.
            old.rename(path)
        raise
    sibling(path, "new").rename(path)
    sync(path.parent)
    repair(path)


def repair(path: Path) -> None:
    """Finish or undo whatever a killed writer left. The caller holds the lock."""
    new, old, trash = (sibling(path, suffix) for suffix in ("new", "old", "trash"))
    _check(path)
    if old.exists() and not path.exists():
        (new if new.exists() else old).rename(path)
        sync(path.parent)
    for leftover in (new, trash):
        if leftover.exists():
            shutil.rmtree(leftover, ignore_errors=True)
    if old.exists():
        shutil.rmtree(old.rename(trash), ignore_errors=True)


def is_locked(path: Path) -> bool:
    return ownership.is_owned(sibling(path, "lock"), sibling(path, "owner"))


@contextlib.contextmanager
def _owned(path: Path, say: Say | None) -> Iterator[None]:
    with ownership.claimed(sibling(path, "lock"), sibling(path, "owner"), say) as claim:
        _claims[path] = claim
        try:
            with reporting(path):
                repair(path)
                for partial in [*path.glob(_PARTIALS), *path.glob(f"*/{_PARTIALS}")]:
                    partial.unlink(missing_ok=True)
            yield
        finally:
            del _claims[path]


@contextlib.contextmanager
def locked(path: Path, say: Say = lambda text: None) -> Iterator[None]:
    """Be the only writer, of a store that is repaired if need be.

    After a kill on another machine this waits, half a minute at most, and tells `say` so.
    """
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_owned(path, say))
        except ownership.Taken as owner:
            raise InputError(
                f"{shown(path)}: another run is writing this store{owner}. Wait for it to end, or "
                "write another store and join the two with `campaign merge`."
            ) from None
        except OSError as error:
            if error.errno in _FULL:
                with reporting(path):
                    raise
            raise InputError(
                f"{shown(path)}: a store cannot be written here ({error}). Choose a folder that "
                "you can write to."
            ) from None
        yield


def settle(path: Path) -> None:
    """For readers: if the store is between its two renames, wait for the writer or stand in."""
    deadline = time.monotonic() + ownership.LAPSE + 5
    while not path.exists() and sibling(path, "old").exists() and time.monotonic() < deadline:
        with contextlib.suppress(ownership.Taken), reporting(path), _owned(path, None):
            return
        time.sleep(0.05)
