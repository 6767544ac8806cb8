"""Find where the k smallest priorities end by counting them in buckets, for a k too large to hold.

A priority is a logarithm, so buckets of equal width hold fewer records near the bottom. Wherever
the k-th smallest falls, about k/1024 at most share its bucket, whatever the population or weights.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate

COARSE = 1 << 10
FINE = 1 << 20


def bucket(priority: float, scale: int = COARSE) -> int:
    """A rough rank: a smaller priority never has a larger bucket."""
    return math.floor(priority * scale)


class Edges:
    """The buckets in which parts end. Part i ends with the `ends[i]` smallest priorities.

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
        """The first part that a bucket's records can be in, and any ends within the bucket.

        Those ends count from the bucket's smallest record. With none, it is all in that one part.
        """
        first = bisect_left(self._buckets, bucket)
        return first, self._ends[first : bisect_right(self._buckets, bucket)]


class Cutoff:
    """Tells which priorities of a stream can still be among its k smallest."""

    __slots__ = ("_counts", "_k", "_last", "_room")

    def __init__(self, k: int) -> None:
        self._k = k
        self._counts: dict[int, int] = {}
        self._room = 2 * k  # How many more to admit before the last bucket is found again.
        self._last = math.inf if k else -math.inf

    def admits(self, priority: float) -> bool:
        """Count a priority. False means that k smaller ones are already known."""
        if (place := bucket(priority)) > self._last:
            return False
        self._counts[place] = self._counts.get(place, 0) + 1
        self._room -= 1
        if not self._room:
            [self._last] = Edges(self._counts, [self._k])._buckets
            self._counts = {b: count for b, count in self._counts.items() if b <= self._last}
            self._room = self._k
        return True
