"""Whole units: one row stands for each unit in the draw, and its other rows follow it."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from shardsample.core.parts import UNIT_IN_TWO_GROUPS
from shardsample.spark.dataframe import columns as c
from shardsample.spark.dataframe import sampling
from shardsample.spark.dataframe.source import Source
from shardsample.spark.dataframe.storage import Storage


def distinct(source: Source, rows: DataFrame, storage: Storage, *totals: Column) -> DataFrame:
    """One row for each unit, materialized, with the working columns and any other `totals`."""
    alike = rows.groupBy(*source.ids, *source.keys, c.DRAW, c.INVALID)
    units = alike.agg(F.count("*").alias(c.TIMES), *totals)
    # Units are never tied, so a position is needed only where rows are spread by it.
    units = units.withColumns({c.WEIGHT: F.lit(1.0), c.POSITION: F.shiftleft(c.DRAW, 33)})
    if not source.key_fields:
        return storage.materialize(units.drop(*source.ids))
    homes = F.count("*").over(Window.partitionBy(*source.ids))
    units = storage.materialize(units.withColumn(c.TWICE, (homes > 1) & ~F.col(c.INVALID)))
    for unit in units.filter(c.TWICE).select(*source.ids).take(1):
        name = ", ".join(repr(part.decode(errors="replace")) for part in unit)
        raise ValueError(f"{UNIT_IN_TWO_GROUPS} (one such unit is {name})")
    return units.drop(*source.ids, c.TWICE)


def draw(source: Source, storage: Storage) -> sampling.Sample:
    """All the rows of a sample of the units."""
    rows = source.rows()
    if source.plan.is_stable():
        members, is_whole = _members(source, rows, storage)
        if is_whole:
            return members
    # The input is read twice, so one that does not hold still must be materialized.
    return _members(source, storage.materialize(storage.settle(rows)), storage)[0]


def _members(source: Source, rows: DataFrame, storage: Storage) -> tuple[sampling.Sample, bool]:
    """The rows, and whether they are as many as the chosen units had when they were counted."""
    on = [c.DRAW, *source.keys]
    chosen, units = sampling.draw(source, distinct(source, rows, storage), storage)
    last, size = chosen.agg(F.max(c.DRAW), F.sum(c.TIMES)).collect()[0]
    # The filter spares most rows the join, which for many units is a shuffle.
    near = rows.filter(F.col(c.DRAW) <= F.lit(last))
    members = c.join(near, chosen.select(*on), on, (units or 0) <= c.MAX_BROADCAST, "left_semi")
    members = storage.materialize(c.strip(members))
    return sampling.Sample(members, size or 0), members.count() == (size or 0)
