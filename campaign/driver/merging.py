"""`campaign.merge`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from campaign.driver.provenance import provenance
from campaign.monitor.terminal import Terminal
from campaign.spec.records import revision_notes
from campaign.store import disk
from campaign.store.dataset import load
from campaign.store.files import Store
from campaign.store.merging import PathLike, join

if TYPE_CHECKING:
    import xarray as xr


def merge(sources: Iterable[PathLike], store: PathLike) -> xr.Dataset:
    """Join stores that were run apart, such as the shards of one campaign, and load the result.

    The stores must have the same seed and the same fixed settings. No trial is run, and no code is
    run from any store.

    Parameters
    ----------
    sources : iterable of str or path
        The stores to read. They are left as they are. One path may be given without a list.
    store : str or path
        The store to write. If it exists, it keeps all that it has.

    Returns
    -------
    xarray.Dataset
        The merged store, as `load` opens it. Its axes hold the values of every source. Where
        several stores have a result for a trial, it has the first: that of `store`, and then
        those of `sources` in their order.

    Raises
    ------
    InputError
        If a source is not a store, the stores conflict, two results for one trial differ by more
        than rounding explains, or a run is writing `store`. Nothing has then been changed.
    RunError
        If the disk is full, or refuses a write.

    Examples
    --------
    >>> import campaign
    >>> spec = {"trials": 10, "solvers": ["procedure_a"], "grid": {"M": 8, "r": 3, "c": 4}}
    >>> first = campaign.run(spec, "first.zarr", shard="1/2")  # doctest: +SKIP
    >>> second = campaign.run(spec, "second.zarr", shard="2/2")  # doctest: +SKIP
    >>> ds = campaign.merge(["first.zarr", "second.zarr"], "both.zarr")  # doctest: +SKIP
    >>> bool((ds["status"] > 0).all())  # doctest: +SKIP
    True
    """
    path = disk.resolve(store)
    terminal = Terminal()
    join(sources, path, provenance(command="merge", cluster="none"), terminal.say)
    for note in revision_notes(Store(path).layout.solvers):
        terminal.say(note)
    return load(path)
