"""Stable samples and splits. The cuts are constants, so each part is a filter on the hash."""

import warnings
from itertools import pairwise

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from shardsample.spark.dataframe import columns as c
from shardsample.spark.dataframe.dataset import Dataset
from shardsample.spark.dataframe.sampling import Sample
from shardsample.spark.dataframe.storage import Storage

_RESTLESS_STREAM = (
    "this stream is not known to give the same ids each time, and each part reads it anew; if its "
    "ids are random or depend on the order of the rows, a row can fall in two parts or in none"
)


def draw(dataset: Dataset, storage: Storage) -> Sample:
    """Reads the input once."""
    rows = dataset.rows().filter(F.col(c.INVALID) | _tests(dataset)[0])
    rows = storage.materialize(storage.settle(_weighted(rows, dataset)).drop(*dataset.ids))
    dataset.require_valid(rows)
    return Sample(rows, None)


def split(dataset: Dataset, storage: Storage) -> list[DataFrame]:
    rows = dataset.rows()
    if not dataset.is_deterministic():
        rows = storage.hold(rows)
    # Not as an error in the filter: Spark would copy that to the other side of a later join.
    invalid, *totals = rows.agg(F.max(c.INVALID), *map(F.count_if, _tests(dataset))).collect()[0]
    if invalid:
        dataset.refuse_invalid(rows)
    dataset.notes += dataset.design.parts.empty_notes(totals) if dataset.design.parts else []
    return [c.strip(rows.filter(test)) for test in _tests(dataset)]


def of_stream(dataset: Dataset) -> list[DataFrame]:
    """The parts. A sample is the first. A null id fails the query that meets it."""
    if dataset.design.parts and not dataset.is_deterministic():
        warnings.warn(_RESTLESS_STREAM, stacklevel=4)
    # Spark moves no test that reads the partition, so this one sees only this stream's rows.
    is_null = F.col(c.INVALID) & (F.spark_partition_id() >= 0)
    rows = dataset.rows().filter(F.assert_true(~is_null, dataset.null_id).isNull())
    return [c.strip(_weighted(rows, dataset).filter(test)) for test in _tests(dataset)]


def _tests(dataset: Dataset) -> list[Column]:
    """For each part and then the rest, whether a row is in it."""
    # The cut at 100% is beyond the largest long.
    cuts = dataset.design.stable_cuts()
    under = [F.col(c.DRAW) < cut if cut < 2**63 else F.lit(True) for cut in cuts]
    return [end & ~start for start, end in pairwise([F.lit(False), *under, F.lit(True)])]


def _weighted(rows: DataFrame, dataset: Dataset) -> DataFrame:
    if not dataset.adds_weight:
        return rows
    [(share, _)] = dataset.design.size.ends()
    return rows.withColumn(c.SAMPLE_WEIGHT, F.lit(float(1 / (share or 1))))
