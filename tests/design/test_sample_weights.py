"""Each row's weight, summed over every possible sample by its chance, comes to exactly 1.

That is what makes every weighted sum unbiased, whatever the values.
"""

import math
from itertools import combinations, permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from shardsample import Percent, Proportional
from shardsample.design import shares
from shardsample.design.design import Design
from shardsample.design.sample_weights import bias_notes, sample_weights

# In x = exp(-t), every integrand below is a polynomial, for which Gauss's rule is exact.
_NODES, _SPANS = np.polynomial.legendre.leggauss(12)
X, DX = (_NODES + 1) / 2, _SPANS / 2


def over_thresholds(options, weights, drawn, stopper, expected, weigh=sample_weights, scale=1.0):
    """The mean weight of each row, over the draws where `drawn` come before `stopper`.

    The stopper's exponential key is t, and each value of t stands in as a group of its own.
    """
    weights, drawn = np.array(weights, float), list(drawn)
    later = weights.sum() - weights[drawn].sum()
    chance = DX * weights[stopper] * X ** (later - 1) * (1 - X[:, None] ** weights[drawn]).prod(1)
    found = weigh(
        options,
        np.repeat(np.arange(len(X)), len(drawn)),
        np.full(len(X), len(weights)),
        np.full(len(X), expected),
        np.log(-np.log(X)) - math.log(scale),
        np.tile(weights[drawn] * scale, len(X)) if options.measure.is_weight else None,
    )
    means = np.zeros(len(weights))
    means[drawn] = chance @ found.reshape(len(X), len(drawn))
    return means


def over_subsets(options, weights, k, expected=None, **more):
    rows = range(len(weights))
    return sum(
        over_thresholds(options, weights, drawn, stopper, expected or k, **more)
        for drawn in combinations(rows, k)
        for stopper in set(rows) - set(drawn)
    )


def over_budgets(costs, budget, **more):
    options, means = Design.of(budget, cost="cost"), 0
    for order in permutations(range(len(costs))):
        size = int((np.cumsum([costs[row] for row in order]) <= budget).sum())
        orders = math.factorial(size) * math.factorial(len(costs) - size - 1)
        ones = [1] * len(costs)
        means += over_thresholds(options, ones, order[:size], order[size], size, **more) / orders
    return means


def by_count(options, groups, seen, expected, next_priority, weights):
    """The weight that would be right if all rows were equally likely."""
    return seen[groups] / expected[groups]


@pytest.mark.parametrize("scale", [1, 1e-300, 1e300, 5e-324])
@pytest.mark.parametrize("k", [1, 2, 4])
def test_weighted_draws_at_any_scale(k, scale):
    assert_allclose(over_subsets(Design.of(k, weight="w"), [1, 2, 2, 3, 8], k, scale=scale), 1)


def test_weighted_draws_reject_a_weight_by_count():
    means = over_subsets(Design.of(2, weight="w"), [1, 2, 2, 3, 8], 2, weigh=by_count)
    assert means[0] < 0.5 < 1.5 < means[-1]


@pytest.mark.parametrize("expected", [0.25, 1.5])
def test_weighted_draws_whose_size_is_rounded_at_random(expected):
    options = Design.of(Proportional(9), weight="w", grouped=True, rounding="random")
    low, up = int(expected), expected % 1
    means = [over_subsets(options, [1, 2, 5], size, expected) for size in (low, low + 1)]
    assert_allclose((1 - up) * means[0] + up * means[1], 1)


@pytest.mark.parametrize("k", [1, 3])
def test_units_that_were_not_counted(k):
    assert_allclose(over_subsets(Design.of(k, unit="u"), [1] * 5, k), 1)


def test_a_budget_stands_for_every_row_that_fits_it():
    assert_allclose(over_budgets([0, 1, 2, 5, 7], 6), [1, 1, 1, 1, 0])


def test_a_budget_rejects_a_weight_that_takes_the_key_for_a_chance():
    def by_key(options, groups, seen, expected, next_priority, weights):
        return np.exp(-next_priority[groups])

    assert over_budgets([0, 1, 2, 5, 6], 6, weigh=by_key).max() < 0.9


@pytest.mark.parametrize(
    "options", [Design.of(5, weight="w"), Design.of(5, unit="u"), Design.of(5, cost="c")], ids=repr
)
def test_where_all_were_drawn_each_stands_for_itself(options):
    weights = [5e-324, 1e308] if options.measure.is_weight else None
    assert sample_weights(options, [0, 0], [2], [2], [math.inf], weights).tolist() == [1, 1]


def test_with_replacement():
    means = np.zeros(2)
    for drawn in product(range(2), repeat=3):
        found = sample_weights(Design.of(3, replace=True), [0] * 3, [2], [3], None, None)
        np.add.at(means, list(drawn), found / 8)
    assert_allclose(means, 1)


def over_roundings(options, counts, fixed, by_actual_size=False):
    """The mean weight of a row of each group, over every start of the rounding."""
    starts = range(sum(count for group, count in enumerate(counts) if group not in fixed))
    means = np.zeros(len(counts))
    for start in starts:
        sizes, expected = shares.share(4, counts, start, fixed)
        groups = np.repeat(np.arange(len(counts)), sizes)
        expected = sizes if by_actual_size else expected
        np.add.at(means, groups, sample_weights(options, groups, counts, expected, None, None))
    return means / counts / len(starts)


@pytest.mark.parametrize("fixed", [{}, {0: 1}])
@pytest.mark.parametrize("unit", [None, "u"])
def test_groups_rounded_at_random(unit, fixed):
    options = Design.of(Proportional(4), grouped=True, unit=unit, rounding="random")
    assert_allclose(over_roundings(options, [1, 2, 3, 7], fixed), 1)
    assert over_roundings(options, [1, 2, 3, 7], fixed, by_actual_size=True).min() < 0.7


def test_a_percentage_of_units_goes_by_their_count():
    assert sample_weights(Design.of(Percent(25), unit="u"), [0], [10], [4], None, None) == [2.5]


def test_stable():
    options = Design.of(Percent(12.5), 1, row_id="id", stable=True)
    [cut] = options.stable_cuts()
    assert sample_weights(options, [0], [9], [1], None, None) * (cut + 2**63) == 2.0**64


def test_an_empty_stable_sample():
    options = Design.of(Percent(0), 1, row_id="id", stable=True)
    assert sample_weights(options, [], [9], [0], None, None).tolist() == []


@pytest.mark.parametrize(("rows", "size", "warns"), [(3, 1, True), (9, 3, True), (30, 10, False)])
def test_sizes_settled_by_lots_bias_the_weights_of_small_groups(rows, size, warns):
    keys = np.sort(np.random.default_rng(0).exponential(size=(20_000, rows)))
    sizes = size + (keys[:, 0] < np.median(keys[:, 0]))
    seen, groups = np.full(len(keys), rows), np.repeat(np.arange(len(keys)), sizes)
    asked = {"k": Proportional(sizes.sum()), "weight": "w", "grouped": True}
    following = np.log(keys[np.arange(len(keys)), sizes])
    weights = sample_weights(Design.of(**asked), groups, seen, sizes, following, None)
    assert (weights.sum() < 0.985 * keys.size) == warns
    assert len(bias_notes(Design.of(**asked), seen, sizes)) == warns
    assert bias_notes(Design.of(**asked, rounding="random"), seen, sizes) == []


def test_only_ties_that_lots_settle_are_warned_of():
    options = Design.of(Percent(10), weight="w", grouped=True)
    assert bias_notes(options, [14, 14, 26, 26], [1, 1, 3, 3]) == []
    assert "up to 9% too low" in bias_notes(options, [15, 25], [1, 3])[0]
    assert bias_notes(options, [], []) == []
