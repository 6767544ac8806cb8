"""Rows fetched by their pages are those of a full read, in the same schema."""

import random
import struct

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files.formats.arrow.reader import ChunkReader
from shardsample.files.formats.parquet import footer, pages, reader, thrift
from shardsample.files.formats.parquet.footer import Chunk, File, Group, Node
from shardsample.files.formats.parquet.thrift import I64, LIST, field
from tests.command import job, write
from tests.files.formats.parquet.files import SMALL_PAGES, as_bytes, edited, random_table, reader_of

pytestmark = pytest.mark.usefixtures("here")
ENCODINGS = {
    "BOOLEAN": ["PLAIN", "RLE"],
    "INT32": ["PLAIN", "DELTA_BINARY_PACKED"],
    "INT64": ["PLAIN", "DELTA_BINARY_PACKED"],
    "FLOAT": ["PLAIN", "BYTE_STREAM_SPLIT"],
    "DOUBLE": ["PLAIN", "BYTE_STREAM_SPLIT"],
    "BYTE_ARRAY": ["PLAIN", "DELTA_LENGTH_BYTE_ARRAY", "DELTA_BYTE_ARRAY"],
    "FIXED_LEN_BYTE_ARRAY": ["PLAIN", "DELTA_BYTE_ARRAY"],
}


def assert_as_a_full_read(path, seed=0):
    r = random.Random(seed)
    with reader_of(path) as file:
        total = file.edges[-1]
        some = sorted(r.sample(range(total), 12))
        for rows in map(np.array, ([0, total - 1], [r.randrange(total)], some)):
            found = file._take_by_pages(rows, file.chunks_of(rows))  # It has no fallback.
            expected = ChunkReader.take(file, rows)
            found.validate(full=True)
            assert found.schema.equals(expected.schema, check_metadata=True)
            assert found.equals(expected)


@pytest.mark.parametrize("seed", range(60))
def test_any_type_encoding_page_version_and_codec(seed):
    r, table = random.Random(seed), random_table(seed)
    options = SMALL_PAGES | {
        "compression": r.choice(["none", "snappy", "snappy", "gzip", "zstd", "lz4", "brotli"]),
        "data_page_version": r.choice(["1.0", "2.0"]),
        "row_group_size": r.choice([45, 200]),
        "store_schema": r.random() < 0.8,
        "use_deprecated_int96_timestamps": seed % 3 == 0,
    }
    if seed % 2 or any(map(pa.types.is_dictionary, table.schema.types)):
        options["dictionary_pagesize_limit"] = r.choice([200, 1 << 20])  # It may fill up.
    else:
        leaves = footer.opened(as_bytes(table, **options)).schema
        chosen = {c.path: r.choice(ENCODINGS.get(c.physical_type, ["PLAIN"])) for c in leaves}
        options |= {"use_dictionary": False, "column_encoding": chosen}
    assert_as_a_full_read(write("a.parquet", as_bytes(table, **options)), seed)


@pytest.mark.parametrize(("version", "codec"), [("v1", "snappy"), ("v2", "zstd")])
def test_files_that_spark_wrote(spark, here, version, codec):
    frame = spark.range(0, 3000, 1, 1).selectExpr(
        "id",
        "if(id % 7 = 0, null, sha(string(id))) AS text",
        "concat('kind', id % 3) AS kind",
        "id % 2 = 0 AS flag",
        "cast(id / 7 AS decimal(15, 2)) AS price",
        "cast(id / 7 AS decimal(30, 9)) AS wide",
        "timestamp_seconds(id * 80000000) AS at",
        "if(id % 5 = 0, null, array_repeat(named_struct('x', id, 'y', map('k', id / 3)), "
        "int(id % 4))) AS nested",
    )
    options = {
        "parquet.writer.version": version,
        "parquet.page.size": 900,
        "parquet.block.size": 60_000,
        "parquet.page.size.row.check.min": 10,
    }
    frame.write.options(**options).parquet(str(here / "out"), compression=codec)
    [path] = (here / "out").glob("*.parquet")
    assert pq.read_metadata(path).num_row_groups > 1
    for seed in range(4):
        assert_as_a_full_read(path, seed)


@pytest.mark.newest
def test_files_that_polars_wrote_and_the_newer_types():
    import polars

    n = 500
    text = pa.array([f"a rather long name, number {i}" for i in range(n)])
    table = pa.table({"text": text, "list": [[{"x": i}] * (i % 3) for i in range(n)]})
    polars.from_arrow(table).write_parquet("polars.parquet", data_page_size=200)
    assert_as_a_full_read("polars.parquet")
    newer = {
        "view": text.cast(pa.string_view()),
        "uuid": pa.array([bytes([i % 256] * 16) for i in range(n)], pa.uuid()),
        "json": pa.array([f"[{i}]" for i in range(n)], pa.json_()),
        "half": np.arange(n, dtype=np.float16),
        "fixed": pa.array([[i, -i] for i in range(n)], pa.list_(pa.int32(), 2)),
    }
    assert_as_a_full_read(write("a.parquet", as_bytes(pa.table(newer), **SMALL_PAGES)))


def test_a_list_in_the_old_form_of_a_repeated_field():
    kind = pa.list_(pa.field("element", pa.int64(), False))
    schema = pa.schema([pa.field("x", kind, False)])
    table = pa.table([[[i] * (i % 4) for i in range(300)]], schema)
    with edited(
        path := write("a.parquet", as_bytes(table, store_schema=False, **SMALL_PAGES))
    ) as tree:
        root, *_, last = tree[File.SCHEMA]
        tree[File.SCHEMA] = [root, last | {Node.REPETITION: Node.REPEATED, Node.NAME: b"x"}]
    assert pq.read_table(path).to_pylist() == table.to_pylist()
    assert_as_a_full_read(path)


def test_without_cramjam(monkeypatch):
    monkeypatch.setattr(pages, "cramjam", None)
    assert_as_a_full_read(write("a.parquet", as_bytes(random_table(1), **SMALL_PAGES)))


def large_table(n=100_000):
    ids = np.arange(n)
    return pa.table(
        {
            "id": ids,
            "pair": pa.FixedSizeListArray.from_arrays(ids.repeat(2), 2).cast(pa.list_(pa.int64())),
            "size": pa.DictionaryArray.from_arrays(
                ids % 2, ["small", "large", "huge"], ordered=True
            ),
        }
    )


LARGE = {"use_dictionary": ["size"], "data_page_size": 2000, "write_batch_size": 100}


def test_the_job_reads_only_pages_and_writes_the_same_bytes(engine, monkeypatch):
    table = large_table()
    write("in/a.parquet", as_bytes(table, row_group_size=60_000, write_page_index=True, **LARGE))
    write("old/a.parquet", as_bytes(table, row_group_size=60_000, **LARGE))
    flags = ["-k", 6, "--seed", 1, "--split-size", 500_000, "-o"]
    job("old", *flags, "expected.parquet")
    monkeypatch.delattr(reader.ParquetReader, "batches")
    monkeypatch.delattr(ChunkReader, "_numbered")
    job("in", *flags, "found.parquet", engine=engine)
    with open("expected.parquet", "rb") as expected, open("found.parquet", "rb") as found:
        assert found.read() == expected.read()
    assert pq.read_table("found.parquet")["size"][0].dictionary.to_pylist()[-1] == "huge"


def test_a_few_rows_take_two_requests_and_few_bytes(monkeypatch):
    path = write("a.parquet", as_bytes(large_table(), write_page_index=True, **LARGE))
    with reader_of(path) as file:
        content, calls = type(file._content), []
        real = content.read_ranges
        monkeypatch.setattr(content, "read_ranges", lambda c, r: calls.append(r) or real(c, r))
        assert file.take(np.array([5, 70_000]))["pair"].to_pylist() == [[5, 5], [70_000] * 2]
    assert len(calls) == 2
    assert sum(stop - start for start, stop in calls[1]) < path.stat().st_size / 100


def test_geometry_keeps_its_bytes():
    points = [struct.pack(">BIdd", 0, 1, i, -i) for i in range(50_000)]  # Big-endian WKB.
    geo = '{"version": "1.0.0", "primary_column": "at", "columns": {"at": {"encoding": "WKB"}}}'
    table = pa.table({"id": range(len(points)), "at": points}, metadata={"geo": geo})
    job(write("a.parquet", as_bytes(table, write_page_index=True)), "-k", 20, "-o", "out.parquet")
    sample = pq.read_table("out.parquet")
    assert sample["at"].to_pylist() == [points[i] for i in sample["id"].to_pylist()]
    assert sample.schema.metadata[b"geo"].decode() == geo


@pytest.mark.parametrize("leaf_number", [0, 1])
@pytest.mark.parametrize("change", ["row", "drop", "swap", "other column"])
def test_a_well_formed_index_that_is_wrong_is_not_used(change, leaf_number):
    file = as_bytes(large_table(), write_page_index=True, **LARGE)
    data, tree = footer.take_apart(file)
    chunks = tree[File.GROUPS][0][Group.CHUNKS]
    source = chunks[1 - leaf_number if change == "other column" else leaf_number]
    index, _ = thrift.read(file, source[Chunk.INDEX_START])
    entries, first = index[field(1, LIST)], field(3, I64)
    edge = entries[5][first]
    if change == "row":
        entries[5][first] += 1
    elif change == "drop":
        del entries[5]
    elif change == "swap":
        entries[4], entries[5] = entries[5] | {first: entries[4][first]}, entries[4] | {first: edge}
    stored = thrift.write(index)
    chunks[leaf_number] |= {Chunk.INDEX_START: 4 + len(data), Chunk.INDEX_SIZE: len(stored)}
    with reader_of(write("a.parquet", footer.put_together(tree, data, stored))) as reader:
        for row in (edge - 1, edge, edge + 1):
            with pytest.raises(ValueError, match="index"):
                reader._take_by_pages(np.array([row]), [0])
            [found] = reader.take(np.array([row])).to_pylist()
            assert (found["id"], found["pair"]) == (row, [row, row])
