"""The options of a sample as one value, checked once, and the rules that every adapter follows."""

import dataclasses
import warnings
from collections.abc import Container, Iterable, Mapping
from functools import cached_property
from itertools import tee
from typing import Any, Self, TypeAlias

from shardsample.core import priorities
from shardsample.core.checks import check_count, check_seed
from shardsample.core.draws import UNSEEDED, derive, derive_seed, new_seed
from shardsample.core.priority_reservoir import PriorityReservoir
from shardsample.core.reservoir import Reservoir
from shardsample.design import shares
from shardsample.design.keys import group_name
from shardsample.design.parts import Allocation, Parts
from shardsample.design.sizes import (
    Balanced,
    Percent,
    Proportional,
    Sizes,
    check_size,
    unlisted_warning,
    unmatched_warning,
)

AnyReservoir: TypeAlias = Reservoir[Any] | PriorityReservoir[Any]

_EXACT = "a stable cut is a share of the hashes, which nothing else may move"
_ALL_ROWS = "a split puts every row in exactly one part, and all are equally likely"
# For each option, those that it cannot be combined with, and why.
_CONFLICTS = {
    "replace": {
        "weight": "draws with replacement are uniform",
        "row_id": "an id gives a row one chance, not many",
    },
    "unit": {
        "weight": "every unit is equally likely",
        "row_id": "a unit is its own id, and a seed already picks the same units everywhere",
        "replace": "a unit has one chance, not many",
    },
    "cost": {
        "weight": "a budget is filled with rows that are all equally likely",
        "unit": "a budget is filled row by row",
        "replace": "a budget takes each row once",
    },
    "stable": dict.fromkeys(("by", "weight", "cost", "replace", "at_least"), _EXACT),
    "split": dict.fromkeys(("weight", "cost", "replace"), _ALL_ROWS),
}


@dataclasses.dataclass(frozen=True)
class Options:
    """`weight`, `row_id`, `unit` and `cost` are functions of a record or, with columns, names.

    For a split, `k` is its `Parts`. Groups are given by their `group_name` throughout.
    """

    k: Sizes | Parts
    seed: int | None = None
    weight: Any = None
    row_id: Any = None
    replace: bool = False
    grouped: bool = False
    unit: Any = None
    rounding: str = "largest"
    stable: bool = False
    cost: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", self._checked_k())
        object.__setattr__(self, "seed", check_seed(self.seed))
        shares.check_rounding(self.rounding)
        given = {
            name: getattr(self, name) is not None for name in ("weight", "row_id", "unit", "cost")
        }
        given |= {"replace": self.replace, "stable": self.stable, "by": self.grouped}
        given |= {"split": self.parts is not None, "at_least": self.has_floors}
        for name, others in _CONFLICTS.items():
            for other, reason in others.items():
                if given[name] and given[other]:
                    raise ValueError(f"{name} cannot be combined with {other}: {reason}")
        if self.has_floors and not self.grouped:
            raise ValueError("at_least is a floor for each group, but there are no groups")
        if given["cost"] and not isinstance(self.k, int | Mapping):
            raise ValueError(
                "cost needs a budget that is a number, or a mapping of them, "
                f"not {type(self.k).__name__}"
            )
        if self.stable:
            self._check_stable()

    def _check_stable(self) -> None:
        sizes = self.parts.sizes.values() if self.parts else [self.k]
        if not all(isinstance(size, Percent) for size in sizes):
            raise ValueError("stable needs percentages or folds: an exact count must move rows")
        if self.seed is None:
            raise ValueError("stable needs a seed, which is what keeps each row in its part")
        if self.row_id is None and self.unit is None:
            raise ValueError("stable needs row_id or unit, by which a row is known again")

    @property
    def parts(self) -> Parts | None:
        return self.k if isinstance(self.k, Parts) else None

    @property
    def has_floors(self) -> bool:
        return any(self.parts.floors) if self.parts else bool(getattr(self.k, "at_least", 0))

    def stable_cuts(self) -> list[int]:
        """A row is in the first part whose cut is above its draw. A cut can be 2^63 itself."""
        k = self.k
        ends = k.ends() if isinstance(k, Parts) else [(k._share, 0)]  # type: ignore[union-attr]
        return [int(fraction * 2**64) - 2**63 for fraction, _ in ends]

    def _checked_k(self) -> Sizes | Parts:
        k = self.k
        if isinstance(k, Parts):
            return k
        if not isinstance(k, Mapping | Proportional | Balanced):
            return check_size(k)
        if not self.grouped:
            name = "a mapping" if isinstance(k, Mapping) else type(k).__name__
            raise ValueError(f"{name} gives sizes per group, but this sample has no groups")
        if not isinstance(k, Mapping):
            return k
        if len({group_name(key) for key in k}) < len(k):
            raise ValueError("the sizes list one group twice")
        return {key: check_count(size) for key, size in k.items()}

    def require_functions(self) -> Self:
        """For the APIs that have records rather than columns."""
        for name in ("weight", "row_id", "unit", "cost"):
            if (value := getattr(self, name)) is not None and not callable(value):
                raise TypeError(f"{name} must be a function of the record, not {value!r}")
        return self

    def require_no_count(self, where: str) -> Self:
        """For whatever samples in one pass. `where` names it in the error."""
        if isinstance(self.k, Percent):
            raise ValueError(
                f"{where} cannot take a Percent, which needs a count first; give k as a number"
            )
        return self

    def counted(self, n: int) -> Self:
        """These options with a `Percent` worked out. n counts all rows, or else all units."""
        if not isinstance(self.k, Percent) or self.stable:
            return self
        total = self.k.of(n)
        k = Proportional(total, self.k.at_least) if self.grouped else total
        return dataclasses.replace(self, k=k)

    def seeded(self) -> Self:
        """These options, with a fresh seed if they have none."""
        return dataclasses.replace(self, seed=new_seed()) if self.seed is None else self

    @cached_property
    def listed(self) -> dict[str, int] | None:
        """The size of each listed group, if k is a mapping."""
        if not isinstance(self.k, Mapping):
            return None
        return {group_name(key): size for key, size in self.k.items()}

    @property
    def needs_populations(self) -> bool:
        """Whether no group's size is known until all groups are counted."""
        return isinstance(self.k, Proportional | Balanced)

    def capacity(self, group: str | None = None) -> int:
        """The most records that a group can need, and so the k of its reservoir."""
        k = self.k
        if isinstance(k, int):
            return k
        if isinstance(k, Proportional):
            return k.total
        if isinstance(k, Balanced):
            return k.k
        assert isinstance(k, Mapping), "the records are counted before a share of them is drawn"
        return (self.listed or {}).get(group or "", 0)

    def warn_if_unlisted(self, group: str, key: object) -> None:
        if self.listed is not None and group not in self.listed:
            warnings.warn(unlisted_warning(key), stacklevel=2)

    def unmatched_notes(self, groups: Container[str]) -> list[str]:
        """A warning of any listed keys that are not among these groups, as when one is mistyped."""
        listed = self.k if isinstance(self.k, Mapping) else ()
        unmatched = [key for key in listed if group_name(key) not in groups]
        return [unmatched_warning(unmatched)] if unmatched else []

    def reservoir(self, shard: int = 0, group: str | None = None) -> AnyReservoir:
        """An empty reservoir. Under one seed, each shard of each group has its own stream."""
        seed = self.seed
        if seed is not None and group is not None and self.row_id is None:
            seed = derive_seed("group", seed, group)
        kind = Reservoir if self.weight is None and self.row_id is None else PriorityReservoir
        return kind(self.capacity(group), seed=seed, shard=shard)

    def add(self, reservoir: AnyReservoir, item: Any) -> AnyReservoir:
        if isinstance(reservoir, Reservoir):
            return reservoir.add(item)
        weight = 1.0 if self.weight is None else self.weight(item)
        row_id = None
        if self.row_id is not None and (row_id := self.row_id(item)) is None:
            raise ValueError(priorities.NULL_ID)
        return reservoir.add(item, weight, row_id)

    def extend(self, reservoir: AnyReservoir, items: Iterable[Any]) -> AnyReservoir:
        if isinstance(reservoir, Reservoir):
            return reservoir.extend(items)
        weights = row_ids = None
        if self.weight is not None:
            items, copy = tee(items)
            weights = map(self.weight, copy)
        if self.row_id is not None:
            items, copy = tee(items)
            row_ids = map(self.row_id, copy)
        return reservoir.extend(items, weights, row_ids)

    def census(self, group: str, reservoir: AnyReservoir) -> tuple[float, str, int]:
        """What `allocation` needs to know of a whole group: (its lot, its name, its population).

        The population is what can be drawn, so it leaves out weight 0. The lot breaks ties, which
        key order would always break the same way. A group's smallest priority is random, says
        nothing of which records it holds and, with row ids, is the same on every engine.
        """
        if isinstance(reservoir, PriorityReservoir):
            lot = min((entry[0] for entry in reservoir._entries), default=0.0)
            return lot, group, reservoir._drawable
        lot = UNSEEDED.random() if self.seed is None else derive("lot", self.seed, group)
        return lot, group, reservoir.seen

    def allocation(self, census: Iterable[tuple[Any, str, int]]) -> Allocation[str]:
        """Each group's size in the sample, or in each part. It is never above its capacity."""
        k = self.k
        if isinstance(k, Parts):
            return k.allocation(census, self.rounding, self.seed)
        counts = {group: count for _, group, count in sorted(census)}
        if isinstance(k, Proportional):
            total = k.total if self.replace else min(k.total, sum(counts.values()))
            start = shares.offset(self.seed) if self.rounding == "random" else None
            found, notes = k._shared(total, [*counts.values()], start)
            return Allocation([*counts], [found], notes)
        asked = k.sizes(counts).values() if isinstance(k, Balanced) else map(self.capacity, counts)
        sizes = [
            size if count and self.replace else min(size, count)
            for size, count in zip(asked, counts.values(), strict=True)
        ]
        return Allocation([*counts], [shares.Shares(sizes, sizes)], [])
