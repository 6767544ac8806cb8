"""Budgets: the longest run of elements, in the order of their priorities, that fits."""

from collections import Counter, defaultdict
from fractions import Fraction
from itertools import accumulate, permutations

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from shardsample import Percent
from shardsample.beam import SampleElements
from shardsample.core.priorities import id_draw
from tests.beam.pipelines import apply, branches, in_bundles, run
from tests.beam.test_elements import ORDERS, SEED, ids, orders, shuffled_elements
from tests.beam.test_rounding import warned
from tests.beam.test_windows import run_stream
from tests.uniformity import assert_chances, rejected

COSTS = {"a": 0, "b": 1, "c": 2, "d": 3}
TRIALS = 400


def run_that_fits(ranked, cost, budget):
    totals = accumulate(float(cost(row)) for row in ranked)
    return [row for row, total in zip(ranked, totals, strict=True) if total <= budget]


def reference(budget, cost, shop=...):
    ranked = sorted(ORDERS, key=lambda order: id_draw(SEED, order.id))
    return run_that_fits([o for o in ranked if shop in (..., o.shop)], cost, budget)


@pytest.mark.filterwarnings("ignore:the sizes do not list")
def test_row_ids_give_the_run_that_a_sort_gives():
    price, tenth = (lambda order: order.price), (lambda _: 0.1)
    listed = {"s1": 50, "s2": 10**6, None: 2}
    each = [order for shop, budget in listed.items() for order in reference(budget, price, shop)]
    cases = {
        "whole": (3000, {"cost": "price"}, reference(3000, price)),
        "groups": (listed, {"cost": price, "by": "shop"}, each),
        # In this order, a hundred of these floats add up to under 10. Their exact sum is over it.
        "fractions": (10, {"cost": tenth}, reference(10, tenth)),
    }
    transforms = {
        name: SampleElements(c[0], SEED, row_id="id", **c[1]) for name, c in cases.items()
    }

    def build(p):
        return branches(orders(p), transforms) | shuffled_elements(p)

    out = run(build, direct_num_workers=2)
    for name, (*_, expected) in cases.items():
        assert ids(out[name]) == ids(expected), name
    assert len(out["fractions"]) == 100
    assert 0 < len(out["whole", "GroupSpans"]) < 20


@pytest.mark.filterwarnings("ignore:.*is unspent")
def test_every_run_has_its_exact_chance():
    def build(p):
        letters = in_bundles(p, ["a", "bcd"])
        rows = letters | beam.FlatMap(lambda letter: [(n, letter) for n in range(TRIALS)])
        return {"": rows | SampleElements(3, by=lambda row: row[0], cost=lambda r: COSTS[r[1]])}

    samples = defaultdict(list)
    for n, letter in run(build, direct_num_workers=2)[""]:
        samples[n].append(letter)
    orderings = list(permutations(COSTS))
    runs = Counter(tuple(sorted(run_that_fits(order, COSTS.get, 3))) for order in orderings)
    chances = {outcome: Fraction(count, 24) for outcome, count in runs.items()}
    # The rarest outcomes have a chance of 1 in 12.
    assert_chances([samples[n] for n in range(TRIALS)], chances)

    def skipping(order):
        kept = []
        for letter in order:
            kept += [letter] * (sum(map(COSTS.get, [*kept, letter])) <= 3)
        return kept

    with rejected():
        assert_chances(map(skipping, orderings * 17), chances)


def test_little_is_shuffled_for_a_small_budget():
    def build(p):
        sample = in_bundles(p, [range(5000)]) | "small" >> SampleElements(40, cost=lambda _: 2)
        return {"sample": sample} | shuffled_elements(p)

    out = run(build)
    assert len(set(out["sample"])) == 20
    assert len(out["small", "Materialize"]) < 600


def test_each_window_of_a_stream_has_its_budget_and_no_late_element():
    sample = SampleElements(100, cost=int)
    out = run_stream(beam.WindowInto(beam.window.FixedWindows(4)), {"": sample})
    assert sorted(output.value for output in out[""]) == [1, 2, 3, 4, 5, 6]


def test_an_unspent_budget_and_rows_that_are_too_dear_are_warned_of():
    def build(p):
        costs = {"half": 6, "dear": 11, "full": 5, "few": 1, "free": 0, "none": 1}
        rows = in_bundles(p, [[*costs] * 3])
        budgets = dict.fromkeys(costs, 10) | {"free": 0, "none": 0}
        rows | SampleElements(budgets, by=str, cost=costs.get)
        return {}

    blocked, dear, unspent, short = sorted(warned(build))
    assert blocked.startswith("100% of the budget of the group 'dear' is unspent, since the next")
    assert short.startswith("70% of the budget of the group 'few' is unspent, since the rows ran")
    assert dear.startswith("3 rows cost more than their whole budget")
    assert unspent.startswith("40% of the budget of the group 'half' is unspent")


def test_a_budget_of_nothing_takes_not_even_rows_that_cost_nothing():
    assert apply([0, 0], SampleElements(0, cost=int)) == []
    assert apply([0, 1, 1], SampleElements({0: 0, 1: 2}, by=int, cost=int)) == [1, 1]


def test_repeated_ids_never_pass_the_budget():
    with pytest.warns(UserWarning, match="holds a row id more than once"):
        sample = apply([1, 2] * 3, SampleElements(4, SEED, row_id=int, cost=lambda _: 1))
    assert sample == [min(1, 2, key=lambda n: id_draw(SEED, n))] * 3


@pytest.mark.parametrize(
    ("cost", "message"), [(None, "a missing cost"), (-1, "bad cost -1"), (1e999, "bad cost inf")]
)
def test_a_bad_cost_names_its_element(cost, message):
    rows = [{"id": 1, "n": 1}, {"id": 2, "n": cost}]
    with pytest.raises(Exception, match=f"element {{'id': 2, 'n': {cost}}}: {message}"):
        apply(rows, SampleElements(0, cost=lambda row: row["n"]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SampleElements(1, cost="price", unit="user"), "cost cannot be combined with unit"),
        (lambda: SampleElements(Percent(1), cost="price"), "cost needs a budget that is a number"),
        (lambda: SampleElements(1, cost="tokens"), "cost: no field 'tokens'"),
        (lambda: SampleElements(1, cost=["id", "price"]), "cost must be a function"),
    ],
)
def test_options_without_meaning_are_refused_while_building(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        orders(beam.Pipeline(FnApiRunner())) | make()
