"""The rules on arguments, seeds, copies and size, for both reservoirs."""

import copy
import os
import pickle
import random
import sys
from collections import deque

import numpy as np
import pandas as pd
import pytest

from shardsample import Balanced, PriorityReservoir, Proportional, Reservoir, choice, sample, select
from tests.command import process


@pytest.fixture(params=[Reservoir, PriorityReservoir])
def kind(request):
    return request.param


@pytest.mark.parametrize(
    "make",
    [
        Reservoir,
        PriorityReservoir,
        Proportional,
        Balanced,
        Reservoir(5).shrink,
        lambda k: sample([], k),
        lambda k: select([], k, 0),
    ],
)
def test_a_bad_k_gets_the_same_error_everywhere(make):
    with pytest.raises(ValueError, match="k must be 0 or more, not -1"):
        make(-1)
    for k in (True, np.True_, 1.5, 2.0, "3", None):
        with pytest.raises(TypeError, match="k must be a whole number"):
            make(k)


def test_sizes(kind):
    none = kind(0).add("a").extend("bc").extend(iter("de")).merge(kind(0).add("f"))
    assert (none.seen, none.sample(), none.sample(replace=True)) == (6, [], [])
    assert (kind(2).seen, kind(2).sample(), kind(2).sample(replace=True)) == (0, [], [])
    huge = kind(10**15).add(0).extend([1, 2]).extend(iter([3])).merge(kind(10**15).add(4))
    assert sorted(huge.sample()) == [0, 1, 2, 3, 4]
    assert kind(np.int64(2)).extend(range(9)).k == 2


def test_a_merge_neither_changes_nor_aliases_the_other(kind):
    other = kind(3, seed=1).extend(range(9))
    before = other.to_bytes()
    kind(3).merge(other).extend(range(9, 999))
    other.sample().clear()
    other.shrink(2).extend(range(9, 999))
    copy.copy(other).extend(range(9, 999))
    assert other.to_bytes() == before


def test_merges_that_are_refused(kind):
    full = kind(2, seed=1).extend("abc")
    with pytest.raises(ValueError, match=r"different k \(2 and 3\)"):
        full.merge(kind(3))
    with pytest.raises(ValueError, match="into itself"):
        full.merge(full)
    with pytest.raises(TypeError, match="cannot merge a list"):
        full.merge([1])
    with pytest.raises(TypeError, match="cannot merge"):
        Reservoir(2).merge(PriorityReservoir(2))
    with pytest.raises(ValueError, match="larger"):
        full.shrink(3)
    with pytest.raises(ValueError, match=r"seed 1, shard 0.*its own shard="):
        full.merge(kind(2, seed=1).add("d"))
    assert full.merge(kind(2, seed=1)).seen == 3


def test_a_shared_stream_is_found_through_merges_and_saving(kind):
    total = kind(2)
    for shard in random.Random(0).sample(range(60), 60):
        if shard != 30:
            total.merge(kind(2, seed=1, shard=shard).add(shard))
    total = kind.from_bytes(total.to_bytes())
    assert total._spans == [(1, 0, 29), (1, 31, 59)]
    for shard in (0, 17, 29, 31, 59):
        with pytest.raises(ValueError, match=f"shard {shard},"):
            total.merge(kind(2, seed=1, shard=shard).add(0))
    total.merge(kind(2, seed=1, shard=30).add(0)).merge(kind(2, seed=2, shard=5).add(0))
    assert total.seen == 61


def test_seeds_and_shards_give_unrelated_streams(kind):
    def draw(seed, shard):
        return frozenset(kind(20, seed=seed, shard=shard).extend(range(10**5)).sample())

    draws = [draw(seed, shard) for seed in (0, 1, -1) for shard in (0, 1)]
    assert len(frozenset().union(*draws)) > 110
    assert draw(1, 0) == draws[2]
    with pytest.raises(ValueError, match="seed must be from"):
        kind(1, seed=2**63)


def test_reading_and_copying_do_not_change_a_seeded_future(kind):
    plain, watched = kind(5, seed=3), kind(5, seed=3)
    for start in range(0, 400, 40):
        for reservoir in (plain, watched):
            reservoir.add(start).extend(iter(range(start + 1, start + 40)))
        watched.sample()
        watched = kind.from_bytes(pickle.loads(pickle.dumps(watched)).to_bytes())
    assert plain.sample() == watched.sample()


def test_the_global_generators_are_left_alone(kind):
    def draw():
        random.seed(0)
        np.random.seed(0)
        result = kind(20).extend(range(10**4)).add(-1).extend(iter(range(99))).sample()
        return result, random.random(), np.random.random()

    first, second = draw(), draw()
    assert first[0] != second[0]
    assert first[1:] == (random.Random(0).random(), np.random.RandomState(0).random())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_draws_independently():
    read, write = os.pipe()
    if (child := os.fork()) == 0:
        os.write(write, str(choice(range(10**18))).encode())
        os._exit(0)
    os.waitpid(child, 0)
    assert int(os.read(read, 99)) != choice(range(10**18))


@pytest.mark.parametrize("seed", [None, 2**62])
def test_a_small_reservoir_pickles_small(kind, seed):
    assert len(pickle.dumps(kind(10**6, seed=seed).extend([1, 2, 3]))) < 250


def test_items_are_never_compared_hashed_or_copied(kind):
    class Opaque:
        __eq__ = __hash__ = __lt__ = __bool__ = __reduce_ex__ = None

    items = [Opaque() for _ in range(50)]
    both = kind(5).extend(items[:20]).add(items[20]).merge(kind(5).extend(iter(items[21:])))
    assert {id(item) for item in both.shrink(3).sample()} < set(map(id, items))


@pytest.mark.parametrize("items", [deque(range(9)), pd.Series(range(9), index=range(9, 0, -1))])
def test_containers_with_another_idea_of_index(kind, items):
    assert sorted(kind(20).extend(items).sample()) == list(range(9))


def test_arrays_and_frames(kind):
    rows = kind(2).extend(np.zeros((1, 3))).extend(np.ones((99, 3))).sample()
    assert [row.base for row in rows] == [None, None]
    with pytest.raises(TypeError, match="DataFrame gives its columns"):
        kind(2).extend(pd.DataFrame({"a": [1]}))
    with pytest.raises(TypeError, match="cannot be mappings"):
        PriorityReservoir(1).extend([0, 1], weights={0: 5, 1: 1})


def test_an_iterator_that_fails_leaves_the_records_before_it():
    def failing():
        yield from range(500)
        raise OSError

    reservoir = Reservoir(3)
    with pytest.raises(OSError):  # noqa: PT011
        reservoir.extend(failing())
    assert (reservoir.seen, len(reservoir.sample())) == (500, 3)


def test_choice_and_select_refuse_wrong_counts():
    with pytest.raises(IndexError):
        choice([])
    assert choice([None]) is None
    with pytest.raises(ValueError, match="only 3 items"):
        list(select("abc", 1, 4))
    with pytest.raises(ValueError, match="more items"):
        list(select("abc", 1, 2))


def test_the_import_loads_only_the_standard_library():
    code = (
        "import sys, shardsample; shardsample.sample(iter(range(99)), 3, seed=1);"
        "print(*{'apache_beam', 'pyspark', 'numpy', 'pyarrow', 'xxhash'} & set(sys.modules))"
    )
    result = process(sys.executable, "-c", code)
    assert (result.code, result.out) == (0, b"\n")


def test_the_import_leaves_designs_for_later():
    """Every start of the command pays for this import, and they would add a tenth to `--help`."""
    code = "import sys, shardsample; print('shardsample.design.design' in sys.modules)"
    result = process(sys.executable, "-c", code)
    assert (result.code, result.out) == (0, b"False\n")
