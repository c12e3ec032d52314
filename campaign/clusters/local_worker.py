"""The main function of a local worker's process."""

import asyncio
import json
import logging
import os
import sys
import threading

from campaign.clusters.base import SETTINGS
from campaign.worker import sandbox


def _follow_driver() -> None:
    """The driver holds the other end of standard input, so even its kill -9 ends this process."""
    os.read(0, 1)
    os._exit(0)


def main(name: str, memory: int) -> None:
    sandbox.release(sandbox.Sandbox())  # It loads its kernels while Dask is imported here.

    import dask
    from distributed import Security, Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(SETTINGS)
    invitation = sys.stdin.readline().strip()
    threading.Thread(target=_follow_driver, daemon=True).start()

    async def work(address: str, host: str, keys: dict[str, str]) -> None:
        async with Worker(
            address,
            name=name,
            nthreads=1,
            memory_limit=memory,
            host=host,
            security=Security(require_encryption=bool(keys), **keys),
            dashboard=False,
            dashboard_address="127.0.0.1:0",
        ) as worker:
            await worker.finished()

    if invitation:
        asyncio.run(work(*json.loads(invitation)))
    os._exit(0)
