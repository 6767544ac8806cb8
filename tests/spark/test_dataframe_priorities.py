"""Row ids and weights: a DataFrame must choose the very rows that the core does."""

import datetime
import math
import re

import pytest
from pyspark.sql import functions as F

from shardsample import Balanced, PriorityReservoir, Proportional
from shardsample.design import reservoirs
from shardsample.design.design import Design
from shardsample.design.keys import group_name
from shardsample.design.reservoirs import Filler
from shardsample.spark import sample
from shardsample.spark.ranks import MODEST
from tests.spark.frames import by_group, ids, sizes
from tests.uniformity import sizes_in_a_sample

WEIGHTS = [
    "1e-310 * (id % 9)",
    "1e307 * (id % 9)",
    "if(id < 30, 1e300, 1e-300)",
    "1 / (id + 1D) / (id + 1D)",
    "pow(10, id % 601 - 300)",
    "0D",
]


def from_core(items, k, seed, weights=None, row_ids=None):
    reservoir = PriorityReservoir(k, seed=seed)
    return sorted(reservoir.extend(items, weights, row_ids or items).sample())


@pytest.mark.parametrize(("k", "partitions", "seed"), [(10, 1, -(2**63)), (MODEST + 1, 5, 7)])
def test_ids_choose_the_same_rows_in_any_layout(session, k, partitions, seed):
    # Worst first, the order in which a shortcut by position would drop the best rows.
    order = F.xxhash64(F.lit(seed).cast("long"), F.col("id").cast("string")).desc()
    df = session.range(-100, 30_000, 1, partitions).sortWithinPartitions(order)
    assert ids(sample(df, k, seed=seed, row_id="id")) == from_core(range(-100, 30_000), k, seed)


def test_an_id_of_several_columns_and_types(session):
    collation = "COLLATE UTF8_LCASE" * (session.version >= "4")
    df = session.range(100).selectExpr(
        "id",
        f"concat('É', id % 7) {collation} AS s",
        "X'00ff' AS b",
        "date_add(DATE'0999-12-01', int(id)) AS d",
    )
    start = datetime.date(999, 12, 1)
    row_ids = [(f"É{n % 7}", b"\0\xff", start + datetime.timedelta(n)) for n in range(100)]
    chosen = sample(df, 10, seed=3, row_id=["s", "b", "d"])
    assert ids(chosen) == from_core(range(100), 10, 3, row_ids=row_ids)


def test_weights_of_any_scale_and_skew_choose_as_the_core_does(session):
    weight = f"array({', '.join(WEIGHTS)})[int(id % 6)] AS w"
    df = session.range(0, 36_000, 1, 3).selectExpr("id", "id % 6 AS g", weight)
    rows = df.collect()
    expected = {
        g: from_core([r.id for r in rows[g::6]], 20, 1, [r.w for r in rows[g::6]]) for g in range(5)
    }
    assert by_group(sample(df, 20, 1, by="g", weight="w", row_id="id"), "g", "id") == expected


@pytest.mark.deployment
@pytest.mark.parametrize("weight", WEIGHTS[2:])
def test_a_large_weighted_sample_chooses_as_the_core_does(spark, weight):
    df = spark.range(0, 60_000, 1, 7).selectExpr("id", f"{weight} AS w")
    expected = from_core(range(60_000), MODEST + 1, 4, [row.w for row in df.collect()])
    assert ids(sample(df, MODEST + 1, 4, weight="w", row_id="id")) == expected


@pytest.mark.deployment
@pytest.mark.parametrize("k", [Proportional(25), Balanced(50)])
def test_allocations_and_their_lots_match_the_core(session, k):
    df = session.range(3000).selectExpr(
        "id", "least(floor(id / 60), 20) AS g", "decimal(id % 4 * sign(floor(id / 60))) AS w"
    )
    options = Design.of(k, 9, lambda row: row.w, lambda row: row.id, grouped=True)
    rows = df.collect()
    names = {g: group_name(g) for g in range(21)}
    full = {
        g: Filler(options).extend(Filler(options).reservoir(), [row for row in rows if row.g == g])
        for g in names
    }
    shares = sizes_in_a_sample(
        options, (reservoirs.population(options, names[g], full[g]) for g in names)
    )
    expected = {
        g: sorted(row.id for row in full[g].shrink(shares[name]).sample())
        for g, name in names.items()
        if shares[name]
    }
    assert by_group(sample(df, k, 9, by="g", weight="w", row_id="id"), "g", "id") == expected


def test_repeated_ids_warn_and_still_fill_the_sample(session):
    df = session.range(0, 20_000, 1, 2).selectExpr("id % 4 AS id")
    with pytest.warns(UserWarning, match="row id more than once"):
        chosen = sample(df, 10, seed=2, row_id="id")
    assert ids(chosen) == from_core(range(4), 1, 2) * 10


@pytest.mark.deployment
def test_a_large_sample_is_cut_exactly_among_repeated_ids(session):
    df = session.range(0, 60_000, 1, 6).selectExpr("id % 4 AS id")
    with pytest.warns(UserWarning, match="row id more than once"):
        chosen = sample(df, 22_000, seed=2, row_id="id")
    (first,) = from_core(range(4), 1, 2)
    (second,) = set(from_core(range(4), 2, 2)) - {first}
    assert sizes(chosen, "id") == {first: 15_000, second: 7000}


def test_weight_0_is_never_drawn(session):
    assert ids(sample(session.range(2), 2, weight="id")) == [1]
    assert ids(sample(session.range(1), 1, weight="id")) == []


@pytest.mark.parametrize("bad", [-1.5, math.nan, math.inf, None])
def test_a_bad_weight_is_named(session, bad):
    df = session.range(500).withColumn("w", F.when(F.col("id") == 7, F.lit(bad)).otherwise(1.0))
    with pytest.raises(ValueError, match=re.escape(f"bad weight {bad}: a weight must be")):
        sample(df, 1, weight="w")


@pytest.mark.parametrize(("k", "by"), [(1, None), (MODEST + 1, None), (1, "g")])
def test_a_null_id_is_refused(spark, k, by):
    df = spark.range(50_000).selectExpr("id", "nullif(id, 7) AS part", "id % 2 AS g")
    with pytest.raises(ValueError, match="a row id cannot be null"):
        sample(df, k, by=by, row_id=["id", "part"])
