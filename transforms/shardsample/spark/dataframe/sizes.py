"""`core.sizes` as Spark expressions, so that groups need not be collected to the driver."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from shardsample.design.allocations import Equal, Shared
from shardsample.design.design import Design
from shardsample.spark import quotas
from shardsample.spark.dataframe import columns as c
from shardsample.spark.dataframe import shares
from shardsample.spark.dataframe.storage import Storage


def asked(design: Design) -> Column:
    """The most rows that a group can get. Null if a mapping does not list it."""
    return (
        F.lit(design.size.capacity()).cast("long")
        if design.size.listed is None
        else F.col(c.LISTED)
    )


def unrounded(design: Design) -> Column:
    """A group's size, from its population. Under `Proportional`, it is less than 1 above this."""
    k, size, population = design.size, asked(design), F.col(c.POPULATION)
    if isinstance(k, Shared):
        everyone = F.greatest(F.sum(population).over(shares.all_groups()), F.lit(1))
        return F.greatest(size * (population / everyone), F.lit(k.at_least))
    if isinstance(k, Equal):
        size = F.least(size, F.min(F.when(population > 0, population)).over(shares.all_groups()))
    most = F.when(population > 0, size).otherwise(0) if design.replace else population
    return F.when(size > most, most).otherwise(size)


def with_sizes(
    groups: DataFrame, keys: list[str], design: Design, storage: Storage
) -> tuple[DataFrame, list[str]]:
    """Add each group's size and expected size, from its population and its lot; and any warning."""
    k, population = design.size, F.col(c.POPULATION)
    if not isinstance(k, Shared):
        groups = groups.withColumn(c.SIZE, unrounded(design))
        return groups.withColumn(c.EXPECTED, F.col(c.SIZE)), []
    groups = storage.materialize(groups.repartition(1), lazily=True)
    populations = {kind[0]: n for kind, n in shares.histogram(groups, [population]).items()}
    quota = quotas.of_sample(design, populations)
    notes = quota.distortion().notes() if design.rounding == "largest" else []
    kind = [population, F.least(population, F.lit(k.at_least))]
    return shares.share(groups, keys, kind, quota, design), notes
