"""`campaign status`: how far a store has got."""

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
        if submitted:
            found["submitted"] = submitted
        say_lines([dumps(found, indent=2)])
    else:
        say_lines(summary.table(found))
        if submitted:
            say_lines(submission.report_lines(submitted))
