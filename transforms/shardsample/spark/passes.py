"""The queries that draw a DataFrame's sample, in the order they run."""

import warnings
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from shardsample.core.options import Options
from shardsample.core.priorities import REPEATED_ID
from shardsample.spark import bars, ranks
from shardsample.spark.columns import Columns, pack, refuse_flaw
from shardsample.spark.sizes import Allocation
from shardsample.spark.storage import Storage


class _Choice(NamedTuple):
    rows: DataFrame
    size: int
    is_pinned: bool


def draw(columns: Columns, options: Options, allocation: Allocation, storage: Storage) -> DataFrame:
    """The sample, pinned and checked, with only the carried columns."""
    rows, k = columns.rows(), options.k
    if k == 0:
        return columns.carried(rows).limit(0)
    if not isinstance(k, int) or options.grouped or options.replace:
        chosen, total, is_pinned = _of_groups(rows, options, allocation, storage)
    elif k > ranks.MODEST or options.weight is not None or options.row_id is not None:
        chosen, total, is_pinned = _of_whole(rows, k, options.weight is not None, storage)
    else:
        chosen = bars.early_contenders(rows, k).orderBy("draw").limit(k)
        return storage.hand_over(storage.pin(columns.carried(chosen)), None)

    if not is_pinned:
        chosen = storage.pin(chosen if options.row_id is not None else columns.carried(chosen))
    if options.row_id is not None and chosen.select("group", "draw").distinct().count() < total:
        warnings.warn(REPEATED_ID, stacklevel=4)
    return storage.hand_over(columns.carried(chosen), total)


def _of_whole(rows: DataFrame, k: int, weighted: bool, storage: Storage) -> _Choice:
    is_modest = k <= ranks.MODEST
    counted = bars.pilot(rows, k) if is_modest else rows
    for slack in bars.slacks():
        bar, population = bars.bar_of_whole(counted, k, weighted, slack)
        kept = bars.contenders_of_few(rows, {} if bar is None else {(): bar})
        kept = storage.pin(ranks.best(kept, k, grouped=False) if is_modest else kept)
        histogram = ranks.Histogram(kept, min(k, population))
        if histogram.flawed:
            refuse_flaw(kept)
        if bar is None or histogram.held >= k:
            break
    size = min(k, histogram.held)
    if is_modest:
        return _Choice(kept, size, is_pinned=True)
    if storage.pins and (chosen := histogram.best(size)) is not None:
        return _Choice(chosen, size, is_pinned=True)
    group = rows.sparkSession.range(1).select(pack([]), F.lit(size).alias("size"))
    return _Choice(ranks.leaders(kept, group, size, size, storage.pins), size, is_pinned=False)


def _of_groups(
    rows: DataFrame, options: Options, allocation: Allocation, storage: Storage
) -> _Choice:
    """Also serves draws with replacement, for which all the rows may be one group."""
    k = options.k
    modest_k = k if isinstance(k, int) and k <= ranks.MODEST and not options.replace else None
    census = bars.take_census(rows, options.weight is not None)
    if options.listed is not None:
        census = storage.pin(census)
        allocation.warn_if_unlisted(census)
    census = allocation.with_sizes(census.withColumn("lot", F.lit(0.0)))

    # Even a group that gets no rows needs one under its bar, or its lot would not be known.
    is_short = F.col("under") < F.greatest("size", F.lit(1))
    size = F.col("size") if options.replace else F.least("size", "population")
    checks = F.max("flawed"), F.max(is_short), F.max(size), F.sum(size)
    for slack in bars.slacks():
        limits = storage.pin(bars.largest(bars.set_bars(census, slack)))
        kept = bars.contenders(allocation.only_listed(rows), limits, storage.pins)
        kept = storage.pin(kept if modest_k is None else ranks.best(kept, modest_k, grouped=True))
        groups = allocation.with_sizes(bars.tally(kept, limits))
        flawed, short, largest, total = groups.agg(*checks).collect()[0]
        if flawed:
            refuse_flaw(kept)
        if not short:
            break
    largest, total = largest or 0, total or 0
    if modest_k is not None:
        return _Choice(kept, total, is_pinned=True)
    chosen = ranks.leaders(kept, groups, largest, total, storage.pins)
    if options.replace:
        chosen = ranks.with_replacement(chosen, groups, largest, total, options.seed, storage)
    return _Choice(chosen, total, is_pinned=False)
