"""Writing typed rows as CSV, TSV or JSON Lines."""

import json
from contextlib import suppress
from typing import Any

import pyarrow as pa

from shardsample.files.formats.arrow import rows


def write(table: Any, kind: str, maps_as_objects: bool = False) -> bytes:
    """A map is a list of pairs, unless its keys are known to be distinct texts."""
    names = table.column_names
    if kind == "jsonl":
        values = zip(*(_values(column, maps_as_objects) for column in table.columns), strict=True)
        lines = (_json(dict(zip(names, row, strict=True))) + "\n" for row in values)
        return "".join(lines).encode()
    from pyarrow import csv

    sink = pa.BufferOutputStream()
    printable = pa.Table.from_arrays([_printable(c, maps_as_objects) for c in table.columns], names)
    csv.write_csv(printable, sink, csv.WriteOptions(delimiter="\t" if kind == "tsv" else ","))
    return bytes(sink.getvalue())


def uuids(column: Any) -> Any:
    """The usual text of UUIDs that are held as 16 bytes."""
    from uuid import UUID

    return pa.array([v and str(UUID(bytes=v)) for v in column.to_pylist()], pa.string())


def _printable(column: Any, maps_as_objects: bool) -> Any:
    kind = column.type
    if isinstance(kind, pa.BaseExtensionType):
        plain = column.cast(kind.storage_type)
        is_uuid = kind.extension_name == "arrow.uuid"
        return uuids(plain) if is_uuid else _printable(plain, maps_as_objects)
    # Arrow quotes every value of a text column, so leave numbers and dates as they are.
    if pa.types.is_decimal(kind) or (pa.types.is_primitive(kind) and kind != pa.float16()):
        return column
    if kind == pa.string():  # A cast would import the slow pyarrow.compute.
        return column
    with suppress(pa.ArrowException):  # Nested values, or bytes that are not UTF-8.
        text = column.cast(pa.string())
        if "binary" not in str(kind) or not any("\0" in v for v in text.to_pylist() if v):
            return text
    show = _json if pa.types.is_nested(kind) else _scalar
    values = _values(column, maps_as_objects)
    return pa.array([v if v is None else show(v) for v in values], pa.string())


def _values(column: Any, maps_as_objects: bool) -> Any:
    def as_text(leaf: Any) -> Any:
        # Python's types hold neither nanoseconds nor years beyond 9999. And Arrow cannot cast a
        # nested null to itself.
        return pa.string() if pa.types.is_temporal(leaf) or leaf == pa.null() else leaf

    kind = rows.with_leaves(column.type, as_text)
    values = (column if kind == column.type else column.cast(kind)).to_pylist()
    return [_with_objects(value, kind) for value in values] if maps_as_objects else values


def _with_objects(value: Any, kind: Any) -> Any:
    if value is None or not pa.types.is_nested(kind):
        return value
    if pa.types.is_struct(kind):
        return {field.name: _with_objects(value[field.name], field.type) for field in kind}
    if pa.types.is_map(kind):
        return {key: _with_objects(item, kind.item_type) for key, item in value}
    return [_with_objects(item, kind.value_type) for item in value]


def _scalar(value: Any) -> str:
    return value.hex() if isinstance(value, bytes) else str(value)


def _json(value: Any) -> str:
    # JSON has no NaN or Infinity, so those become text.
    plain = json.loads(json.dumps(value, default=_scalar), parse_constant=str)
    return json.dumps(plain, ensure_ascii=False)
