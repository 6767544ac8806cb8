"""Set the bars that let the scan drop nearly all the rows that cannot be in the sample.

A group's *bar* is a limit that enough of its rows are all but sure to be under: on their priority
if there are weights, and otherwise on their uniform draw. It only saves work. If enough rows do
turn out to be under it, the best of them are the best of all, whatever the bar was; `tally` gives
the counts to check that.
"""

import math
from collections.abc import Iterator
from typing import Any

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from shardsample.spark.columns import key_names, pack, priority

# Bars are broadcast through the driver, so only the largest groups get one.
_MAX_BARS = 100_000
_POLL_ONE_IN = 8
_POLL_SALT = int.from_bytes(b"poll")
# In the square root of a count, where a standard deviation is 1/2.
_POLL_MARGIN = 3.25


def enough(k: Any) -> Any:
    """Where this many rows are expected, fewer than k come with chance below 2^-64 (Chernoff)."""
    return k + 45 + (k * 90 + 2025) ** 0.5


def slacks() -> Iterator[float]:
    """How far to raise the bars in each round. In a few rounds, no group has one any more.

    A second round is needed if row ids repeat, the input has shrunk since it was counted, or, very
    rarely, a poll was far out.
    """
    slack = 1.0
    while True:
        yield slack
        slack = 8 * slack**2


def pilot(rows: DataFrame, k: int) -> DataFrame:
    """The first of ungrouped rows, for a quicker census where the true count is not needed.

    What fills a bar in a part fills it in the whole. The bar is only higher than it need be.
    """
    return rows.select("weight").limit(100 * (k + 100))


def take_census(rows: DataFrame, weighted: bool) -> DataFrame:
    """One row per group, with its `population`. Reads only the keys and the weight.

    Weights add `levels`, one per power of two, which say that `count` rows weigh `weight` or more.
    """
    keys = key_names(rows)
    if not weighted:
        return rows.groupBy(*keys).count().select(pack(keys), F.col("count").alias("population"))
    level = F.struct("count", "weight")
    # The condition is always true. Without keys, it spares a logged warning of no partition.
    heavier = Window.partitionBy(*keys, F.col("count") > 0).orderBy(F.desc("weight"))
    return (
        rows.filter((F.col("weight") > 0) & (F.col("weight") < math.inf))
        .groupBy(*keys, F.floor(F.log2("weight")).alias("octave"))
        .agg(F.count("*").alias("count"), F.min("weight").alias("weight"))
        .withColumn("count", F.sum("count").over(heavier))
        .groupBy(pack(keys))
        .agg(F.max("count").alias("population"), F.collect_list(level).alias("levels"))
    )


def from_census(census: DataFrame, weighted: bool, slack: float) -> DataFrame:
    """`group`, `population` and `bar`, for the groups that are well over their `size`."""
    return _largest(census, F.col("population"), _counted_bar(F.col("size"), weighted, slack))


def from_poll(rows: DataFrame, k: int, slack: float) -> DataFrame:
    """The same for k unweighted rows from each group. Quicker, but `population` is an estimate."""
    polled = F.col("population")
    share = polled_share(polled, float(k)) * slack
    bar = F.when((polled > _POLL_MARGIN**2) & (share < 1), share)
    census = take_census(rows.filter(is_polled(F.col("position"))), False)
    return _largest(census, polled * _POLL_ONE_IN, bar)


def is_polled(position: Column) -> Column:
    """By a salted hash, since keys may repeat with a period, or be a plain hash of the position."""
    return F.xxhash64(F.lit(_POLL_SALT), position).bitwiseAND(_POLL_ONE_IN - 1) == 0


def polled_share(polled: Any, k: float) -> Any:
    """The share of a group's rows to keep, if the poll met `polled` of them.

    With chance 2e-8 at most, fewer than k are kept. The roots of the two counts are expected on a
    line through the origin, and this is the steepest one within the margin of (polled, k).
    """
    square = _POLL_MARGIN**2
    rise = (polled * k) ** 0.5 + (polled + (k - square)) ** 0.5 * _POLL_MARGIN
    return (rise / (polled - square)) ** 2 / _POLL_ONE_IN


def of_whole(rows: DataFrame, k: int, weighted: bool, slack: float) -> tuple[float | None, int]:
    """The bar of ungrouped rows, if they are enough for one, and their population."""
    if weighted:
        bar = _counted_bar(F.lit(k), True, slack)
        found = take_census(rows, True).select(bar, "population").collect()
        return (found[0][0], found[0][1]) if found else (None, 0)
    wanted, count = enough(k) * slack, rows.count()
    return wanted / count if wanted < count else None, count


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


def _counted_bar(size: Column, weighted: bool, slack: float) -> Column:
    """The bar for a row of the census, or null.

    Each level gives a bar that its rows alone would fill even if all had its least weight, and the
    lowest is taken. A bar from the total weight would fall short when a few rows hold most of it.
    """
    # One more, because the lot for a remainder may yet go to this group.
    wanted, population = enough(size.cast("double") + 1) * slack, F.col("population")

    def of_level(level: Column) -> Column:
        return F.when(wanted < level["count"], priority(wanted / level["count"], level["weight"]))

    if weighted:
        return F.array_min(F.transform("levels", of_level))
    return F.when(wanted < population, wanted / population)


def _largest(census: DataFrame, population: Column, bar: Column) -> DataFrame:
    """As many of the bars as can be broadcast."""
    bars = census.select("group", population.alias("population"), bar.alias("bar"))
    return bars.filter(F.col("bar").isNotNull()).orderBy(F.desc("population")).limit(_MAX_BARS)
