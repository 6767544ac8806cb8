"""Keys, sizes and the combinations of options."""

import datetime as dt
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shardsample import Balanced, Proportional
from shardsample.design import reservoirs
from shardsample.design.design import Design
from shardsample.design.keys import group_name
from shardsample.design.reservoirs import Filler
from tests.uniformity import assert_uniform, rejected, sizes_in_a_sample

NOON = dt.datetime(2026, 1, 2, 12)
GROUPS = [
    [None, pd.NaT, np.datetime64("NaT")],
    [float("nan"), -float("nan"), np.float32("nan"), Decimal("NaN")],
    [1, 1.0, np.int8(1), np.uint64(1), Decimal("1.00")],
    [0, -0.0],
    [1.5, Decimal("1.50"), Fraction(3, 2), np.float32(1.5)],
    [2**53],
    [2**53 + 1],
    [float("inf")],
    ["1", np.str_("1")],
    [""],
    ["null"],
    [b"1", bytearray(b"1")],
    [NOON.date(), np.datetime64("2026-01-02")],
    [NOON, pd.Timestamp(NOON), np.datetime64(NOON, "ns")],
    [
        pd.Timestamp(NOON) + pd.Timedelta(1, "ns"),
        np.datetime64(NOON, "ns") + np.timedelta64(1, "ns"),
    ],
    [NOON.replace(tzinfo=dt.UTC), dt.datetime.fromisoformat("2026-01-02T13:00+01:00")],
    [("a", float("nan")), ("a", np.nan)],
    [("a", "b")],
    [("asb",)],
]


def test_which_keys_are_one_group():
    names = [{group_name(key) for key in keys} for keys in GROUPS]
    assert [len(spellings) for spellings in names] == [1] * len(GROUPS)
    assert len(set().union(*names)) == len(GROUPS)


def test_other_keys_are_refused_by_name():
    with pytest.raises(TypeError, match="type dict"):
        group_name(("a", {}))


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.integers(0, 10**18), max_size=12), st.integers(0, 10**6))
def test_proportional_is_exact_and_within_one_of_each_share(counts, total):
    sizes = Proportional(total).sizes(dict(enumerate(counts)))
    drawn = min(total, sum(counts))
    assert sum(sizes.values()) == drawn
    for key, count in enumerate(counts):
        assert sizes[key] <= count
        assert abs(sizes[key] - Fraction(drawn * count, sum(counts) or 1)) < 1


def test_sizes_of_unequal_groups():
    counts = {"a": 1, "b": 5, "c": 1000, "empty": 0}
    assert Balanced(3).sizes(counts) == {"a": 1, "b": 1, "c": 1, "empty": 0}
    assert Proportional(300).sizes(counts) == {"a": 0, "b": 2, "c": 298, "empty": 0}


def test_equal_remainders_are_settled_by_lot():
    def winners(seed):
        options = Design.of(Proportional(2), seed, grouped=True)
        census = [
            reservoirs.population(options, name, Filler(options).reservoir(0, name).add(0))
            for name in "abcd"
        ]
        return [name for name, size in sizes_in_a_sample(options, census).items() if size]

    assert_uniform(map(winners, range(1000)), "abcd", 2)
    by_order = [n for n, size in Proportional(2).sizes(dict.fromkeys("abcd", 1)).items() if size]
    with rejected():
        assert_uniform([by_order] * 1000, "abcd", 2)


def test_identical_groups_under_one_seed_get_different_picks():
    options = Design.of(2, seed=1, grouped=True)
    picks = (
        Filler(options).reservoir(0, group_name(key)).extend(range(6)).sample()
        for key in range(2000)
    )
    assert_uniform(picks, range(6), 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 1, "replace": True, "weight": len}, "replace cannot be combined with weight"),
        ({"k": 1, "replace": True, "row_id": str}, "replace cannot be combined with row_id"),
        ({"k": Balanced(1)}, "Balanced gives sizes per group"),
        ({"k": {"a": 1}}, "a mapping gives sizes per group"),
        ({"k": {"a": -1}, "grouped": True}, "k must be 0 or more"),
        ({"k": {float("nan"): 1, float("nan"): 2}, "grouped": True}, "one group twice"),
    ],
)
def test_meaningless_combinations_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Design.of(**arguments)
