"""Cuts between whole units are those of a plain sort of the distinct units."""

import pickle
from functools import partial

import numpy as np
import pytest

from shardsample import Balanced, Folds, Percent, Proportional
from shardsample.design.design import Design
from shardsample.design.parts import Parts
from shardsample.tallies.counts import TallyError
from shardsample.tallies.units import Units
from tests.tallies.blocks import draws_of, offer_of, parts_by, parts_by_sorting, records_of, tallied

UNGROUPED = [0, 25, 10**6, Percent(10), Parts({"a": Percent(20), "b": 9}), Parts(Folds(3))]
GROUPED = [*UNGROUPED, Proportional(90), Balanced(5), Parts({"a": Percent(50, at_least=2)})]


@pytest.mark.parametrize(
    ("k", "groups"), [(k, 1) for k in UNGROUPED] + [(k, n) for k in GROUPED for n in (3, 60)]
)
def test_any_blocks_and_merges_give_the_parts_of_a_sort(k, groups):
    for seed in range(4):
        random = np.random.default_rng([seed, groups])
        count, rounding = random.integers(400, 2000), ("largest", "random")[seed % 2]
        draws, of_each = draws_of(random, count), (groups * random.random(count) ** 2).astype(int)
        units = np.repeat(np.arange(count), random.integers(1, 6, count))
        units = random.permutation(units) if seed > 1 else units
        records = records_of(random, of_each[units], draws[units])
        options = Design.of(k, seed, unit=("user",), grouped=groups > 1, rounding=rounding)
        cuts = tallied(random, records, partial(Units, options)).cuts()
        expected = np.array(parts_by_sorting(options, of_each, draws))[units]
        assert parts_by(cuts, random, records) == expected.tolist()
        is_short = groups == 1 and isinstance(k, int) and k < count
        assert cuts.following == (np.sort(draws)[k] if is_short else None)


@pytest.mark.parametrize(("k", "most"), [(Percent(10), 5000), (20, 21)])
def test_what_is_held_follows_the_units_or_k_and_not_the_rows(k, most):
    random = np.random.default_rng(0)
    draws, tally = draws_of(random, 5000), Units(Design.of(k, 1, unit=("user",)))
    for _ in range(100):
        block = records_of(random, [0] * 2000, random.choice(draws, 2000))
        tally.add(offer_of(block, np.arange(2000), tally.number))
        assert sum(units.shape[1] for units in tally._units) <= 2 * most + 1000
    assert pickle.loads(pickle.dumps(tally)).held() == most


@pytest.mark.parametrize("seed", range(10))
def test_a_unit_in_two_groups_is_refused_wherever_its_rows_lie(seed):
    random = np.random.default_rng(seed)
    draws, groups = draws_of(random, 300), random.integers(0, 5, 300)
    one, other = random.choice(300, 2, replace=False)
    draws[one], groups[one], groups[other] = draws[other], 1, 3
    empty = partial(Units, Design.of(Percent(10), 1, unit=("user",), grouped=True))
    with pytest.raises(TallyError, match="one such unit is in 'g1' and 'g3'"):
        tallied(random, records_of(random, groups, draws), empty).cuts()


def test_a_unit_in_two_groups_is_reported_by_whoever_receives_the_tally():
    tally = Units(Design.of(Percent(10), 1, unit=("user",), grouped=True))
    records = records_of(np.random.default_rng(0), [0, 1], np.array([5, 5]))
    tally.add(offer_of(records, np.arange(2), tally.number))
    sent = pickle.loads(pickle.dumps(tally))
    with pytest.raises(TallyError, match="more than one group"):
        sent.cuts()
