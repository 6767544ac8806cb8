"""Reservoirs from night to night, `aggregate` of a DataFrame, and `collect_sample`."""

import datetime as dt
import re
from decimal import Decimal
from functools import reduce
from itertools import pairwise

import pytest
from pyspark.sql import Row
from pyspark.sql import functions as F

from shardsample import PriorityReservoir, Reservoir, from_bytes
from shardsample.beam import SampleGlobally
from shardsample.core import priorities
from shardsample.spark import aggregate, aggregate_by_key, collect_sample, sample, sampling
from tests.beam.pipelines import apply
from tests.command import ROOT
from tests.uniformity import assert_chances, assert_rates, assert_uniform, weighted_chances

NIGHTS = {20261223: [0], 20261224: [1, 2, 3], 20261225: [4, 5]}


def saved_and_merged(so_far, tonight):
    return from_bytes(so_far.to_bytes()).merge(tonight)


def ids(reservoir):
    return [row[0] for row in reservoir.sample()]


@pytest.mark.parametrize("seed", [None, 7])
@pytest.mark.parametrize("weighted", [False, True])
def test_keyed_nights_of_unequal_size_merge_rightly_and_a_retried_one_is_refused(
    sc, seed, weighted
):
    def tonight(night):
        pairs = sc.parallelize([(trial, n) for n in NIGHTS[night] for trial in range(1500)], 2)
        weight = (lambda n: 1 + n % 2) if weighted else None
        return aggregate_by_key(pairs, 2, seed, weight, shard=night).collectAsMap()

    nights = [tonight(night) for night in NIGHTS]
    merged = [reduce(saved_and_merged, (night[trial] for night in nights)) for trial in range(1500)]
    with pytest.raises(ValueError, match="both reservoirs hold shard 20261224"):
        merged[0].merge(tonight(20261224)[0])
    assert {reservoir.seen for reservoir in merged} == {6}
    chances = weighted_chances({n: 1 + n % 2 * weighted for n in range(6)}, 2)
    assert_chances((reservoir.sample() for reservoir in merged), chances)
    assert merged[0].merge(merged[1]).seen == 12  # Two keys of one night do not overlap.


@pytest.mark.parametrize("kind", ["rdd", "frame"])
def test_seeded_nights_draw_independently_and_merge_by_their_counts(spark, kind):
    def tonight(start, end, shard, seed=7):
        df = spark.range(start, end, 1, 2)
        return aggregate(df.rdd if kind == "rdd" else df, 1000, seed, shard=shard)

    edges = [0, 2000, 4000, 16_000]
    nights = [tonight(start, end, n) for n, (start, end) in enumerate(pairwise(edges))]
    # Half of the first night's places come again in the second, and not all of them.
    assert_rates([len({*ids(nights[0])} & {n - 2000 for n in ids(nights[1])})], 1000, 0.5)
    whole = reduce(saved_and_merged, nights)
    assert (type(whole), whole.seen, len({*ids(whole)})) == (Reservoir, 16_000, 1000)
    assert_uniform(([n // 1000] for n in ids(whole)), range(16), 1)
    assert ids(tonight(0, 2000, 0)) == ids(nights[0])
    with pytest.raises(ValueError, match="hold shard 1,"):
        whole.merge(tonight(2000, 4000, 1, seed=None))
    with pytest.raises(ValueError, match="each run on Spark, its own shard="):
        tonight(0, 9, None).merge(tonight(9, 20, None))


def table(session, start=0, end=3000):
    return session.range(start, end, 1, 3).selectExpr("id", "id % 4 AS w", "id % 3 AS shop")


@pytest.mark.parametrize("options", [{}, {"weight": "w"}], ids=str)
def test_a_frames_reservoir_holds_the_rows_of_its_sample(session, options):
    df = table(session)
    reservoir = aggregate(df, 20, 7, **options)
    assert (type(reservoir), reservoir.seen) == (PriorityReservoir if options else Reservoir, 3000)
    assert sorted(reservoir.sample()) == sorted(sample(df, 20, 7, **options).collect())
    assert reservoir.sample()[0].__fields__ == df.columns
    with pytest.raises(ValueError, match="its own shard="):
        reservoir.merge(aggregate(table(session, 3000, 3009), 20, 7, **options))


@pytest.mark.parametrize("weight", [None, "w"])
def test_by_row_id_a_night_of_spark_and_one_of_beam_are_one_draw(session, weight):
    on_spark = aggregate(table(session), 30, 7, weight, ["id", F.col("shop")], shard=1)
    events = [{"id": n, "w": n % 4, "shop": n % 3} for n in range(3000, 4000)]
    options = {"seed": 7, "weight": weight, "row_id": ["id", "shop"], "as_reservoir": True}
    [on_beam], [again] = (apply(events, SampleGlobally(30, shard=n, **options)) for n in (2, 1))

    both, numbers = saved_and_merged(on_spark, on_beam), range(4000)
    weights = weight and [n % 4 for n in numbers]
    once = PriorityReservoir(30, seed=7).extend(numbers, weights, [(n, n % 3) for n in numbers])
    assert [row["id"] for row in both.sample()] == once.sample()
    assert (both.seen, both._drawable, both._weighted) == (4000, once._drawable, bool(weight))
    with pytest.raises(ValueError, match="hold shard 1,"):
        on_spark.merge(again)


def test_frames_that_are_empty_or_short(session):
    df = table(session, 0, 5)
    for data, k, options, counts in [
        (df.limit(0), 3, {}, (0, 0)),
        (df.filter("id < 0"), 3, {"weight": "w"}, (0, 0)),
        (df, 0, {}, (5, 0)),
        (df, 10**6, {}, (5, 5)),
        (df, 9, {"weight": "w"}, (5, 3)),
    ]:
        reservoir = from_bytes(aggregate(data, k, **options).to_bytes())
        assert (reservoir.seen, len(reservoir.sample())) == counts


def test_a_frames_rows_are_those_that_collect_gives(session):
    values = "map('a', 1) m", "timestamp'2026-01-02 03:04:05' `a.b`", "-0d z", "null n", "1 z"
    df = session.range(1).selectExpr(*values, "array(named_struct('x', 1.50)) s")
    assert repr(from_bytes(aggregate(df, 1).to_bytes()).sample()) == repr(df.collect())


@pytest.mark.parametrize("options", [{}, {"row_id": "id"}], ids=str)
@pytest.mark.parametrize("sizes", [(400, 9000), (9000, 150)], ids=str)
def test_the_count_is_that_of_the_rows_even_if_the_input_changes(
    spark, monkeypatch, options, sizes
):
    """Only the first count sees the first size."""
    before, after = (table(spark, 0, size) for size in sizes)
    census = sampling.take_census
    monkeypatch.setattr(sampling, "takes_one_pass", lambda *_: False)
    monkeypatch.setattr(sampling, "take_census", lambda _, d, n: census(d.rows(before), d, n))
    reservoir = aggregate(after, 100, 7, **options)
    monkeypatch.undo()
    assert reservoir.seen == sizes[1]
    assert len(reservoir.sample()) == 100
    assert {*ids(reservoir)} == {*ids(aggregate(after, 100, 7, **options))}


def test_an_input_that_differs_at_each_read_has_the_count_of_its_rows(spark):
    coin = F.expr("java_method('java.lang.Math', 'random')").cast("double") < 0.5
    for options in ({}, {"row_id": "id"}):
        reservoir = aggregate(spark.range(4000).filter(coin), 5000, **options)
        assert 1500 < reservoir.seen == len(reservoir.sample()) < 2500


def test_no_row_of_a_frame_passes_through_python_on_an_executor(spark, monkeypatch):
    kind, plans = type(spark.range(1)), []
    collect = kind.collect

    def spy(df):
        plans.append(df._jdf.queryExecution().executedPlan().toString())
        rows = collect(df)
        assert len(rows) <= 10
        return rows

    monkeypatch.setattr(kind, "collect", spy)
    aggregate(table(spark), 10)
    assert len(plans) == 1
    aggregate(table(spark), 10, 7, "w", "id")
    assert not re.search("Python|ExistingRDD", "".join(plans))


def test_bad_weights_and_ids_of_a_frame(spark):
    df = table(spark)
    with pytest.raises(ValueError, match=r"bad weight -1\.0"):
        aggregate(df, 1, weight=F.when(df.id == 2999, -1).otherwise(1))
    with pytest.raises(ValueError, match="a row id cannot be null"):
        aggregate(df, 1, 7, row_id=F.when(df.id > 0, df.id))
    with pytest.raises(TypeError, match="weight takes column names or Column expressions"):
        aggregate(df, 1, weight=len)
    with pytest.warns(UserWarning, match="a row id more than once"):
        aggregate(df, 5, 7, row_id="shop").sample()


@pytest.mark.newest
@pytest.mark.parametrize("weight", [None, "w"])
def test_collect_sample_picks_what_sample_picks(session, weight):
    df = table(session).withColumn("w", F.when(F.col("shop") < 2, F.col("w")).otherwise(0))
    options = {"seed": -7, "row_id": ["id", F.col("w")], "weight": weight}
    found = df.groupBy("shop").agg(F.count("*"), collect_sample(F.struct("id"), 5, **options))
    wanted = sample(df, 5, by="shop", **options).collect()
    assert {shop: (count, sorted(rows)) for shop, count, rows in found.collect()} == {
        shop: (1000, sorted(Row(id=row.id) for row in wanted if row.shop == shop))
        for shop in range(3)
    }


@pytest.mark.newest
def test_collect_sample_is_uniform(spark):
    df = spark.range(5 * 600).selectExpr("id", "id div 5 AS trial", "id % 5 AS n")
    samples = df.groupBy("trial").agg(collect_sample("n", 2, seed=7, row_id="id"))
    assert_uniform((row[1] for row in samples.collect()), range(5), 2)


@pytest.mark.newest
def test_collect_sample_spells_ids_as_the_core_does_and_keeps_nulls(spark):
    rows = [
        (n, f"É{n}", bytes([255, n]), dt.date(2026, 1, n), Decimal(n), None) for n in range(1, 30)
    ]
    df = spark.createDataFrame(rows, "i tinyint, s string, b binary, d date, m decimal(9), n int")
    keys = ["i", F.collate("s", "UTF8_LCASE"), "b", "d", "m"]
    samples = [collect_sample("i", 3, seed=7, row_id=key) for key in keys]
    assert df.agg(samples[0]).columns == ["collect_sample(i)"]
    *found, nulls = df.agg(*samples, collect_sample("n", 2, seed=7, row_id="i")).first()
    for place, picks in enumerate(found):
        best = sorted(rows, key=lambda row: priorities.id_draw(7, row[place]))
        assert picks == [row[0] for row in best[:3]]
    assert nulls == [None, None]


@pytest.mark.newest
def test_the_manuals_sql_is_collect_sample(spark):
    page = (ROOT / "docs/reference/spark.md").read_text()
    [query] = re.findall(r"^```sql\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    [code] = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    (orders := table(spark).withColumn("total", F.col("w"))).createOrReplaceTempView("orders")
    first, last = code.splitlines()
    exec(first, names := {"orders": orders, "F": F, "collect_sample": collect_sample})
    wanted = eval(last, names).collect()
    assert sorted(spark.sql(query).collect()) == sorted(wanted)


@pytest.mark.newest
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"row_id": "nullif(id, 5)"}, "a row id cannot be null"),
        ({"row_id": "id / 2"}, "a row id must be text, .* not double"),
        ({"weight": "id - 1"}, "bad weight -1: a weight must be"),
        ({"weight": "double('nan')"}, "bad weight NaN"),
        ({"weight": "nullif(id, 5)"}, "bad weight null"),
        ({"weight": "'1'"}, "bad weight 1"),
    ],
)
def test_collect_sample_fails_on_a_bad_id_or_weight(spark, options, words):
    columns = {name: F.expr(text) for name, text in ({"row_id": "id"} | options).items()}
    with pytest.raises(Exception, match=words):
        spark.range(9).agg(collect_sample("id", 2, seed=7, **columns)).collect()


def test_collect_sample_names_sample_where_it_cannot_serve(spark):
    is_old = [int(number) for number in spark.version.split(".")[:2]] < [4, 2]
    cause = r"needs Spark 4\.2" if is_old else "takes a k from 1 to 100,000"
    for k in (5,) if is_old else (0, 100_001):
        with pytest.raises(ValueError, match=rf"{cause}.*shardsample\.spark\.sample\(df, k, by="):
            collect_sample("id", k, seed=7, row_id="id")
