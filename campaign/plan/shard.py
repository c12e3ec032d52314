"""One of several disjoint shares of a campaign. Which trials it has depends on the spec alone."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from campaign.errors import InputError


class Shard(NamedTuple):
    """The shard with this `number`, counted from 1, `of` so many."""

    number: int = 1
    of: int = 1

    @classmethod
    def read(cls, given: Any) -> "Shard":
        """Read "2/8" or (2, 8)."""
        text = "/".join(map(str, given)) if isinstance(given, tuple | list) else str(given)
        found = re.fullmatch(r"\s*(\d{1,7})\s*/\s*(\d{1,7})\s*", text)
        if not found or not 1 <= int(found[1]) <= int(found[2]):
            raise InputError(
                f'shard: "{text}" will not do. Write K/N, with K from 1 to N, as in 2/8.'
            )
        return cls(int(found[1]), int(found[2]))

    def trial_ranges(
        self, recipe_count: int, trials: int
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """For each recipe, the trial numbers at which this shard starts and stops.

        Every shard has a share of every recipe, so the shards cost the same whatever a recipe
        costs. The trials that are left over go to the shards in turn, from one recipe to the next.
        """
        share, left_over = divmod(trials, self.of)
        # This shard's place in each recipe's order of shards. The first places get one more trial.
        place = (self.number - 1 - np.arange(recipe_count) * left_over) % self.of
        starts = place * share + np.minimum(place, left_over)
        lengths = np.where(place < left_over, share + 1, share)
        return starts, starts + lengths

    def has_cells(
        self, recipes: NDArray[np.int64], variants: NDArray[np.int64]
    ) -> NDArray[np.bool_]:
        """Which cells are this shard's in an adaptive campaign, where a cell must stay whole.

        The cells of each variant are dealt out in order of falling cost. They go to the shards
        forwards and then backwards (1, 2, 3, 3, 2, 1), so that no shard always gets the costlier.
        """
        order = np.lexsort((recipes, variants))
        cycle = 2 * self.of
        turn = np.empty(len(order), np.int64)
        turn[order] = np.arange(len(order)) % cycle
        return np.minimum(turn, cycle - 1 - turn) == self.number - 1


WHOLE = Shard()
