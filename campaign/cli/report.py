"""`campaign report`: writes the figures and tables of a store as a web page."""

from pathlib import Path

from campaign.cli.common import analysing, say_lines


def command(store: str, /, *, out: Path | None = None) -> None:
    """Write report.html for a store, with its figures as PNG and PDF and its tables as CSV.

    Args:
        store: The store's path.
        out: The folder to write; by default, the store's name with -report, beside it.
    """
    from campaign import load

    ds = load(store)
    import analysis

    path = Path(store)
    title = path.resolve().stem
    out = out or path.parent / f"{title}-report"
    with analysing(out):
        page = analysis.write_report(ds, out, title=title)
        say_lines([f"Report: {page}"])
