"""A sample of text records as Python dicts, and as an Arrow table.

The Arrow type of a column of CSV cells or JSON values.

A column gets a type only if that type changes no value. Otherwise it is text, so that a postcode
keeps its zeros and a long id its last digits.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import accumulate, chain, count, islice
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files import where
from shardsample.files.errors import InputError
from shardsample.files.formats.text import decoding, scan_columns
from shardsample.files.formats.text.scan_bitmaps import CellSpans

if TYPE_CHECKING:
    from shardsample.files.formats.text.layout import TextLayout

_TYPES = {"float": pa.float64(), "int": pa.int64(), "str": pa.string()}


def dicts(layout: "TextLayout", items: Sequence[bytes]) -> list[Any]:
    if layout.format == "jsonl":
        return [_parsed(layout, item, json.loads) for item in items]
    if layout.format == "text":
        return [{"text": line} for line in layout.records(items)]
    layout.require_aligned()
    names, records = [*layout.columns, *layout.folders], []
    for item, row in zip(items, layout.dialect.rows(layout.ended(items).data.data), strict=True):
        if not item.isascii():
            row = [decoding.decode(cell.encode("latin-1"), layout.held_encoding) for cell in row]
        record: dict[str | None, Any] = dict(zip(names, row, strict=False))
        record |= dict.fromkeys(names[len(row) :])
        if len(row) > len(names):
            record[None] = row[len(names) :]
        records.append(record)
    return records


def table(layout: "TextLayout", items: Sequence[bytes]) -> Any:
    if layout.format == "text":
        return pa.table({"text": pa.array(layout.records(items), pa.string())})
    return _json_table(layout, items) if layout.format == "jsonl" else _csv_table(layout, items)


def _csv_table(layout: "TextLayout", items: Sequence[bytes]) -> Any:
    layout.require_aligned()
    records, names = layout.ended(items), [*layout.columns, *layout.folders]
    width = int(CellSpans(records, layout.dialect).widths.max(initial=0))
    # Cells beyond the header are named by their numbers, as with no header, if those are free.
    numbers = (str(number) for number in count(len(names) + 1) if str(number) not in names)
    names = [*names, *islice(numbers, max(0, width - len(names)))]
    found = scan_columns.columns(records.data.data, len(items), layout, range(len(names)))
    types = {**dict.fromkeys(layout.folders, "str"), **dict(layout.types)}
    typed = (
        column.cast(_TYPES[types[name]])
        if name in types
        else from_text(column, layout.may_mark_thousands(name))
        for name, column in zip(names, found, strict=True)
    )
    return pa.Table.from_arrays(list(typed), names)


def _json_table(layout: "TextLayout", items: Sequence[bytes]) -> Any:
    records = [_parsed(layout, item, loads_exactly) for item in items]
    try:
        is_shaped = layout.columns or layout.types
        are_objects = any(records) and all(isinstance(record, dict | None) for record in records)
        if is_shaped or are_objects or not records:
            return _objects_table(layout, records)
        return pa.table({"value": from_json(records)})
    except RecursionError:
        raise InputError(f"{layout.name}: a sampled line {decoding.TOO_DEEP}") from None


def _objects_table(layout: "TextLayout", records: Sequence[Any]) -> Any:
    """Chosen and added columns are there, in their order, even if no record has them."""
    columns, names = from_objects(records)
    found, types = dict(zip(names, columns, strict=True)), dict(layout.types)
    own = [name for name in (names if records else layout.folders) if name not in types]
    nulls = pa.nulls(len(records), pa.string())
    found = {name: found.get(name, nulls) for name in layout.columns or [*own, *types]}
    return pa.table(found | {name: found[name].cast(_TYPES[kind]) for name, kind in types.items()})


def _parsed(layout: "TextLayout", item: bytes, loads: Callable[[str], Any]) -> Any:
    try:
        return decoding.parse(item, layout.held_encoding, loads)
    except ValueError as error:
        start = decoding.decode(item[:40].strip(), layout.held_encoding)
        raise InputError(f"the sampled line that starts with {start!r} {error}") from None


_BOOLEANS = ({"true", "false"}, {"True", "False"}, {"TRUE", "FALSE"})
# A whole number with a zero or a plus before it is a code, such as a postcode or a phone number.
_CODE = r"^(\+[0-9]+$|[-+]?0[0-9])"
_SCALARS: dict[frozenset[type], Any] = {
    frozenset(): pa.string(),
    frozenset([str]): pa.string(),
    frozenset([bool]): pa.bool_(),
    frozenset([int]): pa.int64(),
    frozenset([float]): pa.float64(),
    frozenset([int, float]): pa.float64(),
}
# Arrow's C interface carries 64 levels. An object with more fields is a map, such as of user ids,
# and would cost a whole column for each key.
_MAX_DEPTH, _MAX_FIELDS = 32, 1000


def from_text(column: Any, may_mark_thousands: bool) -> Any:
    """Numbers, booleans, dates or times if every cell is one, or is null as in a condition.

    If a point `may_mark_thousands`, some cell must show that it does not, as `1.5` does.
    """
    encoded = pc.dictionary_encode(column)
    encoded = encoded.combine_chunks() if isinstance(encoded, pa.ChunkedArray) else encoded
    bare = pc.ascii_lower(pc.ascii_trim(encoded.dictionary, where.spelling.SPACES))
    is_value = pc.invert(pc.is_in(bare, pa.array(where.spelling.MISSING)))
    if not len(texts := encoded.dictionary.filter(is_value)):
        return column
    found = chain(_numbers(bare.filter(is_value), may_mark_thousands), _others(texts))
    if (typed := next(found, None)) is None:
        return column
    return typed.take(pc.index_in(encoded.dictionary, texts)).take(encoded.indices)


def _numbers(bare: Any, may_mark_thousands: bool) -> Iterator[Any]:
    """These texts, which have no spaces or capitals, as numbers, if 64 bits hold every one."""
    if not _all_match(bare, where.spelling.NUMBER) or _matching(bare, _CODE):
        return
    points = _matching(bare, r"\.")
    if may_mark_thousands and points and _all_match(points, where.spelling.UNCLEAR_NUMBER):
        return
    with suppress(pa.ArrowInvalid):  # An integer does not fit.
        integers = _matching(bare, r"^-?[0-9]+$").cast(pa.int64())
        if len(integers) == len(bare):
            yield integers
        elif str not in map(type, floats := [*map(_float_or_text, bare.to_pylist())]):
            yield pa.array(floats, pa.float64())


def _matching(texts: Any, pattern: str) -> Any:
    """The texts that have this pattern somewhere in them."""
    return texts.filter(pc.match_substring_regex(texts, pattern))


def _all_match(texts: Any, pattern: str) -> bool:
    """Whether the whole of each text fits this pattern."""
    return len(_matching(texts, f"^({pattern})$")) == len(texts)


def _others(texts: Any) -> Iterator[Any]:
    """These distinct texts as dates, booleans or times, if they are spelled as those print."""
    yield from _unchanged(texts, pa.date32())
    if len(texts) <= 2 and any(set(texts.to_pylist()) <= pair for pair in _BOOLEANS):
        yield texts.cast(pa.bool_())
    in_utc = pc.all(pc.ends_with(texts, "Z")).as_py()
    times = pc.replace_substring(
        pc.utf8_slice_codeunits(texts, 0, -1) if in_utc else texts, "T", " "
    )
    for found in _unchanged(times, *map(pa.timestamp, ("s", "ms", "us", "ns"))):
        yield found.cast(pa.timestamp(found.type.unit, "UTC" if in_utc else None))


def _unchanged(texts: Any, *kinds: Any) -> Iterator[Any]:
    for kind in kinds:
        with suppress(pa.ArrowInvalid):
            texts[:1].cast(kind)  # A cast that fails is slow, as it goes on to the last cell.
            if (typed := texts.cast(kind)).cast(pa.string()).equals(texts):
                yield typed


def _float_or_text(text: str) -> float | str:
    """Programs print a float in the fewest digits that give it back, or else in 17."""
    number = float(text)
    with suppress(ArithmeticError):  # An exponent beyond even `Decimal`.
        if text == repr(number) or Decimal(text) in map(Decimal, (repr(number), f"{number:.17g}")):
            return number
    return text


# As `json.loads`, but a number that no float holds, such as a long decimal, stays its text.
loads_exactly = json.JSONDecoder(parse_float=_float_or_text).decode


def from_json(values: Sequence[Any], depth: int = 0) -> Any:
    """Where the values are of mixed types, strings stay as they are and the rest become JSON."""
    kinds = set(map(type, values)) - {type(None)}
    if (column := of_one_type(values, kinds)) is not None:
        return column
    if len(kinds) == 1 and kinds <= {list, dict} and depth < _MAX_DEPTH:
        nulls = pa.array([value is None for value in values])
        inner = list(chain.from_iterable(filter(None, values)))
        if list in kinds:
            offsets = list(accumulate((len(value or ()) for value in values), initial=0))
            return pa.ListArray.from_arrays(offsets, from_json(inner, depth + 1), mask=nulls)
        if 0 < len(set(inner)) <= _MAX_FIELDS:
            return pa.StructArray.from_arrays(*from_objects(values, depth + 1), mask=nulls)
    return as_text([v if isinstance(v, str | None) else decoding.spell(v) for v in values])


def of_one_type(values: Sequence[Any], kinds: set[type]) -> Any:
    """An array of plain values of these Python types, or None if no Arrow type holds them all."""
    if (kind := _SCALARS.get(frozenset(kinds - {type(None)}))) is not None:
        with suppress(OverflowError, ValueError):  # A long integer, or half of a surrogate pair.
            return pa.array(values, kind)
    return None


def as_text(texts: Sequence[str | None]) -> Any:
    return pa.array([text and _encoded(text) for text in texts], pa.string())


def from_objects(objects: Sequence[Any], depth: int = 0) -> tuple[list[Any], list[str]]:
    """A column for each field of any of the objects, and the fields' names."""
    names = dict.fromkeys(chain.from_iterable(filter(None, objects)))
    columns = [from_json([o.get(name) if o else None for o in objects], depth) for name in names]
    return columns, [_encoded(name).decode() for name in names]


def _encoded(text: str) -> bytes:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text.encode(errors="backslashreplace")
