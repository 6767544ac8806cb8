"""Each group's size is worked out here, on the executors, so that no driver holds all the groups.

This restates `design.allocations` and `design.shares` as Spark expressions, on a table with one row
for each group. The product of two counts overflows a long and is rounded in a double, so products
are decimals. A mapping of keys to sizes becomes a table too, so that Spark compares the keys.
"""

import datetime
import struct
from collections.abc import Sequence
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

from pyspark.sql import Column, DataFrame, Row, Window, WindowSpec
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.design.allocations import BalancedSize, ProportionalSize, unlisted_warning
from shardsample.design.design import Design
from shardsample.design.keys import group_name
from shardsample.design.shares import GroupKind, Quota, offset
from shardsample.spark import columns as c
from shardsample.spark.dataset import Dataset
from shardsample.spark.storage import Storage


def counted(design: Design, census: DataFrame) -> tuple[Design, DataFrame]:
    """Work out any `Percent`, in the design and in the census's listed sizes."""
    if design.size.listed is None:
        return design.counted(census.agg(F.sum(c.SEEN)).collect()[0][0] or 0), census
    names, seen = [*design.size.listed], census.select(c.ENTRY, c.SEEN).dropna().collect()
    design = design.counted(0, ((names[entry], count) for entry, count in seen))
    listed = [*enumerate(map(design.size.capacity, names))]
    table = census.sparkSession.createDataFrame(listed, f"{c.ENTRY} long, {c.LISTED} long")
    return design, census.drop(c.LISTED).join(F.broadcast(table), c.ENTRY, "left")


def asked(design: Design) -> Column:
    """Give the most rows that a group can get, or null if a mapping does not list it."""
    return (
        F.lit(design.size.capacity()).cast("long")
        if design.size.listed is None
        else F.col(c.LISTED)
    )


def unrounded(design: Design) -> Column:
    """Give a group's size from its population. A shared one may yet be rounded up."""
    k, size, population = design.size, asked(design), F.col(c.POPULATION)
    if isinstance(k, ProportionalSize):
        everyone = F.greatest(F.sum(population).over(all_groups()), F.lit(1))
        return F.greatest(size * (population / everyone), F.lit(k.at_least))
    if isinstance(k, BalancedSize):
        size = F.least(size, F.min(F.when(population > 0, population)).over(all_groups()))
    elif k.needs_populations:
        raise NotImplementedError(f"{type(k).__name__} has no Spark expression")
    most = F.when(population > 0, size).otherwise(0) if design.replace else population
    return F.when(size > most, most).otherwise(size)


def with_sizes(
    groups: DataFrame, keys: list[str], design: Design, storage: Storage
) -> tuple[DataFrame, list[str]]:
    """Add each group's size and expected size, from its population and its lot. Give any notes."""
    k, population = design.size, F.col(c.POPULATION)
    if not isinstance(k, ProportionalSize):
        groups = groups.withColumn(c.SIZE, unrounded(design))
        return groups.withColumn(c.EXPECTED, F.col(c.SIZE)), []
    groups = storage.materialize(groups.repartition(1), lazily=True)
    populations = {kind[0]: n for kind, n in histogram(groups, [population]).items()}
    quota = Quota.of_sample(k.capacity(), k.at_least, design.replace, populations)
    notes = quota.distortion().notes() if design.rounding == "largest" else []
    kind = [population, F.least(population, F.lit(k.at_least))]
    return share(groups, keys, kind, quota, design), notes


def histogram(groups: DataFrame, kind: Sequence[Column]) -> dict[GroupKind, int]:
    """Count the groups of each kind, and bring the counts to the driver."""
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
    """Add up the counts of this group and those before it, in the order of their lots."""
    in_order = all_groups().orderBy(c.LOT, *keys)
    return F.sum(count).over(in_order.rowsBetween(Window.unboundedPreceding, Window.currentRow))


def all_groups() -> WindowSpec:
    """Make a window that holds every group."""
    # The condition is always true. It spares a logged warning about a window with no partition.
    return Window.partitionBy(F.col(c.POPULATION) >= 0)


def div(value: Column, divisor: int) -> Column:
    """Divide whole numbers exactly, and drop the remainder."""
    return F.call_function("div", value, F.lit(divisor).cast("long"))


def _wide(count: Column) -> Column:
    """Make a count a decimal, so that it can be multiplied by another."""
    return count.cast("decimal(19, 0)")


def _fixed(kind: Sequence[Column], quota: Quota) -> Column:
    """Give the floor or the cap at which a group is held, or null."""
    size, name = F.lit(None).cast("long"), F.concat_ws(" ", *kind)
    for bound in range(1, len(kind)):
        if held := [" ".join(map(str, k)) for k, n in quota.fixed.items() if n == k[bound]]:
            size = F.when(name.isin(held), kind[bound]).otherwise(size)
    return size


_INTEGER_BITS = {T.ByteType: 8, T.ShortType: 16, T.IntegerType: 32, T.LongType: 64}
_PYTHON_TYPES: dict[type, type] = {
    T.StringType: str,
    T.BinaryType: bytes,
    T.DateType: datetime.date,
    T.TimestampType: datetime.datetime,
    T.TimestampNTZType: datetime.datetime,
    T.DayTimeIntervalType: datetime.timedelta,
}


def listed_table(dataset: Dataset) -> DataFrame | None:
    """If k is a mapping, list the keys and the size of each group in it that could have rows."""
    sizes, fields = dataset.design.size.by_key, dataset.key_fields
    if sizes is None:
        return None
    kinds = zip(dataset.keys, fields, strict=True)
    schema = T.StructType([T.StructField(name, field.dataType) for name, field in kinds])
    rows = []
    for entry, key in enumerate(sizes):
        is_bare = not isinstance(key, tuple) or isinstance(fields[0].dataType, T.StructType)
        parts = (key,) if len(fields) == 1 and is_bare else key
        if not isinstance(parts, tuple) or len(parts) != len(fields):
            names = [field.name for field in fields]
            raise ValueError(f"the sizes list {key!r}, but a key needs one value each for {names}")
        try:
            converted = _convert(parts, schema)
        except (ArithmeticError, TypeError, ValueError):
            continue
        if group_name(converted) == group_name(parts):
            rows.append((*converted, dataset.design.size.capacity(group_name(key)), entry))
    schema = schema.add(c.LISTED, T.LongType()).add(c.ENTRY, T.LongType())
    return dataset.df.sparkSession.createDataFrame(rows, schema)


def listing_findings(dataset: Dataset) -> Column:
    """Aggregate, over the groups of a census, what `check_listing` needs to know."""
    if dataset.design.size.listed is None:
        # Reading no more of the census lets Spark reuse it on a platform that cannot store it.
        return F.struct(F.lit(False), F.lit(None), F.array())
    return F.struct(
        F.max(c.TWICE),
        F.first(F.when(F.isnull(c.LISTED), F.struct(*dataset.keys)), ignorenulls=True),
        F.collect_list(F.when(F.col(c.SEEN) > 0, F.col(c.ENTRY))),
    )


def check_listing(design: Design, findings: Row) -> list[str]:
    """Refuse a mapping that lists a group twice, and warn of keys that it or the rows lack."""
    twice, unlisted, matched = findings
    # Keys that Python tells apart can be one to Spark: under a collation, or across time zones.
    if twice:
        raise ValueError("the sizes list one group twice")
    names = list(design.size.listed or ())
    notes = design.size.unmatched_notes({names[entry] for entry in matched})
    if unlisted is None:
        return notes
    return [unlisted_warning(unlisted[0] if len(unlisted) == 1 else tuple(unlisted)), *notes]


def _convert(value: Any, kind: T.DataType) -> Any:
    """Give the nearest value that a column of this type can hold. Raise if there is none."""
    if value is None:
        return None
    if isinstance(kind, T.StructType):
        return tuple(_convert(v, f.dataType) for v, f in zip(value, kind, strict=True))
    if hasattr(value, "dtype"):
        value = value.item()
    if isinstance(kind, T.BooleanType):
        return bool(value)
    if isinstance(kind, T.IntegralType):
        limit = 2 ** (_INTEGER_BITS[type(kind)] - 1)
        return max(-limit, min(limit - 1, int(value)))
    if isinstance(kind, T.FloatType):
        return struct.unpack("f", struct.pack("f", float(value)))[0]
    if isinstance(kind, T.DoubleType):
        return float(value)
    if isinstance(kind, T.DecimalType):
        top, bottom = Fraction(value).as_integer_ratio()
        digits = Context(prec=kind.precision)
        return digits.quantize(digits.divide(top, bottom), Decimal(1).scaleb(-kind.scale))
    expected = _PYTHON_TYPES.get(type(kind), datetime.time)
    is_moment = isinstance(value, datetime.datetime)
    if not isinstance(value, expected) or (is_moment and isinstance(kind, T.DateType)):
        raise TypeError(value)
    return str.__str__(value) if isinstance(value, str) else value
