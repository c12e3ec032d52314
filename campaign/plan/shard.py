"""One of several disjoint parts of a campaign, which depends on the spec alone."""

import re
from typing import Any, NamedTuple

import numpy as np

from campaign.errors import InputError
from campaign.store.layout import Cells


class Shard(NamedTuple):
    """Part `number`, counted from 1, of so many."""

    number: int = 1
    of: int = 1

    @classmethod
    def read(cls, given: Any) -> "Shard":
        text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
        found = re.fullmatch(r"\s*(\d{1,7})\s*/\s*(\d{1,7})\s*", text)
        if not found or not 1 <= int(found[1]) <= int(found[2]):
            raise InputError(
                f'shard: "{text}" will not do. Write K/N, with K from 1 to N, as in 2/8.'
            )
        return cls(int(found[1]), int(found[2]))

    def trials(self, designs: int, trials: int) -> tuple[Cells, Cells]:
        """Where this part's trials of each design start and stop.

        Every part has its share of every design, so no costs need be known. The odd trials go
        round the parts in turn, and neighbouring designs cost about the same.
        """
        each, odd = divmod(trials, self.of)
        place = (self.number - 1 - np.arange(designs) * odd) % self.of
        start = place * each + np.minimum(place, odd)
        return start, start + each + (place < odd)

    def cells(self, designs: Cells, variants: Cells) -> Any:
        """Which cells are this part's, where a cell must stay whole in order to stop early."""
        order = np.lexsort((designs, variants))
        turn = np.empty(len(order), np.int64)
        turn[order] = np.arange(len(order)) % (2 * self.of)  # There and back, as costs fall.
        return np.minimum(turn, 2 * self.of - 1 - turn) == self.number - 1


WHOLE = Shard()
