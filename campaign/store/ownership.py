"""Which process may write a store, on disks whose locks cannot be trusted.

The owner names itself in a marker file, which it makes exclusively and touches every second. On
the owner's machine the marker is judged by whether that process lives, and elsewhere by whether
the touches go on. A wrong judgement is safe, since a writer that has lost its marker stops.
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

#: A marker that has not been touched for so many seconds is free to take.
LAPSE = 30.0
_BEAT = 1.0
_ours: set[str] = set()


class Taken(Exception):
    """Another run has the store. The text says which, as far as that is known."""


def _machine() -> list[str]:
    """Equal for two processes only if they number processes alike."""
    found = [socket.gethostname()]
    with contextlib.suppress(OSError):
        found.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        found.append(str(Path("/proc/self/ns/pid").readlink()))
    return found


def _read(marker: Path) -> tuple[dict[str, Any], float] | None:
    """The owner and its last touch. Opening the file makes NFS ask its server."""
    try:
        with marker.open("rb") as file:
            text, touched = file.read(), os.fstat(file.fileno()).st_mtime
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return None
        raise
    with contextlib.suppress(ValueError, KeyError, TypeError):
        owner = json.loads(text)
        return {key: owner[key] for key in ("token", "machine", "pid", "began")}, touched
    return {}, touched


def _lives(owner: dict[str, Any]) -> bool | None:
    """None if that cannot be told from here."""
    if owner.get("machine") != _machine():
        return None
    if owner["pid"] == os.getpid():
        return owner["token"] in _ours
    try:
        process = psutil.Process(owner["pid"])
        same = abs(process.create_time() - owner["began"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None


def _named(owner: dict[str, Any]) -> str:
    return f" (process {owner['pid']} on {owner['machine'][0]})" if owner else ""


def _flock(descriptor: int, kind: int) -> bool:
    """False only if somebody holds the lock. A disk that has no locks objects to nothing."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def is_owned(lock: Path, marker: Path) -> bool:
    with contextlib.suppress(OSError), lock.open("rb") as file:
        if not _flock(file.fileno(), fcntl.LOCK_SH):
            return True
    with contextlib.suppress(OSError):
        if found := _read(marker):
            lives = _lives(found[0])
            return time.time() - found[1] < LAPSE if lives is None else lives
    return False


class Claim:
    def __init__(self, marker: Path) -> None:
        self._marker, self.token = marker, secrets.token_hex(4)

    @property
    def holds(self) -> bool:
        found = _read(self._marker)
        return found is not None and found[0].get("token") == self.token

    def make(self) -> bool:
        """Whether there was no marker in the way."""
        owner = {"token": self.token, "machine": _machine(), "pid": os.getpid()}
        text = json.dumps(owner | {"began": psutil.Process().create_time()})
        try:
            file = self._marker.open("x")
        except FileExistsError:
            return False
        try:
            with file:
                file.write(text)
        except BaseException:
            self._marker.unlink()
            raise
        return True

    def beat(self, ended: threading.Event) -> None:
        while not ended.wait(_BEAT):
            with contextlib.suppress(OSError):
                if self.holds:
                    os.utime(self._marker)

    def drop(self) -> None:
        with contextlib.suppress(OSError):
            if self.holds:
                self._marker.unlink()


def _outwait(marker: Path, lock: int, say: Say | None) -> None:
    """Remove a marker whose owner has gone. Without `say`, do not wait to find that out."""
    if (first := _read(marker)) is None:
        return
    owner, touched = first
    if lives := _lives(owner):
        raise Taken(_named(owner))
    if lives is None:
        os.utime(lock)  # The disk's clock stamped the marker, and this machine's may differ.
        left = LAPSE - max(os.fstat(lock).st_mtime - touched, 0)
        if left > 0 and say is None:
            raise Taken(_named(owner))
        began = time.monotonic()
        while (waited := time.monotonic() - began) < left:
            if say and waited > 3 * _BEAT:
                say(
                    f"The run that had this store{_named(owner)} has gone silent. This one takes "
                    f"over in {left - waited:.0f} s, unless that one stirs."
                )
                say = None
            time.sleep(0.2)
            if (now := _read(marker)) is None:
                return
            if now != first:
                raise Taken(_named(now[0]))
    if _read(marker) == first:
        marker.unlink(missing_ok=True)


@contextlib.contextmanager
def claimed(lock: Path, marker: Path, say: Say | None) -> Iterator[Claim]:
    """Be the owner, or raise `Taken`."""
    with contextlib.ExitStack() as stack:
        # Where the system's lock works it answers at once, and it keeps out earlier releases.
        descriptor = stack.enter_context(lock.open("ab")).fileno()
        deadline = time.monotonic() + 0.5 * bool(say)  # A reader holds it for an instant.
        while not _flock(descriptor, fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                found = _read(marker)
                raise Taken(_named(found[0]) if found else "")
            time.sleep(0.02)
        claim, ended = Claim(marker), threading.Event()
        _ours.add(claim.token)
        stack.callback(_ours.discard, claim.token)
        stack.callback(claim.drop)
        while not claim.make():
            _outwait(marker, descriptor, say)
        stack.callback(ended.set)
        threading.Thread(target=claim.beat, args=(ended,), daemon=True).start()
        yield claim
