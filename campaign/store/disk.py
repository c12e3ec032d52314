"""Writes that survive a crash, the writer's lock, and replacing a whole store.

A store is replaced by building `.NAME.new` beside it and renaming twice. A crash between the two
renames leaves `.NAME.old` and a complete `.NAME.new`, and `repair` then finishes the job.

A writer that has lost the store to another changes nothing in it, however long it stalled and at
whichever step. It checks that it is the owner after making a partial file and before renaming it,
and a new owner first removes all partial files. So either the check fails or the rename does.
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

#: The suffix of a file that is still being written. The writer's token stands before it.
PARTIAL = ".partial"
_PARTIAL_PATTERN = f"*.{'[0-9a-f]' * ownership.TOKEN_LENGTH}{PARTIAL}"
#: The token in the name of a partial file outside any store that this process owns.
_NO_TOKEN = "0" * ownership.TOKEN_LENGTH
#: Most disks allow 255 bytes in a name, and the names beside a store are a few bytes longer.
_MAX_NAME_BYTES = 240
#: A reader waits for a store to be back in its place for this many seconds more than a dead
#: writer's marker lasts, and looks often, since a live writer takes only an instant.
_SWAP_GRACE_SECONDS = 5
_SWAP_POLL_SECONDS = 0.05
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)

#: The stores that this process is writing, each with the token of its marker.
_tokens: dict[Path, str] = {}


def resolve(path: str | os.PathLike[str]) -> Path:
    """The absolute path of a store, from what the user gave. Raises InputError if it is no path."""
    if not isinstance(path, str | os.PathLike) or "://" in str(path) or not str(path).strip():
        raise InputError(f"{path!r} is not a store's path. Give a local one, such as out.zarr.")
    resolved = Path(path).expanduser().resolve()
    if len(os.fsencode(resolved.name)) > _MAX_NAME_BYTES:
        raise InputError(f"{resolved.name[:40]}...: this name is too long. Give a shorter one.")
    return resolved


def shown(path: Path) -> str:
    """A path as messages show it: from the current folder if it is inside that, else absolute."""
    return str(path.relative_to(Path.cwd()) if path.parent.is_relative_to(Path.cwd()) else path)


def sibling(path: Path, suffix: str) -> Path:
    """The hidden path `.NAME.SUFFIX` beside a store."""
    return path.parent / f".{path.name}.{suffix}"


@contextlib.contextmanager
def reporting(path: Path) -> Iterator[None]:
    """Turn an OSError into a RunError that names this store and says how to go on."""
    try:
        yield
    except OSError as error:
        if error.errno in _DISK_FULL:
            cause, fix = "the disk is full", "Free some space"
        else:
            cause, fix = f"the disk refused ({error})", "Mend that"
        raise RunError(
            f"{shown(path)}: {cause}. What was stored is safe. "
            f"{fix}, then run the same command to resume."
        ) from None


def _check_owner(path: Path) -> str:
    """Raise if `path` is in a store that this process has lost. Otherwise return its token."""
    for store, token in list(_tokens.items()):
        if path.is_relative_to(store) or path.is_relative_to(sibling(store, "new")):
            if not ownership.has_token(sibling(store, "owner"), token):
                raise RunError(
                    f"{shown(store)}: another run took this store over while this one was "
                    "stalled, so this one has stopped writing. What was stored is safe. If the "
                    "other run has ended, run the same command to resume."
                )
            return token
    return _NO_TOKEN


def write(path: Path, data: bytes) -> None:
    """Replace a file atomically. The new file survives a power cut once its folder is synced."""
    token = _check_owner(path)
    partial = path.with_name(f"{path.name}.{token}{PARTIAL}")
    try:
        with atomic_write(path, partial) as file:
            file.write(data)
            _check_owner(path)
    except OSError:
        _check_owner(path)  # The cause may be that a new owner has removed the partial file.
        raise


def remove(path: Path) -> None:
    """Delete a file of a store, if it is there."""
    _check_owner(path)
    path.unlink(missing_ok=True)


def sync(folder: Path) -> None:
    """Wait until the names in a folder have reached the disk."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some network disks cannot do it.
            raise
    finally:
        os.close(descriptor)


def swap_in(path: Path) -> None:
    """Put the complete `.NAME.new` in the store's place."""
    old = sibling(path, "old")
    _check_owner(path)
    has_old_store = path.exists() and any(path.iterdir())
    if has_old_store:
        path.rename(old)
        sync(path.parent)
    try:
        _check_owner(path)
    except RunError:
        if has_old_store and not path.exists():  # What was moved may have been the new owner's.
            old.rename(path)
        raise
    sibling(path, "new").rename(path)
    sync(path.parent)
    repair(path)


def repair(path: Path) -> None:
    """Finish or undo a replacement that a killed writer left. The caller holds the lock."""
    new, old, trash = (sibling(path, suffix) for suffix in ("new", "old", "trash"))
    _check_owner(path)
    if old.exists() and not path.exists():
        complete = new if new.exists() else old
        complete.rename(path)
        sync(path.parent)
    for leftover in (new, trash):
        if leftover.exists():
            shutil.rmtree(leftover, ignore_errors=True)
    if old.exists():
        old.rename(trash)  # A store that is half deleted must never be taken for the old one.
        shutil.rmtree(trash, ignore_errors=True)


def is_locked(path: Path) -> bool:
    """Whether some run is writing the store."""
    return ownership.is_owned(sibling(path, "lock"), sibling(path, "owner"))


@contextlib.contextmanager
def _owned_and_repaired(path: Path, say: Say | None) -> Iterator[None]:
    """Own a store, and clear what the last owner left. Without `say`, do not wait for the store."""
    with ownership.owning(sibling(path, "lock"), sibling(path, "owner"), say) as token:
        _tokens[path] = token
        try:
            with reporting(path):
                repair(path)
                for partial in [*path.glob(_PARTIAL_PATTERN), *path.glob(f"*/{_PARTIAL_PATTERN}")]:
                    partial.unlink(missing_ok=True)
            yield
        finally:
            del _tokens[path]


@contextlib.contextmanager
def locked(path: Path, say: Say = lambda text: None) -> Iterator[None]:
    """Be the only writer of a store, which is first repaired if it needs that.

    After a kill on another machine this waits, half a minute at most, and tells `say` so.
    """
    with contextlib.ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_owned_and_repaired(path, say))
        except ownership.StoreInUseError as owner:
            raise InputError(
                f"{shown(path)}: another run is writing this store{owner}. Wait for it to end, or "
                "write another store and join the two with `campaign merge`."
            ) from None
        except OSError as error:
            if error.errno in _DISK_FULL:
                with reporting(path):
                    raise
            raise InputError(
                f"{shown(path)}: a store cannot be written here ({error}). Choose a folder that "
                "you can write to."
            ) from None
        yield


def wait_for_swap(path: Path) -> None:
    """If a store is between its two renames, wait for the writer, or finish for one that died."""
    deadline = time.monotonic() + ownership.EXPIRY_SECONDS + _SWAP_GRACE_SECONDS
    while not path.exists() and sibling(path, "old").exists() and time.monotonic() < deadline:
        try:
            with reporting(path), _owned_and_repaired(path, say=None):
                return
        except ownership.StoreInUseError:
            time.sleep(_SWAP_POLL_SECONDS)
