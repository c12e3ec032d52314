"""`campaign report`."""

from pathlib import Path

from campaign.cli.common import analysing, say_lines


def command(store: str, /, *, out: Path | None = None) -> None:
    """Write report.html for a store, with its figures as PNG and PDF and its tables as CSV.

    Args:
        store: The store's path.
        out: The folder to write; by default, the store's name with -report, beside it.
    """
    from campaign import load

    ds, path = load(store), Path(store)
    import analysis

    out = out or path.parent / f"{path.resolve().stem}-report"
    with analysing(out):
        say_lines([f"Report: {analysis.write_report(ds, out, title=path.resolve().stem)}"])
