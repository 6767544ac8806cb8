"""An input that could give other rows is stored, so that no row falls in two parts."""

import pytest
from pyspark.sql import Window
from pyspark.sql import functions as F

from shardsample import Percent
from shardsample.design.design import Design
from shardsample.spark import columns as c
from shardsample.spark import split
from shardsample.spark.dataset import Dataset
from shardsample.spark.storage import Storage
from tests.spark.frames import ids


def wide(df):
    """More columns than Spark shows in the text of a plan."""
    return df.withColumns({f"c{n}": F.xxhash64("id", F.lit(n)) for n in range(30)})


def is_trusted(df, by=None):
    return Dataset(df, Design.of(0, grouped=by is not None), by).is_deterministic()


def test_ids_that_are_made_beyond_the_text_of_the_plan_do_not_leak(session):
    df = wide(session.range(0, 6000, 1, 4)).repartition("id")
    df = df.withColumn("rid", F.monotonically_increasing_id())
    # Spark joins partitions by their bytes, so it numbers the rows by the columns that are read.
    session.conf.set("spark.sql.adaptive.coalescePartitions.minPartitionSize", "100kb")
    try:
        narrow = set(df.select("id", "rid").collect())
        assert narrow != {(row.id, row.rid) for row in df.collect()}
        parts = split(df, {"test": Percent(20)}, seed=1, row_id="rid")
        train, test = [row.id for row in parts["rest"].collect()], ids(parts["test"])
    finally:
        session.conf.unset("spark.sql.adaptive.coalescePartitions.minPartitionSize")
    assert (len(test), sorted(test + train)) == (1200, [*range(6000)])


@pytest.mark.parametrize("widen", [lambda df: df, wide], ids=["narrow", "wide"])
def test_what_can_change_is_never_trusted(session, widen):
    df = widen(session.range(10))
    df.createOrReplaceTempView("numbers")
    restless = F.udf(lambda n: n, "long", useArrow=False).asNondeterministic()
    session.udf.register("restless", restless)
    values = ["rand(1)", "uuid()", "spark_partition_id()", "localtimestamp()", "current_date"]
    values += ["unix_timestamp()", "java_method('java.util.UUID', 'randomUUID')", "restless(id)"]
    values += [
        "(SELECT max(id) FROM numbers WHERE rand() < 0.5)",
        "(SELECT id FROM numbers LIMIT 1)",
    ]
    totals = ["first_value(id)", "last_value(id)", "mode(id)", "any_value(id)", "array_agg(id)"]
    totals += ["max_by(id, 1)", "approx_percentile(id, 0.5)"]
    totals += ["listagg(string(id))"] * hasattr(F, "listagg")
    frames = {
        **{value: df.selectExpr("*", f"{value} AS x") for value in values},
        **{total: df.groupBy(df.columns).agg(F.expr(total).alias("x")) for total in totals},
        "udf": df.withColumn("x", restless("id")),
        "limit": df.limit(5),
        "sample": df.sample(0.5, 1),
        "window": df.withColumn("x", F.row_number().over(Window.orderBy(F.col("id") % 2))),
        "duplicates": df.dropDuplicates(["id"]),
        "a function of batches": df.mapInArrow(lambda batches: batches, df.schema),
    }
    assert [name for name, frame in frames.items() if is_trusted(frame)] == []
    assert not is_trusted(df, by=F.rand() < 0.5)


def test_ordinary_plans_are_trusted(session, tmp_path):
    wide(session.range(10)).write.parquet(str(tmp_path / "table"))
    table = session.read.parquet(str(tmp_path / "table"))
    df = table.select("id", F.upper(F.col("c1").cast("string")).alias("t"))
    df.createOrReplaceTempView("names")
    frames = {
        "a wide table": table.filter("c29 > 3 AND c1 IN (1, 2)"),
        "a join": df.join(F.broadcast(session.range(5)), "id").repartition(2).orderBy("t"),
        "totals": df.groupBy("t").agg(F.count("*"), F.avg("id"), F.max("id")),
        "a union": df.union(session.createDataFrame([(1, "a")], df.schema)),
        "sql": session.sql(
            "WITH a AS (SELECT DISTINCT id, explode(array(1, 2)) FROM names) "
            "SELECT * FROM a WHERE id IN (SELECT id FROM names)"
        ),
    }
    assert [name for name, frame in frames.items() if not is_trusted(frame)] == []


def test_classic_spark_vouches_for_any_function_in_a_plan_of_any_width(spark):
    same = F.udf(lambda n: n, "long", useArrow=False)
    assert is_trusted(wide(spark.range(10)).withColumn("x", F.factorial(same("id"))))


def test_under_speculation_a_task_that_runs_again_loses_and_doubles_no_row(spark):
    storage = Storage(spark, None)
    storage._speculates = True

    def mixed(shuffle):
        """One reader has the first attempt's output, and the others a later one's."""
        found = []
        for order, reads in [(F.asc("id"), "reader = 0"), (F.desc("id"), "reader > 0")]:
            df = spark.range(0, 600, 1, 6).sortWithinPartitions(order)
            rows = shuffle(Dataset(df, Design.of(0), None).rows())
            found += ids(rows.withColumn("reader", F.spark_partition_id()).filter(reads))
        return sorted(found)

    spark.conf.set("spark.sql.adaptive.enabled", "false")
    try:
        assert mixed(storage.settle) == [*range(600)]
        assert mixed(lambda rows: rows.repartition(c.POSITION)) != [*range(600)]
    finally:
        spark.conf.unset("spark.sql.adaptive.enabled")
