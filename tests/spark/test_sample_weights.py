"""`sample_weight` has the values that the core works out."""

import math

import pytest
from pyspark.sql import functions as F

from shardsample import Percent, Proportional
from shardsample.core.priorities import id_draw, priority
from shardsample.design.design import Design
from shardsample.design.sample_weights import sample_weights
from shardsample.spark import sample
from tests.shrinking import shrink
from tests.spark.frames import ids
from tests.spark.reference import grouped

ADD = {"add": ["sample_weight"]}
slow = pytest.mark.deployment


def frame(session):
    """Twenty groups of 3 rows, and one of 1,940. A fifth of the rows have weight 0."""
    return session.range(0, 2000, 1, 2).selectExpr("id", "least(id div 3, 20) g", "id % 5 w")


def expected(options):
    """The weight of each id."""
    weights = {n: n % 5 if options.measure.is_weight else 1 for n in range(2000)}
    keys = {n: priority(id_draw(1, n), w) for n, w in weights.items() if w}
    groups = grouped(sorted(keys, key=keys.get), lambda n: options.grouped and min(n // 3, 20))
    census = ((keys[members[0]], g, len(members)) for g, members in groups.items())
    order, [shares], _ = options.counted(2000).allocation(census)
    found = {}
    for group, size, mean in zip(order, *shares, strict=True):
        members = groups[group]
        drawn, loser = members[:size], min(map(keys.get, members[size:]), default=math.inf)
        own = [weights[n] for n in drawn]
        values = sample_weights(options, [0] * size, [len(members)], [mean], [loser], own)
        found |= zip(drawn, values, strict=True)
    return found


def weights_of(chosen):
    return dict(chosen.select("id", "sample_weight").collect())


@pytest.mark.parametrize(
    ("k", "by", "options"),
    [
        (Proportional(300), "g", {"rounding": "random", "weight": "w"}),
        pytest.param(Percent(10, at_least=2), "g", {"rounding": "random"}, marks=slow),
        pytest.param(Proportional(300), "g", {"rounding": "random"}, marks=slow),
        pytest.param(5, "g", {}, marks=slow),
        pytest.param(2, "g", {"weight": "w"}, marks=slow),
        pytest.param(10, None, {"weight": "w"}, marks=slow),
    ],
)
def test_rows(session, k, by, options):
    chosen = sample(frame(session), k, 1, by, row_id="id", **options, **ADD)
    assert weights_of(chosen) == pytest.approx(
        expected(Design.of(k, 1, grouped=bool(by), **options))
    )


@pytest.mark.parametrize(
    ("k", "by"),
    [(10, None), pytest.param(Percent(1), None, marks=slow), pytest.param(5, "g", marks=slow)],
)
def test_units(spark, k, by):
    chosen = sample(frame(spark).union(frame(spark)), k, 1, by, unit="id", **ADD)
    weights = expected(Design.of(k, 1, grouped=bool(by), unit="id"))
    assert (weights_of(chosen), chosen.count()) == (pytest.approx(weights), 2 * len(weights))


@slow
def test_a_large_sample(spark, monkeypatch):
    shrink(monkeypatch, modest_rows=10)
    chosen = sample(frame(spark), 500, 1, weight="w", row_id="id", **ADD)
    assert weights_of(chosen) == pytest.approx(expected(Design.of(500, 1, "w")))


@slow
def test_plain_samples_keep_their_rows_and_the_users_columns_resolve(session, tmp_path):
    df = frame(session)
    chosen = sample(df, 10, 1, store=tmp_path, **ADD)
    assert chosen.columns == [*df.columns, "sample_weight"]
    assert weights_of(chosen.filter(df.id >= 0)) == dict.fromkeys(ids(sample(df, 10, 1)), 200)
    for k, options, weight in [
        (4000, {}, 1),
        (4000, {"replace": True}, 0.5),
        (Percent(4), {"stable": True, "row_id": "id"}, 25),
    ]:
        assert set(weights_of(sample(df, k, 1, **options, **ADD)).values()) == {weight}
    assert sample(df, 0, **ADD).columns == chosen.columns


@slow
def test_weights_that_lots_would_bias_give_a_warning(spark):
    with pytest.warns(UserWarning, match="weights may be up to 14% too low"):
        sample(frame(spark), Percent(30), by=F.expr("id div 5"), weight=F.col("w") + 1, **ADD)


def test_other_names_and_a_name_that_is_taken_are_refused(spark):
    with pytest.raises(ValueError, match="only 'sample_weight', not 'source_row'"):
        sample(spark.range(5), 1, add=["sample_weight", "source_row"])
    with pytest.raises(ValueError, match="already has a column 'sample_weight'"):
        sample(spark.range(5).withColumn("Sample_Weight", F.lit(1)), 1, **ADD)
