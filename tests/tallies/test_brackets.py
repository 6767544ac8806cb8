"""Brackets find the cuts that a plain sort finds, and hold little."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest

from shardsample import Folds, Percent, Proportional
from shardsample.core.priorities import REPEATED_ID
from shardsample.design.design import Design
from shardsample.design.parts import Parts
from shardsample.tallies.brackets import Brackets
from shardsample.tallies.counts import TallyError
from shardsample.tallies.cuts import Cuts
from tests.shrinking import shrink
from tests.tallies.blocks import draws_of, offer_of, parts_by, parts_by_sorting, records_of, tallied

SIZES = {
    "a share": Parts({"test": Percent(10)}),
    "shares and numbers": Parts({"a": 7, "b": Percent(30), "c": 0, "d": 150}),
    "no rest": Parts({"a": Percent(50), "b": Percent(50)}),
    "nothing and everything": Parts({"a": Percent(0), "b": Percent(100)}),
    "folds": Parts(Folds(7)),
    "floors": Parts({"a": Percent(40, at_least=2), "b": Proportional(350, at_least=1)}),
    "a sample of a share": Percent(33),
    "a sample of a total": Proportional(500),
    "a sample of each group": 40,
}


def check(random, options, records):
    """The cuts, and how many passes they took."""
    found = None
    for passes in (1, 2, 3):
        found = tallied(random, records, partial(Brackets, options, found)).resolve()
        if isinstance(found, Cuts):
            expected = parts_by_sorting(options, records.groups, records.draws)
            assert parts_by(found, random, records) == expected
            return found, passes
    raise AssertionError("a third pass missed a cut")


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize("groups", [1, 4, 300])
def test_any_blocks_and_merges_give_the_parts_of_a_sort(name, groups):
    for seed in range(4):
        random = np.random.default_rng([seed, groups])
        count, rounding = random.integers(2000, 9000), ("largest", "random")[seed % 2]
        of_each = (groups * random.random(count) ** 3).astype(int)
        of_each = np.sort(of_each) if seed > 1 else of_each
        options = Design.of(SIZES[name], seed, grouped=True, rounding=rounding)
        _, passes = check(random, options, records_of(random, of_each, draws_of(random, count)))
        assert passes == (2 if isinstance(SIZES[name], int | Proportional) else 1) or (
            name == "floors"
        )


@pytest.mark.parametrize("count", range(6))
def test_fewer_records_than_parts(count):
    random = np.random.default_rng(count)
    records = records_of(random, [0] * count, draws_of(random, count))
    assert check(random, Design.of(Parts(Folds(4)), 1), records)[1] == 1


def test_the_smallest_and_the_largest_draws_fall_on_their_sides():
    random = np.random.default_rng(0)
    records = records_of(random, [0] * 12, np.array([-(2**63), 2**63 - 1, 0] * 4))
    for first in range(13):
        check(random, Design.of(Parts({"none": 0, "a": first}), 1), records)


def test_floors_that_move_the_cuts_take_a_second_pass():
    random = np.random.default_rng(1)
    records = records_of(random, [0] * 20_000 + [1] * 1000, draws_of(random, 21_000))
    options = Design.of(Parts({"test": Percent(10, at_least=900)}), 1, grouped=True)
    assert check(random, options, records)[1] == 2


def test_numbers_too_large_to_hold_take_a_count_first(monkeypatch):
    shrink(monkeypatch, most_in_brackets=1000)
    random = np.random.default_rng(2)
    records = records_of(random, random.integers(0, 3, 9000), draws_of(random, 9000))
    assert check(random, Design.of(Parts({"a": 600, "b": 400}), 1, grouped=True), records)[1] == 1
    assert check(random, Design.of(Parts({"a": 600, "b": 401}), 1, grouped=True), records)[1] == 2


@pytest.mark.parametrize("distinct", [1, 3, 10])
def test_ids_that_repeat_take_a_third_pass_and_are_noted(distinct):
    random = np.random.default_rng(distinct)
    draws = random.choice(draws_of(random, distinct) // 4, 8000)  # Nowhere near a tenth.
    options = Design.of(
        Parts({"a": Percent(10), "b": Percent(40)}), 1, row_id=("id",), grouped=True
    )
    cuts, passes = check(random, options, records_of(random, random.integers(0, 2, 8000), draws))
    assert passes == 3
    assert REPEATED_ID in cuts.allotment.notes


def test_ids_that_do_not_repeat_are_not_noted():
    random = np.random.default_rng(3)
    records = records_of(random, [0] * 500, draws_of(random, 500))
    cuts, _ = check(random, Design.of(SIZES["a share"], 1, row_id=("id",)), records)
    assert cuts.allotment.notes == []


def test_narrow_brackets_cost_passes_but_are_never_wrong(monkeypatch):
    shrink(monkeypatch, bracket_sigmas=0.2)
    passes = set()
    for seed in range(25):
        random = np.random.default_rng(seed)
        records = records_of(random, random.integers(0, 2, 8000), draws_of(random, 8000))
        passes.add(check(random, Design.of(SIZES["a share"], seed, grouped=True), records)[1])
    assert {1, 3} <= passes


def test_sizes_above_the_records_are_refused():
    random = np.random.default_rng(4)
    records = records_of(random, [0] * 5, draws_of(random, 5))
    with pytest.raises(TallyError, match="add up to 6, but there are only 5"):
        tallied(random, records, partial(Brackets, Design.of(Parts({"a": 6}), 1))).resolve()


def test_what_is_held_grows_as_the_square_root():
    random = np.random.default_rng(5)
    tally, most = Brackets(Design.of(SIZES["a share"], 1, grouped=True)), [0]
    for _ in range(400):
        block = records_of(random, random.integers(0, 2, 5000), draws_of(random, 5000))
        tally.add(offer_of(block, np.arange(5000), tally.number))
        most.append(max(most[-1], sum(held.shape[1] for held in tally._held)))
    assert 3 < most[400] / most[4] < 15  # A hundred times the records.
    assert len(pickle.dumps(tally)) < 2 * 32 * 10 * 1_000_000**0.5
    assert isinstance(tally.resolve(), Cuts)


def test_memory_does_not_grow_as_parts_times_records():
    random = np.random.default_rng(6)
    tally = Brackets(Design.of(Parts(Folds(500)), 1, grouped=True))
    block = records_of(random, [0] * 20_000, draws_of(random, 20_000))
    offer = offer_of(block, np.arange(20_000), tally.number)
    tracemalloc.start()
    try:
        tally.add(offer)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 250 * 20_000  # A byte for each part and record would be twice as much.
