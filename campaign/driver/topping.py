"""More trials for a few cells of a store, with no spec at hand."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from campaign.clusters import Launcher
from campaign.driver.restoring import restorable_metrics, restore
from campaign.driver.runner import Ending, collect
from campaign.errors import blaming
from campaign.monitor.terminal import Terminal
from campaign.spec import top_up_spec
from campaign.spec.blocks import Block
from campaign.spec.names import KEYS, PART_KEYS, Grid, axis
from campaign.store import disk
from campaign.store.files import steadily
from tasks.results import DEFAULT_THRESHOLD


def top_up(
    path: Path,
    wanted: Sequence[tuple[Mapping[str, Any], int]],
    launcher: Launcher,
    terminal: Terminal,
) -> Ending:
    """Run the cell at each point up to so many trials. A key that a point lacks has one value."""
    store = steadily(path, lambda opened: opened)
    layout, metrics = store.layout, restorable_metrics(store)
    blocks: list[tuple[Block, int]] = []
    for point, trials in wanted:
        at = layout.point(layout.cell(point))
        keys = {*KEYS, "solver", *layout.taken(at, metrics)}
        blocks.append(({key: (value,) for key, value in at.items() if key in keys}, int(trials)))
    names = {(kind, str(block[kind][0])) for block, _ in blocks for kind in PART_KEYS}
    with blaming(disk.shown(path)):
        parts = {n: restore(store, *n) for n in sorted(names | {("metric", m) for m in metrics})}
    grid: Grid = {}
    for key, held in layout.grid.items():
        if values := axis(value for block, _ in blocks for value in block.get(key, ())):
            grid[key] = values if isinstance(held, tuple) else held
    spec = top_up_spec(
        path.stem,
        blocks,
        grid=grid,
        parts=parts,
        seed=layout.seed,
        threshold=layout.options.get("threshold") or DEFAULT_THRESHOLD,
        timeout=layout.options.get("timeout"),
    )
    return collect(spec, path, launcher, terminal)
