"""Parquet files to test on, and the two ways to fetch their rows."""

import random
from contextlib import contextmanager
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files import storage
from shardsample.files.formats.parquet import footer
from shardsample.files.formats.query import Query
from shardsample.files.readers import open_reader
from shardsample.files.splits import FileSplit

SMALL_PAGES = {"write_page_index": True, "data_page_size": 64, "write_batch_size": 7}
LEAVES = {
    pa.bool_(): lambda r: r.random() < 0.5,
    pa.int8(): lambda r: r.randint(-128, 127),
    pa.int32(): lambda r: r.randint(-3, 3),
    pa.int64(): lambda r: r.getrandbits(64) - 2**63,
    pa.uint64(): lambda r: r.getrandbits(64),
    pa.float32(): lambda r: r.choice([-0.0, 1e-45, float("inf"), r.random()]),
    pa.float64(): lambda r: r.random(),
    pa.decimal128(9, 2): lambda r: Decimal(r.randint(-9999, 9999)).scaleb(-2),
    pa.decimal256(50, 0): lambda r: Decimal(r.getrandbits(120)),
    pa.string(): lambda r: r.choice(["", "é\0", "north", "south"]),
    pa.large_string(): lambda r: "x" * r.randrange(30) + str(r.random()),
    pa.binary(): lambda r: r.randbytes(r.randrange(9)),
    pa.binary(5): lambda r: r.randbytes(5),
    pa.date32(): lambda r: r.randint(-99999, 99999),
    pa.time64("us"): lambda r: r.getrandbits(36),
    pa.duration("s"): lambda r: r.getrandbits(20),
    pa.timestamp("ns"): lambda r: r.getrandbits(62),
    pa.timestamp("ms", "Asia/Tokyo"): lambda r: r.getrandbits(40),
    pa.dictionary(pa.int32(), pa.string()): lambda r: r.choice("abcdefg"),
    pa.null(): lambda r: None,
}


def random_field(r, name, depth=0):
    def inner(name):
        return random_field(r, name, depth + 1)

    shape = r.randrange(8 if depth else 7) if depth < 3 else 9
    if shape == 0:
        kind = pa.struct([inner(name) for name in "abc"[: r.randint(1, 3)]])
    elif shape == 1:
        kind = r.choice([pa.list_, pa.large_list])(inner("element"))
    elif shape == 2:
        kind = pa.map_(pa.string(), inner("value"))
    else:  # pyarrow cannot read categories inside another column across row groups.
        kind = r.choice([t for t in LEAVES if not (depth and pa.types.is_dictionary(t))])
    return pa.field(name, kind, kind == pa.null() or r.random() < 0.6)


def random_value(r, field):
    kind = field.type
    if field.nullable and r.random() < 0.2:
        return None
    if pa.types.is_struct(kind):
        return {child.name: random_value(r, child) for child in kind}
    if pa.types.is_map(kind):
        return [(str(key), random_value(r, kind.item_field)) for key in range(r.randrange(4))]
    if kind.num_fields:
        return [random_value(r, kind.value_field) for _ in range(r.choice([0, 1, 2, 6]))]
    return LEAVES[kind](r)


def random_table(seed, rows=200):
    r = random.Random(seed)
    schema = pa.schema([random_field(r, f"c.{number}") for number in range(5)], {"by": "tests"})
    columns = [pa.array([random_value(r, f) for _ in range(rows)], f.type) for f in schema]
    return pa.Table.from_arrays(columns, schema=schema)


def as_bytes(table, **options):
    pq.write_table(table, sink := pa.BufferOutputStream(), **options)
    return sink.getvalue().to_pybytes()


@contextmanager
def edited(path):
    """The footer of a file, which is written back."""
    data, tree = footer.take_apart(path.read_bytes())
    yield tree
    path.write_bytes(footer.put_together(tree, data))


@contextmanager
def reader_of(path, **query):
    [source] = storage.find([str(path)])
    cleanup, reader, _ = open_reader(FileSplit(source, 0), Query(**query))
    with cleanup:
        yield reader
