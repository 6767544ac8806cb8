"""Every route gives the rows that a full sort of the same draws does, and the least work."""

import uuid
from collections import defaultdict

import pytest
from pyspark.sql import functions as F

from shardsample import Percent, Proportional
from shardsample.core.draws import derive_seed
from shardsample.core.priorities import id_draw, priority
from shardsample.spark import ranks, sample, sampling
from tests.spark.frames import ids, skewed

pytestmark = pytest.mark.deployment

LARGE = ranks.MODEST + 1
LAYOUTS = {"one partition": (48_000,), "many": (0, 7, 3993, *[4000] * 11)}
# Each route's k, options and the step that only it takes.
ROUTES = {
    "one pass": (100, {}, "_in_one_pass"),
    "groups": (100, {"by": "g"}, "_best_by_rank"),
    "weights": (100, {"weight": "w"}, "_best_by_rank"),
    "a cut": (LARGE, {}, "_best_by_cut"),
    "a cut in groups": (LARGE, {"by": "g", "weight": "w"}, "_best_by_cut"),
}


def frame(session, shards):
    return skewed(session, *shards).selectExpr("id", "nullif(id % 8 = 0, false) g", "id % 5 + 1 w")


def draws(shards, seed):
    """Of each row in turn, in plain Python. These are also the draws of release 1.0.0."""
    stream = derive_seed("position", seed)
    # Spark gives an empty range no partition.
    positions = (p << 33 | i for p, size in enumerate(filter(None, shards)) for i in range(size))
    return [id_draw(stream, position.to_bytes(8, "little")) for position in positions]


def by_full_sort(shards, k, seed, by=None, weight=None):
    groups = defaultdict(list)
    for row, draw in enumerate(draws(shards, seed)):
        groups[by and row % 8 == 0].append((priority(draw, row % 5 + 1 if weight else 1), row))
    return sorted(row for group in groups.values() for _, row in sorted(group)[:k])


def steps_taken(monkeypatch):
    taken = []
    for name in ("_in_one_pass", "_under", "_best_by_rank", "_best_by_cut"):

        def step(*arguments, name=name, real=getattr(sampling, name)):  # noqa: B008
            taken.append(name)
            return real(*arguments)

        monkeypatch.setattr(sampling, name, step)
    return taken


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("route", ROUTES)
def test_each_route_is_a_full_sort(spark, monkeypatch, route, layout):
    (k, options, step), shards = ROUTES[route], LAYOUTS[layout]
    taken = steps_taken(monkeypatch)
    chosen = sample(frame(spark, shards), k, 5, **options)
    assert ids(chosen) == by_full_sort(shards, k, 5, **options)
    assert taken[-1] == step
    assert taken.count("_under") <= 1


def test_one_pass_keeps_the_winner_that_comes_latest_with_the_worst_draw(spark, monkeypatch):
    def strain(seed):
        best = sorted((draw, row) for row, draw in enumerate(draws([1000], seed)))[:10]
        return max((draw + 2**63) * row for draw, row in best)

    seed, df = max(range(100), key=strain), spark.range(0, 1000, 1, 1)
    assert ids(sample(df, 10, seed)) == by_full_sort([1000], 10, seed)
    monkeypatch.setattr(sampling, "enough", lambda k: k)
    assert ids(sample(df, 10, seed)) != by_full_sort([1000], 10, seed)


@pytest.mark.parametrize("route", ["groups", "a cut"])
def test_thresholds_that_are_too_low_are_widened(spark, monkeypatch, route):
    (k, options, _), shards = ROUTES[route], LAYOUTS["many"]
    expected = by_full_sort(shards, k, 5, **options)
    monkeypatch.setattr(sampling, "enough", lambda k: k / 2)
    assert ids(sample(frame(spark, shards), k, 5, **options)) == expected

    totals = sampling._totals
    monkeypatch.setattr(sampling, "_totals", lambda *a: totals(*a)._replace(short=False))
    assert ids(sample(frame(spark, shards), k, 5, **options)) != expected


@pytest.mark.parametrize(
    ("route", "module", "name", "fault"),
    [
        ("weights", sampling.c, "ORDER", sampling.c.ORDER[1:]),
        ("a cut", ranks, "_slice", lambda: F.floor(F.col(sampling.c.PRIORITY) * -1024)),
    ],
)
def test_a_fault_in_the_ranking_is_caught(spark, monkeypatch, route, module, name, fault):
    (k, options, _), shards = ROUTES[route], LAYOUTS["one partition"]
    monkeypatch.setattr(module, name, fault)
    chosen = ids(sample(frame(spark, shards), k, 5, **options))
    assert len(chosen) != k or chosen != by_full_sort(shards, k, 5, **options)


def test_the_route_goes_by_k_and_the_partitions_together(session, monkeypatch):
    taken = steps_taken(monkeypatch)
    df = session.range(0, 30_000, 1, 20)
    for k, step in [(1000, "_in_one_pass"), (ranks.MODEST, "_best_by_rank")]:
        assert ids(sample(df, k, 5)) == by_full_sort([1500] * 20, k, 5)
        assert taken[-1] == step


def test_a_percentage_is_that_many_rows(session):
    df = session.range(0, 1005, 1, 1)
    assert ids(sample(df, Percent(10), 5)) == by_full_sort([1005], 101, 5)
    # Rows of weight 0 are counted, though they are never drawn.
    assert sample(df, Percent(10), weight=F.col("id") % 2).count() == 101
    assert sample(df.limit(0), Percent(10)).count() == 0


def work(sc, action):
    """The Spark jobs that the action runs, and the rows that they shuffle."""
    group = str(uuid.uuid4())
    sc.setLocalProperty("spark.jobGroup.id", group)
    try:
        action()
    finally:
        sc.setLocalProperty("spark.jobGroup.id", None)
    sc._jsc.sc().listenerBus().waitUntilEmpty()
    tracker, store = sc.statusTracker(), sc._jsc.sc().statusStore()
    jobs = tracker.getJobIdsForGroup(group)
    stages = {stage for job in jobs for stage in tracker.getJobInfo(job).stageIds}
    stages = filter(tracker.getStageInfo, stages)  # Spark soon forgets those that it skipped.
    return len(jobs), sum(store.lastStageAttempt(s).shuffleWriteRecords() for s in stages)


@pytest.mark.parametrize(
    ("k", "options", "most_jobs"),
    [
        (500, {"by": "g"}, 7),
        ({0: 500, 1: 500}, {"by": "g"}, 7),
        (Proportional(1000), {"by": "g"}, 11),
        (1000, {"weight": "id"}, 8),
        (1000, {"row_id": "id"}, 10),
    ],
)
def test_few_jobs_run_and_few_rows_are_shuffled(spark, sc, k, options, most_jobs):
    df = spark.range(0, 200_000, 1, 8).selectExpr("id", "id % 2 AS g")
    jobs, shuffled = work(sc, lambda: sample(df, k, **options))
    assert jobs <= most_jobs
    assert 1000 <= shuffled < 5000


@pytest.mark.parametrize("options", [{}, {"by": "g"}, {"row_id": "id"}])
def test_a_small_sample_is_broadcast_in_a_join(spark, options):
    df = spark.range(0, 200_000, 1, 2).selectExpr("id", "id % 3 AS g")
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "100kb")
    try:
        rest = df.join(sample(df, 100, **options), "id", "left_anti")
        assert "BroadcastHashJoin" in rest._jdf.queryExecution().executedPlan().toString()
    finally:
        spark.conf.unset("spark.sql.autoBroadcastJoinThreshold")
