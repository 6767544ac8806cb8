"""The options of a sample as one value, checked once, and the rules that every adapter follows."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import tee
from typing import Any, Self, TypeAlias

from shardsample.core import priorities
from shardsample.core.checks import check_count, check_seed
from shardsample.core.draws import UNSEEDED, derive, derive_seed, new_seed
from shardsample.core.keys import group_name
from shardsample.core.priority_reservoir import PriorityReservoir
from shardsample.core.reservoir import Reservoir
from shardsample.core.sizes import (
    Balanced,
    Percent,
    Proportional,
    Sizes,
    apportion,
    unlisted_warning,
)

AnyReservoir: TypeAlias = Reservoir[Any] | PriorityReservoir[Any]

_NOT_WITH_UNIT = {
    "weight": "every unit is equally likely",
    "row_id": "a unit is its own id, and a seed already picks the same units everywhere",
    "replace": "a unit has one chance, not many",
}


@dataclasses.dataclass(frozen=True)
class Options:
    """`weight`, `row_id` and `unit` are functions of a record or, with columns, their names.

    Groups are given by their `group_name` throughout.
    """

    k: Sizes
    seed: int | None = None
    weight: Any = None
    row_id: Any = None
    replace: bool = False
    grouped: bool = False
    unit: Any = None
    last_unit: int | None = None  # The draw of the last unit, once a first pass has found it.
    limits: Mapping[Any, int] | None = None  # The most that each key can need, once counted.
    threshold: float | None = None  # No draw above this is needed, once the records are counted.

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", self._checked_k())
        object.__setattr__(self, "seed", check_seed(self.seed))
        if self.replace and self.weight is not None:
            raise ValueError(priorities.WEIGHT_WITH_REPLACE)
        if self.replace and self.row_id is not None:
            raise ValueError(
                "replace cannot be combined with row_id: an id gives a row one chance, not many"
            )
        if self.unit is not None:
            for name, reason in _NOT_WITH_UNIT.items():
                if (value := getattr(self, name)) is not None and value is not False:
                    raise ValueError(f"unit cannot be combined with {name}: {reason}")

    def _checked_k(self) -> Sizes:
        k = self.k
        if isinstance(k, Percent):
            return k
        if not isinstance(k, Mapping | Proportional | Balanced):
            return check_count(k)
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
        for name in ("weight", "row_id", "unit"):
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
        if not isinstance(self.k, Percent):
            return self
        total = self.k.of(n)
        return dataclasses.replace(self, k=Proportional(total) if self.grouped else total)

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
        assert not isinstance(k, Percent), "a Percent is counted before anything is drawn"
        return (self.listed or {}).get(group or "", 0)

    def warn_if_unlisted(self, group: str, key: object) -> None:
        if self.listed is not None and group not in self.listed:
            warnings.warn(unlisted_warning(key), stacklevel=2)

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
        """What `allocate` needs to know of a whole group: (its lot, its name, its population).

        The population is what can be drawn, so it leaves out weight 0. The lot breaks ties, which
        key order would always break the same way. A group's smallest priority is random, says
        nothing of which records it holds and, with row ids, is the same on every engine.
        """
        if isinstance(reservoir, PriorityReservoir):
            lot = min((entry[0] for entry in reservoir._entries), default=0.0)
            return lot, group, reservoir._drawable
        lot = UNSEEDED.random() if self.seed is None else derive("lot", self.seed, group)
        return lot, group, reservoir.seen

    def allocate(self, census: Iterable[tuple[float, str, int]]) -> dict[str, int]:
        """Each group's size, which is never above its capacity."""
        populations = {group: count for _, group, count in sorted(census)}
        if isinstance(self.k, Proportional) and self.replace:
            return apportion(self.k.total, populations)
        if isinstance(self.k, Proportional | Balanced):
            return self.k.sizes(populations)
        return {group: self.capacity(group) for group in populations}
