"""A child process in which a worker runs trials.

A solver that crashes, hangs or eats memory then takes only its sandbox with it, and the worker
knows which trial did it. The sandbox also has its own thread limits, so a worker that somebody
else started is neither changed nor oversubscribed.
"""

import contextlib
import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil

from campaign.worker.activity import REPORTER, Task
from campaign.worker.board import Board, anonymous_file
from campaign.worker.messages import Failure, Outcome, Work
from campaign.worker.trials import timed_out
from tasks.results import FAILED
from tasks.trial import Result

_THREADS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
ENVIRONMENT = {f"{name}_NUM_THREADS": "1" for name in _THREADS} | {
    "VECLIB_MAXIMUM_THREADS": "1",
    # Without these, glibc returns each trial's arrays to the system and faults them in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
}
_TICK, _LINGER = 0.05, 10.0
# The share of a worker's lifetime after which a run counts as long.
_LONG = 0.05
# Linux ends a sandbox when the thread that started it ends, so one lasting thread starts them all.
_STARTER = ThreadPoolExecutor(1, "polarphase-sandbox")


def python_command(module: str, *arguments: object) -> list[str]:
    """A command that calls a module's `main`, and imports from the same places as this process."""
    start = (
        "import json, sys; sys.path[:], arguments = json.loads(sys.argv[1]); "
        f"from {module} import main; main(*arguments)"
    )
    return [sys.executable, "-P", "-c", start, json.dumps([list(map(str, sys.path)), arguments])]


class Unfit(Exception):
    """Completes the sentence "This worker ..."."""


class Sandbox:
    def __init__(self) -> None:
        self._connection, theirs = multiprocessing.Pipe()
        self.board, self._log = Board(), anonymous_file()
        shared = (theirs.fileno(), self.board.descriptor, self._log)
        self._process = _STARTER.submit(
            subprocess.Popen,
            python_command("campaign.worker.child", os.getpid(), *shared),
            pass_fds=shared,
            env=os.environ | ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=2,  # A solver's prints are progress, not results.
        ).result()
        theirs.close()
        REPORTER.processes.add(self._process.pid)
        self.setup: bytes | None = None
        self.used_by_user = False
        self.idle_since = time.monotonic()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def load(self, identity: str, setup: bytes) -> bool:
        """Whether the process lived through it."""
        try:
            self._connection.send(("setup", identity, setup))
            complaint = self._connection.recv()
        except (EOFError, OSError):
            return False
        if complaint:
            raise Unfit(complaint)
        self.setup = setup
        return True

    def run(
        self, works: list[Work], seconds: float, timeout: float | None
    ) -> tuple[list[Failure], str | None, bool]:
        """The failures; why the process was lost, if it was; and whether that was a time-out."""
        failures: list[Failure] = []
        task = Task()
        memory = task.memory
        self.board.mark(0)
        with task.reporting(self.board), contextlib.suppress(EOFError, OSError, psutil.Error):
            self._connection.send(("batch", works, seconds))
            while self.alive or self._connection.poll():
                if self._connection.poll(_TICK):
                    if (failure := self._connection.recv()) is None:
                        return failures, None, False
                    failures.append(failure)
                    continue
                position, began = self.board.progress()
                # A long run starts again at the head of a batch, since the worker may retire
                # during it, and would take the results before it along.
                long = (
                    task.lifetime and began and time.monotonic() - began > _LONG * task.lifetime + 2
                )
                if not task.wanted or (long and position):
                    self._end()
                    return failures, None, False
                if timeout and began and time.monotonic() - began > timeout + _TICK:
                    self._kill()
                    # The trial may have ended just then, and the next is not to blame.
                    if self.board.progress()[0] == position:
                        return failures, timed_out(timeout), True
                    return failures, None, False
                if memory and psutil.Process(self._process.pid).memory_info().rss > memory:
                    self._kill()
                    cause = (
                        f"Out of memory: the trial passed the limit of {memory / 2**30:.2f} GiB."
                    )
                    return failures, cause, False
        return failures, self.cause_of_death(), False

    def _kill(self) -> None:
        """End the process, once it has logged where it is."""
        self._process.send_signal(signal.SIGUSR1)
        time.sleep(_TICK)
        self._end()

    def _end(self) -> None:
        with contextlib.suppress(psutil.Error):
            if self.alive and self.used_by_user:
                for helper in psutil.Process(self._process.pid).children(recursive=True):
                    helper.kill()
        self._process.kill()
        self._process.wait()

    def cause_of_death(self) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(2)
        self._end()
        code = self._process.returncode
        if code >= 0:
            return f"Crashed: the process exited with status {code}."
        hint = ", as the system does when memory runs out" if code == -signal.SIGKILL else ""
        return (
            f"Crashed: the process was ended by signal {-code} ({signal.strsignal(-code)}){hint}."
        )

    def last_words(self) -> str:
        return os.pread(self._log, 4000, 0).decode(errors="replace") or "No traceback was left."

    def close(self) -> None:
        self._end()
        REPORTER.processes.discard(self._process.pid)
        self._connection.close()
        self.board.close()
        os.close(self._log)


_idle: list[Sandbox] = []
_reaper: list[threading.Thread] = []
_guard = threading.Lock()


def _reap() -> None:
    """Close sandboxes that no run has wanted for a while, and stop when none is left."""
    while True:
        time.sleep(1)
        with _guard:
            for sandbox in [box for box in _idle if time.monotonic() - box.idle_since > _LINGER]:
                _idle.remove(sandbox)
                sandbox.close()
            if not REPORTER.processes:
                REPORTER.detach()
                _reaper.clear()
                return


def _keep_reaping() -> None:
    if not _reaper:
        _reaper.append(threading.Thread(target=_reap, daemon=True))
        _reaper[0].start()


def release(sandbox: Sandbox) -> None:
    sandbox.idle_since = time.monotonic()
    with _guard:
        _idle.append(sandbox)
        _keep_reaping()


def _acquire(identity: str, setup: bytes, users_code: bool, fresh: bool) -> Sandbox:
    for _ in range(3):
        with _guard:
            # Whatever a user's solver did to a process must not reach another campaign.
            fit = [box for box in _idle if box.setup == setup]
            fit = fit or [box for box in _idle if not box.used_by_user]
            sandbox = _idle.pop(_idle.index(fit[-1])) if fit and not fresh else Sandbox()
            if worker := Task().worker:
                REPORTER.attach(worker)
            _keep_reaping()
        sandbox.used_by_user |= users_code
        try:
            if sandbox.alive and (sandbox.setup == setup or sandbox.load(identity, setup)):
                return sandbox
            cause = sandbox.cause_of_death()
        except Unfit:
            sandbox.close()
            raise
        sandbox.close()
    raise Unfit(f"cannot start a process for trials; its log may say why. {cause}")


def _just(works: list[Work], position: int) -> list[Work]:
    for values, variants, start, stop in works:
        trial, k = divmod(position, len(variants))
        if start + trial < stop:
            return [(values, variants[k : k + 1], start + trial, start + trial + 1)]
        position -= len(variants) * (stop - start)
    return []


def _attempt(identity: str, setup: bytes, batch: tuple, retry: bool) -> Outcome:
    works, seconds, timeout, users_code = batch
    sandbox = _acquire(identity, setup, users_code, fresh=retry)
    began = time.monotonic()
    failures, cause, final = sandbox.run(works, seconds, timeout)
    position, words = sandbox.board.progress()[0], sandbox.last_words()
    culprit = _just(works, position) if cause else []
    if cause and culprit and (final or retry):
        sandbox.board.finish(position, *Result(FAILED), time.monotonic() - began)
        failures.append(Failure(position, cause, words))
    rows = sandbox.board.rows()
    if sandbox.alive:
        release(sandbox)
    else:
        sandbox.close()
    if culprit and not (final or retry):
        # The system, a job's end or an earlier trial may be at fault, so it gets a clean try.
        again = _attempt(identity, setup, (culprit, *batch[1:]), retry=True)
        rows += again.rows
        failures += [failure._replace(position=position) for failure in again.failures]
    return Outcome(rows, failures)


def run_batch(identity: str, setup: bytes, batch: bytes) -> bytes | str:
    """The pickled `Outcome`, or why this worker cannot run the setup."""
    try:
        return pickle.dumps(_attempt(identity, setup, pickle.loads(batch), retry=False))
    except Unfit as error:
        return str(error)
