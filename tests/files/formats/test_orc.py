"""ORC, against what pyarrow reads."""

import datetime as dt
import os
import random
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from tests.command import attempt, ids_in, job, one_line, refusal, write

pytestmark = pytest.mark.usefixtures("here")


def striped(path, ids, **options):
    table = pa.table({"id": ids, "group": [f"g{i % 3}" for i in ids]})
    orc.write_table(table, write(path, b""), stripe_size=1, batch_size=50, **options)
    return table


@pytest.mark.parametrize("compression", ["uncompressed", "zlib", "snappy", "zstd", "lz4"])
def test_rows_and_schema_come_out_unchanged(compression):
    columns = {
        "small": pa.array([1, None], pa.int8()),
        "at": pa.array([10**18 + 1, None], pa.timestamp("ns")),
        "day": [dt.date(9999, 12, 31), None],
        "price": [Decimal("1.50"), None],
        "raw": [b"\xff", b""],
        "deep": pa.array(
            [[{"m": [("k", 1)]}], None], pa.list_(pa.struct({"m": pa.map_("str", "i4")}))
        ),
    }
    orc.write_table(pa.table(columns), "000000_0", compression=compression)  # As Hive names it.
    job("000000_0", "-k", 5, "-o", "out.orc")
    assert orc.read_table("out.orc").equals(orc.read_table("000000_0"))
    assert job("000000_0", "-k", 5).lines[1].startswith("1,2001-09-09 01:46:40.000000001,9999")


def test_only_the_stripes_that_were_hit_are_decoded(monkeypatch):
    striped("a.orc", range(1000))
    assert orc.ORCFile("a.orc").nstripes == 20
    decoded, read = [], orc.ORCFile.read_stripe
    monkeypatch.setattr(orc.ORCFile, "read_stripe", lambda *a: decoded.append(a[1]) or read(*a))
    result = job("a.orc", "-k", 3, "--seed", 1, "--workers", 1)
    assert decoded == sorted({id // 50 for id in ids_in(result.out)})


@pytest.mark.parametrize("flags", [[], ["--by", "group", "--weight", "id"]], ids=str)
def test_splits_and_a_state_give_the_sample_of_the_same_rows_in_parquet(flags):
    flags = ["-k", 7, "--seed", 2, *flags]
    for day in range(3):
        table = striped(f"in/{day}.orc", range(1000 * day, 1000 * day + 90 + 200 * day))
        pq.write_table(table, write(f"same/{day}.parquet", b""))
        daily = job("in", *flags, "--state", "state", "--split-size", 500, "--workers", 1)
    assert daily.out == job("same", *flags).out


def test_every_engine_gives_the_same_bytes(here, engine):
    striped("in/day=1/a.orc", range(500))
    flags = ["in", "-k", 40, "--seed", 1, "--split-size", 900]
    job(*flags, "-o", "one.orc", "--workers", 1)
    job(
        *flags,
        "-o",
        "other.orc",
        *(["--workers", 2] if engine == "local" else ["--engine", engine]),
    )
    assert (here / "one.orc").read_bytes() == (here / "other.orc").read_bytes()
    assert orc.read_table("one.orc")["day"].to_pylist() == ["1"] * 40


def test_files_of_a_growing_schema_and_an_empty_one():
    orc.write_table(pa.table({"other": pa.array([], pa.bool_())}), write("in/0.orc", b""))
    orc.write_table(pa.table({"id": pa.array([1], pa.int32())}), "in/1.orc")
    orc.write_table(pa.table({"id": [2**40], "group": ["a"]}), "in/2.orc")
    assert job("in", "-k", 1, "--by", "group").lines == ['"id","group"', "1,", f'{2**40},"a"']


def test_a_column_whose_name_has_a_dot_wins_over_a_nested_field():
    orc.write_table(pa.table({"a.b": ["x", "y", "x"], "a": [{"b": "z"}] * 3}), "a.orc")
    assert "in 2 groups" in job("a.orc", "-k", 1, "--by", "a.b").err


def test_hive_text_that_begins_like_orc_is_text():
    assert job(write("000000_0", "ORCL\x0112\n"), "-k", 1).out == b"ORCL\x0112\n"


def test_other_formats_as_orc():
    columns = {"n": pa.array([255], pa.uint8()), "kind": pa.array(["a"]).dictionary_encode()}
    pq.write_table(pa.table(columns), "a.parquet")
    job("a.parquet", "-k", 1, "-o", "out.orc")
    assert orc.read_table("out.orc").to_pylist() == [{"n": 255, "kind": "a"}]
    pq.write_table(pa.table({"t": [dt.time(1)]}), "b.parquet")
    assert "ORC cannot hold" in refusal("b.parquet", "-k", 1, "-o", "out.orc")


def test_timestamps_that_pyarrow_cannot_hold_are_refused():
    for year in (1, 9999):
        orc.write_table(pa.table({"t": [dt.datetime(year, 1, 2)]}), "a.orc")
        assert "outside the years 1677 to 2262" in refusal("a.orc", "-k", 1)


@pytest.mark.newest  # pyarrow 14 aborts the process on some damaged stripes.
def test_damage_gives_one_line_or_all_the_rows(here):
    striped("a.orc", range(120))
    data, chance = (here / "a.orc").read_bytes(), random.Random(1)
    for size in (3, 30, len(data) - 1):
        assert "damaged or not ORC" in refusal(write("a.orc", data[:size]), "-k", 1)
    assert "not ORC" in refusal(write("a.orc", data.replace(b"group", b"\xffroup")), "-k", 1)
    for _ in range(60):
        at = chance.randrange(len(data))
        write("a.orc", data[:at] + chance.randbytes(1) + data[at + 1 :])
        result = attempt("a.orc", "-k", 999, "--workers", 1)
        assert one_line(result) if result.code else "120 of 120" in result.err


def test_a_union_is_read_and_a_format_that_lacks_it_is_named(here):
    branches = [pa.array([1, 2]), pa.array(["a", "b"])]
    union = pa.UnionArray.from_sparse(pa.array([0, 1], pa.int8()), branches)
    orc.write_table(pa.table({"x": union}), "a.orc")
    assert job("a.orc", "-k", 2).lines == ['"x"', '"1"', '"""b"""']
    job("a.orc", "-k", 2, "-o", "out.orc")
    assert orc.read_table("out.orc")["x"].to_pylist() == [1, "b"]
    for name, title in (("out.parquet", "Parquet"), ("out.avro", "Avro")):
        said = refusal("a.orc", "-k", 2, "-o", name)
        assert f"{title} cannot hold" in said
        assert "union" in said


def test_a_root_that_is_no_struct_is_not_called_damaged(here):
    orc.write_table(pa.table({"x": [1]}), "a.orc")
    struct, array = b"\x08\x0c\x12\x01\x01", b"\x08\x0a\x12\x01\x01"
    write("a.orc", (here / "a.orc").read_bytes().replace(struct, array))
    assert "its rows are bare values" in refusal("a.orc", "-k", 1)


def test_a_file_name_that_is_not_utf8():
    table = striped("a.orc", list(range(9)))
    os.rename("a.orc", b"caf\xe9.orc")
    job("*.orc", "-k", 9, "-o", "out.parquet")
    assert pq.read_table("out.parquet").equals(table)
