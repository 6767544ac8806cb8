"""A `Design` says what to draw. Every call, engine and flag is parsed into one, and checked once.

It has three parts, each of which answers for itself:

- a `Size` (in `allocations`) says how many records each group gets;
- the `Draws` say what gives a record its random bits: its place, its row id or its unit;
- a `Measure` says what a record counts for: one, its weight or its cost.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

from shardsample.core import priorities
from shardsample.core.checks import check_seed
from shardsample.core.draws import derive, derive_seed, new_seed
from shardsample.design import budgets, shares
from shardsample.design.allocations import (
    Allocation,
    BalancedSize,
    EachSize,
    ListedSize,
    PercentSize,
    Population,
    ProportionalSize,
    Size,
)
from shardsample.design.parts import Parts
from shardsample.design.sizes import Balanced, Percent, Proportional, Sizes, check_size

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
    'count="rows"': {
        "stable": "a unit's part depends on the other units",
        "at_least": "a unit's chance of a part must be that part's share",
    },
    "split": dict.fromkeys(("weight", "cost", "replace"), _ALL_ROWS),
}


@dataclasses.dataclass(frozen=True)
class _FromRecords:
    """A part of a design that may need a value from each record.

    `named` is what the caller gave for the keyword `option`, or None if no value is needed. Each
    adapter checks that it is of its own kind: column names, Spark's columns or a function.
    """

    named: object = None
    option: ClassVar[str] = ""

    @cached_property
    def function(self) -> Callable[[Any], Any]:
        """Give `named` as a function of a record, or raise `TypeError` if it is not one."""
        if not callable(self.named):
            raise TypeError(f"{self.option} must be a function of the record, not {self.named!r}")
        return self.named


class Draws(_FromRecords):
    """The way to draw. By default a record's draw is random, and follows its place in the input."""

    by_id = by_row_id = by_unit = False
    null_rule = priorities.NULL_ID


class ByRowId(Draws):
    """A record's draw is the hash of its row id, so a seed picks the same rows in any layout."""

    option = "row_id"
    by_id = by_row_id = True


class ByUnit(Draws):
    """All the rows of a unit share the hash of its id, and the sizes count units."""

    option = "unit"
    by_id = by_unit = True
    null_rule = "a unit cannot be null"


class Measure(_FromRecords):
    """What a record counts for. By default all are alike, and each counts as one."""

    is_weight = is_cost = False
    rule = priorities.WEIGHT_RULE


class Weight(Measure):
    """Records are drawn one after another, each in proportion to its weight."""

    option = "weight"
    is_weight = True


class Cost(Measure):
    """A size is a budget, of which each record uses its cost. `budgets` has the rule."""

    option = "cost"
    is_cost = True
    rule = budgets.COST_RULE


@dataclasses.dataclass(frozen=True)
class Design:
    """What to draw, as one value that travels to every worker. `Design.of` makes one."""

    size: Size
    seed: int | None
    draws: Draws
    measure: Measure
    grouped: bool
    replace: bool
    rounding: str
    stable: bool
    counts_rows: bool  # Whether a split keeps units whole, but shares out their rows.

    @classmethod
    def of(
        cls,
        k: Sizes | Parts,
        seed: int | None = None,
        weight: object = None,
        row_id: object = None,
        replace: bool = False,
        grouped: bool = False,
        unit: object = None,
        rounding: str = "largest",
        stable: bool = False,
        cost: object = None,
        count: str = "units",
    ) -> Self:
        """Parse a caller's arguments. Raises `TypeError` or `ValueError` if they do not fit.

        >>> design = Design.of("10%", seed=7, unit="user")
        >>> design.size.is_percent, design.draws.by_unit, design.counted(95).size.capacity()
        (True, True, 10)
        """
        size, seed = _size_of(k, grouped), check_seed(seed)
        shares.check_rounding(rounding)
        if count not in shares.COUNTS:
            raise ValueError(f"count must be 'units' or 'rows', not {count!r}")
        given = {
            "weight": weight is not None,
            "row_id": row_id is not None,
            "unit": unit is not None,
            "cost": cost is not None,
            "replace": replace,
            "stable": stable,
            "by": grouped,
            'count="rows"': count == "rows",
            "split": isinstance(size, Parts),
            "at_least": size.at_least > 0,
        }
        for name, others in _CONFLICTS.items():
            for other, reason in others.items():
                if given[name] and given[other]:
                    raise ValueError(f"{name} cannot be combined with {other}: {reason}")
        draws = ByUnit(unit) if given["unit"] else ByRowId(row_id) if given["row_id"] else Draws()
        measure = Cost(cost) if given["cost"] else Weight(weight) if given["weight"] else Measure()
        return cls(size, seed, draws, measure, grouped, replace, rounding, stable, count == "rows")

    def __post_init__(self) -> None:
        size = self.size
        if size.at_least and not self.grouped:
            raise ValueError("at_least is a floor for each group, but there are no groups")
        if self.measure.is_cost and size.needs_populations:
            raise ValueError(
                "cost needs a budget that is a number, or a mapping of them, "
                f"not {'Percent' if size.is_percent else type(size.given).__name__}"
            )
        if size.listed and size.is_percent and self.rounding == "random":
            raise ValueError(
                "random rounding is for groups that share a total; a Percent in a mapping is "
                "rounded to the nearest row"
            )
        if self.counts_rows:
            if not (self.parts and size.can_be_stable and self.draws.by_unit):
                raise ValueError('count="rows" is for a split by unit, into percentages or folds')
            self.parts.bins()  # This refuses shares that are too fine.
        if self.stable and not size.can_be_stable:
            raise ValueError("stable needs percentages or folds: an exact count must move rows")
        if self.stable and self.seed is None:
            raise ValueError("stable needs a seed, which is what keeps each row in its part")
        if self.stable and not self.draws.by_id:
            raise ValueError("stable needs row_id or unit, by which a row is known again")

    @property
    def parts(self) -> Parts | None:
        """The parts, if this is a split and not a sample."""
        return self.size if isinstance(self.size, Parts) else None

    def named(self) -> dict[str, object]:
        """Give what the caller named under each of the four keywords, or None."""
        given = {self.draws.option: self.draws.named, self.measure.option: self.measure.named}
        return {name: given.get(name) for name in ("weight", "cost", "row_id", "unit")}

    def keywords(self) -> dict[str, object]:
        """Give the keywords that would make this design again, but for its size and `grouped`."""
        return {
            "seed": self.seed,
            **self.named(),
            "replace": self.replace,
            "rounding": self.rounding,
            "stable": self.stable,
            "count": "rows" if self.counts_rows else None,
        }

    def with_named(self, ids: object, amount: object) -> Self:
        """Give the same design, with the ids and the weights or costs named in another way."""
        draws = type(self.draws)(ids if self.draws.by_id else None)
        measure = type(self.measure)(amount if self.measure.option else None)
        return dataclasses.replace(self, draws=draws, measure=measure)

    def stream(self, kind: str, *place: int) -> int:
        """Give the state of the random draws for one place in the input, such as a file.

        Every draw of a scan that is not the hash of an id comes from here. Seeded samples depend
        on `kind` and on the numbers in `place`, so neither may change.
        """
        return derive(kind, self.seed, *place)

    def stable_cuts(self) -> list[int]:
        """Give the draws at which the parts of a stable design end.

        A row is in the first part whose cut is above its draw. A cut can be 2^63 itself.
        """
        return [int(share * 2**64) - 2**63 for share, _ in self.size.ends()]

    def share_weights(self) -> list[float]:
        """Give the sample weight in each part and the rest, if a row's chance is the part's share.

        That is so in a stable design, and in one that counts rows.
        """
        edges = [-(2**63), *self.stable_cuts(), 2**63]
        return [2**64 / (end - start) if end > start else 0.0 for start, end in pairwise(edges)]

    def require_no_count(self, where: str) -> Self:
        """Refuse a size that one pass cannot draw. `where` names the caller in the error."""
        if self.size.is_percent:
            raise ValueError(
                f"{where} cannot take a Percent, which needs a count first; give k as a number"
            )
        return self

    def counted(self, n: int, each: Iterable[tuple[str, int]] = ()) -> Self:
        """Work out any `Percent`, now that there are known to be n rows, or else n units.

        `each` has the groups' names and their counts. Only a mapping of sizes reads it.
        """
        if self.stable:
            return self
        return dataclasses.replace(self, size=self.size.counted(n, self.grouped, each))

    def of_shard(self, shard: int | None) -> Self:
        """Give the design for one of many runs, with a seed of its own unless it draws by ids."""
        if shard is None or self.seed is None or self.draws.by_id:
            return self
        return dataclasses.replace(self, seed=derive_seed("shard", self.seed, shard))

    def seeded(self) -> Self:
        """Pick a fresh seed, if there is none."""
        return dataclasses.replace(self, seed=new_seed()) if self.seed is None else self

    def allocation(self, census: Iterable[Population]) -> Allocation:
        """Give each group's size in the sample, or in each part. It is never above its capacity."""
        return self.size.allocation(census, self.rounding, self.seed, self.replace)


def _size_of(k: Sizes | Parts, grouped: bool) -> Size:
    """Turn any of the ways to give a size into the `Size` that answers for it."""
    if isinstance(k, Parts):
        return k
    if not isinstance(k, Mapping | Proportional | Balanced):
        size = check_size(k)
        return PercentSize(size) if isinstance(size, Percent) else EachSize(size)
    if not grouped:
        name = "a mapping" if isinstance(k, Mapping) else type(k).__name__
        raise ValueError(f"{name} gives sizes per group, but this sample has no groups")
    if isinstance(k, Mapping):
        return ListedSize(k)
    return ProportionalSize(k) if isinstance(k, Proportional) else BalancedSize(k)
