"""The steps inside a DataFrame's sample, at the edges that a whole sample seldom reaches."""

import pytest
from pyspark.sql import functions as F

from shardsample.core.options import Options
from shardsample.spark import bars
from shardsample.spark.columns import Columns
from shardsample.spark.ranks import Histogram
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


@pytest.mark.parametrize("groups", [2, 20])
def test_few_more_rows_are_kept_than_are_wanted(spark, groups):
    df = spark.range(0, 10_000 * groups, 1, 2).selectExpr(f"id % {groups} AS g")
    rows = Columns(df, Options(5000, seed=1, grouped=True), "g").rows()
    census = bars.take_census(rows, weighted=False).withColumn("size", F.lit(5000))
    kept = (
        bars.contenders(rows, bars.set_bars(census, 1.0), True).groupBy("group").count().collect()
    )
    assert len(kept) == groups
    # 5,718 are expected, give or take 50.
    assert all(5000 <= count < 6200 for _, count in kept)
