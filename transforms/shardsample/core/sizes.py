"""The ways to give a size: a number, a mapping, `Percent`, `Proportional` or `Balanced`."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from shardsample.core.checks import check_count

if TYPE_CHECKING:
    from decimal import Decimal
    from fractions import Fraction

K = TypeVar("K")


@dataclass(frozen=True)
class Percent:
    """`p` in every hundred records, from 0 to 100. With groups, it is shared as `Proportional`.

    The records must be counted first, so whatever samples in one pass refuses it.
    """

    p: "float | Decimal | Fraction"

    def __post_init__(self) -> None:
        if not isinstance(self.p, numbers.Number) or isinstance(self.p, bool | complex):
            raise TypeError(f"a percentage must be a number, not {self.p!r}")
        if self.p != self.p or not 0 <= self.p <= 100:
            raise ValueError(f"a percentage must be from 0 to 100, not {self.p}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Percent) and self._share == other._share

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

    Each group gets its share rounded down, and the largest remainders get what is left, so the
    total is exact. A small group may get none.
    """

    total: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", check_count(self.total, "k"))

    def sizes(self, populations: Mapping[K, int]) -> dict[K, int]:
        """Each group's size. Of equal remainders the earlier group wins; the engines draw lots.

        >>> Proportional(10).sizes({"a": 660, "b": 330, "c": 10})
        {'a': 7, 'b': 3, 'c': 0}
        """
        counts = _checked(populations)
        return apportion(min(self.total, sum(counts.values())), counts)


@dataclass(frozen=True)
class Balanced:
    """The same number from every group: `k`, or the smallest group's population if that is less."""

    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", check_count(self.k))

    def sizes(self, populations: Mapping[K, int]) -> dict[K, int]:
        """Each group's size. A group with nothing to draw gets none and limits no other.

        >>> Balanced(100).sizes({"a": 660, "b": 330, "c": 10})
        {'a': 10, 'b': 10, 'c': 10}
        """
        counts = _checked(populations)
        each = min([self.k, *filter(None, counts.values())])
        return {key: each if count else 0 for key, count in counts.items()}


Sizes: TypeAlias = int | Mapping[Any, int] | Percent | Proportional | Balanced


def apportion(total: int, counts: Mapping[K, int]) -> dict[K, int]:
    """Share `total` by the largest remainders. It may be more than the counts add up to."""
    everyone = sum(counts.values())
    if not everyone:
        return dict(counts)
    sizes = {key: total * count // everyone for key, count in counts.items()}
    by_remainder = sorted(counts, key=lambda key: -(total * counts[key] % everyone))
    for key in by_remainder[: total - sum(sizes.values())]:
        sizes[key] += 1
    return sizes


def nearest(value: "Fraction | int") -> int:
    """The nearest whole number, with halves rounded up."""
    return (2 * value + 1) // 2


def _checked(populations: Mapping[K, int]) -> dict[K, int]:
    return {key: check_count(count, "a population") for key, count in populations.items()}


def unlisted_warning(example: object) -> str:
    return f"the sizes do not list every group, such as {example!r}; those groups get no records"
