"""`core.shares` as Spark expressions, on one row for each group, with its population and its lot.

The product of two counts overflows a long and is rounded in a double, so products are decimals.
"""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from shardsample.design.design import Design
from shardsample.design.shares import offset
from shardsample.spark.dataframe import columns as c
from shardsample.spark.quotas import Kind, Quota


def histogram(groups: DataFrame, kind: Sequence[Column]) -> dict[Kind, int]:
    return {row[:-1]: row[-1] for row in groups.coalesce(1).groupBy(*kind).count().collect()}


def share(
    groups: DataFrame,
    keys: list[str],
    kind: Sequence[Column],
    quota: Quota,
    design: Design,
    part: int = 0,
) -> DataFrame:
    """Add the size and the expected size. `kind` has the columns of the quota's histogram."""
    fixed = _fixed(kind, quota)
    count, everyone = F.when(fixed.isNull(), kind[0]).otherwise(0), max(quota.everyone, 1)
    groups = groups.coalesce(1).withColumn(c.COUNTED, count)
    count, total, size = F.col(c.COUNTED), _wide(F.lit(quota.total)), F.col(c.SIZE)

    if design.rounding == "random":
        start = offset(design.seed, part) % everyone
        after = running_total(count, keys)
        ends = [div(total * _wide(rows) + start, everyone) for rows in (after - count, after)]
        groups = groups.withColumn(c.SIZE, ends[1] - ends[0])
        expected = count.cast("double") * (quota.total / everyone)
    else:
        exact = total * _wide(count)
        groups = groups.withColumns({c.SIZE: div(exact, everyone), c.REMAINDER: exact % everyone})
        turn = F.row_number().over(all_groups().orderBy(F.desc(c.REMAINDER), c.LOT, *keys))
        wins = (turn <= quota.total - F.sum(size).over(all_groups())) & (count > 0)
        groups, expected = groups.withColumn(c.SIZE, size + wins.cast("long")), size
    found = {c.SIZE: F.coalesce(fixed, size), c.EXPECTED: F.coalesce(fixed, expected)}
    return groups.withColumns(found).drop(c.COUNTED, c.REMAINDER)


def running_total(count: Column, keys: list[str]) -> Column:
    """Of this group and those before it, in the order of their lots."""
    in_order = all_groups().orderBy(c.LOT, *keys)
    return F.sum(count).over(in_order.rowsBetween(Window.unboundedPreceding, Window.currentRow))


def all_groups() -> WindowSpec:
    # The condition is always true. It spares a logged warning about a window with no partition.
    return Window.partitionBy(F.col(c.POPULATION) >= 0)


def div(value: Column, divisor: int) -> Column:
    return F.call_function("div", value, F.lit(divisor).cast("long"))


def _wide(count: Column) -> Column:
    return count.cast("decimal(19, 0)")


def _fixed(kind: Sequence[Column], quota: Quota) -> Column:
    """The floor or the cap at which a group is held, or null."""
    size, name = F.lit(None).cast("long"), F.concat_ws(" ", *kind)
    for bound in range(1, len(kind)):
        if held := [" ".join(map(str, k)) for k, n in quota.fixed.items() if n == k[bound]]:
            size = F.when(name.isin(held), kind[bound]).otherwise(size)
    return size
