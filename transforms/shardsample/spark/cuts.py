"""Find the last row of a large ungrouped sample, so that the rest can stay where they are."""

from bisect import bisect_left
from collections import Counter
from itertools import accumulate

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from shardsample.spark.bars import enough
from shardsample.spark.columns import place, uniform
from shardsample.spark.ranks import MODEST, ORDER, ROWS_PER_TASK, slice_of


class Margin:
    """The k-th draw among pinned rows without weights or ids, from one query.

    Such draws are distinct and uniform, so the k-th of `population` is all but sure to be near
    k / `population`. Those well under that are counted, and one task sorts the other 20 sqrt(k).
    """

    def __init__(self, rows: DataFrame, k: int, population: int) -> None:
        draw, held = F.col("draw"), F.count("*")
        is_near = uniform(draw) > (2 * k - enough(k)) / max(1, population)
        near = F.collect_list(F.when(is_near, draw))
        surplus = F.least(F.greatest(held - k, F.lit(0)), F.size(near)).cast("int")
        # A list, which is empty if the surplus takes all that are near.
        last = F.slice(F.sort_array(near, asc=False), surplus + 1, 1)
        self._rows = rows
        self.held, self._last, longest = rows.agg(held, last, F.max(place())).collect()[0]
        self._fullest = self.held * (longest or 0) // max(1, population)

    def best(self, size: int) -> DataFrame | None:
        """As `Histogram.best`, for min(k, held) rows. None too if the population was wrong."""
        if not _is_spread(self._fullest, size):
            return None
        if size == self.held:
            return self._rows
        return self._rows.filter(F.col("draw") <= self._last[0]) if self._last else None


class Histogram:
    """How many of ungrouped, pinned rows lie in each thin slice of priority, from one query."""

    def __init__(self, rows: DataFrame, size: int) -> None:
        self._rows, self._slice = rows, slice_of(size, 100_000)
        # Partitions are pooled, so that the driver gets no more counts however many there are.
        pool = F.shiftright("position", 33) % 8
        self._slices: Counter[int] = Counter()
        pools: Counter[int] = Counter()
        self.flawed = False
        for number, pooled, count in rows.groupBy(self._slice, pool).count().collect():
            if number is None:
                self.flawed = True
            else:
                self._slices[number] += count
                pools[pooled] += count
        self.held, self._fullest = pools.total(), max(pools.values(), default=0)

    def best(self, size: int) -> DataFrame | None:
        """The `size` best rows, left where they are. None if they are not spread well enough."""
        if not _is_spread(self._fullest, size):
            return None
        if size == self.held:
            return self._rows
        numbers = sorted(self._slices)
        starts = [0, *accumulate(self._slices[number] for number in numbers)]
        index = bisect_left(starts, size) - 1
        if self._slices[numbers[index]] > ROWS_PER_TASK:  # Row ids repeat.
            return None
        places = self._rows.filter(self._slice == numbers[index]).select(*ORDER)
        found = places.orderBy(*ORDER).offset(size - starts[index] - 1).take(2)
        if not found:  # A cache was lost, and the input has changed.
            return None
        # The position only if it is needed, since a row that is computed again may have another.
        is_tied = len(found) == 2 and found[0][:2] == found[1][:2]
        order = ORDER if is_tied else ORDER[:2]
        last = (F.lit(found[0][n]).cast(places.schema[n].dataType).alias(n) for n in order)
        is_within = F.struct(*order) <= F.struct(*last)
        # The first test is implied by the second, and spares most rows the struct.
        return self._rows.filter((F.col("priority") < found[0][0]) | is_within)


def _is_spread(fullest: int, size: int) -> bool:
    return fullest <= max(MODEST, size * 0.6)
