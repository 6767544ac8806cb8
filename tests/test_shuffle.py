"""`shuffle` gives the same rows, in an order that is uniform and that the seed repeats."""

import json
from fractions import Fraction
from itertools import permutations, product

import pandas as pd
import pyarrow as pa
import pytest

from shardsample import Folds, sample_files, sample_frame, split_frame
from tests.command import ids_in, job, numbered, refusal, write
from tests.files import written
from tests.uniformity import assert_distribution, rejected

pytestmark = pytest.mark.usefixtures("here")
THREE = pa.table({"id": [0, 1, 2], "pair": [0, 0, 1], "n": [1, 5, 25]})
TABLE = pa.table({"id": range(300), "kind": [*"aab"] * 100, "n": [1, 2, 3, 4] * 75})
SEEDS = range(240)
FLAGS = ["-k", 20, "--seed", 7]


def evenly(outcomes):
    return dict.fromkeys(outcomes, Fraction(1, len(outcomes)))


def ids(table):
    return tuple(table["id"].to_pylist())


def pairs_together(run):
    return sorted(run, key=lambda i: i // 2 != run[0] // 2)


def repeats_together(run):
    return sorted(run, key=run.index)


def heaviest_first(run):
    return sorted(run, key=lambda i: i != 2)


@pytest.mark.parametrize(
    ("table", "k", "options", "possible", "wrong"),
    [
        (THREE, 2, {}, [*permutations(range(3), 2)], sorted),
        (THREE, 2, {"unit": "pair"}, [*permutations(range(3))], pairs_together),
        (THREE, 2, {"by": "pair"}, [*permutations(range(3))], pairs_together),
        (THREE, 3, {"weight": "n"}, [*permutations(range(3))], heaviest_first),
        (THREE[:2], 3, {"replace": True}, [*product(range(2), repeat=3)], repeats_together),
    ],
    ids=["plain", "units", "groups", "weights", "replacement"],
)
def test_every_order_is_equally_likely(table, k, options, possible, wrong):
    runs = [ids(sample_frame(table, k, seed=s, shuffle=True, **options).to_arrow()) for s in SEEDS]
    assert_distribution(runs, evenly(possible))
    with rejected():
        assert_distribution((tuple(wrong(run)) for run in runs), evenly(possible))


def test_the_parts_of_a_split_have_independent_orders():
    table = pa.table({"id": range(4), "pair": [0, 0, 1, 1]})
    splits = (split_frame(table, Folds(2), seed=s, unit="pair", shuffle=True) for s in SEEDS)
    runs = [tuple(map(ids, parts.values())) for parts in splits]
    low, high = [*permutations([0, 1])], [*permutations([2, 3])]
    chances = evenly([*product(low, high), *product(high, low)])
    assert_distribution(runs, chances)
    with rejected():  # This shuffler gives both parts the same order.
        alike = ((a, tuple(sorted(b, reverse=a[0] > a[1]))) for a, b in runs)
        assert_distribution(alike, chances)


@pytest.mark.filterwarnings("ignore:.*interval")
@pytest.mark.parametrize("data", [TABLE, TABLE.to_pandas()], ids=["arrow", "pandas"])
@pytest.mark.parametrize("options", [{"by": "kind"}, {"weight": "n"}, {"unit": "n"}])
def test_added_columns_and_estimates_follow_their_rows(data, options):
    k = 3 if "unit" in options else 40
    options = {**options, "seed": 3, "add": ["source_row", "sample_weight"]}
    plain, mixed = (sample_frame(data, k, shuffle=shuffle, **options) for shuffle in (False, True))
    assert mixed.to_arrow().sort_by("id") == plain.to_arrow() != mixed.to_arrow()
    assert tuple(mixed.total("id")) == pytest.approx(tuple(plain.total("id")))
    assert tuple(mixed.mean("id")) == pytest.approx(tuple(plain.mean("id")))


def test_a_split_has_one_order_in_every_kind():
    options = {"seed": 1, "by": "kind", "add": "source_row"}
    plain, mixed = (split_frame(TABLE, Folds(2), shuffle=s, **options) for s in (False, True))
    native = split_frame(TABLE.to_pandas(), Folds(2), shuffle=True, native=True, **options)
    for name, part in mixed.items():
        assert part.sort_by("id") == plain[name] != part
        assert ids(part) == tuple(native[name].index) == tuple(native[name]["source_row"])


@pytest.mark.filterwarnings("ignore:.*spans lines")
@pytest.mark.parametrize("format", [*written.TEXT, *written.TYPED])
def test_every_format_is_written_in_that_order(format):
    written.inputs(format)
    plain, mixed = (sample_files("in", 20, seed=7, shuffle=s) for s in (False, True))
    order = [*ids(mixed.to_arrow())]
    assert sorted(order) == sorted(ids(plain.to_arrow()))
    assert order != [*ids(plain.to_arrow())]
    mixed.write(f"out.{format}")
    assert [int(row["id"]) for row in written.read(f"out.{format}")] == order
    pd.testing.assert_series_equal(mixed.to_pandas()["id"], pd.Series(order, name="id"))


@pytest.mark.parametrize(
    "engine", ["local", "beam", pytest.param("spark", marks=pytest.mark.deployment)], indirect=True
)
def test_every_engine_gives_the_same_order(engine):
    write("in/a.csv", numbered(range(100)))
    write("in/b.csv", numbered(range(100, 200)))
    expected = ids(sample_files("in", 20, seed=7, shuffle=True).to_arrow())
    assert tuple(ids_in(job("in", *FLAGS, "--shuffle", "--engine", engine).out)) == expected


def test_a_state_does_not_hold_it_and_a_config_does(here):
    write("in/a.csv", numbered(range(100)))
    job("in", *FLAGS, "--state", "plain")
    job("in", *FLAGS, "--state", "mixed", "--shuffle")
    assert (here / "plain").read_bytes() == (here / "mixed").read_bytes()
    write("in/b.csv", numbered(range(100, 200)))
    mixed = ids_in(job("in", *FLAGS, "--state", "plain", "--shuffle").out)
    assert sorted(mixed) == ids_in(job("in", *FLAGS, "--state", "mixed").out) != mixed

    write("job.toml", "shuffle = true\n")
    first = job("in", *FLAGS, "--config", "job.toml", "--summary", "run.json")
    assert json.loads((here / "run.json").read_text())["options"]["shuffle"] is True
    assert first.out == job("in", *FLAGS, "--shuffle").out != job("in", *FLAGS).out


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        (["a.csv", "-k", 2, "-o", "out/"], "--shuffle needs the sample in one file"),
        (["a.csv", "--split", "test=2", "-o", "{part}.csv"], "--shuffle needs the sample in one"),
        (["--table", "orders", "--engine", "spark", "-k", 2], "Spark's readers take no --shuffle"),
    ],
)
def test_output_that_workers_write_refuses_it(here, flags, problem):
    write("a.csv", numbered(range(9)))
    assert problem in refusal(*flags, "--shuffle")
    assert [path.name for path in here.iterdir()] == ["a.csv"]
