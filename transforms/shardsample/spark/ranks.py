"""Rank rows within their group, also where a group is too large for one task."""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from shardsample.spark import columns as c

# The most rows of one group's sample that a single task is given.
MODEST = 20_000
ROWS_PER_TASK = 250_000


class Totals(NamedTuple):
    """All that the driver learns of a sample's groups."""

    groups: int
    size: int
    largest: int  # the largest size of a group
    lopsided: bool  # Most of the input lies in one partition.
    short: bool  # A group has too few candidates.
    invalid: bool  # A row must be refused.
    listing: tuple[Any, ...]  # what `listing.findings` found

    @property
    def are_few(self) -> bool:
        return self.groups <= c.MAX_BROADCAST


def by_group(rows: DataFrame, keys: list[str]) -> DataFrame:
    """Add the rank. One task sorts all the rows of a group."""
    return rows.withColumn(c.RANK, F.row_number().over(Window.partitionBy(*keys).orderBy(*c.ORDER)))


def slices(
    rows: DataFrame, keys: list[str], *totals: Column, amount: Column | None = None
) -> DataFrame:
    """One row for each slice of each group, with its count, its start and any other `totals`.

    The count and the start are in rows, unless another aggregate is given as the `amount`.
    """
    count = (F.count("*") if amount is None else amount).alias(c.COUNT)
    so_far = F.sum(c.COUNT).over(Window.partitionBy(*keys).orderBy(c.SLICE))
    counts = rows.groupBy(*keys, _slice().alias(c.SLICE)).agg(count, *totals)
    return counts.withColumn(c.START, so_far - F.col(c.COUNT))


def in_slices(rows: DataFrame, slices: DataFrame, keys: list[str], small: bool) -> DataFrame:
    """The rows that lie in these slices, with their slice's columns."""
    return c.join(rows.withColumn(c.SLICE, _slice()), slices, [c.SLICE, *keys], small)


def by_slice(rows: DataFrame, slices: DataFrame, keys: list[str], small: bool) -> DataFrame:
    """The rows that lie in these slices, with their rank. One task sorts one slice."""
    rank = F.col(c.START) + F.row_number().over(_in_slice(keys))
    return in_slices(rows, slices, keys, small).withColumn(c.RANK, rank)


def cuts(
    rows: DataFrame, slices: DataFrame, ends: DataFrame, keys: list[str], parts: int, few: bool
) -> DataFrame:
    """For each group, the priority, draw and position of the last row of each part.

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


def is_within(part: int, order: Sequence[str]) -> Column:
    """Whether a row that was joined to the `cuts` lies in this part or an earlier one."""
    within = F.lit(True)
    for name in reversed(order):
        value, last = F.col(name), F.col(end(part) + name)
        within = (value < last) | ((value == last) & within)
    # A part that ends at rank 0 has no last row.
    return F.coalesce(within, F.lit(False))


def end(part: int) -> str:
    return f"{c.END}{part}"


def tasks(rows: int) -> int:
    return max(4, -(-rows // ROWS_PER_TASK))


def _slice() -> Column:
    """The number of rows under a priority grows no faster than its exponential, whatever the
    weights, so a slice holds no more than about a thousandth of the rows up to it."""
    return F.floor(F.col(c.PRIORITY) * 1024)


def _in_slice(keys: list[str]) -> WindowSpec:
    # The slice comes first because Spark's sort is quick only where its first key differs.
    return Window.partitionBy(c.SLICE, *keys).orderBy(*c.ORDER)
