"""The sandbox: a child process in which a worker runs trials.

A solver that crashes, hangs or uses too much memory then ends only its sandbox, and the worker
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
from dataclasses import replace
from typing import NamedTuple

import psutil

from campaign.dask_internals import CurrentTask
from campaign.worker.activity import LONG_TRIAL_SHARE, REPORTER
from campaign.worker.messages import (
    NO_TRACEBACK,
    Batch,
    BatchResult,
    Failure,
    Report,
    TrialVectors,
    failed_row,
    split_pieces,
)
from campaign.worker.shared_rows import SharedRows, anonymous_file
from campaign.worker.trials import timeout_message

_THREADED_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
#: The variables that a sandbox's environment adds to its worker's.
ENVIRONMENT = {f"{name}_NUM_THREADS": "1" for name in _THREADED_LIBRARIES} | {
    "VECLIB_MAXIMUM_THREADS": "1",
    # Without these, glibc returns each trial's arrays to the system and faults them in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
}

#: How often a worker checks a running trial's time and memory. A trial can exceed a limit by as
#: much as it does in this time.
_CHECK_SECONDS = 0.05
#: How long an idle sandbox is kept. Starting one takes a second or two, so it should outlast the
#: gaps between batches and between runs. But it holds memory on a cluster that may be the user's.
_MAX_IDLE_SECONDS = 10.0
#: Added to the `LONG_TRIAL_SHARE` of a lifetime, so that a short walltime restarts no quick trial.
_LONG_TRIAL_SECONDS = 2
#: How long a process that has closed its pipe may take to exit by itself, and so show its status.
_EXIT_SECONDS = 2
#: How much of a crashed process's traceback is read. It is as much as is kept of any traceback.
_LOG_BYTES = 4000
#: How many sandboxes may die while they load a setup before the worker is called unfit. One death
#: may be chance, such as an idle sandbox that the system ended.
_MAX_FAILED_STARTS = 3

# Linux ends a sandbox when the thread that started it ends, so one lasting thread starts them all.
_STARTER = ThreadPoolExecutor(1, "polarphase-sandbox")


def python_command(module: str, *arguments: object) -> list[str]:
    """A command that calls a module's `main`, and imports from the same places as this process."""
    code = (
        "import json, sys; sys.path[:], arguments = json.loads(sys.argv[1]); "
        f"from {module} import main; main(*arguments)"
    )
    return [sys.executable, "-P", "-c", code, json.dumps([list(map(str, sys.path)), arguments])]


class _UnfitWorker(Exception):
    """This worker cannot run the setup. The message completes the sentence "The worker ..."."""


class _Crash(NamedTuple):
    """Why a sandbox ended during a trial."""

    message: str
    #: Whether the trial is surely at fault, so that it needs no second try.
    is_certain: bool = False


class Sandbox:
    """One child process, as its worker sees it."""

    def __init__(self) -> None:
        self._connection, child_end = multiprocessing.Pipe()
        self.rows = SharedRows()
        self._log = anonymous_file()
        descriptors = (child_end.fileno(), self.rows.descriptor, self._log)
        self._process = _STARTER.submit(
            subprocess.Popen,
            python_command("campaign.worker.child", os.getpid(), *descriptors),
            pass_fds=descriptors,
            env=os.environ | ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=2,  # What a solver prints goes to standard error, since it is not a result.
        ).result()
        child_end.close()
        REPORTER.sandbox_pids.add(self._process.pid)
        #: The pickled setup that it has loaded.
        self.setup: bytes | None = None
        self.ran_own_code = False
        self.idle_since = time.monotonic()

    @property
    def alive(self) -> bool:
        """Whether the process is running."""
        return self._process.poll() is None

    def load(self, identity: str, setup: bytes) -> bool:
        """Have the process load a setup. Returns False if it died meanwhile."""
        try:
            self._connection.send((identity, setup))
            refusal = self._connection.recv()
        except (EOFError, OSError):
            return False
        if refusal:
            raise _UnfitWorker(refusal)
        self.setup = setup
        return True

    def run(self, batch: Batch, task: CurrentTask, reports: list[Report]) -> _Crash | None:
        """Run a batch into `rows` and `reports`. Returns the crash that ended it, if any."""
        self.rows.set_progress(0)
        process_is_gone = contextlib.suppress(EOFError, OSError, psutil.Error)
        with REPORTER.running(task, self.rows), process_is_gone:
            self._connection.send(batch)
            next_check = time.monotonic() + _CHECK_SECONDS
            while self.alive or self._connection.poll():
                if self._connection.poll(max(next_check - time.monotonic(), 0)):
                    report = self._connection.recv()
                    if report is None:
                        return None
                    reports.append(report)
                    continue

                next_check = time.monotonic() + _CHECK_SECONDS
                position, timed_since = self.rows.progress()
                seconds = time.monotonic() - timed_since if timed_since else 0.0
                # The worker may retire during a long trial, and the results before it would be
                # lost. So those go back now, and the trial starts again as the first of a batch.
                if task.is_cancelled() or (position > 0 and _is_long(seconds, task.lifetime)):
                    self._kill()
                    return None
                if batch.timeout and seconds > batch.timeout + _CHECK_SECONDS:
                    self._log_and_kill()
                    if self.rows.finished > position:  # The trial ended just before the kill.
                        return None
                    return _Crash(timeout_message(batch.timeout), is_certain=True)
                if task.memory_limit and self._memory() > task.memory_limit:
                    self._log_and_kill()
                    limit = f"{task.memory_limit / 2**30:.2f} GiB"
                    return _Crash(f"Out of memory: the trial passed the limit of {limit}.")
        return _Crash(self.describe_exit())

    def last_reports(self) -> list[Report]:
        """The reports that a process which has ended left unread. Finished trials need them."""
        reports = []
        with contextlib.suppress(EOFError, OSError):
            while not self.alive and self._connection.poll():
                reports.append(self._connection.recv())
        return [report for report in reports if report is not None]

    def _memory(self) -> int:
        """The resident bytes of the process."""
        return psutil.Process(self._process.pid).memory_info().rss

    def _log_and_kill(self) -> None:
        """Have the process log its traceback, and then end it."""
        self._process.send_signal(signal.SIGUSR1)
        time.sleep(_CHECK_SECONDS)
        self._kill()

    def _kill(self) -> None:
        """End the process, and any that a user's code has started from it."""
        with contextlib.suppress(psutil.Error):
            if self.alive and self.ran_own_code:
                for descendant in psutil.Process(self._process.pid).children(recursive=True):
                    descendant.kill()
        self._process.kill()
        self._process.wait()

    def describe_exit(self) -> str:
        """A sentence on how a process ended that no longer answers."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_SECONDS)
        self._kill()
        status = self._process.returncode
        if status >= 0:
            return f"Crashed: the process exited with status {status}."
        number = -status
        name = signal.strsignal(number)
        hint = ", as the system does when memory runs out" if number == signal.SIGKILL else ""
        return f"Crashed: the process was ended by signal {number} ({name}){hint}."

    def logged_traceback(self) -> str:
        """Where the process was when it crashed or was ended."""
        return os.pread(self._log, _LOG_BYTES, 0).decode(errors="replace") or NO_TRACEBACK

    def close(self) -> None:
        """End the process, and free what it shared."""
        self._kill()
        REPORTER.sandbox_pids.discard(self._process.pid)
        self._connection.close()
        self.rows.close()
        os.close(self._log)


def _is_long(seconds: float, lifetime: float | None) -> bool:
    """Whether a trial has taken a good part of the lifetime of a worker that will retire."""
    return lifetime is not None and seconds > LONG_TRIAL_SHARE * lifetime + _LONG_TRIAL_SECONDS


class _SandboxPool:
    """The sandboxes of this process that wait for a batch. Any thread may call its methods."""

    def __init__(self) -> None:
        self._idle: list[Sandbox] = []
        self._lock = threading.Lock()
        self._is_cleaning = False

    def take(self, setup: bytes, *, fresh: bool) -> Sandbox:
        """An idle sandbox that may run this setup, or else a new one. A `fresh` one is new."""
        with self._lock:
            self._start_cleaning()
            loaded = [sandbox for sandbox in self._idle if sandbox.setup == setup]
            # Whatever a user's code did to a process must not reach another campaign.
            usable = loaded or [sandbox for sandbox in self._idle if not sandbox.ran_own_code]
            if fresh or not usable:
                return Sandbox()
            self._idle.remove(usable[-1])
            return usable[-1]

    def put(self, sandbox: Sandbox) -> None:
        """Keep a sandbox for a later batch."""
        sandbox.idle_since = time.monotonic()
        with self._lock:
            self._idle.append(sandbox)
            self._start_cleaning()

    def _start_cleaning(self) -> None:
        """Start the thread that runs `_clean`, unless it is running. The caller holds the lock."""
        if not self._is_cleaning:
            self._is_cleaning = True
            threading.Thread(target=self._clean, daemon=True).start()

    def _clean(self) -> None:
        """Close the sandboxes that have been idle for too long, and stop when none is left."""
        while True:
            time.sleep(1)
            with self._lock:
                for sandbox in list(self._idle):
                    if time.monotonic() - sandbox.idle_since > _MAX_IDLE_SECONDS:
                        self._idle.remove(sandbox)
                        sandbox.close()
                if not REPORTER.sandbox_pids:
                    REPORTER.detach()
                    self._is_cleaning = False
                    return


POOL = _SandboxPool()


def _load(identity: str, setup: bytes, batch: Batch, task: CurrentTask, fresh: bool) -> Sandbox:
    """A sandbox that has loaded this setup."""
    for _ in range(_MAX_FAILED_STARTS):
        sandbox = POOL.take(setup, fresh=fresh)
        REPORTER.attach(task)
        sandbox.ran_own_code |= batch.has_own_code
        try:
            if sandbox.alive and (sandbox.setup == setup or sandbox.load(identity, setup)):
                return sandbox
            cause = sandbox.describe_exit()
        except _UnfitWorker:
            sandbox.close()
            raise
        sandbox.close()
    raise _UnfitWorker(f"cannot start a process for trials; its log may say why. {cause}")


def _run(
    identity: str, setup: bytes, batch: Batch, task: CurrentTask, is_retry: bool = False
) -> BatchResult:
    """Run a batch up to its end, or up to and including a trial that ends the sandbox."""
    sandbox = _load(identity, setup, batch, task, fresh=is_retry)
    began = time.monotonic()
    reports: list[Report] = []
    crash = sandbox.run(batch, task, reports)
    reports += sandbox.last_reports()
    position = sandbox.rows.finished
    failures = [report for report in reports if isinstance(report, Failure)]
    vectors = [
        report
        for report in reports
        if isinstance(report, TrialVectors) and report.position < position
    ]
    needs_retry = False
    if crash is not None and position < batch.trials:
        # The system, the end of a job or an earlier trial may be at fault. So the trial gets a
        # second try, alone in a new sandbox, before it is blamed.
        needs_retry = not (crash.is_certain or is_retry)
        if not needs_retry:
            row = failed_row(time.monotonic() - began, sandbox.rows.metric_count)
            sandbox.rows.write(position, row)
            failures.append(Failure(position, crash.message, sandbox.logged_traceback()))
    rows = sandbox.rows.read()
    if sandbox.alive:
        POOL.put(sandbox)
    else:
        sandbox.close()

    if needs_retry:
        _, unfinished = split_pieces(batch.pieces, position)
        suspect, _ = split_pieces(unfinished, 1)
        retry = _run(identity, setup, replace(batch, pieces=suspect), task, is_retry=True)
        rows += retry.rows
        failures += [failure._replace(position=position) for failure in retry.failures]
        vectors += [report._replace(position=position) for report in retry.vectors]
    return BatchResult(rows, failures, sorted(task.notes), vectors)


def run_batch(identity: str, setup: bytes, batch: bytes) -> bytes | str:
    """The pickled `BatchResult` of a pickled `Batch`, or why this worker cannot run the setup."""
    try:
        return pickle.dumps(_run(identity, setup, pickle.loads(batch), CurrentTask()))
    except _UnfitWorker as error:
        return str(error)
