"""`campaign status`."""

from campaign.cli.common import say_lines


def command(store: str, /, *, json: bool = False) -> None:
    """Show how far a store has got, with its failures and any damage. Safe during a run.

    Args:
        store: The store's path.
        json: Print JSON in place of the table.
    """
    from json import dumps

    from campaign.monitor import summary
    from campaign.store.status import status

    found = status(store)
    say_lines([dumps(found, indent=2)] if json else summary.table(found))
