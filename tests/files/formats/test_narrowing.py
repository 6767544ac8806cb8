"""A reader that is asked for some columns reads no others."""

import datetime as dt
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from shardsample.files.errors import InputError
from shardsample.files.formats.query import Query
from tests.command import write
from tests.files.formats.parquet.files import SMALL_PAGES, as_bytes, random_table, reader_of
from tests.files.formats.test_avro import avro, record

pytestmark = pytest.mark.usefixtures("here")
KINDS = ["parquet", "orc", "avro"]


def save(kind, path, rows):
    table = pa.Table.from_pylist(rows)
    if kind == "avro":
        types = {"int64": "long", "string": "string"}
        schema = record("row", **{field.name: types[str(field.type)] for field in table.schema})
        return write(path, avro(schema, rows, sync_interval=20))
    if kind == "orc":
        orc.write_table(table, write(path, b""))
        return write(path, open(path, "rb").read())
    return write(path, as_bytes(table, compression="none", row_group_size=130))


ROWS = [{"id": i, "secret": f"secret {i}", "group": f"g{i % 3}", "n": -i} for i in range(300)]


@pytest.mark.parametrize("columns", [("N", "day", "id"), ("day",), None], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_fetched_and_whole_rows_have_just_those_columns(kind, columns):
    save(kind, "in/day=1/hour=2/a", ROWS)
    names = [name.lower() for name in columns or [*ROWS[0], "day", "hour"]]
    expected = [{n: (row | {"day": "1", "hour": "2"})[n] for n in names} for row in ROWS]
    query = {"columns": columns, "named": ("group", "hour"), "whole": True}
    with reader_of("in", **query) as reader:
        layout, items, groups = reader.layout, [], []
        for batch in reader.read():
            items += [*batch.take(np.arange(0, batch.size, 2))]
            items += [*batch.take(np.arange(1, batch.size, 2))]
            groups += batch.columns()["group"].to_pylist()
        fetched = reader.fetch(np.array([1, 1, 299]))
    assert groups == [row["group"] for row in ROWS]
    assert sorted(layout.dicts(items), key=str) == sorted(
        ({name: row[name] for name in layout.columns + layout.folders} for row in expected), key=str
    )
    shaped = layout.shaped(columns, {})
    table = shaped.table(layout.shape(fetched, columns, {}))
    assert (table.column_names, table.to_pylist()) == (names, [expected[i] for i in (1, 1, 299)])
    assert layout.audit(fetched, [], Query(**query)) == []
    assert (b"secret 1" in layout.pack(fetched)[0]) == (columns is None)


@pytest.mark.parametrize("kind", KINDS)
def test_files_may_differ_in_the_other_columns(kind):
    save(kind, "a", [{"id": 1, "other": 5}])
    save(kind, "b", [{"other": "five", "id": 2, "more": 1}])
    with reader_of("a", columns=("id",)) as a, reader_of("b", columns=("id",)) as b:
        layout = a.layout.unify(b.layout)
        items = [*a.fetch(np.array([0])), *b.fetch(np.array([0]))]
    assert layout.dicts(items) == [{"id": 1}, {"id": 2}]
    assert layout.audit(items, [], Query(named=("more",), columns=("id",))) == []
    for query in (Query(named=("mroe",)), Query(columns=("id", "mroe"))):
        with pytest.raises(InputError, match="no column 'mroe'; the columns are 'id', 'more', 'o"):
            layout.audit(items, [], query)


def fetched_whole_and_by_pages(path, index, **query):
    with reader_of(path, **query) as reader:
        whole = [row for batch in reader.read() for row in batch.take(np.arange(batch.size))]
        pages = reader._take_by_pages(index, reader.chunks_of(index))
        return (
            reader.layout.held([whole[i] for i in index]),
            reader.layout.held(reader.fetch(index)),
            pages,
        )


@pytest.mark.parametrize("seed", range(10))
def test_the_bytes_of_other_parquet_columns_are_not_read(seed):
    table = random_table(seed).append_column("c", pa.array([dt.datetime(9999, 1, 1)] * 200))
    options = {"row_group_size": 70, "use_deprecated_int96_timestamps": seed % 2 == 0}
    path = write("a.parquet", as_bytes(table, **SMALL_PAGES, **options))
    names, index = sorted(random.Random(seed).sample(table.column_names, 3)), np.array([3, 150])
    expected = fetched_whole_and_by_pages(path, index)[0].select(names).to_pydict()
    data, metadata = bytearray(path.read_bytes()), pq.read_metadata(path)
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if chunk.path_in_schema[:3] not in names:
                start, size = chunk.dictionary_page_offset, chunk.total_compressed_size
                start = start or chunk.data_page_offset
                data[start : start + size] = b"\xff" * size
    write(path, bytes(data))
    for found in fetched_whole_and_by_pages(path, index, columns=tuple(names)):
        assert found.to_pydict() == expected
    with pytest.raises(InputError, match="damaged"):
        fetched_whole_and_by_pages(path, index)


def test_the_bytes_of_other_orc_columns_are_not_read():
    path = save("orc", "a", ROWS)
    write("a", path.read_bytes().replace(b"secret 150", b"\xff" * 10))
    with reader_of("a", columns=("n",)) as reader:
        assert reader.fetch(np.array([150])).table.to_pylist() == [{"n": -150}]
    with reader_of("a") as reader, pytest.raises(InputError, match="damaged"):
        reader.fetch(np.array([150]))


def test_named_text_of_few_values_comes_as_a_dictionary_and_int96_as_its_time():
    far = [dt.datetime(9999, 12, 31)] * 9000
    table = pa.table({"few": ["a", None, "b"] * 3000, "many": [f"{i:09}" for i in range(9000)]})
    table = table.append_column("at", pa.array(far))
    write("a", as_bytes(table, use_deprecated_int96_timestamps=True, compression="none"))
    with reader_of("a", named=("few", "many", "at"), tested=("at",)) as reader:
        [columns] = [batch.columns() for batch in reader.read()]
    assert [pa.types.is_dictionary(columns[name].type) for name in ("few", "many")] == [True, False]
    assert {name: column.to_pylist() for name, column in columns.items()} == table.to_pydict()
