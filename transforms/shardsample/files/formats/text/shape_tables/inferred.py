"""Turning a sample of text records into Python dicts, or into an Arrow table with types.

A column gets a type only if that type changes no value. Otherwise it is text, so that a postcode
keeps its zeros and a long id its last digits.
"""

import json
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import accumulate, chain, count, islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.columns import cells, spelling
from shardsample.files.columns.names import no_column
from shardsample.files.errors import InputError
from shardsample.files.formats.text import decoding
from shardsample.files.formats.text.scan_bitmaps import CellSpans
from shardsample.files.formats.text.scan_columns import csv_columns, of_one_type, text_array
from shardsample.files.formats.text.schema import TextSchema

_TYPES = {"float": pa.float64(), "int": pa.int64(), "str": pa.string()}
BOOLEANS = ({"true", "false"}, {"True", "False"}, {"TRUE", "FALSE"})
# A whole number with a zero or a plus before it is a code, such as a postcode or a phone number.
CODE = r"\+[0-9]+|[-+]?0[0-9].*"
# Arrow's C interface carries 64 levels. An object with more fields is a map, such as of user ids,
# and would cost a whole column for each key.
_MAX_DEPTH, _MAX_FIELDS = 32, 1000
_dumps = json.JSONEncoder(ensure_ascii=False).encode


def dicts(schema: TextSchema, items: Sequence[bytes]) -> list[Any]:
    """Give the records by column name. Rows of CSV are as `csv.DictReader` would give them."""
    if schema.format == "jsonl":
        return [_parsed(schema, item, json.loads) for item in items]
    if schema.format == "text":
        return [{"text": line} for line in schema.records(items)]
    schema.require_aligned()
    names, records = schema.names, []
    for item, row in zip(items, schema.dialect.rows(schema.ended(items).data.data), strict=True):
        if not item.isascii():
            row = decoding.decode_cells(row, schema.held_encoding)
        record: dict[str | None, object] = dict(zip(names, row, strict=False))
        record |= dict.fromkeys(names[len(row) :])
        if len(row) > len(names):
            record[None] = row[len(names) :]
        records.append(record)
    return records


def table(schema: TextSchema, items: Sequence[bytes], as_text: Collection[str] = ()) -> pa.Table:
    """Give the records as a table, in which each column has the type that all its cells fit.

    The columns `as_text` are left as text, and are there even if no record of JSON has them.
    """
    if schema.format == "text":
        return pa.table({"text": pa.array(schema.records(items), pa.string())})
    return (_json_table if schema.format == "jsonl" else _csv_table)(schema, items, as_text)


def _csv_table(schema: TextSchema, items: Sequence[bytes], as_text: Collection[str]) -> pa.Table:
    """Make a table that is as wide as the header, or as the widest of these rows."""
    schema.require_aligned()
    records, known = schema.ended(items), schema.names
    width = int(CellSpans(records, schema.dialect).widths.max(initial=0))
    # Cells beyond the header are named by their numbers, as with no header, if those are free.
    numbers = (str(number) for number in count(len(known) + 1) if str(number) not in known)
    names = [*known, *islice(numbers, max(0, width - len(known)))]
    found = csv_columns(records.data.data, len(items), schema, range(len(names)))
    types = {**dict.fromkeys(schema.folders, "str"), **dict(schema.types)}
    types |= dict.fromkeys(as_text, "str")
    typed = [
        column.cast(_TYPES[types[name]])
        if name in types
        else _from_text(column, schema.may_mark_thousands(name))
        for name, column in zip(names, found, strict=True)
    ]
    return pa.Table.from_arrays(typed, names)


def _from_text(column: pa.Array, may_mark_thousands: bool) -> pa.Array:
    """Read a column as numbers, dates, booleans or times, if every cell is one or is missing."""

    def read(texts: pa.Array) -> pa.Array | None:
        if not len(texts):
            return None
        # Each of these gives None, or an array that is not empty.
        return (
            numbers(cells.bare(texts), may_mark_thousands)
            or unchanged(texts, pa.date32())
            or _booleans(texts)
            or _times(texts)
        )

    return by_distinct_cells(column, read) or column


def by_distinct_cells(
    column: pa.Array, read: Callable[[pa.Array], pa.Array | None]
) -> pa.Array | None:
    """Have `read` convert each distinct cell that is not missing. Give None if it does."""
    encoded = pc.dictionary_encode(column)
    encoded = encoded.combine_chunks() if isinstance(encoded, pa.ChunkedArray) else encoded
    texts = encoded.dictionary.filter(pa.array(~cells.are_missing(encoded.dictionary)))
    if (typed := read(texts)) is None:
        return None
    return typed.take(pc.index_in(encoded.dictionary, texts)).take(encoded.indices)


def numbers(bare: pa.Array, may_mark_thousands: bool) -> pa.Array | None:
    """Read texts with no spaces or capitals as numbers, if 64 bits hold every one.

    If a point `may_mark_thousands`, some cell must show that it does not, as `1.5` does.
    """
    if not cells.fits(bare, spelling.NUMBER).all() or cells.fits(bare, CODE).any():
        return None
    points = bare.filter(pc.match_substring(bare, "."))
    if may_mark_thousands and points and cells.fits(points, spelling.UNCLEAR_NUMBER).all():
        return None
    integers = cells.try_cast(bare.filter(pa.array(cells.fits(bare, "-?[0-9]+"))), pa.int64())
    if integers is None or len(integers) == len(bare):
        return integers
    floats = pc.ascii_ltrim(bare, "+").cast(pa.float64())
    # A float holds any 15 digits, and what it prints as. Only other cells need a closer look.
    is_long = pa.array(~cells.fits(bare, "-?[0-9.]{1,15}"))
    texts = bare.filter(is_long)
    unsure = texts.filter(pc.not_equal(floats.filter(is_long).cast(texts.type), texts))
    return None if str in map(type, map(_float_or_text, unsure.to_pylist())) else floats


def _booleans(texts: pa.Array) -> pa.Array | None:
    """Read distinct texts as booleans, if they are both spelled in one of the usual cases."""
    fit = len(texts) <= 2 and any(set(texts.to_pylist()) <= pair for pair in BOOLEANS)
    return texts.cast(pa.bool_()) if fit else None


def _times(texts: pa.Array) -> pa.Array | None:
    """Read texts as timestamps, if all have the same digits and either no zone or `Z`."""
    in_utc = pc.all(pc.ends_with(texts, "Z")).as_py()
    local = pc.utf8_slice_codeunits(texts, 0, -1) if in_utc else texts
    local = pc.replace_substring(local, "T", " ")
    for unit in ("s", "ms", "us", "ns"):
        if found := unchanged(local, pa.timestamp(unit)):
            return found.cast(pa.timestamp(unit, "UTC" if in_utc else None))
    return None


def unchanged(texts: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """Read texts as this type, if they are spelled just as its values print."""
    typed = cells.try_cast(texts, kind)
    return typed if typed and typed.cast(pa.string()).equals(texts) else None


def _float_or_text(text: str) -> float | str:
    """Read a number as a float if programs print that float so: in the fewest digits, or 17."""
    number = float(text)
    with suppress(ArithmeticError):  # The exponent is beyond even `Decimal`.
        if text == repr(number) or Decimal(text) in map(Decimal, (repr(number), f"{number:.17g}")):
            return number
    return text


# This parses JSON, but a number that no float holds, such as a long decimal, stays its text.
parse_exactly = json.JSONDecoder(parse_float=_float_or_text).decode


class _Numeral(str):
    """This is a number of JSON as it was spelled, so that `1.10` does not become `1.1`."""


_parse_as_spelled = json.JSONDecoder(parse_float=_Numeral).decode


def spelled_fields(
    schema: TextSchema, items: Sequence[bytes], names: Collection[str]
) -> dict[str, pa.Array]:
    """Give these fields of JSON objects as text, in which every number keeps its spelling."""
    records: list[Any] = [_parsed(schema, item, _parse_as_spelled) for item in items if names]
    values = {name: [(record or {}).get(name) for record in records] for name in names}
    return {name: json_texts(some, _spelled) for name, some in values.items()}


def _spelled(value: object) -> str:
    """Write what `json.dumps` would, but with each `_Numeral` as it was read."""
    if isinstance(value, list):
        return "[" + ", ".join(map(_spelled, value)) + "]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_dumps(k)}: {_spelled(v)}" for k, v in value.items()) + "}"
    return value if isinstance(value, _Numeral) else _dumps(value)


def _json_table(schema: TextSchema, items: Sequence[bytes], as_text: Collection[str]) -> pa.Table:
    """Make a table of the records' fields or, if they are not all objects, of one column."""
    records = [_parsed(schema, item, parse_exactly) for item in items]
    is_shaped = schema.columns or schema.types
    are_objects = any(records) and all(isinstance(record, dict | None) for record in records)
    try:
        if is_shaped or are_objects or not records:
            return _objects_table(schema, records, spelled_fields(schema, items, as_text))
        if other := {*as_text} - {"value"}:
            raise no_column(min(other), ["value"], f"{schema.name}, --types")
        return pa.table({"value": json_texts(records) if as_text else _from_json(records, 0)})
    except RecursionError:
        raise InputError(f"{schema.name}: a sampled line {decoding.TOO_DEEP}") from None


def _objects_table(
    schema: TextSchema, records: Sequence[Any], texts: dict[str, pa.Array]
) -> pa.Table:
    """Make a table that has the chosen and added columns in order, even if no record has them.

    `texts` has the columns that are to stay text.
    """
    columns, names = _from_objects(records, 0)
    found, types = dict(zip(names, columns, strict=True)), dict(schema.types)
    own = [name for name in (names if records else schema.folders) if name not in types]
    nulls = pa.nulls(len(records), pa.string())
    found = {name: found.get(name, nulls) for name in schema.columns or [*own, *types]}
    found |= {name: found[name].cast(_TYPES[kind]) for name, kind in types.items()}
    return pa.table(found | texts)


def _from_objects(objects: Sequence[Any], depth: int) -> tuple[list[pa.Array], list[str]]:
    """Make a column for each field of any of the objects, and list the fields' names."""
    names = dict.fromkeys(chain.from_iterable(filter(None, objects)))
    columns = [_from_json([o.get(name) if o else None for o in objects], depth) for name in names]
    return columns, text_array(names).to_pylist()


def _from_json(values: Sequence[Any], depth: int) -> pa.Array:
    """Make an array of JSON values. If their types are mixed, all but the strings become JSON."""
    kinds = set(map(type, values)) - {type(None)}
    if (column := of_one_type(values, kinds)) is not None:
        return column
    if len(kinds) == 1 and kinds <= {list, dict} and depth < _MAX_DEPTH:
        inner = list(chain.from_iterable(filter(None, values)))
        if list in kinds:
            return lists_of(values, _from_json(inner, depth + 1))
        if 0 < len(set(inner)) <= _MAX_FIELDS:
            nulls = pa.array([value is None for value in values])
            return pa.StructArray.from_arrays(*_from_objects(values, depth + 1), mask=nulls)
    return json_texts(values)


def lists_of(values: Sequence[Any], items: pa.Array) -> pa.Array:
    """Make an array of these lists and nulls, from the array of all their items."""
    offsets = list(accumulate((len(value or ()) for value in values), initial=0))
    return pa.ListArray.from_arrays(offsets, items, mask=pa.array([v is None for v in values]))


def json_texts(values: Sequence[object], dumps: Callable[[object], str] = _dumps) -> pa.Array:
    """Make an array of text, in which any value but a string or a null is spelled as JSON."""
    return text_array([v if isinstance(v, str | None) else dumps(v) for v in values])


def _parsed(schema: TextSchema, item: bytes, loads: Callable[[str], object]) -> object:
    """Parse a sampled line of JSON, or raise an error that shows its start."""
    try:
        return decoding.parse_json(item, schema.held_encoding, loads)
    except ValueError as error:
        start = decoding.decode(item[:40].strip(), schema.held_encoding)
        raise InputError(f"the sampled line that starts with {start!r} {error}") from None
