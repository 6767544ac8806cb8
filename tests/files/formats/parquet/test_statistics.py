"""Whose statistics are believed: real writers still prune, and no other loses a row."""

import datetime as dt
import math
import struct
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files import where
from shardsample.files.formats.parquet import footer, statistics, thrift
from tests.files.tables.building import Delta, catalog, column, everything, local

pytestmark = pytest.mark.usefixtures("here")
GROUP, PAGE = 2048, 256  # DuckDB makes no smaller row groups.
STATISTICS = thrift.field(12, thrift.STRUCT)
NULLS = thrift.field(3, thrift.I64)
HIGHS, LOWS = ([thrift.field(n, thrift.BYTES) for n in pair] for pair in ((1, 5), (2, 6)))
# For each column, its type and the values of each of two row groups. Each value fills some pages,
# and the values differ in sign or in their first bit, as those did that writers have misordered.
COLUMNS = {
    "n": (pa.int64(), [-300, None, 7], [256, 2**40, 255]),
    "day": (
        pa.date32(),
        [dt.date(1969, 1, 1), None, dt.date(1971, 1, 1)],
        [dt.date(2026, 1, 1), dt.date(2026, 2, 1)],
    ),
    "word": (pa.string(), ["b", None, "a"], ["é", "z", "\U0001f600"]),
    "real": (pa.float64(), [math.nan, -5.0, 2.0], [3.0, math.nan]),
    "price": (pa.decimal128(30, 2), [Decimal(-5), Decimal("1.28")], [Decimal(10**25), Decimal(2)]),
}
FIRST_ONLY = ["n < 100", "day < '2000-01-01'", "word < 'c'", "n is null", "word is null"]
SECOND_ONLY = ["n > 100", "day > '2000-01-01'", "word > 'c'"]
OTHERS = ["real < 0", "real > 9", "real = 3", "price < 0", "price = 1.28", "price > 100", "n = 255"]


def rows():
    def pages(values):
        return [values[row // PAGE % len(values)] for row in range(GROUP)]

    return pa.table({n: pa.array(pages(a) + pages(b), t) for n, (t, a, b) in COLUMNS.items()})


def by_pyarrow(table, request):
    pq.write_table(table, "a.parquet", GROUP, data_page_size=1, write_batch_size=PAGE)
    return "a.parquet"


def by_duckdb(table, request):
    import duckdb

    duckdb.read_parquet(by_pyarrow(table, request)).to_parquet("b.parquet", row_group_size=GROUP)
    return "b.parquet"


def by_polars(table, request):
    import polars

    polars.from_arrow(table).write_parquet("a.parquet", row_group_size=GROUP, data_page_size=PAGE)
    return "a.parquet"


def by_deltalake(table, request):
    from deltalake import WriterProperties, write_deltalake

    sizes = {"data_page_row_count_limit": PAGE, "write_batch_size": PAGE}
    write_deltalake(
        "t", table, writer_properties=WriterProperties(max_row_group_size=GROUP, **sizes)
    )
    return next(Path("t").glob("*.parquet"))


def by_pyiceberg(table, request):
    properties = {"write.parquet.row-group-limit": GROUP}
    made = catalog(".").create_table("shop.t", table.schema, properties=properties)
    made.append(table)
    return next(local(made.location()).rglob("*.parquet"))


def by_spark(table, request):
    frame = request.getfixturevalue("spark").read.parquet(
        str(Path(by_pyarrow(table, request)).absolute())
    )
    # The writer looks at the size of a row group only after so many rows.
    sizes = {f"parquet.page.size.row.check.{end}": GROUP for end in ("min", "max")}
    writer = frame.coalesce(1).write.options(**sizes, **{"parquet.block.size": 1})
    writer.parquet(str(Path("s").absolute()))
    return next(Path("s").glob("*.parquet"))


def verdicts(path, text):
    file, condition = pq.ParquetFile(path), where.parse(text)
    paths = {name: (name,) for name in condition.columns}
    bounds = statistics.bounds(file.metadata, file.schema_arrow, paths)
    return condition.verdicts(bounds, file.num_row_groups)


@pytest.mark.parametrize(
    "write",
    [
        by_pyarrow,
        by_duckdb,
        by_deltalake,
        pytest.param(by_polars, marks=pytest.mark.newest),
        pytest.param(by_pyiceberg, marks=pytest.mark.iceberg),
        pytest.param(by_spark, marks=pytest.mark.deployment),
    ],
)
def test_real_writers_prune_on_integers_dates_and_text_and_lose_no_row(write, request):
    path = write(table := rows(), request)
    # pyarrow 14 cannot open an Arrow schema that has views, as deltalake's does.
    Path("plain.parquet").write_bytes(footer.without_arrow_schema(Path(path).read_bytes()))
    for text in FIRST_ONLY + SECOND_ONLY + OTHERS:
        truth = where.parse(text).matches(dict(zip(COLUMNS, table.columns, strict=True)), 2 * GROUP)
        may_match, all_match = verdicts("plain.parquet", text)
        assert not truth.reshape(2, GROUP)[~may_match].any(), text
        assert truth.reshape(2, GROUP)[all_match].all(), text
        if text not in OTHERS:
            assert may_match.tolist() == [text in FIRST_ONLY, text in SECOND_ONLY], text


def forged(values, writer=None, low=None, high=None, nulls=None):
    """Write a file of one row group whose footer names that writer and has those statistics."""
    pq.write_table(pa.table({"x": values}), path := Path("a.parquet"))
    pages, tree = footer.take_apart(path.read_bytes())
    [(_, chunk)] = footer.columns(tree)
    changes = dict.fromkeys(LOWS, low) | dict.fromkeys(HIGHS, high) | {NULLS: nulls}
    chunk[STATISTICS] |= {key: value for key, value in changes.items() if value is not None}
    tree |= {} if writer is None else {footer.File.WRITER: writer.encode()}
    path.write_bytes(footer.put_together(tree, pages))
    return path


FAMILIES = {
    "integer": (pa.array([1]), "x < 0"),
    "date": (pa.array([1], pa.date32()), "x < '1900-01-01'"),
    "text": (pa.array(["b"]), "x < 'a'"),
    "float": (pa.array([1.0]), "x < 0"),
    "decimal": (pa.array([Decimal(1)]), "x < 0"),
    "fixed": (pa.array([b"b" * 16], pa.binary(16)), "x < 'a'"),
}


@pytest.mark.parametrize(
    ("writer", "expected"),
    [
        ("parquet-mr version 1.10.1 (build a89df8f)", "integer date text float decimal fixed"),
        ("parquet-mr version 1.12.3-databricks-0002", "integer date text float decimal fixed"),
        ("parquet-mr version 1.9.0 (build 38262e2)", ""),
        ("parquet-mr compatible Photon version 0.2", ""),
        ("parquet-cpp-arrow version 12.0.0", "integer date text float decimal fixed"),
        ("parquet-cpp-arrow version 11.0.0", "integer date float decimal fixed"),
        ("parquet-cpp version 1.5.1-SNAPSHOT", ""),
        ("DuckDB version v1.1.3 (build 1986445)", "integer date text float decimal"),
        ("DuckDB", ""),
        ("ClickHouse version 26.11.1 (build ebe753e)", "integer date text float decimal"),
        ("ClickHouse v24.8.4.1-lts", "integer date text float"),
        ("delta-rs version py-1.7.0", "integer date text float decimal"),
        ("parquet-rs version 55.1.0", "integer date text float"),
        ("parquet-rs version 9.0.0", ""),
        ("Polars (python) version 2.0.0 (build 22a147d)", "integer date text decimal"),
        ("Polars", ""),
        ("Arrow2 - Native Rust implementation of Arrow", ""),
        ("fastparquet-python version 2026.11.0 (build 0)", ""),
        ("github.com/parquet-go/parquet-go version 0.25.1", ""),
        ("", ""),
    ],
)
def test_the_types_that_prune_for_each_writer(writer, expected):
    pruned = [
        name
        for name, (values, text) in FAMILIES.items()
        if not verdicts(forged(values, writer), text)[0].any()
    ]
    assert pruned == expected.split()


def count(path, text):
    return everything(path, "--where", text).num_rows


def test_what_polars_1_got_wrong_neither_loses_rows_nor_lets_others_in():
    floats = forged([-5.0, math.nan, 2.0], "Polars", low=struct.pack("<d", 2))
    assert (count(floats, "x < 0"), count(floats, "x >= 0")) == (1, 2)
    prices = pa.array([Decimal(1), Decimal(200)], pa.decimal128(38))
    prices = forged(prices, "Polars", low=(200).to_bytes(16, "big"))
    assert (count(prices, "x < 10"), count(prices, "x >= 10")) == (1, 1)
    large = forged(pa.array([1, 2**63], pa.uint64()), "Polars", high=struct.pack("<Q", 1))
    assert (count(large, "x > 1"), count(large, "x = 1")) == (1, 1)
    words = forged([None, "x"], "Polars", nulls=2)
    assert (count(words, "x = 'x'"), count(words, "x is null")) == (1, 1)


def test_a_listed_writers_bounds_say_nothing_if_they_cross_or_the_maximum_was_dropped():
    numbers = forged([9, 5, 1], low=struct.pack("<q", 9), high=struct.pack("<q", 1))
    assert (count(numbers, "x = 5"), count(numbers, "x > 5")) == (1, 1)
    words = forged(["", "z"], high=b"")
    assert (count(words, "x = 'z'"), count(words, "x = ''")) == (1, 1)


def test_a_table_does_not_believe_the_text_that_old_arrow_took_from_a_dictionary():
    words = pa.array(["a", "z"]).dictionary_encode()
    table = Delta("t", column("x", "string"))
    table.commit(table.file("a.parquet", pa.table({"x": words})))
    forged(words, "parquet-cpp-arrow version 10.0.1", high=b"a").replace("t/a.parquet")
    assert (count("t", "x = 'z'"), count("t", "x = 'a'")) == (1, 1)
