"""How much disk a campaign's vectors take, and the refusal of one that would fill it."""

import contextlib
import math
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from campaign.errors import InputError, RunError
from campaign.plan.plan import Plan
from campaign.plan.shard import Shard
from campaign.spec import Spec
from campaign.store import chunks, disk
from campaign.store.layout import Layout
from campaign.store.ledger import Ledger
from campaign.store.opening import future_ledger
from campaign.worker.messages import TrialVectors
from tasks.metrics import HISTORIES, VECTORS

#: The bytes on the disk of one complex entry. Random floats hardly compress.
_ENTRY_BYTES = 15.5
#: The same of a history with some tens of steps. Its final value repeats, which takes no room.
_HISTORY_BYTES = 300
_SIZE_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")


def size_text(size: float) -> str:
    """So many bytes, to two digits, in kB or a larger unit.

    >>> size_text(512), size_text(123_456_789)
    ('0.51 kB', '120 MB')
    """
    power = min(max(int(math.log10(max(size, 1)) // 3), 1), len(_SIZE_UNITS) - 1)
    rounded = float(f"{size / 1000**power:.2g}")
    return f"{rounded:g} {_SIZE_UNITS[power]}"


def _free_bytes(path: Path) -> float:
    """The room on the disk that holds this path, or will. It is infinite if the disk cannot say."""
    for folder in path.parents:
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(folder)
            return usage.free if usage.total else math.inf
    return math.inf


def built_in_bytes(spec: Spec, M: int) -> float:
    """About what the spec's built-in vectors take on the disk, for one trial of this M."""
    labels = [
        name for name in spec.metrics if name in VECTORS and spec.parts["metric", name].builtin
    ]
    return sum(_HISTORY_BYTES if label in HISTORIES else _ENTRY_BYTES * M for label in labels)


def sampled_bytes(samples: Sequence[TrialVectors]) -> float:
    """What a trial's vectors take on the disk, from compressing those of some trials."""
    by_metric: dict[str, list[bytes]] = {}
    for sample in samples:
        for label, vector in sample.by_metric.items():
            by_metric.setdefault(label, []).append(vector.tobytes())
    total = sum(len(chunks.encode(b"".join(vectors))) for vectors in by_metric.values())
    return total / max(len(samples), 1)


def shortage(spec: Spec, path: Path, needed: float) -> str:
    """Why so many more bytes of vectors do not fit, and what to do. It is empty if they do."""
    free = _free_bytes(path)
    if needed <= free:
        return ""
    # The suggestion takes half of the room at most, and is a power of ten.
    fitting = spec.vector_trials * free / needed / 2
    fewer = "Store fewer cells or vectors"
    if fitting >= 1:
        trials = 10 ** int(math.log10(fitting))
        fewer = f"Keep them for only each cell's first trials, as with array_trials = {trials}"
    return (
        f"{disk.shown(path)}: the vectors of {spec.origin} need about {size_text(needed)}, but the "
        f"disk has {size_text(free)} free. {fewer}, or put the store on a larger disk."
    )


def refuse_if_too_large(spec: Spec, path: Path, shard: Shard) -> None:
    """Raise InputError, and change nothing, if the built-in vectors that are due cannot fit."""
    if not built_in_bytes(spec, M=1):
        return

    def shortage_with(ledger: Ledger) -> str:
        plan = Plan(spec, ledger.layout, shard)
        trial_bytes = [built_in_bytes(spec, M) for M in plan.sizes]
        return shortage(spec, path, float(plan.vectors_due(ledger) @ trial_bytes))

    # The store is read only if the campaign would not fit from its start.
    if shortage_with(Ledger(Layout.of(spec, path))) and (
        message := shortage_with(future_ledger(spec, path))
    ):
        raise InputError(message)


class DiskWatch:
    """Stops a run as soon as its first vectors show that the rest cannot fit.

    Only their results tell how long the vectors of a user's metrics are.
    """

    def __init__(self, plan: Plan, ledger: Ledger, path: Path) -> None:
        self._plan = plan
        self._ledger = ledger
        self._path = path
        #: For each of the plan's sizes, the bytes of one trial, or 0 until one has been seen.
        self._trial_bytes = np.zeros(len(plan.sizes))

    def check(self, M: int, samples: Sequence[TrialVectors]) -> None:
        """Take note of a batch's vectors. Raises RunError if those that are due cannot fit."""
        plan = self._plan
        size = plan.sizes.index(M)
        if self._trial_bytes[size] or not samples:
            return
        self._trial_bytes[size] = sampled_bytes(samples)
        needed = float(plan.vectors_due(self._ledger) @ self._trial_bytes)
        if message := shortage(plan.spec, self._path, needed):
            raise RunError(f"{message} What was finished is stored.")
