"""Records arrive in blocks, and each group of them is counted here. Every tally builds on this.

Tallies merge in any order, so engines may combine them as they like and still agree to the byte.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from shardsample.design.design import Design
from shardsample.design.keys import group_name
from shardsample.tallies.smallest import Band

Key = tuple[str | None, ...]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

Scalar = TypeVar("Scalar", bound=np.generic)

MAX_GROUPS = 2_000_000


class TallyError(ValueError):
    """The records, as they turned out to be, do not allow what was asked for."""


class Offer(NamedTuple):
    """A scan offers a tally one block of records. The two functions take an index into it."""

    groups: Ints  # From `Groups.number`.
    draws: Ints
    amounts: Floats | None  # The weights, or the costs.
    file: int
    positions: Callable[[Ints], Ints]  # With `file`, a record's place, which breaks ties.
    records: Callable[[Ints], Any]  # A list of them, or one item that stands for all.


class Allotment(NamedTuple):
    """This is an `Allocation` as arrays, with a row for each part and a column for each group."""

    sizes: Ints
    expected: Floats
    notes: list[str]


class Groups:
    """This tally counts each group's records, and holds none.

    Groups are numbered as they are met. A sample without groups has one, whose key is ().
    `seen` counts all of a group's records, and `drawable` those that have any chance.
    """

    takes_counts = True  # Whether `add_count` will do for records of which no column is needed.

    def __init__(self, design: Design) -> None:
        self.design = design
        self.numbers: dict[Key, int] = {}
        self.seen: Ints = np.zeros(0, np.int64)
        self.drawable: Ints = np.zeros(0, np.int64)

    def number(self, keys: Sequence[Key]) -> Ints:
        """Give the number of each key's group. New keys start new groups."""
        numbers, before = self.numbers, len(self.numbers)
        result = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
        if len(numbers) > MAX_GROUPS:
            raise TallyError(
                f"more than {MAX_GROUPS:,} groups; group by columns with fewer distinct values, "
                "or sample a DataFrame with --engine spark --spark-format, which has no such limit"
            )
        if len(numbers) > before:
            self._start(
                [*dict.fromkeys(keys[i] for i in np.flatnonzero(result >= before).tolist())]
            )
        return result

    def add(self, offer: Offer) -> None:
        """Count a block of records."""
        self.count(self.seen, offer.groups)
        drawable = self._drawable(offer)
        self.count(self.drawable, offer.groups if drawable is None else offer.groups[drawable])

    def add_count(
        self, count: int, bands: Iterable[Band], file: int, records: Callable[[Ints], Any]
    ) -> None:
        """Add all the records of a file by their count alone, as there are no groups or ids."""
        self.number([()])
        self.seen[0] += count
        self.drawable[0] += count

    def merge(self, other: Self) -> Ints:
        """Take in `other`, which is unchanged. Returns the numbers that its groups have here."""
        numbers = self.number(list(other.numbers))
        self.seen[numbers] += other.seen
        self.drawable[numbers] += other.drawable
        return numbers

    def counted(self, counts: Ints) -> Design:
        """Give the design with any `Percent` worked out, from each group's rows or units."""
        each = zip(map(group_name, self.numbers), counts.tolist(), strict=True)
        return self.design.counted(int(counts.sum()), each)

    def allot(self, design: Design, lots: Ints | Floats, populations: Ints) -> Allotment:
        """Give each group its size in each part, from its lot and its population."""
        names = [group_name(key) for key in self.numbers]
        try:
            found = design.allocation(zip(lots.tolist(), names, populations.tolist(), strict=True))
        except ValueError as error:
            raise TallyError(str(error)) from None
        places = {name: place for place, name in enumerate(found.groups)}
        order = np.array([places[name] for name in names], np.int64)
        sizes = np.array([part.sizes for part in found.parts], np.int64)
        expected = np.array([part.expected for part in found.parts], np.float64)
        return Allotment(sizes[:, order], expected[:, order], found.notes)

    @staticmethod
    def count(counts: Ints, groups: Ints) -> None:
        """Add to each group's count the times that it occurs."""
        if len(counts) == 1:
            counts += len(groups)
        elif len(counts) <= len(groups):
            counts += np.bincount(groups, minlength=len(counts))
        else:
            np.add.at(counts, groups, 1)

    def _start(self, keys: list[Key]) -> None:
        """Make room for new groups."""
        self.seen, self.drawable = grown(self.seen, len(keys)), grown(self.drawable, len(keys))

    def _drawable(self, offer: Offer) -> NDArray[np.bool_] | None:
        """Tell which of the records have any chance, or give None if all have."""
        return None if offer.amounts is None else offer.amounts > 0


def grown(array: NDArray[Scalar], count: int, value: ArrayLike = 0) -> NDArray[Scalar]:
    """Copy an array with so many more columns, each of which holds `value`."""
    return np.concatenate([array, np.full((*array.shape[:-1], count), value, array.dtype)], -1)


def of_each(values: NDArray[Scalar], groups: Ints) -> NDArray[Scalar]:
    """Give each record its group's value, or just the value if there is one group."""
    return values[0] if len(values) == 1 else values[groups]


def starts(groups: Ints, count: int) -> Ints:
    """Find where each of so many groups begins, among entries that are sorted by group."""
    sizes = np.bincount(groups, minlength=count)
    result: Ints = np.cumsum(sizes) - sizes
    return result
