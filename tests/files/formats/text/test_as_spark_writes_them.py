"""CSV and JSON that real Spark writes with its defaults, counted and grouped as Spark does."""

import json
from pathlib import Path

import pytest

from tests.command import job, refusal

pytestmark = pytest.mark.usefixtures("here")

# No value begins or ends with white space, which Spark trims as it writes CSV.
AWKWARD = [
    *('pipe 5"', '"', '""', 'say "hi", twice', '5"\nand more', '"first', '{"a": "b\\"c"}'),
    *("C:\\", "C:\\dir\\,", "\\\\host\\share", '\\"', "a\\nb", 'ends in \\"\\'),
    *("a,b", ",", "two\nlines", "a\rb", "tab\there", "a;b|c", "#hash", "it's"),
    *("null", "NA", "007", "é日本😀", "x\u2028y", "Total", None),
]
SUFFIXES = {
    "none": "",
    "gzip": ".gz",
    "bzip2": ".bz2",
    "deflate": ".deflate",
    "snappy": ".snappy",
    "lz4": ".lz4",
}


@pytest.fixture(scope="module")
def frame(spark):
    """Built from literals, so that no Python worker has to start."""
    from pyspark.sql import functions as F

    values = F.array(*map(F.lit, AWKWARD))
    index = (F.abs(F.hash("id")) % len(AWKWARD)).cast("int")
    # The value is also a row's last field, where a backslash stands before the line end.
    rows = spark.range(600, numPartitions=3).select("id", values[index].alias("a"))
    return rows.withColumn("b", F.col("a"))


@pytest.fixture(scope="module")
def counts(frame):
    found = dict(map(tuple, frame.groupBy("a").count().collect()))
    assert set(found) == set(AWKWARD)
    return found


def groups(*arguments, engine=None):
    result = job(*arguments, "-k", 1, "--summary", "summary.json", engine=engine)
    assert result.err.count("\n") == 1, result.err
    found = json.loads(Path("summary.json").read_text())["groups"]
    return {next(iter(group["key"].values())): group["seen"] for group in found}


@pytest.mark.parametrize("codec", SUFFIXES)
@pytest.mark.parametrize("kind", ["csv", "json"])
def test_with_each_codec(here, frame, counts, kind, codec):
    frame.write.option("compression", codec).format(kind).save(str(here / "in"))
    assert len(list(here.glob(f"in/part-*.{kind}{SUFFIXES[codec]}"))) == 3
    flags, columns = (["--no-header"], "23") if kind == "csv" else ([], "ab")
    assert "of 600 records" in job("in", "-k", 5, *flags).err
    for column in columns:
        assert groups("in", "--by", column, *flags, "--split-size", 200) == counts


def test_with_a_header_on_every_engine(here, frame, counts, engine):
    frame.write.csv(str(here / "in"), header=True)
    assert groups("in", "--by", "b", "--split-size", 500, engine=engine) == counts


def test_spark_reads_the_sample_back(here, spark, frame):
    frame.write.csv(str(here / "in"), header=True)
    job("in", "-k", 600, "-o", "sample.csv")
    read = spark.read.csv([str(here / "in")], header=True, multiLine=True).collect()
    again = spark.read.csv(str(here / "sample.csv"), header=True, multiLine=True).collect()
    assert len(again) == 600
    assert set(again) == set(read)


def test_parts_without_a_header_name_the_flag(here, frame):
    frame.write.csv(str(here / "in"))
    assert "give --no-header" in refusal("in", "-k", 5)


def test_a_late_backslash_names_the_flag(here, spark, frame, counts):
    plain = spark.range(9000).selectExpr("id", "'plain' AS a", "'plain' AS b")
    plain.union(frame).coalesce(1).write.csv(str(here / "in"), header=True)
    assert "--escape '\\'" in refusal("in", "-k", 5)
    assert groups("in", "--by", "a", "--escape", "\\") == {**counts, "plain": 9000}
