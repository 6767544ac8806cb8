"""Spark: `aggregate` on lines of text, and DataFrame samples and splits, against Spark's own."""

import os
import sys
from functools import partial
from tempfile import TemporaryDirectory

from benchmarks import data
from benchmarks.contest import Contest, Entry

SHIP_MODES = 7
# Spark compiles a query again for each new seed of `rand`. One seed spares the peers that.
SEED = 1
ROW_ID = ["l_orderkey", "l_linenumber"]
LINES = data.CSV_ROWS + 4  # Each file has a header.


def _session(memory: str):
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    os.environ["PYSPARK_PYTHON"] = sys.executable
    from pyspark.sql import SparkSession

    settings = {"spark.driver.memory": memory, "spark.ui.enabled": "false"}
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()


def _on_lines(work):
    lines = _session("4g").sparkContext.textFile(str(data.CSV))
    work(lines.context.parallelize(lines.take(10_000), 4))
    return lambda: work(lines)


def _aggregate(lines) -> int:
    from shardsample.spark import aggregate

    return len(aggregate(lines, 1000).sample())


def _on_table(query, memory: str = "4g", folder=data.PARQUET):
    from pyspark.sql import functions as F

    def size(result) -> int:
        # A hash of every column, or Spark would not read them.
        return result.agg(F.count("*"), F.max(F.xxhash64(*result.columns))).first()[0]

    spark = _session(memory)
    table = spark.read.parquet(str(folder))
    # Every entry gets the same warm-up: a scan of one file, then its own query on a few rows.
    size(_scan(spark.read.parquet(str(data.EIGHTH)), F))
    size(query(table.limit(50_000).localCheckpoint(), F))
    return lambda: size(query(table, F))


def _to_the_driver(work):
    spark = _session("4g")
    table = spark.read.parquet(str(data.PARQUET))
    work(spark.read.parquet(str(data.EIGHTH)))
    return lambda: work(table)


def _collected(table) -> int:
    from shardsample.spark import sample

    return len(sample(table, 1000).collect())


def _ours(table, F, k: int, **options):
    from shardsample.spark import sample

    return sample(table, k, **options)


def _scan(table, F):
    """Reads every column, and keeps a thousand rows."""
    return table.filter(F.rand(SEED) < 0.0001).orderBy(F.rand(SEED + 100)).limit(1000)


def _scan_after_weights(table, F):
    """Reads the weights alone first, as a threshold needs."""
    table.agg(F.sum(F.col("l_quantity").cast("double"))).first()
    return _scan(table, F)


def _sorted(table, F, k: int):
    return table.orderBy(F.rand(SEED)).limit(k)


def _sorted_by_weight(table, F):
    return table.orderBy(-F.log(F.rand(SEED)) / F.col("l_quantity")).limit(1000)


def _min_by(table, F):
    rows = F.min_by(F.struct(*table.columns), "u", 100).alias("rows")
    return (
        table.withColumn("u", F.rand(SEED)).groupBy("l_shipmode").agg(rows).select(F.inline("rows"))
    )


def _entry(name: str, size: int, query, folder=data.PARQUET, **options) -> Entry:
    return Entry(name, size, partial(_on_table, partial(query, **options), folder=folder))


def _on_parts(splitter):
    """Times a split into 20% and 80%, with both parts written as Parquet."""
    spark = _session("4g")
    table = spark.read.parquet(str(data.EIGHTH))

    def write(rows) -> int:
        with TemporaryDirectory() as folder:
            for number, part in enumerate(splitter(rows)):
                part.write.parquet(f"{folder}/{number}")
            return spark.read.parquet(f"{folder}/*").count()

    write(table.limit(50_000).localCheckpoint())
    return lambda: write(table)


def _split(table, **options):
    from shardsample import Percent
    from shardsample.spark import split

    return split(table, {"test": Percent(20)}, seed=SEED, by="l_shipmode", **options).values()


def _split_by_window(table):
    from pyspark.sql import Window
    from pyspark.sql import functions as F

    group = Window.partitionBy("l_shipmode")
    place = F.row_number().over(group.orderBy(F.xxhash64(F.lit(SEED), *ROW_ID)))
    marked = table.withColumn("test", place <= F.round(0.2 * F.count("*").over(group)))
    return [marked.filter(test).drop("test") for test in ("test", "NOT test")]


def _split_entry(name: str, splitter) -> Entry:
    return Entry(name, data.EIGHTH_ROWS, partial(_on_parts, splitter))


CONTESTS = [
    Contest(
        "aggregate, 6M lines",
        Entry("aggregate", 1000, partial(_on_lines, _aggregate)),
        [Entry("takeSample", 1000, partial(_on_lines, lambda r: len(r.takeSample(False, 1000))))],
        [Entry("count", LINES, partial(_on_lines, lambda lines: lines.count()))],
    ),
    Contest(
        "DataFrame, 30M rows",
        _entry("sample", 1000, _ours, k=1000),
        [_entry("orderBy(rand()).limit(k)", 1000, _sorted, k=1000)],
        [_entry("a filtered scan", 1000, _scan)],
    ),
    Contest(
        "aggregate, a DataFrame of 30M rows",
        Entry("aggregate", 1000, partial(_to_the_driver, _aggregate)),
        [Entry("sample(df, k).collect()", 1000, partial(_to_the_driver, _collected))],
    ),
    Contest(
        "DataFrame, k = 1,000,000",
        _entry("sample", 10**6, _ours, k=10**6),
        [_entry("orderBy(rand()).limit(k)", 10**6, _sorted, k=10**6)],
    ),
    Contest(
        "DataFrame, 100 from each of 7 groups",
        _entry("sample(by=)", 100 * SHIP_MODES, _ours, k=100, by="l_shipmode"),
        # A `row_number` window takes more than twice as long as this.
        [_entry("min_by(.., k)", 100 * SHIP_MODES, _min_by)],
    ),
    Contest(
        "DataFrame, weighted",
        _entry("sample(weight=)", 1000, _ours, k=1000, weight="l_quantity"),
        [_entry("orderBy(-log(rand())/w).limit(k)", 1000, _sorted_by_weight)],
        [_entry("a sum of the weights, then a filtered scan", 1000, _scan_after_weights)],
    ),
    Contest(
        "DataFrame, 30M rows in 1,000 files, k = 100",
        _entry("sample", 100, _ours, data.MANY_FILES, k=100),
        [_entry("orderBy(rand()).limit(k)", 100, _sorted, data.MANY_FILES, k=100)],
    ),
    Contest(
        "DataFrame, a stratified split of 3.75M rows by row id, written out",
        _split_entry("split(by=, row_id=)", partial(_split, row_id=ROW_ID)),
        [_split_entry("row_number window", _split_by_window)],
        [_split_entry("randomSplit", lambda table: table.randomSplit([0.2, 0.8], SEED))],
    ),
    Contest(
        "DataFrame, the same split without row ids",
        _split_entry("split(by=)", _split),
    ),
    Contest(
        "DataFrame, 5M of 30M rows in 1 GB of driver memory",
        Entry("sample", 5 * 10**6, partial(_on_table, partial(_ours, k=5 * 10**6), "1g")),
        once=True,
    ),
]
