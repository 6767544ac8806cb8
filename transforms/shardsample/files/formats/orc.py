"""ORC. Rows are chosen from the counts in the footer, and only their stripes are decoded.

This is the shortest typed format, and the one to copy for a new one: a layout, a reader and an
encoder. The last section reads the end of a file by hand, for what pyarrow does not tell.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import pyarrow as pa
from pyarrow import orc

from shardsample.files.columns import arrays
from shardsample.files.columns.names import Path
from shardsample.files.errors import InputError
from shardsample.files.formats import varints
from shardsample.files.formats.arrow import calendars, rows
from shardsample.files.formats.arrow.layout import ArrowLayout
from shardsample.files.formats.arrow.reader import BATCH, ChunkReader, reading
from shardsample.files.formats.arrow.writer import Drain
from shardsample.files.formats.interface import Encoder
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content

_STRIPE_BYTES = 16 << 20  # Compressed. The writer holds a stripe until it is full.
_WIDER = {"uint8": "int16", "uint16": "int32", "uint32": "int64", "uint64": "int64", "null": "utf8"}
_LOCAL_TIME = pa.timestamp("us")
_reading = partial(
    reading, title="ORC", errors=(pa.ArrowException, OSError, ValueError, IndexError)
)


class OrcLayout(ArrowLayout):
    """The layout of ORC rows is the usual one, but an older state holds it differently."""

    @classmethod
    def load(cls, record: Mapping[str, Any]) -> Self:
        layout = super().load(record)  # An older state has Spark's timestamps as numbers.
        schema = _with_local_times(rows.schema_of(layout.schema), _LOCAL_TIME)
        return dataclasses.replace(layout, schema=bytes(schema.serialize()))


class OrcReader(ChunkReader):
    """Reads the footer of an ORC file, and then the stripes that were hit."""

    def __init__(self, content: Content, split: FileSplit, query: Query) -> None:
        self._name = split.source.name
        with _reading(self._name, "its footer"):
            self._file = orc.ORCFile(pa.OSFile(content.path) if content.path else content.stream)
            tail = self._file.reader.serialized_file_tail()
            if next(_values(tail, _KINDS), None) != _STRUCT:
                raise InputError(
                    f"{self._name}: its rows are bare values and not structs, and pyarrow reads "
                    "no such ORC file; write it again with the values in a column"
                )
            schema = _with_local_times(self._file.schema, _LOCAL_TIME)
            # pyarrow tells a stripe's count only by decoding it.
            owners, counts = ["", *_owners(list(schema))], list(_values(tail, _ROWS_OF_STRIPES))
            if (len(counts), sum(counts)) != (self._file.nstripes, self._file.nrows):
                raise ValueError("its counts of rows disagree")
            self._far = [owners[number] for number in _far_times(tail)]
            self._is_julian = _is_julian(tail)
        super().__init__(split, query, counts)
        names, stored = tuple(schema.names), bytes(schema.serialize())
        folders = self.folders_beside(names)
        self.narrow(
            OrcLayout(split.file, self._name, "orc", names, folders, stored, not sum(counts))
        )
        self._refuse_far_times(self.layout.columns)

    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        names = self.file_layout.columns
        wanted = self.kept if columns is None else [names.index(name) for name in columns]
        chosen = [names[index] for index in wanted]
        self._refuse_far_times(chosen)
        # ORC would take a name with a dot for a nested field.
        is_all = len(wanted) == len(names) or any("." in name for name in chosen)
        with _reading(self._name, f"stripe {chunk}"):
            stripe = self._file.read_stripe(chunk, None if is_all else chosen)
            stripe.validate(full=True)
        stripe = stripe.select(wanted) if is_all else stripe
        schema = _with_local_times(stripe.schema, _LOCAL_TIME)
        for row in range(0, stripe.num_rows, BATCH):
            batch = stripe.slice(row, BATCH)
            if self._is_julian:
                batch = arrays.change_leaves(batch, _rebased)
            yield from rows.conform(pa.Table.from_batches([batch]), schema).to_batches()

    def _refuse_far_times(self, columns: Sequence[str]) -> None:
        """Refuse the timestamps that older releases of pyarrow would wrap around."""
        if name := next((name for name in self._far if name in columns), None):
            calendar = ", in the Julian calendar before 1582," if self._is_julian else ""
            raise InputError(
                f"{self._name}: {name!r} has timestamps{calendar} outside the years 1677 to 2262, "
                "which pyarrow cannot read; leave it out with --columns, or use "
                "--engine spark --spark-format orc"
            )


class OrcEncoder(Encoder):
    """Writes any Arrow rows as ORC, in the nearest types that it has."""

    def __init__(self, format: str) -> None:
        super().__init__(format)
        self._drain = Drain()
        self._schema: pa.Schema | None = None
        self._file = orc.ORCWriter(self._drain, compression="zlib", stripe_size=_STRIPE_BYTES)

    def encode(self, table: pa.Table) -> Iterator[bytes]:
        table = arrays.cast_leaves(table, _writable)
        if self._schema is None:
            self._schema = _with_local_times(table.schema, pa.int64())
        self._file.write(rows.conform(table, self._schema))
        yield self._drain.take()

    def finish(self) -> bytes:
        self._file.close()
        return _marked_gregorian(self._drain.take())


READER, LAYOUT, ENCODER = OrcReader, OrcLayout, OrcEncoder


def _with_local_times(schema: pa.Schema, kind: pa.DataType) -> pa.Schema:
    """Give this type to Spark's `timestamp_ntz`, which it stores as a number of microseconds."""

    def change(field: pa.Field) -> pa.Field:
        is_marked = (field.metadata or {}).get(b"spark.sql.catalyst.type") == b"timestamp_ntz"
        is_time = is_marked and field.type in (pa.int64(), _LOCAL_TIME)
        return field.with_type(kind if is_time else arrays.with_fields(field.type, change))

    return pa.schema(map(change, schema), schema.metadata)


def _writable(kind: pa.DataType) -> pa.DataType:
    """Give the type in which ORC stores a leaf."""
    if isinstance(kind, pa.BaseExtensionType):
        return arrays.with_leaves(kind.storage_type, _writable)
    kind = arrays.workable(arrays.value_type(kind))
    return pa.type_for_alias(_WIDER[str(kind)]) if str(kind) in _WIDER else kind


def _rebased(array: pa.Array, _: Path) -> pa.Array:
    """Mend Julian dates. The timestamps that can be read are all later than that calendar."""
    return calendars.rebased(array) if array.type == pa.date32() else array


def _owners(fields: list[pa.Field]) -> Iterator[str]:
    """Name the column that each type belongs to, in the order in which ORC numbers them.

    pyarrow fails on a name that is not UTF-8 only when asked for it, so ask at every depth.
    """
    for field in fields:
        kind = field.type.field(0).type if pa.types.is_map(field.type) else field.type
        inner = _owners([kind.field(index) for index in range(kind.num_fields)])
        yield from [field.name] * (1 + len(list(inner)))


# The tail of a file is in Protocol Buffers. These are paths of field numbers in orc_proto.proto.
_ROWS_OF_STRIPES, _KINDS, _STATISTICS = (2, 3, 5), (2, 4, 1), (2, 7)
_WRITER, _CALENDAR = (2, 9), (2, 11)
_TIME_BOUNDS = [(9, field) for field in (1, 2, 3, 4)]  # These begin at one type's statistics.
_STRUCT, _JULIAN, _GREGORIAN, _JAVA = 12, 1, 2, 0
_MOST_MILLISECONDS = 2**63 // 10**6


def _is_julian(tail: bytes) -> bool:
    """Tell the file's calendar. Java's writer had no other before it began to name one."""
    named = next(_values(tail, _CALENDAR), 0)
    return bool(named == _JULIAN or (not named and next(_values(tail, _WRITER), _JAVA) == _JAVA))


def _far_times(tail: bytes) -> Iterator[int]:
    """Number the types that have a timestamp which 64 bits of nanoseconds do not reach."""
    for number, column in enumerate(_values(tail, _STATISTICS)):
        zigzags = (bound for path in _TIME_BOUNDS for bound in _values(column, path))
        if any(zigzag >> 1 >= _MOST_MILLISECONDS for zigzag in zigzags):
            yield number


def _marked_gregorian(end: bytes) -> bytes:
    """Name the calendar in the last bytes of a compressed file, or Spark would take it as Julian.

    The footer gains a block that is not compressed. The postscript after it begins with its size.
    """
    start = len(end) - 1 - end[-1]
    size, rest = varints.read(end, start + 1)
    field = bytes([_CALENDAR[-1] << 3, _GREGORIAN])
    block = (len(field) << 1 | 1).to_bytes(3, "little") + field
    postscript = bytearray(end[start : start + 1])
    varints.append(postscript, size + len(block))
    postscript += end[rest:-1]
    return end[:start] + block + postscript + bytes([len(postscript)])


def _values(message: bytes, path: tuple[int, ...]) -> Iterator[Any]:
    """Yield the whole numbers, or the messages, at this path."""
    at = 0
    while at < len(message):
        head, at = varints.read(message, at)
        field, kind = divmod(head, 8)
        # Kind 0 is a number and 2 is a length and some bytes. The others are 8 or 4 bytes.
        number, at = varints.read(message, at) if kind in (0, 2) else (8 if kind == 1 else 4, at)
        value = message[at : at + number] if kind else number
        at += number if kind else 0
        if field == path[0] and not path[1:]:
            yield value
        elif field == path[0] and isinstance(value, bytes):
            yield from _values(value, path[1:])
