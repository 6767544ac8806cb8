"""Sharing a total among groups in proportion to their populations, in whole numbers.

The largest remainders are deterministic, so a row's chance depends on the size of its group, and a
small group may never be drawn. Random rounding is systematic sampling (Madow, 1949): each size is
its share rounded up or down, and is right on average. Seeded samples depend on `offset` and on the
order of the groups, so neither may ever change. `shardsample.spark` states all of this again.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from shardsample.core.draws import UNSEEDED, derive

ROUNDINGS = ("largest", "random")
TOLERATED = 0.02  # The share of a sample that the largest remainders may misplace unremarked.


class Shares(NamedTuple):
    """Both lists are in the order of the groups."""

    sizes: list[int]
    expected: Sequence[float]  # The mean size under random rounding, and else the size itself.


def check_rounding(rounding: object) -> str:
    if rounding not in ROUNDINGS:
        raise ValueError(f"rounding must be 'largest' or 'random', not {rounding!r}")
    return str(rounding)


def offset(seed: int | None, part: int = 0) -> int:
    """126 random bits for one part of a split. A sample is part 0.

    Modulo a count they are uniform to within 2^-63, and they fit Spark's widest decimal.
    """
    return UNSEEDED.getrandbits(126) if seed is None else derive("rounding", seed, part) >> 2


def proportional(
    total: int, counts: Sequence[int], at_least: int, rounding: str, seed: int | None
) -> tuple[Shares, list[str]]:
    """Share a sample's total among groups with these counts, and give any warning with it."""
    fixed = {}
    if at_least:
        floors = [min(at_least, count) for count in counts]
        require_floors(total, sum(floors))
        fixed = bounded(total, counts, floors)
    if rounding == "random":
        return share(total, counts, offset(seed), fixed), []
    return share(total, counts, None, fixed), distortion_of(total, counts, fixed).notes()


def share(
    total: int, counts: Sequence[int], start: int | None, fixed: Mapping[int, int] | None = None
) -> Shares:
    """Round at random from the `offset` that is `start` or, with None, by the largest remainders.

    The groups in `fixed` get those sizes, and the others share what is left. The total may be more
    than the counts add up to. Of equal remainders, the earlier group wins.

    >>> share(10, [660, 330, 10], None).sizes
    [7, 3, 0]
    >>> share(10, [660, 330, 10], 50)
    Shares(sizes=[6, 3, 1], expected=[6.6, 3.3, 0.1])
    """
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
        start %= everyone
        ends = ((total * before + start) // everyone for before in accumulate(counts, initial=0))
        sizes = [b - a for a, b in pairwise(ends)]
        expected = [total * count / everyone for count in counts]
    for group, size in (fixed or {}).items():
        sizes[group] = expected[group] = size
    return Shares(sizes, expected)


def bounded(
    total: int, counts: Sequence[int], floors: Sequence[int], caps: Sequence[int] | None = None
) -> dict[int, int]:
    """The groups whose shares would be under their floors or over their caps, with those bounds.

    Fixing some changes the others' shares, so this goes on until all fit. Of the two sides, the one
    that is further out stays out whatever follows, so it is fixed first (Bitran and Hax, 1981).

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
    if needed > total:
        raise ValueError(
            f"at_least needs {what} to be {needed:,} or more, but it is {total:,}; "
            "make it larger, or at_least smaller"
        )


class Distortion(NamedTuple):
    """How far the largest remainders are from giving every row the same chance."""

    misplaced: float  # sum(|expected size - exact share|) / (2 * total)
    groups: int  # How many can never be drawn,
    rows: float  # and their share of the rows.

    def notes(self, part: str | None = None) -> list[str]:
        if self.misplaced <= TOLERATED:
            return []
        what = "the sample" if part is None else f"the part {part!r}"
        never = (
            f"{percentage(self.rows)} of the rows ({self.groups:,} group{'s' * (self.groups != 1)})"
        )
        return [
            f"rounding the groups' shares puts {percentage(self.misplaced)} of {what} in the wrong "
            f"groups{f', and {never} can never be drawn for it' if self.groups else ''}; to give "
            'every row the same chance, give rounding="random" (--rounding random)'
        ]


def distortion(
    total: int, histogram: Mapping[int, int], fixed: tuple[int, int] = (0, 0)
) -> Distortion:
    """Of sharing `total` among groups, given as {a population: how many groups have it}.

    `fixed` is the total size and population of any other groups, whose sizes were not rounded.
    """
    everyone = sum(count * groups for count, groups in histogram.items())
    if not everyone or not total:
        return Distortion(0.0, 0, 0.0)
    ties: Counter[int] = Counter()
    for count, groups in histogram.items():
        ties[total * count % everyone] += groups
    left = sum(remainder * groups for remainder, groups in ties.items()) // everyone
    chances, error = {}, 0.0
    for remainder in sorted(ties, reverse=True):
        winners = min(left, ties[remainder])  # Among equal remainders, lots are drawn.
        chances[remainder], left = winners / ties[remainder], left - winners
        error += abs(winners - ties[remainder] * remainder / everyone)
    never = [c for c in histogram if c and total * c < everyone and not chances[total * c]]
    rows = sum(count * histogram[count] for count in never) / (everyone + fixed[1])
    return Distortion(error / (2 * (total + fixed[0])), sum(histogram[c] for c in never), rows)


def distortion_of(total: int, counts: Sequence[int], fixed: Mapping[int, int]) -> Distortion:
    """`distortion`, from the arguments of `share`."""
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
    return f"{fraction:.0%}" if fraction >= 0.095 or not fraction else f"{100 * fraction:.2g}%"


def _unfixed(
    total: int, counts: Sequence[int], fixed: Mapping[int, int] | None
) -> tuple[int, Sequence[int]]:
    if not fixed:
        return total, counts
    return total - sum(fixed.values()), [0 if g in fixed else n for g, n in enumerate(counts)]
