"""Rows are ranked within their groups here, even where a group is too large for one task.

Such a group is counted in *slices*, which are narrow ranges of priority. The counts tell which
slice holds a given rank, so only that slice is sorted. A *cut* is the last row of a part.
"""

from collections.abc import Sequence
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from shardsample.spark import columns as c

# The most rows of one group's sample that a single task is given.
MODEST = 20_000
ROWS_PER_TASK = 250_000


def by_group(rows: DataFrame, keys: list[str]) -> DataFrame:
    """Add the rank. One task sorts all the rows of a group."""
    return rows.withColumn(c.RANK, F.row_number().over(Window.partitionBy(*keys).orderBy(*c.ORDER)))


def slices(
    rows: DataFrame, keys: list[str], *totals: Column, amount: Column | None = None
) -> DataFrame:
    """Make one row for each slice of each group, with its count, its start and any `totals`.

    The count and the start are in rows, unless another aggregate is given as the `amount`.
    """
    count = (F.count("*") if amount is None else amount).alias(c.COUNT)
    so_far = F.sum(c.COUNT).over(Window.partitionBy(*keys).orderBy(c.SLICE))
    counts = rows.groupBy(*keys, _slice().alias(c.SLICE)).agg(count, *totals)
    return counts.withColumn(c.START, so_far - F.col(c.COUNT))


def in_slices(rows: DataFrame, slices: DataFrame, keys: list[str], small: bool) -> DataFrame:
    """Keep the rows that lie in these slices, with their slice's columns."""
    return c.join(rows.withColumn(c.SLICE, _slice()), slices, [c.SLICE, *keys], small)


def by_slice(rows: DataFrame, slices: DataFrame, keys: list[str], small: bool) -> DataFrame:
    """Keep the rows that lie in these slices, with their rank. One task sorts one slice."""
    rank = F.col(c.START) + F.row_number().over(_in_slice(keys))
    return in_slices(rows, slices, keys, small).withColumn(c.RANK, rank)


def cuts(
    rows: DataFrame, slices: DataFrame, ends: DataFrame, keys: list[str], parts: int, few: bool
) -> DataFrame:
    """Find, in each group, the priority, draw and position of the last row of each part.

    `ends` gives those rows' ranks. Only the slices that hold them are sorted.
    """
    start, rank = F.col(c.START), F.col(c.RANK)
    holds = [F.col(end(n)).between(start + 1, start + F.col(c.COUNT)) for n in range(parts)]
    edges = c.join(slices.select(*keys, c.SLICE, c.START, c.COUNT), ends, keys, few)
    ranked = by_slice(rows.select(*keys, *c.ORDER), edges.filter(reduce(or_, holds)), keys, few)
    lasts = (
        F.max(F.when(rank == F.col(end(n)), F.col(name))).alias(end(n) + name)
        for n in range(parts)
        for name in c.ORDER
    )
    tied = ranked.withColumn(c.TIED, F.lag(c.DRAW).over(_in_slice(keys)) == F.col(c.DRAW))
    return tied.groupBy(*keys).agg(F.max(c.TIED).alias(c.TIED), *lasts)


def cut_at(
    rows: DataFrame, groups: DataFrame, keys: list[str], rank: Column, few: bool
) -> DataFrame:
    """Find the `cuts` of a single part, which ends at this `rank` in each of the `groups`."""
    return cuts(rows, slices(rows, keys), groups.select(*keys, rank.alias(end(0))), keys, 1, few)


def is_within(part: int, order: Sequence[str]) -> Column:
    """Tell whether a row that was joined to the `cuts` lies in this part or an earlier one."""
    within = F.lit(True)
    for name in reversed(order):
        value, last = F.col(name), F.col(end(part) + name)
        within = (value < last) | ((value == last) & within)
    # A part that ends at rank 0 has no last row.
    return F.coalesce(within, F.lit(False))


def end(part: int) -> str:
    """Name the column that holds the rank at which this part ends."""
    return f"{c.END}{part}"


def tasks(rows: int) -> int:
    """Choose how many tasks should share so many rows."""
    return max(4, -(-rows // ROWS_PER_TASK))


def _slice() -> Column:
    """Give the number of the row's slice.

    The number of rows under a priority grows no faster than its exponential, whatever the weights,
    so a slice holds no more than about a thousandth of the rows up to it.
    """
    return F.floor(F.col(c.PRIORITY) * 1024)


def _in_slice(keys: list[str]) -> WindowSpec:
    """Order the rows of each slice by their priorities."""
    # The slice comes first because Spark's sort is quick only where its first key differs.
    return Window.partitionBy(c.SLICE, *keys).orderBy(*c.ORDER)
