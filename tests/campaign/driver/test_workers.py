import time
from pathlib import Path

import psutil
import pytest

from campaign.driver.dispatch import Dispatcher
from tests.campaign.support import spec


@pytest.mark.drill
def test_the_memory_in_use_counts_the_processes_in_which_trials_run(
    client, run, folder, monkeypatch
):
    seen, size = folder / "seen", 400 << 20
    workers = [psutil.Process(nanny.pid) for nanny in client.cluster.workers.values()]
    check, deadline, figures = Dispatcher.check_workers, time.monotonic() + 100, []

    def watching(dispatcher):
        check(dispatcher)
        family = [each for worker in workers for each in (worker, *worker.children())]
        sizes = []
        for each in family:
            try:
                sizes.append(each.memory_info().rss)
            except psutil.NoSuchProcess:  # An earlier test's idle child has just ended.
                return
        if max(sizes) > size and abs(dispatcher.memory / sum(sizes) - 1) < 0.05:
            figures.append(dispatcher.memory)
        if figures or time.monotonic() > deadline:
            seen.touch()

    Path("mine.py").write_text(
        "import os, time\n"
        "def solve(design, intensities):\n"
        f"    hoard = b'x' * {size}\n"
        f"    while not os.path.exists({str(seen)!r}):\n"
        "        time.sleep(0.05)\n"
        "    return intensities[: design.M]\n"
    )
    monkeypatch.setattr(Dispatcher, "check_workers", watching)
    run(spec(1, ["mine.py:solve"], M=4))
    assert figures
