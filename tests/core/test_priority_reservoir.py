import datetime
import random
from decimal import Decimal

import numpy as np
import pytest
from xxhash import xxh64_intdigest

from shardsample import PriorityReservoir
from shardsample.core import priorities
from shardsample.core.xxh64 import Texts
from tests.uniformity import (
    assert_chances,
    assert_uniform,
    rejected,
    replacement_chances,
    weighted_chances,
)

WEIGHTS = {"a": 1, "b": 2, "c": 0, "d": 3.5, "e": 8, "f": 1}


def by_add(reservoir, weights, ids):
    for item, weight in weights.items():
        reservoir.add(item, weight, item if ids else None)
    return reservoir


def by_extend(reservoir, weights, ids):
    items, values = list(weights), np.array(list(weights.values()))
    # The second call meets a bar, and so goes through the shortcut that needs no logarithm.
    for part in (slice(0, -1), slice(-1, None)):
        reservoir.extend(items[part], values[part], items[part] if ids else None)
    return reservoir


def by_merge(reservoir, weights, ids):
    pairs = list(weights.items())
    other = PriorityReservoir(reservoir.k, seed=reservoir._seed, shard=1)
    by_add(reservoir, dict(pairs[:1]), ids).merge(by_add(other, dict(pairs[1:-1]), ids))
    return by_add(PriorityReservoir.from_bytes(reservoir.to_bytes()), dict(pairs[-1:]), ids)


@pytest.mark.parametrize("mode", ["unseeded", "seeded", "ids"])
@pytest.mark.parametrize("fill", [by_add, by_extend, by_merge])
def test_weighted_pairs_have_their_exact_chances(fill, mode):
    seeds = [None] * 4000 if mode == "unseeded" else range(4000)
    draws = (fill(PriorityReservoir(2, seed=s), WEIGHTS, mode == "ids").sample() for s in seeds)
    assert_chances(draws, weighted_chances(WEIGHTS, 2))


def test_a_key_of_uniform_times_weight_is_rejected():
    draws = (sorted(WEIGHTS, key=lambda i: -random.random() * WEIGHTS[i])[:2] for _ in range(4000))
    with rejected():
        assert_chances(draws, weighted_chances(WEIGHTS, 2))


@pytest.mark.parametrize("fill", [by_add, by_extend])
@pytest.mark.parametrize("scale", [1, 1e300, 1e-290])
def test_tiny_unequal_weights_at_any_scale(fill, scale):
    weights = {"a": 4e-5 * scale, "b": 4e-9 * scale, "c": 2e-8 * scale}
    draws = [sorted(fill(PriorityReservoir(2), weights, False).sample()) for _ in range(2000)]
    # The pair without "a" has a chance below 1e-7, so count it with its likelier neighbour.
    exact = weighted_chances(weights, 2)
    chances = {("b",): exact["a", "b"], ("c",): 1 - exact["a", "b"]}
    assert_chances((draw[1:] for draw in draws), chances)


@pytest.mark.parametrize("scale", [1e-310, 1e-300, 1e-5, 1e300, 1e307])
def test_scale_never_changes_a_seeded_sample(scale):
    weights = np.arange(100_000) % 7

    def draw(weights):
        return PriorityReservoir(20, seed=1).extend(range(len(weights)), weights).sample()

    assert draw(weights * scale) == draw(weights)


def test_the_vectorised_path_equals_add():
    rng = np.random.default_rng(0)
    weights, ids = rng.lognormal(0, 5, 70_000) * rng.integers(0, 2, 70_000), range(70_000)
    one_by_one = by_add(PriorityReservoir(50, seed=1), dict(zip(ids, weights, strict=True)), True)
    for given in (lambda c: c, iter):
        bulk = PriorityReservoir(50, seed=1).extend(given(ids), given(weights), given(ids))
        assert (bulk.seen, bulk.sample()) == (70_000, one_by_one.sample())


def test_zero_weights_are_counted_and_never_drawn():
    for _ in range(50):
        assert PriorityReservoir(1).extend("ab", [0, 1]).sample() == ["b"]
    nothing = PriorityReservoir(2).add("a", 0).extend("bc", np.zeros(2))
    assert (nothing.seen, nothing.sample()) == (3, [])


@pytest.mark.parametrize(
    "weight",
    [-1.5, float("nan"), float("inf"), None, "2", 10**400, Decimal("1e-400"), [1, 2]],
    ids=lambda w: repr(w)[:20],
)
def test_a_bad_weight_is_named_and_nothing_is_counted(weight):
    reservoir = PriorityReservoir(1)
    for offer in (lambda: reservoir.add("a", weight), lambda: reservoir.extend("ab", [1, weight])):
        with pytest.raises(ValueError, match="bad weight") as caught:
            offer()
        assert repr(weight) in str(caught.value)
    assert reservoir.seen == 0


def test_masked_weights_and_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match="bad weight"):
        PriorityReservoir(1).extend("ab", np.ma.array([1, 2], mask=[0, 1]))
    for items, weights in (("abc", [1, 2]), (iter("ab"), iter([1, 2, 3])), (iter(""), iter([1]))):
        with pytest.raises(ValueError, match="same length"):
            PriorityReservoir(1).extend(items, weights)


VECTORS = [
    (0, "", -5904888402568203703),
    (0, "a", 1336350072079630103),
    (7, 12345, -7821216828489924103),
    (7, -1, 945505847121828321),
    (7, ("JFK", 2013), 6496433544374726107),
    (-1, "é😀", -5855575219505421527),
    (9223372036854775807, "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", 4242756329094894110),
]


@pytest.mark.parametrize(("seed", "row_id", "draw"), VECTORS)
def test_the_hash_never_changes(seed, row_id, draw):
    assert priorities.id_draw(seed, row_id) == draw
    texts = priorities.id_parts(row_id)
    columns = [Texts(memoryview(text), np.array([0]), np.array([len(text)])) for text in texts]
    assert priorities.id_draws(seed, columns).tolist() == [draw]


def test_the_hash_and_priority_are_the_documented_ones():
    start = xxh64_intdigest((7).to_bytes(8, "little"), 42)
    assert priorities.id_draw(7, "é") % 2**64 == xxh64_intdigest("é".encode(), start)
    assert priorities.priority(0, 1) == pytest.approx(np.log(np.log(2)), abs=1e-12)
    assert np.isfinite([priorities.priority(draw, 5e-324) for draw in (-(2**63), 2**63 - 1)]).all()


def test_ids_that_are_spelt_alike_hash_alike():
    spellings = [12, "12", np.int32(12), b"12", (12,), Decimal(12), Decimal("1.20E+1")]
    assert len({priorities.id_draw(1, row_id) for row_id in spellings}) == 1
    assert priorities.id_draw(1, datetime.date(2026, 1, 2)) == priorities.id_draw(1, "2026-01-02")
    assert priorities.id_draw(1, ("1", "23")) != priorities.id_draw(1, ("12", "3"))


def test_row_ids_make_order_and_sharding_irrelevant():
    ids = list(range(100))
    whole = PriorityReservoir(10, seed=5).extend(ids, row_ids=ids)
    random.Random(1).shuffle(ids)
    parts = PriorityReservoir(10, seed=5)
    for shard in range(5):
        parts.merge(PriorityReservoir(10, seed=5).extend(ids[shard::5], row_ids=ids[shard::5]))
    assert parts.sample() == whole.sample()
    smaller = PriorityReservoir(4, seed=5).extend(ids, row_ids=ids).sample()
    assert smaller == whole.shrink(4).sample()
    assert set(smaller) < set(whole.sample())


def test_consecutive_ids_and_seeds_are_uniform():
    full = [
        by_add(PriorityReservoir(2, seed=s), dict.fromkeys(range(8), 1), True) for s in range(6000)
    ]
    assert_uniform((r.sample() for r in full), range(8), 2)
    assert_uniform((r.sample()[:1] for r in full), range(8), 1)
    assert_chances((r.sample(replace=True) for r in full), replacement_chances(range(8), 2))


def test_bad_ids_and_combinations_are_refused():
    reservoir = PriorityReservoir(2, seed=1)
    for ids in ([None], [(1, None)]):
        with pytest.raises(ValueError, match="cannot be null"):
            reservoir.extend("a", row_ids=ids)
    for row_id in (1.5, True, (), datetime.datetime(2026, 1, 1)):
        with pytest.raises(TypeError, match=type(row_id).__name__):
            reservoir.add("a", row_id=row_id)
    with pytest.raises(ValueError, match="replace cannot be combined with weight"):
        reservoir.add("a", 2).sample(replace=True)


def test_tied_priorities_warn_and_compare_no_items():
    items = [{"a": 1}, np.arange(3), None, {"b": 2}, np.arange(2)] * 3
    tied = PriorityReservoir(3, seed=1).extend(items, row_ids=[1] * 15).add(None, row_id=1)
    with pytest.warns(UserWarning, match="row id more than once"):
        assert len(tied.sample()) == 3
