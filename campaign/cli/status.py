"""`campaign status`."""

from campaign.cli.common import say_lines


def command(store: str, /, *, json: bool = False) -> None:
    """Show how far a store has got, with its failures and any damage. Safe during a run.

    After `run --submit`, this also tells how its job is doing.

    Args:
        store: The store's path.
        json: Print JSON in place of the table.
    """
    from json import dumps

    from campaign.clusters import submission
    from campaign.monitor import summary
    from campaign.store import disk
    from campaign.store.status import status

    found = status(store)
    submitted = submission.report(disk.resolve(store))
    if json:
        say_lines([dumps(found | ({"submitted": submitted} if submitted else {}), indent=2)])
    else:
        say_lines([*summary.table(found), *(submission.lines(submitted) if submitted else [])])
