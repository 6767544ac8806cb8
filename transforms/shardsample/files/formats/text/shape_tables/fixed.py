"""Reading text records into types that were decided beforehand.

A type is *given* by the user, or *settled* by what `inferred` makes of the start of the input.
Workers need all of them fixed, so that their files share one schema. A record that does not fit
raises a `RecordError`, which whoever knows its place turns into a message.

A settled type is only a guess, so it changes no value. A given one is the user's word: it reads
numbers as a weight is read, with their commas, and a float may round them.
"""

import json
import re
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.columns import arrays, cells
from shardsample.files.columns.names import all_paths, match_paths, require_paths
from shardsample.files.errors import InputError, RecordError
from shardsample.files.formats.query import arrow_type
from shardsample.files.formats.text import decoding
from shardsample.files.formats.text.packed import Packed, spans
from shardsample.files.formats.text.scan_columns import csv_columns, json_object, of_one_type
from shardsample.files.formats.text.schema import Conversion, TextSchema
from shardsample.files.formats.text.shape_tables import inferred

# Only a number of JSON that looks like this can have more digits, or more range, than a float.
_LONG_NUMBER = r"[:,\[]\s*-?([0-9.]{16}|[0-9.]+[eE][-+]?[0-9]{3})"
_MOST_SHOWN = 60  # An error shows so many characters of a value.


def conversion(
    schema: TextSchema, types: Mapping[str, str], start: Sequence[bytes] | None
) -> Conversion:
    """Find the columns that `types` names and, if there is a `start`, settle the others by it."""
    names = ["text"] if schema.format == "text" else schema.names
    if schema.format == "jsonl" and not schema.columns:
        # With no header, a name that is not known may be that of a field which appears later.
        paths = [*dict.fromkeys([*schema.paths, *all_paths([*names, *dict(schema.types)])])]
        known = match_paths([*types], paths, schema.name)
        names = [path[0] for path in paths if not path[1:]] + [n for n in types if n not in known]
    places = require_paths([*types], all_paths(names), f"{schema.name}, --types")
    given = {names[places[name]]: arrow_type(kind) for name, kind in types.items()}
    if start is None:
        return Conversion(given)

    # A faulty record has no say. If it is written, it is refused then, with its line.
    objects = {item: _sound_object(schema, item) for item in start if schema.format == "jsonl"}
    start = [item for item in start if objects.get(item, {}) is not None]
    fields = [*inferred.table(schema, start, given).schema]
    settled = pa.schema(fields[: len(names)] if schema.format == "csv" else fields)
    mixed = frozenset(
        field.name
        for field in settled
        if _from_json([o.get(field.name) for o in objects.values() if o], field.type, False) is None
    )
    return Conversion(given, settled, mixed)


def _sound_object(schema: TextSchema, item: bytes) -> dict[str, object] | None:
    """Parse a line of JSON, or give None if it is no object."""
    with suppress(RecordError):
        return json_object(item, 0, schema.held_encoding, inferred.parse_exactly)
    return None


def sample_table(schema: TextSchema, how: Conversion, items: Sequence[bytes]) -> pa.Table:
    """Make the table of a whole sample, whose records no longer know their lines."""
    try:
        return table(schema, how, items)
    except RecordError as error:
        start = decoding.decode(items[error.index][:40].strip(), schema.held_encoding)
        raise InputError(f"the sampled row that starts with {start!r}: {error.problem}") from None


def table(schema: TextSchema, how: Conversion, items: Sequence[bytes]) -> pa.Table:
    """Give the records in the fixed types. Without settled ones, the others are inferred."""
    settled = how.settled
    if settled is None or schema.format == "text":
        found = inferred.table(schema, items, how.given)
    elif not len(items):
        found = settled.empty_table()
    elif schema.format == "jsonl":
        records = schema.ended(items)
        found = _json_in_bulk(schema, settled, records) or _json_by_line(schema, how, records)
    else:
        texts = csv_columns(schema.ended(items).data.data, len(items), schema, range(len(settled)))
        found = pa.Table.from_arrays(texts, settled.names)

    # What is left to do is to read columns of text as their types.
    columns = []
    for field, column in zip(settled or found.schema, found.columns, strict=True):
        kind, is_given = how.given.get(field.name, field.type), field.name in how.given
        has_commas = bool(schema.decimal_comma) or field.name in schema.comma_columns
        read = partial(_from_text, kind=kind, is_given=is_given, decimal_comma=has_commas)
        is_done = column.type == kind
        columns.append(column if is_done else _fit(read, column, field.name, kind, is_given))
    return pa.Table.from_arrays(columns, found.column_names)


def _fit(
    read: Callable[[Any], pa.Array | None],
    values: Any,
    name: str,
    kind: pa.DataType,
    is_given: bool,
) -> pa.Array:
    """Read a column's values, which are a list or an array, or raise for the first that fails."""
    if (column := read(values)) is not None:
        return column
    index = bisect_left(range(len(values)), True, key=lambda last: read(values[: last + 1]) is None)
    value = values[index] if isinstance(values, list) else values[index].as_py()
    origin = "--types gives" if is_given else "the start of the input gave"
    # Among whole numbers, the point of `1.000` may mark thousands.
    is_fraction = pa.types.is_integer(kind) and re.fullmatch(r"-?\d+\.(?!\d{3}$)\d+", str(value))
    wider = "double" if is_fraction else "string"
    raise RecordError(
        index,
        f"{json.dumps(value, ensure_ascii=False)[:_MOST_SHOWN]} in column {name!r} does not fit "
        f"{kind}, the type that {origin} it; give another, as in --types {name}={wider}",
    )


# Each of the functions below gives None if a value does not fit.


def _from_text(
    column: pa.ChunkedArray, kind: pa.DataType, is_given: bool, decimal_comma: bool
) -> pa.Array | None:
    """Read a column of text as this type. Unless that is text too, `NA` and the like are null."""
    if arrays.is_text(kind) or arrays.is_bytes(kind) or column.null_count == len(column):
        return column.cast(kind)
    if pa.types.is_integer(kind) and (plain := inferred.unchanged(column, kind)):
        return plain  # This is the usual case, and much the quickest.
    is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)

    def read(texts: pa.Array) -> pa.Array | None:
        if is_number and texts:
            return _given(texts, kind, decimal_comma) if is_given else _settled(texts, kind)
        if kind == pa.bool_() and not is_given:  # Arrow would take 1 for true.
            fits = set(texts.to_pylist()) <= set(chain(*inferred.BOOLEANS))
        else:  # In nanoseconds, pyarrow may wrap a far year around.
            fits = not str(kind).startswith("timestamp[ns") or _are_near(texts)
        return cells.try_cast(texts, kind) if fits else None

    return inferred.by_distinct_cells(column, read)


def _are_near(texts: pa.Array) -> bool:
    """Tell whether these timestamps lie in the years that 64 bits of nanoseconds hold."""
    return not pc.any(pc.or_(pc.less(texts, "1678"), pc.greater(texts, "2262"))).as_py()


def _settled(texts: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """Read numbers by the rule that inferred their type. `3.0` is no integer there."""
    found = inferred.numbers(cells.bare(texts), may_mark_thousands=False)
    return cells.try_cast(found, kind) if found and found.type in (kind, pa.int64()) else None


def _given(texts: pa.Array, kind: pa.DataType, decimal_comma: bool) -> pa.Array | None:
    """Read numbers in any spelling that is clear. A code such as `007` is still no number."""
    numerals = cells.numbers(texts, decimal_comma).numerals
    if numerals.null_count or cells.fits(cells.bare(texts), inferred.CODE).any():
        return None
    found = cells.try_cast(pc.replace_substring_regex(numerals, r"\.0*$", ""), kind)
    if found and pa.types.is_floating(kind):  # A number that is too large would become infinite.
        infinite = numerals.filter(pc.is_inf(found.cast(pa.float64())))
        return found if cells.fits(cells.bare(infinite), "[-+]?inf.*").all() else None
    return found


def _json_in_bulk(schema: TextSchema, settled: pa.Schema, records: Packed) -> pa.Table | None:
    """Have Arrow parse lines of JSON, where it gives what `_json_by_line` would."""
    from pyarrow import json as arrow_json

    data, starts, ends = records.data, records.edges[:-1], records.edges[1:]
    is_usual = schema.held_encoding in (None, "utf-8") and (data[starts] == ord("{")).all()
    if is_usual and any("double" in str(kind) for kind in settled.types):
        is_usual = not pc.any(
            pc.match_substring_regex(spans(data, starts, ends), _LONG_NUMBER)
        ).as_py()
    if is_usual:
        with suppress(pa.ArrowException):
            found = arrow_json.read_json(
                pa.BufferReader(data.data),
                arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                arrow_json.ParseOptions(explicit_schema=settled, unexpected_field_behavior="error"),
            )
            found.validate(full=True)  # The parser does not check that text is UTF-8.
            return found if len(found) == len(records) else None
    return None


def _json_by_line(schema: TextSchema, how: Conversion, records: Packed) -> pa.Table:
    """Parse lines of JSON one by one, and raise for one that does not fit the settled types."""
    assert how.settled is not None
    objects, columns, names = [], {}, set(how.settled.names)
    for index, line in enumerate(records):
        objects.append(json_object(line, index, schema.held_encoding, inferred.parse_exactly) or {})
        if new := objects[-1].keys() - names:
            raise RecordError(
                index,
                f"the field {min(new)!r} was not at the start of the input, so it has no column; "
                f"give it one, as in --types {min(new)}=string, or choose others with --columns",
            )
    given = inferred.spelled_fields(schema, records, how.given)
    for name, kind in zip(how.settled.names, how.settled.types, strict=True):
        read = partial(_from_json, kind=kind, is_mixed=name in how.mixed)
        values = [one.get(name) for one in objects]
        columns[name] = given[name] if name in given else _fit(read, values, name, kind, False)
    return pa.table(columns)


def _from_json(values: Sequence[Any], kind: pa.DataType, is_mixed: bool) -> pa.Array | None:
    """Make an array of JSON values. In a column that `is_mixed`, text may hold any as its JSON."""
    kinds = set(map(type, values)) - {type(None)}
    if not kinds:
        return pa.nulls(len(values), kind)
    if kind == pa.string() and (is_mixed or kinds == {str}):
        return inferred.json_texts(values)
    inner = list(chain.from_iterable(filter(None, values))) if kinds <= {list, dict} else []
    if pa.types.is_list(kind) and kinds == {list}:
        items = _from_json(inner, kind.value_type, is_mixed)
        return None if items is None else inferred.lists_of(values, items)
    if pa.types.is_struct(kind) and kinds == {dict} and {*inner} <= {f.name for f in kind}:
        parts = [
            _from_json([(v or {}).get(f.name) for v in values], f.type, is_mixed) for f in kind
        ]
        if all(part is not None for part in parts):
            nulls = pa.array([value is None for value in values])
            return pa.StructArray.from_arrays(parts, fields=list(kind), mask=nulls)
    column = of_one_type(values, kinds | {float} if kind == pa.float64() else kinds)
    return column if column is not None and column.type == kind else None
