"""A total is shared among groups in proportion to their populations, in whole numbers.

A group's exact share is seldom whole, and `share` has two ways to round it:

- "largest" rounds up the shares that have the largest remainders. A row's chance then depends on
  the size of its group, and a small group may never be drawn. `distortion` measures that.
- "random" is systematic sampling (Madow, 1949). Each share is rounded up or down at random, and is
  right on average.

Before either, `bounded` fixes the size of any group whose share is under its floor or over its cap.
`proportional` puts these steps together for a sample, and `parts` does so for a split. Spark cannot
gather all the groups, so it uses a `Quota`, and states the rounding again as Spark expressions.

Seeded samples depend on `offset` and on the order of the groups, so neither may ever change.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from shardsample.core.draws import UNSEEDED, derive

ROUNDINGS = ("largest", "random")
COUNTS = ("units", "rows")  # What the sizes of a split by unit can be shares of.
TOLERATED = 0.02  # There is a warning if rounding misplaces more of a sample than this.


class Shares(NamedTuple):
    """These are the sizes that the groups get. Both lists are in the order of the groups."""

    sizes: list[int]
    expected: Sequence[float]  # The mean size under random rounding, and else the size itself.


def check_rounding(rounding: object) -> None:
    """Refuse anything but the name of a way to round."""
    if rounding not in ROUNDINGS:
        raise ValueError(f"rounding must be 'largest' or 'random', not {rounding!r}")


def offset(seed: int | None, part: int = 0) -> int:
    """Draw the 126 bits that decide the random rounding of one part. A sample is part 0.

    Modulo a count they are uniform to within 2^-63, and they fit Spark's widest decimal.
    """
    return UNSEEDED.getrandbits(126) if seed is None else derive("rounding", seed, part) >> 2


def proportional(
    k: int,
    counts: Sequence[int],
    at_least: int,
    rounding: str,
    seed: int | None,
    replace: bool = False,
) -> tuple[Shares, list[str]]:
    """Share a sample of k rows among groups with these counts, and give any warning with it."""
    total = k if replace else min(k, sum(counts))
    floors = [min(at_least, count) for count in counts]
    require_floors(total, sum(floors))
    fixed = bounded(total, counts, floors)
    if rounding == "random":
        return share(total, counts, offset(seed), fixed), []
    return share(total, counts, None, fixed), distortion_of(total, counts, fixed).notes()


def share(
    total: int, counts: Sequence[int], start: int | None, fixed: Mapping[int, int] | None = None
) -> Shares:
    """Share `total` among groups with these counts. It may be more than they add up to.

    If `start` is an `offset`, the shares are rounded at random. If it is None, the largest
    remainders are rounded up, and the earlier of two equal ones. `fixed` has the sizes that are
    already settled, by each group's index, and the other groups share what is left.

    >>> share(10, [660, 330, 10], None).sizes
    [7, 3, 0]
    >>> share(10, [660, 330, 10], 50)
    Shares(sizes=[6, 3, 1], expected=[6.6, 3.3, 0.1])
    """
    fixed = fixed or {}
    total, counts = _unfixed(total, counts, fixed)
    everyone = sum(counts)
    expected: list[float]
    if not everyone:
        sizes, expected = [0] * len(counts), [0.0] * len(counts)
    elif start is None:
        sizes = [total * count // everyone for count in counts]
        by_remainder = sorted(range(len(counts)), key=lambda g: -(total * counts[g] % everyone))
        for group in by_remainder[: total - sum(sizes)]:
            sizes[group] += 1
        expected = [*sizes]
    else:
        # Lay the exact shares end to end, shift them all by a fraction, and round each end down.
        start %= everyone
        ends = ((total * before + start) // everyone for before in accumulate(counts, initial=0))
        sizes = [b - a for a, b in pairwise(ends)]
        expected = [total * count / everyone for count in counts]
    for group, size in fixed.items():
        sizes[group] = expected[group] = size
    return Shares(sizes, expected)


def bounded(
    total: int, counts: Sequence[int], floors: Sequence[int], caps: Sequence[int] | None = None
) -> dict[int, int]:
    """Fix at its floor or its cap each group whose share is beyond it. Give those sizes by index.

    Fixing some groups changes the others' shares, so this goes on until all fit. If the groups
    under their floors lack more than those over their caps have to spare, the others' shares can
    only fall. So the former stay under their floors, and are fixed first. Otherwise the groups over
    their caps are (Bitran and Hax, 1981).

    >>> bounded(10, [660, 330, 10], floors=[3, 3, 3])
    {2: 3, 1: 3}
    """
    fixed: dict[int, int] = {}
    free = [group for group, count in enumerate(counts) if count]
    while free:
        everyone = sum(counts[g] for g in free)
        under = {g: floors[g] for g in free if total * counts[g] < floors[g] * everyone}
        over = {g: caps[g] for g in free if total * counts[g] > caps[g] * everyone} if caps else {}
        if not under and not over:
            break
        lack = sum(size * everyone - total * counts[g] for g, size in (under | over).items())
        out = under if lack >= 0 else over
        fixed |= out
        total -= sum(out.values())
        free = [group for group in free if group not in out]
    return fixed


def require_floors(total: int, needed: int, what: str = "the total") -> None:
    """Refuse a total that is under the `needed` sum of the floors. `what` names it in the error."""
    if needed > total:
        raise ValueError(
            f"at_least needs {what} to be {needed:,} or more, but it is {total:,}; "
            "make it larger, or at_least smaller"
        )


class Distortion(NamedTuple):
    """A distortion tells how far the largest remainders are from giving each row one chance."""

    misplaced: float  # sum(|expected size - exact share|) / (2 * total)
    groups: int  # How many groups can never be drawn.
    rows: float  # The share of all the rows that is in those groups.

    def notes(self, part: str | None = None) -> list[str]:
        """Warn of this distortion in the sample, or in the named part, unless it is small."""
        if self.misplaced <= TOLERATED:
            return []
        what = "the sample" if part is None else f"the part {part!r}"
        groups = "1 group" if self.groups == 1 else f"{self.groups:,} groups"
        never = f", and {percentage(self.rows)} of the rows ({groups}) can never be drawn for it"
        return [
            f"rounding the groups' shares puts {percentage(self.misplaced)} of {what} in the wrong "
            f"groups{never if self.groups else ''}; to give every row the same chance, "
            'give rounding="random" (--rounding random)'
        ]


def distortion(
    total: int, histogram: Mapping[int, int], fixed: tuple[int, int] = (0, 0)
) -> Distortion:
    """Measure the distortion that comes of sharing `total` by the largest remainders.

    `histogram` tells how many groups have each population. `fixed` is the total size and the total
    population of any other groups, whose sizes were not rounded.
    """
    everyone = sum(count * groups for count, groups in histogram.items())
    if not everyone or not total:
        return Distortion(0.0, 0, 0.0)
    ties: Counter[int] = Counter()  # This counts the groups that have each remainder.
    for count, groups in histogram.items():
        ties[total * count % everyone] += groups
    # So many rows are left once every share is rounded down.
    left = sum(remainder * groups for remainder, groups in ties.items()) // everyone
    chances, error = {}, 0.0
    for remainder in sorted(ties, reverse=True):
        winners = min(left, ties[remainder])  # Among equal remainders, lots are drawn.
        chances[remainder], left = winners / ties[remainder], left - winners
        error += abs(winners - ties[remainder] * remainder / everyone)
    # A group is never drawn if its share is under one row, and is never rounded up.
    never = [c for c in histogram if c and total * c < everyone and not chances[total * c]]
    rows = sum(count * histogram[count] for count in never) / (everyone + fixed[1])
    return Distortion(error / (2 * (total + fixed[0])), sum(histogram[c] for c in never), rows)


def distortion_of(total: int, counts: Sequence[int], fixed: Mapping[int, int]) -> Distortion:
    """Measure the `distortion` of what `share` gives for these arguments."""
    left, free = _unfixed(total, counts, fixed)
    return distortion(left, Counter(free), (total - left, sum(counts) - sum(free)))


# Groups are of one kind if they have the same population and, where they apply, floor and cap.
GroupKind = tuple[int, ...]


class Quota:
    """A quota is what `bounded` and `distortion` tell, worked out from a histogram of the groups.

    Groups that are alike are treated alike, and n rows make at most sqrt(2n) different populations.
    So an engine that cannot gather all the groups need only count those of each kind.

    The kinds in `fixed` are held at a bound. The others have `everyone` rows, and share `total`.
    """

    def __init__(self, total: int, histogram: Mapping[GroupKind, int]) -> None:
        kinds = list(histogram)
        # All the groups of a kind pass a bound together, so they can stand as one large group.
        columns = [*zip(*([n * histogram[kind] for n in kind] for kind in kinds), strict=True)]
        held = bounded(total, *columns) if len(columns) > 1 else {}
        self.fixed = {kinds[n]: size // histogram[kinds[n]] for n, size in held.items()}
        self._fixed_size = sum(held.values())
        self._fixed_rows = sum(columns[0][n] for n in held)
        self._free: Counter[int] = Counter()
        for kind in histogram.keys() - self.fixed.keys():
            self._free[kind[0]] += histogram[kind]
        self.total = total - self._fixed_size
        self.everyone = sum(count * groups for count, groups in self._free.items())

    @classmethod
    def of_sample(
        cls, k: int, at_least: int, replace: bool, populations: Mapping[int, int]
    ) -> "Quota":
        """Share k rows, given how many groups have each population. Raise if floors do not fit."""
        everyone = sum(count * groups for count, groups in populations.items())
        total = k if replace else min(k, everyone)
        require_floors(total, sum(min(at_least, n) * m for n, m in populations.items()))
        return cls(total, {(n, min(at_least, n)): m for n, m in populations.items()})

    def distortion(self) -> Distortion:
        """Measure how far the largest remainders would distort this total."""
        return distortion(self.total, self._free, (self._fixed_size, self._fixed_rows))

    def distortion_of_rest(self) -> Distortion:
        """Measure the same of the rows that this total leaves, which the same rounding decides."""
        fixed = self._fixed_rows - self._fixed_size, self._fixed_rows
        return distortion(self.everyone - self.total, self._free, fixed)


def percentage(fraction: float) -> str:
    """Spell a fraction as a whole percentage or, if it is under 10%, with two digits."""
    return f"{fraction:.0%}" if fraction >= 0.095 or not fraction else f"{100 * fraction:.2g}%"


def _unfixed(total: int, counts: Sequence[int], fixed: Mapping[int, int]) -> tuple[int, list[int]]:
    """Give the total that the `fixed` groups leave, and the counts with 0 in place of theirs."""
    return total - sum(fixed.values()), [0 if g in fixed else n for g, n in enumerate(counts)]
