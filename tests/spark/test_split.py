"""Splits and whole units, against a reference in plain Python and on whole assignments."""

from collections import defaultdict
from fractions import Fraction
from itertools import permutations

import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from shardsample import Folds, Percent, split_frame
from shardsample.spark import sample, split
from tests.shrinking import shrink
from tests.spark.frames import (
    changing,
    forbid,
    ids,
    labelled,
    noted,
    restless,
    sizes,
    skewed,
    trials,
)
from tests.spark.reference import grouped, reference
from tests.uniformity import assert_distribution, rejected

SIZES = {"test": Percent(10), "none": 0, "valid": 37}


def ids_of(parts):
    return {name: ids(part) for name, part in parts.items()}


def assert_assignments_are_even(rows):
    """Each trial has five items: two for `a`, one for `b` and two for the rest."""
    assigned = defaultdict(dict)
    for trial, item, part in rows.select("trial", "item", "part").collect():
        assigned[trial][item] = part
    chances = dict.fromkeys(permutations(["a", "a", "b", "rest", "rest"]), Fraction(1, 30))
    assert_distribution((tuple(a.get(n) for n in range(5)) for a in assigned.values()), chances)


@pytest.mark.parametrize(
    "row_id", [None, pytest.param(["trial", "item"], marks=pytest.mark.deployment)]
)
def test_every_assignment_is_equally_likely(spark, row_id):
    df = trials(spark, 3000, 0, 1, 4)
    parts = split(df, {"a": Percent(40), "b": 3000}, by="trial", row_id=row_id)
    assert_assignments_are_even(labelled(parts))


def test_a_splitter_that_rotates_a_fixed_order_is_rejected(spark):
    # The sizes are exact, and every row has the right chance of each part.
    part = "array('a', 'a', 'b', 'rest', 'rest')[int(pmod(item + hash(trial), 5))] AS part"
    with rejected():
        assert_assignments_are_even(trials(spark, 3000, 0, 1, 4).selectExpr("*", part))


def test_parts_by_id_match_the_reference_and_the_sample(session):
    df = skewed(session, 0, 7, 30_000)
    parts = ids_of(split(df.repartition(3), SIZES, seed=3, row_id="id"))
    assert parts == reference({(): range(30_007)}, SIZES, 3)
    assert parts["test"] == ids(sample(df, Percent(10), seed=3, row_id="id"))


@pytest.mark.parametrize(
    ("key", "broadcast"),
    [
        # Text that is not UTF-8, and null: the cuts go through the driver.
        ("nullif(string(unhex(hex(200 + least(id % 97, 40)))), string(X'C8'))", 100_000),
        # NaN, and then more groups than may be broadcast: they stay on the executors.
        pytest.param(
            "nanvl(sqrt(39D - least(id % 97, 40)), double('nan'))",
            100_000,
            marks=pytest.mark.deployment,
        ),
        pytest.param("least(id % 97, 40)", 10, marks=pytest.mark.deployment),
    ],
)
def test_stratified_parts_and_their_lots_match_the_reference(spark, monkeypatch, key, broadcast):
    shrink(monkeypatch, broadcast_groups=broadcast)
    parts = split(spark.range(0, 970, 1, 3), SIZES, seed=4, by=F.expr(key), row_id="id")
    assert ids_of(parts) == reference(grouped(range(970), lambda n: min(n % 97, 40)), SIZES, 4)


def test_a_part_by_id_is_a_filter_on_the_input_with_nothing_stored(spark, monkeypatch, tmp_path):
    spark.range(100).selectExpr("id", "id % 2 AS g").write.parquet(str(tmp_path / "input"))
    df = spark.read.parquet(str(tmp_path / "input"))
    forbid(monkeypatch, spark, "localCheckpoint", "checkpoint", "persist")
    for by in (None, "g"):
        part = split(df, {"test": 10}, by=by, row_id="id")["test"]
        assert part.count() == 10
        assert "GreaterThan(id,5)" in part.filter("id > 5")._jdf.queryExecution().toString()
    with pytest.raises(ValueError, match="give store="):
        split(df, {"test": 10})


@pytest.mark.parametrize("options", [{}, {"by": "g", "row_id": "id"}])
def test_the_parts_of_a_shuffled_random_input_hold(session, options):
    parts = split(restless(session), {"test": 300}, rest="train", **options)
    train, test = ids(parts["train"]), ids(parts["test"])
    assert (len(test), len(train), len({*test, *train})) == (300, 1700, 2000)
    assert (ids(parts["test"].repartition(2)), ids(parts["train"])) == (test, train)


@pytest.mark.deployment
def test_the_units_of_a_random_input_hold(spark):
    parts = split(restless(spark), {"test": 300}, unit="id")
    assert len({*ids(parts["test"]), *ids(parts["rest"])}) == 2000
    assert len(ids(sample(restless(spark), 300, unit="id"))) == 300


@pytest.mark.deployment
def test_an_input_that_changes_unseen_by_its_plan_is_held(spark, tmp_path):
    def moving(name):
        df = changing(spark, tmp_path / name, float, lambda n: n + 5000.0, admits_it=False)
        return df.select(F.col("w").cast("long").alias("id"))

    expected = reference({(): range(5000, 10_000)}, SIZES, 1)
    assert ids_of(split(moving("a"), SIZES, seed=1, row_id="id")) == expected
    assert ids(sample(moving("b"), 500, seed=1, unit="id")) == expected["test"]


def test_repeated_ids_put_every_row_in_one_part(spark):
    df = spark.range(0, 1000, 1, 3).selectExpr("id", "id % 7 AS twin")
    with pytest.warns(UserWarning, match="row id more than once") as caught:
        parts = ids_of(split(df, SIZES, row_id="twin"))
    assert caught.pop(UserWarning).filename == __file__
    assert [len(part) for part in parts.values()] == [100, 0, 37, 863]
    assert sorted(row for part in parts.values() for row in part) == [*range(1000)]


@pytest.mark.deployment
def test_no_part_passes_through_the_driver_or_one_task(spark):
    # The session's limit on results is 16 MB.
    df = spark.range(0, 40_000, 1, 4).withColumn("text", F.repeat(F.sha1(F.hex("id")), 25))
    for row_id in (None, "id"):
        part = split(df, {"test": Percent(75)}, by=F.lit(1), row_id=row_id)["test"]
        spread = sizes(part, F.spark_partition_id())
        assert (len(spread), sum(spread.values())) == (4, 30_000)


@pytest.mark.parametrize(("n", "expected"), [(0, [0, 0, 0]), (5, [3, 2, 0])])
def test_percentages_that_add_up_to_100_leave_no_rest(spark, n, expected):
    parts = split(spark.range(n), {"a": Percent(50), "b": Percent(50)}, row_id="id")
    assert [part.count() for part in parts.values()] == expected


def test_mistakes_in_a_split(spark):
    unread = spark.range(1).filter(F.raise_error("a row was read").isNull())
    df = spark.range(10).selectExpr("id", "nullif(id, 3) AS gap", "id % 2 AS g", "id % 3 AS u")
    for frame, wanted, options, error, message in [
        (unread, [0.8, 0.2], {}, TypeError, "a name and a size"),
        (unread, {"a": 0.8}, {}, TypeError, "whole number"),
        (unread, {"a": Percent(60), "b": Percent(60)}, {}, ValueError, "above 100"),
        (unread, {"rest": 1}, {}, ValueError, "names both"),
        (unread, {"a": 1}, {"unit": "id", "row_id": "id"}, ValueError, "cannot be combined"),
        (unread, {"a": 1}, {"unit": "nope"}, ValueError, "unit: there is no column 'nope'"),
        (df, {"a": 11}, {"row_id": "id"}, ValueError, "only 10 to split"),
        (df, {"a": 1}, {"row_id": "gap"}, ValueError, "a row id cannot be null"),
        (df, {"a": 1}, {"unit": "gap"}, ValueError, "a unit cannot be null"),
        (df, {"a": 1}, {"unit": "u", "by": "g"}, ValueError, r"more than one group.*is '\d'"),
    ]:
        with pytest.raises(error, match=message):
            split(frame, wanted, **options)
    with pytest.raises(ValueError, match="more than one group"):
        sample(df, 1, unit="u", by="g")
    with pytest.raises(ValueError, match="a unit cannot be null"):
        sample(df, 1, unit="gap")


@pytest.mark.deployment
def test_units_are_hashed_as_ids_and_come_whole(session):
    # Unit 0 has a million rows, and each of the others has three.
    unit = "if(id < 3000, id % 1000, 0) AS id"
    df = session.range(0, 1_002_997, 1, 2).selectExpr(unit).selectExpr("id", "id % 3 AS g")
    expected = reference(grouped(range(1000), lambda n: n % 3), SIZES, 8)
    parts = split(df, SIZES, seed=8, by="g", unit="id")
    counted = labelled(parts).groupBy("part", "id").count()
    assert set(counted.collect()) == {
        (name, unit, 3 if unit else 10**6) for name, units in expected.items() for unit in units
    }
    chosen = sample(df, Percent(10), seed=8, by="g", unit="id")
    assert sorted(sizes(chosen, "id")) == expected["test"]


@pytest.mark.deployment
@pytest.mark.parametrize(("k", "by"), [(25_000, None), ({0: 5, 1: 2}, "g")])
def test_one_seed_picks_the_units_that_it_picks_as_row_ids(spark, k, by):
    users = spark.range(0, 30_000, 1, 2).selectExpr("id", "id % 2 AS g")
    chosen = ids(sample(users, k, seed=2, by=by, row_id="id"))
    assert ids(sample(users.union(users), k, seed=2, by=by, unit="id")) == sorted(chosen * 2)


@pytest.mark.deployment
def test_one_warning_names_the_empty_parts(spark):
    df = spark.range(0, 100, 1, 1).selectExpr("id", "id % 3 AS user")
    for asked, options in [
        (Folds(5), {"unit": "user"}),
        (Folds(5), {"unit": "user", "stable": True}),
        ({"test": "0.2%", "no": 0}, {"row_id": "id"}),
    ]:
        with noted() as notes:
            parts = split(df, asked, seed=1, **options)
        empty = [repr(name) for name, part in parts.items() if name != "no" and part.isEmpty()]
        assert [f" {', '.join(empty)} " in note for note in notes] == [True]
    with pytest.raises(TypeError, match=r"a unit must be .* not double .* to an integer"):
        split(df, Folds(2), unit=df.id / 2)


def test_a_split_that_counts_rows_has_the_parts_of_a_frame(session):
    df = session.range(0, 600, 1, 2).selectExpr(
        "id", "int(sqrt(id * 9)) AS user", "nullif(id % 3, 0) AS label"
    )
    options = {"seed": 3, "unit": "user", "by": "label", "count": "rows"}
    table = pa.Table.from_pylist([row.asDict() for row in df.collect()])
    wanted = split_frame(table, {"test": Percent(25)}, **options)
    parts = split(df, {"test": Percent(25)}, **options)
    assert ids_of(parts) == {name: part["id"].to_pylist() for name, part in wanted.items()}
    assert parts["test"].columns == df.columns


@pytest.mark.deployment
def test_counting_rows_of_nothing_of_null_units_and_of_one_large_unit(spark):
    df, options = spark.range(50).selectExpr("id", "id * (id div 40) AS user"), {"count": "rows"}
    assert ids_of(split(df.limit(0), Folds(2), unit="user", **options)) == {
        "fold0": [],
        "fold1": [],
    }
    with pytest.raises(ValueError, match="a unit cannot be null"):
        split(df, Folds(2), unit=F.when(df.id > 0, df.id), **options)
    with pytest.warns(UserWarning, match=r"'fold0' has [28]0\.0% of the rows"):
        split(df, Folds(2), unit="user", **options)
