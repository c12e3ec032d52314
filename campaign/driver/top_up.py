"""Running more trials in a few cells of a store, without the spec that made it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from campaign.clusters import Launcher
from campaign.driver.runner import Ending, Run
from campaign.errors import blaming
from campaign.monitor.terminal import Terminal
from campaign.spec import top_up_spec
from campaign.spec.blocks import Block
from campaign.spec.names import KEYS, PART_KEYS, Grid, axis
from campaign.store import disk
from campaign.store.files import open_with_retry
from campaign.store.layout import AskedBlocks, Layout
from tasks.results import DEFAULT_THRESHOLD, as_text


def _block_of_cell(layout: Layout, point: Mapping[str, Any]) -> Block:
    """The block of the one cell at this point, with just the settings that its parts take."""
    given = dict(point)
    for key, values in layout.axes.items():
        if isinstance(point.get(key), str):  # An axis that mixes kinds has text for its labels.
            given[key] = {as_text(value): value for value in values}[point[key]]
    at = layout.point(layout.cell(given))
    keys = {*KEYS, "solver", *layout.settings_taken(at, layout.restorable_metrics)}
    return {key: (value,) for key, value in at.items() if key in keys}


def _grid_of_blocks(layout: Layout, blocks: AskedBlocks) -> Grid:
    """The layout's grid, cut down to the keys and values that these blocks have."""
    grid: Grid = {}
    for key, held in layout.grid.items():
        values = axis(value for block, _ in blocks for value in block.get(key, ()))
        if values:
            grid[key] = values if key in layout.axes else held
    return grid


def top_up(
    path: Path,
    wanted: Sequence[tuple[Mapping[str, Any], int]],
    launcher: Launcher,
    terminal: Terminal,
) -> Ending:
    """Run the cell at each point in `wanted` until it has the count of trials beside that point.

    A point may leave out a key that has only one value.
    """
    store = open_with_retry(path)
    layout = store.layout
    blocks = [(_block_of_cell(layout, point), int(trials)) for point, trials in wanted]
    needed = {(kind, str(block[kind][0])) for block, _ in blocks for kind in PART_KEYS}
    needed |= {("metric", label) for label in layout.restorable_metrics}
    with blaming(disk.shown(path)):
        parts = {(kind, label): store.entry(kind, label) for kind, label in sorted(needed)}
    kept = max((vector.trials for vector in layout.vectors.values()), default=0)
    spec = top_up_spec(
        path.stem,
        blocks,
        grid=_grid_of_blocks(layout, blocks),
        parts=parts,
        seed=layout.seed,
        threshold=layout.options.get("threshold") or DEFAULT_THRESHOLD,
        timeout=layout.options.get("timeout"),
        array_trials=kept if 0 < kept < layout.trials else None,
    )
    return Run(spec, path).collect(launcher, terminal)
