"""Giving typed rows out: as a file of any size in bounded memory, as text, or as a pandas frame."""

import io
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, BinaryIO

import pyarrow as pa

from shardsample.files.columns import arrays
from shardsample.files.formats.arrow import rows
from shardsample.files.formats.interface import Encoder

if TYPE_CHECKING:
    import pandas as pd

GROUP_BYTES = 32 << 20  # Of rows in memory. They become one row group of Parquet.
_ARRAY_BYTES = 512  # What an array costs besides its values, which counts if rows come one by one.
_AT_ONCE = 1 << 13  # Rows that are Python objects at one time.


class RowWriter:
    """Collects rows until there are some tens of megabytes, and hands them to an encoder.

    `gather` makes a table of some records, and `convert` makes that what the encoder takes.
    """

    def __init__(
        self,
        sink: BinaryIO,
        encoder: Encoder,
        gather: Callable[[Sequence[Any]], pa.Table],
        convert: Callable[[pa.Table], pa.Table] = lambda table: table,
    ) -> None:
        self._sink, self._encoder, self._gather, self._convert = sink, encoder, gather, convert
        self._waiting: list[pa.Table] = []
        self._size, self._has_begun = 0, False

    def write(self, items: Sequence[Any]) -> None:
        if not len(items):
            return
        table = self._gather(items)
        if self._encoder.begins_group(table) and self._waiting:
            self._flush()
        self._waiting.append(table)
        self._size += table.nbytes + _ARRAY_BYTES * table.num_columns
        if self._size >= GROUP_BYTES:
            self._flush()

    def close(self) -> None:
        if self._waiting or not self._has_begun:
            self._flush()
        with self._encoder.refusing():
            end = self._encoder.finish()
        self._sink.write(end)

    def _flush(self) -> None:
        tables, self._waiting = self._waiting or [self._gather([])], []
        self._size, self._has_begun = 0, True
        for data in self._encoded(pa.concat_tables(tables)):
            self._sink.write(data)

    def _encoded(self, table: pa.Table) -> Iterator[bytes]:
        with self._encoder.refusing():  # The sink's own errors do not pass through here.
            yield from self._encoder.encode(self._convert(table))


class Drain(io.BytesIO):
    """A file for one of Arrow's writers, from which the bytes are taken as they come.

    Arrow closes its file, and finishes it even when the writer is dropped after an error. So it is
    never given the real one. It keeps its own count of the bytes that it has written.
    """

    def close(self) -> None:
        """Stay open, since the last bytes have yet to be taken."""

    def take(self) -> bytes:
        """Remove and give the bytes that have come since the last call."""
        data = self.getvalue()
        self.truncate(self.seek(0))
        return data


class TextEncoder(Encoder):
    """Writes typed rows as CSV, TSV or JSON Lines.

    A map becomes a list of pairs, unless its keys are known to be distinct texts.
    """

    def __init__(self, format: str, maps_as_objects: bool = False) -> None:
        super().__init__(format)
        self._maps_as_objects, self._has_header = maps_as_objects, False
        self._is_hex: dict[int, bool] = {}  # For each column of bytes, as its first values were.

    def encode(self, table: pa.Table) -> Iterator[bytes]:
        table = rows.workable_table(table)
        return self._lines(table) if self.format == "jsonl" else self._delimited(table)

    def _lines(self, table: pa.Table) -> Iterator[bytes]:
        names = table.column_names
        for part in slices(table):
            values = zip(*map(self._values, part.columns), strict=True)
            lines = (_json(dict(zip(names, row, strict=True))) + "\n" for row in values)
            yield "".join(lines).encode()

    def _delimited(self, table: pa.Table) -> Iterator[bytes]:
        from pyarrow import csv

        names, sink = table.column_names, pa.BufferOutputStream()
        columns = [self._printable(table[index], index, name) for index, name in enumerate(names)]
        options = csv.WriteOptions(
            include_header=not self._has_header, delimiter="\t" if self.format == "tsv" else ","
        )
        csv.write_csv(pa.Table.from_arrays(columns, names), sink, options)
        self._has_header = True
        yield bytes(sink.getvalue())

    def _printable(self, column: pa.ChunkedArray, index: int, name: str) -> pa.ChunkedArray:
        """Give a column in a type that Arrow's writer of CSV takes."""
        kind = column.type
        if isinstance(kind, pa.BaseExtensionType):
            plain = arrays.cast(column, kind.storage_type)
            is_uuid = kind.extension_name == "arrow.uuid"
            return uuids(plain) if is_uuid else self._printable(plain, index, name)
        # Arrow quotes every value of a text column, so leave numbers and dates as they are.
        is_number = pa.types.is_decimal(kind) or pa.types.is_primitive(kind)
        if kind == pa.string() or (is_number and kind != pa.float16()):
            return column
        is_nested = pa.types.is_nested(kind)
        text = None if is_nested or self._is_hex.get(index) else _as_strings(column)
        has_bytes = not is_nested and "binary" in str(kind) and column.null_count < len(column)
        if has_bytes and self._is_hex.setdefault(index, text is None) != (text is None):
            raise ValueError(f"the bytes in {name!r} were text at first, and later ones are not")
        if text is not None:
            return text
        show = _json if is_nested else _scalar
        parts = ([v if v is None else show(v) for v in self._values(p)] for p in slices(column))
        return pa.chunked_array([pa.array(part, pa.string()) for part in parts], pa.string())

    def _values(self, column: pa.ChunkedArray) -> list[object]:
        """Give Python's values, but times as text: its types lack nanoseconds and far years."""
        kind = arrays.with_leaves(column.type, _times_as_text)
        values = arrays.cast(column, kind).to_pylist()
        return [_with_objects(v, kind) for v in values] if self._maps_as_objects else values


def slices(values: pa.Table | pa.ChunkedArray) -> Iterator[pa.Table | pa.ChunkedArray]:
    """Divide rows into runs that are small enough to become Python objects."""
    return (values.slice(start, _AT_ONCE) for start in range(0, len(values), _AT_ONCE))


def uuids(column: pa.ChunkedArray) -> pa.Array:
    """Give the usual text of UUIDs that are held as 16 bytes."""
    from uuid import UUID

    return pa.array([v and str(UUID(bytes=v)) for v in column.to_pylist()], pa.string())


def _times_as_text(leaf: pa.DataType) -> pa.DataType:
    """Give the type in which a leaf becomes Python's values."""
    leaf = arrays.value_type(leaf)
    return pa.string() if pa.types.is_temporal(leaf) else leaf


def _as_strings(column: pa.ChunkedArray) -> "pa.ChunkedArray | None":
    """Cast to text, unless Arrow cannot spell the type, or bytes are not UTF-8 or hold a NUL."""
    import pyarrow.compute as pc

    with suppress(pa.ArrowException):
        text = arrays.cast(column, pa.string())
        if "binary" not in str(column.type) or not pc.any(pc.match_substring(text, "\0")).as_py():
            return text
    return None


def _with_objects(value: Any, kind: pa.DataType) -> object:
    """Turn every map in a value from a list of pairs into a dict."""
    if value is None or not pa.types.is_nested(kind):
        return value
    if pa.types.is_struct(kind):
        return {field.name: _with_objects(value[field.name], field.type) for field in kind}
    if pa.types.is_map(kind):
        return {key: _with_objects(item, kind.item_type) for key, item in value}
    return [_with_objects(item, kind.value_type) for item in value]


def _scalar(value: object) -> str:
    """Spell a value that JSON has no type for."""
    return value.hex() if isinstance(value, bytes) else str(value)


_STRICT = json.JSONEncoder(ensure_ascii=False, allow_nan=False, default=_scalar)


def _json(value: object) -> str:
    """Spell a value as JSON. That has no NaN or Infinity, so those become text."""
    try:
        return _STRICT.encode(value)
    except ValueError:
        return _STRICT.encode(json.loads(json.dumps(value, default=_scalar), parse_constant=str))


def frame_of(table: pa.Table) -> "pd.DataFrame":
    """Convert to pandas without changing an integer, as Arrow may where one is null.

    Arrow makes floats of such a column. If that could round a value, the column gets a nullable
    integer type instead or, inside lists and structs, Python's integers.
    """
    import pandas as pd

    frame = table.to_pandas()
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    # The columns go by their places, since a header may repeat a name.
    columns = (table[at] for at, name in enumerate(table.column_names) if name not in index)
    for at, (column, dtype) in enumerate(zip(columns, frame.dtypes, strict=True)):
        floats = arrays.with_leaves(
            column.type, lambda leaf: pa.float64() if pa.types.is_integer(leaf) else leaf
        )
        if dtype in (float, object) and not rows.can_cast(column, floats):
            exact = column.to_pandas(types_mapper=nullable.get, integer_object_nulls=True)
            frame.isetitem(at, exact.array)
    return frame
