"""Keys, sizes per group, and the memory that many groups take."""

import dataclasses
import datetime
import enum
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.transforms.window import FixedWindows

from shardsample import Balanced, Proportional
from shardsample.beam import SamplePerKey, bundles
from shardsample.beam.keys import KeyCoder
from shardsample.design.design import Design
from shardsample.design.reservoirs import Filler
from tests.beam.pipelines import apply, at, branches, in_bundles, run
from tests.shrinking import shrink


class Colour(enum.Enum):
    RED = 1
    BLUE = 2


@dataclasses.dataclass(frozen=True)
class Point:
    x: int


class Player:
    def __init__(self, name):
        self.name = name


class PlayerCoder(beam.coders.Coder):
    def encode(self, player):
        return player.name.encode()

    def decode(self, encoded):
        return Player(encoded.decode())

    def is_deterministic(self):
        return True


class Place(NamedTuple):
    city: str


beam.coders.registry.register_coder(Player, PlayerCoder)
beam.coders.registry.register_coder(Place, beam.coders.RowCoder)

GROUPS = [
    ["a", np.str_("a")],
    ["n1"],
    [None, None],
    [float("nan"), float("nan"), np.float32("nan"), Decimal("NaN")],
    [1, np.int64(1), 1.0],
    [Decimal("1.50"), Decimal("1.5")],
    [datetime.date(2026, 1, 1), datetime.date(2026, 1, 1)],
    [("a", None), ("a", None)],
    [Colour.RED, Colour.RED],
    [Colour.BLUE],
    [Point(1), Point(1)],
    [Point(2)],
    [[1, 2], [1, 2]],
    [beam.Row(a=1), beam.Row(a=1)],
]


@pytest.mark.parametrize("seed", [None, 1])
def test_equal_keys_are_one_group_under_one_of_their_own_keys(seed):
    pairs = [(key, number) for number, keys in enumerate(GROUPS) for key in keys]
    transforms = {
        "global": SamplePerKey(9, seed=seed),
        "windows": beam.Map(lambda pair: at(0, pair)).with_output_types(beam.typehints.Any)
        | beam.WindowInto(FixedWindows(1))
        | SamplePerKey(9, seed=seed),
    }
    shards = [pairs[::2], pairs[1::2]]
    for groups in run(
        lambda p: branches(in_bundles(p, shards), transforms), direct_num_workers=2
    ).values():
        assert sorted(sample for _, sample in groups) == [
            [n] * len(g) for n, g in enumerate(GROUPS)
        ]
        assert all(repr(key) in map(repr, GROUPS[sample[0]]) for key, sample in groups)


def test_a_key_with_a_coder_of_its_own():
    keyed = beam.Map(lambda name: (Player(name), 1)).with_output_types(tuple[Player, int])
    groups = apply("aab", keyed | SamplePerKey(5))
    assert sorted((key.name, sample) for key, sample in groups) == [("a", [1, 1]), ("b", [1])]


def test_a_row_and_its_named_tuple_are_one_key():
    keyed = beam.Map(lambda key: (key, 1)).with_output_types(tuple[Place, int])
    groups = apply([Place("Oslo"), beam.Row(city="Oslo")], keyed | SamplePerKey(5))
    assert [(key.city, sample) for key, sample in groups] == [("Oslo", [1, 1])]


def test_a_key_that_cannot_be_grouped_is_named():
    with pytest.raises(Exception, match="cannot group by a key of type Player"):
        apply([(Player("a"), 1)], SamplePerKey(1))


def test_sizes_per_group():
    pairs = [(key, n) for key, count in {"a": 1, None: 5, 7: 994}.items() for n in range(count)]
    cases = {
        "each": (SamplePerKey(3), [1, 3, 3]),
        "fanout": (SamplePerKey(3).with_hot_key_fanout(lambda key: 4 * (key == 7)), [1, 3, 3]),
        "mapping": (SamplePerKey({"a": 2, None: 0, np.int64(7): 9}, seed=1), [1, 0, 9]),
        "proportional": (SamplePerKey(Proportional(200)), [0, 1, 199]),
        "everything": (SamplePerKey(Proportional(10**15), seed=1), [1, 5, 994]),
        "balanced": (SamplePerKey(Balanced(3), seed=1, row_id=int), [1, 1, 1]),
        "drawable": (SamplePerKey(Balanced(9), weight=float), [0, 4, 4]),
        "replace": (SamplePerKey(3, replace=True), [3, 3, 3]),
        "more than all": (SamplePerKey(Proportional(3000), replace=True), [3, 15, 2982]),
    }
    transforms = {name: transform for name, (transform, _) in cases.items()}
    transforms["counts"] = SamplePerKey(Proportional(200), as_reservoir=True)
    shards = [pairs[::2], pairs[1::2]]
    out = run(lambda p: branches(in_bundles(p, shards), transforms), direct_num_workers=2)
    for name, (_, sizes) in cases.items():
        assert [len(dict(out[name])[key]) for key in ("a", None, 7)] == sizes, name
    counts = {key: (reservoir.k, reservoir.seen) for key, reservoir in out["counts"]}
    assert counts == {"a": (0, 1), None: (1, 5), 7: (199, 994)}


def test_unlisted_groups_get_nothing_and_one_warning():
    with pytest.warns(UserWarning, match="do not list every group") as caught:
        groups = apply([("a", 1), ("b", 2), ("c", 3)], SamplePerKey({"a": 1}))
    assert dict(groups) == {"a": [1], "b": [], "c": []}
    assert sum("do not list" in str(warning.message) for warning in caught) == 1


def test_a_bundle_hands_on_large_records_early_and_loses_none(monkeypatch):
    shrink(monkeypatch, bundle_bytes=100_000)
    pairs = [(n % 100, f"{n:1000}") for n in range(500)]

    def build(p):
        keyed = in_bundles(p, [pairs])
        partials = bundles.fill(keyed, Filler(Design.of(9, grouped=True)), KeyCoder(int))
        return {"partials": partials, "samples": keyed | SamplePerKey(9)}

    out = run(build)
    assert len(out["partials"]) == len(pairs)
    assert sorted((key, v) for key, sample in out["samples"] for v in sample) == sorted(pairs)


@pytest.mark.newest  # Beam 2.60 cannot pickle a function that uses such an enum.
@pytest.mark.deployment
def test_keys_whose_classes_are_in_the_users_script():
    script = Path(__file__).with_name("script_with_keys.py")
    subprocess.run([sys.executable, script], check=True)


def test_beam_can_still_group_the_input_and_the_output():
    def build(p):
        pairs = in_bundles(p, [[(Colour.RED, 1), (Point(1), 2), (Colour.RED, 3)]])
        return {
            "before": pairs | "before" >> beam.CombinePerKey(sum),
            "ours": pairs | SamplePerKey(2) | beam.GroupByKey() | beam.MapTuple(total),
            "after": pairs | "after" >> beam.CombinePerKey(sum),
        }

    def total(key, samples):
        return key, sum(map(sum, samples))

    assert all(dict(sums) == {Colour.RED: 4, Point(1): 2} for sums in run(build).values())
