"""Drop, in the scan, nearly all the rows that cannot be in the sample."""

import math
from collections.abc import Mapping
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType, StringType, StructType

from shardsample.spark.bars import enough
from shardsample.spark.columns import key_names, place, priority, uniform

_MAX_LITERALS = 12


def early(rows: DataFrame, k: int) -> DataFrame:
    """Thin the rows with no count: the i-th of its partition needs a draw in the best c/i.

    A row that fails has more than c rows expected ahead of it in its own partition. That holds only
    if draws are independent of the order of rows, so not for weights, nor for row ids, which may be
    repeated or sorted by their hash.
    """
    return rows.filter(uniform(F.col("draw")) * place() < enough(k))


def under(rows: DataFrame, bars: DataFrame, weighted: bool, are_pinned: bool) -> DataFrame:
    """The rows under their group's bar, and the flawed ones, whose `priority` is null."""
    # A few comparisons cost less for each row than a join. But `tally` must see the same bars.
    if are_pinned and (few := _as_literals(bars)) is not None:
        return under_few(rows, few, weighted)
    bar = F.col("bar")
    limits = bars.select(F.col("group").alias("barred"), bar, F.exp(bar / 2).alias("half"))
    same = [F.col(key).eqNullSafe(F.col("barred")[key]) for key in key_names(rows)]
    joined = rows.join(F.broadcast(limits), _all(same), "left")
    if weighted:
        is_near = _reach() <= F.col("weight") * F.col("half") * F.col("half")
        kept = _by_priority(joined, F.coalesce(is_near, _has_weight()), bar)
    else:
        kept = _by_draw(joined, F.coalesce(bar, F.lit(1.0)))
    return kept.drop("barred", "bar", "half")


def under_few(
    rows: DataFrame, bars: Mapping[tuple[object, ...], float], weighted: bool
) -> DataFrame:
    """The same, given each bar by the values of its keys. The first are tested first."""
    # Not the bare column, or Spark would pad the literal if the column was once a CHAR.
    keys = [F.coalesce(key) for key in key_names(rows)]
    members = [
        _all([key.eqNullSafe(F.lit(value)) for key, value in zip(keys, values, strict=True)])
        for values in bars
    ]

    def choose(values: list[Column] | list[float], otherwise: Column) -> Column:
        if not members:
            return otherwise
        choice = F.when(members[0], values[0])
        for is_member, value in zip(members[1:], values[1:], strict=True):
            choice = choice.when(is_member, value)
        return choice.otherwise(otherwise)

    limits = list(bars.values())
    if not weighted:
        return _by_draw(rows, choose(limits, F.lit(1.0)))
    reach, weight, halves = _reach(), F.col("weight"), [math.exp(bar / 2) for bar in limits]
    is_near = choose([reach <= weight * half * half for half in halves], _has_weight())
    return _by_priority(rows, is_near, choose(limits, F.lit(None).cast("double")))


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


def _by_draw(rows: DataFrame, bar: Column) -> DataFrame:
    return _ranked(rows, uniform(F.col("draw")) <= bar).drop(*key_names(rows))


def _by_priority(rows: DataFrame, is_near: Column, bar: Column) -> DataFrame:
    is_under = F.coalesce(F.col("priority") <= bar, F.lit(True))
    return _ranked(rows, is_near).filter(is_under).drop(*key_names(rows))


def _ranked(rows: DataFrame, passes: Column) -> DataFrame:
    exact = priority(uniform(F.col("draw")), F.col("weight"))
    kept = rows.filter(F.col("flawed") | passes)
    return kept.withColumn("priority", F.when(~F.col("flawed"), exact))
