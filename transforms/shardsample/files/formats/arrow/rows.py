"""Arrow tables of sampled rows: picking, joining and storing them without changing them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa


class Rows:
    """A table that held records point into. Unlike a table, it is hashed by identity."""

    def __init__(self, table: Any) -> None:
        self.table = table

    def __iter__(self) -> Iterator["Row"]:
        return (Row(self, number) for number in range(self.table.num_rows))


class Row(NamedTuple):
    rows: Rows
    number: int


def schema_of(data: bytes) -> Any:
    return pa.ipc.read_schema(pa.py_buffer(data))


def describe(field: Any) -> str:
    return f"{field.name}: {field.type}{'' if field.nullable else ' not null'}"


def with_leaves(kind: Any, change: Callable[[Any], Any]) -> Any:
    """The same type, with `change` applied to every type in it that is not nested."""

    def child(field: Any) -> Any:
        return field.with_type(with_leaves(field.type, change))

    if pa.types.is_struct(kind):
        return pa.struct(map(child, kind))
    if pa.types.is_map(kind):
        return pa.map_(child(kind.key_field), child(kind.item_field), kind.keys_sorted)
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(child(kind.value_field), kind.list_size)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return (pa.list_ if pa.types.is_list(kind) else pa.large_list)(child(kind.value_field))
    return change(kind)


def workable(kind: Any) -> Any:
    """The same type in a form whose rows can be picked and joined.

    Views have no `take`, and pin the buffers they came from. Joined dictionaries may outgrow a
    narrow index.
    """

    def change(leaf: Any) -> Any:
        if pa.types.is_dictionary(leaf):
            return pa.dictionary(pa.int32(), change(leaf.value_type), leaf.ordered)
        # By name, because pyarrow 14 has no views.
        large = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
        return large.get(str(leaf), leaf)

    changed = with_leaves(kind, change)
    return kind if changed == kind else changed


def workable_schema(schema: Any) -> Any:
    return pa.schema([field.with_type(workable(field.type)) for field in schema], schema.metadata)


def conform(table: Any, schema: Any) -> Any:
    """The same rows in a schema that holds them. A column that they lack is null."""
    if table.schema.equals(schema, check_metadata=True):
        return table
    columns = []
    for index, field in enumerate(schema):
        column = find(table, field.name, index)
        if column is None or column.type == pa.null():
            column = pa.nulls(table.num_rows, field.type)
        # Even a cast to the same type can fail, for a list of nothing but nulls.
        columns.append(column if column.type == field.type else column.cast(field.type))
    return pa.Table.from_arrays(columns, schema=schema)


def find(columns: Any, name: str, index: int) -> Any:
    """The column of a table, or the field of a schema, that has this name, or None.

    `index` tells apart those that share the name.
    """
    is_table = isinstance(columns, pa.Table)
    found = (columns.schema if is_table else columns).get_all_field_indices(name)
    return columns[index if len(found) > 1 else found[0]] if found else None


def pick(table: Any, index: Any) -> Any:
    """Those rows, in a workable schema, sharing no buffer with `table`."""
    if len(index) * 100 < table.num_rows:
        # Slicing first spares the cast below nearly all of the rows.
        table = pa.concat_tables([table.slice(i, 1) for i in index.tolist()]).combine_chunks()
        index = np.arange(len(index))
    return conform(table, workable_schema(table.schema)).take(index)


def gather(items: Sequence[Row], schema: Any) -> Any:
    """One table of these rows, in this order."""
    offsets: dict[Rows, int] = {}
    total = 0
    for rows, _ in items:
        if rows not in offsets:
            offsets[rows], total = total, total + rows.table.num_rows
    schema = workable_schema(schema)
    if not offsets:
        return schema.empty_table()
    whole = pa.concat_tables([conform(rows.table, schema) for rows in offsets])
    index = np.array([offsets[rows] + number for rows, number in items])
    if not np.array_equal(index, np.arange(total)):  # `take` imports the slow pyarrow.compute.
        whole = whole.take(index)
    return whole.combine_chunks()


def to_bytes(table: Any) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def from_bytes(data: memoryview) -> Any:
    table = pa.ipc.open_stream(bytes(data)).read_all()
    table.validate(full=True)
    return table
