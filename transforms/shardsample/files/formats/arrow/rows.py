"""Arrow tables of sampled rows: picking, joining and storing them without changing them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from shardsample.files.columns.arrays import cast, workable
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.interface import Rows, TableRow


def schema_of(data: bytes) -> Any:
    return pa.ipc.read_schema(pa.py_buffer(data))


def describe(field: Any) -> str:
    return f"{field.name}: {field.type}{'' if field.nullable else ' not null'}"


def workable_schema(schema: Any) -> Any:
    return pa.schema([field.with_type(workable(field.type)) for field in schema], schema.metadata)


def conform(table: Any, schema: Any) -> Any:
    """The same rows in a schema that holds them. A column that they lack is null."""
    if table.schema.equals(schema, check_metadata=True):
        return table
    columns = []
    for index, field in enumerate(schema):
        column = find(table, field.name, index)
        column = pa.nulls(table.num_rows) if column is None else column
        try:
            columns.append(cast(column, field.type))
        except pa.ArrowInvalid as error:
            if not becomes_float(column.type, field.type):
                raise
            raise not_a_float(field.name, reason(error)) from None
    return pa.Table.from_arrays(columns, schema=schema)


def becomes_float(old: Any, new: Any) -> bool:
    """Whether an integer anywhere in the one type is a float in the other."""
    if old.num_fields and old.num_fields == new.num_fields:
        pairs = ((old.field(i).type, new.field(i).type) for i in range(old.num_fields))
        return any(becomes_float(*pair) for pair in pairs)
    return bool(pa.types.is_integer(old) and pa.types.is_floating(new))


def not_a_float(name: str, problem: str) -> InputError:
    return InputError(
        f"some of the files have floats in {name!r}, and others an integer that a float would "
        f"change ({problem}); sample them separately"
    )


def find(columns: Any, name: str, index: int) -> Any:
    """The column of a table, or the field of a schema, that has this name, or None.

    `index` tells apart those that share the name.
    """
    is_table = isinstance(columns, pa.Table)
    found = (columns.schema if is_table else columns).get_all_field_indices(name)
    return columns[index if len(found) > 1 else found[0]] if found else None


def pick(table: Any, index: Any) -> Any:
    """Those rows, in a workable schema, sharing no buffer with `table`."""
    if 0 < len(index) * 100 < table.num_rows:
        # Slicing first spares the cast below nearly all of the rows.
        table = pa.concat_tables([table.slice(i, 1) for i in index.tolist()]).combine_chunks()
        index = np.arange(len(index))
    table = conform(table, workable_schema(table.schema))
    if len(index) * 20 < table.num_rows or (np.diff(index) <= 0).any():
        return table.take(index)
    mask = np.zeros(table.num_rows, bool)  # Filtering copies whole runs, and is much faster.
    mask[index] = True
    return table.filter(pa.array(mask))


def gather(items: Sequence[TableRow], schema: Any, fit: Callable[[Any, Any], Any] = conform) -> Any:
    """One table of these rows, in this order. `fit` puts each file's rows in the schema."""
    schema = workable_schema(schema)
    if isinstance(items, Rows):
        return fit(items.table, schema)
    offsets: dict[Rows, int] = {}
    total = 0
    for rows, _ in items:
        if rows not in offsets:
            offsets[rows], total = total, total + rows.table.num_rows
    if not offsets:
        return pa.Table.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)
    whole = pa.concat_tables([fit(rows.table, schema) for rows in offsets])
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
