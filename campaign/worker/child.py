"""The main loop of a sandbox process."""

import contextlib
import faulthandler
import os
import pickle
import signal
import sys
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path


def _die_with(parent: int) -> None:
    if sys.platform == "linux":
        import ctypes

        # PR_SET_PDEATHSIG works even while compiled code holds the interpreter's lock.
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)
        with contextlib.suppress(OSError):  # When memory runs out, take this process first.
            Path("/proc/self/oom_score_adj").write_text("1000")

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def main(parent: int, channel: int, board: int, log: int) -> None:
    """Answer each setup with None or a complaint, and each batch with failures and then None."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _die_with(parent)
    faulthandler.enable(log, all_threads=False)
    faulthandler.register(signal.SIGUSR1, log, all_threads=False)
    for descriptor in (channel, board, log):
        os.set_inheritable(descriptor, False)

    from campaign.worker.board import Board
    from campaign.worker.identity import IDENTITY
    from campaign.worker.trials import Trials

    connection, shared = Connection(channel), Board(board)
    trials = None
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            kind, first, second = connection.recv()
            complaint = None
            if kind == "batch" and trials:
                trials.run(first, second, shared, connection.send)
            elif first != IDENTITY:
                complaint = (
                    f"has had polarphase changed on its disk since it started ({IDENTITY}). "
                    "Start it again."
                )
            else:
                try:
                    trials = Trials(pickle.loads(second))
                except Exception as error:
                    complaint = str(error)
            sys.stdout.flush()
            connection.send(complaint)
