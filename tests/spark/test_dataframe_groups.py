"""Samples per group. Each group is one trial, so one query gives thousands."""

import datetime
import math
import random
import re
from decimal import Decimal

import numpy as np
import pytest
from pyspark.sql import functions as F

from shardsample import Balanced, Proportional
from shardsample.design.allocations import unmatched_warning
from shardsample.spark import sample
from tests.spark.frames import by_group, noted, sizes, skewed, trials
from tests.uniformity import (
    assert_chances,
    assert_uniform,
    rejected,
    replacement_chances,
    weighted_chances,
)


def test_every_subset_is_equally_likely_under_one_seed(session):
    chosen = by_group(sample(trials(session, 3000, 0, 2, 8), 2, seed=1, by="trial"))
    assert len(chosen) == 3000
    assert_uniform(chosen.values(), range(10), 2)


def test_one_from_each_partition_is_rejected(spark):
    picks = trials(spark, 3000, 0, 2, 8).groupBy("trial", F.spark_partition_id())
    chosen = by_group(picks.agg(F.min_by("item", F.xxhash64("trial", "item")).alias("item")))
    with rejected():
        assert_uniform(chosen.values(), range(10), 2)


def test_groups_that_are_thinned_in_the_scan_stay_uniform(session):
    chosen = by_group(sample(trials(session, 300, 0, 500, 1500), 1, by="trial"))
    assert_uniform(([item // 200] for (item,) in chosen.values()), range(10), 1)


def test_draws_with_replacement_are_independent(session):
    df = trials(session, 3000, 0, 1, 3)
    chosen = by_group(sample(df, 3, by="trial", replace=True)).values()
    assert_chances(chosen, replacement_chances(range(4), 3))
    with rejected():
        # Drawing with replacement from a finished sample of three repeats rows too often.
        redrawn = (random.choices(random.sample(range(4), 3), k=3) for _ in chosen)
        assert_chances(redrawn, replacement_chances(range(4), 3))


def test_weighted_pairs_have_their_exact_chances_at_every_scale(session):
    weights, scales = [4.0, 2.0, 0.5, 0.0, 1.0], [1e-310, 1e-290, 1.0, 1e300, 1e307]
    weight = F.array(*map(F.lit, weights))[F.col("item").cast("int")]
    scale = F.array(*map(F.lit, scales))[(F.col("trial") % 5).cast("int")]
    df = trials(session, 10_000, 1, 0, 4).withColumn("w", weight * scale)
    chosen = by_group(sample(df, 2, by="trial", weight="w"))
    for first in range(5):
        pairs = [chosen[trial] for trial in range(first, 10_000, 5)]
        assert_chances(pairs, weighted_chances(dict(enumerate(weights)), 2))
    with rejected():
        steeper = {item: weight**1.5 for item, weight in enumerate(weights)}
        assert_chances(chosen.values(), weighted_chances(steeper, 2))


def test_null_nan_and_zero_keys_are_one_group_each(session):
    keys = "array(1D, NULL, double('nan'), -double('nan'), 0D, -double('0'))[int(id % 6)] AS x"
    df = session.range(0, 6000, 1, 3).selectExpr(keys, "if(id < 3000, NULL, 'a') AS s")
    for k, size in [(1, 1), (Balanced(10**6), 500)]:
        counts = sample(df, k, by=["x", "s"]).groupBy("x", "s").count().collect()
        assert [row[2] for row in counts] == [size] * 8


@pytest.mark.parametrize(
    ("k", "replace", "expected"),
    [
        (Proportional(10**18), False, {0: 1, 1: 5, 2: 1000}),
        (Proportional(2012), True, {0: 2, 1: 10, 2: 2000}),
        ({0: 4, 1: 0, 2: 2, 7: 1}, True, {0: 4, 2: 2}),
    ],
)
def test_sizes_for_groups_of_1_5_and_1000(session, k, replace, expected):
    df = session.range(1006).selectExpr("int(id > 0) + int(id > 5) AS g")
    assert sizes(sample(df, k, by="g", replace=replace), "g") == expected


def test_equal_remainders_are_settled_by_lot(session):
    chosen = by_group(sample(trials(session, 4000, 1, 1), Proportional(2000), by="trial"))
    assert sum(map(len, chosen.values())) == len(chosen) == 2000
    assert_uniform(([trial // 500] for trial in chosen), range(8), 1)
    with rejected():
        assert_uniform(([trial // 500] for trial in range(2000)), range(8), 1)


def test_a_mapping_matches_keys_as_python_does(session):
    df = session.range(40).selectExpr(
        "tinyint(id % 4) AS i",
        "CAST(1.5 AS DECIMAL(4, 2)) AS d",
        "DATE'2026-01-02' AS day",
        "double('nan') AS x",
        "string(NULL) AS s",
    )
    day = datetime.date(2026, 1, 2)
    listed = {
        (np.int64(0), 1.5, np.datetime64(day), math.nan, None): 1,
        (1.0, Decimal("1.500"), day, math.nan, None): 2,
        # No row has any of these.
        ("2", 1.5, day, math.nan, None): 3,
        (2.5, 1.5, day, math.nan, None): 3,
        (258, 1.5, day, math.nan, None): 3,
        (3, 1.501, day, math.nan, None): 3,
    }
    with noted() as notes:
        assert sizes(sample(df, listed, by=df.columns), "i") == {0: 1, 1: 2}
    unlisted, unmatched = notes
    assert re.search(r"do not list every group, such as \([23], Decimal", unlisted)
    assert unmatched == unmatched_warning([*listed][2:])


@pytest.mark.deployment
def test_groups_follow_the_columns_collation(session):
    text = "array('a', 'A', 'b')[int(id % 3)]"
    collated = session.version >= "4"
    df = session.range(3000).selectExpr(f"{text} {'COLLATE UTF8_LCASE' * collated} AS g")
    assert sample(df, 2, by="g").count() == (4 if collated else 6)
    if collated:
        with pytest.raises(ValueError, match="one group twice"):
            sample(df, {"a": 1, "A": 2}, by="g")


def test_a_key_that_is_not_utf8_is_not_taken_for_its_repaired_twin(session):
    key = "string(if(id < 10000, X'636166E9', X'636166EFBFBD')) AS g"
    chosen = sample(session.range(0, 10_020, 1, 2).selectExpr(key), 10, by="g")
    assert sizes(chosen, F.hex("g")) == {"636166E9": 10, "636166EFBFBD": 10}


def test_a_char_key_is_not_taken_for_its_unpadded_twin(session):
    session.sql("CREATE TABLE padded (g CHAR(4)) USING parquet")
    try:
        session.sql("INSERT INTO padded SELECT 'ab' FROM range(20)")
        df = session.table("padded").union(session.range(10_000).selectExpr("'ab' AS g"))
        assert sizes(sample(df, 10, by="g"), "g") == {"ab": 10, "ab  ": 10}
    finally:
        session.sql("DROP TABLE padded")


@pytest.mark.deployment
def test_a_large_sample_of_one_group_with_99_percent_of_the_rows(session):
    df = skewed(session, 100, 99_900).selectExpr("if(id % 100 = 0, id % 1000, -1) AS g", "id")
    chosen = sample(df, 40_000, by="g")
    assert sizes(chosen.distinct(), "g") == {-1: 40_000, **dict.fromkeys(range(0, 1000, 100), 100)}
    assert max(sizes(chosen, F.spark_partition_id()).values()) < 30_000


@pytest.mark.deployment
def test_a_million_groups_stay_off_the_driver(spark):
    # The session's limit on results is 16 MB, which these keys alone would exceed.
    df = spark.range(0, 1_100_000, 1, 2).selectExpr("xxhash64(id % 1000000) AS a", "a + 0 AS b")
    assert sample(df, 1, by=["a", "b"]).count() == 1_000_000
