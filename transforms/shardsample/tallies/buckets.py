"""Find where the k smallest priorities end by counting them in buckets, for a k too large to hold.

A priority is a logarithm, so buckets of equal width hold fewer records near the bottom. Wherever
the k-th smallest falls, about k/1024 at most share its bucket, whatever the population or weights.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate

# These are how many buckets there are to one unit of priority.
COARSE = 1 << 10
FINE = 1 << 20
SLACK = 1 + 2**-20  # Sums of up to 2^32 floats, in any two orders, differ by less than this.


def bucket(priority: float, scale: int = COARSE) -> int:
    """Give a priority's rough rank. A smaller priority never has a larger bucket."""
    return math.floor(priority * scale)


class Edges:
    """Edges are the buckets in which parts end. Part i ends with the `ends[i]` smallest priorities.

    >>> edges = Edges({10: 4, 11: 4, 12: 4}, ends=[5])
    >>> edges.locate(10), edges.locate(11), edges.locate(12)
    ((0, ()), (0, (1,)), (1, ()))
    """

    __slots__ = ("_buckets", "_ends")

    def __init__(self, counts: Mapping[int, int], ends: Sequence[int]) -> None:
        buckets = sorted(counts)
        before = [0, *accumulate(counts[bucket] for bucket in buckets)]
        places = [max(bisect_left(before, end) - 1, 0) for end in ends]
        # A part that wants more records than there are ends after every bucket.
        self._buckets = [buckets[place] if place < len(buckets) else math.inf for place in places]
        self._ends = tuple(end - before[place] for end, place in zip(ends, places, strict=True))

    def locate(self, bucket: int) -> tuple[int, tuple[int, ...]]:
        """Give the first part that a bucket's records can be in, and any ends within the bucket.

        Those ends count from the bucket's smallest record. With none, it is all in that one part.
        """
        first = bisect_left(self._buckets, bucket)
        return first, self._ends[first : bisect_right(self._buckets, bucket)]


def runs_out(costs: Mapping[int, float], budget: float) -> float:
    """Give the first bucket by whose end the budget is passed, or infinity if it never is."""
    buckets = sorted(costs)
    totals = zip(buckets, accumulate(costs[place] for place in buckets), strict=True)
    return next((place for place, total in totals if total > budget), math.inf)


class Cutoff:
    """A cutoff tells which rows of a stream can still be in the run that fits a budget, or end it.

    A count is a budget whose costs are 1.
    """

    __slots__ = ("_costs", "_last", "_room", "budget")

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._costs: dict[int, float] = {}
        self._room: float = budget  # How much more to admit before the last bucket is found again.
        self._last = math.inf if budget else -math.inf

    def admits(self, priority: float, cost: float = 1) -> bool:
        """Tally a row, or give False if rows of smaller priorities already pass the budget."""
        if (place := bucket(priority)) > self._last:
            return False
        self._costs[place] = self._costs.get(place, 0) + cost
        self._room -= cost
        if self._room < 0:
            self._last, self._room = runs_out(self._costs, self.budget * SLACK), self.budget
            self._costs = {b: total for b, total in self._costs.items() if b <= self._last}
        return True
