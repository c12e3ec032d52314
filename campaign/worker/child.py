"""The main function of a sandbox process."""

import contextlib
import faulthandler
import gc
import os
import pickle
import signal
import sys
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path

#: Linux's option of `prctl` that sets the signal which a process gets when its parent ends.
_PR_SET_PDEATHSIG = 1
#: The largest value of Linux's `oom_score_adj`: when memory runs out, this process is ended first.
_END_FIRST = "1000"


def _end_with_parent(parent_pid: int) -> None:
    """Make sure that this process does not outlive its worker."""
    if sys.platform == "linux":
        import ctypes

        # Unlike the thread below, this works while compiled code holds the interpreter's lock.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        with contextlib.suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text(_END_FIRST)

    def watch_parent() -> None:
        while os.getppid() == parent_pid:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch_parent, daemon=True).start()


def main(parent_pid: int, pipe_descriptor: int, rows_descriptor: int, log_descriptor: int) -> None:
    """Answer the worker's messages until it closes the pipe.

    A `Batch` is answered with a message for each failure and for each trial's vectors, and then
    None. Any other message is the driver's identity with a pickled `Setup`. It is answered with
    None, or with why it was refused.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _end_with_parent(parent_pid)
    faulthandler.enable(log_descriptor, all_threads=False)
    faulthandler.register(signal.SIGUSR1, log_descriptor, all_threads=False)
    for descriptor in (pipe_descriptor, rows_descriptor, log_descriptor):
        os.set_inheritable(descriptor, False)

    # The libraries make many objects that last, and looking for garbage among them would take a
    # fifth of the start. So the collector is off until the first setup has been loaded.
    gc.disable()
    # These imports are slow, so they come after the signals are set up.
    from campaign.worker.identity import IDENTITY
    from campaign.worker.messages import Batch
    from campaign.worker.shared_rows import SharedRows
    from campaign.worker.trials import TrialRunner

    connection = Connection(pipe_descriptor)
    rows = SharedRows(rows_descriptor)
    runner = None
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            message = connection.recv()
            refusal = None
            if isinstance(message, Batch):
                assert runner is not None, "A setup comes before the first batch."
                runner.run(message, rows, report=connection.send)
            else:
                identity, setup = message
                if identity != IDENTITY:
                    refusal = (
                        f"has had polarphase changed on its disk since it started ({IDENTITY}). "
                        "Start it again."
                    )
                else:
                    try:
                        runner = TrialRunner(pickle.loads(setup))
                    except Exception as error:
                        refusal = str(error)
                if not gc.isenabled():
                    gc.freeze()
                    gc.enable()
            sys.stdout.flush()
            connection.send(refusal)
