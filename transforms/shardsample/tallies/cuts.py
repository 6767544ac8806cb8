"""Cuts divide each group's draws into parts. A sample has one cut, and a split has several."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from shardsample.core import priorities
from shardsample.core.checks import MAX_COUNT
from shardsample.design.design import Design
from shardsample.design.sample_weights import sample_weights
from shardsample.tallies.counts import Allotment, Floats, Ints, Key, Offer, of_each

# As (draw, file, position): a cut before every record, and one after them all.
BEFORE_ALL, AFTER_ALL = (-MAX_COUNT - 1, -1, -1), (MAX_COUNT, MAX_COUNT, MAX_COUNT)


@dataclasses.dataclass(frozen=True, eq=False)
class Cuts:
    """`lasts[cut, group]` is the (draw, file, position) of the last record before a cut."""

    keys: Sequence[Key]
    lasts: Ints
    # What the cuts came from, unless they are stable:
    population: Ints | None = None  # Each group's rows, or its units.
    allotment: Allotment | None = None
    following: int | None = None  # For k units of all, the draw of the next one, if there is one.

    @classmethod
    def stable(cls, design: Design) -> "Cuts":
        """Make the cuts of a stable design, which are fixed shares of the hashes."""
        cuts = design.stable_cuts()
        lasts = [(cut - 1, *AFTER_ALL[1:]) if cut > BEFORE_ALL[0] else BEFORE_ALL for cut in cuts]
        return cls([()], np.array(lasts, np.int64)[:, None])

    def parts(self, groups: Ints, offer: Offer) -> Ints:
        """Give the number of each record's part. `groups` are indexes into `keys`."""
        parts = np.zeros(len(groups), np.int64)
        for lasts in self.lasts:
            last = of_each(lasts[:, 0], groups)
            beyond = offer.draws > last
            if len(tied := (offer.draws == last).nonzero()[0]):
                _, file, position = lasts[groups[tied]].T
                is_later = (offer.file == file) & (offer.positions(tied) > position)
                beyond[tied] = (offer.file > file) | is_later
            parts += beyond
        return parts

    def last_draws(self) -> dict[Key, int]:
        """Give the last draw in each group's sample, if it has one. No cut may divide a draw."""
        lasts = zip(self.keys, self.lasts[0].tolist(), strict=True)
        return {key: draw for key, (draw, file, _) in lasts if file >= 0}

    def weights(self, design: Design) -> Floats:
        """Give the sample weight in each part and group."""
        if self.allotment is None:
            return np.array(design.share_weights())[:, None]
        every, following = np.arange(len(self.keys)), np.full(len(self.keys), np.inf)
        if self.following is not None:
            following[:] = priorities.priority(self.following, 1)
        assert self.population is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array(
                [
                    sample_weights(design, every, self.population, expected, following, None)
                    for expected in self.allotment.expected
                ]
            )
