"""A sample of a DataFrame is drawn here. Every row has a priority, and each group's smallest win.

1. Count each group, which gives the census.
2. Set a threshold that enough of its rows are all but sure to be under.
3. Keep the rows under it, the candidates, and materialize them.
4. If a group has too few, widen the thresholds and go back to 3.
5. Rank the candidates, and take the best.

A threshold only saves work: if enough rows are under it, the best of them are the best of all.
A small sample with no other option needs no count, and takes one pass. `budgets` shares steps 1
to 4. The sample weights at the end restate `design.sample_weights` as Spark expressions.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyspark.sql import Column, DataFrame, Row, Window
from pyspark.sql import functions as F

from shardsample.core.priorities import enough
from shardsample.design.design import Design
from shardsample.design.sample_weights import bias_notes, by_threshold
from shardsample.spark import columns as c
from shardsample.spark import ranks, sizes
from shardsample.spark.dataset import Dataset
from shardsample.spark.storage import Storage


class Drawn(NamedTuple):
    """A route returns the sample's rows, with what it learned of them on the way."""

    rows: DataFrame  # They are materialized.
    size: int | None  # Their number, or None if the route needs no check of it.
    census: DataFrame | None = None  # Each group's `SEEN` and `POPULATION`, if they were counted.


class _Totals(NamedTuple):
    """The driver learns only this much of a sample's groups."""

    are_few: bool  # A table with a row for each group can be broadcast.
    size: int
    largest: int  # The largest size of a group.
    lopsided: bool  # Most of the input lies in one partition.
    short: bool  # A group has too few candidates.
    invalid: bool  # A row must be refused.
    listing: Row  # What `sizes.listing_findings` found.


def draw(dataset: Dataset, rows: DataFrame, storage: Storage) -> Drawn:
    """Draw the design's sample from `rows`, which have the working columns of `Dataset.rows`."""
    design, keys, k = dataset.design, dataset.keys, dataset.design.size.number
    if k is not None and takes_one_pass(k, dataset):
        return Drawn(storage.materialize(c.strip(_in_one_pass(rows, k))), None)

    census = take_census(rows, dataset, sizes.listed_table(dataset))
    if design.size.is_percent or dataset.keeps_census:
        census = storage.materialize(census, lazily=True)
    if design.size.is_percent:
        design, census = sizes.counted(design, census)

    # A weight that comes from the best row that was not drawn needs that row too.
    spare = int(dataset.adds_weight and by_threshold(dataset.design))
    wanted = census.withColumn(c.SIZE, sizes.unrounded(design))
    for thresholds, candidates in rounds(rows.drop(*dataset.ids), wanted, dataset, storage):
        groups = _tally(candidates, thresholds, keys)
        groups, notes = sizes.with_sizes(groups, keys, design, storage)
        groups = storage.materialize(groups, lazily=True)
        totals = _totals(groups, dataset, spare)
        if totals.invalid:
            dataset.refuse_invalid(candidates)
        if not totals.short:
            break
    dataset.notes += sizes.check_listing(design, totals.listing) + notes

    is_stored = False
    if design.replace:
        chosen = _with_replacement(candidates, groups, dataset, totals, storage)
    elif totals.largest <= ranks.MODEST or not storage.holds:
        chosen = _best_by_rank(candidates, groups, keys, totals, design)
    else:
        chosen = _best_by_cut(candidates, groups, keys, totals, storage)
        is_stored = storage.is_firm and not totals.lopsided
    if dataset.adds_weight:
        chosen = _with_weights(chosen, candidates, groups, dataset, totals.are_few)
        dataset.notes += _bias_notes(groups, dataset.design) if totals.are_few else []
    elif is_stored:
        return Drawn(chosen, totals.size, census)
    if totals.size <= ranks.MODEST and storage.is_firm:
        # This drops no row. It tells Spark's planner that the sample is small enough to broadcast.
        chosen = chosen.limit(totals.size)
    return Drawn(storage.materialize(chosen), totals.size, census)


def is_plain(dataset: Dataset) -> bool:
    """Tell whether the sample is the k smallest draws, and those depend on positions alone."""
    design = dataset.design
    has_columns = design.grouped or design.measure.is_weight or dataset.ids
    return not (has_columns or design.replace or dataset.adds_weight)


def takes_one_pass(k: int, dataset: Dataset) -> bool:
    """Tell whether the sample is plain, and one task can take every partition's k best rows."""
    is_small = is_plain(dataset) and k <= ranks.MODEST
    return is_small and k * dataset.lineage.partitions() <= ranks.ROWS_PER_TASK


def _in_one_pass(rows: DataFrame, k: int) -> DataFrame:
    """Take the k smallest draws, with no count."""
    # A row cannot win if enough better ones are expected before it in its own partition.
    return rows.filter(c.uniform() * c.place() < enough(k)).orderBy(c.DRAW).limit(k)


def take_census(
    rows: DataFrame,
    dataset: Dataset,
    listed: DataFrame | None,
    reads: Sequence[str] = (),
    totals: Sequence[Column] = (),
) -> DataFrame:
    """Count the rows of each group, and of each `listed` group that has none.

    This reads only the keys and the weight. Without weights, a caller may ask for more `totals`,
    and names the columns that they need in `reads`.
    """
    keys, weight = dataset.keys, F.col(c.WEIGHT)
    unlisted = dict.fromkeys((c.LISTED, c.ENTRY), F.lit(None).cast("long"))
    rows = rows.select(*keys, c.WEIGHT, *reads).withColumns(unlisted)
    if listed is not None:
        rows = rows.unionByName(listed, allowMissingColumns=True)
    drawable = F.when((weight > 0) & (weight < math.inf), weight)
    counts = (
        F.count(weight).alias(c.SEEN),
        F.count(drawable).alias(c.POPULATION),
        *c.greatest(c.LISTED, c.ENTRY),
        (F.count(c.LISTED) > 1).alias(c.TWICE),
    )
    if not dataset.design.measure.is_weight:
        census = rows.groupBy(*keys).agg(*counts, *totals)
        return census.withColumn(c.LEVELS, one_level(F.col(c.POPULATION)))
    heavier = Window.partitionBy(*keys).orderBy(F.desc(c.WEIGHT))
    return (
        rows.groupBy(*keys, F.floor(F.log2(drawable)))
        .agg(*counts, F.min(drawable).alias(c.WEIGHT))
        .withColumn(c.POPULATION, F.sum(c.POPULATION).over(heavier))
        .groupBy(*keys)
        .agg(
            F.sum(c.SEEN).alias(c.SEEN),
            *c.greatest(c.POPULATION, c.LISTED, c.ENTRY, c.TWICE),
            F.collect_list(F.struct(c.POPULATION, c.WEIGHT)).alias(c.LEVELS),
        )
    )


def one_level(count: Column) -> Column:
    """Give the levels of a group that has this many rows, all of weight 1."""
    return F.array(F.struct(count.alias(c.POPULATION), F.lit(1.0).alias(c.WEIGHT)))


def rounds(
    rows: DataFrame, wanted: DataFrame, dataset: Dataset, storage: Storage
) -> Iterator[tuple[DataFrame, DataFrame]]:
    """Yield thresholds and the candidates under them, ever wider, until the caller has enough.

    `wanted` is the census, with each group's size.
    """
    for slack in slacks():
        thresholds = storage.materialize(set_thresholds(wanted, dataset, slack), lazily=True)
        candidates = storage.settle(_under(rows, thresholds, dataset))
        yield thresholds, storage.materialize(candidates, lazily=True)


def slacks() -> Iterator[float]:
    """Yield by how much each round widens the thresholds.

    A second round is needed only if ids repeat or the input has shrunk. In a few rounds no group
    has a threshold any more.
    """
    slack = 1.0
    while True:
        yield slack
        slack = 8 * slack**2


def set_thresholds(wanted: DataFrame, dataset: Dataset, slack: float) -> DataFrame:
    """Set the thresholds of the largest groups. Any other group is kept whole.

    Each level of weight gives a threshold that its rows would fill even if all had its least
    weight, and the lowest is taken. The total weight would mislead when a few rows hold most of it.
    """
    keys, listed = dataset.keys, dataset.design.size.listed
    target = enough(F.col(c.SIZE).cast("double") + 1) * slack

    def of_level(level: Column) -> Column:
        count = level[c.POPULATION]
        return F.when(target < count, c.priority(target / count, level[c.WEIGHT]))

    threshold = F.array_min(F.transform(c.LEVELS, of_level)).alias(c.THRESHOLD)
    table = wanted.select(*keys, c.SEEN, c.POPULATION, c.LISTED, c.ENTRY, c.TWICE, threshold)
    if listed is None:
        table = table.filter(F.col(c.THRESHOLD).isNotNull())
        return table.orderBy(F.desc(c.POPULATION)).limit(c.MAX_BROADCAST)
    # Keep every listed group, and one of the others, to be named in a warning.
    table = table.filter(F.col(c.LISTED).isNotNull() | (F.col(c.POPULATION) > 0))
    return table.orderBy(F.desc_nulls_last(c.LISTED)).limit(len(listed) + 1)


def _under(rows: DataFrame, thresholds: DataFrame, dataset: Dataset) -> DataFrame:
    """Keep the candidates, with their priorities, and any invalid rows, which get none."""
    weight, threshold, invalid = F.col(c.WEIGHT), F.col(c.THRESHOLD), F.col(c.INVALID)
    keys = dataset.keys
    table = thresholds.select(*keys, c.LISTED, threshold, F.exp(threshold / 2).alias(c.HALF))
    if dataset.design.size.listed is None:
        rows = c.join(rows, table, keys, small=True, how="left")
    else:
        rows = c.join(rows, table.filter(F.col(c.LISTED).isNotNull()), keys, small=True)
    return (
        rows.filter(invalid | is_near(F.col(c.HALF)))
        .withColumn(c.PRIORITY, F.when(~invalid, c.priority(c.uniform(), weight)))
        .filter(F.coalesce(F.col(c.PRIORITY) <= threshold, F.lit(True)))
        .drop(c.THRESHOLD, c.HALF)
    )


def is_near(half: Column) -> Column:
    """Tell whether a row may be under a threshold, given exp(threshold / 2), or null for none.

    A priority is at least log(u / weight), so this drops most rows without a logarithm.
    exp(threshold) can be beyond the range of a double, so it is applied in two halves.
    """
    weight = F.col(c.WEIGHT)
    return F.coalesce(c.uniform() * 0.998 <= weight * half * half, weight > 0)


def _tally(candidates: DataFrame, thresholds: DataFrame, keys: list[str]) -> DataFrame:
    """Make one row for each group, with the count of its candidates.

    A group that was kept whole takes its population from them, in case the input has changed.
    """
    counted = F.max(F.when(F.col(c.THRESHOLD).isNotNull(), F.col(c.POPULATION)))
    return (
        candidates.select(*keys, c.PRIORITY, c.INVALID, c.place().alias(c.INDEX))
        .unionByName(thresholds, allowMissingColumns=True)
        .groupBy(*keys)
        .agg(
            F.count(c.PRIORITY).alias(c.COUNT),
            F.coalesce(counted, F.count(c.PRIORITY)).alias(c.POPULATION),
            F.min(c.PRIORITY).alias(c.LOT),
            *c.greatest(c.INVALID, c.INDEX, c.SEEN, c.LISTED, c.ENTRY, c.TWICE),
        )
    )


def _totals(groups: DataFrame, dataset: Dataset, spare: int) -> _Totals:
    """Sum up the groups for the driver. Each needs `spare` more candidates than its size."""
    size = F.col(c.SIZE)
    # Even a group that gets no rows needs one candidate, or its lot would not be known.
    needed = F.least(c.POPULATION, F.greatest(size + spare, F.lit(1)))
    found = groups.agg(
        F.count("*") <= c.MAX_BROADCAST,
        F.coalesce(F.sum(size), F.lit(0)),
        F.coalesce(F.max(size), F.lit(0)),
        F.max(c.INDEX) > 0.6 * F.sum(c.POPULATION),
        F.max(F.col(c.COUNT) < needed),
        F.max(c.INVALID),
        sizes.listing_findings(dataset),
    )
    return _Totals(*found.collect()[0])


def _best_by_rank(
    candidates: DataFrame,
    groups: DataFrame,
    keys: list[str],
    totals: _Totals,
    design: Design,
) -> DataFrame:
    """Send each group's candidates to one task, which sorts them and takes the best."""
    if design.size.needs_populations:
        candidates = c.join(candidates, groups.select(*keys, c.SIZE), keys, totals.are_few)
    else:
        candidates = candidates.withColumn(c.SIZE, sizes.asked(design))
    rank = F.col(c.RANK)
    # Given a constant limit too, Spark drops rows before the shuffle.
    return ranks.by_group(candidates, keys).filter(
        (rank <= totals.largest) & (rank <= F.col(c.SIZE))
    )


def _best_by_cut(
    candidates: DataFrame,
    groups: DataFrame,
    keys: list[str],
    totals: _Totals,
    storage: Storage,
) -> DataFrame:
    """Find the last row that wins, and move none. This is for groups too large for one task."""
    cuts = ranks.cut_at(candidates, groups, keys, F.col(c.SIZE), totals.are_few)
    joined = c.join(candidates, storage.materialize(cuts), keys, totals.are_few)
    chosen = joined.filter(ranks.is_within(0, c.ORDER))
    return chosen.repartition(ranks.tasks(totals.size), c.POSITION) if totals.lopsided else chosen


def _with_replacement(
    candidates: DataFrame, groups: DataFrame, dataset: Dataset, totals: _Totals, storage: Storage
) -> DataFrame:
    """Draw numbers below each group's population, and count how often each came.

    The ranked candidates are a uniform sample in random order, so the r-th of them can stand for
    the r-th distinct number.
    """
    keys, seed = dataset.keys, dataset.design.seed
    is_modest, tasks = totals.largest <= ranks.MODEST, ranks.tasks(totals.size)

    def ranked(rows: DataFrame) -> DataFrame:
        if is_modest or not storage.holds:
            return ranks.by_group(rows, keys)
        return ranks.by_slice(rows, ranks.slices(rows, keys), keys, small=False)

    one, size, turn = F.lit(1), F.col(c.SIZE), F.col(c.INDEX)
    # The lot tells the groups apart. Their keys would not, because Spark's hash skips nulls.
    number = F.pmod(c.random_bits(seed, "number", c.LOT, turn), F.col(c.POPULATION))
    numbers = (
        groups.filter(size > 0)
        # The turns are counted out in runs, so that many tasks share a large group's.
        .withColumn(c.INDEX, _each(one, size, ranks.MODEST))
        .repartition(tasks)
        .withColumn(c.INDEX, _each(turn, F.least(size, turn + (ranks.MODEST - 1))))
        .groupBy(*keys, number.alias(c.POSITION))
        .agg(F.count("*").alias(c.TIMES))
        .withColumn(c.DRAW, c.random_bits(seed, "order", c.POSITION))
        .withColumn(c.PRIORITY, c.priority(c.uniform(), F.lit(1.0)))
    )
    times = ranked(storage.materialize(numbers)).select(*keys, c.RANK, c.TIMES)
    drawn = c.join(ranked(candidates), times, [*keys, c.RANK], small=False)
    drawn = drawn.withColumn(c.INDEX, _each(one, F.col(c.TIMES)))
    return drawn if is_modest else drawn.repartition(tasks, c.RANK, c.INDEX)


def _each(first: Column, last: Column, step: int = 1) -> Column:
    """Repeat the row for each number from `first` to `last`."""
    return F.explode(F.sequence(first.cast("long"), last, F.lit(step).cast("long")))


def _with_weights(
    chosen: DataFrame, candidates: DataFrame, groups: DataFrame, dataset: Dataset, few: bool
) -> DataFrame:
    """Add the sample weight, which is a group's population over its expected size.

    Where `by_threshold` says so, it comes instead from the group's best row that was not drawn,
    which `draw` has kept among the candidates.
    """
    keys, expected = dataset.keys, F.col(c.EXPECTED)
    rows = c.join(chosen, groups.select(*keys, c.POPULATION, c.EXPECTED), keys, few)
    if not by_threshold(dataset.design):
        return rows.withColumn(c.SAMPLE_WEIGHT, F.col(c.POPULATION) / expected)
    losers = ranks.cut_at(candidates, groups, keys, F.col(c.SIZE) + 1, few)
    losers = losers.select(*keys, F.col(ranks.end(0) + c.PRIORITY).alias(c.NEXT))
    # A group whose expected size is under 1 gets a row only that often.
    weight = weight_by_threshold(F.col(c.NEXT)) / F.least(expected, F.lit(1.0))
    return c.join(rows, losers, keys, few, "left").withColumn(c.SAMPLE_WEIGHT, weight)


def weight_by_threshold(next_priority: Column) -> Column:
    """Give a row's sample weight from the best priority that was not drawn, or null if all were."""
    chance = -F.expm1(-F.exp(next_priority + F.log(c.WEIGHT)))
    return 1 / F.coalesce(chance, F.lit(1.0))


def _bias_notes(groups: DataFrame, design: Design) -> list[str]:
    """Warn if the weights are biased. The driver lists two numbers for each group."""
    if not design.measure.is_weight or design.rounding != "largest" or not design.grouped:
        return []
    kinds = Counter(sizes.histogram(groups, [F.col(c.POPULATION), F.coalesce(c.SIZE, F.lit(0))]))
    return bias_notes(design, *zip(*kinds.elements(), strict=True)) if kinds else []
