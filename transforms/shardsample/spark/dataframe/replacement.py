"""Independent draws, made from a sample without replacement."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from shardsample.spark.dataframe import columns as c
from shardsample.spark.dataframe import ranks
from shardsample.spark.dataframe.storage import Storage


def with_replacement(
    candidates: DataFrame,
    groups: DataFrame,
    keys: list[str],
    totals: ranks.Totals,
    seed: int | None,
    storage: Storage,
) -> DataFrame:
    """Draw numbers below each group's population, and count how often each came.

    The ranked candidates are a uniform sample in random order, so the r-th of them can stand for
    the r-th distinct number.
    """
    is_modest, tasks = totals.largest <= ranks.MODEST, ranks.tasks(totals.size)

    def ranked(rows: DataFrame) -> DataFrame:
        if is_modest or not storage.holds:
            return ranks.by_group(rows, keys)
        return ranks.by_slice(rows, ranks.slices(rows, keys), keys, small=False)

    one, size, turn = F.lit(1), F.col(c.SIZE), F.col(c.INDEX)
    # The lot tells the groups apart. Their keys would not, because Spark's hash skips nulls.
    number = F.pmod(c.random_bits(seed, "number", c.LOT, turn), F.col(c.POPULATION))
    numbers = (
        groups.filter(size > 0)
        # The turns are counted out in runs, so that many tasks share a large group's.
        .withColumn(c.INDEX, _each(one, size, ranks.MODEST))
        .repartition(tasks)
        .withColumn(c.INDEX, _each(turn, F.least(size, turn + (ranks.MODEST - 1))))
        .groupBy(*keys, number.alias(c.POSITION))
        .agg(F.count("*").alias(c.TIMES))
        .withColumn(c.DRAW, c.random_bits(seed, "order", c.POSITION))
        .withColumn(c.PRIORITY, c.priority(c.uniform(), F.lit(1.0)))
    )
    times = ranked(storage.materialize(numbers)).select(*keys, c.RANK, c.TIMES)
    drawn = c.join(ranked(candidates), times, [*keys, c.RANK], small=False)
    drawn = drawn.withColumn(c.INDEX, _each(one, F.col(c.TIMES)))
    return drawn if is_modest else drawn.repartition(tasks, c.RANK, c.INDEX)


def _each(first: Column, last: Column, step: int = 1) -> Column:
    return F.explode(F.sequence(first.cast("long"), last, F.lit(step).cast("long")))
