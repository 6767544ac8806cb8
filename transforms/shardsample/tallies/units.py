"""Cuts between whole units are found from each distinct unit's draw and group."""

from typing import Self

import numpy as np

from shardsample.core.checks import MAX_COUNT
from shardsample.design.design import Design
from shardsample.design.parts import UNIT_IN_TWO_GROUPS, TornUnit
from shardsample.design.sample_weights import by_threshold
from shardsample.tallies.counts import Groups, Ints, Offer, TallyError, starts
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
        allotment = self.allot(self.design.counted(len(draws)), draws[firsts], population)
        ends = np.cumsum(allotment.sizes, axis=0)[: -1 if self.design.parts else None]
        lasts = np.where(ends[..., None] > 0, AFTER_ALL, BEFORE_ALL)
        lasts[ends > 0, 0] = draws[(firsts + ends - 1)[ends > 0]]
        following = self._threshold if len(draws) == self._most else None
        return Cuts([*self.numbers], lasts, population, allotment, following)

    def __getstate__(self) -> dict[str, object]:
        self.distinct()
        return self.__dict__
