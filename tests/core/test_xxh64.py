"""The hash in bulk is the library's hash, bit for bit."""

import random
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xxhash import xxh64_intdigest

from shardsample.core import priorities, xxh64


def column(texts, before=b""):
    offsets = np.array(list(accumulate(map(len, texts), initial=len(before))), np.int64)
    return xxh64.Texts(memoryview(before + b"".join(texts)), offsets[:-1], np.diff(offsets))


def test_every_length_with_any_seed():
    rng = random.Random(1)
    texts = [rng.randbytes(length) for length in range(300) for _ in range(3)]
    texts += [fill * length for length in range(70) for fill in (b"\0", b"\xff")]
    rng.shuffle(texts)
    seeds = [rng.choice([0, 2**64 - 1, rng.getrandbits(64)]) for _ in texts]
    found = xxh64.digests(column(texts, b"abc"), np.array(seeds, np.uint64))
    assert found.tolist() == list(map(xxh64_intdigest, texts, seeds))


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    st.integers(-(2**63), 2**63 - 1),
    st.lists(st.tuples(st.binary(max_size=9), st.binary(max_size=140)), max_size=8),
)
def test_columns_of_ids_draw_as_single_ids_do(seed, ids):
    columns = [column([parts[i] for parts in ids]) for i in range(2)]
    expected = [priorities.id_draw(seed, parts) for parts in ids]
    assert priorities.id_draws(seed, columns).tolist() == expected


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "i4", "u4", "i8", "u8"])
def test_integers_draw_as_their_decimal_text(kind):
    rng, limits = random.Random(2), np.iinfo(kind)
    edges = [sign * 10**i + step for i in range(20) for sign in (1, -1) for step in (-1, 0, 1)]
    numbers = [n for n in (*edges, limits.min, limits.max) if limits.min <= n <= limits.max]
    numbers += [rng.randint(limits.min, limits.max) for _ in range(20)]
    for some in (
        numbers,
        [],
        *([n] for n in numbers),
        *(rng.sample(numbers, 3) for _ in range(30)),
    ):
        found = priorities.id_draws(5, [xxh64.Texts.of_integers(np.array(some, kind))])
        assert found.tolist() == [priorities.id_draw(5, number) for number in some]
