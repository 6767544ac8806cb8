"""A split divides the rows into named parts, whose sizes are worked out here.

An engine ranks the rows of each group by their draws. The first part takes the smallest, the next
part the next smallest, and the rest takes what is left. So every assignment is equally likely.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

from shardsample.core.checks import MAX_PARTS
from shardsample.design import shares
from shardsample.design.allocations import Allocation, End, Population, Size
from shardsample.design.shares import Shares
from shardsample.design.sizes import (
    Folds,
    Percent,
    Proportional,
    check_size,
    listed,
    nearest,
    spelled,
)

PartSizes: TypeAlias = Mapping[str, int | str | Percent | Proportional] | Folds

_MOST_BINS = 1000
UNIT_IN_TWO_GROUPS = (
    "a unit lies in more than one group, so it could end up in two parts; "
    'give a split count="rows" (--count rows), which allows that, or group only by columns that '
    "are the same in all the rows of a unit"
)


class TornUnit(NamedTuple):
    """A unit that lies in more than one group. A tally knows it only by its draw."""

    draw: int
    groups: str  # Two of them, as a message shows them.


class Parts(Size):
    """The size of a split: the named sizes in the order given, and then the part for the rest.

    `sizes` has all but the last part, and `floors` each one's `at_least`. A last fold is the rest.
    """

    allocate, needs_populations = "proportional", True

    def __init__(self, sizes: PartSizes, rest: str = "rest") -> None:
        self.given = sizes
        self.folds = sizes.n if isinstance(sizes, Folds) else None
        if isinstance(sizes, Folds):
            from fractions import Fraction

            if rest != "rest":
                raise ValueError(f"folds leave no rest to name {rest!r}; leave out rest")
            each, rest = Percent(Fraction(100, sizes.n)), f"fold{sizes.n - 1}"
            sizes = {f"fold{number}": each for number in range(sizes.n - 1)}
        if not isinstance(sizes, Mapping) or not sizes:
            raise TypeError(
                f"sizes must give each part a name and a size, as in {{'test': 10}}, not {sizes!r}"
            )
        self.names = (*sizes, rest)
        if len(self.names) > MAX_PARTS:
            raise ValueError(
                f"a split can have at most {MAX_PARTS:,} parts, with its rest, "
                f"not {len(self.names):,}"
            )
        for name in self.names:
            if not isinstance(name, str) or not name:
                raise TypeError(f"a part's name must be text that is not empty, not {name!r}")
        if rest in sizes:
            raise ValueError(f"{rest!r} names both a part and the rest; give rest= another name")
        self.sizes = {
            name: s.total if isinstance(s, Proportional) else check_size(s, f"the size of {name!r}")
            for name, s in sizes.items()
        }
        self.floors = [
            size.at_least if isinstance(size, Percent | Proportional) else 0
            for size in sizes.values()
        ]
        self.at_least = max(self.floors)
        self.can_be_stable = all(isinstance(size, Percent) for size in self.sizes.values())
        self._share = sum(s._share for s in self.sizes.values() if isinstance(s, Percent))
        if self._share > 1:
            raise ValueError(f"the percentages add up to {float(100 * self._share):g}, above 100")

    def ends(self) -> list[End]:
        sizes = self.sizes.values()
        fractions = accumulate(s._share if isinstance(s, Percent) else 0 for s in sizes)
        counts = accumulate(0 if isinstance(s, Percent) else s for s in sizes)
        return list(zip(fractions, counts, strict=True))

    def bins(self) -> list[int]:
        """List the part of each of the fewest equal bins that make up these percentages.

        >>> Parts({"test": Percent(20), "valid": Percent(40)}).bins()
        [0, 1, 1, 2, 2]
        """
        ends = [share for share, _ in self.ends()]
        if (count := math.lcm(*(end.denominator for end in ends))) > _MOST_BINS:
            raise ValueError(
                f'count="rows" needs shares that are multiples of one fraction, no finer than '
                f"1/{_MOST_BINS}, but these need 1/{count}; give rounder percentages or fewer folds"
            )
        edges = [int(end * count) for end in ends]
        return [bisect_right(edges, number) for number in range(count)]

    def totals(self, n: int) -> list[int]:
        """Give the size of each part of n rows or units, in the order of `names`.

        >>> Parts({"test": Percent(10), "valid": 5}).totals(95)
        [10, 5, 80]
        >>> Parts({"a": Percent(50), "b": Percent(50)}).totals(5)
        [3, 2, 0]
        """
        exact = [s._share * n if isinstance(s, Percent) else s for s in self.sizes.values()]
        totals = list(map(nearest, exact))
        if sum(exact) <= n and (self._share == 1 or sum(totals) > n):
            # Rounding each part alone would leave rows over, or want too many. Rounding where
            # the parts meet cannot, and it keeps the first part's size.
            totals = [b - a for a, b in pairwise(map(nearest, accumulate(exact, initial=0)))]
        if sum(totals) > n:
            wanted = max(sum(totals), nearest(sum(exact)))
            raise ValueError(f"the sizes add up to {wanted:,}, but there are only {n:,} to split")
        return [*totals, n - sum(totals)]

    def empty_notes(self, totals: Iterable[int]) -> list[str]:
        """Warn of the parts that got nothing, given the size of each in the order of `names`.

        A part that was asked for as 0 needs no warning, and nor does the rest.
        """
        empty = [
            name
            for name, total in zip(self.names, totals, strict=True)
            if not total and (self.folds or self.sizes.get(name, 0) not in (0, Percent(0)))
        ]
        which = f"parts {listed(empty)} are" if empty[1:] else f"part {listed(empty)} is"
        note = f"the {which} empty, since there are too few rows or units for so small a share"
        return [note] if empty else []

    def allocation(
        self, census: Iterable[Population], rounding: str, seed: int | None, replace: bool = False
    ) -> Allocation:
        """Give each group's size in each part. A group's lot is its smallest draw.

        Each part is shared in proportion to what the earlier parts left.

        >>> Parts({"test": 10}).allocation([(0, "a", 66), (1, "b", 34)], "largest", None).sizes()
        {'a': [7, 59], 'b': [3, 31]}
        """
        ordered = sorted(census)
        groups, counts = [group for _, group, _ in ordered], [count for _, _, count in ordered]
        if self.folds:
            folds = _dealt(counts, self.folds, shares.offset(seed))
            return Allocation(groups, folds, self.empty_notes(sum(fold.sizes) for fold in folds))
        totals, everyone = self.totals(sum(counts)), sum(counts)
        reserved = self._reserved(counts, totals)
        left, parts, notes = counts, [], []
        for number, total in enumerate(totals[:-1]):
            fixed = {}
            if reserved:
                caps = [
                    n - sum(later) for n, *later in zip(left, *reserved[number + 1 :], strict=True)
                ]
                fixed = shares.bounded(total, left, reserved[number], caps)
            start = shares.offset(seed, number) if rounding == "random" else None
            parts.append(shares.share(total, left, start, fixed))
            if start is None:
                notes += shares.distortion_of(total, left, fixed).notes(self.names[number])
                if number == len(totals) - 2:  # What rounds this part rounds the rest too.
                    others = {group: left[group] - size for group, size in fixed.items()}
                    notes += shares.distortion_of(totals[-1], left, others).notes(self.names[-1])
            left = [n - size for n, size in zip(left, parts[-1].sizes, strict=True)]
        parts.append(Shares(left, left))
        if rounding == "random" and everyone and not reserved:  # Over the earlier parts' luck too.
            parts = [
                Shares(part.sizes, [total * count / everyone for count in counts])
                for part, total in zip(parts, totals, strict=True)
            ]
        return Allocation(groups, parts, notes[:1] + self.empty_notes(totals))

    def settings(self) -> dict[str, object]:
        if self.folds:
            return {"folds": self.folds}
        split = {name: spelled(size) for name, size in self.sizes.items()}
        floors = dict(zip(split, self.floors, strict=True))
        at_least = floors if len({*self.floors}) > 1 else self.at_least or None
        return {"split": split, "rest": self.names[-1], "at_least": at_least}

    def _reserved(self, counts: list[int], totals: list[int]) -> list[list[int]]:
        """Give for each part the rows of each group that no other may take, if there are floors."""
        if not any(self.floors):
            return []
        reserved, left = [], counts
        for floor in (min(1, totals[-1]), *self.floors):  # The rest comes first.
            reserved.append([min(floor, n) for n in left])
            left = [max(0, n - floor) for n in left]
        reserved = [*reserved[1:], reserved[0]]
        for name, total, rows in zip(self.names, totals, reserved, strict=True):
            shares.require_floors(total, sum(rows), f"the part {name!r}")
        return reserved


def _dealt(counts: Sequence[int], folds: int, start: int) -> list[Shares]:
    """Deal the rows like cards: row i of all the groups, end to end, is in (i + start) % folds."""
    edges, expected = list(accumulate(counts, initial=0)), [count / folds for count in counts]
    dealt = []
    for fold in range(folds):
        before = ((edge + (start - fold - 1) % folds) // folds for edge in edges)
        dealt.append(Shares([b - a for a, b in pairwise(before)], expected))
    return dealt
