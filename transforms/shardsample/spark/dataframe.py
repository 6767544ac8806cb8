"""Samples of DataFrames. Each row gets a priority and the smallest win, all inside the JVM."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from shardsample.core.options import Options
from shardsample.core.sizes import Sizes
from shardsample.spark.columns import Columns, Names
from shardsample.spark.passes import draw
from shardsample.spark.sizes import Allocation
from shardsample.spark.storage import Storage, is_lost_checkpoint

_ATTEMPTS = 3


def sample(
    df: DataFrame,
    k: Sizes,
    seed: int | None = None,
    by: Names | None = None,
    weight: str | None = None,
    row_id: Names | None = None,
    replace: bool = False,
) -> DataFrame:
    """Exactly min(k, n) rows of `df`, in its schema, with every subset equally likely.

    With `by`, k rows from each group; k may then be a mapping, `Proportional` or `Balanced`.
    `weight` names a column to draw in proportion to. With a seed, the same partitions give the same
    rows; with `row_id` too, any layout and any engine do. `replace` gives k independent draws.

    Runs at once and keeps the result on the executors, so every action sees the same rows. A plain
    sample of up to 20,000 rows reads the input once. Any other counts first, reading only the
    columns that are named here.

    >>> from pyspark.sql import SparkSession
    >>> numbers = SparkSession.builder.getOrCreate().range(1000)
    >>> sample(numbers, 10, seed=7).count()
    10
    """
    options = Options(k, seed, weight, row_id, replace, grouped=by is not None)
    return _sample(df, options.seeded(), by)


def sample_with_counts(
    df: DataFrame, options: Options, by: Names | None = None
) -> tuple[DataFrame, DataFrame]:
    """The sample, and a lazy DataFrame that counts the input again to give one row per group.

    Its columns are the keys, then `seen`, `population` (which leaves out weight 0) and `sampled`.
    Read them by position, since a key may have one of those names. Without groups it has one row.
    """
    options = options.seeded()
    chosen = _sample(df, options, by)
    columns = Columns(df, options, by)
    offered = columns.rows().select("group", "weight")
    taken = Columns(chosen, options, by).rows().select("group", F.lit(1).alias("taken"))
    both = offered.unionByName(taken, allowMissingColumns=True)
    counts = F.count("weight"), F.count(F.when(F.col("weight") > 0, 1)), F.count("taken")
    names = [*(key.name for key in columns.keys), "seen", "population", "sampled"]
    if not columns.keys:
        return chosen, both.agg(*counts).toDF(*names)
    totals = both.groupBy("group").agg(*counts).toDF("group", "a", "b", "c")
    return chosen, totals.select("group.*", "a", "b", "c").toDF(*names)


def _sample(df: DataFrame, options: Options, by: Names | None) -> DataFrame:
    # By attribute, because before Spark 4 the DataFrame of Spark Connect is an unrelated class.
    if not hasattr(type(df), "isStreaming"):
        raise TypeError(
            f"sample takes a Spark DataFrame, not a {type(df).__name__}; "
            "for an RDD, use shardsample.spark.aggregate"
        )
    if df.isStreaming:
        raise ValueError(
            "cannot sample a streaming DataFrame, which has no end; "
            "sample each batch in foreachBatch, or the table that the stream writes"
        )
    columns = Columns(df, options, by)
    allocation = Allocation(df.sparkSession, options, columns.keys)
    storage = Storage(df.sparkSession)
    attempts = 0
    while True:
        try:
            return columns.restore_names(draw(columns, options, allocation, storage))
        except Exception as error:
            # Spark cannot recompute a checkpoint that an executor took with it, but we can.
            attempts += 1
            if attempts == _ATTEMPTS or not is_lost_checkpoint(error):
                raise
        finally:
            storage.release()
