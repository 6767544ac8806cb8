"""A budget takes the longest run of rows that fits, in the order of their draws."""

from itertools import accumulate

import pytest
from pyspark.sql import functions as F

from shardsample.core.priorities import id_draw
from shardsample.design.budgets import too_dear_note, unspent_note
from shardsample.spark import ranks, sample, sampling
from tests.spark.frames import by_group, forbid, ids, noted, trials
from tests.spark.reference import grouped, ranked
from tests.uniformity import assert_uniform, rejected

slow = pytest.mark.deployment


def run_of(members, cost, budget):
    """The rows that fit, of those that are ranked."""
    return members[: sum(spent <= budget for spent in accumulate(map(cost, members)))]


def test_each_group_has_the_longest_run_that_fits_and_its_weight(session):
    df = session.range(0, 9000, 1, 2).selectExpr("id", "id % 4 AS g", "id % 7 AS tokens")
    limits = {0: 300, 1: 10**6, 2: 100, 9: 5}
    with noted() as notes:
        chosen = sample(df, limits, 2, "g", row_id="id", cost="tokens", add=["sample_weight"])
    assert ["such as 3" in notes[0], "list 9, but" in notes[1]] == [True, True]
    assert notes[2:] == [unspent_note(sum(n % 7 for n in range(1, 9000, 4)), 10**6, [1], True)]
    expected = {}
    for group, members in ranked(grouped(range(9000), lambda n: n % 4), 2).items():
        run = run_of(members, lambda n: n % 7, limits.get(group, -1))
        u = (id_draw(2, members[len(run)]) + 2**63) / 2**64 if run != members else 1
        expected |= dict.fromkeys(run, 1 / u)
    assert dict(chosen.select("id", "sample_weight").collect()) == pytest.approx(expected)


@slow
@pytest.mark.parametrize(
    ("cost", "budget", "fault"),
    [
        (lambda n: n % 7, 9000, (ranks, "ROWS_PER_TASK", 10)),
        # Thirty tenths add up to a little over 3, but only one at a time.
        (lambda n: n * 0 + 0.1, 3, (ranks, "ROWS_PER_TASK", 10)),
        (lambda n: n % 7, 500, (sampling, "enough", lambda k: k / 4)),
    ],
    ids=["in slices", "fractions", "a limit that is too low"],
)
def test_every_route_gives_the_same_run(spark, monkeypatch, cost, budget, fault):
    monkeypatch.setattr(*fault)
    chosen = sample(spark.range(0, 9000, 1, 2), budget, 1, row_id="id", cost=cost(F.col("id")))
    assert ids(chosen) == sorted(run_of(ranked({0: range(9000)}, 1)[0], cost, budget))


@slow
def test_without_ids_no_budget_is_passed_and_cheap_rows_are_not_favoured(spark):
    df = trials(spark, 2000, 1, 3).withColumn("cost", F.expr("array(1, 3, 3, 3)[int(item)]"))
    with noted():
        runs = by_group(sample(df, 3, by="trial", cost="cost")).values()
    assert_uniform(runs, range(4), 1)
    with noted():
        runs = by_group(sample(df, 4, by="trial", cost="cost")).values()
    assert {tuple(run) for run in runs} == {(1,), (2,), (3,), (0, 1), (0, 2), (0, 3)}
    # The cheap row is in if it is one of the first two. Skipping dear rows would always take it.
    assert_uniform(([0 in run] for run in runs), [False, True], 1)
    with rejected():
        assert_uniform(([True] for _ in runs), [False, True], 1)


def test_a_row_that_is_too_dear_ends_the_run_with_two_warnings(spark):
    order = ranked({0: range(50)}, 1)[0]
    cost = F.when(F.col("id").isin(order[3], order[40]), 1e308).otherwise(2)
    with noted() as notes:
        chosen = sample(spark.range(0, 50, 1, 1), 20, 1, row_id="id", cost=cost)
    assert ids(chosen) == sorted(order[:3])
    assert notes == [too_dear_note(2), unspent_note(6, 20, (), ran_out=False)]


@slow
def test_costs_and_budgets_of_nothing(spark):
    with noted() as notes:
        assert sample(spark.range(20), 0, cost=F.lit(0)).count() == 0
        assert sample(spark.range(20), 0, cost="id").count() == 0
        assert sample(spark.range(0), 5, cost="id").count() == 0
    assert notes == []
    with noted() as notes:
        assert ids(sample(spark.range(4), {0: 0, 1: 5}, by=F.col("id") % 2, cost=F.lit(0))) == [
            1,
            3,
        ]
    assert notes == [unspent_note(0, 5, [1], ran_out=True)]


@slow
def test_a_bad_cost_names_its_row(spark, monkeypatch):
    df = spark.range(0, 2000, 1, 2).selectExpr("id", "'x' AS name")
    for bad, options, message in [
        (None, {}, r"^the row \(1234, 'x'\): a missing cost"),
        (-1, {"row_id": "id"}, r"^the row with the id '1234': bad cost -1"),
        (float("inf"), {}, "bad cost inf"),
        (float("nan"), {}, "bad cost nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample(df, 3, cost=F.when(df.id == 1234, bad).otherwise(1), **options)
    with pytest.raises(ValueError, match=r"bad cost string \(column 'name'\)"):
        sample(df, 3, cost="name")
    forbid(monkeypatch, spark, "localCheckpoint", "checkpoint")
    with pytest.raises(ValueError, match=r"a budget could be passed.*give store="):
        sample(df, 3, cost="id")
