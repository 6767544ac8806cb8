"""Writing typed rows as CSV, TSV or JSON Lines."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

from shardsample.files.columns import arrays
from shardsample.files.formats.arrow import rows
from shardsample.files.formats.interface import Encoder

_AT_ONCE = 1 << 13  # Rows that are Python objects at one time.


class TextEncoder(Encoder):
    """A map is a list of pairs, unless its keys are known to be distinct texts."""

    def __init__(self, format: str, maps_as_objects: bool = False) -> None:
        super().__init__(format)
        self._maps_as_objects, self._has_header = maps_as_objects, False
        self._is_hex: dict[int, bool] = {}  # For each column of bytes, as its first values were.

    def encode(self, table: Any) -> Iterator[bytes]:
        table = rows.conform(table, rows.workable_schema(table.schema))
        return self._lines(table) if self.format == "jsonl" else self._delimited(table)

    def _lines(self, table: Any) -> Iterator[bytes]:
        names = table.column_names
        for part in _slices(table):
            values = zip(*(self._values(column) for column in part.columns), strict=True)
            lines = (_json(dict(zip(names, row, strict=True))) + "\n" for row in values)
            yield "".join(lines).encode()

    def _delimited(self, table: Any) -> Iterator[bytes]:
        from pyarrow import csv

        names, sink = table.column_names, pa.BufferOutputStream()
        columns = [self._printable(table[index], index, name) for index, name in enumerate(names)]
        options = csv.WriteOptions(
            include_header=not self._has_header, delimiter="\t" if self.format == "tsv" else ","
        )
        csv.write_csv(pa.Table.from_arrays(columns, names), sink, options)
        self._has_header = True
        yield bytes(sink.getvalue())

    def _printable(self, column: Any, index: int, name: str) -> Any:
        kind = column.type
        if isinstance(kind, pa.BaseExtensionType):
            plain = arrays.cast(column, kind.storage_type)
            is_uuid = kind.extension_name == "arrow.uuid"
            return uuids(plain) if is_uuid else self._printable(plain, index, name)
        # Arrow quotes every value of a text column, so leave numbers and dates as they are.
        if pa.types.is_decimal(kind) or (pa.types.is_primitive(kind) and kind != pa.float16()):
            return column
        if kind == pa.string():  # A cast would import the slow pyarrow.compute.
            return column
        is_nested = pa.types.is_nested(kind)
        text = None if is_nested or self._is_hex.get(index) else _as_strings(column)
        has_bytes = not is_nested and "binary" in str(kind) and column.null_count < len(column)
        if has_bytes and self._is_hex.setdefault(index, text is None) != (text is None):
            raise ValueError(f"the bytes in {name!r} were text at first, and later ones are not")
        if text is not None:
            return text
        show = _json if is_nested else _scalar
        parts = ([v if v is None else show(v) for v in self._values(p)] for p in _slices(column))
        return pa.chunked_array([pa.array(part, pa.string()) for part in parts], pa.string())

    def _values(self, column: Any) -> Any:
        def as_text(leaf: Any) -> Any:
            leaf = leaf.value_type if pa.types.is_dictionary(leaf) else leaf
            # Python's types hold neither nanoseconds nor years beyond 9999.
            return pa.string() if pa.types.is_temporal(leaf) else leaf

        kind = arrays.with_leaves(column.type, as_text)
        values = arrays.cast(column, kind).to_pylist()
        return [_with_objects(v, kind) for v in values] if self._maps_as_objects else values


def uuids(column: Any) -> Any:
    """The usual text of UUIDs that are held as 16 bytes."""
    from uuid import UUID

    return pa.array([v and str(UUID(bytes=v)) for v in column.to_pylist()], pa.string())


def _slices(values: Any) -> Iterator[Any]:
    return (values.slice(start, _AT_ONCE) for start in range(0, len(values), _AT_ONCE))


def _as_strings(column: Any) -> Any:
    """None for bytes that are not UTF-8 or hold a NUL, and for a type that Arrow cannot spell."""
    import pyarrow.compute as pc

    with suppress(pa.ArrowException):
        text = arrays.cast(column, pa.string())
        if "binary" not in str(column.type) or not pc.any(pc.match_substring(text, "\0")).as_py():
            return text
    return None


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
    try:
        return _STRICT.encode(value)
    except ValueError:  # JSON has no NaN or Infinity, so those become text.
        return _STRICT.encode(json.loads(json.dumps(value, default=_scalar), parse_constant=str))


_STRICT = json.JSONEncoder(ensure_ascii=False, allow_nan=False, default=_scalar)
