"""These are exact samples on Spark: reservoirs, and the samples and splits of DataFrames.

Begin at `rdd`, which fills a reservoir for each partition and merges them. Every other module is
for DataFrames, whose rows never leave the JVM, so they restate the rules as Spark expressions:

- `dataframe` has the calls, and chooses a route;
- `aggregates` gives a sample as one value: a reservoir, or an array in a column;
- `dataset` gives each row its draw, among the working `columns`;
- `sampling` is the main route, and `budgets`, `stand_ins` and `splitting` are the others;
- `sizes` and `ranks` tell how many rows each group gets, and which;
- `storage` makes the result hold still, and `plans` tells what is known before a read.

This package may import PySpark, `core` and `design`.
"""

try:
    import pyspark  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "pyspark":
        raise
    raise ImportError("shardsample.spark needs PySpark: install shardsample[spark]") from None

from shardsample.spark.aggregates import collect_sample
from shardsample.spark.dataframe import sample, split
from shardsample.spark.rdd import aggregate, aggregate_by_key

__all__ = ["aggregate", "aggregate_by_key", "collect_sample", "sample", "split"]
