"""`campaign.merge`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from campaign.driver.provenance import provenance
from campaign.monitor.terminal import Terminal
from campaign.store import disk
from campaign.store.dataset import load
from campaign.store.files import Store
from campaign.store.merging import PathLike, join
from campaign.store.records import revision_notes

if TYPE_CHECKING:
    import xarray as xr


def merge(sources: Iterable[PathLike], store: PathLike) -> "xr.Dataset":
    """Join stores of one seed and the same fixed settings into `store`, and load it.

    `store` may exist, and keeps what it has. Raises `InputError`, and changes nothing, if the
    stores conflict or two results for one trial disagree beyond rounding.
    """
    join(sources, disk.resolve(store), provenance("merge", "none"), Terminal().say)
    for note in revision_notes(Store(disk.resolve(store)).layout.solvers):
        Terminal().say(note)
    return load(store)
