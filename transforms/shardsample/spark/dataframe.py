"""The calls that users and the job make.

Samples and splits of DataFrames, all inside the JVM. Begin reading at `sampling`.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from shardsample.core.priorities import REPEATED_ID
from shardsample.design.design import Design
from shardsample.design.parts import Parts, PartSizes
from shardsample.design.sizes import Sizes
from shardsample.spark import budgets, sampling, splitting, stand_ins
from shardsample.spark import columns as c
from shardsample.spark.dataset import Dataset
from shardsample.spark.storage import Folder, Storage, is_lost_checkpoint

__all__ = ["draw", "is_lost_checkpoint", "sample", "split"]

Columns = str | Column | Sequence[str | Column]
T = TypeVar("T")

_ATTEMPTS = 3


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
    """Exactly min(k, n) rows of `df`, in its schema, with every subset equally likely.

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
        return _of_stream(dataset, store)[0]
    return _run(_sample, dataset, store)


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
) -> dict[str, DataFrame]:
    """Put each row in exactly one part, with every assignment of these sizes equally likely.

    The part named `rest` takes what is left. With `by`, every part has the groups in proportion.
    With `unit`, the sizes count units, and no unit is in two parts. `Folds` can stand for the
    sizes. `rounding="random"` gives the rows of small groups their fair chance of each part. With
    `stable`, the sizes are only near, but no row ever changes part, and `df` may be a stream.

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
        parts, seed, row_id=row_id, grouped=grouped, unit=unit, rounding=rounding, stable=stable
    )
    dataset = Dataset(df, design, by)
    found = _of_stream(dataset, store) if df.isStreaming else _run(_split, dataset, store)
    return dict(zip(parts.names, found, strict=True))


def draw(df: DataFrame, design: Design, by: Columns | None, add: list[str]) -> list[DataFrame]:
    """For the job, whose options are already one value: a split's parts, or a sample alone."""
    dataset = Dataset(df, design, by, add)
    return _run(_split, dataset, None) if design.parts else [_run(_sample, dataset, None)]


def _sample(dataset: Dataset, storage: Storage) -> DataFrame:
    design, df = dataset.design, dataset.df
    if dataset.adds_weight:
        df = df.withColumn(c.SAMPLE_WEIGHT, F.lit(1.0))
    if design.measure.is_cost:
        rows, size = budgets.draw(dataset, storage)
    elif design.size.number == 0:
        return df.limit(0)
    elif design.stable:
        rows, size = splitting.stable_sample(dataset, storage)
    elif design.draws.by_unit:
        rows, size = stand_ins.draw_units(dataset, storage)
    else:
        rows, size = stand_ins.draw_by_file(dataset, storage) or sampling.draw(
            dataset, dataset.rows(), storage
        )
    if size and design.draws.by_row_id:
        is_repeated = rows.select(*dataset.keys, c.DRAW).distinct().count() < size
        dataset.notes += [REPEATED_ID] * is_repeated
    result = storage.guard(c.strip(rows), size)
    return dataset.lineage.hand_over(result, df, has_new_columns=not storage.keeps_columns)


def _split(dataset: Dataset, storage: Storage) -> list[DataFrame]:
    parts = (splitting.stable_split if dataset.design.stable else splitting.split)(dataset, storage)
    return [dataset.lineage.hand_over(part, dataset.df, storage.is_folder) for part in parts]


def _of_stream(dataset: Dataset, store: Folder | None) -> list[DataFrame]:
    if store is not None:
        raise ValueError(
            "store has no meaning for a stream, of which nothing is kept; leave it out"
        )
    return splitting.of_stream(dataset)


def _run(work: Callable[[Dataset, Storage], T], dataset: Dataset, store: Folder | None) -> T:
    storage = Storage(dataset.df.sparkSession, store)
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            result = work(dataset, storage)
            break
        except Exception as error:
            # Spark cannot recompute a checkpoint that an executor took with it, but we can.
            if attempt == _ATTEMPTS or not is_lost_checkpoint(error):
                raise
        finally:
            storage.release()
    for note in dict.fromkeys(dataset.notes):
        warnings.warn(note, stacklevel=3)
    return result
