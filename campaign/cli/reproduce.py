"""`campaign reproduce`: the paper's experiments, from specs to figures."""

from pathlib import Path

from campaign import presets
from campaign.cli.common import THIS_MACHINE, Where, analysing, say_lines
from campaign.monitor.terminal import Terminal


def command(*, out: Path = Path("results"), where: Where = THIS_MACHINE) -> int:
    """Run the paper's three experiments, and write their stores, figures and report.

    Args:
        out: The folder for the results. A rerun resumes what is there.
    """
    from campaign import load
    from campaign.clusters import Launcher
    from campaign.driver import paper_variables
    from campaign.driver.runner import Run
    from campaign.monitor import summary
    from campaign.store.status import record

    terminal = Terminal()
    failed = 0
    with Launcher(terminal.say, **vars(where)) as launcher:
        for name in presets.PAPER:
            run = Run.of(presets.paths()[name], out / f"{name}.zarr")
            ending = run.collect(launcher, terminal)
            say_lines([*summary.table(record(ending.store, ending.ledger)), ""])
            failed += ending.failed
    terminal.say("Drawing the figures.")
    import analysis

    noiseless, oracles, projections = (load(out / f"{name}.zarr") for name in presets.PAPER)
    noiseless = paper_variables.with_variable(noiseless, paper_variables.faintest_vertex)
    oracles = paper_variables.with_variable(oracles, paper_variables.unpruned_gap)
    with analysing(out):
        report = analysis.write_paper_report(noiseless, oracles, projections, out)
        say_lines([f"Report: {report}"])
    return 1 if failed else 0
