"""An Iceberg table's schema as Arrow's, with the ids and names that find each column in a file."""

import json
import uuid
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyiceberg import types

from shardsample.files.tables.snapshot import Column

_TYPES = {
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "date": pa.date32(),
    "time": pa.time64("us"),
    "timestamp": pa.timestamp("us"),
    "timestamptz": pa.timestamp("us", "UTC"),
    "timestamp_ns": pa.timestamp("ns"),
    "timestamptz_ns": pa.timestamp("ns", "UTC"),
    "string": pa.string(),
    "uuid": pa.uuid(),
    "binary": pa.binary(),
    "geometry": pa.binary(),
    "geography": pa.binary(),
    "unknown": pa.null(),
}


def columns_of(schema: Any, name_mapping: str | None) -> tuple[Column, ...]:
    """`name_mapping` is the JSON that gives the columns' names in files without field ids."""
    names = dict(_mapped_names(json.loads(name_mapping))) if name_mapping else None
    return tuple(_column(field, names) for field in schema.fields)


def plain(value: Any) -> Any:
    """A partition value or a default, as Arrow takes it."""
    return value.bytes if isinstance(value, uuid.UUID) else value


def _column(field: Any, names: dict[int, tuple[str, ...]] | None) -> Column:
    kind = field.field_type
    children: tuple[Column, ...] = ()
    if isinstance(kind, types.StructType):
        children = tuple(_column(child, names) for child in kind.fields)
        arrow = pa.struct([child.field for child in children])
    elif isinstance(kind, types.ListType):
        children = (_column(kind.element_field, names),)
        arrow = pa.list_(children[0].field)
    elif isinstance(kind, types.MapType):
        children = (_column(kind.key_field, names), _column(kind.value_field, names))
        arrow = pa.map_(children[0].field, children[1].field)
    elif isinstance(kind, types.DecimalType):
        arrow = pa.decimal128(kind.precision, kind.scale)
    elif isinstance(kind, types.FixedType):
        arrow = pa.binary(len(kind))
    else:
        arrow = _TYPES[str(kind).partition("(")[0]]
    return Column(
        pa.field(field.name, arrow, not field.required),
        field.field_id,
        None if names is None else names.get(field.field_id, ()),
        children,
        plain(field.initial_default),
    )


def _mapped_names(fields: list[Any]) -> Iterator[tuple[int, tuple[str, ...]]]:
    for field in fields:
        yield field.get("field-id"), tuple(field["names"])
        yield from _mapped_names(field.get("fields") or [])
