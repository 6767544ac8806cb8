"""Whole units: one row stands for each unit in the draw, and its other rows follow it."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from shardsample.design.parts import UNIT_IN_TWO_GROUPS
from shardsample.spark.dataframe import columns as c
from shardsample.spark.dataframe import sampling
from shardsample.spark.dataframe.dataset import Dataset
from shardsample.spark.dataframe.storage import Storage


def distinct(dataset: Dataset, rows: DataFrame, storage: Storage, *totals: Column) -> DataFrame:
    """One row for each unit, materialized, with the working columns and any other `totals`."""
    alike = rows.groupBy(*dataset.ids, *dataset.keys, c.DRAW, c.INVALID)
    units = alike.agg(F.count("*").alias(c.TIMES), *totals)
    # Units are never tied, so a position is needed only where rows are spread by it.
    units = units.withColumns({c.WEIGHT: F.lit(1.0), c.POSITION: F.shiftleft(c.DRAW, 33)})
    if not dataset.key_fields:
        return storage.materialize(units.drop(*dataset.ids))
    homes = F.count("*").over(Window.partitionBy(*dataset.ids))
    units = storage.materialize(units.withColumn(c.TWICE, (homes > 1) & ~F.col(c.INVALID)))
    for unit in units.filter(c.TWICE).select(*dataset.ids).take(1):
        name = ", ".join(repr(part.decode(errors="replace")) for part in unit)
        raise ValueError(f"{UNIT_IN_TWO_GROUPS} (one such unit is {name})")
    return units.drop(*dataset.ids, c.TWICE)


def draw(dataset: Dataset, storage: Storage) -> sampling.Sample:
    """All the rows of a sample of the units."""
    rows = dataset.rows()
    if dataset.is_deterministic():
        members, is_whole = _members(dataset, rows, storage)
        if is_whole:
            return members
    # The input is read twice, so one that does not hold still must be materialized.
    return _members(dataset, storage.materialize(storage.settle(rows)), storage)[0]


def _members(dataset: Dataset, rows: DataFrame, storage: Storage) -> tuple[sampling.Sample, bool]:
    """The rows, and whether they are as many as the chosen units had when they were counted."""
    on = [c.DRAW, *dataset.keys]
    chosen, units = sampling.draw(dataset, distinct(dataset, rows, storage), storage)
    last, size = chosen.agg(F.max(c.DRAW), F.sum(c.TIMES)).collect()[0]
    # The filter spares most rows the join, which for many units is a shuffle.
    near = rows.filter(F.col(c.DRAW) <= F.lit(last))
    few = (units or 0) <= c.MAX_BROADCAST
    if dataset.adds_weight:
        members = c.join(near, chosen.select(*on, c.SAMPLE_WEIGHT), on, few)
    else:
        members = c.join(near, chosen.select(*on), on, few, "left_semi")
    members = storage.materialize(c.strip(members))
    return sampling.Sample(members, size or 0), members.count() == (size or 0)
