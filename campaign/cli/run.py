"""`campaign run`."""

from campaign.cli.common import HERE, Where, say_lines
from campaign.errors import RunError
from campaign.monitor.terminal import Terminal


def command(
    spec: str, /, *, store: str | None = None, where: Where = HERE, redo: list[str] | None = None
) -> int:
    """Run a spec. On an existing store, this resumes or extends it.

    Args:
        spec: A TOML file, or a preset's name.
        store: Where results go; by default, the spec's name with .zarr, in this folder.
        redo: A solver whose stored results are dropped and computed again. May be repeated.
    """
    from campaign.spec import Request

    checked, terminal = Request.of(spec), Terminal()
    from campaign.clusters import Launcher
    from campaign.driver.runner import collect, store_path
    from campaign.monitor import summary
    from campaign.store.status import record

    with Launcher(terminal.say, **vars(where)) as launcher:
        ending = collect(checked, store_path(checked, store), launcher, terminal, redo or ())
    say_lines(summary.table(record(ending.store, ending.ledger)))
    if ending.hopeless:
        raise RunError(ending.hopeless)
    return int(ending.failed > 0)
