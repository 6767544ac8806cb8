"""Drop, in the scan, nearly all the rows that cannot be in the sample.

A group's *bar* is a priority that enough of its rows are all but sure to be under. It only saves
work. If enough rows do turn out to be under it, the best of them are the best of all, whatever the
bar was; `tally` gives the counts to check that.
"""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from operator import and_
from typing import Any

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType, StringType, StructType

from shardsample.spark.columns import key_names, pack, priority, uniform

# Bars are broadcast through the driver, so only the largest groups get one.
_MAX_BARS = 100_000
_MAX_LITERALS = 12


def early_contenders(rows: DataFrame, k: int) -> DataFrame:
    """Thin the rows with no count: the i-th of its partition needs a draw in the best c/i.

    A row that fails has more than c rows expected ahead of it in its own partition. That holds only
    if draws are independent of the order of rows, so not for weights, nor for row ids, which may be
    repeated or sorted by their hash.
    """
    index = F.col("position").bitwiseAND(2**33 - 1)
    return rows.filter(uniform(F.col("draw")) * index < _enough(F.lit(k)))


def pilot(rows: DataFrame, k: int) -> DataFrame:
    """The first of ungrouped rows, for a quicker census where the true count is not needed.

    What fills a bar in a part fills it in the whole. The bar is only higher than it need be.
    """
    return rows.select("weight").limit(100 * (k + 100))


def take_census(rows: DataFrame, weighted: bool) -> DataFrame:
    """One row per group: its `population` and `levels`. Reads only the keys and the weight.

    A level says that `count` rows weigh `weight` or more. There is one per power of two.
    """
    keys = key_names(rows)
    count, level = F.count("*").alias("count"), F.struct("count", "weight")
    if not weighted:
        counts = rows.groupBy(*keys).agg(count).withColumn("weight", F.lit(1.0))
        population = F.col("count").alias("population")
        return counts.select(pack(keys), population, F.array(level).alias("levels"))
    # The condition is always true. Without keys, it spares a logged warning of no partition.
    heavier = Window.partitionBy(*keys, F.col("count") > 0).orderBy(F.desc("weight"))
    return (
        rows.filter((F.col("weight") > 0) & (F.col("weight") < math.inf))
        .groupBy(*keys, F.floor(F.log2("weight")).alias("octave"))
        .agg(count, F.min("weight").alias("weight"))
        .withColumn("count", F.sum("count").over(heavier))
        .groupBy(pack(keys))
        .agg(F.max("count").alias("population"), F.collect_list(level).alias("levels"))
    )


def slacks() -> Iterator[float]:
    """How far to raise the bars in each round. In a few rounds, no group has one any more.

    A second round is needed only if row ids repeat, or the input has shrunk since the census.
    """
    slack = 1.0
    while True:
        yield slack
        slack = 8 * slack**2


def set_bars(census: DataFrame, slack: float) -> DataFrame:
    """`group`, `population` and `bar`, which is null unless the group is well over its `size`.

    Each level gives a bar that its rows alone would fill even if all had its least weight, and the
    lowest is taken. A bar from the total weight would fall short when a few rows hold most of it.
    """
    # One more, because the lot for a remainder may yet go to this group.
    wanted = _enough(F.col("size").cast("double") + 1) * slack

    def bar(level: Column) -> Column:
        return F.when(wanted < level["count"], priority(wanted / level["count"], level["weight"]))

    return census.select(
        "group", "population", F.array_min(F.transform("levels", bar)).alias("bar")
    )


def bar_of_whole(rows: DataFrame, k: int, weighted: bool, slack: float) -> tuple[float | None, int]:
    """The bar of ungrouped rows, if they are enough for one, and their population."""
    if weighted:
        found = set_bars(take_census(rows, True).withColumn("size", F.lit(k)), slack).collect()
        return (found[0]["bar"], found[0]["population"]) if found else (None, 0)
    wanted, count = _enough(k) * slack, rows.count()
    return math.log(-math.log1p(-wanted / count)) if wanted < count else None, count


def largest(bars: DataFrame) -> DataFrame:
    """As many of the bars as can be broadcast."""
    return bars.filter(F.col("bar").isNotNull()).orderBy(F.desc("population")).limit(_MAX_BARS)


def contenders(rows: DataFrame, bars: DataFrame, are_pinned: bool) -> DataFrame:
    """The rows under their group's bar, and the flawed ones, whose `priority` is null."""
    # A few comparisons cost less for each row than a join. But `tally` must see the same bars.
    if are_pinned and (few := _as_literals(bars)) is not None:
        return contenders_of_few(rows, few)
    bar = F.col("bar")
    limits = bars.select(F.col("group").alias("barred"), bar, F.exp(bar / 2).alias("half"))
    same = [F.col(key).eqNullSafe(F.col("barred")[key]) for key in key_names(rows)]
    joined = rows.join(F.broadcast(limits), _all(same), "left")
    is_near = F.coalesce(_reach() <= F.col("weight") * F.col("half") * F.col("half"), _has_weight())
    return _under(joined, is_near, bar).drop("barred", "bar", "half")


def contenders_of_few(rows: DataFrame, bars: Mapping[tuple[object, ...], float]) -> DataFrame:
    """The same, given each bar by the values of its keys."""
    # Not the bare column, or Spark would pad the literal if the column was once a CHAR.
    keys = [F.coalesce(key) for key in key_names(rows)]
    reach, weight = _reach(), F.col("weight")
    bar, is_near = F.lit(None).cast("double"), _has_weight()
    for values, limit in bars.items():
        same = [key.eqNullSafe(F.lit(value)) for key, value in zip(keys, values, strict=True)]
        is_member = _all(same)
        half = math.exp(limit / 2)
        bar = F.when(is_member, limit).otherwise(bar)
        is_near = F.when(is_member, reach <= weight * half * half).otherwise(is_near)
    return _under(rows, is_near, bar)


def tally(kept: DataFrame, bars: DataFrame) -> DataFrame:
    """One row per group: `population`, `lot`, `flawed`, and how many rows are `under` its bar.

    A group without a bar was kept whole: its `under` is null, and its population is taken from
    these rows, in case the input has changed since the census.
    """
    counted, found = F.max("population"), F.count("priority")
    return (
        kept.select("group", "priority", "flawed")
        .unionByName(bars, allowMissingColumns=True)
        .groupBy("group")
        .agg(
            F.coalesce(counted, found).alias("population"),
            F.min("priority").alias("lot"),
            F.max("flawed").alias("flawed"),
            F.when(counted.isNotNull(), found).alias("under"),
        )
    )


def _as_literals(bars: DataFrame) -> dict[tuple[object, ...], float] | None:
    """None if the bars are many, or a key would not come back from Python unchanged."""
    group = bars.schema["group"].dataType
    keys = []
    for field in group if isinstance(group, StructType) else ():
        if not isinstance(field.dataType, StringType | IntegralType):
            return None
        key = F.col("group")[field.name]
        # As bytes, because Spark's text need not be valid UTF-8.
        keys.append(key.cast("binary") if isinstance(field.dataType, StringType) else key)
    few = bars.select("bar", *keys).take(_MAX_LITERALS + 1)
    try:
        found = {
            tuple(key.decode() if isinstance(key, bytes | bytearray) else key for key in rest): bar
            for bar, *rest in few
        }
    except UnicodeDecodeError:
        return None
    return found if len(few) <= _MAX_LITERALS else None


def _all(conditions: list[Column]) -> Column:
    return reduce(and_, conditions) if conditions else F.lit(True)


def _reach() -> Column:
    """A row can be under a bar only if this is at most its weight times exp(bar).

    As in `core.priorities.contenders`, that drops most rows without a logarithm. Apply exp(bar) in
    two halves, since it can be beyond the range of a double.
    """
    return uniform(F.col("draw")) * 0.998


def _has_weight() -> Column:
    return F.col("weight") > 0


def _under(rows: DataFrame, is_near: Column, bar: Column) -> DataFrame:
    exact = priority(uniform(F.col("draw")), F.col("weight"))
    return (
        rows.filter(F.col("flawed") | is_near)
        .withColumn("priority", F.when(~F.col("flawed"), exact))
        .filter(F.coalesce(F.col("priority") <= bar, F.lit(True)))
        .drop(*key_names(rows))
    )


def _enough(k: Any) -> Any:
    """Where this many rows are expected, fewer than k come with chance below 2^-64 (Chernoff)."""
    return k + 45 + (k * 90 + 2025) ** 0.5
