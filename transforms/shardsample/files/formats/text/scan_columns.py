"""CSV records as columns of text, in which an empty or missing cell is null.

A few columns of a regular block are cut out where the scan found their delimiters. Otherwise Arrow
parses the records in bulk. Those that it refuses, such as ragged rows, go through the standard
library. All three give the same values.

The named fields of a block of JSON Lines.

msgspec checks each line and builds only those fields. A line that it refuses, such as one with a
NaN, goes through the standard library, which gives the same values or says what is wrong.

The named columns of a block of CSV or JSON Lines.
"""

import codecs
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shardsample.core.checks import bad_id_type
from shardsample.files.columns import fields
from shardsample.files.columns.names import Path, match_column
from shardsample.files.errors import RecordError
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import decoding, packed, shape_tables
from shardsample.files.formats.text.dialects import QUOTE, Bytes, Ints
from shardsample.files.formats.text.guess_schema import TextFile
from shardsample.files.formats.text.packed import Packed
from shardsample.files.formats.text.scan_bitmaps import CellSpans
from shardsample.files.formats.text.scan_records import Block, CountedBlock
from shardsample.files.splits import FileSplit

if TYPE_CHECKING:
    from shardsample.files.formats.text.layout import TextLayout

_FEW_COLUMNS = 3  # For more, parsing the whole block is faster.


def of_block(block: Block, layout: "TextLayout", wanted: Sequence[int]) -> list[Any]:
    dialect = layout.dialect
    is_plain = not (dialect.spaced or dialect.free_escape)
    if isinstance(block, CountedBlock) and is_plain and len(wanted) <= _FEW_COLUMNS:
        records = Packed(np.frombuffer(block.data, np.uint8), block.edges)
        cells = CellSpans(records, dialect, block.delimiters)
        found = [_cut_out(records.data, cells.start(i), cells.end(i), layout) for i in wanted]
        if all(column is not None for column in found):
            return [_decoded(column, layout.held_encoding) for column in found]
    return columns(block.packed(), len(block), layout, wanted)


def columns(data: memoryview, count: int, layout: "TextLayout", wanted: Sequence[int]) -> list[Any]:
    """The columns at the `wanted` positions, of `count` records that lie back to back."""
    found = _in_bulk(memoryview(layout.dialect.standard(data)), layout, wanted)
    if found is None or len(found[0]) != count:
        found = _transposed(list(layout.dialect.rows(data)), wanted)
    return [_decoded(column, layout.held_encoding) for column in found]


def _cut_out(data: Bytes, starts: Ints, ends: Ints, layout: "TextLayout") -> Any:
    """The values of cells with no stray quote. None if one has an escape, or text after a quote."""
    is_quoted = data[starts] == QUOTE
    if has_quotes := layout.quotes and is_quoted.any():
        if (is_quoted & (data[ends - 1] != QUOTE)).any():
            return None
        starts, ends = starts + is_quoted, ends - is_quoted
    cells = Packed.of_array(packed.spans(data, starts, ends))
    if layout.escape and (cells.data == ord(layout.escape)).any():
        return None
    valid = np.packbits(starts < ends, bitorder="little")
    buffers = [pa.py_buffer(part) for part in (valid, cells.edges.astype(np.int32), cells.data)]
    column = pa.Array.from_buffers(pa.binary(), len(cells), buffers)
    if has_quotes and (cells.data == QUOTE).any():
        column = pc.replace_substring(column, '""', '"')
    return pa.chunked_array([column])


def _in_bulk(data: memoryview, layout: "TextLayout", wanted: Sequence[int]) -> list[Any] | None:
    from pyarrow import csv

    if data[:3].tobytes() == codecs.BOM_UTF8:  # Arrow would take it off the first record.
        return None
    names = [f"f{index}" for index in wanted]
    with suppress(pa.ArrowInvalid, KeyError):
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, autogenerate_column_names=True
            ),
            csv.ParseOptions(
                delimiter=layout.delimiter,
                quote_char=layout.quotes and '"',
                escape_char=layout.dialect.free_escape or False,
                newlines_in_values=True,
            ),
            csv.ConvertOptions(
                include_columns=list(set(names)),
                column_types=dict.fromkeys(names, pa.binary()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
        return [table[name] for name in names]
    return None


def _transposed(rows: Sequence[list[str]], wanted: Sequence[int]) -> list[Any]:
    cells = (
        [row[i].encode("latin-1") if i < len(row) and row[i] else None for row in rows]
        for i in wanted
    )
    return [pa.chunked_array([column], pa.binary()) for column in cells]


def _decoded(column: Any, encoding: str | None) -> Any:
    with suppress(pa.ArrowInvalid):
        text = column.cast(pa.string())
        if encoding in (None, "utf-8") or pc.all(pc.string_is_ascii(text)).as_py():
            return text
    encoded = column.combine_chunks().dictionary_encode()
    values = [decoding.decode(value, encoding) for value in encoded.dictionary.to_pylist()]
    return pa.array(values, pa.string()).take(encoded.indices)


class JsonColumns:
    def __init__(self, text: TextFile, split: FileSplit, query: Query) -> None:
        assert text.layout is not None
        self._encoding, self._query = text.layout.held_encoding, query
        file = split.source.name
        names = list(dict.fromkeys(chain.from_iterable(text.preview)))
        folders = [name for name in text.layout.folders if name not in names]
        depth = max((name.count(".") for name in query.named), default=0)
        nested = list(dict.fromkeys(p for r in text.preview for p in _nested(r, depth)))
        # Where each column may be. The first of these that has a value counts.
        self._paths: dict[str, list[Path]] = {}
        for name in query.named:
            if (index := match_column(name, names + folders, file)) is None:
                # A field may first appear far into the file, under either reading of its name.
                index = match_column(name, [".".join(path) for path in nested], file)
                path = tuple(name.split(".")) if index is None else nested[index]
                self._paths[name] = list(dict.fromkeys([(name,), path]))
            elif index < len(names):
                self._paths[name] = [(names[index],)]
        self.fields = fields.Fields(list(self._paths), folders, split, query)
        self._decode = None
        if self._encoding in (None, "utf-8") and not text.dialect.bare_cr:
            self._decode = _decoder(tuple(chain.from_iterable(self._paths.values())))

    def parse(self, block: Block) -> dict[str, Any]:
        records: list[Any] = []
        lines = io.BytesIO(block.packed())
        starts, ends = block.bounds(np.arange(len(block)))
        while len(records) < len(block):
            if self._decode:
                with suppress(Exception):  # Whatever it was, the line is parsed again below.
                    records.extend(map(self._decode, lines))
            if len(records) < len(block):
                line = block.data[starts[len(records)] : ends[len(records)]].tobytes()
                records.append(self._parse_slowly(line, len(records)))
        return {name: self._column(name, _values(records, p)) for name, p in self._paths.items()}

    def _parse_slowly(self, line: bytes, index: int) -> dict[str, Any] | None:
        try:
            record = decoding.parse(line, self._encoding)
        except ValueError as error:
            raise RecordError(index, f"this line {error}") from None
        if record is None or isinstance(record, dict):
            return record
        raise RecordError(index, "this line is not a JSON object, so it has no columns")

    def _column(self, name: str, values: list[Any]) -> Any:
        kinds = set(map(type, values))
        is_id = name in self._query.ids
        is_only_tested = name in self._query.optional and name not in self._query.by
        if is_only_tested and not is_id and kinds & {list, dict}:
            # A condition can ask only whether such a value is null, so its insides are left out.
            return pa.array([None if v is None else [] for v in values], pa.list_(pa.null()))
        if wrong := kinds & ({list, dict, float, bool} if is_id else {list, dict}):
            index, value = next((i, v) for i, v in enumerate(values) if type(v) in wrong)
            if isinstance(value, list | dict):
                raise RecordError(index, f"{name!r} is a list or an object, not a plain value")
            raise RecordError(index, bad_id_type(decoding.spell(value)))
        # Booleans become text, so that one that is given as a weight is refused with its line.
        if bool not in kinds and (column := shape_tables.of_one_type(values, kinds)) is not None:
            return column
        return shape_tables.as_text([v if v is None else fields.label(v) for v in values])


@lru_cache(maxsize=16)
def _decoder(paths: tuple[Path, ...]) -> Callable[[bytes], Any] | None:
    try:
        import msgspec

        return msgspec.json.Decoder(_shape(paths)).decode
    except ImportError:  # A worker may lack it.
        return None


def _shape(paths: Sequence[Path]) -> Any:
    """The type of a value of which only the fields at these paths are wanted."""
    if () in paths:
        return Any
    names = {path[0] for path in paths}
    if not all(map(str.isascii, names)):
        # msgspec can miss such a key of a `TypedDict` without an error, so every field is built.
        return dict[str, Any] | None
    below = {name: _shape([path[1:] for path in paths if path[0] == name]) for name in names}
    return TypedDict("Fields", below, total=False) | None  # type: ignore[operator]


def _nested(record: Mapping[str, Any], depth: int) -> Iterator[Path]:
    """The paths of the fields inside a record's fields, down to `depth` levels below them."""
    for name, value in record.items():
        if depth and isinstance(value, dict):
            yield from ((name, inner) for inner in value)
            yield from ((name, *path) for path in _nested(value, depth - 1))


def _values(records: list[Any], paths: Sequence[Path]) -> list[Any]:
    values = records
    for name in paths[0]:
        values = [value.get(name) if type(value) is dict else None for value in values]
    if not paths[1:]:
        return values
    pairs = zip(values, _values(records, paths[1:]), strict=True)
    return [other if value is None else value for value, other in pairs]


class _CsvColumns:
    def __init__(self, text: TextFile, split: FileSplit, query: Query) -> None:
        assert text.layout is not None
        self._layout = layout = text.layout
        self.fields = fields.Fields(layout.columns, layout.folders, split, query)
        self.fields.decimal_comma = {
            name for name, path in self.fields.paths.items() if layout.has_decimal_comma(path[0])
        }

    def parse(self, block: Block) -> dict[str, Any]:
        positions = self.fields.positions
        found = of_block(block, self._layout, [*positions.values()])
        return dict(zip(positions, found, strict=True))


Columns = JsonColumns | _CsvColumns


def columns_of(text: TextFile, split: FileSplit, query: Query) -> Columns:
    assert text.layout is not None
    columns = (JsonColumns if text.layout.format == "jsonl" else _CsvColumns)(text, split, query)
    columns.fields.is_typed = False
    return columns
