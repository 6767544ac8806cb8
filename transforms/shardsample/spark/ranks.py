"""The best rows of each group, for sizes that fit in one task and for sizes that do not."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from shardsample.spark.columns import priority, random_bits, uniform
from shardsample.spark.storage import Storage

# The most rows of one group's sample that a single task is given.
MODEST = 20_000
ROWS_PER_TASK = 250_000
# The position settles repeated row ids, so that a retried task ranks them as before.
ORDER = ("priority", "draw", "position")


def best(rows: DataFrame, k: int, grouped: bool) -> DataFrame:
    """The k best rows of each group, for a modest k."""
    if not grouped:
        return rows.orderBy(*ORDER).limit(k)
    rank = F.row_number().over(Window.partitionBy("group").orderBy(*ORDER))
    return rows.withColumn("rank", rank).filter(F.col("rank") <= k).drop("rank")


def leaders(
    rows: DataFrame, groups: DataFrame, largest: int, total: int, are_pinned: bool
) -> DataFrame:
    """The `size` best rows of each group, with their `rank` from 1.

    `largest` is the greatest size and `total` their sum. Only pinned rows can be read twice, which
    it takes to rank a group in more than one task.
    """
    # Every join here has a hint, or Spark might broadcast the groups through the driver.
    sizes = groups.select("group", "size").hint("shuffle_hash")
    if largest <= MODEST or not are_pinned:
        rank = F.row_number().over(Window.partitionBy("group").orderBy(*ORDER))
        ranked = rows.withColumn("rank", rank).join(sizes, "group")
    else:
        # Rank within thin slices of priority, and add the count of the slices before.
        sliced = rows.withColumn("slice", slice_of(largest, 10_000))
        so_far = F.sum("count").over(Window.partitionBy("group").orderBy("slice"))
        starts = (
            sliced.groupBy("group", "slice")
            .count()
            .select("group", "slice", (so_far - F.col("count")).alias("start"))
            .join(sizes, "group")
        )
        # The slice comes first because Spark's sort is quick only where its first key differs.
        place = F.row_number().over(Window.partitionBy("slice", "group").orderBy(*ORDER))
        ranked = (
            sliced.repartition(_tasks(total), "slice", "group")
            .withColumn("place", place)
            .join(starts.hint("shuffle_hash"), ["slice", "group"])
            .withColumn("rank", F.col("start") + F.col("place"))
        )
    return ranked.filter(F.col("rank") <= F.col("size"))


def with_replacement(
    ranked: DataFrame,
    groups: DataFrame,
    largest: int,
    total: int,
    seed: int | None,
    storage: Storage,
) -> DataFrame:
    """`size` independent draws from each group, given its `leaders`.

    Draw numbers below the population and count how often each came. The leaders are a uniform
    sample in random order, so the r-th of them can stand for the r-th distinct number.
    """
    size = F.col("size")
    first = F.explode(F.sequence(F.lit(1).cast("long"), size, F.lit(MODEST).cast("long")))
    turn = F.explode(F.sequence(F.col("first"), F.least(size, F.col("first") + (MODEST - 1))))
    # The lot tells the groups apart. Their keys would not, because Spark's hash skips nulls.
    number = F.pmod(random_bits(seed, "number", F.col("lot"), F.col("turn")), F.col("population"))
    numbers = (
        groups.filter(size > 0)
        .withColumn("first", first)
        .repartition(_tasks(total))
        .withColumn("turn", turn)
        .groupBy("group", number.alias("position"))
        .agg(F.count("*").alias("times"))
        .withColumn("draw", random_bits(seed, "order", F.col("position")))
        .withColumn("priority", priority(uniform(F.col("draw")), F.lit(1.0)))
    )
    times = leaders(storage.pin(numbers), groups, largest, total, storage.pins)
    times = times.select("group", "rank", "times")
    drawn = ranked.join(times.hint("shuffle_hash"), ["group", "rank"])
    drawn = drawn.withColumn("copy", F.explode(F.sequence(F.lit(1).cast("long"), F.col("times"))))
    return drawn if largest <= MODEST else drawn.repartition(_tasks(total), "rank", "copy")


def slice_of(size: int, rows: int) -> Column:
    """Numbers the slices of priority, so that one holds about `rows` of `size` best rows at most.

    The number of rows under a priority grows no faster than its exponential, whatever the weights,
    so a slice 1/s wide holds no more than about 1/s of them.
    """
    return F.floor(F.col("priority") * max(64, size // rows))


def _tasks(rows: int) -> int:
    return max(4, -(-rows // ROWS_PER_TASK))
