"""Whole assignments of rows and of units. Each group is one trial."""

import random
from collections import defaultdict
from fractions import Fraction
from itertools import permutations

import apache_beam as beam
import pytest

from shardsample import Percent
from shardsample.beam import SampleElements, SplitElements
from tests.beam.pipelines import branches, in_bundles, run
from tests.uniformity import (
    assert_chances,
    assert_distribution,
    assert_uniform,
    rejected,
    weighted_chances,
)

TRIALS = 400
SIZES = {"test": Percent(25), "valid": Percent(25)}
PLACES = ("test", "valid", "rest", "rest")
ASSIGNMENTS = dict.fromkeys(set(permutations(PLACES)), Fraction(1, 12))
ROWS_OF_UNIT = {"a": 1, "b": 1, "c": 3, "d": 15}
WEIGHTS = {"a": 6, "b": 6, "c": 1, "d": 1}


def trial(row):
    return row[0]


class Rotates(beam.PTransform):
    """Wrong: the sizes and each row's chances are right, but neighbours stay together."""

    def expand(self, rows):
        def part(row, _):
            turn = random.Random(trial(row)).randrange(4)
            return min(("abcd".index(row[1]) + turn) % 4, 2)

        return dict(zip(PLACES, rows | beam.Partition(part, 3), strict=False))


def build(p):
    letters = in_bundles(p, ["a", "bcd"])
    rows = letters | beam.FlatMap(lambda letter: [(n, letter) for n in range(TRIALS)])
    many = rows | "Units" >> beam.FlatMap(lambda row: [row] * ROWS_OF_UNIT[row[1]])
    splits = {
        "no seed": SplitElements(SIZES, by=trial),
        "seed": SplitElements(SIZES, by=trial, seed=0),
        "ids": SplitElements(SIZES, by=trial, seed=0, row_id=tuple),
        "wrong": Rotates(),
    }
    splits = branches(rows, splits) | {"units": many | SplitElements(SIZES, by=trial, unit=tuple)}
    samples = {
        "weight": SampleElements(1, by=trial, weight=lambda row: WEIGHTS[row[1]]),
    }
    unit_samples = {
        "unit sample": SampleElements(2, by=trial, unit=tuple),
        "wrong units": SampleElements(1, by=trial),
    }
    parts = {(name, part): pcoll for name in splits for part, pcoll in splits[name].items()}
    return parts | branches(rows, samples) | branches(many, unit_samples)


@pytest.fixture(scope="module")
def out():
    return run(build, direct_num_workers=2)


def assignments(out, name):
    place = {row: part for part in set(PLACES) for row in out[name, part]}
    return [tuple(place[n, letter] for letter in "abcd") for n in range(TRIALS)]


def samples(rows):
    by_trial = defaultdict(set)
    for n, letter in rows:
        by_trial[n].add(letter)
    return [by_trial[n] for n in range(TRIALS)]


@pytest.mark.parametrize("name", ["no seed", "seed", "ids", "units"])
def test_every_assignment_is_equally_likely(out, name):
    assert sum(len(set(out[name, part])) for part in set(PLACES)) == 4 * TRIALS
    assert_distribution(assignments(out, name), ASSIGNMENTS)


def test_a_wrong_splitter_is_rejected(out):
    with rejected():
        assert_distribution(assignments(out, "wrong"), ASSIGNMENTS)


def test_units_of_very_different_sizes_are_equally_likely_and_whole(out):
    chosen = samples(out["unit sample"])
    assert len(out["unit sample"]) == sum(ROWS_OF_UNIT[unit] for some in chosen for unit in some)
    assert_uniform(chosen, "abcd", 2)
    with rejected():  # The unit of a row that was drawn uniformly.
        assert_uniform(samples(out["wrong units"]), "abcd", 1)


def test_weighted_picks_have_their_exact_chances(out):
    assert_chances(samples(out["weight"]), weighted_chances(WEIGHTS, 1))
    with rejected():
        assert_chances(samples(out["no seed", "test"]), weighted_chances(WEIGHTS, 1))
