"""Typed rows written a batch at a time, and with other columns than their files have."""

import csv
import datetime as dt
import io
import json
from functools import reduce

import fastavro
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Rows
from tests.command import write
from tests.files.formats.parquet.files import as_bytes, random_table, reader_of
from tests.files.formats.test_avro import ORDER, RICH, avro, record
from tests.shrinking import shrink

pytestmark = pytest.mark.usefixtures("here")
SPARK = b"org.apache.spark.sql.parquet.row.metadata"
INT96 = {"use_deprecated_int96_timestamps": True}


class Sink:
    """It can only write and tell."""

    def __init__(self):
        self.data = b""

    def write(self, data):
        self.data += data

    def tell(self):
        return len(self.data)


def opened(*paths):
    """The files' common layout, and all the rows of each."""
    layouts, batches = [], []
    for number, path in enumerate(paths):
        with reader_of(path) as reader:
            layouts.append(type(reader.layout)(**vars(reader.layout) | {"file": number}))
            batches.append(reader.fetch(np.arange(reader.edges[-1])))
    return reduce(lambda a, b: a.unify(b), layouts), batches


def streamed(layout, batches, format):
    out = layout.writer(sink := Sink(), format)
    for batch in batches:
        out.write(batch)
    out.close()
    return io.BytesIO(sink.data)


def reshaped(path, columns, added, format):
    layout, [items] = opened(path)
    shaped = layout.shaped(columns, {name: type(values[0]) for name, values in added.items()})
    return streamed(shaped, [layout.shape(items, columns, added)], format)


def delimited(file, delimiter):
    found = csv.DictReader(io.TextIOWrapper(file), delimiter=delimiter)
    return [{"id": int(row["id"]), "name": row["name"] or None} for row in found]


READERS = {
    "parquet": lambda file: pq.read_table(file).to_pylist(),
    "orc": lambda file: orc.read_table(file).to_pylist(),
    "avro": lambda file: list(fastavro.reader(file)),
    "jsonl": lambda file: list(map(json.loads, file)),
    "csv": lambda file: delimited(file, ","),
    "tsv": lambda file: delimited(file, "\t"),
}


def two_files(kind):
    """The later has a wider `id`, and a `name`."""
    old, new = [{"id": i} for i in range(50)], [{"id": 2**40 + i, "name": "é"} for i in range(50)]
    if kind == "avro":
        write("a", avro(record("row", id="int"), old))
        write("b", avro(record("row", id="long", name=["null", "string"]), new))
    else:
        save = pq.write_table if kind == "parquet" else orc.write_table
        save(pa.Table.from_pylist(old, pa.schema({"id": pa.int32()})), "a")
        save(pa.Table.from_pylist(new), "b")
    return [row | {"name": None} for row in old] + new


@pytest.mark.parametrize("format", READERS)
@pytest.mark.parametrize("kind", ["parquet", "orc", "avro"])
def test_batches_of_differing_files_become_one_file(monkeypatch, kind, format):
    shrink(monkeypatch, row_group_bytes=3000)
    expected = two_files(kind)
    layout, (a, b) = opened("a", "b")
    batches = [rows[at : at + 10] for rows in (a, b) for at in range(0, 60, 10)]
    assert READERS[format](streamed(layout, batches, format)) == expected
    assert READERS[format](streamed(layout, [[b[1], a[2]]], format)) == [expected[51], expected[2]]
    assert READERS[format](streamed(layout, [], format)) == []


@pytest.mark.parametrize("format", READERS)
def test_rows_leave_before_the_file_is_closed(monkeypatch, format):
    shrink(monkeypatch, row_group_bytes=100_000)
    monkeypatch.setattr("shardsample.files.formats.orc._STRIPE_BYTES", 100_000)
    pq.write_table(pa.table({"x": np.random.default_rng(1).random(5000)}), "a")
    layout, [items] = opened("a")
    out = layout.writer(sink := Sink(), format)
    for _ in range(20):
        out.write(items)
    before = sink.tell()
    out.close()
    assert before > sink.tell() / 2


def test_a_whole_batch_makes_no_object_for_each_row(monkeypatch):
    pq.write_table(pa.table({"id": range(9)}), "a")
    layout, [items] = opened("a")
    assert (len(items), [row.number for row in items[-2:]], items[-1].number) == (9, [0, 1], 8)
    monkeypatch.setattr(Rows, "__iter__", None)
    assert pq.read_table(streamed(layout, [items, items], "parquet")).num_rows == 18


@pytest.mark.parametrize("seed", range(8))
def test_row_groups_and_an_empty_file_have_the_schema_of_the_input(monkeypatch, seed):
    shrink(monkeypatch, row_group_bytes=1)
    whole = pq.read_table(write("a", as_bytes(random_table(seed, 60))))
    layout, [items] = opened("a")
    file = pq.ParquetFile(streamed(layout, [items[:7], items[7:30], items[30:]], "parquet"))
    assert (file.num_row_groups, file.read().to_pydict()) == (3, whole.to_pydict())
    for written in (file, pq.ParquetFile(streamed(layout, [], "parquet"))):
        assert written.schema_arrow.equals(whole.schema, check_metadata=True)
        assert written.schema.equals(file.schema)


@pytest.mark.newest  # pyarrow 14 reads every index as 32 bits.
def test_categories_of_many_files_keep_their_narrow_index():
    for name in "ab":
        values = [f"{name}{i}" for i in range(100, 0, -1)]
        column = pa.DictionaryArray.from_arrays(pa.array(range(100), pa.int8()), values)
        pq.write_table(pa.table({"kind": column}), name)
    layout, (a, b) = opened("a", "b")
    file = pq.ParquetFile(streamed(layout, [a[:5], a[5:], b[:5], b[5:]], "parquet"))
    assert (file.num_row_groups, file.schema_arrow) == (2, pq.read_schema("a"))
    expected = [value for name in "ab" for value in pq.read_table(name)["kind"].to_pylist()]
    assert file.read()["kind"].to_pylist() == expected


@pytest.mark.parametrize("format", ["parquet", "avro", "csv"])
def test_a_late_int96_of_the_year_9999(monkeypatch, format):
    shrink(monkeypatch, row_group_bytes=1)
    times = [dt.datetime(2001, 2, 3), dt.datetime(9999, 12, 31)]
    layout, [items] = opened(write("a", as_bytes(pa.table({"at": times}), **INT96)))
    file = streamed(layout, [items[:1], items[1:]], format)
    if format == "parquet":
        assert pq.ParquetFile(file).schema.column(0).physical_type == "INT96"
        assert pq.read_table(file, coerce_int96_timestamp_unit="us")["at"].to_pylist() == times
    elif format == "avro":
        assert [row["at"] for row in fastavro.reader(file)] == times
    else:
        assert [line[:10] for line in file][1:] == [b"2001-02-03", b"9999-12-31"]


def test_one_column_of_bytes_is_never_part_text_and_part_hex(monkeypatch):
    shrink(monkeypatch, row_group_bytes=1)
    layout, [items] = opened(write("a", as_bytes(pa.table({"x": [None, b"\xff", b"ab"]}))))
    none, raw, text = items[:1], items[1:2], items[2:]
    assert streamed(layout, [none, raw, text], "csv").read() == b'"x"\n\n"ff"\n"6162"\n'
    with pytest.raises(InputError, match="'x' were text at first"):
        streamed(layout, [text, raw], "csv")


def test_an_error_of_the_sink_is_not_blamed_on_the_rows():
    layout, _ = opened(write("a", as_bytes(pa.table({"x": [1]}))))
    with open("/dev/full", "wb", buffering=0) as full, pytest.raises(OSError, match="No space"):
        layout.writer(full, "parquet").close()


@pytest.mark.parametrize("format", ["parquet", "orc", "avro", "jsonl"])
@pytest.mark.parametrize("kind", ["parquet", "orc", "avro"])
def test_columns_are_chosen_ordered_and_added(kind, format):
    two_files(kind)
    path = write("in/day=5/b", open("b", "rb").read())  # noqa: SIM115
    added = {"w": [0.5] * 50, "row": list(range(50)), "file": ["b"] * 50}
    layout, [items] = opened("in")
    shaped = layout.shaped(["DAY", "id"], {"w": float, "row": int, "file": str})
    items = layout.shape(items, ["DAY", "id"], added | {"row": np.arange(50)})
    assert [list(row.items()) for row in READERS[format](streamed(shaped, [items], format))] == [
        [("day", "5"), ("id", 2**40 + i), ("w", 0.5), ("row", i), ("file", path.name)]
        for i in range(50)
    ]
    with pytest.raises(InputError, match="no column 'nmae'; the columns are 'id', 'name', 'day'"):
        layout.shaped(["nmae"], {})
    with pytest.raises(InputError, match="already a column 'Name'"):
        layout.shaped(None, {"Name": str})
    assert layout.shaped(["id"], {"name": int}).columns == ("id", "name")


@pytest.mark.parametrize("columns", [None, ["parent", "buyer"], ["buyer", "code", "payer", "at"]])
def test_shaped_avro_keeps_branches_and_the_types_that_dropped_fields_defined(columns):
    write("a", avro(RICH, [ORDER, {**ORDER, "payer": "cash", "parent": ORDER}]))
    with open("a", "rb") as file:
        before = list(fastavro.reader(file, return_record_name=True))
    after = fastavro.reader(reshaped("a", columns, {"n": [1, 2]}, "avro"), return_record_name=True)
    expected = [{c: r[c] for c in columns or r} | {"n": n} for n, r in enumerate(before, 1)]
    assert list(after) == expected


def test_the_footer_describes_the_new_columns():
    vector = {"name": "v", "type": {"type": "udt"}, "nullable": True, "metadata": {}}
    box = {"encoding": "WKB", "covering": {"bbox": {"xmin": ["box", "xmin"]}}}
    pairs = {
        SPARK: json.dumps({"type": "struct", "fields": [vector | {"name": "a"}, vector]}),
        "geo": json.dumps({"primary_column": "a", "columns": {"a": box, "v": box}}),
        "iceberg.schema": "{}",
        "parquet.avro.schema": "{}",
        "owner": "us",
    }
    at = [dt.datetime(9999, 1, 1)]
    write("in/day=1/a", as_bytes(pa.table({"a": at, "v": [1]}, metadata=pairs), **INT96))
    file = pq.ParquetFile(reshaped("in", ["day", "v"], {"w": [1.5]}, "parquet"))
    for found in (file.metadata.metadata, file.schema_arrow.metadata):
        assert set(found) - {b"ARROW:schema"} == {SPARK, b"geo", b"owner"}
        fields = [(f["name"], f["type"]) for f in json.loads(found[SPARK])["fields"]]
        assert fields == [("day", "string"), ("v", vector["type"]), ("w", "double")]
        geo = {"primary_column": "v", "columns": {"v": {"encoding": "WKB"}}}
        assert json.loads(found[b"geo"]) == geo
    file = pq.ParquetFile(reshaped("in", ["v", "a"], {}, "parquet"))
    assert [leaf.physical_type for leaf in file.schema] == ["INT64", "INT96"]
    assert b"geo" not in pq.read_metadata(reshaped("in", ["day"], {}, "parquet")).metadata
    spark = pq.read_metadata(reshaped("in", None, {}, "parquet")).metadata[SPARK]
    assert [field["name"] for field in json.loads(spark)["fields"]] == ["a", "v", "day"]


def test_pandas_reads_what_is_left_of_its_frame():
    frame = pd.DataFrame({"key": ["a"], "n": pd.array([1], "Int8"), "x": [2]}).set_index("key")
    frame.to_parquet("a")
    left = pd.read_parquet(reshaped("a", ["n"], {"x": ["new"]}, "parquet"))
    assert (left.to_dict("index"), left["n"].dtype) == ({0: {"n": 1, "x": "new"}}, "Int8")
    assert list(pd.read_parquet(reshaped("a", ["n", "key"], {}, "parquet")).index) == ["a"]
