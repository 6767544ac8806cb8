"""`aggregate` and `aggregate_by_key`, and the reservoir in Spark's own aggregations."""

import datetime
import math
import random
import time
from decimal import Decimal
from fractions import Fraction
from itertools import product
from math import perm
from unittest.mock import patch

import numpy as np
import pytest
from pyspark.sql import Row

from shardsample import Balanced, Percent, PriorityReservoir, Proportional, Reservoir
from shardsample.spark import aggregate, aggregate_by_key, sample
from shardsample.spark.rdd import _BATCH
from tests.uniformity import (
    assert_chances,
    assert_distribution,
    assert_uniform,
    rejected,
    weighted_chances,
)

pytestmark = pytest.mark.deployment

SHARDS = [range(0), range(1000), range(1000, 5000), range(5000, 9000)]


def sharded(sc, shards):
    return sc.parallelize(shards, len(shards)).flatMap(lambda shard: shard)


def trials(sc, count, *shards):
    return sharded(
        sc, [[(key, item) for item in shard for key in range(count)] for shard in shards]
    )


def samples(groups):
    return {key: sorted(reservoir.sample()) for key, reservoir in groups.collect()}


def assert_even(chosen):
    """Half of SHARDS: tally which were chosen of three rows at the same place in their shards."""
    chosen = set(chosen)
    assert len(chosen) == 4500
    trios = [(row, row + 1000, row + 5000) for row in range(1000)]
    trios += [(row, row + 1, row + 4000) for row in range(2000, 5000, 2)]
    chances = {
        pattern: Fraction(perm(4500, sum(pattern)) * perm(4500, 3 - sum(pattern)), perm(9000, 3))
        for pattern in product([False, True], repeat=3)
    }
    assert_distribution((tuple(row in chosen for row in trio) for trio in trios), chances)


@pytest.mark.parametrize(
    "run",
    [
        lambda rdd: aggregate(rdd, 4500),
        lambda rdd: aggregate(rdd, 4500, seed=0),
        lambda rdd: aggregate(rdd, 4500, seed=0, weight=lambda _: 3),
        lambda rdd: rdd.aggregate(Reservoir(4500), Reservoir.add, Reservoir.merge),
        lambda rdd: rdd.treeAggregate(Reservoir(4500), Reservoir.add, Reservoir.merge),
    ],
)
def test_a_whole_rdd_is_sampled_evenly(sc, run):
    reservoir = run(sharded(sc, SHARDS))
    assert reservoir.seen == 9000
    assert_even(reservoir.sample())


def test_partitions_that_share_a_stream_are_rejected(sc):
    def half(records):
        records = list(records)
        return random.Random(0).sample(records, len(records) // 2)

    with rejected():
        assert_even(sharded(sc, SHARDS).mapPartitions(half).collect())


def test_seeds_and_partitions_give_unrelated_streams(sc):
    rdd = sc.range(8000, numSlices=2)
    picks = [set(aggregate(rdd, 2000, seed=seed).sample()) for seed in (0, 1)]
    patterns = [
        tuple(row + start in chosen for chosen in picks for start in (0, 4000))
        for row in range(4000)
    ]
    chances = {p: 3 ** (4 - sum(p)) / 256 for p in product([False, True], repeat=4)}
    # Four picks at one place are too rare to tally alone.
    chances[True, True, True, False] += chances.pop((True,) * 4)
    assert_distribution(((*p[:3], False) if all(p) else p for p in patterns), chances)


@pytest.mark.parametrize(
    "run",
    [
        lambda pairs: aggregate_by_key(pairs, 2, seed=1),
        lambda pairs: pairs.aggregateByKey(Reservoir(2), Reservoir.add, Reservoir.merge),
    ],
)
def test_every_subset_of_a_key_is_equally_likely(sc, run):
    chosen = samples(run(trials(sc, 3000, [], range(2), range(2, 10))))
    assert len(chosen) == 3000
    assert_uniform(chosen.values(), range(10), 2)


def test_a_merge_that_ignores_counts_is_rejected(sc):
    def pool(left, right):
        return Reservoir(2).extend(left.sample() + right.sample())

    pairs = trials(sc, 3000, [], range(2), range(2, 10))
    chosen = samples(pairs.aggregateByKey(Reservoir(2), Reservoir.add, pool))
    with rejected():
        assert_uniform(chosen.values(), range(10), 2)


def test_long_runs_of_a_key_are_uniform(sc):
    pairs = sc.range(100_000, numSlices=2).map(lambda n: (n // 100, n % 100 // 10))
    assert_uniform(samples(aggregate_by_key(pairs, 1)).values(), range(10), 1)


@pytest.mark.parametrize(
    ("limit", "weight"), [("_MAX_HELD_KEYS", None), ("_MAX_HELD_RECORDS", lambda _: 3)]
)
def test_a_key_has_a_new_stream_in_each_partition_and_after_each_flush(sc, limit, weight):
    """Each of three partitions has three batches, and each batch has two values of every key."""
    keys = _BATCH // 2

    def drawn(most_held):
        def pairs(partition):
            # The task runs in another process, so its limit is lowered there while it reads.
            with patch(f"shardsample.spark.rdd.{limit}", most_held):
                for value in range(6 * partition, 6 * partition + 6):
                    yield from ((key, value) for key in range(keys))

        groups = aggregate_by_key(sc.range(3, numSlices=3).flatMap(pairs), 1, 1, weight).collect()
        assert [reservoir.seen for _, reservoir in groups] == [18] * keys
        return {key: reservoir.sample() for key, reservoir in groups}

    flushed = drawn(keys)
    assert_uniform(flushed.values(), range(18), 1)
    assert flushed != drawn(math.inf), "the lower limit made the tasks flush"


def test_weighted_pairs_have_their_exact_chances_at_every_scale(sc):
    weights, scales = [4.0, 2.0, 0.5, 0.0, 1.0], [1e-310, 1.0, 1e307]
    pairs = trials(sc, 6000, [0], [], range(1, 5)).map(lambda p: (p[0], (p[1], scales[p[0] % 3])))
    chosen = samples(aggregate_by_key(pairs, 2, weight=lambda v: weights[v[0]] * v[1]))
    chances = weighted_chances(dict(enumerate(weights)), 2)
    for first in range(3):
        assert_chances(([v[0] for v in chosen[key]] for key in range(first, 6000, 3)), chances)
    with rejected():
        assert_chances((random.sample([0, 1, 2, 4], 2) for _ in range(2000)), chances)


def test_a_seed_repeats_whichever_task_ends_first_and_the_input_is_read_once(sc):
    reads = sc.accumulator(0)

    def delaying(slow):
        def read(shard, records):
            time.sleep(0.3 * (shard == slow))
            reads.add(1)
            return records

        return sc.range(400, numSlices=4).mapPartitionsWithIndex(read)

    assert aggregate(delaying(0), 5, seed=3).sample() == aggregate(delaying(2), 5, seed=3).sample()
    assert reads.value == 8
    groups = aggregate_by_key(delaying(0).keyBy(lambda n: n % 3), Proportional(10))
    assert samples(groups) == samples(groups)
    assert reads.value == 12


def test_row_ids_choose_as_the_core_does(sc):
    expected = PriorityReservoir(10, seed=4).extend(range(100), row_ids=range(100)).sample()
    for partitions in (1, 5):
        rdd = sc.range(100, numSlices=partitions)
        assert aggregate(rdd, 10, seed=4, row_id=str).sample() == expected
    groups = aggregate_by_key(rdd.keyBy(lambda _: "a"), 10, seed=4, row_id=int)
    assert samples(groups) == {"a": sorted(expected)}


@pytest.mark.parametrize(("n", "k"), [(3, 2), (0, 2), (5, 10**15), (5, 0)])
def test_size_with_mostly_empty_partitions(sc, n, k):
    reservoir = aggregate(sc.range(n, numSlices=10 if n == 3 else 2), k, seed=1)
    assert (len(reservoir.sample()), reservoir.seen) == (min(n, k), n)


def test_no_partitions_at_all(sc):
    assert aggregate(sc.emptyRDD(), 2).seen == 0
    assert aggregate_by_key(sc.emptyRDD(), Balanced(2)).collect() == []


def test_the_driver_receives_one_reservoir(sc):
    # The partitions hold 100 MB of samples, and the session's limit on results is 16 MB.
    rows = sc.range(100_000, numSlices=100).map(lambda n: random.Random(n).randbytes(1024))
    reservoir = aggregate(rows, 1000, seed=1)
    assert (len(set(reservoir.sample())), reservoir.seen) == (1000, 100_000)


def test_equal_keys_are_one_group_whatever_their_type(sc):
    day = datetime.date(2026, 1, 2)
    left = ["a", None, math.nan, 1, day, (1, None)]
    right = [None, float("nan"), np.int64(1), Decimal(1), np.datetime64(day), (1.0, None)]
    groups = aggregate_by_key(sharded(sc, [left, right]).map(lambda key: (key, 0)), 1).collect()
    seen = {repr(key): reservoir.seen for key, reservoir in groups}
    assert seen == dict(zip(map(repr, left), [1, 2, 2, 3, 2, 2], strict=True))


@pytest.mark.parametrize(
    ("k", "expected"), [(3, [1, 3, 3]), (Proportional(200), [0, 1, 199]), (Balanced(3), [1, 1, 1])]
)
def test_sizes_for_groups_of_1_5_and_1000(sc, k, expected):
    pairs = sc.range(1006, numSlices=2).keyBy(lambda n: (n > 0) + (n > 5))
    chosen = samples(aggregate_by_key(pairs, k))
    assert [len(chosen[key]) for key in range(3)] == expected


def test_an_unlisted_key_is_counted_and_warned_of_on_the_driver(sc):
    reads = sc.accumulator(0)
    pairs = sc.range(10, numSlices=2).keyBy(lambda n: reads.add(1) or "ab"[n % 2])
    with pytest.warns(UserWarning, match="do not list every group, such as 'b'"):
        groups = aggregate_by_key(pairs, {"a": 2})
    counts = {key: (len(reservoir.sample()), reservoir.seen) for key, reservoir in groups.collect()}
    assert counts == {"a": (2, 5), "b": (0, 5)}
    assert reads.value == 10


def test_records_with_tied_priorities_are_never_compared(sc):
    records = sc.parallelize([{"a": 1}, np.zeros(2), None, {"b": 2}] * 2, 2)
    with pytest.warns(UserWarning, match="row id more than once"):
        assert len(aggregate(records, 3, row_id=lambda _: "same").sample()) == 3


def test_rows_survive_saving(spark):
    df = spark.range(5).selectExpr(
        "id", "struct(1.5 AS x, array(id) AS y) AS s", "map('a', X'00') AS m", "DATE'2026-01-02'"
    )
    saved = Reservoir.from_bytes(aggregate(df.rdd, 9).to_bytes())
    rows = sorted(saved.sample(), key=lambda row: row.id)
    assert all(isinstance(row, Row) for row in rows)
    assert [row.asDict(True) for row in rows] == [row.asDict(True) for row in df.collect()]


def test_mistakes_are_refused(sc):
    rdd = sc.range(3, numSlices=1)
    for function in (aggregate, aggregate_by_key):
        with pytest.raises(ValueError, match="k must be 0 or more, not -1"):
            function(rdd, -1)
        with pytest.raises(TypeError, match="weight must be a function"):
            function(rdd, 1, weight="w")
        with pytest.raises(ValueError, match=f"{function.__name__} cannot take a Percent"):
            function(rdd, Percent(10))
    with pytest.raises(TypeError, match=r"for an RDD, use shardsample\.spark\.aggregate"):
        sample(rdd, 1)
    with pytest.raises(Exception, match="bad weight -1: a weight must be"):
        aggregate(rdd, 1, weight=lambda n: n - 1)
