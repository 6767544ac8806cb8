"""Here a DataFrame's sample is one value: a reservoir on the driver, or an array in a column.

A reservoir's count decides every later merge, so it must be that of the very rows from which the
sample was drawn. One aggregate therefore both counts the rows and collects the candidates. An
earlier count only sets the threshold for those, and cannot make the result wrong.
"""

from collections.abc import Iterator
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from shardsample.core import priorities
from shardsample.core.checks import bad_id_type
from shardsample.design.design import Design
from shardsample.design.reservoirs import AnyReservoir, Offered, from_winners
from shardsample.spark import columns as c
from shardsample.spark import sampling
from shardsample.spark.dataset import Columns, Dataset, require_column

_MAX_K = 100_000  # This is the limit of Spark's `min_by`.
# These match what `typeof` says of the types that an id, and a weight, may have.
_ID_TYPES = r"^(\w*int|decimal\(\d+,0\)|date|(string|(var)?char)\b.*|binary)$"
_WEIGHT_TYPES = r"^(\w*int|decimal.*|float|double|boolean)$"


def reservoir_of(df: Any, design: Design) -> AnyReservoir:
    """Fill a reservoir with the `Row`s of a DataFrame. Only its k rows leave the JVM."""
    dataset, k = Dataset(df, design, None), design.size.capacity()
    rows = dataset.rows(df.withColumn(c.ROW, F.struct("*")))
    for candidates in _candidates(dataset, rows, k):
        best = F.explode_outer(c.ROW).alias("best")
        ranked = candidates.select(c.SEEN, c.POPULATION, c.WEIGHT, c.INVALID, best)
        found = ranked.orderBy(*(f"best.{name}" for name in c.ORDER)).limit(k or 1).collect()
        seen, drawable, is_weighted, is_invalid, _ = found[0]
        if is_invalid:
            dataset.refuse_invalid(rows)
        winners = [row.best[-3:] for row in found[:k] if row.best]
        if len(winners) == min(k, drawable or 0):
            break
    return from_winners(design, winners, Offered(seen or 0, drawable or 0, bool(is_weighted)))


def _candidates(dataset: Dataset, rows: DataFrame, k: int) -> Iterator[DataFrame]:
    """Yield the counts and the rows that may win, ever more of them, until the caller has enough.

    The two ways are those of `sampling`: a small plain sample needs no count, and any other does.
    """
    if sampling.takes_one_pass(k, dataset):
        enough = priorities.enough(k)
        each = _collected(rows, c.uniform() * c.place() < enough)
        # Once a partition is counted, most of the rows that it began with are known to have lost.
        still = F.filter(c.ROW, lambda row: c.uniform(row[c.DRAW]) * F.col(c.SEEN) < enough)
        yield _added_up(each.withColumn(c.ROW, still))
    wanted = sampling.take_census(rows, dataset, None).withColumn(c.SIZE, F.lit(k))
    for slack in sampling.slacks():
        set_at = sampling.set_thresholds(wanted, dataset, slack).first()
        threshold = F.lit(set_at and set_at[c.THRESHOLD]).cast("double")
        is_under = F.coalesce(c.priority(c.uniform(), F.col(c.WEIGHT)) <= threshold, F.lit(True))
        yield _added_up(_collected(rows, sampling.is_near(F.exp(threshold / 2)) & is_under))


def _collected(rows: DataFrame, may_win: Column) -> DataFrame:
    """Make one row for each partition, with its counts and a list of its rows that may win."""
    weight, priority = F.col(c.WEIGHT), c.priority(c.uniform(), F.col(c.WEIGHT))
    entry = F.struct(priority.alias(c.PRIORITY), c.POSITION, c.DRAW, c.WEIGHT, c.ROW)
    # In a step of its own, so that Spark copies the user's columns only for the rows that may win.
    rows = rows.select(c.POSITION, c.WEIGHT, c.INVALID, F.when(may_win, entry).alias(c.ROW))
    return rows.groupBy(F.shiftright(c.POSITION, 33)).agg(
        F.count("*").alias(c.SEEN),
        F.count_if(weight > 0).alias(c.POPULATION),
        F.max(weight != 1).alias(c.WEIGHT),
        F.max(c.INVALID).alias(c.INVALID),
        F.collect_list(c.ROW).alias(c.ROW),
    )


def _added_up(partitions: DataFrame) -> DataFrame:
    """Make one row of the partitions' rows. Its counts are null if there are none."""
    return partitions.agg(
        *(F.sum(name).alias(name) for name in (c.SEEN, c.POPULATION)),
        *c.greatest(c.WEIGHT, c.INVALID),
        F.flatten(F.collect_list(c.ROW)).alias(c.ROW),
    )


def collect_sample(
    col: str | Column, k: int, *, seed: int, row_id: Columns, weight: str | Column | None = None
) -> Column:
    """An aggregate like `collect_list`, which keeps the values of min(k, n) of a group's rows.

    The rows are those that `sample(df, k, seed, by, weight, row_id)` picks, so every subset is
    equally likely if the ids are unique. A bad id or weight fails the query. It needs Spark 4.2,
    and k is from 1 to 100,000.
    """
    design = Design.of(k, seed, weight, row_id).require_no_count("collect_sample").seeded()
    version = SparkSession.active().version
    if [int(number) for number in version.split(".")[:2]] < [4, 2]:
        raise ValueError(
            f"collect_sample needs Spark 4.2 or newer, not {version}; "
            "shardsample.spark.sample(df, k, by=...) picks the same rows"
        )
    if not 1 <= design.size.capacity() <= _MAX_K:
        raise ValueError(
            f"collect_sample takes a k from 1 to {_MAX_K:,}, not {k:,}; "
            "shardsample.spark.sample(df, k, by=...) takes any"
        )
    if not (ids := row_id if isinstance(row_id, list | tuple) else [row_id]):
        raise ValueError("row_id must name at least one column")
    rank = c.seeded_hash(design.seed or 0, *(_id_bytes(_column("row_id", part)) for part in ids))
    if weight is not None:
        amount = _checked_weight(_column("weight", weight))
        # `min_by` passes over a row whose rank is null.
        rank = F.when(amount > 0, F.struct(c.priority(c.uniform(rank), amount), rank))
    values = _column("col", col)
    best = F.call_function("min_by", values, rank, F.lit(design.size.capacity()))
    shown = repr(values).removeprefix("Column<'").removesuffix("'>")
    return F.coalesce(best, F.array()).alias(f"collect_sample({shown})")


def _column(option: str, given: Any) -> Column:
    """Take a name as Spark's own functions do, or a `Column`."""
    return F.col(given) if isinstance(given, str) else require_column(option, given)


def _id_bytes(part: Column) -> Column:
    """Spell an id as `Dataset` does. With no schema to look at, only the query can refuse one."""
    before, _, after = bad_id_type("{}", is_unit=False).partition("{}")
    wrong_type = F.concat(F.lit(before), F.typeof(part), F.lit(after))
    return (
        F.when(~F.typeof(part).rlike(_ID_TYPES), F.raise_error(wrong_type))
        .when(part.isNull(), F.raise_error(priorities.NULL_ID))
        .otherwise(part.cast("string").cast("binary"))
    )


def _checked_weight(weight: Column) -> Column:
    """Give a weight as a double, or fail the query if it cannot be used."""
    is_valid = F.typeof(weight).rlike(_WEIGHT_TYPES) & c.is_amount(weight.cast("double"))
    words = F.format_string(
        "bad weight %s: %s", weight.cast("string"), F.lit(priorities.WEIGHT_RULE)
    )
    return F.when(is_valid, weight.cast("double")).otherwise(F.raise_error(words))
