import base64
import datetime as dt
import struct
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files import storage
from shardsample.files.formats.parquet import footer
from shardsample.files.formats.parquet.footer import File, Pair
from shardsample.files.formats.parquet.reader import ParquetReader
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from tests.command import job, refusal, write
from tests.files.formats.parquet.files import as_bytes, edited

pytestmark = pytest.mark.usefixtures("here")


def flat_table(n):
    def column(values, kind):
        return pa.array([None if i % 7 == 3 else values[i % len(values)] for i in range(n)], kind)

    return pa.table(
        {
            "id": pa.array(range(n)),
            "a.b `c` 'd'": column(["", "é\0", "x" * 99], pa.string()),
            "bytes": column([b"\xff\0", b""], pa.large_binary()),
            "flag": column([True, False], pa.bool_()),
            "small": column([-128, 127], pa.int8()),
            "unsigned": column([0, 2**64 - 1], pa.uint64()),
            "float": column([-0.0, 1e-45, float("inf")], pa.float32()),
            "decimal": column([Decimal("-1.50"), Decimal(10**30)], pa.decimal128(38, 2)),
            "day": column([dt.date(1, 1, 1), dt.date(9999, 12, 31)], pa.date32()),
            "nanos": column([1, -(10**18) - 1], pa.timestamp("ns")),
            "zoned": column([1, 253402300799000], pa.timestamp("ms", "Asia/Tokyo")),
        }
    ).replace_schema_metadata({"owner": "tests"})


def nested_table(n):
    return (
        flat_table(n)
        .append_column("list", pa.array([[{"x": i}] * (i % 3) for i in range(n)]))
        .append_column(
            "map", pa.array([[("k", i)] for i in range(n)], pa.map_(pa.string(), pa.int32()))
        )
        .append_column("kinds", pa.array([f"k{i % 4}" for i in range(n)]).dictionary_encode())
        .append_column("null", pa.nulls(n))
    )


@pytest.mark.parametrize("k", [0, 5, 500])
def test_rows_and_schema_come_out_unchanged(engine, k):
    pq.write_table(nested_table(300), "a.parquet", row_group_size=70)
    whole = pq.read_table("a.parquet")
    job("a.parquet", "-k", k, "-o", "out.parquet", "--split-size", 9000, engine=engine)
    sample = pq.read_table("out.parquet")
    ids = sample["id"].to_pylist()
    assert (len(set(ids)), ids) == (min(k, 300), sorted(ids))
    assert sample.schema.equals(whole.schema, check_metadata=True)
    expected = whole.take(pa.array(ids, pa.int64()))
    assert sample.drop_columns("kinds").equals(expected.drop_columns("kinds"))
    assert sample["kinds"].to_pylist() == expected["kinds"].to_pylist()


@pytest.mark.newest
def test_string_views_keep_their_type():
    names = pa.array([f"a long name, number {i}" for i in range(1000)], pa.string_view())
    table = pa.table({"name": names, "inner": pa.StructArray.from_arrays([names], ["name"])})
    pq.write_table(table, "a.parquet")
    job("a.parquet", "-k", 3, "--row-id", "name", "-o", "out.parquet")
    sample = pq.read_table("out.parquet")
    assert (sample.schema, sample.num_rows) == (table.schema, 3)
    assert all(row["inner"] == {"name": row["name"]} for row in sample.to_pylist())


def test_only_the_row_groups_that_were_hit_are_read():
    table = pa.table({"id": range(1000)})
    pq.write_table(table, "a.parquet", row_group_size=100)
    before = job("a.parquet", "-k", 2, "--seed", 1)
    hit = {int(line) // 100 for line in before.lines[1:]}
    metadata = pq.read_metadata("a.parquet")
    with open("a.parquet", "r+b") as file:
        for group in set(range(10)) - hit:
            file.seek(metadata.row_group(group).column(0).dictionary_page_offset)
            file.write(b"\xff" * 50)
    assert job("a.parquet", "-k", 2, "--seed", 1).out == before.out
    assert "cannot read row group" in refusal("a.parquet", "-k", 1000)


def test_no_rows_and_a_wrong_total_in_the_footer(engine):
    empty = pa.table({"id": pa.array([], pa.int64())})
    pq.write_table(empty, "empty.parquet")
    job("empty.parquet", "-k", 2, "-o", "out.parquet", engine=engine)
    assert pq.read_table("out.parquet").equals(empty)
    pq.write_table(pa.table({"id": range(6)}), sink := pa.BufferOutputStream())
    data, tree = footer.take_apart(sink.getvalue().to_pybytes())
    write("wrong.parquet", footer.put_together(tree | {File.ROWS: 0}, data))
    assert pq.read_metadata("wrong.parquet").num_rows == 0
    assert "6 of 6" in job("wrong.parquet", "empty.parquet", "-k", 9, engine=engine).err


def test_int96_keeps_both_its_range_and_its_nanoseconds(engine):
    times = [dt.datetime(9999, 12, 31, 3), None, dt.datetime(1, 1, 1), dt.datetime(1970, 1, 1, 1)]
    table = pa.table({"at": times, "nested": [[t] for t in times]})
    plain = {"compression": "none", "use_dictionary": False}
    pq.write_table(
        table, sink := pa.BufferOutputStream(), use_deprecated_int96_timestamps=True, **plain
    )
    hour = 3600 * 10**9
    file = (
        sink.getvalue().to_pybytes().replace(struct.pack("<q", hour), struct.pack("<q", hour + 7))
    )
    write("a.parquet", file)
    job("a.parquet", "-k", 9, "-o", "out.parquet", "--state", "state", engine=engine)
    job("a.parquet", "-k", 9, "-o", "out.parquet", "--state", "state", engine=engine)
    assert pq.ParquetFile("out.parquet").schema.column(1).physical_type == "INT96"
    assert pq.read_table("out.parquet")["at"][3].value == hour + 7
    for unit in ("ns", "us"):
        original, sample = (
            pq.read_table(name, coerce_int96_timestamp_unit=unit)
            for name in ("a.parquet", "out.parquet")
        )
        assert sample.equals(original)
    assert job("a.parquet", "-k", 9, engine=engine).lines[1].startswith("9999-12-31 03:00:00")


def test_parquet_as_text():
    pq.write_table(
        pa.table({"id": [1], "tags": [["a"]], "raw": [b"\xff"], "no": [None]}), "a.parquet"
    )
    assert job("a.parquet", "-k", 1).lines == ['"id","tags","raw","no"', '1,"[""a""]","ff",']
    job("a.parquet", "-k", 1, "-o", "out.jsonl")
    with open("out.jsonl") as out:
        assert out.read() == '{"id": 1, "tags": ["a"], "raw": "ff", "no": null}\n'


def test_lists_of_nothing_but_nulls():
    table = pa.table({"x": [[None] * 3], "y": [{"at": dt.date(2001, 2, 3), "no": [None] * 3}]})
    pq.write_table(table, "a.parquet")
    job("a.parquet", "-k", 1, "-o", "out.parquet")
    assert pq.read_table("out.parquet").equals(table)
    assert job("a.parquet", "-k", 1).lines[1].count("[null, null, null]") == 2


def test_text_holds_what_python_and_json_cannot():
    times = pa.array([[253402300800000 * 2]], pa.list_(pa.timestamp("ms")))
    pq.write_table(pa.table({"x": [float("nan")], "at": times}), "a.parquet")
    job("a.parquet", "-k", 1, "-o", "out.jsonl")
    with open("out.jsonl") as out:
        assert out.read().startswith('{"x": "NaN", "at": ["18029-')
    assert "18029-" in job("a.parquet", "-k", 1).lines[1]


@pytest.mark.parametrize("k", [1, 200])
def test_categories_that_outgrow_their_index_when_joined(k):
    for name in "ab":
        values = [f"{name}{i}" for i in range(100, 0, -1)]
        column = pa.DictionaryArray.from_arrays(pa.array(range(100), pa.int8()), values)
        pq.write_table(pa.table({"kind": column}), f"{name}.parquet")
    job("a.parquet", "b.parquet", "-k", k, "-o", "out.parquet")
    sample = pq.read_table("out.parquet")["kind"]
    assert len(set(sample.to_pylist())) == k
    assert pa.types.is_dictionary(sample.type)


@pytest.mark.newest
def test_the_footers_own_keys_are_kept():
    table = pa.table({"id": [1]})
    with pq.ParquetWriter("a.parquet", table.schema) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"geo": "{}"})
    job("a.parquet", "-k", 1, "-o", "out.parquet")
    assert pq.read_metadata("out.parquet").metadata[b"geo"] == b"{}"
    assert "takes no --delimiter" in refusal("a.parquet", "-k", 1, "--skip-rows", 1)
    job(write("none.parquet", ""), "-k", 1, "-o", "out.parquet")
    assert pq.read_table("out.parquet").num_rows == 0


@pytest.mark.newest
def test_a_fixed_list_that_is_null_is_not_called_damaged():
    table = pa.table({"x": [[1, 2], None]})
    fixed = pa.schema({"x": pa.list_(pa.int64(), 2)})
    with edited(write("a.parquet", as_bytes(table))) as tree:
        tree[File.PAIRS][0][Pair.VALUE] = base64.b64encode(fixed.serialize())
    assert "a list of fixed size is null" in refusal("a.parquet", "-k", 2)
    [source] = storage.find(["a.parquet"])
    with storage.open_content(source) as content:
        reader = ParquetReader(content, FileSplit(source, 0), Query(), arrow_schema=False)
        assert reader.take(np.arange(2))["x"].to_pylist() == [[1, 2], None]
        assert (reader.layout.pairs, reader.layout.sample_schema.metadata or {}) == ((), {})
