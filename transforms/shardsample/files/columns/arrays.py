"""Putting Arrow arrays of any type in a form that can be picked, joined and computed with.

Arrow's own cast is used only for the leaves of a type. On nested types it lacks some pairs, fails
on lists of nulls, and ends the process on some maps. This module does not import the slow
`pyarrow.compute` until it needs to.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from shardsample.files.columns.names import Path

Mask = NDArray[np.bool_]
Retype = Callable[[pa.DataType], pa.DataType]


def column_at(table: pa.Table | pa.RecordBatch, path: Path) -> pa.Array:
    """Get a column, or a field inside one, which is null where its struct is."""
    import pyarrow.compute as pc

    column = table.column(path[0])
    return pc.struct_field(column, list(path[1:])) if path[1:] else column


def workable(kind: pa.DataType) -> pa.DataType:
    """Give the same type in a form whose rows can be picked and joined.

    Views and runs have no `take`, and views pin the buffers they came from. Joined dictionaries
    may outgrow a narrow index.
    """

    def change(leaf: pa.DataType) -> pa.DataType:
        if pa.types.is_dictionary(leaf):
            return pa.dictionary(pa.int32(), change(leaf.value_type), leaf.ordered)
        if pa.types.is_run_end_encoded(leaf):
            return workable(leaf.value_type)
        if isinstance(leaf, pa.BaseExtensionType):
            storage = workable(leaf.storage_type)
            return leaf if storage == leaf.storage_type else storage
        # By name, because pyarrow 14 has no views.
        large = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
        return large.get(str(leaf), leaf)

    changed = with_leaves(kind, change)
    return kind if changed == kind else changed


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Make one array that is no dictionary, run, view or extension. A nested one stays as it is."""
    if isinstance(column, pa.ChunkedArray):
        chunks = [plain(chunk) for chunk in column.chunks or [pa.nulls(0, column.type)]]
        return pa.concat_arrays(chunks) if chunks[1:] else chunks[0]
    if isinstance(column, pa.ExtensionArray):
        return plain(column.storage)
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(column.type):
        return plain(cast(column, workable(column.type)))
    return column if column.type.num_fields else cast(column, workable(column.type))


def computable(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Make a plain array of a type that Arrow can also group by. A dictionary stays one."""
    if pa.types.is_dictionary(column.type):
        if isinstance(column, pa.ChunkedArray):
            return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        return column
    column = plain(column)
    kind = column.type
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return column.cast(pa.decimal128(kind.precision, kind.scale))
    wider = {pa.null(): pa.string(), pa.float16(): pa.float32()}
    return cast(column, workable(kind) if kind.num_fields else wider.get(kind, kind))


def storage_type(kind: pa.DataType) -> pa.DataType:
    """Give the type that an extension is stored as, or any other type itself."""
    return kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind


def value_type(kind: pa.DataType) -> pa.DataType:
    """Give the type of a dictionary's values, or any other type itself."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_text(kind: pa.DataType) -> bool:
    """Tell whether a plain type is one of strings."""
    return kind in (pa.string(), pa.large_string())


def is_bytes(kind: pa.DataType) -> bool:
    """Tell whether a plain type is one of bytes."""
    return kind in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(kind)


def mask(flags: pa.Array) -> Mask:
    """Unpack an Arrow array of booleans. Its nulls may come out as either value."""
    bits = np.frombuffer(flags.buffers()[1] or b"", np.uint8)
    unpacked = np.unpackbits(bits, count=flags.offset + len(flags), bitorder="little")
    return unpacked[flags.offset :].view(bool)


def blanked(array: pa.Array, rows: Mask) -> pa.Array:
    """Put nulls in those rows."""
    return array.take(pa.array(np.arange(len(array)), mask=rows)) if rows.any() else array


def with_leaves(kind: pa.DataType, change: Retype) -> pa.DataType:
    """Apply `change` to every type inside this one that is not nested."""
    if not (pa.types.is_struct(kind) or pa.types.is_map(kind) or _is_list(kind)):
        return change(kind)
    return with_fields(kind, lambda field: field.with_type(with_leaves(field.type, change)))


def with_fields(kind: pa.DataType, change: Callable[[pa.Field], pa.Field]) -> pa.DataType:
    """Apply `change` to the fields just inside a type. A view of lists becomes a large list."""
    if pa.types.is_struct(kind):
        return pa.struct(map(change, kind))
    if pa.types.is_map(kind):
        return pa.map_(change(kind.key_field), change(kind.item_field), kind.keys_sorted)
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(change(kind.value_field), kind.list_size)
    if _is_list(kind):
        return (pa.list_ if pa.types.is_list(kind) else pa.large_list)(change(kind.value_field))
    return kind


def leaves(kind: pa.DataType, path: Path = ()) -> Iterator[tuple[Path, pa.DataType]]:
    """Yield each type inside this one that is not nested, with the path of its struct fields."""
    kind = storage_type(kind)
    if not kind.num_fields:
        yield path, kind
    for field in map(kind.field, range(kind.num_fields)):
        yield from leaves(field.type, (*path, field.name) if pa.types.is_struct(kind) else path)


def change_leaves(table: pa.Table, change: Callable[[pa.Array, Path], pa.Array]) -> pa.Table:
    """Change the values in the leaves of a table or batch. `change` keeps their type and length."""

    def changed(array: pa.Array, path: Path) -> pa.Array:
        kind = array.type
        if isinstance(array, pa.ChunkedArray):
            return pa.chunked_array([changed(chunk, path) for chunk in array.chunks], kind)
        if pa.types.is_struct(kind):
            children = [changed(array.field(i), (*path, f.name)) for i, f in enumerate(kind)]
            return _assembled(array, kind, [], children)
        if kind.num_fields == 1 and not pa.types.is_union(kind):
            return _relisted(array, kind, lambda values: changed(values, path))
        return change(array, path)

    named = zip(table.schema.names, table.columns, strict=True)
    columns = [changed(column, (name,)) for name, column in named]
    return type(table).from_arrays(columns, schema=table.schema)


def cast_leaves(table: pa.Table, change: Retype) -> pa.Table:
    """Cast a table to the types that `change` gives for its leaves."""
    fields = [field.with_type(with_leaves(field.type, change)) for field in table.schema]
    columns = [cast(column, f.type) for column, f in zip(table.columns, fields, strict=True)]
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, table.schema.metadata))


def cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast an array, or a chunked one, to a type of the same shape, or raise if a value is lost."""
    own = array.type
    if own == kind:
        return array
    if isinstance(array, pa.ChunkedArray):
        return pa.chunked_array([cast(chunk, kind) for chunk in array.chunks], kind)
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, cast(array, kind.storage_type))
    if isinstance(own, pa.BaseExtensionType):
        return cast(array.storage, kind)
    if own == pa.null():
        return pa.nulls(len(array), kind)
    if pa.types.is_run_end_encoded(own):
        runs = np.searchsorted(array.run_ends, array.offset + np.arange(len(array)), "right")
        return cast(array.values, kind).take(runs)
    if pa.types.is_dictionary(own):
        if not pa.types.is_dictionary(kind):
            return cast(array.dictionary, kind).take(array.indices)
        indices, values = cast(array.indices, kind.index_type), array.dictionary
        return pa.DictionaryArray.from_arrays(
            indices, cast(values, kind.value_type), ordered=kind.ordered
        )
    if pa.types.is_struct(own) and pa.types.is_struct(kind):
        children = [cast(array.field(index), field.type) for index, field in enumerate(kind)]
        return _assembled(array, kind, [], children)
    if own.num_fields == kind.num_fields == 1:
        return _relisted(array, kind, lambda values: cast(values, kind.field(0).type))
    return array.cast(kind)


def _is_list(kind: pa.DataType) -> bool:
    """Tell whether this is any kind of list. Only those have this attribute, in every pyarrow."""
    return hasattr(kind, "value_field")


def _relisted(
    array: pa.Array, kind: pa.DataType, change: Callable[[pa.Array], pa.Array]
) -> pa.Array:
    """Rebuild lists of any kind, or maps, in the type `kind`, with their items changed."""
    own, inner = array.type, kind.field(0).type
    if not len(array):
        return pa.nulls(0, kind)
    if pa.types.is_fixed_size_list(own):
        edges = (array.offset + np.arange(len(array) + 1)) * own.list_size
        values = array.values
    elif own.num_buffers == 3:  # Views may overlap, and be in any order.
        edges = np.cumsum(np.append(0, array.value_lengths().fill_null(0)))
        values = array.flatten()
    else:
        edges, values = array.offsets.to_numpy(), array.values
    values = change(values.slice(edges[0], edges[-1] - edges[0]))
    if pa.types.is_map(kind):
        keys = values.field(0)
        if keys.null_count:  # This also counts them, without which Arrow ends the process.
            raise pa.ArrowInvalid("a map has a key that is null")
        values = _assembled(values, inner, [], [keys, values.field(1)])
    if pa.types.is_fixed_size_list(kind):
        return _assembled(array, kind, [], [values])
    edges, width = edges - edges[0], pa.int64() if str(kind).startswith("large") else pa.int32()
    numbers = [edges] if kind.num_buffers == 2 else [edges[:-1], np.diff(edges)]
    return _assembled(array, kind, [pa.array(n, width).buffers()[1] for n in numbers], [values])


def _assembled(
    like: pa.Array, kind: pa.DataType, buffers: list[pa.Buffer], children: list[pa.Array]
) -> pa.Array:
    """Make an array of these parts, which is null where `like` is."""
    valid = like.is_valid().buffers()[1] if like.null_count else None
    return pa.Array.from_buffers(kind, len(like), [valid, *buffers], like.null_count, 0, children)
