"""What the driver works out about sharing a total, from a histogram of the groups.

Groups that are alike are treated alike, and n rows make at most sqrt(2n) different populations.
So the driver needs only to know how many groups there are of each kind.
"""

from collections import Counter
from collections.abc import Mapping

from shardsample.design import shares
from shardsample.design.design import Design

# A group's population and then, where they apply, its floor and its cap.
Kind = tuple[int, ...]


class Quota:
    """The kinds in `fixed` are held at a bound. The others share `total` among `everyone`."""

    def __init__(self, total: int, histogram: Mapping[Kind, int]) -> None:
        kinds = list(histogram)
        # All the groups of a kind pass a bound together, so they can stand as one large group.
        columns = [*zip(*([n * histogram[kind] for n in kind] for kind in kinds), strict=True)]
        held = shares.bounded(total, *columns) if len(columns) > 1 else {}
        self.fixed = {kinds[n]: size // histogram[kinds[n]] for n, size in held.items()}
        self._fixed_size = sum(held.values())
        self._fixed_rows = sum(columns[0][n] for n in held)
        self._free: Counter[int] = Counter()
        for kind in histogram.keys() - self.fixed.keys():
            self._free[kind[0]] += histogram[kind]
        self.total = total - self._fixed_size
        self.everyone = sum(count * groups for count, groups in self._free.items())

    def distortion(self) -> shares.Distortion:
        return shares.distortion(self.total, self._free, (self._fixed_size, self._fixed_rows))

    def distortion_of_rest(self) -> shares.Distortion:
        """Of the rows that this total leaves, which the same rounding decides."""
        fixed = self._fixed_rows - self._fixed_size, self._fixed_rows
        return shares.distortion(self.everyone - self.total, self._free, fixed)


def of_sample(design: Design, populations: Mapping[int, int]) -> Quota:
    """`populations` tells how many groups have each. Raises if the floors do not fit."""
    k = design.size
    everyone = sum(count * groups for count, groups in populations.items())
    total = k.capacity() if design.replace else min(k.capacity(), everyone)
    histogram: dict[Kind, int] = {(n, min(k.at_least, n)): m for n, m in populations.items()}
    shares.require_floors(total, sum(floor * groups for (_, floor), groups in histogram.items()))
    return Quota(total, histogram)
