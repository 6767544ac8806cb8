"""`core.parts` as Spark expressions: the rank at which each part ends in each group."""

from itertools import accumulate

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from shardsample.design.design import Design
from shardsample.design.parts import Parts
from shardsample.design.shares import offset, require_floors
from shardsample.spark.dataframe import columns as c
from shardsample.spark.dataframe import ranks, shares
from shardsample.spark.dataframe.storage import Storage
from shardsample.spark.quotas import Quota


def ends(
    groups: DataFrame, keys: list[str], everyone: int, design: Design, storage: Storage
) -> tuple[DataFrame, list[str]]:
    """One row for each group, with the end of each part but the last; and any warning."""
    parts = design.parts
    assert parts is not None
    names = [ranks.end(number) for number in range(len(parts.sizes))]
    notes: list[str] = []
    if folds := parts.folds:
        groups = _dealt(groups, keys, folds, start := offset(design.seed) % folds)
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
    """Each part is shared in proportion to what the earlier ones left."""
    groups, taken, notes = groups.repartition(1), F.lit(0), []
    for number, total in enumerate(totals[:-1]):
        groups = storage.materialize(groups, lazily=True)
        kind = [F.col(c.POPULATION) - taken]
        if any(parts.floors):
            if not number:
                _require_floors(groups, parts, totals)
            floor, *later = _reserved(parts, totals)[number:]
            kind += [floor, kind[0] - sum(later)]
        quota = Quota(total, shares.histogram(groups, kind))
        if design.rounding == "largest":
            notes += quota.distortion().notes(parts.names[number])
        groups = shares.share(groups, keys, kind, quota, design, number)
        groups = groups.withColumn(ranks.end(number), taken + F.col(c.SIZE))
        taken = F.col(ranks.end(number))
    if design.rounding == "largest":
        notes += quota.distortion_of_rest().notes(parts.names[-1])
    return groups, notes[:1]


def _reserved(parts: Parts, totals: list[int]) -> list[Column]:
    """For each part, the rows of a group that no other may take. The rest reserves first."""
    floors = [min(1, totals[-1]), *parts.floors]
    rest, *named = (
        F.least(F.greatest(F.col(c.POPULATION) - (end - floor), F.lit(0)), F.lit(floor))
        for floor, end in zip(floors, accumulate(floors), strict=True)
    )
    return [*named, rest]


def _require_floors(groups: DataFrame, parts: Parts, totals: list[int]) -> None:
    (needed,) = groups.agg(*map(F.sum, _reserved(parts, totals))).collect()
    for name, total, rows in zip(parts.names, totals, needed, strict=True):
        require_floors(total, rows or 0, f"the part {name!r}")


def _dealt(groups: DataFrame, keys: list[str], folds: int, start: int) -> DataFrame:
    """Like cards: row i of all the groups, end to end, counts for fold (i + start) % folds."""
    population = F.col(c.POPULATION)
    groups = groups.withColumn(c.COUNTED, shares.running_total(population, keys) + start)
    after = F.col(c.COUNTED)

    def within(cards: Column, first: int) -> Column:
        """How many of so many cards go to the first few folds."""
        return shares.div(cards, folds) * first + F.least(cards % folds, F.lit(first))

    return groups.withColumns(
        {
            ranks.end(fold): within(after, fold + 1) - within(after - population, fold + 1)
            for fold in range(folds - 1)
        }
    )
