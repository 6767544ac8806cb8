"""These are the calls on DataFrames: `sample` and `split` for users, and `draw` for the job.

Each makes a `Dataset`, chooses a route, and hands over the result. No row leaves the JVM.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeVar

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from shardsample.core.priorities import REPEATED_ID
from shardsample.design.design import Design
from shardsample.design.parts import Parts, PartSizes
from shardsample.design.sizes import Sizes
from shardsample.spark import budgets, sampling, splitting, stand_ins
from shardsample.spark import columns as c
from shardsample.spark.dataset import Columns, Dataset
from shardsample.spark.sampling import Drawn
from shardsample.spark.storage import Folder, Storage, retried

T = TypeVar("T")

_INPUT = -1  # As the number of a part, this stands for the whole input.


class CountedParts(NamedTuple):
    """`draw` returns a sample alone or a split's parts, and what each group put in them.

    `counts` has a row for each group. Its columns are the keys, and then:

    - `groups`, which is 1, so that rows can be added up;
    - `seen`, all its rows;
    - `population`, what had a chance: its units, or else its rows;
    - `spent`, what its sample costs under a budget;
    - `rows0`, `units0`, `rows1` and so on, what it gave to each part. A unit that lies in several
      groups counts in only one of them.
    """

    parts: list[DataFrame]
    counts: DataFrame


def sample(
    df: DataFrame,
    k: Sizes,
    seed: int | None = None,
    by: Columns | None = None,
    weight: str | Column | None = None,
    row_id: Columns | None = None,
    replace: bool = False,
    *,
    unit: Columns | None = None,
    store: Folder | None = None,
    rounding: str = "largest",
    stable: bool = False,
    cost: str | Column | None = None,
    add: Sequence[str] | None = None,
) -> DataFrame:
    """Draw exactly min(k, n) rows of `df`, in its schema, with every subset equally likely.

    `k` may be a `Percent`. With `by`, it is k rows from each group, or a mapping, `Proportional` or
    `Balanced`. Rows are drawn in proportion to `weight`. With a seed, the same partitions give the
    same rows; with `row_id` too, any layout and any engine do. `replace` gives k independent draws,
    and `unit` gives k whole units with all their rows.

    Where groups share a total, `rounding="random"` gives every row the same chance. With `cost`, k
    is a budget for that column's total. With `stable`, a `Percent` is only near, but a row or unit
    is in or out for ever, and `df` may be a stream. `add=["sample_weight"]` adds a column that
    tells how many rows each stands for.

    Runs at once and keeps the result on the executors, or under the folder `store`, so every action
    sees the same rows. A small sample with no other option reads the input once. Any other counts
    first, reading only the columns that are named here.

    >>> from pyspark.sql import SparkSession
    >>> numbers = SparkSession.builder.getOrCreate().range(1000)
    >>> sample(numbers, 10, seed=7).count()
    10
    """
    design = Design.of(
        k, seed, weight, row_id, replace, by is not None, unit, rounding, stable, cost
    )
    dataset = Dataset(df, design, by, add)
    if df.isStreaming:
        return splitting.of_stream(dataset, store)[0]
    return _run(_sample, dataset, store).rows


def split(
    df: DataFrame,
    sizes: PartSizes,
    *,
    rest: str = "rest",
    seed: int | None = None,
    by: Columns | None = None,
    row_id: Columns | None = None,
    unit: Columns | None = None,
    store: Folder | None = None,
    rounding: str = "largest",
    stable: bool = False,
    count: str = "units",
) -> dict[str, DataFrame]:
    """Put each row in exactly one part, with every assignment of these sizes equally likely.

    The part named `rest` takes what is left. With `by`, every part has the groups in proportion.
    With `unit`, the sizes count units, and no unit is in two parts. `Folds` can stand for the
    sizes. `rounding="random"` gives the rows of small groups their fair chance of each part. With
    `stable`, the sizes are only near, but no row ever changes part, and `df` may be a stream.
    With `unit` and `count="rows"`, the percentages are shares of the rows, in all and in each
    group, and a unit may lie in several groups.

    Runs at once. With `row_id` or `unit`, each part is a filter on the input, and one seed gives
    the same parts on any engine. Without, the rows are kept on the executors, or under `store`.

    >>> from pyspark.sql import SparkSession
    >>> from shardsample import Percent
    >>> numbers = SparkSession.builder.getOrCreate().range(1000)
    >>> parts = split(numbers, {"test": Percent(10)}, rest="train", seed=7, row_id="id")
    >>> {name: part.count() for name, part in parts.items()}
    {'test': 100, 'train': 900}
    """
    parts, grouped = Parts(sizes, rest), by is not None
    design = Design.of(
        parts,
        seed,
        row_id=row_id,
        grouped=grouped,
        unit=unit,
        rounding=rounding,
        stable=stable,
        count=count,
    )
    dataset = Dataset(df, design, by)
    found = splitting.of_stream(dataset, store) if df.isStreaming else _run(_split, dataset, store)
    return dict(zip(parts.names, found, strict=True))


def draw(df: DataFrame, design: Design, by: list[str], adds_weight: bool) -> CountedParts:
    """Draw a design for the job, which names plain columns and reports on the groups."""
    add = [c.SAMPLE_WEIGHT] if adds_weight else []
    dataset = Dataset(df, design, by or None, add, keeps_census=True)
    if design.parts is None:
        rows, _, census = _run(_sample, dataset, None)
        return CountedParts([rows], _counts(dataset, by, [rows], census))
    parts = _run(_split, dataset, None)
    # The parts are counted as they are now, so the caller can tell if the input has changed.
    counts = _counts(dataset, by, parts, None)
    if adds_weight:
        counts = counts.localCheckpoint()
        parts = [_weighted(part, number, design, counts, by) for number, part in enumerate(parts)]
    return CountedParts(parts, counts)


def _run(work: Callable[[Dataset, Storage], T], dataset: Dataset, store: Folder | None) -> T:
    """Do the work with a storage of its own, and then give its notes as warnings."""
    storage = Storage(dataset.df.sparkSession, store)
    try:
        result = retried(partial(work, dataset, storage))
    finally:
        storage.release()
    for note in dict.fromkeys(dataset.notes):
        warnings.warn(note, stacklevel=3)
    return result


def _sample(dataset: Dataset, storage: Storage) -> Drawn:
    """Draw a sample by the route that suits its design, and leave only the user's columns."""
    design, df = dataset.design, dataset.df
    if dataset.adds_weight:
        df = df.withColumn(c.SAMPLE_WEIGHT, F.lit(1.0))
    if design.measure.is_cost:
        drawn = budgets.draw(dataset, storage)
    elif design.size.number == 0:
        return Drawn(df.limit(0), 0)
    elif design.stable:
        drawn = splitting.stable_sample(dataset, storage)
    elif design.draws.by_unit:
        drawn = stand_ins.draw_units(dataset, storage)
    else:
        by_file = stand_ins.draw_by_file(dataset, storage)
        drawn = by_file or sampling.draw(dataset, dataset.rows(), storage)
    rows, size, census = drawn
    if size and design.draws.by_row_id:
        different = rows.select(*dataset.keys, c.DRAW).distinct().count()
        dataset.notes += [REPEATED_ID] if different < size else []
    rows = storage.guard(c.strip(rows), size)
    return Drawn(dataset.lineage.hand_over(rows, df, not storage.keeps_columns), size, census)


def _split(dataset: Dataset, storage: Storage) -> list[DataFrame]:
    """Make a split's parts by the route that suits its design."""
    route = splitting.stable_split if dataset.design.stable else splitting.split
    parts = route(dataset, storage)
    return [dataset.lineage.hand_over(part, dataset.df, storage.is_folder) for part in parts]


def _counts(
    dataset: Dataset, by: list[str], parts: list[DataFrame], census: DataFrame | None
) -> DataFrame:
    """Make `CountedParts.counts`. The input is read only if a sample's route took no census."""
    design, keys, part = dataset.design, dataset.keys if by else [], F.col(c.PART)
    frames = dict(enumerate(parts))
    if census is None and not design.parts:
        frames[_INPUT] = dataset.df
    alike = [*keys, *dataset.ids, dataset.amount]
    tagged = (dataset.rows(df).select(*alike, F.lit(n).alias(c.PART)) for n, df in frames.items())
    rows = reduce(lambda a, b: a.union(b), tagged).withColumn(c.TIMES, F.lit(1))
    if design.draws.by_unit:
        rows = rows.groupBy(*alike, c.PART).agg(F.count("*").alias(c.TIMES))
    turn = F.row_number().over(Window.partitionBy(*dataset.ids).orderBy(c.TIMES))
    rows = rows.withColumn(c.RANK, turn if design.counts_rows else F.lit(1))
    # The parts of a split make up the input.
    is_input = F.lit(True) if design.parts else part == _INPUT
    has_chance = (is_input & (F.col(dataset.amount) > 0)).cast("long")
    rows = rows.withColumns({c.SEEN: F.when(is_input, F.col(c.TIMES)), c.POPULATION: has_chance})
    if census is not None:
        census = census.filter(F.col(c.SEEN) > 0).select(*keys, c.SEEN, c.POPULATION)
        rows = rows.unionByName(census, allowMissingColumns=True)

    amounts = {
        "seen": F.col(c.SEEN),
        "population": F.col(c.POPULATION),
        "spent": F.when(part == 0, F.col(dataset.amount)),
    }
    for number in range(len(parts)):
        amounts[f"rows{number}"] = F.when(part == number, F.col(c.TIMES))
        amounts[f"units{number}"] = F.when((part == number) & (F.col(c.RANK) == 1), 1)
    totals = (F.coalesce(F.sum(amount), F.lit(0)) for amount in amounts.values())
    return rows.groupBy(*keys).agg(F.lit(1), *totals).toDF(*by, "groups", *amounts)


def _weighted(
    part: DataFrame, number: int, design: Design, counts: DataFrame, by: list[str]
) -> DataFrame:
    """Add the sample weight to a split's part: its group's population over its expected size."""
    if design.stable or design.counts_rows:
        return part.withColumn(c.SAMPLE_WEIGHT, F.lit(design.share_weights()[number]))
    if design.parts and design.parts.folds:
        return part.withColumn(c.SAMPLE_WEIGHT, F.lit(float(design.parts.folds)))
    shared_by = by if design.rounding == "largest" else []
    weight = F.try_divide(F.sum("population"), F.sum(f"units{number}")).alias(c.SAMPLE_WEIGHT)
    weights = counts.groupBy(*(F.col(key).alias(f"its_{key}") for key in shared_by))
    same = [F.col(key).eqNullSafe(F.col(f"its_{key}")) for key in shared_by]
    return part.join(weights.agg(weight), same or F.lit(True))
