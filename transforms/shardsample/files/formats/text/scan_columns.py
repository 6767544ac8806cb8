"""Parsing the columns that a run names, out of a block of CSV or JSON Lines.

Each format has a quick parser, and the standard library behind it, which gives the same values for
the records that the quick one refuses. Arrow parses CSV, but not ragged rows. msgspec builds only
the named fields of JSON, but not from a line with a NaN. A few columns of a regular block of
CSV need no parser: they are cut out where the scan found their delimiters, which makes a sample by
group a third faster.
"""

import codecs
import io
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shardsample.core.checks import bad_id_type
from shardsample.files.columns.names import Fields, Path, all_paths, match_paths
from shardsample.files.columns.spelling import label
from shardsample.files.errors import RecordError
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import decoding
from shardsample.files.formats.text.dialects import QUOTE, array_of
from shardsample.files.formats.text.packed import Packed, spans
from shardsample.files.formats.text.scan_bitmaps import CellSpans
from shardsample.files.formats.text.scan_records import Block, CountedBlock
from shardsample.files.formats.text.schema import TextSchema

_FEW_COLUMNS = 3  # To cut out more takes longer than to parse the whole block.
# This is the Arrow type for each mixture of Python's types that one can hold.
_SCALARS: dict[frozenset[type], pa.DataType] = {
    frozenset(): pa.string(),
    frozenset([str]): pa.string(),
    frozenset([bool]): pa.bool_(),
    frozenset([int]): pa.int64(),
    frozenset([float]): pa.float64(),
    frozenset([int, float]): pa.float64(),
}


class CsvColumns:
    """This parses the named columns of one delimited file. `fields` tells where they are."""

    def __init__(self, schema: TextSchema, folders: Mapping[str, str | None], query: Query) -> None:
        self._schema = schema
        self.fields = Fields(query.named, schema.columns, folders, schema.name)
        self.fields.is_typed = False
        self.fields.decimal_comma = {
            name
            for name, path in self.fields.paths.items()
            if schema.decimal_comma or path[0] in schema.comma_columns
        }

    def parse(self, block: Block) -> dict[str, pa.Array]:
        """Give the named columns that the file stores, for the records of this block."""
        positions = self.fields.positions
        found = block_columns(block, self._schema, [*positions.values()])
        return dict(zip(positions, found, strict=True))


def block_columns(block: Block, schema: TextSchema, wanted: Sequence[int]) -> list[pa.Array]:
    """Give what `csv_columns` gives for a block's records, by the quickest way that they allow."""
    dialect = schema.dialect
    is_plain = not (dialect.spaced or dialect.free_escape)
    if isinstance(block, CountedBlock) and is_plain and len(wanted) <= _FEW_COLUMNS:
        records = Packed(array_of(block.data), block.edges)
        cells = CellSpans(records, dialect, block.delimiters)
        found = [_cut_out(records, cells, position, schema) for position in wanted]
        if all(column is not None for column in found):
            return found
    return csv_columns(block.packed(), len(block), schema, wanted)


def _cut_out(
    records: Packed, cells: CellSpans, position: int, schema: TextSchema
) -> pa.Array | None:
    """Copy one column's cells. Give None if one has an escape, or text after its last quote."""
    starts, ends = cells.start(position), cells.end(position)
    is_quoted = records.data[starts] == QUOTE
    if has_quotes := schema.quotes and is_quoted.any():
        if (is_quoted & (records.data[ends - 1] != QUOTE)).any():
            return None
        starts, ends = starts + is_quoted, ends - is_quoted
    values = Packed.of_array(spans(records.data, starts, ends))
    if schema.escape and (values.data == ord(schema.escape)).any():
        return None
    is_filled = np.packbits(starts < ends, bitorder="little")
    buffers = map(pa.py_buffer, (is_filled, values.edges.astype(np.int32), values.data))
    column = pa.Array.from_buffers(pa.binary(), len(values), list(buffers))
    if has_quotes and (values.data == QUOTE).any():
        column = pc.replace_substring(column, '""', '"')
    return _decoded(pa.chunked_array([column]), schema.held_encoding)


def csv_columns(
    data: memoryview, count: int, schema: TextSchema, wanted: Sequence[int]
) -> list[pa.Array]:
    """Parse the columns at the `wanted` positions, of `count` records that lie back to back.

    They are text, in which an empty or missing cell is null.
    """
    found = _in_bulk(memoryview(schema.dialect.standard(data)), schema, wanted)
    if found is None or len(found[0]) != count:
        found = _transposed(list(schema.dialect.rows(data)), wanted)
    return [_decoded(column, schema.held_encoding) for column in found]


def _in_bulk(
    data: memoryview, schema: TextSchema, wanted: Sequence[int]
) -> list[pa.ChunkedArray] | None:
    """Have Arrow parse standard CSV into columns of bytes, or give None if it cannot."""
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
                delimiter=schema.delimiter,
                quote_char='"' if schema.quotes else False,
                escape_char=schema.dialect.free_escape or False,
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


def _transposed(rows: Sequence[list[str]], wanted: Sequence[int]) -> list[pa.ChunkedArray]:
    """Make the same columns of bytes from the rows that the standard library parsed."""
    cells = (
        [row[i].encode("latin-1") if i < len(row) and row[i] else None for row in rows]
        for i in wanted
    )
    return [pa.chunked_array([column], pa.binary()) for column in cells]


def _decoded(column: pa.ChunkedArray, encoding: str | None) -> pa.Array:
    """Turn bytes into text. Unless they are UTF-8 already, each distinct cell is decoded once."""
    with suppress(pa.ArrowInvalid):
        text = column.cast(pa.string())
        if encoding in (None, "utf-8") or pc.all(pc.string_is_ascii(text)).as_py():
            return text
    encoded = column.combine_chunks().dictionary_encode()
    values = [decoding.decode(value, encoding) for value in encoded.dictionary.to_pylist()]
    return pa.array(values, pa.string()).take(encoded.indices)


class JsonColumns:
    """This parses the named fields of one file of JSON Lines. `fields` tells where they are.

    Names are looked up in `preview`, the file's first objects. With `bare_cr`, lines end in CR.
    """

    def __init__(
        self,
        schema: TextSchema,
        folders: Mapping[str, str | None],
        query: Query,
        preview: Sequence[Mapping[str, object]],
        bare_cr: bool,
    ) -> None:
        self._encoding, self._query = schema.held_encoding, query
        depth = max((name.count(".") for name in query.named), default=0)
        own = decoding.field_paths(preview, depth)
        folders = {name: value for name, value in folders.items() if (name,) not in own}
        known = [*own, *all_paths(folders)]
        found = match_paths(query.named, known, schema.name)
        # These are the places where each column may be. The first that has a value counts.
        self._paths: dict[str, list[Path]] = {}
        for name in query.named:
            path = known[found[name]] if name in found else tuple(name.split("."))
            if name not in found or len(path) > 1:
                # A field may first appear far into the file, under either reading of its name.
                self._paths[name] = list(dict.fromkeys([(name,), path]))
            elif path[0] not in folders:
                self._paths[name] = [path]
        self.fields = Fields(query.named, list(self._paths), folders, schema.name)
        self.fields.is_typed = False
        wanted = tuple(chain.from_iterable(self._paths.values()))
        self._parse_quickly = None if bare_cr else decoding.quick_parser(self._encoding, wanted)

    def parse(self, block: Block) -> dict[str, pa.Array]:
        """Give the named columns that the file stores, for the records of this block."""
        records: list[object] = []
        lines = io.BytesIO(block.packed())
        starts, ends = block.bounds(np.arange(len(block)))
        while len(records) < len(block):
            if self._parse_quickly:
                with suppress(Exception):  # Whatever it was, the line is parsed again below.
                    records.extend(map(self._parse_quickly, lines))
            if len(records) < len(block):
                line = block.data[starts[len(records)] : ends[len(records)]].tobytes()
                records.append(json_object(line, len(records), self._encoding))
        return {name: self._column(name, _values(records, p)) for name, p in self._paths.items()}

    def _column(self, name: str, values: Sequence[object]) -> pa.Array:
        """Make an array of a field's values, and refuse any that its use does not allow."""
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
            raise RecordError(index, bad_id_type(json.dumps(value)))
        # Booleans become text, so that one that is given as a weight is refused with its line.
        if bool not in kinds and (column := of_one_type(values, kinds)) is not None:
            return column
        return text_array([v if v is None else label(v) for v in values])


def json_object(
    line: bytes, index: int, encoding: str | None, loads: Callable[[str], object] = json.loads
) -> dict[str, object] | None:
    """Parse the record at this index, which must be an object or `null`."""
    try:
        record = decoding.parse_json(line, encoding, loads)
    except ValueError as error:
        raise RecordError(index, f"this line {error}") from None
    if record is None or isinstance(record, dict):
        return record
    raise RecordError(index, "this line is not a JSON object, so it has no columns")


def _values(records: Sequence[object], paths: Sequence[Path]) -> Sequence[object]:
    """Take from each record the value at the first of these paths that has one."""
    values = records
    for name in paths[0]:
        values = [value.get(name) if type(value) is dict else None for value in values]
    if not paths[1:]:
        return values
    pairs = zip(values, _values(records, paths[1:]), strict=True)
    return [other if value is None else value for value, other in pairs]


def of_one_type(values: Sequence[object], kinds: set[type]) -> pa.Array | None:
    """Make an array of plain values of these types, or give None if no Arrow type holds all."""
    if (kind := _SCALARS.get(frozenset(kinds - {type(None)}))) is not None:
        with suppress(OverflowError, ValueError):  # A long integer, or half of a surrogate pair.
            return pa.array(values, kind)
    return None


def text_array(texts: Iterable[str | None]) -> pa.Array:
    """Make an array of text. JSON can spell half of a surrogate pair, which is escaped here."""
    encoded = [text and text.encode(errors="backslashreplace") for text in texts]
    return pa.array(encoded, pa.string())
