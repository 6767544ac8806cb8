"""Exact samples on Spark: `sample` and `split` for DataFrames, the two `aggregate`s for RDDs."""

try:
    import pyspark  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "pyspark":
        raise
    raise ImportError("shardsample.spark needs PySpark: install shardsample[spark]") from None

from shardsample.spark.dataframe import sample, split
from shardsample.spark.rdd import aggregate, aggregate_by_key

__all__ = ["aggregate", "aggregate_by_key", "sample", "split"]
