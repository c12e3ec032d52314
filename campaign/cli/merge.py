"""`campaign merge`: joins several stores into one."""

from campaign.cli.common import say_lines
from campaign.monitor.terminal import Terminal


def command(*stores: str, store: str) -> None:
    """Join stores of one seed and the same fixed settings.

    Args:
        stores: The stores to read. They are left as they are.
        store: The store to write. If it exists, it keeps what it has.
    """
    from campaign.driver.provenance import provenance
    from campaign.monitor import summary
    from campaign.store import disk, merging
    from campaign.store.status import status

    merging.join(stores, disk.resolve(store), provenance("merge", "none"), Terminal().say)
    say_lines(summary.table(status(store)))
