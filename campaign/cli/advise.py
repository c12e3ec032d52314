"""`campaign advise`: the cheapest design in a store that meets an error at a noise level."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaign.cli.common import THIS_MACHINE, Where, analysing, say_lines

if TYPE_CHECKING:
    from analysis import Advice


def command(
    store: str,
    /,
    *,
    sigma: float,
    error: float,
    confidence: float = 0.9,
    variable: str = "error",
    confirm: bool = False,
    most_trials: int | None = None,
    where: Where = THIS_MACHINE,
) -> int:
    """Name the design and solver with the fewest measurements that meet an error at a noise level.

    Args:
        store: The store's path.
        sigma: Your noise level.
        error: The relative error that you can accept.
        confidence: The probability with which a trial must stay under that error.
        variable: A metric that must stay under that value, in place of the relative error. One of
            which more is better must stay over it.
        confirm: First add to the store the trials that settle the best candidates, and no others.
        most_trials: The most trials to which one candidate is taken; by default 2,000 at a
            confidence of 0.9, and more at a higher one.
    """
    from campaign import load

    def ask() -> "Advice":
        """The advice from the trials that the store holds now."""
        ds = load(store)
        import analysis

        with analysing(Path(store)):
            return analysis.advise(
                ds,
                sigma=sigma,
                error=error,
                confidence=confidence,
                variable=variable,
                most_trials=most_trials,
            )

    if confirm:
        advice, failed = _confirm(store, ask, where)
    else:
        advice, failed = ask(), 0
    say_lines([str(advice)])
    return 1 if failed else 0


def _keys_to_hide(cells: Sequence[Mapping[str, Any]]) -> set[str]:
    """The keys that have one value in all these cells. The solver, r and c are always shown."""
    shared = {key for key, value in cells[0].items() if all(cell[key] == value for cell in cells)}
    return shared - {"solver", "r", "c"}


def _confirm(store: str, ask: Callable[[], "Advice"], where: Where) -> tuple["Advice", int]:
    """Run the trials that the advice asks for, until it asks for none.

    Returns the last advice, and how many trials failed.
    """
    from analysis.grid import describe
    from campaign.clusters import Launcher
    from campaign.driver.top_up import top_up
    from campaign.errors import RunError
    from campaign.monitor.terminal import Terminal
    from campaign.store import disk

    terminal = Terminal()
    failed = 0
    previously_wanted = None
    with Launcher(terminal.say, **vars(where)) as launcher:
        while True:
            advice = ask()
            # Each item is a cell, and the count of trials that it should reach.
            wanted = [item for answer in advice.answers for item in answer.wanted]
            if not wanted:
                if previously_wanted is None:
                    terminal.say("No candidate is worth more trials.")
                return advice, failed
            if wanted == previously_wanted:
                raise RunError(
                    "The trials that would confirm the advice did not run. "
                    f"See why with: campaign status {store}"
                )
            hidden = _keys_to_hide([cell for cell, _ in wanted])
            for cell, trials in wanted:
                terminal.say(f"Confirming {describe(cell, hidden)}, to {trials:,} trials.")
            failed += top_up(disk.resolve(store), wanted, launcher, terminal).failed
            previously_wanted = wanted
