"""Picking rows from Arrow tables, and joining those of different files, without changing a value.

The first half moves rows. The second finds the type that holds the rows of two files.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from shardsample.files.columns.arrays import cast, value_type, workable
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.interface import Ints, Rows, TableRow

# The types of a family differ only in what they can hold. The later one holds the earlier.
_FAMILIES = (
    ("string", "string_view", "large_string"),
    ("binary", "binary_view", "large_binary"),
    ("int8", "int16", "int32", "int64"),
    ("uint8", "uint16", "uint32", "uint64"),
    ("float", "double"),
)


def pick(table: pa.Table, index: Ints) -> pa.Table:
    """Copy out those rows, in a workable schema, so that they share no buffer with `table`."""
    if 0 < len(index) * 100 < table.num_rows:
        # Slicing first spares the cast below nearly all of the rows.
        table = pa.concat_tables([table.slice(i, 1) for i in index.tolist()]).combine_chunks()
        index = np.arange(len(index))
    table = workable_table(table)
    if len(index) * 20 < table.num_rows or (np.diff(index) <= 0).any():
        return table.take(index)
    mask = np.zeros(table.num_rows, bool)  # Filtering copies whole runs, and is much faster.
    mask[index] = True
    return table.filter(pa.array(mask))


def gather(
    items: Sequence[TableRow], schema: pa.Schema, fit: Callable[[pa.Table, pa.Schema], pa.Table]
) -> pa.Table:
    """Make one table of these rows, in this order. `fit` puts each file's rows in the schema."""
    schema = workable_schema(schema)
    if isinstance(items, Rows):
        return fit(items.table, schema)
    offsets: dict[Rows, int] = {}
    total = 0
    for rows, _ in items:
        if rows not in offsets:
            offsets[rows], total = total, total + len(rows)
    if not offsets:
        return pa.Table.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)
    whole = pa.concat_tables([fit(rows.table, schema) for rows in offsets])
    index = np.array([offsets[rows] + number for rows, number in items])
    if not np.array_equal(index, np.arange(total)):  # `take` imports the slow pyarrow.compute.
        whole = whole.take(index)
    return whole.combine_chunks()


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Put rows in a schema that holds them. A column that they lack is null."""
    if table.schema.equals(schema, check_metadata=True):
        return table
    columns = []
    for index, field in enumerate(schema):
        place = position(table.schema, field.name, index)
        column = pa.nulls(table.num_rows) if place is None else table[place]
        try:
            columns.append(cast(column, field.type))
        except pa.ArrowInvalid as error:
            if not becomes_float(column.type, field.type):
                raise
            raise not_a_float(field.name, reason(error)) from None
    return pa.Table.from_arrays(columns, schema=schema)


def workable_schema(schema: pa.Schema) -> pa.Schema:
    """Give each field a type whose rows can be picked and joined."""
    return pa.schema([field.with_type(workable(field.type)) for field in schema], schema.metadata)


def workable_table(table: pa.Table) -> pa.Table:
    """Put a table in the workable form of its own schema."""
    return conform(table, workable_schema(table.schema))


def position(schema: pa.Schema, name: str, index: int) -> int | None:
    """Find the field of this name. If several share it, the one at `index` is meant."""
    found = schema.get_all_field_indices(name)
    return index if len(found) > 1 else next(iter(found), None)


def can_cast(column: pa.ChunkedArray, kind: pa.DataType) -> bool:
    """Tell whether that type holds every value of the column exactly."""
    try:
        cast(column, kind)
    except pa.ArrowInvalid:
        return False
    return True


def schema_of(data: bytes) -> pa.Schema:
    """Read a schema from Arrow's IPC form, in which a layout holds it."""
    return pa.ipc.read_schema(pa.py_buffer(data))


def to_bytes(table: pa.Table) -> bytes:
    """Spell a table in Arrow's stream format."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def from_bytes(data: memoryview) -> pa.Table:
    """Read what `to_bytes` gave, and check it, since Arrow trusts the offsets in a table."""
    table = pa.ipc.open_stream(bytes(data)).read_all()
    table.validate(full=True)
    return table


# One type for the rows of two files.


def common_field(a: pa.Field, b: pa.Field) -> "pa.Field | None":
    """Find the field that holds the values of both, if there is one."""
    kind = _common_type(a.type, b.type)
    return None if kind is None else a.with_type(kind).with_nullable(a.nullable or b.nullable)


def _common_type(a: pa.DataType, b: pa.DataType) -> "pa.DataType | None":
    """Find the type that holds the values of both, if there is one."""
    if a == b or pa.null() in (a, b):
        return b if a == pa.null() else a
    for one, other in ((a, b), (b, a)):
        # Older releases of pyarrow give only the storage of a UUID, and JSON as bytes.
        if isinstance(one, pa.BaseExtensionType):
            is_json = one.extension_name == "arrow.json" and other == pa.binary()
            return one if is_json or other == one.storage_type else None
        if pa.types.is_integer(one) and pa.types.is_floating(other):
            return pa.float64()  # An integer that no float equals is refused when it is met.
    if pa.types.is_dictionary(a) or pa.types.is_dictionary(b):
        values = _common_type(value_type(a), value_type(b))
        if values is not None and a.id == b.id:
            return pa.dictionary(pa.int32(), values, a.ordered and b.ordered)
        return values
    for family in _FAMILIES:
        if str(a) in family and str(b) in family:
            return max(a, b, key=lambda kind: family.index(str(kind)))
    return _common_nested(a, b) if 0 < a.num_fields == b.num_fields else None


def _common_nested(a: pa.DataType, b: pa.DataType) -> "pa.DataType | None":
    """Find the common type of two that have as many fields inside them."""
    children: list[pa.Field] = [common_field(a.field(i), b.field(i)) for i in range(a.num_fields)]
    if any(child is None for child in children):
        return None
    if pa.types.is_struct(a) and pa.types.is_struct(b):
        return pa.struct(children) if [f.name for f in a] == [f.name for f in b] else None
    if pa.types.is_map(a) and pa.types.is_map(b):
        return pa.map_(*children[0].type)
    if pa.types.is_list(a) and pa.types.is_list(b):
        return pa.list_(children[0])
    # These go by name, because pyarrow 14 has no views of lists.
    are_lists = all(str(kind).startswith(("list", "large_list")) for kind in (a, b))
    return pa.large_list(children[0]) if are_lists else None


def becomes_float(old: pa.DataType, new: pa.DataType) -> bool:
    """Tell whether an integer anywhere in the one type is a float in the other."""
    if 0 < old.num_fields == new.num_fields:
        fields = range(old.num_fields)
        return any(becomes_float(old.field(i).type, new.field(i).type) for i in fields)
    return bool(pa.types.is_integer(old) and pa.types.is_floating(new))


def not_a_float(name: str, problem: str) -> InputError:
    """Make the error for an integer that its column's common type would change."""
    return InputError(
        f"some of the files have floats in {name!r}, and others an integer that a float would "
        f"change ({problem}); sample them separately"
    )
