"""The names by which `replaying` reads a store's parts."""

from campaign.store.files import Store

restore = Store.entry


def restorable_metrics(store: Store) -> list[str]:
    """The metrics that were not passed as functions."""
    return store.layout.restorable_metrics
