"""The file layer's own sampling, over unequal files and splits."""

import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample import Proportional
from shardsample.design.design import Design
from shardsample.files import splits, storage
from shardsample.files.formats.query import Reading
from shardsample.files.run.request import Request
from shardsample.files.run.select import Selection
from tests.command import ids_in, job, numbered, write
from tests.files.run.scanning import scanned, selected
from tests.uniformity import (
    assert_chances,
    assert_uniform,
    rejected,
    replacement_chances,
    weighted_chances,
)


def places(folder, trials, split_size):
    """The (file, position) of each chosen record, for each seed."""
    planned = splits.divide(storage.find([str(folder)]), split_size)
    for seed in range(trials):
        held = selected(Request(Design.of(2, seed), reading=Reading()), planned).held
        yield list(zip(held.file.tolist(), held.position.tolist(), strict=True))


def text_trials(folder):
    for name, lines in {"a": "", "b": "1\n2\n", "c": "3\n4\n5\n6\n"}.items():
        write(folder / f"{name}.txt", lines)
    return places(folder, 800, 4), [(0, 0), (0, 1), (1, 0), (1, 1), (1, 4), (1, 5)]


def test_text_over_unequal_files(tmp_path):
    assert_uniform(*text_trials(tmp_path), 2)


def test_splits_that_share_a_stream_are_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr(Design, "stream", lambda design, *_: design.seed)
    with rejected():
        assert_uniform(*text_trials(tmp_path), 2)


def test_parquet_over_unequal_row_groups(tmp_path):
    pq.write_table(pa.table({"x": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"x": range(5)}), tmp_path / "b.parquet", row_group_size=3)
    assert_uniform(places(tmp_path, 800, 400), [(0, 0), *((1, row) for row in range(5))], 2)


WEIGHTS = dict(enumerate([1, 2, 0, 3.5, 8]))
MODES = {
    "plain": ([], weighted_chances(dict.fromkeys(WEIGHTS, 1), 2)),
    "ids": (["--row-id", "trial,item"], weighted_chances(dict.fromkeys(WEIGHTS, 1), 2)),
    "weights": (["--weight", "weight"], weighted_chances(WEIGHTS, 2)),
    "replace": (["--replace"], replacement_chances(WEIGHTS, 2)),
}


def trial_files(folder, trials=4000):
    """Each group is one trial, and its items are spread unevenly over two files."""
    for name, items in (("a", [0]), ("b", [1, 2, 3, 4])):
        rows = [{"trial": t, "item": i, "weight": WEIGHTS[i]} for i in items for t in range(trials)]
        write(folder / f"{name}.jsonl", "".join(json.dumps(row) + "\n" for row in rows))


def by_trial(result):
    trials = {}
    for row in map(json.loads, result.lines):
        trials.setdefault(row["trial"], []).append(row["item"])
    return trials.values()


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_on_every_engine(here, engine, mode):
    trial_files(here / "in")
    flags, chances = MODES[mode]
    result = job("in", "-k", 2, "--by", "trial", "--split-size", 200_000, *flags, engine=engine)
    assert_chances(by_trial(result), chances)
    with rejected():
        assert_chances(by_trial(result), MODES["plain" if mode == "weights" else "weights"][1])


def test_the_same_seed_every_day_stays_uniform(here):
    trial_files(here / "in")
    for day in ("a", "b"):
        result = job(f"in/{day}.jsonl", "-k", 2, "--by", "trial", "--seed", 1, "--state", "state")
    assert_uniform(by_trial(result), WEIGHTS, 2)


def test_a_proportional_tie_favours_no_group_and_no_record(here):
    planned = splits.divide(storage.find([str(write("a.csv", numbered(range(6))))]), 999)

    def draw(seed):
        request = Request(Design.of(Proportional(1), seed, grouped=True), ("group",))
        return selected(request, planned).held.position.tolist()

    assert_uniform(map(draw, range(400)), range(6), 1)


def test_parts_merge_to_the_same_sample_in_any_order(here):
    write("a.csv", numbered(range(3000)))
    request = Request(Design.of(20, 1, grouped=True), ("group",))
    planned = splits.divide(storage.find(["a.csv"]), 2000)
    random.Random(0).shuffle(planned)
    merged = scanned(request)
    for split in planned:
        merged = scanned(request, [split]).merge(merged)
    expected = job("a.csv", "-k", 20, "--seed", 1, "--by", "group", "--split-size", 2000).out
    assert ids_in(b"id\n" + b"".join(Selection(merged).items())) == ids_in(expected)
