"""`campaign reproduce`."""

from pathlib import Path

from campaign import presets
from campaign.cli.common import HERE, Where, analysing, say_lines
from campaign.monitor.terminal import Terminal


def command(*, out: Path = Path("results"), where: Where = HERE) -> int:
    """Run the paper's three experiments, and write their stores, figures and report.

    Args:
        out: The folder for the results. A rerun resumes what is there.
    """
    from campaign import load
    from campaign.clusters import Launcher
    from campaign.driver import probes
    from campaign.driver.runner import collect, store_path
    from campaign.monitor import summary
    from campaign.spec import Spec
    from campaign.store.status import record

    terminal, failed = Terminal(), 0
    with Launcher(terminal.say, **vars(where)) as launcher:
        for name in presets.PAPER:
            spec = Spec.load(presets.paths()[name])
            ending = collect(spec, store_path(spec, out / f"{name}.zarr"), launcher, terminal)
            say_lines([*summary.table(record(ending.store, ending.ledger)), ""])
            failed += ending.failed
    terminal.say("Drawing the figures.")
    import analysis

    noiseless, oracles, projections = (load(out / f"{name}.zarr") for name in presets.PAPER)
    noiseless = probes.probed(noiseless, probes.faintest_vertex)
    oracles = probes.probed(oracles, probes.unpruned_gap)
    with analysing(out):
        say_lines([f"Report: {analysis.write_paper_report(noiseless, oracles, projections, out)}"])
    return int(failed > 0)
