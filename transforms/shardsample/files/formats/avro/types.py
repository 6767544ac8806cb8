"""Avro's types as Arrow's, and back. Dates and times travel as numbers, so no digit is lost."""

import decimal
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from shardsample.files.columns import arrays as casting

Convert = Callable[[Any], Any]
_TYPES = {
    "null": pa.null(),
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "bytes": pa.binary(),
    "string": pa.string(),
    "int date": pa.date32(),
    "int time-millis": pa.time32("ms"),
    "long time-micros": pa.time64("us"),
    **{
        f"long {local}timestamp-{name}": pa.timestamp(unit, zone)
        for name, unit in (("millis", "ms"), ("micros", "us"), ("nanos", "ns"))
        for local, zone in (("", "UTC"), ("local-", None))
    },
}
_NAMES = {kind: name for name, kind in _TYPES.items()}
_NEAREST = {
    **dict.fromkeys(("int8", "int16", "uint8", "uint16"), pa.int32()),
    **dict.fromkeys(("uint32", "uint64"), pa.int64()),
    "halffloat": pa.float32(),
    "large_string": pa.string(),
    "large_binary": pa.binary(),
    "date64[ms]": pa.date32(),
    "time32[s]": pa.time32("ms"),
    "time64[ns]": pa.time64("us"),
}
_NUMBERS = {frozenset(("int", "long")): "long", frozenset(("float", "double")): "double"}
_EXACT = decimal.Context(prec=decimal.MAX_PREC)


class Columns:
    """A record's fields as columns. A file of anything else has the one column `value`."""

    def __init__(self, schema: Any, named: Mapping[str, Any], are_fields: bool) -> None:
        """`named` has the definition of each type that has a name."""
        self._named = named
        self.are_fields = are_fields
        fields = schema["fields"] if self.are_fields else [{"name": "value", "type": schema}]
        above = (schema["name"],) if self.are_fields else ()
        self._columns = {field["name"]: self._to_arrow(field["type"], above) for field in fields}

    def batch(self, records: Sequence[Any], names: Sequence[str] | None = None) -> Any:
        """Of records that were decoded without their logical types."""
        arrays = {}
        for name in names or self._columns:
            kind, convert = self._columns[name]
            values = [record[name] for record in records] if self.are_fields else records
            arrays[name] = pa.array(values if convert is _same else map(convert, values), kind)
        return pa.RecordBatch.from_pydict(arrays)

    def _to_arrow(self, schema: Any, above: tuple[str, ...]) -> tuple[Any, Convert]:
        """What Arrow has no type for becomes text: a mixed union, or a record inside itself."""
        if isinstance(schema, list):
            branches = [branch for branch in schema if branch != "null"] or ["null"]
            only = (
                branches[0] if len(branches) == 1 else _NUMBERS.get(frozenset(map(str, branches)))
            )
            kind, convert = self._to_arrow(only, above) if only else (pa.string(), _as_text)
            return kind, _unless_null(convert)
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        name, logical = schema["type"], schema.get("logicalType")
        if name in ("record", "error"):
            if schema["name"] in above or not schema["fields"]:
                return pa.string(), _as_text
            inside = (*above, schema["name"])
            fields = {f["name"]: self._to_arrow(f["type"], inside) for f in schema["fields"]}
            return pa.struct({n: kind for n, (kind, _) in fields.items()}), _of_fields(fields)
        if name == "array":
            kind, each = self._to_arrow(schema["items"], above)
            return pa.list_(kind), _same if each is _same else lambda items: list(map(each, items))
        if name == "map":
            kind, each = self._to_arrow(schema["values"], above)
            return pa.map_(pa.string(), kind), lambda map: [(k, each(v)) for k, v in map.items()]
        if logical == "decimal" and name in ("bytes", "fixed"):
            return _decimals(schema["precision"], schema.get("scale", 0))
        if name in ("fixed", "enum"):
            return pa.binary(schema["size"]) if name == "fixed" else pa.string(), _same
        return _TYPES.get(f"{name} {logical}", _TYPES[name]), _same


def _decimals(digits: int, scale: int) -> tuple[Any, Convert]:
    def number(data: bytes) -> decimal.Decimal:
        return _EXACT.scaleb(int.from_bytes(data, signed=True), -scale)

    if digits > 76:  # Arrow has no such type, and BigQuery's BIGNUMERIC has 77.
        return pa.string(), lambda data: format(number(data), "f")
    return (pa.decimal128 if digits <= 38 else pa.decimal256)(digits, scale), number


def without_logical_types(schema: Any) -> Any:
    if isinstance(schema, dict):
        return {k: without_logical_types(v) for k, v in schema.items() if k != "logicalType"}
    return list(map(without_logical_types, schema)) if isinstance(schema, list) else schema


def from_table(table: Any) -> tuple[Any, list[Any]]:
    """An Avro schema for an Arrow table, and the rows as fastavro takes them."""

    def as_number(kind: Any) -> Any:
        return pa.type_for_alias(f"int{kind.bit_width}") if pa.types.is_temporal(kind) else kind

    table = casting.cast_leaves(table, _nearest)
    schema, convert = _from_arrow(pa.struct(list(table.schema)), "row")
    return schema, list(map(convert, casting.cast_leaves(table, as_number).to_pylist()))


def _nearest(kind: Any) -> Any:
    if isinstance(kind, pa.BaseExtensionType):
        return casting.with_leaves(kind.storage_type, _nearest)
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_timestamp(kind):
        return pa.timestamp("ms" if kind.unit == "s" else kind.unit, kind.tz and "UTC")
    return pa.binary() if pa.types.is_fixed_size_binary(kind) else _NEAREST.get(str(kind), kind)


def _from_arrow(kind: Any, name: str) -> tuple[Any, Convert]:
    """`name` is for a record, which needs one that no other has."""

    def optional(kind: Any, part: object) -> tuple[Any, Convert]:
        schema, convert = _from_arrow(kind, f"{name}_{part}")
        return schema if schema == "null" else ["null", schema], _unless_null(convert)

    if pa.types.is_struct(kind):
        fields = {field.name: optional(field.type, index) for index, field in enumerate(kind)}
        if bad := [n for n in fields if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", n)]:
            raise ValueError(f"it does not allow the name {bad[0]!r}")
        if len(fields) < kind.num_fields:
            raise ValueError("two columns have one name")
        listed = [{"name": n, "type": schema, "default": None} for n, (schema, _) in fields.items()]
        return {"type": "record", "name": name, "fields": listed}, _of_fields(fields)
    if pa.types.is_map(kind) and kind.key_type == pa.string():
        values, each = optional(kind.item_type, "value")
        return {"type": "map", "values": values}, _of_pairs(each)
    if hasattr(kind, "value_type") and not pa.types.is_map(kind):
        items, each = optional(kind.value_type, "item")
        return {"type": "array", "items": items}, lambda values: list(map(each, values))
    if pa.types.is_decimal(kind):
        digits = {"precision": kind.precision, "scale": kind.scale}
        return {"type": "bytes", "logicalType": "decimal", **digits}, _same
    if kind not in _NAMES:
        raise ValueError(f"it has no type for {kind}")
    plain, _, logical = _NAMES[kind].partition(" ")
    return {"type": plain, "logicalType": logical} if logical else plain, _same


def _same(value: Any) -> Any:
    return value


def _unless_null(convert: Convert) -> Convert:
    return convert if convert is _same else lambda value: None if value is None else convert(value)


def _of_fields(fields: Mapping[str, tuple[Any, Convert]]) -> Convert:
    if all(convert is _same for _, convert in fields.values()):
        return _same
    return lambda record: {name: convert(record[name]) for name, (_, convert) in fields.items()}


def _of_pairs(each: Convert) -> Convert:
    def convert(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := {key: each(value) for key, value in pairs}) < len(pairs):
            raise ValueError("a map has one key twice")
        return found

    return convert


def _as_text(value: Any) -> str:
    if isinstance(value, str | bytes):
        return value if isinstance(value, str) else value.hex()
    return json.dumps(value, default=bytes.hex, ensure_ascii=False)
