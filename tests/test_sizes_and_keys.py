"""Sizes that cannot be met, and keys and units of every type, as a user meets them."""

import datetime as dt
import json
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import shardsample
from shardsample import Balanced, Folds, Percent, sample_files, sample_frame, split_frame
from shardsample.design.parts import Parts
from tests.command import job, refusal, write

pytestmark = [pytest.mark.usefixtures("here"), pytest.mark.filterwarnings("error::UserWarning")]

HUNDRED = pa.table({"id": range(100), "user": [n % 3 for n in range(100)]})
NOON, LAST = dt.datetime(2024, 1, 2, 12), dt.datetime(9999, 12, 31)
HALF = NOON.replace(microsecond=500_000)


def test_require_k_raises_before_a_state_is_saved():
    table = pa.table({"g": ["web"] * 9 + ["maths"], "n": [10] * 10})
    with pytest.raises(ValueError, match="the group 'maths' has 10 of the 11 cost asked for"):
        sample_frame(table, {"web": 50, "maths": 11}, by="g", cost="n", require_k=True)
    with pytest.raises(ValueError, match="the group 'True' has 0 of the 1 records"):
        sample_frame(pa.table({"g": ["true"]}), {"True": 1}, by="g", require_k=True)
    with pytest.raises(ValueError, match="require_k cannot be combined with stable"):
        sample_frame(table, "10%", seed=1, row_id="n", stable=True, require_k=True)
    pq.write_table(table, "a.parquet")
    with pytest.raises(ValueError, match=r"the sample has 10 of the 11 records .*\(require_k\)"):
        sample_files("a.parquet", 11, state="state", require_k=True)
    assert not Path("state").exists()
    assert sample_files("a.parquet", 10, require_k=True).summary["options"]["require_k"] is True


@pytest.mark.parametrize("stable", [False, True])
@pytest.mark.parametrize(
    ("sizes", "options"),
    [(Folds(5), {"unit": "user"}), ({"test": Percent(0.001), "no": Percent(0)}, {"row_id": "id"})],
)
def test_one_warning_names_the_empty_parts(sizes, options, stable):
    with pytest.warns(UserWarning, match="empty") as notes:
        parts = split_frame(HUNDRED, sizes, seed=1, stable=stable, **options)
    empty = [repr(name) for name, part in parts.items() if not len(part) and name != "no"]
    assert [f" {', '.join(empty)} " in str(note.message) for note in notes] == [True]


def test_an_empty_rest_and_a_part_of_nothing_need_no_warning():
    parts = split_frame(HUNDRED, {"none": 0, "nil": "0%", "all": "100%"})
    assert [*map(len, parts.values())] == [0, 0, 100, 0]


def test_the_command_names_an_empty_part_once(engine):
    pq.write_table(HUNDRED, "a.parquet")
    notes = job("a.parquet", "--split", "test=0.2%", "-o", "out/{part}/", engine=engine).err
    assert notes.count("the part 'test' is empty") == 1


@pytest.mark.parametrize(
    ("kind", "value", "other", "key"),
    [
        (pa.timestamp("s"), NOON, LAST, NOON),
        (pa.timestamp("ms"), HALF, NOON, HALF),
        (pa.timestamp("us"), LAST, NOON, LAST),
        (pa.timestamp("ns"), 10**9, 10**9 + 1, pd.Timestamp(10**9)),
        (pa.timestamp("ns"), 10**9 + 1, 10**9, pd.Timestamp(10**9 + 1)),
        (pa.timestamp("us"), NOON, HALF, np.datetime64(NOON, "ns")),
        (pa.timestamp("us", "Asia/Tokyo"), 0, 1, pd.Timestamp(0, tz="America/Lima")),
        (pa.timestamp("us"), None, NOON, pd.NaT),
        (pa.time64("us"), NOON.time(), HALF.time(), NOON.time()),
        (pa.bool_(), True, False, np.True_),
        (pa.bool_(), False, True, 0),
        (pa.int64(), 1, 10, True),
        (pa.int64(), 20, 2, Decimal("20.00")),
        (pa.float32(), 0.1, 1.0, np.float32(0.1)),
        (pa.float64(), 1.5, 15.0, Decimal("1.50")),
        (pa.decimal128(9, 2), Decimal("1.50"), Decimal("1.05"), Decimal("1.5")),
        (pa.decimal128(19, 10), Decimal(0), Decimal(10), 0),
    ],
    ids=str,
)
def test_a_listed_key_matches_the_value_that_it_equals(kind, value, other, key):
    warnings.filterwarnings("ignore", "the sizes do not list")  # Pytest undoes this afterwards.
    table = pa.table({"id": range(4), "g": pa.array([value, other] * 2, kind)})
    for frame in (table, table.set_column(1, "g", table["g"].dictionary_encode())):
        assert sample_frame(frame, {key: 9}, by="g").to_arrow()["id"].to_pylist() == [0, 2]
    pq.write_table(table, "a.parquet")
    sample = sample_files("a.parquet", {key: 2}, by="g", require_k=True)
    write("again.json", json.dumps(sample.summary))
    assert "sampled 2 of 4" in job("--config", "again.json").err


def test_text_matches_only_as_it_is_spelled():
    write("a.csv", "g,flag\n1.50,True\n")
    write("a.jsonl", '{"flag": true}\n')
    for name in ("a.csv", "a.jsonl"):
        assert len(sample_files(name, {np.True_: 1}, by="flag", require_k=True)) == 1
    with warnings.catch_warnings(action="ignore"):
        assert len(sample_files("a.csv", {"1.5": 1}, by="g")) == 0
        assert len(sample_frame(pa.table({"g": ["1.50"]}), {1.5: 1}, by="g")) == 0
        assert len(sample_frame(pa.table({"g": [7]}), {"007": 1}, by="g")) == 0


def test_an_int96_key_has_its_true_day_and_its_nanoseconds():
    def save(name, at):
        table = pa.table({"at": at, "in": pa.StructArray.from_arrays([at], ["at"])})
        table = table.append_column("all", pa.ListArray.from_arrays(range(len(at) + 1), at))
        pq.write_table(table, name, use_deprecated_int96_timestamps=True)

    save("a.parquet", pa.array([LAST, NOON, None, dt.datetime(1, 1, 1)]))
    save("b.parquet", pa.array([pd.Timestamp(NOON).value + n for n in (0, 7)], pa.timestamp("ns")))
    files = ["a.parquet", "b.parquet"]
    seen = {
        None: 1,
        "0001-01-01 00:00:00.000000000": 1,
        "2024-01-02 12:00:00.000000000": 2,
        "2024-01-02 12:00:00.000000007": 1,
        "9999-12-31 00:00:00.000000000": 1,
    }
    for by in ("at", "in.at"):
        assert sample_files(files, 0, by=by).groups == {key: (n, 0) for key, n in seen.items()}
    assert {*sample_files(files, 0, by="all").groups} == {json.dumps([key]) for key in seen}
    with pytest.warns(UserWarning, match="do not list"):
        assert len(sample_files(files, {LAST: 9, NOON: 9}, by="at")) == 3
    with pytest.raises(ValueError, match="a unit must be"):
        sample_files(files[1], 1, by="at", unit="at")


def test_a_percentage_may_be_text_and_a_fraction_is_told_so():
    assert len(sample_frame(HUNDRED, "12.5%")) == 13
    assert Parts({"a": "100/3%", "b": "1e1 %"}).totals(300) == [100, 30, 170]
    for call, message in [
        (lambda: sample_frame(HUNDRED, 0.1), r"write it as Percent\(10\)"),
        (lambda: split_frame(HUNDRED, {"a": 0.07}), r"the size of 'a' .* Percent\(7\)"),
        (lambda: sample_frame(HUNDRED, "ten%"), "a percentage such as 10%, not 'ten%'"),
        (lambda: shardsample.sample([1], "10%"), "k cannot be a Percent here"),
        (lambda: shardsample.sample(HUNDRED.to_pandas(), 3), "sample_frame"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()


@pytest.mark.newest
def test_a_lazy_frame_is_told_how_to_become_a_stream():
    import polars as pl

    lazy = pl.LazyFrame({"id": range(9)})
    with pytest.raises(TypeError, match=r"collect_batches\(\)"):
        sample_frame(lazy, 3)
    assert len(sample_frame(lazy.collect_batches(), 3)) == 3


def test_a_unit_of_the_wrong_type_is_given_a_cast_that_works():
    frame = pd.DataFrame({"day": pd.to_datetime(["2024-01-01"] * 2), "user": [1.0, 1.0]})
    with pytest.raises(ValueError, match=r"a unit must be .*\.dt\.date"):
        sample_frame(frame, 1, unit="day")
    with pytest.raises(ValueError, match=r"a unit must be .*\.astype\('int64'\)"):
        sample_frame(frame, 1, unit="user")
    cast = frame.assign(day=frame.day.dt.date, user=frame.user.astype("int64"))
    assert len(sample_frame(cast, 1, unit=["day", "user"])) == 2


def test_a_unit_in_two_groups_is_named(engine):
    write("a.csv", "user,g\n" + "".join(f"u{n},a\n" for n in range(300)) + "u17,b\n")
    flags = ["a.csv", "--unit", "user", "--by", "g", "--split-size", 500]
    for size in (["-k", 1], ["--folds", 2, "-o", "out/{part}/"]):
        problem = refusal(*flags, *size, engine=engine)
        assert "(one such unit is 'u17', in 'a' and 'b')" in problem
    assert not Path("out").exists()


def test_the_limits_on_parts_and_draws():
    assert len(Parts(Folds(10_000)).names) == 10_000
    with pytest.raises(ValueError, match="at most 10,000 parts, with its rest, not 10,001"):
        Parts({f"p{n}": 1 for n in range(10_000)})
    pq.write_table(HUNDRED, "a.parquet")
    assert "at most 10,000, not 1,000,000" in refusal(
        "a.parquet", "--folds", 10**6, "-o", "{part}/"
    )
    for flags in (["-k", 10**10], ["-k", 4 * 10**8, "--by", "user"]):
        assert "at most 1,000,000,000 draws" in refusal("a.parquet", "--replace", *flags)
    with pytest.raises(ValueError, match="at most 1,000,000,000 draws"):
        shardsample.Reservoir(10**10).add(1).sample(replace=True)
    assert len(sample_frame(HUNDRED, Balanced(10**10), by="user", replace=True)) == 99
