"""`campaign advise`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from campaign.cli.common import HERE, Where, analysing, say_lines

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
    where: Where = HERE,
) -> int:
    """Name the design and solver with the fewest measurements that meet an error at a noise level.

    Args:
        store: The store's path.
        sigma: Your noise level.
        error: The relative error that you can accept.
        confidence: The probability with which a trial must stay under that error.
        variable: A metric that must stay under that value, in place of the relative error.
        confirm: First add to the store the trials that settle the best candidates, and no others.
        most_trials: The most trials to which one candidate is taken; by default 2,000 at a
            confidence of 0.9, and more at a higher one.
    """
    from campaign import load

    def ask() -> "Advice":
        ds = load(store)
        import analysis

        goal = {"sigma": sigma, "error": error, "confidence": confidence}
        with analysing(Path(store)):
            return analysis.advise(ds, **goal, variable=variable, most_trials=most_trials)

    advice, failed = _confirmed(store, ask, where) if confirm else (ask(), 0)
    say_lines([str(advice)])
    return int(failed > 0)


def _confirmed(store: str, ask: Callable[[], "Advice"], where: Where) -> tuple["Advice", int]:
    """Run the trials that the advice wants, until it wants none. Count those that fail."""
    from analysis.grid import describe
    from campaign.clusters import Launcher
    from campaign.driver.topping import top_up
    from campaign.errors import RunError
    from campaign.monitor.terminal import Terminal
    from campaign.store import disk

    terminal, failed, before = Terminal(), 0, None
    with Launcher(terminal.say, **vars(where)) as launcher:
        while True:
            advice = ask()
            wanted = [top for answer in advice.answers for top in answer.wanted]
            if not wanted:
                if before is None:
                    terminal.say("No candidate is worth more trials.")
                return advice, failed
            if wanted == before:
                raise RunError(
                    "The trials that would confirm the advice did not run. "
                    f"See why with: campaign status {store}"
                )
            shared = [k for k, v in wanted[0][0].items() if all(at[k] == v for at, _ in wanted)]
            hidden = set(shared) - {"solver", "r", "c"}
            for at, trials in wanted:
                terminal.say(f"Confirming {describe(at, hidden)}, to {trials:,} trials.")
            failed += top_up(disk.resolve(store), wanted, launcher, terminal).failed
            before = wanted
