"""The sizes of the parts of a split.

An engine ranks the rows of each group by their draws. The first part takes the smallest, the next
part the next smallest, and the rest takes what is left. So every assignment is equally likely.
"""

from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise
from typing import Any, TypeVar

from shardsample.core.checks import check_count
from shardsample.core.sizes import Percent, apportion, nearest

K = TypeVar("K")

UNIT_IN_TWO_GROUPS = (
    "a unit lies in more than one group, so it could end up in two parts; "
    "group only by columns that are the same in all the rows of a unit"
)


class Parts:
    """The named sizes, in the order given, and then the part that takes the rest."""

    def __init__(self, sizes: Mapping[str, int | Percent], rest: str = "rest") -> None:
        if not isinstance(sizes, Mapping) or not sizes:
            raise TypeError(
                f"sizes must give each part a name and a size, as in {{'test': 10}}, not {sizes!r}"
            )
        self.names = (*sizes, rest)
        for name in self.names:
            if not isinstance(name, str) or not name:
                raise TypeError(f"a part's name must be text that is not empty, not {name!r}")
        if rest in sizes:
            raise ValueError(f"{rest!r} names both a part and the rest; give rest= another name")
        self.sizes = {
            name: size if isinstance(size, Percent) else check_count(size, f"the size of {name!r}")
            for name, size in sizes.items()
        }
        self._share = sum(s._share for s in self.sizes.values() if isinstance(s, Percent))
        if self._share > 1:
            raise ValueError(f"the percentages add up to {float(100 * self._share):g}, above 100")

    def totals(self, n: int) -> list[int]:
        """The size of each part of n rows or units, in the order of `names`.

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

    def allocate(self, census: Iterable[tuple[Any, K, int]]) -> dict[K, list[int]]:
        """Each group's size in each part, from the (lot, name, population) of every group.

        Each part is shared in proportion to what the earlier parts left. Of two equal remainders,
        the group with the smaller lot wins. A group's lot is its smallest draw.

        >>> Parts({"test": 10}).allocate([(0, "a", 66), (1, "b", 34)])
        {'a': [7, 59], 'b': [3, 31]}
        """
        left = {group: count for _, group, count in sorted(census)}
        sizes: dict[K, list[int]] = {group: [] for group in left}
        for total in self.totals(sum(left.values())):
            for group, size in apportion(total, left).items():
                sizes[group].append(size)
                left[group] -= size
        return sizes
