import random
from bisect import bisect_right
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shardsample.core.priorities import priority
from shardsample.tallies.buckets import Cutoff, Edges, bucket


def some_priorities(count, weight=lambda: 1.0):
    generator = random.Random(1)
    return [priority(generator.getrandbits(64) - 2**63, weight()) for _ in range(count)]


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.integers(-3, 3)), st.lists(st.integers(0, 15), min_size=1, max_size=4))
def test_the_edges_give_the_parts_that_a_sort_gives(buckets, ends):
    ends, counts = sorted(ends), Counter(buckets)
    edges, parts = Edges(counts, ends), []
    for place in sorted(counts):
        first, within = edges.locate(place)
        parts += [first + bisect_right(within, position) for position in range(counts[place])]
    assert parts == [bisect_right(ends, position) for position in range(len(buckets))]


@pytest.mark.parametrize("k", [0, 1, 7, 999, 2000, 10**15])
def test_the_cutoff_admits_the_k_smallest_and_few_others(k):
    priorities, cutoff = some_priorities(5000) * 2, Cutoff(k)
    admitted = sorted(filter(cutoff.admits, priorities))
    assert admitted[:k] == sorted(priorities)[:k]
    assert len(admitted) <= 30 * k


@pytest.mark.parametrize("spread", [0, 1, 300])
def test_a_bucket_holds_about_a_thousandth_of_those_below_it(spread):
    generator = random.Random(2)
    counts = Counter(
        map(bucket, some_priorities(100_000, lambda: 10 ** (spread * generator.random())))
    )
    below = 0
    for place in sorted(counts):
        below += counts[place]
        assert counts[place] < 15 + below / 500
