"""How a split is made. The first part takes each group's smallest draws, and so on.

1. Count the rows, or the units, in thin slices of priority.
2. Work out each group's size in each part, and so the rank at which each part ends.
3. Find the draw that has that rank, by sorting only the slice that holds it.
4. Each part is a filter on the draw.

Ids give the same draws every time, so the filters can run on the input itself. Where there are
none, or they do not hold still, the rows are materialized first.
"""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.core.priorities import REPEATED_ID
from shardsample.spark.dataframe import columns as c
from shardsample.spark.dataframe import parts, ranks, units
from shardsample.spark.dataframe.dataset import Dataset
from shardsample.spark.dataframe.storage import Storage

_PORTABLE_TYPES = (T.StringType, T.BinaryType, T.IntegralType, T.BooleanType, T.DateType)


def split(dataset: Dataset, storage: Storage) -> list[DataFrame]:
    rows, found = dataset.rows(), None
    if dataset.ids and dataset.is_deterministic():
        found = _split(dataset, rows, storage, is_held=False)
    found = found or _split(dataset, storage.hold(rows), storage, is_held=True)
    assert found is not None
    return found


def _split(
    dataset: Dataset, rows: DataFrame, storage: Storage, is_held: bool
) -> list[DataFrame] | None:
    """The parts. None if the rows turn out to need holding."""
    keys, design = dataset.keys, dataset.design
    assert design.parts is not None
    count, has_units = len(design.parts.sizes), design.draws.by_unit
    # The shift keeps the sum from overflowing.
    members = rows.withColumn(c.CHECKSUM, F.shiftright(F.xxhash64(c.DRAW, *keys), 40))
    checksum = F.sum(c.CHECKSUM).alias(c.CHECKSUM)
    reread = members.agg(checksum)
    if has_units:
        members = units.distinct(dataset, members, storage, checksum)
    members = members.withColumn(c.PRIORITY, c.priority(c.uniform(), F.lit(1.0)))

    invalid, lot = F.max(c.INVALID).alias(c.INVALID), F.min(c.PRIORITY).alias(c.LOT)
    slices = storage.materialize(ranks.slices(members, keys, invalid, lot, checksum))
    population = F.sum(c.COUNT).alias(c.POPULATION)
    groups = slices.groupBy(*keys).agg(population, F.min(c.LOT).alias(c.LOT), invalid, checksum)
    totals = groups.agg(F.count("*"), F.sum(c.POPULATION), invalid, checksum).collect()[0]
    if totals[c.INVALID]:
        dataset.refuse_invalid(rows)

    are_few = totals[0] * count <= c.MAX_BROADCAST
    ends, notes = parts.ends(groups, keys, totals[1] or 0, design, storage)
    cuts = storage.materialize(ranks.cuts(members, slices, ends, keys, count, are_few))
    is_tied = not has_units and not cuts.filter(c.TIED).isEmpty()
    if not is_held and (is_tied or reread.collect()[0][0] != totals[c.CHECKSUM]):
        return None
    dataset.notes += notes + [REPEATED_ID] * is_tied

    rows = _with_cuts(dataset, rows, cuts, are_few)
    order = [c.DRAW, c.POSITION] if is_tied else [c.DRAW]
    within = [F.lit(False), *(ranks.is_within(n, order) for n in range(count)), F.lit(True)]
    return [c.strip(rows.filter(within[n + 1] & ~within[n])) for n in range(count + 1)]


def _with_cuts(dataset: Dataset, rows: DataFrame, cuts: DataFrame, are_few: bool) -> DataFrame:
    """Join each row to its group's cuts. Those that the driver holds outlive any executor."""
    if not dataset.key_fields:
        cuts = cuts.drop(*dataset.keys)
        values = next(iter(cuts.collect()), [None] * len(cuts.columns))
        return rows.withColumns(dict(zip(cuts.columns, map(F.lit, values), strict=True)))
    if are_few and all(isinstance(field.dataType, _PORTABLE_TYPES) for field in dataset.key_fields):
        # Text travels as bytes, because Spark's text need not be valid UTF-8.
        kinds = [(F.col(field.name), field.dataType) for field in cuts.schema]
        plain = cuts.select(
            *(n.cast("binary") if isinstance(t, T.StringType) else n for n, t in kinds)
        )
        cuts = rows.sparkSession.createDataFrame(plain.collect(), plain.schema)
        cuts = cuts.select(*(name.cast(kind) for name, kind in kinds))
    return c.join(rows, cuts, dataset.keys, are_few, "left")
