"""Percentages, the sizes of a split's parts, and what a unit cannot be combined with."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shardsample import Percent, Proportional, Reservoir, sample
from shardsample.design.design import Design
from shardsample.design.parts import Parts
from tests.uniformity import sizes_in_a_sample

seeded = settings(derandomize=True, max_examples=200, deadline=None)


@pytest.mark.parametrize(
    ("p", "n", "k"),
    [
        (10, 25, 3),
        (10, 24, 2),
        (0.1, 1000, 1),
        (0.1, 500, 1),
        (0.7, 500, 4),  # In floats, 0.7 / 100 * 500 is just below 3.5.
        (np.float32(0.7), 500, 4),
        (1e-7, 10**12, 1000),
        (Decimal("12.5"), 4, 1),
        (Fraction(100, 3), 3 * 10**17, 10**17),
        (0, 9, 0),
        (100, 2**63 - 1, 2**63 - 1),
    ],
)
def test_a_percent_is_exact_and_halves_go_up(p, n, k):
    assert Percent(p).of(n) == k


@pytest.mark.parametrize("p", [-1, 100.5, float("nan"), float("inf"), "10", True, None, 1j])
def test_bad_percentages(p):
    with pytest.raises((TypeError, ValueError), match="a percentage must be"):
        Percent(p)


def test_what_cannot_count_first_refuses_a_percent_by_name():
    for refuses in (Reservoir, lambda k: sample([], k)):
        with pytest.raises(TypeError, match="cannot be a Percent"):
            refuses(Percent(1))
    for k in (Percent(1), {"a": 1, "b": Percent(1)}):
        with pytest.raises(ValueError, match="one pass cannot take a Percent"):
            Design.of(k, grouped=True).require_no_count("one pass")


def test_a_percent_with_groups_is_proportional():
    assert Design.of(Percent(10)).counted(95).size.given == 10
    assert Design.of(Percent(10), grouped=True).counted(95).size.given == Proportional(10)


def test_draws_with_replacement_are_not_capped_by_the_population():
    options = Design.of(Proportional(5000), replace=True, grouped=True)
    assert sizes_in_a_sample(options, [(0, "a", 1500), (1, "b", 500)]) == {"a": 3750, "b": 1250}


@pytest.mark.parametrize("other", [{"weight": "w"}, {"row_id": "id"}, {"replace": True}])
def test_what_a_unit_refuses(other):
    with pytest.raises(ValueError, match=f"unit cannot be combined with {next(iter(other))}"):
        Design.of(1, unit="user", **other)


@seeded
@given(st.lists(st.integers(0, 100), min_size=1, max_size=9), st.integers(0, 60))
def test_percentages_that_add_up_to_100_leave_the_rest_empty(cuts, n):
    shares = np.diff([0, *sorted(cuts), 100]).tolist()
    *totals, rest = Parts({f"p{i}": Percent(p) for i, p in enumerate(shares)}).totals(n)
    assert (sum(totals), rest, totals[0]) == (n, 0, Percent(shares[0]).of(n))
    assert all(abs(total - p * n / 100) < 1 for total, p in zip(totals, shares, strict=True))


def test_each_percentage_is_rounded_alone_where_that_fits():
    assert Parts({"a": Percent(10), "b": Percent(10)}).totals(15) == [2, 2, 11]
    assert Parts(dict.fromkeys("abc", Percent(33))).totals(2) == [1, 0, 1, 0]


@seeded
@given(st.lists(st.integers(1, 40), min_size=1, max_size=8), st.integers(0, 50), st.integers(0, 49))
def test_every_total_is_exact_and_every_group_is_used_up(populations, first, second):
    parts = Parts({"a": Percent(first), "b": Percent(second)})
    sizes = sizes_of(parts, [(-group, group, n) for group, n in enumerate(populations)])
    assert np.sum(list(sizes.values()), axis=0).tolist() == parts.totals(sum(populations))
    assert [sum(sizes[group]) for group in range(len(populations))] == populations
    assert min(map(min, sizes.values())) >= 0


def test_the_smaller_lot_wins_an_equal_remainder():
    assert sizes_of(Parts({"a": 1}), [(5, "x", 2), (3, "y", 2)]) == {"x": [0, 2], "y": [1, 1]}


@pytest.mark.parametrize(
    ("sizes", "problem"),
    [
        ({}, "give each part a name"),
        ([0.8, 0.2], "give each part a name"),
        ({1: 1}, "name must be text"),
        ({"rest": 1}, "both a part and the rest"),
        ({"a": 0.2}, "the size of 'a' must be a whole number"),
        ({"a": Percent(60), "b": Percent(40.5)}, "add up to 100.5"),
        ({"a": Percent(50), "b": 6}, "add up to 11, but there are only 10"),
    ],
)
def test_bad_sizes(sizes, problem):
    with pytest.raises((TypeError, ValueError), match=problem):
        Parts(sizes).totals(10)


def sizes_of(parts, census):
    return parts.allocation(census, "largest", None).sizes()
