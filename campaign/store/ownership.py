"""Which process may write a store, on disks whose locks cannot be trusted.

The owner describes itself in a marker file. It creates that file exclusively, and touches it every
second. On the owner's machine, a marker is valid while that process lives. On another machine, it
is valid while the touches go on. A wrong judgement does no harm, because a writer stops as soon as
the marker is no longer its own.
"""

import contextlib
import errno
import fcntl
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from campaign.errors import Say

#: A marker that has not been touched for this many seconds may be taken over. A shorter time would
#: stop an owner that only stalled, and a longer one delays a restart on another machine.
EXPIRY_SECONDS = 30.0
#: The seconds between touches, far fewer than `EXPIRY_SECONDS` so that many may be missed.
_TOUCH_SECONDS = 1.0
#: The user is told of a wait once the owner has missed this many touches, and so is probably dead.
_MISSED_TOUCHES = 3
#: The seconds between looks at another machine's marker, so that its next touch is soon seen.
_MARKER_POLL_SECONDS = 0.2
#: A reader holds the system's lock for an instant, so a writer tries for this long before it gives
#: up, with a short pause between tries.
_LOCK_WAIT_SECONDS = 0.5
_LOCK_POLL_SECONDS = 0.02
#: Two readings of the time at which one process started may differ by this many seconds, because
#: it is computed from the time of booting, which moves when the clock is adjusted.
_START_TIME_TOLERANCE = 2
#: The hexadecimal digits of the random token that tells one owner from another.
TOKEN_LENGTH = 8

#: What a marker says: the "token", "machine" and "pid" of its owner, and when that process "began".
#: It is empty if the marker cannot be parsed, as when it is still being written.
_Owner = dict[str, Any]
#: The tokens of the markers that this process has made and not yet given up.
_our_tokens: set[str] = set()


class StoreInUseError(Exception):
    """Another run owns the store. The text names it, in brackets, or is empty if it is unknown."""


def _this_machine() -> list[str]:
    """The host's name and more, equal for two processes only if they share their process ids."""
    identity = [socket.gethostname()]
    with contextlib.suppress(OSError):
        identity.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        identity.append(str(Path("/proc/self/ns/pid").readlink()))
    return identity


def _read_marker(marker: Path) -> tuple[_Owner, float] | None:
    """The owner and the time of its last touch, or None if there is no marker."""
    try:
        # Opening the file makes NFS ask its server, where `stat` alone could use a cache.
        with marker.open("rb") as file:
            text = file.read()
            touched = os.fstat(file.fileno()).st_mtime
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return None
        raise
    with contextlib.suppress(ValueError, KeyError, TypeError):
        owner = json.loads(text)
        return {key: owner[key] for key in ("token", "machine", "pid", "began")}, touched
    return {}, touched


def _read_owner(marker: Path) -> _Owner:
    """The owner that a marker names. It is empty if there is no marker."""
    found = _read_marker(marker)
    return found[0] if found else {}


def _is_alive(owner: _Owner) -> bool | None:
    """Whether the owner is running, or None if this process cannot tell."""
    if owner.get("machine") != _this_machine():
        return None
    if owner["pid"] == os.getpid():
        return owner["token"] in _our_tokens
    try:
        process = psutil.Process(owner["pid"])
        is_same_process = abs(process.create_time() - owner["began"]) < _START_TIME_TOLERANCE
        return is_same_process and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None


def _describe(owner: _Owner) -> str:
    """The owner, as a message names it."""
    return f" (process {owner['pid']} on {owner['machine'][0]})" if owner else ""


def _try_lock(descriptor: int, kind: int) -> bool:
    """Take the system's lock. The answer is False only if it is held, not if the disk has none."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _unlock(descriptor: int) -> None:
    """Give up the system's lock, if the disk has such locks."""
    with contextlib.suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_UN)


def is_owned(lock: Path, marker: Path) -> bool:
    """Whether some run, perhaps this one, owns the store with this lock file and marker."""
    with contextlib.suppress(OSError), lock.open("rb") as file:
        if not _try_lock(file.fileno(), fcntl.LOCK_SH):
            return True
    with contextlib.suppress(OSError):
        if found := _read_marker(marker):
            owner, touched = found
            is_alive = _is_alive(owner)
            return time.time() - touched < EXPIRY_SECONDS if is_alive is None else is_alive
    return False


def has_token(marker: Path, token: str) -> bool:
    """Whether the marker is still the one that was made with this token."""
    return _read_owner(marker).get("token") == token


def _create_marker(marker: Path, token: str) -> bool:
    """Create the marker for this process. The answer is False if there already is one."""
    owner = {
        "token": token,
        "machine": _this_machine(),
        "pid": os.getpid(),
        "began": psutil.Process().create_time(),
    }
    try:
        file = marker.open("x")
    except FileExistsError:
        return False
    try:
        with file:
            file.write(json.dumps(owner))
    except BaseException:
        marker.unlink()
        raise
    return True


def _keep_touching(marker: Path, token: str, ended: threading.Event) -> None:
    """Touch the marker at intervals until `ended` is set, unless another run has replaced it."""
    while not ended.wait(_TOUCH_SECONDS):
        with contextlib.suppress(OSError):
            if has_token(marker, token):
                os.utime(marker)


def _remove_own_marker(marker: Path, token: str) -> None:
    """Remove the marker, unless another run has replaced it."""
    with contextlib.suppress(OSError):
        if has_token(marker, token):
            marker.unlink()


def _wait_for_expiry(marker: Path, seen: tuple[_Owner, float], seconds: float, say: Say) -> None:
    """Watch a marker for so many seconds, or until it goes. Raise if it changes from `seen`."""
    owner, _ = seen
    has_told = False
    began = time.monotonic()
    while (waited := time.monotonic() - began) < seconds:
        if not has_told and waited > _MISSED_TOUCHES * _TOUCH_SECONDS:
            say(
                f"The run that had this store{_describe(owner)} has gone silent. This one takes "
                f"over in {seconds - waited:.0f} s, unless that run responds."
            )
            has_told = True
        time.sleep(_MARKER_POLL_SECONDS)
        current = _read_marker(marker)
        if current is None:
            return
        if current != seen:
            current_owner, _ = current
            raise StoreInUseError(_describe(current_owner))


def _remove_abandoned_marker(marker: Path, lock_descriptor: int, say: Say | None) -> None:
    """Remove a marker whose owner has gone, or raise. Without `say`, do not wait to find out."""
    seen = _read_marker(marker)
    if seen is None:
        return
    owner, touched = seen
    is_alive = _is_alive(owner)
    if is_alive:
        raise StoreInUseError(_describe(owner))
    if is_alive is None:
        # The marker's time is by the disk's clock, which may differ from this machine's. Touching
        # the lock file reads the disk's clock.
        os.utime(lock_descriptor)
        age = max(os.fstat(lock_descriptor).st_mtime - touched, 0)
        if age < EXPIRY_SECONDS:
            if say is None:
                raise StoreInUseError(_describe(owner))
            _wait_for_expiry(marker, seen, EXPIRY_SECONDS - age, say)
    if _read_marker(marker) == seen:
        marker.unlink(missing_ok=True)


@contextlib.contextmanager
def owning(lock: Path, marker: Path, say: Say | None) -> Iterator[str]:
    """Own a store inside this context, and give the marker's token, or raise `StoreInUseError`.

    With `say`, it waits for the marker of a dead run on another machine to expire, and says so.
    Without `say`, it never waits.
    """
    with contextlib.ExitStack() as stack:
        # Where the system's lock works, it answers at once. It also keeps out those releases of
        # this package that know no markers.
        descriptor = stack.enter_context(lock.open("ab")).fileno()
        deadline = time.monotonic() + (_LOCK_WAIT_SECONDS if say else 0)
        while not _try_lock(descriptor, fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                raise StoreInUseError(_describe(_read_owner(marker)))
            time.sleep(_LOCK_POLL_SECONDS)
        # Closing the file would not free the lock while a process that was forked from this lives.
        stack.callback(_unlock, descriptor)

        token = secrets.token_hex(TOKEN_LENGTH // 2)
        _our_tokens.add(token)
        stack.callback(_our_tokens.discard, token)
        stack.callback(_remove_own_marker, marker, token)
        while not _create_marker(marker, token):
            _remove_abandoned_marker(marker, descriptor, say)

        ended = threading.Event()
        toucher = threading.Thread(target=_keep_touching, args=(marker, token, ended), daemon=True)
        toucher.start()
        # Without this wait, a last touch could land on the next marker. It is limited, in case
        # the disk has stalled.
        stack.callback(toucher.join, _MISSED_TOUCHES * _TOUCH_SECONDS)
        stack.callback(ended.set)
        yield token
