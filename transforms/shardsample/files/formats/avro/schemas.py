"""Avro schemas: as lists of fields that can be dropped, moved and added, and as Arrow's types.

A type with a name is defined where it is first used, so `Schema` first takes each definition out.
`Columns` turns records into Arrow's columns, and `from_table` goes the other way. Dates and times
travel as numbers, so no digit is lost.
"""

import decimal
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import fastavro
import pyarrow as pa

from shardsample.files.columns import arrays

# An Avro type is JSON: a name, a list of the branches of a union, or an object that defines it.
Definition = dict[str, Any]
Kind = str | list[Any] | Definition
Field = Definition
_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
_WIDENED = ("int", "long", "float", "double")
_ADDED = {float: "double", int: "long", str: "string"}
_NO_FIELDS = "shardsample.narrowed"  # It marks a record whose fields were all left out.
_INNER = {"array": "items", "map": "values"}


class Schema:
    """The schema of a file's records.

    In `fields`, a type that has a name is only that name, and `named` has the definitions. A file
    of anything but records has the one field `value`, which is stored in the same way.
    """

    def __init__(self, text: str) -> None:
        self.text, self.named = text, dict[str, Definition]()
        self._root = self._flat(json.loads(text), "")
        self._record = self.named.get(self._root, {}) if isinstance(self._root, str) else {}
        self.are_fields = bool(self._record.get("fields")) or _NO_FIELDS in self._record
        only: list[Field] = [{"name": "value", "type": self._root}]
        fields = self._record["fields"] if self.are_fields else only
        self.fields: dict[str, Field] = {field["name"]: field for field in fields}
        if len(self.fields) < len(fields):
            raise ValueError("two fields have one name")

    @cached_property
    def columns(self) -> "Columns":
        """Give the same fields as Arrow's columns."""
        named: dict[str, Definition] = {}
        return Columns(fastavro.parse_schema(self.readable(), named), named, self.are_fields)

    def readable(self) -> Kind:
        """Give the schema without what Avro's readers disregard and fastavro's parser refuses."""
        return _readable(_defined(self._root, self.named, set()))

    def part(self, names: Iterable[str]) -> Kind:
        """Give a parsed schema for a run of the fields, with no logical types."""
        fields = [self.fields[name] for name in names]
        record = _defined({"type": "record", "name": "_", "fields": fields}, self.named, set())
        return fastavro.parse_schema(without_logical_types(_readable(record)))

    def meaning(self, name: str) -> tuple[str, list[str]]:
        """Give a value that is equal for two fields whose bytes mean the same.

        It is the type's canonical form, and the units and scales that this form leaves out.
        """
        kind = _readable(_defined(self.fields[name]["type"], self.named, set()))
        units = r'"logicalType": "(?:date|decimal|time|local-time)[^"]*"|"scale": [1-9]\d*'
        found = re.findall(units, json.dumps(kind, sort_keys=True))
        return fastavro.schema.to_parsing_canonical_form(kind), found

    def with_fields(
        self, fields: list[Field], named: Mapping[str, Definition] | None = None
    ) -> "Schema":
        """Make a schema of these fields. `named` has the definitions for any of another schema."""
        known = {**(named or {}), **self.named}
        record = {**(self._record if self.are_fields else {"name": "row"}), "type": "record"}
        record.pop(_NO_FIELDS, None)
        record |= {} if fields else {_NO_FIELDS: True}
        used: set[str] = set()
        _defined([field["type"] for field in fields], known, used)
        while record["name"] in used:  # Records inside themselves keep the old fields and name.
            record["name"] += "_sample"
        return parse(json.dumps(_defined(record | {"fields": fields}, known, set())))

    def _flat(self, kind: Kind, space: str) -> Kind:
        """Move the definitions in a type to `named`, under their full names."""
        if isinstance(kind, list):
            return [self._flat(branch, space) for branch in kind]
        if isinstance(kind, str):
            name = kind if kind in _PRIMITIVES or "." in kind or not space else f"{space}.{kind}"
            if name not in _PRIMITIVES and name not in self.named:
                raise ValueError(f"its schema has the unknown type {kind!r}")
            return name
        if inner := _INNER.get(kind["type"]):
            return kind | {inner: self._flat(kind[inner], space)}
        if kind["type"] not in ("record", "error", "enum", "fixed"):
            return kind
        name, space = kind["name"], kind.get("namespace", space)
        name = name if "." in name or not space else f"{space}.{name}"
        own = self.named[name] = {**kind, "name": name}
        own.pop("namespace", None)
        if "fields" in kind:
            space = name.rpartition(".")[0]
            own["fields"] = [f | {"type": self._flat(f["type"], space)} for f in kind["fields"]]
        return name


@lru_cache(maxsize=64)
def parse(text: str) -> Schema:
    """Parse a schema, which many files and splits usually share."""
    return Schema(text)


def added_field(name: str, kind: type) -> Field:
    """Make the field for an added column of this Python type."""
    return {"name": name, "type": ["null", _ADDED[kind]], "default": None}


def wider(a: Kind, b: Kind) -> Kind | None:
    """Find the type that holds two plain ones, either of which may allow null, if one does."""
    both = [branch for kind in (a, b) for branch in (kind if isinstance(kind, list) else [kind])]
    if not all(branch in _PRIMITIVES for branch in both):
        return None
    kinds = {*both} - {"null"}
    if len(kinds) > 1 and kinds <= {*_WIDENED}:
        is_mixed = any(isinstance(kind, list) and len({*kind} - {"null"}) > 1 for kind in (a, b))
        kinds = kinds if is_mixed else {"long" if kinds == {"int", "long"} else "double"}
    if len(kinds) != 1:
        return None
    return ["null", *kinds] if "null" in both else kinds.pop()


def _defined(kind: Kind, named: Mapping[str, Definition], done: set[str]) -> Kind:
    """Put each definition back where its name is first used, and add the name to `done`."""
    if isinstance(kind, list):
        return [_defined(branch, named, done) for branch in kind]
    if isinstance(kind, str):
        if kind not in named or kind in done:
            return kind
        done.add(kind)
        kind = named[kind] if "." in kind else named[kind] | {"namespace": ""}
    if inner := _INNER.get(kind["type"]):
        return kind | {inner: _defined(kind[inner], named, done)}
    if "fields" not in kind:
        return kind
    fields = [field | {"type": _defined(field["type"], named, done)} for field in kind["fields"]]
    return kind | {"fields": fields}


def _readable(kind: Kind) -> Kind:
    """Drop defaults, which reading does not need, and let an invalid decimal be its bytes."""
    if not isinstance(kind, dict):
        return list(map(_readable, kind)) if isinstance(kind, list) else kind
    is_invalid = kind.get("logicalType") == "decimal" and not _is_decimal(kind)
    dropped = ("default", "logicalType") if is_invalid else ("default",)
    return {key: _readable(value) for key, value in kind.items() if key not in dropped}


def _is_decimal(kind: Definition) -> bool:
    """Tell whether a decimal's precision and scale are valid."""
    digits, scale = kind.get("precision"), kind.get("scale", 0)
    most = (8 * kind["size"] - 1) * math.log10(2) if kind.get("type") == "fixed" else math.inf
    return type(digits) is type(scale) is int and 0 <= scale <= digits and 0 < digits <= most


# Avro's types as Arrow's, and back.

Convert = Callable[[Any], object]  # It turns one value into what the other library takes.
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
    """Turns a record's fields into columns. A file of anything else has the one column `value`."""

    def __init__(self, schema: Any, named: Mapping[str, Definition], are_fields: bool) -> None:
        """`named` has the definition of each type that has a name."""
        self._named, self.are_fields = named, are_fields
        fields = schema["fields"] if self.are_fields else [{"name": "value", "type": schema}]
        above = (schema["name"],) if self.are_fields else ()
        self._columns = {field["name"]: self._to_arrow(field["type"], above) for field in fields}

    def batch(self, records: Sequence[Any], names: Sequence[str] | None = None) -> pa.RecordBatch:
        """Make a batch of records that were decoded without their logical types."""
        found = {}
        for name in names or self._columns:
            kind, convert = self._columns[name]
            values = [record[name] for record in records] if self.are_fields else records
            found[name] = pa.array(values if convert is _same else map(convert, values), kind)
        return pa.RecordBatch.from_pydict(found)

    def _to_arrow(self, schema: Kind, above: tuple[str, ...]) -> tuple[pa.DataType, Convert]:
        """Give Arrow's type for one of Avro's, and how to convert a value.

        What Arrow has no type for becomes text: a mixed union, or a record inside itself.
        """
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


def _decimals(digits: int, scale: int) -> tuple[pa.DataType, Convert]:
    """Give Arrow's type for such decimals, and how to convert their bytes."""

    def number(data: bytes) -> decimal.Decimal:
        return _EXACT.scaleb(int.from_bytes(data, signed=True), -scale)

    if digits > 76:  # Arrow has no such type, and BigQuery's BIGNUMERIC has 77.
        return pa.string(), lambda data: format(number(data), "f")
    return (pa.decimal128 if digits <= 38 else pa.decimal256)(digits, scale), number


def without_logical_types(schema: Kind) -> Kind:
    """Strip a schema so that fastavro gives the stored numbers and bytes."""
    if isinstance(schema, dict):
        return {k: without_logical_types(v) for k, v in schema.items() if k != "logicalType"}
    return list(map(without_logical_types, schema)) if isinstance(schema, list) else schema


def from_table(table: pa.Table) -> tuple[Kind, list[object]]:
    """Give an Avro schema for an Arrow table, and the rows as fastavro takes them."""

    def as_number(kind: pa.DataType) -> pa.DataType:
        return pa.type_for_alias(f"int{kind.bit_width}") if pa.types.is_temporal(kind) else kind

    table = arrays.cast_leaves(table, _nearest)
    schema, convert = _from_arrow(pa.struct(list(table.schema)), "row")
    return schema, list(map(convert, arrays.cast_leaves(table, as_number).to_pylist()))


def _nearest(kind: pa.DataType) -> pa.DataType:
    """Give the nearest type to a leaf that Avro has."""
    if isinstance(kind, pa.BaseExtensionType):
        return arrays.with_leaves(kind.storage_type, _nearest)
    kind = arrays.value_type(kind)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("ms" if kind.unit == "s" else kind.unit, kind.tz and "UTC")
    return pa.binary() if pa.types.is_fixed_size_binary(kind) else _NEAREST.get(str(kind), kind)


def _from_arrow(kind: pa.DataType, name: str) -> tuple[Kind, Convert]:
    """Give Avro's type for one of Arrow's, and how to convert a value.

    `name` is for a record, which needs one that no other has.
    """

    def optional(kind: pa.DataType, part: object) -> tuple[Kind, Convert]:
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
    if hasattr(kind, "value_type") and not pa.types.is_map(kind):  # It is some kind of list.
        items, each = optional(kind.value_type, "item")
        return {"type": "array", "items": items}, lambda values: list(map(each, values))
    if pa.types.is_decimal(kind):
        digits = {"precision": kind.precision, "scale": kind.scale}
        return {"type": "bytes", "logicalType": "decimal", **digits}, _same
    if kind not in _NAMES:
        raise ValueError(f"it has no type for {kind}")
    plain, _, logical = _NAMES[kind].partition(" ")
    return {"type": plain, "logicalType": logical} if logical else plain, _same


def _same(value: object) -> object:
    """Convert nothing. Callers know this function, and skip it."""
    return value


def _unless_null(convert: Convert) -> Convert:
    """Let nulls pass a conversion."""
    return convert if convert is _same else lambda value: None if value is None else convert(value)


def _of_fields(fields: Mapping[str, tuple[object, Convert]]) -> Convert:
    """Convert a record field by field."""
    if all(convert is _same for _, convert in fields.values()):
        return _same
    return lambda record: {name: convert(record[name]) for name, (_, convert) in fields.items()}


def _of_pairs(each: Convert) -> Convert:
    """Convert Arrow's list of pairs to a dict."""

    def convert(pairs: list[tuple[str, object]]) -> dict[str, object]:
        found = {key: each(value) for key, value in pairs}
        if len(found) < len(pairs):
            raise ValueError("a map has one key twice")
        return found

    return convert


def _as_text(value: object) -> str:
    """Spell a value that Arrow has no type for."""
    if isinstance(value, str | bytes):
        return value if isinstance(value, str) else value.hex()
    return json.dumps(value, default=bytes.hex, ensure_ascii=False)
