"""The queries that draw a DataFrame's sample, in the order they run."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from shardsample.core.options import Options
from shardsample.core.priorities import REPEATED_ID
from shardsample.spark import bars, contenders, cuts, ranks
from shardsample.spark.columns import Columns, pack, priority, refuse_flaw, uniform
from shardsample.spark.sizes import Allocation
from shardsample.spark.storage import Storage


class _Choice(NamedTuple):
    rows: DataFrame
    size: int
    is_pinned: bool
    is_counted: bool = False


def draw(columns: Columns, options: Options, allocation: Allocation, storage: Storage) -> DataFrame:
    """The sample, pinned and checked, with only the carried columns."""
    rows, k = columns.rows(), options.k
    if k == 0:
        return columns.carried(rows).limit(0)
    weighted, has_ids = options.weight is not None, options.row_id is not None
    if not isinstance(k, int) or options.grouped or options.replace:
        choice = _of_groups(rows, options, allocation, storage)
    elif weighted or has_ids or (k > ranks.MODEST and not storage.pins):
        choice = _of_whole(rows, k, weighted, storage)
    elif k > ranks.MODEST:
        choice = _of_many(rows, k, storage)
    else:
        chosen = contenders.early(rows, k).orderBy("draw").limit(k)
        return storage.hand_over(storage.pin(columns.carried(chosen)), None)

    chosen = choice.rows
    if not choice.is_pinned:
        chosen = storage.pin(chosen if has_ids else columns.carried(chosen))
    if has_ids and chosen.select("group", "draw").distinct().count() < choice.size:
        warnings.warn(REPEATED_ID, stacklevel=4)
    return storage.hand_over(columns.carried(chosen), choice.size, choice.is_counted)


def _of_many(rows: DataFrame, k: int, storage: Storage) -> _Choice:
    """A large sample without weights or ids, which needs no priorities if it is cut in place."""
    bar, population = bars.of_whole(rows, k, weighted=False, slack=1.0)
    kept = rows if bar is None else rows.filter(uniform(F.col("draw")) <= bar)
    kept = storage.pin(kept.drop("weight", "flawed"))
    margin = cuts.Margin(kept, k, population)
    if bar is not None and margin.held < k:
        return _of_whole(rows, k, False, storage)
    size = min(k, margin.held)
    if (chosen := margin.best(size)) is not None:
        return _Choice(chosen, size, is_pinned=True, is_counted=True)
    exact = priority(uniform(F.col("draw")), F.lit(1.0))
    return _ranked(kept.withColumn("priority", exact), size, storage)


def _of_whole(rows: DataFrame, k: int, weighted: bool, storage: Storage) -> _Choice:
    is_modest = k <= ranks.MODEST
    counted = bars.pilot(rows, k) if is_modest else rows
    for slack in bars.slacks():
        bar, population = bars.of_whole(counted, k, weighted, slack)
        kept = contenders.under_few(rows, {} if bar is None else {(): bar}, weighted)
        kept = storage.pin(ranks.best(kept, k, grouped=False) if is_modest else kept)
        histogram = cuts.Histogram(kept, min(k, population))
        if histogram.flawed:
            refuse_flaw(kept)
        if bar is None or histogram.held >= k:
            break
    size = min(k, histogram.held)
    if is_modest:
        return _Choice(kept, size, is_pinned=True)
    if storage.pins and (chosen := histogram.best(size)) is not None:
        return _Choice(chosen, size, is_pinned=True)
    return _ranked(kept, size, storage)


def _ranked(kept: DataFrame, size: int, storage: Storage) -> _Choice:
    """The best of ungrouped rows, by a shuffle that also spreads them."""
    group = kept.sparkSession.range(1).select(pack([]), F.lit(size).alias("size"))
    return _Choice(ranks.leaders(kept, group, size, size, storage.pins), size, is_pinned=False)


def _of_groups(
    rows: DataFrame, options: Options, allocation: Allocation, storage: Storage
) -> _Choice:
    """Also serves draws with replacement, for which all the rows may be one group."""
    k, weighted = options.k, options.weight is not None
    modest_k = k if isinstance(k, int) and k <= ranks.MODEST and not options.replace else None
    set_bars = _bars_of_groups(rows, options, allocation, storage)

    # Even a group that gets no rows needs one under its bar, or its lot would not be known.
    is_short = F.col("under") < F.greatest("size", F.lit(1))
    size = F.col("size") if options.replace else F.least("size", "population")
    checks = F.max("flawed"), F.max(is_short), F.max(size), F.sum(size)
    for slack in bars.slacks():
        limits = storage.pin(set_bars(slack))
        kept = contenders.under(allocation.only_listed(rows), limits, weighted, storage.pins)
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


def _bars_of_groups(
    rows: DataFrame, options: Options, allocation: Allocation, storage: Storage
) -> Callable[[float], DataFrame]:
    """The bars for each slack: from a poll, unless sizes or chances depend on the true counts."""
    weighted = options.weight is not None
    if isinstance(options.k, int) and not weighted and not options.replace:
        return partial(bars.from_poll, rows, options.k)
    census = bars.take_census(rows, weighted)
    if options.listed is not None:
        census = storage.pin(census)
        allocation.warn_if_unlisted(census)
    census = allocation.with_sizes(census.withColumn("lot", F.lit(0.0)))
    return partial(bars.from_census, census, weighted)
