"""Exact cuts are found while holding only the draws near them (Floyd and Rivest, 1975).

Draws are uniform, so the one that has rank r of n is near r/n. For each cut, a *bracket* is a range
of draws that all but surely holds it. The records inside are held, those below are counted, and the
cut is then found by its rank. A group of n records needs about 10 * sqrt(n) for each cut.

A percentage tells r/n beforehand, so its brackets narrow as the first pass counts. Brackets only
save memory: if a cut turns out to lie outside its own, another pass is made with better ones.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np

from shardsample.core.checks import MAX_COUNT
from shardsample.core.priorities import REPEATED_ID
from shardsample.design.design import Design
from shardsample.tallies.counts import Floats, Groups, Ints, Key, Offer, grown, of_each, starts
from shardsample.tallies.cuts import AFTER_ALL, BEFORE_ALL, Cuts

Known = Mapping[Key, Floats]  # For each group, the lows over the highs of its brackets.
MOST_HELD = 1_000_000  # A size that is a number widens a first bracket by so many records at most.
_SIGMAS = 7


class Brackets(Groups):
    """This tally holds the draws in each bracket. `known` has brackets from an earlier pass."""

    takes_counts = False

    def __init__(self, design: Design, known: Known | None = None) -> None:
        super().__init__(design)
        self._known, self._ends = known, np.array(design.size.ends(), float)
        self._edges = np.zeros((2, len(self._ends), 0))  # Low or high, cut, group.
        self._below = np.zeros((len(self._ends), 0), np.int64)
        self._lots = np.zeros(0, np.int64)
        self._held = [np.zeros((4, 0), np.int64)]  # Positions, files, draws and groups.
        self._waiting = 0

    def add(self, offer: Offer) -> None:
        super().add(offer)
        groups, draws = offer.groups, offer.draws
        best = (draws < of_each(self._lots, groups)).nonzero()[0]
        np.minimum.at(self._lots, groups[best], draws[best])
        index = self._inside(groups, draws)
        place = offer.positions(index), np.full(len(index), offer.file)
        self._hold(np.array([*place, draws[index], groups[index]]))

    def merge(self, other: Self) -> Ints:
        held = other._narrowed().copy()
        numbers = super().merge(other)
        self._below[:, numbers] += other._below
        self._lots[numbers] = np.minimum(self._lots[numbers], other._lots)
        self._edges[..., numbers] = _overlap(self._edges[..., numbers], other._edges)
        held[3] = numbers[held[3]]
        self._hold(held)
        return numbers

    def resolve(self) -> Cuts | Known:
        """Give the cuts or, if one was missed, brackets for another pass. A third cannot miss."""
        held = self._narrowed()
        held = held[:, np.lexsort(held)]
        allotment = self.allot(self.counted(self.seen), self._lots, self.seen)
        ends = np.cumsum(allotment.sizes, axis=0)[: len(self._ends)]
        firsts = starts(held[3], len(self.numbers))
        ranks = ends - self._below  # Among the records that are held, from 1.
        is_inner = (ends > 0) & (ends < self.seen)
        found = is_inner & (ranks > 0) & (ranks <= np.diff(firsts, append=held.shape[1]))
        lasts = np.where(ends[..., None] > 0, AFTER_ALL, BEFORE_ALL)
        lasts[found] = held[2::-1, (firsts + ranks - 1)[found]].T
        (lows, highs), at = self._edges, _uniform(lasts[..., 0])
        if (missed := is_inner & ~(found & (lows <= at) & (at <= highs))).any():
            edges = _around(ends / self.seen, ends / self.seen, self.seen)
            if self._known is not None:  # Ids repeat, so the draws are far from uniform.
                edges = np.where(missed, np.reshape([0, 1], (2, 1, 1)), self._edges)
            return dict(zip(self.numbers, edges.transpose(2, 0, 1), strict=True))
        if self.design.draws.by_row_id and (np.diff(held[2:]) == 0).all(axis=0).any():
            allotment.notes.append(REPEATED_ID)
        return Cuts([*self.numbers], lasts, self.seen, allotment)

    def _start(self, keys: list[Key]) -> None:
        super()._start(keys)
        edges = np.full((len(keys), 2, len(self._ends)), -1.0)  # These hold nothing.
        if self._known is not None:
            edges[:] = [self._known.get(key, edges[0]) for key in keys]
        elif self._ends[-1, 1] <= MOST_HELD:
            edges[:, 1] = 1
        self._edges = np.concatenate([self._edges, edges.transpose(1, 2, 0)], -1)
        self._below = grown(self._below, len(keys))
        self._lots = grown(self._lots, len(keys), MAX_COUNT)

    def _inside(self, groups: Ints, draws: Ints) -> Ints:
        """Find the records that are in any bracket. The others are counted, and are done with."""
        at, outside = _uniform(draws), np.ones(len(draws), bool)
        for lows, highs in zip(*self._edges, strict=True):
            outside &= (at < of_each(lows, groups)) | (at > of_each(highs, groups))
        # Comparing again is cheap, and keeping the answers would take a byte for each cut and draw.
        for counts, lows in zip(self._below, self._edges[0], strict=True):
            self.count(counts, groups[outside & (at < of_each(lows, groups))])
        return (~outside).nonzero()[0]

    def _hold(self, held: Ints) -> None:
        """Hold more records, and narrow the brackets whenever the number has doubled."""
        self._held.append(held)
        self._waiting += held.shape[1]
        if self._waiting > self._held[0].shape[1] + len(self.numbers) + 1000:
            self._narrowed()

    def _narrowed(self) -> Ints:
        """Narrow the brackets, and give the records that are still inside.

        The counts so far are lower bounds, so brackets that fit them fit the final ones too.
        """
        if self._held[1:]:
            if self._known is None and self._ends[-1, 1] <= MOST_HELD:
                share, more = self._ends.T[..., None]
                most = share + more / max(1, self.seen.sum())
                self._edges = _overlap(self._edges, _around(share, most, self.seen))
            held = np.concatenate(self._held, axis=1)
            self._held, self._waiting = [held[:, self._inside(held[3], held[2])]], 0
        return self._held[0]

    def __getstate__(self) -> dict[str, object]:
        self._narrowed()
        return self.__dict__


def _uniform(draws: Ints) -> Floats:
    """Map draws to numbers from 0 to 1, in which brackets are given."""
    return draws * 2.0**-64 + 0.5


def _around(least: Floats, most: Floats, counts: Ints) -> Floats:
    """Make brackets for cuts that come after between these shares of so many records."""
    counts = np.maximum(counts, 1)
    variance = np.minimum(np.minimum(most, 1 - least), 0.25) * counts
    # A few more records cover the rounding of sizes, and the long tails of small counts.
    slack = (_SIGMAS * np.sqrt(variance) + 20 + len(least)) / counts
    return np.array([least - slack, most + slack])


def _overlap(a: Floats, b: Floats) -> Floats:
    """Give the range that two brackets have in common."""
    return np.array([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])
