"""Reading a table's data file as its live rows, in the table's columns.

Delta and Iceberg store deletion vectors alike, as 64-bit Roaring bitmaps. They are decoded here,
with NumPy, so that workers need no further library.
"""

import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from shardsample.files import storage
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.arrow.reader import BATCH, ChunkReader
from shardsample.files.formats.interface import Ints
from shardsample.files.formats.parquet.layout import ParquetLayout
from shardsample.files.formats.parquet.reader import ParquetReader
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.tables import schema
from shardsample.files.tables.log import DataFile, DeletionVector, TableColumn
from shardsample.files.where import Bounds

_MAGIC = b"\xd1\xd3\x39\x64"
_WITHOUT_RUNS, _WITH_RUNS = 12346, 12347


class TableReader(ChunkReader):
    """A reader of one data file, in which only live rows have numbers.

    The file is not opened while the log says enough.
    """

    def __init__(self, file: DataFile, split: FileSplit, query: Query, cleanup: ExitStack) -> None:
        self._file, self._cleanup, self.split, self.query = file, cleanup, split, query
        snapshot = file.snapshot
        self._columns = {column.field.name: column for column in snapshot.columns}
        names, fields = tuple(self._columns), snapshot.schema
        self.narrow(ParquetLayout(split.file, snapshot.name, "parquet", names, schema=fields))
        self._wanted = [self._columns[name] for name in self.layout.columns]
        named = (self._columns.get(name) for name in query.named)
        needs_values = query.whole or any(column is None or column.is_stored for column in named)
        # A writer that does not count may say 0, and such a file would never be hit and checked.
        self._has_row_groups = not file.is_stand_in and (needs_values or not file.rows)
        if self._has_row_groups:
            edges = np.array(self._parquet.edges)
            counts = np.diff(edges - np.searchsorted(self._deleted, edges)).tolist()
        elif 0 <= file.deleted <= (rows := file.rows or 0):
            counts = [rows - file.deleted]
        else:
            raise self._mismatch(f"the log deletes {file.deleted:,} of its {rows:,} rows")
        super().__init__(split, query, counts)

    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        wanted = [self._columns[name] for name in columns] if columns else self._wanted
        if not (stored := self._positions(wanted)):
            count = self.edges[chunk + 1] - self.edges[chunk]
            for done in range(0, count, BATCH):
                yield self._converted(None, wanted, min(BATCH, count - done))
            return
        parquet, deleted = self._parquet, self._deleted
        names = [self._stored[index].name for index in stored] if columns else None
        row = parquet.edges[chunk]
        for batch in parquet.batches(chunk, names):
            count = batch.num_rows
            converted = self._converted(batch, wanted, count)
            low, high = np.searchsorted(deleted, [row, row + count])
            if high > low:
                converted = converted.take(np.delete(np.arange(count), deleted[low:high] - row))
            row += count
            yield converted

    def bounds(self, names: Sequence[str]) -> tuple[int, Mapping[str, Bounds]]:
        """Give each row group's bounds. Its deleted rows count too, which only widens them."""
        count, paths = len(self.edges) - 1, {}
        found: dict[str, Bounds] = {}
        for name, path in self.fields.paths.items():
            if name in names and count:
                column = self._columns[path[0]]
                if self._position(column) is None:
                    values = self._converted(None, [column], count).column(0)
                    if not path[1:]:
                        found[name] = Bounds.exactly(values)
                elif self._has_row_groups:
                    with self._converting():
                        paths[name] = schema.stored_path(column, path[1:], self._stored)
        if paths := {name: path for name, path in paths.items() if path}:
            found |= self._parquet.bounds_of(paths)
        return count, found

    def file_rows(self, rows: Ints) -> Ints:
        """Turn numbers among the live rows into numbers among all the rows of the file."""
        if not self._file.deletes and not self._file.deleted:
            return rows
        return rows + np.searchsorted(self._live_before, rows, "right")

    def take(self, rows: Ints) -> pa.Table:
        if not self._positions(self._wanted):
            return pa.Table.from_batches([self._converted(None, self._wanted, len(rows))])
        batches = self._parquet.take(self.file_rows(rows)).to_batches()
        return pa.Table.from_batches([self._converted(b, self._wanted, len(b)) for b in batches])

    @cached_property
    def _parquet(self) -> ParquetReader:
        """Open the file, check it against the log, and keep only the columns that are wanted."""
        content = self._cleanup.enter_context(storage.open_content(self._file))
        # The table says what the types are, and pyarrow fails on some that a writer may store.
        parquet = ParquetReader(content, self.split, Query(), arrow_schema=False)
        if self._file.rows not in (None, found := parquet.edges[-1]):
            raise self._mismatch(f"it has {found:,} rows, and the log says {self._file.rows:,}")
        if len(self._wanted) < len(self._columns):
            stored = list(parquet.file_layout.sample_schema)
            with self._converting():
                kept = {schema.position(column, stored) for column in self._wanted}
            parquet.keep(sorted(index for index in kept if index is not None))
        return parquet

    @cached_property
    def _stored(self) -> list[pa.Field]:
        return list(self._parquet.file_layout.sample_schema)

    @cached_property
    def _deleted(self) -> Ints:
        """Read the ascending numbers of the deleted rows, and check them against the log."""
        deletes, total = self._file.deletes, self._parquet.edges[-1]
        try:
            rows = (
                np.frombuffer(deletes, "<i8")
                if isinstance(deletes, bytes)
                else _read_vector(deletes)
            )
        except InputError:
            raise
        except ValueError as error:
            problem = f"cannot read its deletion vector: {reason(error)}"
            raise InputError(f"{self._file.name}: {problem}") from None
        if len(rows) != self._file.deleted or (np.diff(rows, prepend=-1, append=total) < 1).any():
            raise self._mismatch(f"its deletes are not {self._file.deleted:,} of its rows")
        return rows

    @cached_property
    def _live_before(self) -> Ints:
        """Count the live rows that come before each deleted one."""
        return self._deleted - np.arange(len(self._deleted))

    def _positions(self, wanted: Sequence[TableColumn]) -> list[int]:
        """Find the places in the file of those wanted columns that it stores."""
        return [index for index in map(self._position, wanted) if index is not None]

    def _position(self, column: TableColumn) -> int | None:
        with self._converting():
            return schema.position(column, self._stored) if column.is_stored else None

    def _converted(
        self, batch: pa.RecordBatch, wanted: Sequence[TableColumn], count: int
    ) -> pa.RecordBatch:
        """Make `count` rows of the wanted columns. The batch is None if it would have none."""
        arrays, constants = [], self._file.constants
        with self._converting():
            for column in wanted:
                if (index := self._position(column)) is None:
                    arrays.append(schema.absent(column, constants, count))
                else:
                    stored = self._stored[index]
                    array = batch.column(stored.name)
                    arrays.append(schema.convert(array, stored.type, column, constants))
        return pa.RecordBatch.from_arrays(arrays, schema=pa.schema([c.field for c in wanted]))

    @contextmanager
    def _converting(self) -> Iterator[None]:
        """Report a failure to find or convert a column as a file that does not fit."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except (ValueError, KeyError, pa.ArrowException) as error:
            raise self._mismatch(reason(error)) from error

    def _mismatch(self, problem: str) -> InputError:
        table = self._file.snapshot.name
        return InputError(f"{self._file.name}: the file does not fit the table {table}: {problem}")


def _read_vector(vector: DeletionVector) -> Ints:
    """Read the numbers of the deleted rows, or raise ValueError if the vector is damaged."""
    if isinstance(vector.place, bytes):
        return decode_bitmap(vector.place)
    if (version := storage.current_version(vector.place)) is None:
        raise ValueError(f"{vector.place} is missing")
    file = storage.Source(vector.place, vector.place, storage.size_in(version), version)
    with storage.open_content(file) as content:
        [stored] = content.read_ranges([(vector.offset, vector.offset + vector.size)])
    data = bytes(stored[4:-4])
    if stored != struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data)):
        raise ValueError(f"its checksum in {vector.place} is wrong")
    return decode_bitmap(data)


def decode_bitmap(data: bytes) -> Ints:
    """List the numbers in a portable Roaring bitmap, or raise ValueError if it is not one."""
    if not data.startswith(_MAGIC):
        raise ValueError("it is not a portable Roaring bitmap")
    at = len(_MAGIC)

    def take(kind: str, count: int = 1) -> Ints:
        nonlocal at
        values = np.frombuffer(data, kind, count, at)
        at += values.nbytes
        return values.astype(np.int64)

    parts = [np.zeros(0, np.int64)]
    for _ in range(take("<i8")[0]):
        high, cookie = take("<u4", 2).tolist()
        if cookie & 0xFFFF == _WITH_RUNS:
            count = (cookie >> 16) + 1
            is_runs = _bits(take("u1", (count + 7) // 8))
        elif cookie == _WITHOUT_RUNS:
            count, is_runs = int(take("<u4")[0]), None
        else:
            raise ValueError("it is not a portable Roaring bitmap")
        heads = take("<u2", 2 * count).reshape(-1, 2).tolist()
        if is_runs is None or count >= 4:
            take("<u4", count)  # Where each container starts, which reading them in order tells.
        for index, (key, last) in enumerate(heads):  # A container holds `last + 1` values.
            if is_runs is not None and is_runs[index]:
                starts, extras = take("<u2", 2 * int(take("<u2")[0])).reshape(-1, 2).T
                lengths = extras + 1
                if lengths.sum() != last + 1:
                    raise ValueError("its runs do not add up")
                low = np.repeat(starts - lengths.cumsum() + lengths, lengths) + np.arange(last + 1)
            elif last >= 4096:
                low = np.flatnonzero(_bits(take("u1", 8192)))
            else:
                low = take("<u2", last + 1)
            parts.append(low + ((high & 0x7FFFFFFF) << 32 | key << 16))
    return np.concatenate(parts)


def _bits(octets: Ints) -> NDArray[np.uint8]:
    """Unpack bytes into their bits, the lowest first."""
    return np.unpackbits(octets.astype(np.uint8), bitorder="little")
