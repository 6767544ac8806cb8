"""Any nesting of small, large and view types can be cast, picked from and written."""

import io
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from shardsample.files.columns import arrays
from shardsample.files.formats.arrow import rows
from shardsample.files.formats.interface import Rows
from shardsample.files.formats.parquet.layout import ParquetLayout


def known(*names):
    return [getattr(pa, name) for name in names if hasattr(pa, name)]


TEXTS = known("string", "large_string", "string_view")
BYTES = known("binary", "large_binary", "binary_view")
LISTS = known("list_", "large_list", "list_view", "large_list_view")


def random_type(shapes, forms, depth=0):
    """A type and a maker of its values. `forms` chooses only between ways to hold the same ones."""

    def inner():
        kind, make = random_type(shapes, forms, depth + 1)
        return kind, lambda r: None if r.random() < 0.2 else make(r)

    shape = shapes.randrange(4 if depth == 0 else 9) if depth < 3 else shapes.randrange(4, 9)
    if shape == 0:
        kind, make = inner()
        return forms.choice(LISTS)(kind), lambda r: [make(r) for _ in range(r.randrange(4))]
    if shape == 1:
        (kind, make), key = inner(), forms.choice(TEXTS)()
        return pa.map_(key, kind), lambda r: [(k * 13, make(r)) for k in "abc"[: r.randrange(4)]]
    if shape == 2:
        (a, make_a), (b, make_b) = inner(), inner()
        return pa.struct({"a": a, "b": b}), lambda r: {"a": make_a(r), "b": make_b(r)}
    if shape == 3:
        kind, make = inner()
        return pa.list_(kind, 2), lambda r: [make(r), make(r)]
    return [
        (forms.choice(TEXTS)(), lambda r: "é" * r.randrange(20)),
        (forms.choice(BYTES)(), lambda r: r.randbytes(r.randrange(20))),
        (forms.choice([pa.int32(), pa.int64()]), lambda r: r.randrange(99)),
        (pa.date32(), lambda r: r.randrange(99)),
        (pa.null(), lambda r: None),
    ][shape - 4]


@pytest.mark.parametrize("seeds", [range(start, start + 50) for start in (0, 50, 100)], ids=str)
def test_no_value_changes(seeds):
    for seed in seeds:
        r = random.Random(seed)
        (kind, make), (other, _) = (random_type(random.Random(seed), r) for _ in range(2))
        whole = pa.array([None if r.random() < 0.2 else make(r) for _ in range(210)], kind)
        column = pa.chunked_array([whole[3:100], whole[100:100], whole[100:]])
        values, table = column.to_pylist(), pa.table({"x": column})

        changed = arrays.cast(column, other)
        changed.validate(full=True)
        assert (changed.type, changed.to_pylist()) == (other, values), seed
        same = arrays.change_leaves(table, lambda array, _: array)
        assert same["x"].to_pylist() == values, seed

        parts = []
        for size in (0, 2, 9, 150):
            index = sorted(r.sample(range(len(values)), size))
            parts.append(Rows(rows.pick(table, np.array(index, np.int64))))
            assert parts[-1].table["x"].to_pylist() == [values[i] for i in index], seed

        schema = bytes(pa.schema({"x": other}).serialize())
        layout = ParquetLayout(0, "a", "parquet", ("x",), schema=schema)
        items = [*parts[2], *parts[1]][::-1]
        expected = [item.rows.table["x"][item.number].as_py() for item in items]
        assert layout.table([*layout.unpack(layout.pack(items))])["x"].to_pylist() == expected, seed
        assert layout.write(items, "jsonl").count(b"\n") == len(items), seed
        assert layout.write(items, "csv").count(b"\n") == len(items) + 1, seed
        assert layout.write(items, "avro").startswith(b"Obj"), seed
        assert layout.write(items, "orc").startswith(b"ORC"), seed
        if "fixed_size" not in str(other):  # Parquet has no way to store such a list that is null.
            file = io.BytesIO(layout.write(items, "parquet"))
            assert pq.ParquetFile(file).read()["x"].to_pylist() == expected, seed
