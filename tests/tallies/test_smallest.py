"""Choosing records from their count alone."""

import random
from collections import Counter
from itertools import islice

import numpy as np
import pytest

from shardsample.core.checks import MAX_RECORDS
from shardsample.core.priorities import DrawStream
from shardsample.design.design import Design
from shardsample.tallies import smallest
from shardsample.tallies.counts import Offer
from shardsample.tallies.strata import Strata
from tests.uniformity import (
    assert_chances,
    assert_distribution,
    assert_uniform,
    rejected,
    replacement_chances,
)

TRIALS = 1500


def offered(k, counts, seed=0, strata=None, **options):
    strata = strata or Strata(Design.of(k, **options))
    for file, count in counts.items():
        bands = smallest.bands(seed * 10_000 + file, count)
        strata.add_count(count, bands, file, lambda positions: positions)
    return strata


def places(strata):
    held = strata.held().take(strata.chosen(strata.allotment().sizes[0])[0])
    assert held.item.tolist() == held.position.tolist()
    return list(zip(held.file.tolist(), held.position.tolist(), strict=True))


def population(counts):
    return [(file, position) for file, count in counts.items() for position in range(count)]


def check_unequal_files():
    counts = {0: 0, 1: 2, 2: 8}
    samples = (places(offered(2, counts, seed)) for seed in range(TRIALS))
    assert_uniform(samples, population(counts), 2)


def test_whole_subsets_are_uniform_over_unequal_files():
    check_unequal_files()


def test_bands_that_ignore_the_count_are_rejected(monkeypatch):
    real = smallest._hits
    monkeypatch.setattr(smallest, "_hits", lambda name, n, p: real(name, n, max(p, 0.5)))
    with rejected():
        check_unequal_files()


def test_counted_records_compete_fairly_with_those_that_drew_one_by_one():
    """As the records in a saved state of version 1 did."""

    def sample(seed):
        strata = Strata(Design.of(2))
        groups = strata.number([()] * 3)
        strata.add(Offer(groups, DrawStream(seed).take(3), None, 0, np.array, np.array))
        return places(offered(2, {1: 5}, seed, strata))

    assert_uniform(map(sample, range(TRIALS)), population({0: 3, 1: 5}), 2)


def test_with_replacement():
    counts = {0: 1, 1: 4}
    samples = (places(offered(2, counts, seed, replace=True)) for seed in range(TRIALS))
    assert_chances(samples, replacement_chances(population(counts), 2))


def check_every_draw():
    count = 200_003
    positions, draws, _ = zip(*smallest.bands(1, count), strict=True)
    positions, draws = np.concatenate(positions), np.concatenate(draws)
    assert np.array_equal(np.sort(positions), np.arange(count))
    tops = ((draws[np.argsort(positions)] >> 60) + 8).tolist()
    neighbours = {(a, b): 1 / 256 for a in range(16) for b in range(16)}
    assert_distribution(zip(tops[::2], tops[1::2], strict=False), neighbours)


def test_all_the_bands_give_every_record_one_independent_uniform_draw():
    check_every_draw()


def test_a_chance_that_forgets_the_lower_bands_is_rejected(monkeypatch):
    real = smallest._hits
    monkeypatch.setattr(
        smallest, "_hits", lambda name, n, p: real(name, n, p if p == 1 else p / (1 + p))
    )
    with rejected():
        check_every_draw()


@pytest.mark.parametrize("k", [1, 7, 300, 5000])
def test_stopping_early_and_the_order_of_merging_change_nothing(k):
    counts = dict(enumerate([1, 900, 0, 31, 32, 33, 2048]))
    everything = sorted(
        (draw, file, position)
        for file, count in counts.items()
        for band in smallest.bands(file, count)
        for position, draw in zip(band.positions.tolist(), band.draws.tolist(), strict=True)
    )
    expected = [(file, position) for _, file, position in everything[:k]]
    merged = Strata(Design.of(k))
    for file in random.Random(k).sample(list(counts), len(counts)):
        merged.merge(offered(k, {file: counts[file]}))
    assert places(merged) == places(offered(k, counts)) == expected
    assert merged.seen.tolist() == merged.drawable.tolist() == [len(everything)]


def test_a_trillion_records_are_drawn_evenly():
    chosen = places(offered(20_000, {0: 10**12, 1: 3 * 10**12}))
    assert len(set(chosen)) == 20_000
    chances = {(file, digit): (1 + 2 * file) / 40 for file in (0, 1) for digit in range(10)}
    assert_distribution(((file, at % 10) for file, at in chosen), chances)
    assert_distribution(((file, at // 10**11 % 10) for file, at in chosen), chances)
    assert next(islice(smallest.bands(0, MAX_RECORDS), 12, None)).positions.min() >= 0


def test_the_work_follows_k(monkeypatch):
    real, made = smallest.bands, Counter()

    def counting(state, count):
        for band in real(state, count):
            made.update(bands=1, draws=len(band.draws))
            yield band

    monkeypatch.setattr(smallest, "bands", counting)
    counts = dict.fromkeys(range(1000), 10**9)
    assert (offered(0, counts).seen.tolist(), made) == ([10**12], {})
    assert len(places(offered(100, counts))) == 100
    assert made["bands"] < 1500
    assert made["draws"] < 4000


@pytest.mark.parametrize(("count", "k"), [(0, 3), (5, 0), (5, 9), (1000, 7), (10**12, 300)])
def test_the_best_of_a_count_are_those_that_a_reservoir_keeps(count, k):
    positions, draws = smallest.best(0, count, k)
    assert [(0, position) for position in positions.tolist()] == places(offered(k, {0: count}))
    assert draws.tolist() == sorted(draws.tolist())
