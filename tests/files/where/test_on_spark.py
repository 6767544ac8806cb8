"""A condition means the same as a Spark column as it does on Arrow's."""

import datetime as dt
from contextlib import contextmanager
from decimal import Decimal
from random import Random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files import InputError, where
from shardsample_jobs.spark_readers import conditions
from tests.files.where import random_conditions

pytestmark = pytest.mark.deployment

TYPED = [
    "big * big > 85070591730234615847396907784232501248",
    "big + 1 > big and big < 1e30",
    "wide - 0.001 = 10000000000000000000000",
    "small % 0 is null and ratio % 0 = 'NaN'",
    "small / 0 > 1e300 or 1 / -ratio < -1e300",
    "price in (0.1, 0.205, 1e20) or price >= '2.985'",
    "day < seen_at and seen_at <= '2024-02-28 13:00:00.0000005+01:00'",
    "local = seen_at and local > date '2024-02-28'",
    "narrow = 0.1",
    "ratio" + " / 2 % 7" * 15 + " > 1e-5",
    "1 / (2 / (3 % (ratio / small))) > 1",
]
CELLS = {
    "n": ["1", " +1.50 ", "NA", None, "15e-1", "9007199254740993", "9007199254740992", "-.5"],
    "t": [
        *("2024-02-28", "2024-2-28T01:30+01:30", "2024-02-28 00:00:00.000000001", "null", None),
        *("2024-02-27 19:00:00-0500", "0001-01-01 00:00:00Z", "2024-02-28 10"),
    ],
    "b": ["true", "F", "1", "no", None, "N/A", "Yes", "0"],
    "w": ["1.0", "b", "NA", "x", "1.5", "9007199254740992", "a", None],
}
UNTYPED = [
    "n = 1.5 or n > 9007199254740992",
    "n % 10 = 3 or n * 0.1 + 0.2 = 0.3",
    "n is null or n / 2 < 0",
    "t = date '2024-02-28'",
    "t > timestamp '2024-02-28 00:00:00'",
    "not b",
    "n <= w",
    "n = w or w like '_'",
]


@contextmanager
def settings(spark, ansi):
    wanted = {"spark.sql.ansi.enabled": ansi, "spark.sql.session.timeZone": "Asia/Kathmandu"}
    before = {name: spark.conf.get(name) for name in wanted}
    try:
        for name, value in wanted.items():
            spark.conf.set(name, value)
        yield
    finally:
        for name, value in before.items():
            spark.conf.set(name, value)


def frame(spark, rows, tmp_path):
    pq.write_table(rows, tmp_path / "rows.parquet")
    return spark.read.parquet(str(tmp_path / "rows.parquet"))


def check(df, rows, texts, untyped):
    cells = rows.column_names if untyped else ()
    parsed = list(map(where.parse, texts))
    built = [conditions.column(c, df, df.__getitem__, cells) for c in parsed]
    found = np.array(df.select(*(c.alias(f"c{n}") for n, c in enumerate(built))).collect(), bool)
    columns = {name: rows[name] for name in rows.column_names}
    for condition, outcomes in zip(parsed, found.T, strict=True):
        expected = condition.matches(columns, len(rows), cells)
        assert outcomes.tolist() == expected.tolist(), condition


@pytest.mark.parametrize("ansi", ["true", "false"])
def test_spark_finds_the_same_rows(spark, tmp_path, ansi):
    random = Random(ansi)
    rows = random_conditions.table(random, 40)
    rows = rows.append_column("local", rows["seen_at"].cast(pa.timestamp("us")))
    rows = rows.append_column("narrow", pa.array([0.1, 0.2] * 20, pa.float32()))
    texts = [random_conditions.condition(random, 1) for _ in range(15)]
    with settings(spark, ansi):
        check(frame(spark, rows, tmp_path), rows, TYPED + texts, untyped=False)
        check(frame(spark, pa.table(CELLS), tmp_path), pa.table(CELLS), UNTYPED, untyped=True)


def test_spark_prunes_by_a_plain_comparison(spark, tmp_path):
    rows = pa.table({"day": [dt.date(2024, 1, 1)], "n": [1], "price": [Decimal("1.50")]})
    df = frame(spark, rows, tmp_path)
    condition = where.parse("day >= '2024-01-01' and n < 2.5 and price = 1.5")
    kept = df.where(conditions.column(condition, df, df.__getitem__))
    pushed = kept._jdf.queryExecution().executedPlan().collectLeaves().head().metadata()
    for part in "GreaterThanOrEqual(day,2024-01-01)", "LessThanOrEqual(n,2)", "EqualTo(price,1.50)":
        assert part in pushed.apply("PushedFilters")


@pytest.mark.parametrize("kind", [pa.float32(), pa.float64()])
def test_statistics_hide_no_nan_and_no_negative_zero(spark, tmp_path, kind):
    rows = pa.table({"id": [0, 1, 2], "x": pa.array([1, float("nan"), -0.0], kind)})
    df = frame(spark, rows, tmp_path)
    cases = {"x = 0": [2], "x > 5": [1], "x in (0, 7)": [2], "x = 'NaN'": [1], "x >= 0": [0, 1, 2]}
    for text, expected in cases.items():
        kept = df.where(conditions.column(where.parse(text), df, df.__getitem__))
        assert [row.id for row in kept.collect()] == expected, text


@pytest.mark.newest
def test_text_follows_its_collation(spark):
    df = spark.sql("SELECT s COLLATE UTF8_LCASE AS s FROM VALUES ('a'), ('A'), ('b') AS t(s)")
    assert df.where(conditions.column(where.parse("s = 'a'"), df, df.__getitem__)).count() == 2


def test_spark_refuses_what_it_cannot_judge(spark, tmp_path):
    df = frame(spark, pa.table({"n": ["1", "1O"], "big": [2**62, 1]}), tmp_path)

    def count(text, untyped):
        built = conditions.column(where.parse(text), df, df.__getitem__, untyped)
        return df.where(built).count()

    with pytest.raises(InputError, match=r"cannot compare column 'n' \(string\) with 0"):
        count("n > 0", ())
    with pytest.raises(Exception, match="where: '1O' in column 'n' is not a number"):
        count("big = 1 or n > 0", ["n"])
    with pytest.raises(Exception, match="more than the 38 digits"):
        count("big * big * big > 0", ())
    with pytest.raises(InputError, match="at most 4 divisors inside one another"):
        count("big / (" * 25 + "big" + ")" * 25 + " > 0", ())
