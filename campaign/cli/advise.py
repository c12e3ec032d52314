"""`campaign advise`."""

from pathlib import Path

from campaign.cli.common import analysing, say_lines


def command(store: str, /, *, sigma: float, error: float, confidence: float = 0.9) -> None:
    """Name the design and solver with the fewest measurements that meet an error at a noise level.

    Args:
        store: The store's path.
        sigma: Your noise level.
        error: The relative error that you can accept.
        confidence: The probability with which a trial must stay under that error.
    """
    from campaign import load

    ds = load(store)
    import analysis

    with analysing(Path(store)):
        say_lines([str(analysis.advise(ds, sigma=sigma, error=error, confidence=confidence))])
