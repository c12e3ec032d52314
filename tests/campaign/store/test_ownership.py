"""Two writers whose locks do not see each other. Drills with real hosts are in clusters/."""

import errno
import fcntl
import os
import threading
import time

import pytest

from campaign import InputError, RunError
from campaign.store import disk, ownership


@pytest.fixture(params=["local to a node", "refused"])
def store(request, folder, monkeypatch):
    def flock(*arguments):
        if request.param == "refused":
            raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(ownership, "_TOUCH_SECONDS", 0.01)
    monkeypatch.setattr(ownership, "_MARKER_POLL_SECONDS", 0.01)
    # No marker expires because the machine is slow, unless a test shortens this.
    monkeypatch.setattr(ownership, "EXPIRY_SECONDS", 600)
    (folder / "out.zarr").mkdir()
    (folder / "out.zarr" / "chunk").write_text("first")
    return folder / "out.zarr"


def move_to(host, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: host)


def abandon(store, age=0):
    """Leave the marker of a run that was killed so many seconds ago."""
    marker = disk.sibling(store, "owner")
    with disk.locked(store):
        text = marker.read_text()
    marker.write_text(text)
    os.utime(marker, (time.time() - age,) * 2)


def take_over(store):
    """Do as a run elsewhere does, which shares no memory with this one."""
    ours = dict(disk._tokens)
    disk.sibling(store, "owner").unlink()
    with disk.locked(store):
        (store / "chunk").write_text("theirs")
    disk._tokens.update(ours)


@pytest.mark.parametrize("host", ["first", "second"])
def test_a_live_owner_keeps_the_store(store, host, monkeypatch):
    move_to("first", monkeypatch)
    with disk.locked(store):
        move_to(host, monkeypatch)
        assert disk.is_locked(store)
        with pytest.raises(InputError, match=f"{os.getpid()} on first"), disk.locked(store):
            pass
        disk.write(store / "chunk", b"still ours")
    assert (disk.is_locked(store), (store / "chunk").read_text()) == (False, "still ours")


@pytest.mark.parametrize(("host", "age"), [("first", 0), ("second", 3600)])
def test_a_dead_owner_is_not_waited_for_on_its_host_or_long_after(store, host, age, monkeypatch):
    move_to("first", monkeypatch)
    abandon(store, age)
    move_to(host, monkeypatch)
    assert not disk.is_locked(store)
    with disk.locked(store, pytest.fail):
        assert disk.is_locked(store)


@pytest.mark.parametrize("age", [0, -3600])
def test_another_host_takes_over_once_the_owner_is_silent_whatever_its_clock(
    store, age, monkeypatch
):
    monkeypatch.setattr(ownership, "EXPIRY_SECONDS", 0.1)
    began = time.monotonic()
    abandon(store, age)
    move_to("second", monkeypatch)
    with disk.locked(store):
        assert time.monotonic() - began > 0.05  # It has waited, however quick the machine is.
        disk.write(store / "chunk", b"resumed")
    assert (store / "chunk").read_text() == "resumed"


@pytest.mark.parametrize("stalls_in", ["fsync", "replace"])
def test_a_write_that_stalls_at_any_step_cannot_land_after_a_takeover(
    store, stalls_in, monkeypatch
):
    owner = os if stalls_in == "fsync" else type(store)
    real, stalled = getattr(owner, stalls_in), threading.Event()

    def stall(*arguments):
        if not stalled.is_set():
            stalled.set()
            take_over(store)
        return real(*arguments)

    with disk.locked(store):
        monkeypatch.setattr(owner, stalls_in, stall)
        with pytest.raises(RunError, match="took this store over"):
            disk.write(store / "chunk", b"stale")
    assert {file.name: file.read_text() for file in store.iterdir()} == {"chunk": "theirs"}


def test_a_writer_that_lost_the_store_neither_swaps_nor_repairs_nor_deletes(store):
    new = disk.sibling(store, "new")
    with disk.locked(store):
        take_over(store)
        new.mkdir()
        for act, place in [(disk.swap_in, store), (disk.repair, store), (disk.remove, new / "a")]:
            with pytest.raises(RunError, match="took this store over"):
                act(place)
    assert ((store / "chunk").read_text(), new.exists()) == ("theirs", True)


def test_a_swap_that_stalls_leaves_the_new_owners_store_in_place(store, monkeypatch):
    real = type(store).rename

    def stall(*arguments):
        monkeypatch.setattr(type(store), "rename", real)
        take_over(store)
        return real(*arguments)

    with disk.locked(store):
        disk.sibling(store, "new").mkdir()
        monkeypatch.setattr(type(store), "rename", stall)
        with pytest.raises(RunError, match="took this store over"):
            disk.swap_in(store)
    assert (store / "chunk").read_text() == "theirs"


def test_the_lock_of_an_earlier_release_is_respected(folder, monkeypatch):
    monkeypatch.setattr(ownership, "_LOCK_WAIT_SECONDS", 0.01)
    with (folder / ".out.zarr.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert disk.is_locked(folder / "out.zarr")
        with pytest.raises(InputError, match="another run"), disk.locked(folder / "out.zarr"):
            pass
