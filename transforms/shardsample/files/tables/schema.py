"""A table's columns: which of them a condition names, and how a data file stores each.

A file keeps the columns that it was written with. Since then they may have been renamed, added,
dropped or widened, at any depth, so each is found by its id or its stored name and then converted.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from shardsample.files.columns.arrays import cast, storage_type
from shardsample.files.columns.names import require_paths
from shardsample.files.errors import InputError
from shardsample.files.formats.arrow.calendars import INT96, INT96_1970
from shardsample.files.tables.log import Constants, Snapshot, TableColumn
from shardsample.files.where import Condition

# A route has a column of the table, and each field on the way down to a nested one.
Route = tuple[TableColumn, ...]
_FIELD_ID = b"PARQUET:field_id"


def routes(columns: Sequence[TableColumn]) -> Iterator[Route]:
    """Yield the route to each column, and to each field inside its structs."""
    for column in columns:
        yield (column,)
        if pa.types.is_struct(column.field.type):
            yield from ((column, *route) for route in routes(column.children))


def columns_in(where: Condition, snapshot: Snapshot) -> dict[str, Route]:
    """Find the columns of plain values that a condition names.

    This raises what a scan would, since it may be that no file is opened.
    """
    table, every = snapshot.name, sorted(routes(snapshot.columns), key=lambda route: len(route) > 1)
    paths = [tuple(column.field.name for column in route) for route in every]
    found = {name: every[at] for name, at in require_paths(where.columns, paths, table).items()}
    try:
        where.bind_arrow({name: plain_type(route) for name, route in found.items()})
    except InputError as error:
        raise InputError(f"{table}: {error}") from None
    return {name: route for name, route in found.items() if not route[-1].children}


def plain_type(route: Route) -> pa.DataType:
    """Give the type at the end of a route, without any extension."""
    return storage_type(route[-1].field.type)


def position(column: TableColumn, stored: Sequence[pa.Field]) -> int | None:
    """Find which of a file's Arrow fields holds the column, if any does."""
    if column.id is not None:
        ids = [int((field.metadata or {}).get(_FIELD_ID, -1)) for field in stored]
        if max(ids, default=0) >= 0:
            return ids.index(column.id) if column.id in ids else None
    if column.names is None:
        raise ValueError("it has no field ids, and the table has no name mapping")
    names = [field.name for field in stored]
    found = [index for index, name in enumerate(names) if name in column.names]
    if not found and column.id is None:  # Delta, like Spark, disregards case.
        wanted = [name.casefold() for name in column.names]
        found = [index for index, name in enumerate(names) if name.casefold() in wanted]
    return found[0] if found else None


def stored_path(
    column: TableColumn, inner: Sequence[str], stored: Sequence[pa.Field]
) -> tuple[str, ...]:
    """Give a file's names for a column and these fields inside it, or none if its type changed."""
    if (index := position(column, stored)) is None:
        return ()
    field = stored[index]
    if not inner:
        return (field.name,) if field.type == column.field.type else ()
    [child] = [child for child in column.children if child.field.name == inner[0]]
    rest = stored_path(child, inner[1:], children_of(field.type))
    return (field.name, *rest) if rest else ()


def absent(column: TableColumn, constants: Constants, count: int) -> pa.Array:
    """Make the values of a column that the file does not store."""
    value, kind = constants.get(column.key, column.default), column.field.type
    if value is not None:
        scalar = pa.scalar(value, storage_type(kind))
        return _as_type(pa.repeat(scalar, count), kind)
    if not column.field.nullable:
        raise ValueError(f"it lacks the required column {column.field.name!r}")
    return pa.nulls(count, kind)


def convert(
    array: pa.Array, stored: pa.DataType, column: TableColumn, constants: Constants
) -> pa.Array:
    """Turn an array that the file holds as the Arrow type `stored` into the table's column."""
    kind, inner = column.field.type, children_of(stored)
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if not column.children:
        return _as_type(array, kind)
    if _nesting(stored) != _nesting(kind):
        raise ValueError(f"it holds {column.field.name!r} as {stored}, not as {kind}")
    if pa.types.is_struct(kind):
        # Delta's constants go by name, and are for the top level alone.
        by_id: Constants = {k: v for k, v in constants.items() if isinstance(k, int)}
        children = [
            absent(child, by_id, len(array))
            if (index := position(child, inner)) is None
            else convert(array.field(index), inner[index].type, child, by_id)
            for child in column.children
        ]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())
    if pa.types.is_map(kind):
        pairs = zip(inner, column.children, strict=True)
        both = [convert(array.values.field(i), f.type, c, {}) for i, (f, c) in enumerate(pairs)]
        # Arrow ends the process for a map whose keys have nulls, or have yet to be counted.
        if both[0].null_count:
            raise ValueError(f"it holds a null key in {column.field.name!r}")
        values = pa.StructArray.from_arrays(both, fields=children_of(kind))
    else:
        array = cast(array, pa.list_(array.type.value_field))
        values = convert(array.values, inner[0].type, column.children[0], {})
    buffers = array.buffers()[:2]
    return pa.Array.from_buffers(kind, len(array), buffers, -1, array.offset, [values])


def children_of(kind: pa.DataType) -> list[pa.Field]:
    """List the fields of a struct, the element of a list, or the key and value of a map."""
    kind = storage_type(kind)
    if pa.types.is_map(kind):
        return [kind.key_field, kind.item_field]
    if pa.types.is_struct(kind):
        return list(kind)
    return [kind.value_field] if pa.types.is_nested(kind) else []


def _nesting(kind: pa.DataType) -> tuple[bool, bool, bool]:
    """Describe a type only as far as being a struct, a map, a list of any kind, or none."""
    kind = storage_type(kind)
    return pa.types.is_nested(kind), pa.types.is_struct(kind), pa.types.is_map(kind)


def _as_type(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast an array that is not nested, as the tables' own readers do."""
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, _as_type(array, kind.storage_type))
    if array.type == kind:
        return array
    if pa.types.is_timestamp(kind) and array.type == pa.binary(12):
        return _from_int96(array, kind)
    if array.type == pa.int64() and pa.types.is_date(kind):  # As deltalake leaves some of Arrow's.
        array = array.view(pa.date64())
    # The tables' own readers drop the nanoseconds that a column's type has no room for.
    has_nanoseconds = pa.types.is_timestamp(array.type) and array.type.unit == "ns"
    return array.cast(kind, safe=False) if has_nanoseconds else cast(array, kind)


def _from_int96(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Decode Spark's timestamps from their 12 bytes, since pyarrow would wrap the year 9999."""
    stamps = np.frombuffer(array.buffers()[1] or b"", INT96, len(array), 12 * array.offset)
    per_unit = 1 if kind.unit == "ns" else 1000
    days = stamps["day"].astype(np.int64) - INT96_1970
    ticks = days * (86_400 * 10**9 // per_unit) + stamps["nanoseconds"] // per_unit
    return pa.array(ticks, kind, mask=array.is_null().to_numpy(zero_copy_only=False))
