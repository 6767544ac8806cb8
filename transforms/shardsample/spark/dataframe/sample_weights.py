"""`core.sample_weights` as Spark expressions."""

from collections import Counter

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from shardsample.design.design import Design
from shardsample.design.sample_weights import bias_notes, by_threshold
from shardsample.spark.dataframe import columns as c
from shardsample.spark.dataframe import ranks, shares


def with_weights(
    chosen: DataFrame,
    candidates: DataFrame,
    groups: DataFrame,
    keys: list[str],
    design: Design,
    few: bool,
) -> DataFrame:
    """Add the sample weight. `by_threshold`, the candidates hold each group's first loser too."""
    expected, table = F.col(c.EXPECTED), groups.select(*keys, c.POPULATION, c.EXPECTED)
    rows = c.join(chosen, table, keys, few)
    if not by_threshold(design):
        return rows.withColumn(c.SAMPLE_WEIGHT, F.col(c.POPULATION) / expected)
    ends = groups.select(*keys, (F.col(c.SIZE) + 1).alias(ranks.end(0)))
    losers = ranks.cuts(candidates, ranks.slices(candidates, keys), ends, keys, 1, few)
    losers = losers.select(*keys, F.col(ranks.end(0) + c.PRIORITY).alias(c.NEXT))
    # A group whose expected size is under 1 gets a row only that often.
    weight = of_threshold(F.col(c.NEXT)) / F.least(expected, F.lit(1.0))
    return c.join(rows, losers, keys, few, "left").withColumn(c.SAMPLE_WEIGHT, weight)


def notes(groups: DataFrame, design: Design) -> list[str]:
    """Any warning that the weights are biased. The driver lists two numbers for each group."""
    if not design.measure.is_weight or design.rounding != "largest" or not design.grouped:
        return []
    kinds = Counter(shares.histogram(groups, [F.col(c.POPULATION), F.coalesce(c.SIZE, F.lit(0))]))
    return bias_notes(design, *zip(*kinds.elements(), strict=True)) if kinds else []


def of_threshold(next_priority: Column) -> Column:
    """From the best priority that was not drawn, which is null if all were."""
    chance = -F.expm1(-F.exp(next_priority + F.log(c.WEIGHT)))
    return 1 / F.coalesce(chance, F.lit(1.0))
