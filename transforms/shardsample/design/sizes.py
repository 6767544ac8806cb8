"""These are the public ways to give a size, besides a number and a mapping of keys to numbers.

They only hold and check what the user gave. `allocations` turns each into a `Size` for the engines.
"""

import numbers
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from shardsample.core.checks import MAX_PARTS, check_count, check_seed
from shardsample.design import shares

if TYPE_CHECKING:
    from decimal import Decimal
    from fractions import Fraction

K = TypeVar("K")


@dataclass(frozen=True)
class Percent:
    """`p` in every hundred records, from 0 to 100. With groups, it is shared as `Proportional`.

    In a mapping of sizes, it is that share of one group's own records.

    The records must be counted first, so whatever samples in one pass refuses it.
    """

    p: "float | Decimal | Fraction"
    at_least: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "at_least", check_count(self.at_least, "at_least"))
        if not isinstance(self.p, numbers.Number) or isinstance(self.p, bool | complex):
            raise TypeError(f"a percentage must be a number, not {self.p!r}")
        if self.p != self.p or not 0 <= self.p <= 100:
            raise ValueError(f"a percentage must be from 0 to 100, not {self.p}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Percent) and (
            (self._share, self.at_least) == (other._share, other.at_least)
        )

    def __hash__(self) -> int:
        return hash(self._share)

    def of(self, n: int) -> int:
        """That share of n, to the nearest whole number, with halves rounded up.

        >>> Percent(10).of(25), Percent(0.1).of(1000)
        (3, 1)
        """
        return nearest(self._share * check_count(n, "n"))

    @property
    def _share(self) -> "Fraction":
        from fractions import Fraction

        # Through text, so that 0.1 is one tenth and not the float that is nearest to it.
        return Fraction(str(self.p)) / 100


@dataclass(frozen=True)
class Proportional:
    """`total` records in all, shared among the groups in proportion to their populations.

    The total is exact, and each size is its share rounded up or down. A group whose share is under
    `at_least` gets that many, or all that it has, and the others share what is left.
    """

    total: int
    at_least: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", check_count(self.total, "k"))
        object.__setattr__(self, "at_least", check_count(self.at_least, "at_least"))

    def sizes(
        self, populations: Mapping[K, int], *, rounding: str = "largest", seed: int | None = None
    ) -> dict[K, int]:
        """Give each group's size.

        By default the largest remainders are rounded up, and the earlier of two equal ones. Then a
        small group may never be drawn, and there is a warning if that matters. With
        `rounding="random"`, every size is right on average.

        >>> Proportional(100).sizes({"a": 666, "b": 324, "c": 10})
        {'a': 67, 'b': 32, 'c': 1}
        """
        counts, seed = _checked(populations), check_seed(seed)
        shares.check_rounding(rounding)
        found, notes = shares.proportional(
            self.total, [*counts.values()], self.at_least, rounding, seed
        )
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return dict(zip(counts, found.sizes, strict=True))


@dataclass(frozen=True)
class Balanced:
    """The same number from every group: `k`, or the smallest group's population if that is less."""

    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", check_count(self.k))

    def sizes(self, populations: Mapping[K, int]) -> dict[K, int]:
        """Give each group's size. A group with nothing to draw gets none and limits no other.

        >>> Balanced(100).sizes({"a": 660, "b": 330, "c": 10})
        {'a': 10, 'b': 10, 'c': 10}
        """
        counts = _checked(populations)
        each = min([self.k, *filter(None, counts.values())])
        return {key: each if count else 0 for key, count in counts.items()}


@dataclass(frozen=True)
class Folds:
    """In place of a split's sizes: `n` parts named fold0, fold1 and so on, with no rest.

    Their sizes differ by at most one, in all and in each group.
    """

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", check_count(self.n, "the number of folds"))
        if not 2 <= self.n <= MAX_PARTS:
            limit = "2 or more" if self.n < 2 else f"at most {MAX_PARTS:,}"
            raise ValueError(f"the number of folds must be {limit}, not {self.n:,}")


# Text stands for a `Percent`, as in "10%".
Sizes: TypeAlias = int | str | Mapping[Any, int | str | Percent] | Percent | Proportional | Balanced


def check_size(given: object, name: str = "k") -> int | Percent:
    """Return a count or a `Percent`, which may be written as the command takes it.

    >>> check_size("12.5%") == Percent(12.5), check_size(3)
    (True, 3)
    """
    if not (isinstance(given, str) and given.endswith("%")):
        return given if isinstance(given, Percent) else check_count(given, name)
    from decimal import Decimal
    from fractions import Fraction

    # The limit on the exponent keeps the exact fraction small.
    if not re.fullmatch(r" *[-+]?((\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?|\d+/[1-9]\d*) *%", given):
        raise TypeError(
            f"{name} must be a whole number, or a percentage such as 10%, not {given!r}"
        )
    return Percent((Fraction if "/" in given else Decimal)(given[:-1]))


def spelled(size: int | Percent) -> int | str:
    """Write a size as `check_size` reads it, in a value that JSON holds."""
    return f"{size.p}%" if isinstance(size, Percent) else size


def nearest(value: "Fraction | int") -> int:
    """Round to the nearest whole number, with halves rounded up."""
    return (2 * value + 1) // 2


def _checked(populations: Mapping[K, int]) -> dict[K, int]:
    """Give the populations as plain integers, or raise if one is not a count."""
    return {key: check_count(count, "a population") for key, count in populations.items()}


def listed(names: Sequence[object]) -> str:
    """Show the first few names for a message, and count the others."""
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + more
