"""A split of a DataFrame is made here. The first part takes each group's smallest draws, and so on.

1. Count the rows, or the units, in thin slices of priority.
2. Work out each group's size in each part, and so the rank at which each part ends. This restates
   `design.parts` as Spark expressions.
3. Find the draw that has that rank, the cut, by sorting only the slice that holds it.
4. Each part is a filter on the draw.

Ids give the same draws every time, so the filters can run on the input itself. Where there are
none, or they do not hold still, the rows are materialized first. The cuts of a stable design are
constants, so it needs only step 4, and its sample is the first part. A split that counts rows has
no cuts: the driver packs the units, and each row is joined to its unit's part.
"""

import warnings
from itertools import accumulate, pairwise
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.core.priorities import REPEATED_ID
from shardsample.design.design import Design
from shardsample.design.parts import Parts
from shardsample.design.shares import Quota, offset, require_floors
from shardsample.spark import columns as c
from shardsample.spark import ranks, sizes, stand_ins
from shardsample.spark.dataset import Dataset
from shardsample.spark.sampling import Drawn
from shardsample.spark.storage import Folder, Storage

_PORTABLE_TYPES = (T.StringType, T.BinaryType, T.IntegralType, T.BooleanType, T.DateType)


def _checksum() -> Column:
    """Add up the checksums. Two reads have the same sum if they found the same ids and keys."""
    return F.sum(c.CHECKSUM).alias(c.CHECKSUM)


class _Divided(NamedTuple):
    """The parts are right if the input still has this `checksum`, and no cut divides a draw."""

    parts: list[DataFrame]
    notes: list[str]
    checksum: int | None
    is_tied: bool = False


def split(dataset: Dataset, storage: Storage, must_hold: bool = False) -> list[DataFrame]:
    """Make the parts. This begins again with `must_hold` if the ids repeat or change."""
    is_held = must_hold or not (dataset.ids and dataset.is_deterministic())
    rows = storage.hold(dataset.rows()) if is_held else dataset.rows()
    # The shift keeps the sum from overflowing.
    members = rows.withColumn(c.CHECKSUM, F.shiftright(F.xxhash64(c.DRAW, *dataset.keys), 40))
    divide = _by_packing if dataset.design.counts_rows else _by_cuts
    parts, notes, checksum, is_tied = divide(dataset, rows, members, storage)
    if not is_held and (is_tied or members.agg(_checksum()).collect()[0][0] != checksum):
        return split(dataset, storage, must_hold=True)
    dataset.notes += [*notes, REPEATED_ID] if is_tied else notes
    return [c.strip(part) for part in parts]


def _by_packing(
    dataset: Dataset, rows: DataFrame, members: DataFrame, storage: Storage
) -> _Divided:
    """Count each unit's rows in each group, and have the driver give it a part."""
    import numpy as np

    from shardsample.design import packing

    alike = members.groupBy(*dataset.keys, c.DRAW, c.INVALID)
    counts = storage.materialize(alike.agg(F.count("*").alias(c.TIMES), _checksum()))
    groups = F.count_distinct(F.struct(*dataset.keys))
    [(is_invalid, checksum, *numbers)] = counts.agg(
        F.max(c.INVALID), _checksum(), F.count("*"), groups
    ).collect()
    if is_invalid:
        dataset.refuse_invalid(rows)
    packing.check_limits(*numbers)

    # Lists of numbers cross to Python, and back, far faster than a row for each unit would.
    lists = counts.groupBy(*dataset.keys).agg(F.collect_list(c.DRAW), F.collect_list(c.TIMES))
    found = [
        [draws, [n] * len(draws), times]
        for n, (draws, times) in enumerate(lists.drop(*dataset.keys).collect())
    ]
    entries = np.hstack([np.zeros((3, 0), np.int64), *found])
    packed = packing.pack(dataset.design, packing.UnitCounts(*entries))
    each = range(len(dataset.design.share_weights()))
    listed = [(part, packed.draws[packed.parts == part].tolist()) for part in each]
    table = rows.sparkSession.createDataFrame(listed, f"{c.PART} int, draws array<long>")
    table = table.select(c.PART, F.explode("draws").alias(c.DRAW))
    rows = c.join(rows, table, [c.DRAW], len(packed.draws) <= c.MAX_BROADCAST, "left")
    # A unit that comes into the input later is in the last part, and so never in none.
    part = F.coalesce(c.PART, F.lit(each[-1]))
    return _Divided([rows.filter(part == number) for number in each], packed.notes, checksum)


def _by_cuts(dataset: Dataset, rows: DataFrame, members: DataFrame, storage: Storage) -> _Divided:
    """Find the cuts between the parts. `members` are the rows, with their checksums."""
    keys, parts, has_units = dataset.keys, dataset.design.parts, dataset.design.draws.by_unit
    assert parts is not None
    checksum = _checksum()
    if has_units:
        members = stand_ins.distinct_units(dataset, members, storage, checksum)
    members = members.withColumn(c.PRIORITY, c.priority(c.uniform(), F.lit(1.0)))

    invalid, lot = F.max(c.INVALID).alias(c.INVALID), F.min(c.PRIORITY).alias(c.LOT)
    slices = storage.materialize(ranks.slices(members, keys, invalid, lot, checksum))
    population = F.sum(c.COUNT).alias(c.POPULATION)
    groups = slices.groupBy(*keys).agg(population, F.min(c.LOT).alias(c.LOT), invalid, checksum)
    are_few, everyone, is_invalid, counted_checksum = groups.agg(
        F.count("*") * len(parts.sizes) <= c.MAX_BROADCAST, F.sum(c.POPULATION), invalid, checksum
    ).collect()[0]
    if is_invalid:
        dataset.refuse_invalid(rows)

    count = len(parts.sizes)
    ends, notes = _ends(groups, dataset, parts, everyone or 0, storage)
    cuts = storage.materialize(ranks.cuts(members, slices, ends, keys, count, are_few))
    is_tied = not has_units and not cuts.filter(c.TIED).isEmpty()

    rows = _with_cuts(dataset, rows, cuts, are_few)
    order = [c.DRAW, c.POSITION] if is_tied else [c.DRAW]
    within = [F.lit(False), *(ranks.is_within(n, order) for n in range(count)), F.lit(True)]
    found = [rows.filter(within[n + 1] & ~within[n]) for n in range(count + 1)]
    return _Divided(found, notes, counted_checksum, is_tied)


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


def _ends(
    groups: DataFrame, dataset: Dataset, parts: Parts, everyone: int, storage: Storage
) -> tuple[DataFrame, list[str]]:
    """Give each group the rank at which each part but the last ends. Give any notes too."""
    keys, design = dataset.keys, dataset.design
    names = [ranks.end(number) for number in range(len(parts.sizes))]
    notes: list[str] = []
    if folds := parts.folds:
        start = offset(design.seed) % folds
        groups = _dealt(groups, keys, folds, start)
        totals = [len(range((fold - start) % folds, everyone, folds)) for fold in range(folds)]
    elif design.grouped:
        totals = parts.totals(everyone)
        groups, notes = _shared(groups, keys, parts, totals, design, storage)
    else:
        totals = parts.totals(everyone)
        lasts = map(F.lit, accumulate(totals[:-1]))
        groups = groups.withColumns(dict(zip(names, lasts, strict=True)))
    return groups.select(*keys, *names), notes + parts.empty_notes(totals)


def _shared(
    groups: DataFrame,
    keys: list[str],
    parts: Parts,
    totals: list[int],
    design: Design,
    storage: Storage,
) -> tuple[DataFrame, list[str]]:
    """Share each part in proportion to what the earlier ones left."""
    groups, taken, notes = groups.repartition(1), F.lit(0), []
    for number, total in enumerate(totals[:-1]):
        groups = storage.materialize(groups, lazily=True)
        kind = [F.col(c.POPULATION) - taken]
        if any(parts.floors):
            if not number:
                _require_floors(groups, parts, totals)
            floor, *later = _reserved(parts, totals)[number:]
            kind += [floor, kind[0] - sum(later)]
        quota = Quota(total, sizes.histogram(groups, kind))
        if design.rounding == "largest":
            notes += quota.distortion().notes(parts.names[number])
        groups = sizes.share(groups, keys, kind, quota, design, number)
        groups = groups.withColumn(ranks.end(number), taken + F.col(c.SIZE))
        taken = F.col(ranks.end(number))
    if design.rounding == "largest":
        notes += quota.distortion_of_rest().notes(parts.names[-1])
    return groups, notes[:1]


def _reserved(parts: Parts, totals: list[int]) -> list[Column]:
    """Give, for each part, the rows of a group that no other may take. The rest reserves first."""
    floors = [min(1, totals[-1]), *parts.floors]
    rest, *named = (
        F.least(F.greatest(F.col(c.POPULATION) - (end - floor), F.lit(0)), F.lit(floor))
        for floor, end in zip(floors, accumulate(floors), strict=True)
    )
    return [*named, rest]


def _require_floors(groups: DataFrame, parts: Parts, totals: list[int]) -> None:
    """Refuse a part that is too small for its floors."""
    (needed,) = groups.agg(*map(F.sum, _reserved(parts, totals))).collect()
    for name, total, rows in zip(parts.names, totals, needed, strict=True):
        require_floors(total, rows or 0, f"the part {name!r}")


def _dealt(groups: DataFrame, keys: list[str], folds: int, start: int) -> DataFrame:
    """Deal the rows like cards: row i of all the groups counts for fold (i + start) % folds."""
    population = F.col(c.POPULATION)
    groups = groups.withColumn(c.COUNTED, sizes.running_total(population, keys) + start)
    after = F.col(c.COUNTED)

    def within(cards: Column, first: int) -> Column:
        """Count how many of so many cards go to the first few folds."""
        return sizes.div(cards, folds) * first + F.least(cards % folds, F.lit(first))

    return groups.withColumns(
        {
            ranks.end(fold): within(after, fold + 1) - within(after - population, fold + 1)
            for fold in range(folds - 1)
        }
    )


_RESTLESS_STREAM = (
    "this stream is not known to give the same ids each time, and each part reads it anew; if its "
    "ids are random or depend on the order of the rows, a row can fall in two parts or in none"
)


def stable_sample(dataset: Dataset, storage: Storage) -> Drawn:
    """Take the first part of a stable design, in one read of the input."""
    rows = dataset.rows().filter(F.col(c.INVALID) | _tests(dataset)[0])
    rows = storage.materialize(storage.settle(_weighted(rows, dataset)).drop(*dataset.ids))
    dataset.require_valid(rows)
    return Drawn(rows, None)


def stable_split(dataset: Dataset, storage: Storage) -> list[DataFrame]:
    """Make the parts of a stable design. The input is read once here, to check its ids."""
    rows = dataset.rows()
    if not dataset.is_deterministic():
        rows = storage.hold(rows)
    # Not as an error in the filter: Spark would copy that to the other side of a later join.
    invalid, *totals = rows.agg(F.max(c.INVALID), *map(F.count_if, _tests(dataset))).collect()[0]
    if invalid:
        dataset.refuse_invalid(rows)
    dataset.notes += dataset.design.parts.empty_notes(totals) if dataset.design.parts else []
    return [c.strip(rows.filter(test)) for test in _tests(dataset)]


def of_stream(dataset: Dataset, store: Folder | None) -> list[DataFrame]:
    """Make the stable parts of a stream. A null id fails the query that meets it."""
    if store is not None:
        raise ValueError(
            "store has no meaning for a stream, of which nothing is kept; leave it out"
        )
    if dataset.design.parts and not dataset.is_deterministic():
        warnings.warn(_RESTLESS_STREAM, stacklevel=3)
    # Spark moves no test that reads the partition, so this one sees only this stream's rows.
    is_null = F.col(c.INVALID) & (F.spark_partition_id() >= 0)
    rows = dataset.rows().filter(F.assert_true(~is_null, dataset.null_id).isNull())
    return [c.strip(_weighted(rows, dataset).filter(test)) for test in _tests(dataset)]


def _tests(dataset: Dataset) -> list[Column]:
    """Give, for each stable part and then the rest, the test of whether a row is in it."""
    # The cut at 100% is beyond the largest long.
    cuts = dataset.design.stable_cuts()
    under = [F.col(c.DRAW) < cut if cut < 2**63 else F.lit(True) for cut in cuts]
    return [end & ~start for start, end in pairwise([F.lit(False), *under, F.lit(True)])]


def _weighted(rows: DataFrame, dataset: Dataset) -> DataFrame:
    """Add the sample weight of a stable sample, if it is wanted."""
    if not dataset.adds_weight:
        return rows
    [(share, _)] = dataset.design.size.ends()
    return rows.withColumn(c.SAMPLE_WEIGHT, F.lit(float(1 / (share or 1))))
