"""Saved reservoirs. The files in tests/fixtures stand for users' data: never regenerate them."""

import datetime as dt
import hashlib
import json
import pickle
import uuid
from collections import namedtuple
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shardsample import PriorityReservoir, Reservoir, from_bytes
from shardsample.core import saved
from shardsample.design.keys import group_name
from tests.command import ROOT

FIXTURES = ROOT / "tests" / "fixtures" / "v1"
VALUES = [
    *(None, True, 7, -(10**30), 1.5, -0.0, float("inf"), float("nan"), 1 + 2j),
    *("é\n", "\ud800", b"\0\xff", bytearray(b"a"), Decimal("1.50"), Fraction(1, 3)),
    *([1, (2, [])], ["tuple", 1], {1: {"a": None}, (2, 3): b""}, {1}, frozenset([2])),
    *(dt.date(1, 1, 1), dt.time(1, 2, 3, 4), dt.timedelta(-1, 2, 3), uuid.UUID(int=5)),
    dt.datetime(2026, 1, 2, 3, 4, 5, 6),
    dt.datetime(2026, 1, 2, tzinfo=dt.UTC),
    dt.datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin")),
    *(np.int32(3), np.float64(0.5), np.datetime64("2026-01-02"), np.arange(4.0).reshape(2, 2)),
]


def spelt(values):
    return sorted(f"{type(value)} {value!r}" for value in values)


@pytest.mark.parametrize("kind", [Reservoir, PriorityReservoir])
def test_values_come_back_with_their_types(kind):
    assert spelt(kind.from_bytes(kind(99).extend(VALUES).to_bytes()).sample()) == spelt(VALUES)


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.recursive(
        st.none()
        | st.integers()
        | st.floats()
        | st.text()
        | st.binary()
        | st.decimals()
        | st.datetimes(),
        lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.text(), inner),
        max_leaves=8,
    )
)
def test_nested_values(value):
    assert repr(Reservoir.from_bytes(Reservoir(1).add(value).to_bytes()).sample()) == repr([value])


def test_other_types_need_a_codec():
    Point = namedtuple("Point", "x y")

    class Codec:
        def encode(self, point):
            return json.dumps(point).encode()

        def decode(self, data):
            return Point(*json.loads(data))

    reservoir = Reservoir(1).add({"at": Point(1, 2)})
    with pytest.raises(TypeError, match=r"type Point; pass codec="):
        reservoir.to_bytes()
    data = reservoir.to_bytes(Codec())
    assert Reservoir.from_bytes(data, Codec()).sample()[0]["at"].y == 2
    with pytest.raises(ValueError, match="saved with a codec"):
        Reservoir.from_bytes(data)


def test_every_flipped_byte_and_every_cut_is_noticed():
    data = Reservoir(2, seed=1).extend("abc").to_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :], data + b"x"):
            with pytest.raises(ValueError, match="saved"):
                Reservoir.from_bytes(damaged)


def test_other_data_is_named():
    data = Reservoir(2).to_bytes()
    newer = data[:8] + b"\5" + data[9:-32]
    for other, message in [
        (newer + hashlib.sha256(newer).digest(), "version 5, newer.*upgrade"),
        (PriorityReservoir(2).to_bytes(), "holds a PriorityReservoir, not a Reservoir"),
        (pickle.dumps(Reservoir(2)), "not data that shardsample saved"),
    ]:
        with pytest.raises(ValueError, match=message):
            Reservoir.from_bytes(other)


@pytest.mark.parametrize(
    "change",
    [
        {"items": []},
        {"seen": "1"},
        {"items": [["os.system", "true"]]},
        {"items": [["numpy", "|O", None, "AAAAAAAAAAA="]]},
        {"items": [["decimal", "x"]]},
        {"spans": 3},
    ],
)
def test_a_right_checksum_does_not_excuse_wrong_contents(change):
    with saved.unpack(["Reservoir"], Reservoir(1).add(1).to_bytes()) as (body, _):
        data = saved.pack("Reservoir", {**body, **change})
    with pytest.raises(ValueError, match="damaged"):
        Reservoir.from_bytes(data)


@pytest.mark.parametrize("kind", [Reservoir, PriorityReservoir])
@pytest.mark.parametrize(
    ("name", "k", "seen"), [("empty", 3, 0), ("partial", 99, 31), ("full", 3, 100)]
)
def test_version_1_opens_and_goes_on(kind, name, k, seen):
    loaded = kind.from_bytes((FIXTURES / f"{kind.__name__}-{name}.bin").read_bytes())
    full = {Reservoir: [20, 47, 65], PriorityReservoir: [61, 85, 95]}[kind]
    assert (loaded.k, loaded.seen) == (k, seen)
    assert spelt(loaded.sample()) == spelt({"empty": [], "partial": VALUES, "full": full}[name])
    loaded.extend(range(200)).merge(kind(k).extend(range(50)))
    assert (loaded.seen, len(loaded.sample())) == (seen + 250, k)


def test_either_kind_loads_without_being_named():
    for path in FIXTURES.glob("*Reservoir-*.bin"):
        loaded = from_bytes(data := path.read_bytes())
        assert (type(loaded).__name__, loaded.to_bytes()) == (path.name.split("-")[0], data)
    with pytest.raises(ValueError, match="holds a JobState, not a Reservoir or PriorityReservoir"):
        from_bytes((FIXTURES / "job-csv.state").read_bytes())


@pytest.mark.parametrize("scope", ["", group_name("a")])
def test_a_saved_reservoir_still_knows_the_shards_that_it_counted(scope):
    """The file has three nights of 5 records, of a whole run and of the key "a"."""
    kept = from_bytes((FIXTURES / "Reservoir-nights.bin").read_bytes())
    assert kept.merge(Reservoir(3).add(0)._claim_run(20261222, scope)).seen == 31
    with pytest.raises(ValueError, match="hold shard 20261224"):
        kept.merge(Reservoir(3).add(0)._claim_run(20261224, scope))
