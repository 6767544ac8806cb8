"""How many records each group gets. There is one kind of `Size` for each way to give a size.

| The caller gives | It becomes |
|---|---|
| a number | `EachSize` |
| a mapping of keys to numbers or percentages | `ListedSize` |
| `Percent` | `PercentSize`, until the rows are counted |
| `Proportional` | `ProportionalSize` |
| `Balanced` | `BalancedSize` |
| the sizes of a split | `parts.Parts` |

Groups are known by their `group_name` throughout. A sample without groups has one, named "".
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from shardsample.core.checks import MAX_COUNT
from shardsample.design import shares
from shardsample.design.keys import group_name
from shardsample.design.shares import Shares
from shardsample.design.sizes import Balanced, Percent, Proportional, check_size, listed, spelled

if TYPE_CHECKING:
    from fractions import Fraction

# What is known of a whole group: its lot, its name, and how many of its rows or units can be drawn.
# A lot is a random rank, which breaks the ties that the order of the keys would always break alike.
Population: TypeAlias = tuple[float | tuple[float, float], str, int]
# A part ends after this share of the rows, and so many more.
End: TypeAlias = tuple["Fraction | int", float]


class Allocation(NamedTuple):
    """How many rows each group gives to each part. A sample is one part, with no rest."""

    groups: list[str]  # In the order of their lots.
    parts: list[Shares]
    notes: list[str]

    def sizes(self) -> dict[str, list[int]]:
        """Give each group's size in each part."""
        rows = zip(*(part.sizes for part in self.parts), strict=True)
        return dict(zip(self.groups, map(list, rows), strict=True))


class Size:
    """The questions that engines ask of a size, with the answers that most kinds give."""

    given: object  # What the caller gave, once checked. Labels and messages show it.
    allocate = "each"  # The word for this kind after `--allocate`.
    at_least = 0  # The fewest that a group gets of a shared total.
    needs_populations = False  # Whether no group's size is known until all groups are counted.
    is_percent = False  # Whether even the total is unknown until the rows are counted.
    is_shared = False  # Whether any groups share a total.
    can_be_stable = False
    number: int | None = None  # The size, if it is one number for every group.
    by_key: Mapping[Any, int | Percent] | None = None  # The sizes, if the user's keys list them.
    listed: Mapping[str, int] | None = None  # The capacities of those groups, under their names.

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.given!r})"

    def capacity(self, group: str = "") -> int:
        """Give the most records that a group can need, and so the k of its reservoir.

        A percentage or a split has no such limit before its rows are counted.
        """
        return MAX_COUNT

    def counted(self, n: int, grouped: bool, each: Iterable[tuple[str, int]]) -> "Size":
        """Give the size that this comes to among n rows or units. `each` has each group's."""
        return self

    def ends(self) -> Sequence[End]:
        """Tell where each part but the rest ends, or give infinity if only a count can tell."""
        return [(0, float("inf"))]

    def allocation(
        self, census: Iterable[Population], rounding: str, seed: int | None, replace: bool = False
    ) -> Allocation:
        """Give each group its size, from the populations of all the groups."""
        counts = {group: count for _, group, count in sorted(census)}
        sizes = [
            size if count and replace else min(size, count)
            for size, count in zip(self._asked(counts), counts.values(), strict=True)
        ]
        return Allocation([*counts], [Shares(sizes, sizes)], [])

    def settings(self) -> dict[str, object]:
        """Spell this size under the keys of a config file, in values that JSON holds."""
        return {"k": self.capacity(), "allocate": self.allocate, "at_least": self.at_least or None}

    def unmatched_notes(self, groups: Container[str]) -> list[str]:
        """Warn of any listed keys that are not among these groups, as when one is mistyped."""
        unmatched = [key for key in self.by_key or () if group_name(key) not in groups]
        return [unmatched_warning(unmatched)] if unmatched else []

    def _asked(self, counts: Mapping[str, int]) -> Iterable[int]:
        """Give what is asked of each group, which may be more than it has."""
        return map(self.capacity, counts)


class EachSize(Size):
    """Every group gets the same number, or all that it has."""

    given: int

    def __init__(self, k: int) -> None:
        self.given = self.number = k

    def capacity(self, group: str = "") -> int:
        return self.given


class ListedSize(Size):
    """Each listed group gets a number or a percentage of its own, and any other gets none."""

    by_key: Mapping[Any, int | Percent]
    listed: Mapping[str, int]

    def __init__(self, sizes: Mapping[Any, int | str | Percent]) -> None:
        if len({group_name(key) for key in sizes}) < len(sizes):
            raise ValueError("the sizes list one group twice")
        self.given = self.by_key = {key: check_size(size) for key, size in sizes.items()}
        percents = [size for size in self.by_key.values() if isinstance(size, Percent)]
        if any(percent.at_least for percent in percents):
            raise ValueError("at_least is for groups that share a total, not for one group's size")
        self.is_percent = self.needs_populations = bool(percents)
        self.listed = {
            group_name(key): MAX_COUNT if isinstance(size, Percent) else size
            for key, size in self.by_key.items()
        }

    def counted(self, n: int, grouped: bool, each: Iterable[tuple[str, int]]) -> Size:
        counts = dict(each)
        return ListedSize(
            {
                key: size.of(counts.get(group_name(key), 0)) if isinstance(size, Percent) else size
                for key, size in self.by_key.items()
            }
        )

    def capacity(self, group: str = "") -> int:
        return self.listed.get(group, 0)

    def settings(self) -> dict[str, object]:
        # The sizes are spelled as pairs, since a key may be null.
        pairs = sorted(([list(key), spelled(size)] for key, size in self.by_key.items()), key=repr)
        return super().settings() | {"k": pairs}


class ProportionalSize(Size):
    """The groups share a total, in proportion to their populations."""

    given: Proportional
    allocate = "proportional"
    needs_populations = is_shared = True

    def __init__(self, given: Proportional) -> None:
        self.given, self.at_least = given, given.at_least

    def capacity(self, group: str = "") -> int:
        return self.given.total

    def allocation(
        self, census: Iterable[Population], rounding: str, seed: int | None, replace: bool = False
    ) -> Allocation:
        counts = {group: count for _, group, count in sorted(census)}
        found, notes = shares.proportional(
            self.capacity(), [*counts.values()], self.at_least, rounding, seed, replace
        )
        return Allocation([*counts], [found], notes)


class BalancedSize(Size):
    """Every group gets the same number, which the smallest group may lower."""

    given: Balanced
    allocate, needs_populations = "balanced", True

    def __init__(self, given: Balanced) -> None:
        self.given = given

    def capacity(self, group: str = "") -> int:
        return self.given.k

    def _asked(self, counts: Mapping[str, int]) -> Iterable[int]:
        return self.given.sizes(counts).values()


class PercentSize(Size):
    """The sample is a percentage of all the rows or units, which any groups then share."""

    given: Percent
    allocate = "proportional"
    needs_populations = is_shared = is_percent = can_be_stable = True

    def __init__(self, given: Percent) -> None:
        self.given, self.at_least = given, given.at_least

    def counted(self, n: int, grouped: bool, each: Iterable[tuple[str, int]]) -> Size:
        total = self.given.of(n)
        return ProportionalSize(Proportional(total, self.at_least)) if grouped else EachSize(total)

    def ends(self) -> Sequence[End]:
        return [(self.given._share, 0)]

    def settings(self) -> dict[str, object]:
        return super().settings() | {"k": spelled(self.given)}


class KeyNote(str):
    """A note of this kind says that the keys of a mapping of sizes are not those of the groups."""


def unlisted_warning(example: object) -> KeyNote:
    """Word the warning for groups that a mapping of sizes leaves out."""
    return KeyNote(
        f"the sizes do not list every group, such as {example!r}; those groups get no records"
    )


def unmatched_warning(keys: Sequence[object]) -> KeyNote:
    """Word the warning for listed keys that no group has."""
    which = "those keys" if keys[1:] else "that key"
    return KeyNote(f"the sizes list {listed(keys)}, but no group has {which}")
