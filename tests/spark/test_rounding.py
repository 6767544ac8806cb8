"""Random rounding, floors and folds give the core's rows, and the default gives its warnings."""

import random
from collections import Counter
from fractions import Fraction
from math import isqrt

import pytest
from pyspark.sql import functions as F

from shardsample import Folds, Percent, Proportional
from shardsample.design import shares as core
from shardsample.design.design import Design
from shardsample.design.parts import Parts
from shardsample.design.shares import Quota
from shardsample.spark import aggregate_by_key, sample, split
from shardsample.spark import columns as c
from shardsample.spark import sizes as group_sizes
from tests.spark.frames import by_group, ids, ids_by_part, noted
from tests.spark.reference import allocated, grouped
from tests.uniformity import assert_distribution, rejected

slow = pytest.mark.deployment


def group_of(n):
    """Two large groups, and 60 with 1 to 7 rows."""
    return f"g{n % 2}" if n >= 240 else f"g{2 + isqrt(n % 16) + n // 16 * 4}"


GROUPS = grouped(range(900), group_of)


def frame(session):
    key = "concat('g', if(id >= 240, id % 2, 2 + floor(sqrt(id % 16)) + floor(id / 16) * 4)) AS g"
    return session.range(0, 900, 1, 2).selectExpr("id", key)


def test_a_histogram_tells_the_driver_all_that_the_groups_would():
    rng, held = random.Random(1), 0
    for _ in range(500):
        counts = [rng.choice([0, 1, 2, 3, 5, 40, 300]) for _ in range(rng.randint(1, 30))]
        floor, kept = rng.randint(0, 4), rng.randint(0, 3)
        floors = [min(floor, n) for n in counts]
        caps = [max(low, n - kept) for low, n in zip(floors, counts, strict=True)]
        total, kinds = (
            rng.randint(sum(floors), sum(caps)),
            [*zip(counts, floors, caps, strict=True)],
        )
        fixed, quota = core.bounded(total, counts, floors, caps), Quota(total, Counter(kinds))
        assert quota.fixed == {kinds[group]: size for group, size in fixed.items()}
        assert quota.distortion() == pytest.approx(core.distortion_of(total, counts, fixed))
        others = {group: counts[group] - size for group, size in fixed.items()}
        rest = core.distortion_of(sum(counts) - total, counts, others)
        assert quota.distortion_of_rest() == pytest.approx(rest)
        held += bool(fixed)
    assert held > 200


@pytest.mark.parametrize(
    ("k", "rounding", "warns"),
    [
        (Proportional(40), "largest", True),
        pytest.param(Proportional(40), "random", False, marks=slow),
        pytest.param(Percent(20, at_least=2), "largest", False, marks=slow),
        (Percent(15, at_least=1), "random", False),
    ],
)
def test_a_sample_has_the_cores_rows_and_warnings(session, k, rounding, warns):
    with noted() as notes:
        chosen = sample(frame(session), k, 3, by="g", row_id="id", rounding=rounding)
    assert ([ids(chosen)], notes) == allocated(GROUPS, k, 3, rounding=rounding)
    assert bool(notes) == warns


@pytest.mark.parametrize(
    ("sizes", "rounding"),
    [
        pytest.param({"a": Percent(50), "b": 40}, "largest", marks=slow),
        pytest.param({"a": Percent(97)}, "largest", marks=slow),
        pytest.param({"a": Percent(10), "b": 40}, "random", marks=slow),
        pytest.param({"a": Percent(70), "b": Proportional(99, at_least=2)}, "largest", marks=slow),
        ({"a": Percent(70, at_least=1), "b": Proportional(90, at_least=2)}, "random"),
        (Folds(4), "largest"),
    ],
)
def test_a_split_has_the_cores_rows_and_warnings(session, sizes, rounding):
    with noted() as notes:
        parts = split(frame(session), sizes, seed=5, by="g", row_id="id", rounding=rounding)
    assert (ids_by_part(parts), notes) == allocated(GROUPS, Parts(sizes), 5, rounding=rounding)


@slow
def test_folds_of_units_without_groups(spark):
    parts = split(spark.range(103).union(spark.range(103)), Folds(3), seed=2, unit="id")
    expected, _ = allocated({"": range(103)}, Parts(Folds(3)), 2)
    assert [*parts] == ["fold0", "fold1", "fold2"]
    assert ids_by_part(parts) == [sorted(2 * fold) for fold in expected]


@pytest.mark.parametrize("rounding", ["largest", "random"])
def test_counts_whose_products_overflow_a_long(spark, rounding):
    counts, total = [2**62 + 1, 2**61 - 3, 7, 2**60 + 11], 2**62 + 12_345
    rows = ", ".join(f"({lot}, {count}L)" for lot, count in enumerate(counts))
    groups = spark.sql(f"SELECT * FROM VALUES {rows} AS t({c.LOT}, {c.POPULATION})")
    kind = [F.col(c.POPULATION)]
    quota = Quota(total, group_sizes.histogram(groups, kind))
    found = group_sizes.share(groups, [], kind, quota, Design.of(0, 1, rounding=rounding))
    expected = core.share(total, counts, core.offset(1) if rounding == "random" else None)
    assert [row[c.SIZE] for row in found.orderBy(c.LOT).collect()] == expected.sizes


@slow
def test_without_ids_the_rows_of_small_groups_have_their_fair_chance(spark):
    # Each trial has a group of one row and a group of three.
    df = spark.range(0, 12_000, 1, 2).selectExpr("id % 4 AS item", "id div 4 AS t", "id % 4 > 0 g")

    def assert_fair(**options):
        with noted():
            chosen = sample(df, Percent(10), by=["t", "g"], **options)
        items = [item for items in by_group(chosen, "t").values() for item in items]
        assert_distribution(items, dict.fromkeys(range(4), Fraction(1, 4)))

    assert_fair(rounding="random")
    with rejected():
        assert_fair()


@slow
def test_floors_that_do_not_fit_give_the_number_needed(spark):
    df, pairs = (
        frame(spark),
        spark.sparkContext.parallelize([(group_of(n), n) for n in range(900)], 1),
    )
    with pytest.raises(ValueError, match="the total to be 62 or more, but it is 61"):
        sample(df, Proportional(61, at_least=1), by="g")
    with pytest.raises(ValueError, match="the total to be 62 or more, but it is 61"):
        aggregate_by_key(pairs, Proportional(61, at_least=1), rounding="random")
    with pytest.raises(ValueError, match="the part 'a' to be 47 or more, but it is 9"):
        split(df, {"a": Percent(1, at_least=1)}, by="g", row_id="id")


@pytest.mark.parametrize(
    ("k", "rounding"), [(Proportional(40), "largest"), (Proportional(135, at_least=1), "random")]
)
def test_an_rdd_has_the_cores_rows_and_warns_on_the_driver(sc, k, rounding):
    pairs = sc.parallelize([(group_of(n), n) for n in range(900)], 1)
    with noted() as notes:
        groups = aggregate_by_key(pairs, k, 3, row_id=int, rounding=rounding)
    chosen = sorted(n for _, reservoir in groups.collect() for n in reservoir.sample())
    assert ([chosen], notes) == allocated(GROUPS, k, 3, rounding=rounding)


def test_an_rdd_names_a_listed_key_that_no_group_has(sc):
    with noted() as notes:
        aggregate_by_key(sc.parallelize([("a", 1), ("b", 2)], 1), {"A": 1, "b": 1})
    assert "such as 'a'" in notes[0]
    assert notes[1] == "the sizes list 'A', but no group has that key"
