"""Samples of a whole DataFrame: their size, their schema and their evenness."""

from collections import Counter
from fractions import Fraction
from itertools import product
from math import perm

import pytest
from pyspark.sql import functions as F
from scipy.stats import binom

from shardsample import Balanced
from shardsample.spark import aggregate_by_key, sample
from shardsample.spark.ranks import MODEST
from tests.spark.frames import ids, skewed
from tests.uniformity import assert_distribution, rejected

SHARDS = (0, 3, 9_997, 40_000, 40_000)
ROWS = sum(SHARDS)


def assert_even(chosen, k):
    """Tally which rows of each trio were chosen: two lie at one place in their partitions."""
    chosen = set(chosen)
    assert len(chosen) == k
    trios = [(row, row + 10_000, row + 50_000) for row in range(10_000)]
    trios += [(row, row + 1, row + 40_000) for row in range(20_000, 50_000, 2)]
    chances = {
        pattern: Fraction(perm(k, sum(pattern)) * perm(ROWS - k, 3 - sum(pattern)), perm(ROWS, 3))
        for pattern in product([False, True], repeat=3)
    }
    assert_distribution((tuple(row in chosen for row in trio) for trio in trios), chances)


@pytest.mark.parametrize("k", [MODEST, MODEST + 10_000])
def test_even_on_skewed_partitions(session, k):
    assert_even(ids(sample(skewed(session, *SHARDS), k)), k)


def test_partitions_that_share_a_stream_are_rejected(spark):
    index = F.monotonically_increasing_id().bitwiseAND(2**33 - 1)
    rows = skewed(spark, *SHARDS).withColumn("draw", F.xxhash64(index))
    with rejected():
        assert_even(ids(rows.orderBy("draw").limit(MODEST)), MODEST)


def test_seeds_and_partitions_give_unrelated_streams(session):
    def assert_unrelated(draw):
        picks = [set(ids(draw(session.range(0, 4000, 1, 2), seed))) for seed in (0, 1)]
        patterns = [
            tuple(row + start in chosen for chosen in picks for start in (0, 2000))
            for row in range(2000)
        ]
        assert_distribution(patterns, dict.fromkeys(product([False, True], repeat=4), 1 / 16))

    assert_unrelated(lambda df, seed: sample(df, 2000, seed=seed))
    with rejected():
        assert_unrelated(lambda df, seed: df.orderBy(F.rand(seed)).limit(2000))


@pytest.mark.parametrize(("n", "k"), [(3, 2), (0, 2), (5, 10**15), (0, 10**15), (5, 0)])
def test_size_with_mostly_empty_partitions(spark, n, k):
    chosen = ids(sample(spark.range(0, n, 1, 10), k))
    assert len(set(chosen)) == len(chosen) == min(n, k)


def test_a_large_sample_is_spread_even_from_one_partition(session):
    chosen = sample(session.range(0, 200_000, 1, 1), 100_000)
    counts = [row[1] for row in chosen.groupBy(F.spark_partition_id()).count().collect()]
    assert sum(counts) == chosen.distinct().count() == 100_000
    assert max(counts) < 70_000


def test_a_large_sample_that_is_spread_already_is_not_moved(spark):
    df = spark.range(0, 900_000, 1, 5).withColumn("home", F.spark_partition_id())
    chosen = sample(df, 500_000)
    assert chosen.filter(F.col("home") == F.spark_partition_id()).count() == 500_000


def test_the_driver_receives_no_rows(session):
    wide = session.range(0, 100_000, 1, 100).withColumn("text", F.repeat(F.sha1(F.hex("id")), 25))
    assert sample(wide, 1000).count() == 1000


def test_many_draws_with_replacement(session):
    n, k = 15_000, 30_000
    chances = {times: binom.pmf(times, k, 1 / n) for times in range(6)}
    chances[6] = binom.sf(5, k, 1 / n)

    def assert_binomial(chosen):
        assert len(chosen) == k
        counts = Counter(chosen)
        assert_distribution((min(counts[row], 6) for row in range(n)), chances)

    assert_binomial(ids(sample(skewed(session, 10, 0, n - 10), k, replace=True)))
    with rejected():
        assert_binomial([*range(n)] * 2)


@pytest.mark.parametrize("options", [{}, {"by": ["a.b", "GROUP"], "weight": "`w` x"}])
def test_every_type_and_name_survives(session, options):
    values = [
        *("id", "id % 2", "'x'", "id + 1", "1Y", "2S", "CAST(1.5 AS FLOAT)", "double('nan')"),
        *("12345678901234567890.123BD", "X'007f'", "true", "NULL", "DATE'0001-01-01'"),
        *("TIMESTAMP'2020-01-01 01:02:03.456789'", "TIMESTAMP_NTZ'2020-01-01 01:02:03'"),
        *("INTERVAL '3' DAY", "array(1, NULL)", "map('k', array(id))", "named_struct('a.b', id)"),
    ]
    if session.version >= "4":
        values += ["parse_json('{\"a\": 1}')", "'X' COLLATE UTF8_LCASE", "INTERVAL '3' MONTH"]
    names = ["twin", "a.b", "group", "`w` x", "twin", "Twin", "c0", "draw", "priority", "weight"]
    names += [f"é {n}" for n in range(len(values) - len(names))]
    df = session.range(6).selectExpr(*values).toDF(*names).withMetadata("draw", {"unit": "m"})

    def texts(frame):
        plain = frame.toDF(*(f"n{n}" for n in range(len(names))))
        return set(plain.select(*(F.col(n).cast("string") for n in plain.columns)).collect())

    chosen = sample(df, 2, **options)
    assert chosen.schema == df.schema
    rows = texts(chosen)
    assert len(rows) == (4 if options else 2)
    assert rows <= texts(df)


def test_mistakes_are_refused_before_any_row_is_read(session):
    df = session.range(1).selectExpr(
        "id", "1.5D AS x", "'a' AS s", "map(1, 2) AS m", "1 AS twin", "2 AS twin"
    )
    df = df.filter(F.raise_error("a row was read").isNull())
    for error, message, k, options in [
        (ValueError, "k must be 0 or more, not -1", -1, {}),
        (TypeError, "k must be a whole number", 0.5, {}),
        (TypeError, "seed must be a whole number", 1, {"seed": "7"}),
        (ValueError, "this sample has no groups", Balanced(1), {}),
        (ValueError, "cannot be combined with weight", 1, {"weight": "x", "replace": True}),
        (ValueError, "cannot be combined with row_id", 1, {"row_id": "id", "replace": True}),
        (ValueError, "no column 'nope'; the columns are", 1, {"by": "nope"}),
        (ValueError, "2 columns are named 'twin'", 1, {"by": "twin"}),
        (ValueError, "at least one column", 1, {"by": []}),
        (ValueError, "one value each", {1: 1}, {"by": ["id", "s"]}),
        (TypeError, "weight takes column names or Column expressions", 1, {"weight": len}),
        (ValueError, "no column 'x.y'", 1, {"weight": "x.y"}),
        (ValueError, "unit cannot be combined with weight", 1, {"unit": "id", "weight": "x"}),
        (ValueError, "unit cannot be combined with row_id", 1, {"unit": "id", "row_id": "id"}),
        (ValueError, "unit cannot be combined with replace", 1, {"unit": "id", "replace": True}),
        (TypeError, "store must be the URL or path of a folder", 1, {"store": True}),
        (TypeError, r"cannot group by map<int,int> \(column 'm'\)", 1, {"by": "m"}),
        (TypeError, r"a row id must be .* not double \(column 'x'\)", 1, {"row_id": "x"}),
        (ValueError, r"bad weight string \(column 's'\)", 1, {"weight": "s"}),
    ]:
        with pytest.raises(error, match=message):
            sample(df, k, **options)


def test_names_follow_the_case_setting(session):
    session.conf.set("spark.sql.caseSensitive", "true")
    try:
        with pytest.raises(ValueError, match="no column 'ID'"):
            sample(session.range(3), 1, by="ID")
    finally:
        session.conf.unset("spark.sql.caseSensitive")


def test_a_stream_is_refused(session):
    with pytest.raises(ValueError, match=r"streaming DataFrame.*foreachBatch"):
        sample(session.readStream.format("rate").load(), 1)


def test_aggregate_by_key_points_to_sample(session):
    with pytest.raises(TypeError, match=r"Spark Connect.*shardsample\.spark\.sample"):
        aggregate_by_key(session.range(3), 1)
