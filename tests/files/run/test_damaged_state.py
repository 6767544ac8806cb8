"""A damaged state gives one line, even if its checksum has been made right again."""

import copy
import random
import sys

import pytest

from shardsample.core import saved
from tests.command import ROOT, attempt, job, one_line, process, write
from tests.files.run.test_state import add_day

ODD = [None, True, -1, 0, 2**70, 0.5, "", "x", "\ud800", [], [[]], {}, ["bytes", ""], ["tuple", 1]]
FLAGS = ["in", "-k", 3, "--by", "group", "--state", "state"]


def with_one_odd_value(body, rng):
    body = holder = copy.deepcopy(body)
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not isinstance(holder[key], dict | list) or not holder[key] or rng.random() < 0.15:
            holder[key] = rng.choice(ODD)
            return body
        holder = holder[key]


def with_odd_bytes(data, rng):
    at = rng.randrange(len(data))
    other = bytes([data[at] ^ rng.randrange(1, 256)])
    return rng.choice([data[:at], data[:at] + other + data[at + 1 :], data + data[at:]])


def damage(kind, trials):
    rng = random.Random(1)
    add_day(1, kind)
    job(*FLAGS, "--seed", 1)
    add_day(2, kind)
    with open("state", "rb") as file:
        whole = file.read()
    with saved.unpack(["JobState"], whole) as (body, views):
        blobs = list(map(bytes, views))
        del body["blobs"]
    refused = 0
    for trial in range(trials):
        if trial % 10 == 0:
            write("state", with_odd_bytes(whole, rng))
            assert "state: " in one_line(attempt(*FLAGS))
        if trial % 3:
            write("state", saved.pack("JobState", with_one_odd_value(body, rng), blobs, 2))
        else:
            odd, at = [*blobs], rng.randrange(len(blobs))
            odd[at] = with_odd_bytes(odd[at], rng)
            write("state", saved.pack("JobState", body, odd, 2))
        # Some changes leave a state that could be true, such as another count or file name.
        if (result := attempt(*FLAGS)).code:
            refused += bool(one_line(result))
    assert refused > trials / 2


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_one_line_under_a_cap_on_memory_and_time(here, kind):
    code = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
sys.path.insert(0, {str(ROOT)!r})
from {__name__} import damage
damage({kind!r}, 300)
"""
    result = process(sys.executable, "-c", code)
    assert result.code == 0, result.err
