"""Whole outcomes on worker processes. Each key or window is one trial."""

import os
import random
from collections import Counter, defaultdict
from fractions import Fraction
from itertools import combinations
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows

from shardsample import Proportional
from shardsample.beam import ReservoirCombineFn, SampleElements, SampleGlobally, SamplePerKey
from tests.beam.pipelines import at, branches, in_bundles, run_windowed
from tests.uniformity import (
    assert_chances,
    assert_distribution,
    assert_uniform,
    rejected,
    replacement_chances,
    subset_chances,
    weighted_chances,
)

pytestmark = pytest.mark.deployment
TRIALS = 800
SHARDS = ["a", "bcd"]
WEIGHTS = {"a": 4, "b": 1, "c": 2, "d": 3}
TWINS = {"a": "x", "b": "x", "c": "y", "d": "z"}
# Long enough that k = 1 skips ahead in the larger bundle.
LONG_SHARDS = [range(2), range(2, 24)]
WIDE_SHARDS = [range(4000), range(4000, 40_000)]


class IgnoresCounts(beam.CombineFn):
    """Wrong: right within a bundle, but it merges by drawing from the pooled samples."""

    def __init__(self, k):
        self.k = k

    def create_accumulator(self):
        return []

    def add_input(self, held, record):
        return [*held, record]

    def compact(self, held):
        return random.sample(held, min(self.k, len(held)))

    def merge_accumulators(self, samples):
        return self.compact([record for sample in samples for record in sample])

    def extract_output(self, held):
        return held


def scaled(scale):
    return lambda letter: WEIGHTS[letter] * scale


def trials(pcoll, label):
    return pcoll | label >> beam.FlatMap(lambda record: [(n, record) for n in range(TRIALS)])


def build(p):
    letters = in_bundles(p, SHARDS)
    keyed = trials(letters, "Keys")
    windowed = keyed | beam.MapTuple(at) | beam.WindowInto(FixedWindows(1))
    weight = WEIGHTS.get
    per_key = {
        "combine": beam.CombinePerKey(ReservoirCombineFn(2)),
        "combine fanout": beam.CombinePerKey(ReservoirCombineFn(2)).with_hot_key_fanout(3),
        "combine weight": beam.CombinePerKey(ReservoirCombineFn(2, weight=weight)),
        "combine replace": beam.CombinePerKey(ReservoirCombineFn(2, replace=True)),
        "keys": SamplePerKey(2),
        "keys one": SamplePerKey(1),
        "keys fanout": SamplePerKey(2).with_hot_key_fanout(3),
        "keys seed": SamplePerKey(2, seed=0),
        "keys next seed": SamplePerKey(2, seed=1),
        "keys proportional": SamplePerKey(Proportional(2 * TRIALS)),
        "keys weight": SamplePerKey(2, weight=scaled(1e300)),
        "keys weight seed": SamplePerKey(2, weight=scaled(1e-299), seed=0),
        "keys replace": SamplePerKey(2, replace=True),
        "keys replace seed": SamplePerKey(2, replace=True, seed=0),
        "wrong merge": beam.CombinePerKey(IgnoresCounts(2)),
        "wrong one": beam.CombinePerKey(IgnoresCounts(1)),
        "wrong shared ids": SamplePerKey(2, seed=0, row_id=str),
    }
    per_window = {
        "windows": SampleGlobally(2).without_defaults(),
        "windows seed": SampleGlobally(2, seed=0).without_defaults(),
        "elements": SampleElements(2),
        "elements seed": SampleElements(2, seed=0),
    }
    twins = keyed | "Twins" >> beam.MapTuple(lambda n, letter: (n, TWINS[letter]))
    long = trials(in_bundles(p, LONG_SHARDS, "Long"), "Long keys")
    wide = {
        "wide": SampleGlobally(400) | beam.FlatMap(iter),
        "wide combine": beam.CombineGlobally(ReservoirCombineFn(400)) | beam.FlatMap(iter),
        "wide elements": SampleElements(400),
    }
    return {
        "processes": letters | beam.Map(lambda letter: (letter, os.getpid())),
        **branches(keyed, per_key),
        **branches(windowed, per_window),
        "twins": twins | "twins" >> SamplePerKey(2, seed=0),
        "long": long | "long" >> SamplePerKey(1),
        "long combine": long | "long combine" >> beam.CombinePerKey(ReservoirCombineFn(1)),
        "wrong long": long | "wrong long" >> beam.CombinePerKey(IgnoresCounts(1)),
        **branches(in_bundles(p, WIDE_SHARDS, "Wide"), wide),
    }


@pytest.fixture(scope="module")
def outputs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
        return run_windowed(build, direct_running_mode="multi_processing", direct_num_workers=2)


@pytest.fixture
def samples(outputs):
    def in_trial_order(name):
        by_trial = defaultdict(list)
        for value, window, *_ in outputs[name]:
            if name.startswith(("windows", "elements")):
                by_trial[int(window.start)] += value
            else:
                by_trial[value[0]] += value[1]
        assert len(by_trial) == TRIALS
        return [by_trial[n] for n in range(TRIALS)]

    return in_trial_order


def test_the_unequal_bundles_ran_in_different_processes(outputs):
    process = dict(output.value for output in outputs["processes"])
    assert process["b"] == process["c"] == process["d"]
    assert len({process["a"], process["b"], os.getpid()}) == 3


@pytest.mark.parametrize(
    "name",
    [
        *("combine", "combine fanout", "windows", "windows seed"),
        *("keys", "keys fanout", "keys seed", "keys proportional"),
        *("elements", "elements seed"),
    ],
)
def test_every_pair_is_equally_likely(samples, name):
    assert_uniform(samples(name), "abcd", 2)


@pytest.mark.parametrize("name", ["wrong merge", "wrong shared ids"])
def test_wrong_pairs_are_rejected(samples, name):
    with rejected():
        assert_uniform(samples(name), "abcd", 2)


def test_every_single_record_is_equally_likely(samples):
    assert_uniform(samples("keys one"), "abcd", 1)
    with rejected():
        assert_uniform(samples("wrong one"), "abcd", 1)


@pytest.mark.parametrize("name", ["long", "long combine"])
def test_skipping_is_uniform(samples, name):
    assert_uniform(samples(name), range(24), 1)
    with rejected():
        assert_uniform(samples("wrong long"), range(24), 1)


@pytest.mark.parametrize("name", ["wide", "wide combine", "wide elements"])
def test_one_sample_of_the_global_window_is_spread_evenly(outputs, name):
    chosen = [output.value for output in outputs[name]]
    assert len(set(chosen)) == len(chosen) == 400
    tenths = dict.fromkeys(range(10), Fraction(1, 10))
    assert_distribution([n // 4000 for n in chosen], tenths)
    with rejected():
        half_from_each = [n for shard in WIDE_SHARDS for n in random.sample(shard, 200)]
        assert_distribution([n // 4000 for n in half_from_each], tenths)


@pytest.mark.parametrize("name", ["combine weight", "keys weight", "keys weight seed"])
def test_weighted_pairs_have_their_exact_chances(samples, name):
    assert_chances(samples(name), weighted_chances(WEIGHTS, 2))
    with rejected():
        assert_chances(samples("keys"), weighted_chances(WEIGHTS, 2))


@pytest.mark.parametrize("name", ["combine replace", "keys replace", "keys replace seed"])
def test_draws_with_replacement_are_independent(samples, name):
    assert_chances(samples(name), replacement_chances("abcd", 2))
    with rejected():
        from_the_sample = [random.choices(sample, k=2) for sample in samples("keys")]
        assert_chances(from_the_sample, replacement_chances("abcd", 2))


def test_a_seed_gives_equal_records_a_chance_each(samples):
    tally = Counter(combinations(sorted(TWINS.values()), 2))
    chances = {pair: Fraction(count, tally.total()) for pair, count in tally.items()}
    assert_chances(samples("twins"), chances)
    with rejected():
        # Hashing the contents alone makes equal records rise and fall together.
        together = ["".join(random.sample(["xx", "y", "z"], 3))[:2] for _ in range(TRIALS)]
        assert_chances(together, chances)


def test_neighbouring_seeds_are_unrelated(samples):
    def agreement(one, other):
        return [sorted(a) == sorted(b) for a, b in zip(samples(one), samples(other), strict=True)]

    same = max(subset_chances("abcd", 2).values())
    chances = {True: same, False: 1 - same}
    assert_distribution(agreement("keys seed", "keys next seed"), chances)
    with rejected():
        assert_distribution(agreement("keys seed", "keys seed"), chances)
