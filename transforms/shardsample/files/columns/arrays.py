"""Changing the types inside nested columns.

Arrow's own cast is used only for the leaves. On nested types it lacks some pairs, fails on lists of
nulls, and ends the process on some maps.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from shardsample.files.columns.names import Path


def with_leaves(kind: Any, change: Callable[[Any], Any]) -> Any:
    """The same type, with `change` applied to every type in it that is not nested."""
    if not (pa.types.is_struct(kind) or pa.types.is_map(kind) or hasattr(kind, "value_field")):
        return change(kind)
    return with_fields(kind, lambda field: field.with_type(with_leaves(field.type, change)))


def with_fields(kind: Any, change: Callable[[Any], Any]) -> Any:
    """With `change` applied to the fields just inside it. A view of lists becomes a large list."""
    if pa.types.is_struct(kind):
        return pa.struct(map(change, kind))
    if pa.types.is_map(kind):
        return pa.map_(change(kind.key_field), change(kind.item_field), kind.keys_sorted)
    if pa.types.is_fixed_size_list(kind):
        return pa.list_(change(kind.value_field), kind.list_size)
    if hasattr(kind, "value_field"):
        return (pa.list_ if pa.types.is_list(kind) else pa.large_list)(change(kind.value_field))
    return kind


def leaves(kind: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each type in it that is not nested, after the names of the fields that lead to it."""
    kind = getattr(kind, "storage_type", kind)
    if not kind.num_fields:
        yield path, kind
    for field in map(kind.field, range(kind.num_fields)) if kind.num_fields else ():
        yield from leaves(field.type, (*path, field.name) if pa.types.is_struct(kind) else path)


def change_leaves(table: Any, change: Callable[[Any, Path], Any]) -> Any:
    """A table or a batch with other values in its leaves. `change` keeps their type and length."""

    def changed(array: Any, path: Path) -> Any:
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


def cast_leaves(table: Any, change: Callable[[Any], Any]) -> Any:
    """The table with `change` applied to the type of every leaf."""
    fields = [field.with_type(with_leaves(field.type, change)) for field in table.schema]
    columns = [cast(column, f.type) for column, f in zip(table.columns, fields, strict=True)]
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, table.schema.metadata))


def cast(array: Any, kind: Any) -> Any:
    """An array or a chunked one, in a type of the same shape. It raises if a value does not fit."""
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


def _relisted(array: Any, kind: Any, change: Callable[[Any], Any]) -> Any:
    """Lists of any kind, and maps, which are lists of structs."""
    own, inner = array.type, kind.field(0).type
    if not len(array):
        return pa.nulls(0, kind)
    if pa.types.is_fixed_size_list(own):
        edges = (array.offset + np.arange(len(array) + 1)) * own.list_size
        values = array.values
    elif hasattr(array, "sizes"):  # Views may overlap, and be in any order.
        edges = np.cumsum(np.append(0, array.value_lengths().fill_null(0)))
        values = array.flatten()
    else:
        edges, values = array.offsets.to_numpy(), array.values
    values = change(values.slice(edges[0], edges[-1] - edges[0]))
    if pa.types.is_map(kind):
        values = _assembled(values, inner, [], [_without_nulls(values.field(0)), values.field(1)])
    if pa.types.is_fixed_size_list(kind):
        return _assembled(array, kind, [], [values])
    edges, width = edges - edges[0], pa.int64() if str(kind).startswith("large") else pa.int32()
    numbers = [edges] if kind.num_buffers == 2 else [edges[:-1], np.diff(edges)]
    return _assembled(array, kind, [pa.array(n, width).buffers()[1] for n in numbers], [values])


def _without_nulls(keys: Any) -> Any:
    """Arrow ends the process on a map whose keys have not had their nulls counted, and so this."""
    if keys.null_count:
        raise pa.ArrowInvalid("a map has a key that is null")
    return keys


def _assembled(like: Any, kind: Any, buffers: list[Any], children: list[Any]) -> Any:
    """An array of these parts, which is null where `like` is."""
    valid = like.is_valid().buffers()[1] if like.null_count else None
    return pa.Array.from_buffers(kind, len(like), [valid, *buffers], like.null_count, 0, children)
