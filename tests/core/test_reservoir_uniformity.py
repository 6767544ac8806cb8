"""Every subset is equally likely, whichever way a reservoir is filled."""

import copy
import pickle
import random
from fractions import Fraction
from itertools import permutations

import numpy as np
import pytest

from shardsample import Reservoir, choice, sample, select
from tests.uniformity import (
    assert_chances,
    assert_distribution,
    assert_uniform,
    rejected,
    replacement_chances,
)

TRIALS = 9000


class OffByOne(Reservoir):
    def add(self, item):
        if len(self._items) < self.k:
            self._items.append(item)
        elif (slot := random.randrange(self._seen)) < self.k:
            self._items[slot] = item
        self._seen += 1
        return self


class SkipsLate(Reservoir):
    def _skip(self, records, seen):
        next(records, None)
        super()._skip(records, seen + 1)


class IgnoresCounts(Reservoir):
    def merge(self, other):
        pool = self._items + other._items
        self._items, self._seen = (
            random.sample(pool, min(self.k, len(pool))),
            self.seen + other.seen,
        )
        return self


class ForgetsCount(Reservoir):
    def merge(self, other):
        super().merge(other)
        self._seen = len(self._items)
        return self


class SharesStream(Reservoir):
    def __init__(self, k, *, seed, shard):
        super().__init__(k, seed=seed)

    def _check_merge(self, other):
        pass


def added(reservoir, items):
    for item in items:
        reservoir.add(item)
    return reservoir


FILLS = {
    "add": added,
    "iterator": lambda r, items: r.extend(iter(items)),
    "sequence": lambda r, items: r.extend(items),
    "array": lambda r, items: r.extend(np.array(items)),
    "pieces": lambda r, items: (
        added(r.extend(items[:1]).extend(iter(items[1:4])), items[4:5])
        .extend(iter(items[5:7]))
        .extend(items[7:])
    ),
}


def seeds(seeded):
    return range(TRIALS) if seeded else [None] * TRIALS


@pytest.mark.parametrize("seeded", [False, True])
@pytest.mark.parametrize(("n", "k"), [(2, 1), (3, 2), (10, 2), (8, 5)])
@pytest.mark.parametrize("fill", FILLS)
def test_filling(fill, n, k, seeded):
    draws = (FILLS[fill](Reservoir(k, seed=s), range(n)).sample() for s in seeds(seeded))
    assert_uniform(draws, range(n), k)


@pytest.mark.parametrize(("wrong", "fill"), [(OffByOne, "add"), (SkipsLate, "iterator")])
def test_wrong_filling_is_rejected(wrong, fill):
    with rejected():
        assert_uniform(
            (FILLS[fill](wrong(2), range(10)).sample() for _ in range(TRIALS)), range(10), 2
        )


def test_long_skips_reach_every_tenth_alike():
    draws = ([x // 300 for x in sample(iter(range(3000)), 1)] for _ in range(3000))
    assert_uniform(draws, range(10), 1)


def merged(kind, shards, k, seed):
    first, *rest = [kind(k, seed=seed, shard=i).extend(iter(s)) for i, s in enumerate(shards)]
    for other in rest:
        first.merge(other)
    return first


@pytest.mark.parametrize("seeded", [False, True])
@pytest.mark.parametrize("shards", list(permutations([range(0), range(2), range(2, 10)])), ids=str)
def test_merging_in_every_order(shards, seeded):
    assert_uniform((merged(Reservoir, shards, 2, s).sample() for s in seeds(seeded)), range(10), 2)


@pytest.mark.parametrize("shards", [["ab", "cd"], ["abc", "d"], ["a", "bcd", "efgh"]], ids=str)
def test_merging_small_shards(shards):
    draws = (merged(Reservoir, shards, 2, None).sample() for _ in range(TRIALS))
    assert_uniform(draws, "".join(shards), 2)


def test_merging_as_a_tree():
    def tree(seed):
        a, b, c, d = (
            Reservoir(2, seed=seed, shard=i).extend(s)
            for i, s in enumerate(["a", "bcd", "ef", "ghi"])
        )
        # Both accumulators have the same seed and shard, and must still merge independently.
        left, right = Reservoir(2, seed=seed), Reservoir(2, seed=seed)
        return left.merge(b).merge(a).merge(right.merge(c).merge(d)).sample()

    assert_uniform(map(tree, range(TRIALS)), "abcdefghi", 2)


@pytest.mark.parametrize(
    ("wrong", "shards"), [(IgnoresCounts, ["ab", "cdefghij"]), (SharesStream, ["abcde", "fghij"])]
)
def test_wrong_merging_is_rejected(wrong, shards):
    with rejected():
        assert_uniform(
            (merged(wrong, shards, 2, s).sample() for s in range(TRIALS)), "abcdefghij", 2
        )


BETWEEN = {
    "nothing": lambda r: r,
    "reading": lambda r: (r.sample(), r)[1],
    "saving": lambda r: Reservoir.from_bytes(r.to_bytes()),
    "pickling": lambda r: pickle.loads(pickle.dumps(r)),
}


@pytest.mark.parametrize("fill", ["add", "iterator", "sequence"])
@pytest.mark.parametrize("between", BETWEEN)
def test_adding_after_a_merge(between, fill):
    def draw(seed):
        both = merged(Reservoir, [range(3), range(3, 6)], 2, seed)
        return FILLS[fill](BETWEEN[between](both), range(6, 12)).sample()

    assert_uniform(map(draw, range(5000)), range(12), 2)


def test_a_merge_that_forgets_the_count_is_rejected():
    both = (merged(ForgetsCount, [range(3), range(3, 6)], 2, s) for s in range(5000))
    with rejected():
        assert_uniform((added(r, range(6, 12)).sample() for r in both), range(12), 2)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, BETWEEN["pickling"]])
def test_unseeded_copies_draw_independently(clone):
    zero = Reservoir(2)
    draws = (
        added(clone(zero), range(4)).merge(added(clone(zero), range(4, 8))).sample()
        for _ in range(TRIALS)
    )
    assert_uniform(draws, range(8), 2)


@pytest.mark.parametrize("seeded", [False, True])
def test_shrinking(seeded):
    draws = (added(Reservoir(5, seed=s), range(7)).shrink(2).add(7).sample() for s in seeds(seeded))
    assert_uniform(draws, range(8), 2)
    with rejected():  # The slots of Algorithm R are not in random order.
        assert_uniform(
            (added(Reservoir(5), range(8))._items[:2] for _ in range(TRIALS)), range(8), 2
        )


def test_the_order_is_random():
    chances = dict.fromkeys(permutations(range(4), 3), Fraction(1, 24))
    full = [added(Reservoir(3, seed=seed), range(4)) for seed in range(TRIALS)]
    assert_distribution((tuple(r.sample()) for r in full), chances)
    with rejected():
        assert_distribution((tuple(r._items) for r in full), chances)


@pytest.mark.parametrize(("n", "k"), [(5, 3), (2, 4)])
def test_replacement(n, k):
    full = [Reservoir(k).extend(range(n)) for _ in range(TRIALS)]
    assert_chances((r.sample(replace=True) for r in full), replacement_chances(range(n), k))


def test_redrawing_from_the_held_records_is_rejected():
    draws = (random.choices(sample(range(5), 3), k=3) for _ in range(TRIALS))
    with rejected():
        assert_chances(draws, replacement_chances(range(5), 3))


@pytest.mark.parametrize("n", [2**31 - 1, 2**53, 2**61])
def test_huge_counts_keep_their_shares(n):
    def sides(kind):
        both = kind(2).extend(range(n)).merge(kind(2).extend(range(n, 3 * n)))
        both.add(-1).extend(iter([-2, -3]))
        assert (both.seen, len(both.sample())) == (3 * n + 3, 2)
        return [x >= n for x in both.sample()]

    chances = {(False, False): 1 / 9, (False, True): 4 / 9, (True, True): 4 / 9}
    assert_chances((sides(Reservoir) for _ in range(3000)), chances)
    with rejected():
        assert_chances((sides(IgnoresCounts) for _ in range(3000)), chances)


def test_choice_and_select():
    assert_uniform(([choice(iter("abc"))] for _ in range(TRIALS)), "abc", 1)
    draws = [list(select(iter(range(7)), 3, 7, seed)) for seed in range(TRIALS)]
    assert all(draw == sorted(draw) for draw in draws)
    assert_uniform(draws, range(7), 3)


def test_a_wrong_choice_and_a_wrong_select_are_rejected():
    def at_a_fixed_rate(k, n):
        """Takes each item with chance k/n, and the last ones if it must."""
        taken = []
        for item in range(n):
            if len(taken) < k and (random.random() < k / n or n - item == k - len(taken)):
                taken.append(item)
        return taken

    for k, n in [(1, 3), (3, 7)]:
        with rejected():
            assert_uniform((at_a_fixed_rate(k, n) for _ in range(TRIALS)), range(n), k)
