"""A mapping of keys to sizes, as a table whose keys Spark compares with those of the rows."""

import datetime
import struct
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.design.allocations import unlisted_warning
from shardsample.design.design import Design
from shardsample.design.keys import group_name
from shardsample.spark.dataframe import columns as c
from shardsample.spark.dataframe.dataset import Dataset

_INTEGER_BITS = {T.ByteType: 8, T.ShortType: 16, T.IntegerType: 32, T.LongType: 64}
_PYTHON_TYPES: dict[type, type] = {
    T.StringType: str,
    T.BinaryType: bytes,
    T.DateType: datetime.date,
    T.TimestampType: datetime.datetime,
    T.TimestampNTZType: datetime.datetime,
    T.DayTimeIntervalType: datetime.timedelta,
}


def table(dataset: Dataset) -> DataFrame | None:
    """If k is a mapping, the keys and the size of each listed group that a row could be in."""
    sizes, fields = dataset.design.size.by_key, dataset.key_fields
    if sizes is None:
        return None
    kinds = zip(dataset.keys, fields, strict=True)
    schema = T.StructType([T.StructField(name, field.dataType) for name, field in kinds])
    rows = []
    for entry, (key, size) in enumerate(sizes.items()):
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
            rows.append((*converted, size, entry))
    schema = schema.add(c.LISTED, T.LongType()).add(c.ENTRY, T.LongType())
    return dataset.df.sparkSession.createDataFrame(rows, schema)


def union(rows: DataFrame, listed: DataFrame | None) -> DataFrame:
    """The rows and the `table`, so that counting the groups also finds those that have no row."""
    rows = rows.withColumns(dict.fromkeys((c.LISTED, c.ENTRY), F.lit(None).cast("long")))
    return rows if listed is None else rows.unionByName(listed, allowMissingColumns=True)


def totals() -> list[Column]:
    """What to keep of each group of the `union`."""
    twice = (F.count(c.LISTED) > 1).alias(c.TWICE)
    return [F.max(c.LISTED).alias(c.LISTED), F.max(c.ENTRY).alias(c.ENTRY), twice]


def findings(keys: list[str], design: Design) -> list[Column]:
    """Aggregates over the groups, which are the arguments of `check`."""
    if design.size.listed is None:
        # Reading no more of the census lets Spark reuse it on a platform that cannot store it.
        return [F.lit(False), F.lit(None), F.array()]
    return [
        F.max(c.TWICE),
        F.first(F.when(F.isnull(c.LISTED), F.struct(*keys)), ignorenulls=True),
        F.collect_list(F.when(F.col(c.SEEN) > 0, F.col(c.ENTRY))),
    ]


def check(dataset: Dataset, twice: bool, unlisted: Row | None, matched: list[int]) -> None:
    # Keys that Python tells apart can be one to Spark: under a collation, or across time zones.
    if twice:
        raise ValueError("the sizes list one group twice")
    if unlisted is not None:
        dataset.notes.append(unlisted_warning(unlisted[0] if len(unlisted) == 1 else (*unlisted,)))
    names = list(dataset.design.size.listed or ())
    dataset.notes += dataset.design.size.unmatched_notes({names[entry] for entry in matched})


def _convert(value: Any, kind: T.DataType) -> Any:
    """The nearest value that a column of this type can hold. Raises if there is none."""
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
