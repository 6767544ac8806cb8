"""Whole units get their parts here, from each distinct unit's draw.

`Units` finds cuts between the draws. For a split that counts rows, `UnitRows` also counts each
unit's rows in each group, and has the units packed.
"""

import dataclasses
from typing import Self

import numpy as np

from shardsample.core.checks import MAX_COUNT
from shardsample.design import packing
from shardsample.design.design import Design
from shardsample.design.parts import UNIT_IN_TWO_GROUPS, TornUnit
from shardsample.design.sample_weights import by_threshold
from shardsample.tallies.counts import Allotment, Floats, Groups, Ints, Offer, TallyError, starts
from shardsample.tallies.cuts import AFTER_ALL, BEFORE_ALL, Cuts


class Units(Groups):
    """This tally holds 16 bytes for each unit. For k units of all, it holds the best k + 1."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._most = design.size.capacity() + 1 if by_threshold(design) else None
        self._threshold = MAX_COUNT
        self._units: list[Ints] = [np.zeros((2, 0), np.int64)]  # Draws over groups.
        self._waiting = 0
        # Of the units that `distinct` has found in two groups, this has the one of the least draw.
        self.torn: list[TornUnit] = []

    def add(self, offer: Offer) -> None:
        super().add(offer)
        # A unit's rows often come together, and then one of them is enough.
        is_new = np.append(True, (np.diff(offer.draws) != 0) | (np.diff(offer.groups) != 0))
        index = (is_new & (offer.draws <= self._threshold)).nonzero()[0]
        self.hold(offer.draws[index], offer.groups[index])

    def merge(self, other: Self) -> Ints:
        numbers = super().merge(other)
        draws, groups = other.distinct()
        self.torn = sorted(self.torn + other.torn)[:1]
        self.hold(draws, numbers[groups])
        return numbers

    def hold(self, draws: Ints, groups: Ints) -> None:
        """Take in units whose rows have been counted already. They may repeat."""
        self._units.append(np.array([draws, groups]))
        self._waiting += len(draws)
        if self._waiting > self._units[0].shape[1] + 1000:
            self.distinct()

    def held(self) -> int:
        """Count the units found so far, less any that are still waiting to be compared."""
        return int(self._units[0].shape[1])

    def distinct(self) -> Ints:
        """Give two rows: the distinct draws in ascending order, and their groups."""
        if self._units[1:]:
            units = np.concatenate(self._units, axis=1)
            draws, groups = units = units[:, np.argsort(units[0])]
            repeats = draws[1:] == draws[:-1]
            for at in np.flatnonzero(repeats & (groups[1:] != groups[:-1]))[:1].tolist():
                keys = [[*self.numbers][group] for group in groups[at : at + 2]]
                a, b = sorted(repr(key if key[1:] else key[0]) for key in keys)
                self.torn = sorted([*self.torn, TornUnit(int(draws[at]), f"{a} and {b}")])[:1]
            units = units[:, np.append(True, ~repeats)[: len(draws)]][:, : self._most]
            if units.shape[1] == self._most:
                self._threshold = int(units[0, -1])
            self._units, self._waiting = [units], 0
        return self._units[0]

    def cuts(self) -> Cuts:
        """Find the cuts, once every record has been counted. Raises if a unit is in two groups."""
        draws, groups = self.distinct()
        if self.torn:
            raise TallyError(f"{UNIT_IN_TWO_GROUPS} (one such unit is in {self.torn[0].groups})")
        order = np.argsort(groups, kind="stable")
        draws, firsts = draws[order], starts(groups, len(self.numbers))
        population = np.diff(firsts, append=len(draws))
        allotment = self.allot(self.counted(population), draws[firsts], population)
        ends = np.cumsum(allotment.sizes, axis=0)[: -1 if self.design.parts else None]
        lasts = np.where(ends[..., None] > 0, AFTER_ALL, BEFORE_ALL)
        lasts[ends > 0, 0] = draws[(firsts + ends - 1)[ends > 0]]
        following = self._threshold if len(draws) == self._most else None
        return Cuts([*self.numbers], lasts, population, allotment, following)

    def __getstate__(self) -> dict[str, object]:
        self.distinct()
        return self.__dict__


class UnitRows(Groups):
    """This tally holds 24 bytes for each unit in each of its groups."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._counts: list[Ints] = [np.zeros((3, 0), np.int64)]  # Draws, groups and rows.

    def add(self, offer: Offer) -> None:
        super().add(offer)
        self._hold(_added_up(np.array([offer.draws, offer.groups, np.ones_like(offer.draws)])))

    def merge(self, other: Self) -> Ints:
        numbers = super().merge(other)
        draws, groups, rows = np.concatenate(other._counts, axis=1)
        self._hold(np.array([draws, numbers[groups], rows]))
        return numbers

    def cuts(self) -> Cuts:
        """Pack the units, once every record has been counted."""
        counts = packing.UnitCounts(*self._checked())
        packed = packing.pack(self.design, counts)
        # Each unit is counted in only one of its groups, so that a part's units add up.
        units = np.zeros((len(self.design.share_weights()), len(self.numbers)), np.int64)
        np.add.at(units, (packed.parts, counts.groups[counts.draws.searchsorted(packed.draws)]), 1)
        allotment = Allotment(units, units.astype(float), packed.notes)
        return PackedUnits([*self.numbers], counts.rows[:0], allotment=allotment, packed=packed)

    def _hold(self, counts: Ints) -> None:
        """Take in more counts, and add up those of one unit whenever their number has doubled."""
        self._counts.append(counts)
        if sum(held.shape[1] for held in self._counts) > 2 * self._counts[0].shape[1]:
            self._counts = [self._checked()]

    def _checked(self) -> Ints:
        """Add up all the counts, and refuse them if they are too many."""
        counts = _added_up(np.concatenate(self._counts, axis=1))
        try:
            packing.check_limits(counts.shape[1], len(self.numbers))
        except ValueError as error:
            raise TallyError(str(error)) from None
        return counts


def _added_up(counts: Ints) -> Ints:
    """Leave one entry for each unit and group, in the order of the draws."""
    counts = counts[:, np.lexsort((counts[1], counts[0]))]
    is_first = np.append(True, np.diff(counts[:2]).any(axis=0))[: counts.shape[1]]
    firsts = is_first.nonzero()[0]
    return np.vstack([counts[:2, firsts], np.add.reduceat(counts[2], firsts)])


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class PackedUnits(Cuts):
    """In place of cuts, these list the part of every unit."""

    packed: packing.Packing

    def parts(self, groups: Ints, offer: Offer) -> Ints:
        at = self.packed.draws[:-1].searchsorted(offer.draws)
        if (self.packed.draws[at] != offer.draws).any():
            raise TallyError("the input gained a unit after it was counted; run again")
        return self.packed.parts[at]

    def weights(self, design: Design) -> Floats:
        return np.tile(np.array(design.share_weights())[:, None], len(self.keys))
