"""What a seed repeats."""

import dataclasses
import datetime
import os
import subprocess
import sys
import warnings
from decimal import Decimal

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.typehints import Tuple
from apache_beam.typehints.row_type import RowTypeConstraint
from google.protobuf.struct_pb2 import Struct

from shardsample import PriorityReservoir, Proportional
from shardsample.beam import SampleElements, SampleGlobally, SamplePerKey
from shardsample.beam.keys import fingerprint
from tests.beam.pipelines import branches, in_bundles, run


def by_id(record):
    return record["id"]


def by_parity():
    return beam.WithKeys(lambda record: record["id"] % 2)


def sample_all(shards):
    transforms = {
        "alone": SampleGlobally(9, seed=7),
        "smaller": SampleGlobally(4, seed=7).with_fanout(2),
        "weight": SampleGlobally(9, seed=7, weight=by_id),
        "replace": SampleGlobally(9, seed=7, replace=True),
        "elements": SampleElements(9, seed=7),
        "proportional": by_parity() | SamplePerKey(Proportional(9), seed=7),
        "ids": beam.Filter(lambda record: record["copy"] is None)
        | SampleGlobally(9, seed=7, row_id=by_id),
    }
    out = run(lambda p: branches(in_bundles(p, shards), transforms), direct_num_workers=len(shards))
    out["elements"].sort(key=fingerprint)
    return out | {"proportional": dict(out["proportional"])}


@pytest.fixture(scope="module")
def layouts():
    records = [{"id": n, "copy": None} for n in range(100)] + [{"id": 1, "copy": "x"}] * 50
    backward = [dict(reversed(record.items())) for record in reversed(records)]
    return sample_all([records]), sample_all([backward[n::5] for n in range(5)])


def test_a_seed_repeats_under_any_bundling_and_order(layouts):
    one, five = layouts
    assert one == five


def test_a_seed_picks_the_same_for_a_smaller_k_and_as_elements(layouts):
    out = layouts[0]
    assert all(record in out["alone"][0] for record in out["smaller"][0])
    assert out["elements"] == sorted(out["alone"][0], key=fingerprint)


def test_row_ids_pick_what_plain_python_picks(layouts):
    expected = PriorityReservoir(9, seed=7).extend(range(100), row_ids=range(100)).sample()
    assert list(map(by_id, layouts[1]["ids"][0])) == expected


@pytest.mark.parametrize(
    ("make", "hint"),
    [
        (lambda n: beam.Row(id=n), RowTypeConstraint.from_fields([("id", int)])),
        (lambda n: (beam.Row(id=n),), Tuple[RowTypeConstraint.from_fields([("id", float)])]),
        (np.int64, int),
    ],
    ids=["row", "nested row with a whole float", "numpy"],
)
def test_a_shuffle_that_changes_the_records_form_changes_no_pick(make, hint):
    def picks(records, name):
        keyed = records | f"key {name}" >> beam.Map(lambda record: (1, record))
        return {
            (name, "list"): records | name >> SampleGlobally(5, seed=7),
            (name, "keys"): keyed | f"{name} keys" >> SamplePerKey(5, seed=7),
        }

    def build(p):
        records = p | beam.Create(range(100)) | beam.Map(make).with_output_types(hint)
        return picks(records, "before") | picks(records | beam.Reshuffle(), "after")

    out = {name: fingerprint(samples) for name, samples in run(build).items()}
    assert all(out["before", kind] == out["after", kind] for kind in ("list", "keys"))


@dataclasses.dataclass
class Order:
    lines: dict


def test_equal_contents_have_one_fingerprint():
    def variants(names):
        message = Struct()
        message.update(dict.fromkeys(names, 1))
        return [dict.fromkeys(names), set(names), Order(dict.fromkeys(names)), message]

    names = [*"abcdefgh"]
    assert [*map(fingerprint, variants(names))] == [*map(fingerprint, variants(names[::-1]))]
    shared = [1.5]
    assert fingerprint([shared, shared]) == fingerprint([[1.5], [1.5]])


def test_different_contents_have_different_fingerprints():
    values = [
        *(1, 1.0, True, "1", b"1", "0x1", None, 10**5000, (1,), [1], {1}, {1: 1}, ("a,b",)),
        *(("a", "b"), Decimal(1), Decimal(2), datetime.date(2026, 1, 1), datetime.date(2026, 1, 2)),
        *(np.arange(3), np.arange(3)[::-1], np.int64(1), np.int64(2), Order({}), Order({1: 1})),
        *(beam.Row(a=2), beam.Row(a=3), bytearray(b"a"), bytearray(b"b")),
    ]
    assert len(set(map(fingerprint, values))) == len(values)


def test_a_fingerprint_is_the_same_in_another_process():
    record = "{'tags': set('abcdefgh'), 'day': datetime.date(2026, 1, 1)}"
    code = f"import datetime, shardsample.beam.keys as f; print(f.fingerprint({record}))"
    env = os.environ | {"PYTHONHASHSEED": "random"}
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, env=env)
    assert printed.strip() == str(fingerprint(eval(record)))


def test_contents_that_cannot_be_read_are_named():
    with pytest.raises(TypeError, match=r"cannot read those of a generator.*give row_id="):
        fingerprint(n for n in [])


def test_one_seed_in_two_steps_is_warned_of():
    p = beam.Pipeline(FnApiRunner())
    numbers = p | beam.Create(range(9))
    first = numbers | SampleElements(5, seed=7, row_id=int)
    others = numbers | beam.Filter(lambda n, ours: n not in ours, beam.pvalue.AsList(first))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "this input comes from")
        numbers | "beside" >> SampleGlobally(2, seed=7)
        first | "another seed" >> SampleGlobally(2, seed=8)
    for name, source in {"of the sample": first | beam.Map(abs), "of the others": others}.items():
        with pytest.warns(UserWarning, match=r"SampleElements\(5\), which also used seed 7"):
            source | name >> SampleGlobally(2, seed=7)
