"""Rounding, floors and folds, with every random offset tried in turn."""

import warnings
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shardsample import Folds, Percent, Proportional
from shardsample.core.draws import new_seed
from shardsample.design import shares
from shardsample.design.design import Design
from shardsample.design.parts import Parts
from tests.uniformity import assert_distribution, rejected

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
populations = st.lists(st.integers(0, 12), min_size=1, max_size=6).filter(sum)


def census(counts):
    return [(group, f"g{group}", count) for group, count in enumerate(counts)]


@seeded
@given(populations, st.integers(0, 40))
def test_random_rounding_is_exact_in_all_and_right_on_average(counts, total):
    n = sum(counts)
    runs = np.array([shares.share(total, counts, start).sizes for start in range(n)])
    assert (runs.sum(axis=1) == total).all()
    assert runs.sum(axis=0).tolist() == [total * count for count in counts]
    assert (abs(runs - np.multiply(counts, total / n)) < 1).all()


def test_every_part_of_a_split_is_right_on_average(monkeypatch):
    counts, parts = [1, 1, 2, 3, 4], Parts({"a": 2, "b": Percent(30)})
    sums = 0
    for starts in product(range(11), range(9)):
        monkeypatch.setattr(shares, "offset", lambda _, part, starts=starts: starts[part])
        found = parts.allocation(census(counts), "random", 1)
        sums += np.array([part.sizes for part in found.parts])
    assert sums.tolist() == [[9 * total * count for count in counts] for total in (2, 3, 6)]
    assert np.allclose([part.expected for part in found.parts], sums / 99)


def test_the_offset_is_uniform_and_fixed_for_ever():
    def winners(rounding):
        sizes = (
            Proportional(1).sizes({"a": 2, "b": 1}, rounding=rounding, seed=s) for s in range(900)
        )
        return [found["b"] for found in sizes]

    chances = {0: Fraction(2, 3), 1: Fraction(1, 3)}
    assert_distribution(winners("random"), chances)
    with rejected(), pytest.warns(UserWarning, match="33% of the rows .1 group. can never be"):
        assert_distribution(winners("largest"), chances)
    pairs = [(shares.offset(seed, 0) % 3, shares.offset(seed, 1) % 3) for seed in range(900)]
    assert_distribution(pairs, dict.fromkeys(product(range(3), repeat=2), Fraction(1, 9)))
    assert shares.offset(7, 1) == 54116122822688965855894139172473604211


def test_distortion_counts_ties_as_chances():
    assert shares.distortion(1, {1: 50}) == (0, 0, 0)
    assert shares.distortion(10, {660: 1, 330: 1, 10: 1}) == pytest.approx((0.04, 1, 0.01))
    with warnings.catch_warnings(action="error"):
        Proportional(100).sizes({"a": 666, "b": 324, "c": 10})


@pytest.mark.parametrize(("share", "named"), [(20, "'test'"), (98, "'train'")])
def test_a_split_warns_of_any_part_that_is_distorted(share, named):
    parts = Parts({"test": Percent(share)}, "train")
    [note] = parts.allocation(census([1, 2, 3, 4] * 50), "largest", 1).notes
    assert named in note
    assert 'rounding="random"' in note
    assert parts.allocation(census([1, 2, 3, 4] * 50), "random", 1).notes == []


def test_floors_are_met_in_turn():
    found = Proportional(12, 3).sizes({"a": 700, "b": 260, "c": 39, "d": 1})
    assert found == {"a": 5, "b": 3, "c": 3, "d": 1}
    with pytest.raises(ValueError, match="the total to be 10 or more, but it is 9"):
        Proportional(9, at_least=3).sizes({"a": 700, "b": 260, "c": 39, "d": 1})


@seeded
@given(
    populations, st.integers(0, 3), st.integers(0, 3), st.sampled_from(shares.ROUNDINGS), st.data()
)
def test_no_part_takes_what_is_reserved_for_another(counts, first, second, rounding, data):
    first = first or 1
    floors = np.array(
        [
            np.clip(np.subtract(counts, b), 0, m)
            for b, m in ((1, first), (1 + first, second), (0, 1))
        ]
    )
    spare = sum(counts) - floors.sum()
    a = data.draw(st.integers(0, spare))
    b = data.draw(st.integers(0, spare - a))
    totals = np.add(floors.sum(axis=1), [a, b, spare - a - b]).tolist()
    parts = Parts({"a": Proportional(totals[0], first), "b": Proportional(totals[1], second)})
    sizes = np.array([part.sizes for part in parts.allocation(census(counts), rounding, 3).parts])
    assert (sizes >= floors).all()
    assert (sizes.sum(axis=0).tolist(), sizes.sum(axis=1).tolist()) == (counts, totals)


def test_a_part_too_small_for_its_floors_is_named():
    with pytest.raises(ValueError, match="the part 'test' to be 3 or more, but it is 2"):
        Parts({"test": Percent(10, at_least=1)}).allocation(census([1, 2, 3, 14]), "largest", 1)


@pytest.mark.parametrize("start", range(4))
def test_folds_are_dealt_like_cards(monkeypatch, start):
    monkeypatch.setattr(shares, "offset", lambda _: start + 4 * 10**30)
    counts, parts = [1, 6, 0, 2, 5], Parts(Folds(4))
    owners = np.repeat(range(5), counts)
    dealt = [np.bincount(owners[(np.arange(14) + start) % 4 == f], minlength=5) for f in range(4)]
    assert parts.names == ("fold0", "fold1", "fold2", "fold3")
    found = parts.allocation(census(counts), "largest", 1).parts
    assert [part.sizes for part in found] == np.array(dealt).tolist()


def test_stable_cuts_are_the_percentages_themselves():
    def cuts(k):
        return Design.of(k, 1, row_id="id", stable=True).stable_cuts()

    assert cuts(Percent(10)) == [2**64 // 10 - 2**63]
    assert cuts(Parts({"a": Percent(25), "b": Percent(75)})) == [-(2**62), 2**63]
    assert cuts(Parts(Folds(3))) == [2**64 // 3 - 2**63, 2**65 // 3 - 2**63]


@pytest.mark.parametrize(
    ("k", "options", "message"),
    [
        (5, {"rounding": "up"}, "rounding must be 'largest' or 'random'"),
        (Percent(5, 1), {}, "there are no groups"),
        (Percent(5), {"stable": True, "row_id": "id"}, "needs a seed"),
        (Percent(5), {"stable": True, "seed": 1}, "needs row_id or unit"),
        (Parts({"a": 5}), {"stable": True, "seed": 1, "unit": "u"}, "needs percentages"),
        (Percent(5), {"stable": True, "grouped": True}, "stable cannot be combined with by"),
        (Percent(5), {"cost": "c"}, "cost needs a budget"),
        (5, {"cost": "c", "replace": True}, "cost cannot be combined with replace"),
    ],
)
def test_refusals(k, options, message):
    with pytest.raises(ValueError, match=message):
        Design.of(k, **options)


def test_seeds_that_we_make_up_survive_a_float():
    assert 2**50 < max(new_seed() for _ in range(100)) < 2**53
