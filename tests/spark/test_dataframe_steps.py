"""The steps inside a DataFrame's sample, at the edges that a whole sample seldom reaches."""

import numpy as np
import pytest
from pyspark.sql import functions as F
from scipy.stats import binom

from shardsample.core.options import Options
from shardsample.spark import bars, contenders
from shardsample.spark.columns import Columns
from shardsample.spark.cuts import Histogram, Margin
from tests.spark.frames import ids


def test_a_cut_may_fall_anywhere_in_a_slice(session):
    # Three slices of two rows each, and those two differ only in position.
    rows = session.range(0, 6, 1, 2).selectExpr(
        "id", "floor(id / 2) - 1D AS priority", "0L AS draw", "id AS position"
    )
    histogram = Histogram(rows, 6)
    assert (histogram.held, histogram.flawed) == (6, False)
    for size in range(1, 7):
        assert ids(histogram.best(size)) == [*range(size)]


def test_a_cut_between_distinct_draws_does_not_depend_on_position(spark, tmp_path):
    table = tmp_path / "rows.csv"
    table.write_text("0,0.0,0,1\n1,0.0,1,2\n")
    rows = spark.read.csv(str(table), "id long, priority double, draw long, position long")
    best = Histogram(rows, 2).best(1)
    table.write_text("1,0.0,1,1\n0,0.0,0,2\n")
    assert ids(best) == [0]


def test_a_margin_cuts_exactly_or_not_at_all(spark):
    # Evenly spaced draws. For k = 500 of 1,000 rows, the best 238 are counted and not sorted.
    step = 2**64 // 1000
    rows = spark.range(0, 1000, 1, 2).selectExpr(
        "id", f"(id - 500) * {step} + {step // 2} AS draw", "0L AS position"
    )
    assert ids(Margin(rows, 500, 1000).best(500)) == [*range(500)]
    assert ids(Margin(rows, 999, 1000).best(999)) == [*range(999)]
    # From too low a count, the best 499 and then the best 500 go unsorted.
    assert ids(Margin(rows, 500, 477).best(500)) == [*range(500)]
    assert Margin(rows, 500, 476).best(500) is None


@pytest.mark.parametrize("polled", [False, True])
@pytest.mark.parametrize("groups", [2, 20])
def test_few_more_rows_are_kept_than_are_wanted(spark, groups, polled):
    df = spark.range(0, 10_000 * groups, 1, 2).selectExpr(f"id % {groups} AS g")
    rows = Columns(df, Options(5000, seed=1, grouped=True), "g").rows()
    census = bars.take_census(rows, weighted=False).withColumn("size", F.lit(5000))
    limits = bars.from_poll(rows, 5000, 1.0) if polled else bars.from_census(census, False, 1.0)
    kept = contenders.under(rows, limits, False, True).groupBy("group").count().collect()
    assert len(kept) == groups
    # A census leaves 5,718, give or take 50, and a poll 6,190, give or take 190.
    assert all(5000 <= count < (7200 if polled else 6200) for _, count in kept)


@pytest.mark.parametrize("key", ["id % 8", "pmod(xxhash64(id), 8)", "pmod(hash(id), 8)"])
def test_a_poll_meets_buckets_of_the_row_number_evenly(spark, key):
    df = spark.range(0, 80_000, 1, 1).selectExpr(f"{key} AS g")
    rows = Columns(df, Options(5, seed=1, grouped=True), "g").rows()
    estimates = [row["population"] for row in bars.from_poll(rows, 5, 1.0).collect()]
    assert estimates == pytest.approx([10_000] * 8, rel=0.2)


@pytest.mark.parametrize("weight", [None, "w"])
def test_rows_too_few_for_a_bar_are_still_counted(spark, weight):
    rows = Columns(spark.range(1, 101).toDF("w"), Options(99, 1, weight), None).rows()
    assert bars.of_whole(rows, 99, weight is not None, 1.0) == (None, 100)


@pytest.mark.parametrize("k", [1, 2, 10, 100, 5000])
def test_a_poll_seldom_sets_a_bar_too_low(k):
    for population in np.geomspace(k + 1, 3000 * k, 30).astype(int):
        low, high = binom.interval(1 - 1e-12, population, 1 / 8)
        polled = np.arange(max(11, low), high + 1)
        share = np.minimum(1, bars.polled_share(polled, k))
        assert binom.pmf(polled, population, 1 / 8) @ binom.cdf(k - 1, population, share) < 2e-8
