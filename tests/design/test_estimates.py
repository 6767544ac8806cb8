"""Totals, means and their errors, against a survey library and against every possible sample."""

import math
import warnings
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

from shardsample import Percent, Proportional
from shardsample.design import shares
from shardsample.design.design import Design
from shardsample.design.estimates import Estimator
from shardsample.design.intervals import Estimate, describe, t_quantile
from shardsample.design.sample_weights import sample_weights

GROUPED = Design.of(5, grouped=True)
RANDOM = Design.of(Proportional(4), grouped=True, rounding="random")
TIED = Design.of(Proportional(120), weight="w", grouped=True)
VALUES = np.random.default_rng(0).normal(100, 20, 120)


def design(options, sizes, seen, expected=None, units=None, rows=None, excluded=None, **more):
    """`sizes` counts each group's sampled rows, which come group by group."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    seen, expected = np.array(seen), np.array(expected or sizes, float)
    weights = sample_weights(options, groups, seen, expected, more.get("next"), more.get("weights"))
    rows, excluded = np.array(rows or seen), np.array(excluded or 0 * seen)
    return Estimator(options, groups, weights, units, seen, expected, rows, excluded)


CLUSTERS = np.repeat(np.arange(40), [1, 5, 2, 4] * 10)
BY_COUNT = {
    "plain": design(Design.of(120), [120], [400]),
    "replace": design(Design.of(120, replace=True), [120], [50]),
    "groups": design(GROUPED, [60, 50, 10], [5000, 70, 10]),
    "units": design(Design.of(Percent(8), unit="u"), [120], [500], [40], CLUSTERS, [1500]),
    "units in groups": design(
        Design.of(20, grouped=True, unit="u"), [60, 60], [30, 900], [20, 20], CLUSTERS, [90, 2700]
    ),
}


@pytest.mark.newest
@pytest.mark.parametrize("what", ["total", "mean"])
@pytest.mark.parametrize("name", BY_COUNT)
def test_samplics_agrees(name, what):
    drawn = BY_COUNT[name]
    undrawn = np.ones(1) if drawn.design.replace else 1 - drawn.expected / drawn.seen
    with warnings.catch_warnings(action="ignore"):
        from samplics import PopParam, TaylorEstimator

        theirs = TaylorEstimator(PopParam[what])
        units = np.arange(120) if drawn.units is None else drawn.units
        fpc = dict(enumerate(undrawn.tolist()))
        theirs.estimate(VALUES, drawn.weights, stratum=drawn.groups, psu=units, fpc=fpc)
    ours, _ = getattr(drawn, what)(VALUES)
    assert ours[:2] == pytest.approx((theirs.point_est, theirs.stderror))


@pytest.mark.parametrize("confidence", [0.01, 0.5, 0.95, 0.9999])
def test_t_quantiles(confidence):
    for degrees in (1, 2, 3, 4, 29, 30, 99, 100, 10**9):
        theirs = stats.t.ppf((1 + confidence) / 2, degrees)
        assert t_quantile(confidence, degrees) == pytest.approx(theirs, 1e-6)


@pytest.mark.parametrize("k", [2, 5, 120])
def test_independent_draws_get_the_textbook_interval(k):
    values = 100 + np.linspace(-20, 20, k)  # They have no skew.
    found, notes = design(Design.of(k, replace=True), [k], [999]).mean(values, 0.9)
    assert found[2:] == pytest.approx(
        stats.t.interval(0.9, k - 1, values.mean(), stats.sem(values))
    )
    assert ["too small" in note for note in notes] == [True] * (k < 30)


def test_a_small_group_that_weighs_most_widens_the_interval():
    found, notes = design(GROUPED, [3, 117], [10**6, 200]).mean(VALUES)
    nearer = min(found.high - found.value, found.value - found.low)
    assert nearer / found.standard_error == pytest.approx(stats.t.ppf(0.975, 2))
    assert "too small" in notes[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_skewed_values_get_halls_end_on_the_side_of_their_tail(sign):
    values = np.exp(VALUES / 15)
    value, error, *ends = BY_COUNT["replace"].mean(sign * values)[0]
    near, far = ((np.array(ends) - value) / error * sign)[::sign]
    a, t = stats.skew(values) / math.sqrt(120), stats.t.ppf(0.975, 119)
    assert (near, far) == pytest.approx((-t, -3 / a * (np.cbrt(1 + a * (-t - a / 6)) - 1)))
    assert far > 1.1 * t


def test_a_group_that_is_drawn_whole_adds_no_skew():
    drawn, values = BY_COUNT["groups"], np.append(VALUES[:119], 10**6)
    found, tame = drawn.total(values)[0], drawn.total(VALUES)[0]
    assert found.high - found.value == pytest.approx(tame.high - tame.value)


def events(count, size):
    """A column of 0 and 1 with this many ones."""
    return 1.0 * (np.arange(size) < count)


@pytest.mark.parametrize("count", [1, 2, 4, 10, 30, 75, 140, 149])
def test_a_share_is_close_to_the_exact_interval(count):
    found, _ = design(Design.of(150), [150], [10**9]).mean(events(count, 150))
    exact = stats.binomtest(count, 150).proportion_ci()
    assert found[2:] == pytest.approx(exact, abs=0.05 * (exact.high - exact.low))


def test_a_rare_event_has_at_least_the_cases_that_were_drawn():
    assert design(Design.of(150), [150], [20_000]).total(events(1, 150))[0].low == 1
    assert design(Design.of(150), [150], [20_000]).total(events(149, 150))[0].high == 19_999
    assert BY_COUNT["units"].total(events(3, 120))[0].low == 3


BY_THRESHOLD = {
    "weight": design(Design.of(120, weight="w"), [120], [900], next=[-6.6], weights=VALUES),
    "cost": design(Design.of(120, cost="c"), [120], [900], next=[-2]),
    "stable": design(Design.of(Percent(10), 1, stable=True, row_id="id"), [120], [1150]),
}


@pytest.mark.parametrize("name", BY_COUNT | BY_THRESHOLD)
@pytest.mark.parametrize("count", [1, 2, 60, 118])
@pytest.mark.parametrize("confidence", [0.01, 0.95, 0.9999])
def test_a_column_of_0_and_1_stays_within_what_is_possible(name, count, confidence):
    drawn, values = (BY_COUNT | BY_THRESHOLD)[name], np.r_[0, events(count, 118), np.nan]
    total, mean = drawn.total(values, confidence)[0], drawn.mean(values, confidence)[0]
    assert 0 < total.low <= total.value <= total.high <= max(drawn.rows.sum(), total.value)
    assert 0 < mean.low <= mean.value <= mean.high < 1
    assert {type(number) for number in (*total, *mean)} == {float}


def test_a_light_case_of_a_rare_event_does_not_speak_for_the_heavy_rows():
    weights = np.append(10**4, np.ones(119))
    drawn = design(Design.of(120, weight="w"), [120], [10**5], next=[-6.7], weights=weights)
    found, _ = drawn.mean(events(1, 120))
    assert found.high == pytest.approx(stats.binomtest(0, 119).proportion_ci().high, 0.03)


@pytest.mark.parametrize(("level", "other"), [(0, 1), (1, 0), (0, 250), (30, 20)])
def test_a_group_whose_values_do_not_vary_may_hide_others(level, other):
    drawn = design(GROUPED, [100, 100], [19_800, 200])
    values = np.repeat([level, level, other], [100, 45, 55]).astype(float)
    (total, _, low, high), [note] = drawn.total(values)
    hidden = 19_700 * stats.binomtest(0, 100).proportion_ci().high * (other - level)
    far, near = (high, low) if other > level else (low, high)
    assert far - total == pytest.approx(hidden, 0.02)
    assert abs(near - total) < 0.03 * abs(hidden)
    assert "a large group's sampled values do not vary" in note
    assert drawn.mean(values)[0][2:] == pytest.approx((low / 20_000, high / 20_000))


def test_the_draws_of_a_group_that_does_not_vary_are_its_units():
    drawn = BY_COUNT["units in groups"]
    found, _ = drawn.total(np.where(np.arange(120) < 3, 7.0, 0))
    hidden = 60 * 44 * stats.binomtest(0, 20).proportion_ci().high
    assert found.high - found.value == pytest.approx(7 * hidden, 0.01)


@pytest.mark.parametrize(("rows", "is_wider"), [(10, False), (11, True)])
def test_a_group_that_is_drawn_whole_hides_nothing(rows, is_wider):
    drawn = design(GROUPED, [110, 10], [5000, rows])
    found, notes = drawn.total(np.append(np.linspace(80, 120, 110), np.zeros(10)))
    assert (found.high - found.value > found.value - found.low + 1e-6, notes) == (is_wider, [])


def test_the_order_of_the_groups_does_not_matter():
    values = np.concatenate([np.zeros(10), np.full(10, 120), VALUES[:100]])
    forward = design(GROUPED, [10, 10, 100], [900, 900, 500]).total(values)[0]
    backward = design(GROUPED, [100, 10, 10], [500, 900, 900]).total(values[::-1])[0]
    assert forward == pytest.approx(backward)


def moments(outcomes):
    """Of equally likely (design, values): the total's mean, its variance, and its estimate."""
    found = [drawn.total(np.array(values, float))[0] for drawn, values in outcomes]
    totals = [estimate.value for estimate in found]
    return np.mean(totals), np.var(totals), np.mean([(e.standard_error or 0) ** 2 for e in found])


def every_sample(options, population, sizes, expected=None):
    drawn = design(options, sizes, [*map(len, population)], expected)
    for picks in product(*map(combinations, population, sizes)):
        yield drawn, [value for pick in picks for value in pick]


POPULATION = [[3], [40, 47], [1, 9, 20], [5, 6, 11, 30]]


def test_the_variance_of_groups_is_unbiased():
    mean, variance, estimated = moments(every_sample(GROUPED, POPULATION, [1, 2, 2, 3]))
    assert (mean, estimated) == pytest.approx((172, variance))


@pytest.mark.parametrize("sizes", [[1, 1, 1, 1], [1, 2, 3, 1], [1, 1, 2, 2]])
def test_the_variance_of_groups_with_one_row_is_cautious(sizes):
    mean, variance, estimated = moments(every_sample(GROUPED, POPULATION, sizes))
    assert mean == pytest.approx(172)
    assert estimated > variance


def test_rounding_alone_gives_an_error_when_no_group_varies():
    counts, levels = [25, 35, 45, 55], np.array([1.0, 9, 2, 20])
    outcomes = []
    for start in range(160):
        sizes, expected = shares.share(16, counts, start)
        outcomes.append((design(RANDOM, sizes, counts, expected), np.repeat(levels, sizes)))
    mean, variance, estimated = moments(outcomes)
    assert mean == pytest.approx(levels @ counts)
    assert 0.25 < estimated / variance < 4  # It depends on the groups' order, which is fixed here.


def test_a_group_of_one_row_varies_only_in_whether_it_is_drawn():
    drawn = design(RANDOM, [1] * 120 + [0] * 40, [1] * 160, [0.75] * 160)
    plain = design(Design.of(120), [120], [160])
    assert drawn.total(VALUES)[0][:2] == pytest.approx(plain.total(VALUES)[0][:2], 0.005)


@pytest.mark.parametrize("by_unit", [False, True])
def test_the_variance_of_a_stable_sample_is_unbiased(by_unit):
    options = Design.of(Percent(50), 1, stable=True, **{"unit" if by_unit else "row_id": "id"})
    # Units of 0 add nothing, and make every sample large enough to be given an error.
    units = POPULATION if by_unit else [[3], [40], [9], [120]]
    outcomes = []
    for kept in product([False, True], repeat=4):
        drawn = [[0], [0], *(unit for unit, keep in zip(units, kept, strict=True) if keep)]
        labels = np.repeat(np.arange(len(drawn)), [*map(len, drawn)])
        made = design(options, [len(labels)], [99], units=labels if by_unit else None)
        outcomes.append((made, np.concatenate(drawn)))
    mean, variance, estimated = moments(outcomes)
    assert (mean, estimated) == pytest.approx((172, variance))


def test_a_null_adds_nothing_to_a_total_and_is_left_out_of_a_mean():
    drawn, values = BY_COUNT["replace"], np.where(np.arange(120) % 3, VALUES, np.nan)
    assert drawn.total(values) == drawn.total(np.nan_to_num(values))
    present = values[~np.isnan(values)]
    assert drawn.mean(values)[0][:2] == pytest.approx((present.mean(), stats.sem(present)), 0.005)
    found, notes = drawn.mean(values * np.nan)
    assert math.isnan(found.value)
    assert (found[1:], notes) == ((None,) * 3, ["no mean: the sample holds no value"])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_any_scale_of_values(scale):
    drawn = BY_COUNT["groups"]
    assert np.array(drawn.mean(VALUES * scale)[0]) / scale == pytest.approx(drawn.mean(VALUES)[0])


def test_values_far_from_zero():
    drawn = BY_COUNT["groups"]
    assert drawn.mean(VALUES + 1e12)[0][1] == pytest.approx(drawn.mean(VALUES)[0][1], 1e-4)


def test_a_sample_of_everything_is_exact():
    drawn = design(GROUPED, [2, 1], [2, 1])
    assert drawn.total(np.array([1.0, 2, 4])) == (Estimate(7, 0, 7, 7), [])
    assert design(Design.of(5), [0], [0]).total(np.zeros(0)) == (Estimate(0, 0, 0, 0), [])
    assert design(Design.of(3, replace=True), [3], [3]).total(VALUES[:3])[0].standard_error > 0


@pytest.mark.parametrize(
    ("drawn", "values", "why"),
    [
        (design(Design.of(1), [1], [9]), VALUES[:1], "the sample is too small"),
        (
            design(Design.of(Percent(1), 1, unit="u", stable=True), [0], [9]),
            VALUES[:0],
            "too small",
        ),
        (design(Design.of(0), [0], [9]), VALUES[:0], "100.0% of the rows could not be drawn"),
        (BY_COUNT["groups"], np.zeros(120), "do not vary"),
        (BY_COUNT["groups"], np.full(120, 0.1), "do not vary"),
        (design(TIED, [1, 2] * 40, [3] * 80, next=[0] * 80), VALUES, "too low"),
        (BY_COUNT["plain"], np.append(VALUES[1:], np.inf), "infinite"),
    ],
)
def test_no_interval_where_the_sample_cannot_tell(drawn, values, why):
    found, [note] = drawn.total(values)
    assert found[1:] == (None,) * 3
    assert note.startswith("no interval: ")
    assert why in note


@pytest.mark.parametrize(("count", "warns"), [(3, True), (20, False)])
def test_a_rare_event_is_too_little_to_tell_from(count, warns):
    _, notes = BY_COUNT["plain"].mean(events(count, 120))
    assert ["too small" in note for note in notes] == [True] * warns


def test_groups_with_no_row():
    found, notes = design(GROUPED, [120, 0, 0], [980, 15, 5]).mean(VALUES)
    assert found.low < found.value < found.high
    assert notes == [
        "the estimate leaves out the groups that got no row (2, with 2.0% of the rows)"
    ]
    found, notes = design(GROUPED, [120, 0, 0], [979, 15, 6]).mean(VALUES)
    assert found == (pytest.approx(VALUES.mean()), None, None, None)
    assert notes[1].startswith("no interval: 2.1% of the rows could not be drawn")


def test_a_group_that_had_its_chance_is_not_left_out():
    assert design(RANDOM, [120, 0], [900, 100], [119.5, 0.5]).mean(VALUES)[1] == []
    budgets = Design.of(9, cost="c", grouped=True)
    assert design(budgets, [120, 0], [900, 100], next=[-2, -5]).mean(VALUES)[1] == []


@pytest.mark.parametrize(("option", "cause"), [("weight", "of weight 0"), ("cost", "their budget")])
@pytest.mark.parametrize("excluded", [10, 30])
def test_rows_that_had_no_chance(option, cause, excluded):
    options = Design.of(120, **{option: "x"})
    found, notes = design(options, [120], [1000], excluded=[excluded], next=[-2]).mean(VALUES)
    assert notes[0].endswith(f"{cause} ({excluded / 10}%)")
    assert (found.low is None, len(notes)) == ((True, 2) if excluded > 20 else (False, 1))


@pytest.mark.parametrize("confidence", [0, 1, 95, math.nan, "0.95", True, None])
def test_a_bad_confidence(confidence):
    with pytest.raises((ValueError, TypeError), match=r"confidence must be .* such as 0\.95"):
        BY_COUNT["plain"].mean(VALUES, confidence)


@pytest.mark.parametrize(
    ("estimate", "words"),
    [
        ((1043.2, 23, 998.3, 1088.1), "1,043 (998 to 1,088, 99.9%)"),
        ((0.03121, 0.005, 0.02044, 0.04198), "0.031 (0.020 to 0.042, 99.9%)"),
        ((-0.001, 1, -2.001, 1.999), "0.0 (-2.0 to 2.0, 99.9%)"),
        ((2e-20, 1e-20, 1e-20, 3e-20), "2e-20 (1e-20 to 3e-20, 99.9%)"),
        ((350217607.0, 0, 350217607.0, 350217607.0), "350,217,607 (exact)"),
        ((12.3456, None, None, None), "12.35 (no interval)"),
        ((0.0, None, None, None), "0 (no interval)"),
        ((math.inf, None, None, None), "inf (no interval)"),
        ((math.nan, None, None, None), "unknown"),
    ],
)
def test_in_words(estimate, words):
    assert describe("mean x", Estimate(*estimate), 0.999) == f"mean x {words}"
