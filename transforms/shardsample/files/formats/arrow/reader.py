"""Reading a file whose chunks have known counts, so that rows can be fetched by their numbers.

A chunk is whatever a format can read by itself, such as a row group of Parquet. A scan reads only
the columns that the run names, or none. The rows that it chooses are deferred, and fetched whole
once the sample is known.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import accumulate

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from shardsample.files.columns.arrays import column_at
from shardsample.files.columns.names import Fields, Path, nested_paths
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.arrow.layout import ArrowLayout
from shardsample.files.formats.arrow.rows import pick, workable_table
from shardsample.files.formats.interface import Batch, Deferred, Ints, Origin, Reader, Rows, ToHold
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit

BATCH = 1 << 16


class ChunkReader(Reader):
    """The reader of every typed format.

    A subclass gives the count of each chunk, calls `narrow`, and decodes in `batches`. If it has a
    faster way to get at a few rows, it overrides `take`.
    """

    layout: ArrowLayout
    file_layout: ArrowLayout  # It has all of the file's columns.

    def __init__(self, split: FileSplit, query: Query, counts: Sequence[int]) -> None:
        self.split, self.query, self.origin = split, query, Origin(split.file)
        self.edges = list(accumulate(counts, initial=0))  # Each chunk's first row, and the end.

    @abstractmethod
    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        """Decode the rows of a chunk, with those columns or else with the layout's."""

    # The columns.

    def narrow(self, layout: ArrowLayout) -> None:
        """Take the file's whole layout. `self.layout` gets only the columns that are wanted."""
        self.file_layout, self.layout = layout, layout.narrowed(self.query)

    @property
    def kept(self) -> list[int]:
        """Give the positions in the file of the layout's own columns."""
        names = {*self.layout.columns}
        return [index for index, name in enumerate(self.file_layout.columns) if name in names]

    def folders_beside(self, columns: Sequence[str]) -> tuple[str, ...]:
        """List the folder columns that the file does not have itself."""
        own = {name.casefold() for name in columns}
        return tuple(name for name, _ in self.split.source.folders if name.casefold() not in own)

    def column_for(self, path: Path) -> str:
        """Name what `batches` must read to get this field: unless it can do better, a column."""
        return path[0]

    def may_lack(self) -> Sequence[str]:
        """List the named columns that are null if missing. `audit` sees that some file has them."""
        return self.query.named if self.file_layout.is_empty else self.query.optional

    @cached_property
    def fields(self) -> Fields:
        layout, source = self.file_layout, self.split.source
        folders = {name: value for name, value in source.folders if name in layout.folders}
        nested, optional = nested_paths(layout.sample_schema), self.may_lack()
        return Fields(self.query.named, layout.columns, folders, source.name, nested, optional)

    def arrow_schema(self) -> pa.Schema:
        return self.file_layout.sample_schema

    # Scanning.

    def counted(self) -> Batch | None:
        count = 0 if self.split.index else self.edges[-1]
        return self.batch(0, count, None, _Cursor(iter(()), 0).between, self._deferred)

    def read(self, skipped: Container[int] = ()) -> Iterator[Batch]:
        split, deferred = self.split, Deferred(self.split)
        paths = self.fields.paths.values() if self.query.named else ()
        columns = sorted(set(map(self.column_for, paths)))
        for chunk in range(self._first_chunk(split.index), self._first_chunk(split.index + 1)):
            if chunk not in skipped:
                whole = _Cursor(self.whole_rows(chunk), self.edges[chunk])
                for row, count, named in self._numbered(chunk, columns):
                    yield self.batch(row, count, named, whole.between, lambda _: deferred, chunk)

    def batch(
        self,
        first: int,
        count: int,
        named: "pa.RecordBatch | None",
        between: Callable[[int, int], pa.Table],
        defer: Callable[[Ints], ToHold] | None,
        chunk: int = 0,
    ) -> Batch:
        """Offer `count` rows from `first`, whose `named` columns have been read.

        `between` gives a range of whole rows. Without `defer`, chosen rows are taken at once.
        """

        def take(index: Ints) -> Rows:
            return self._records(len(index), lambda: pick(between(first, first + count), index))

        def columns() -> dict[str, pa.Array]:
            found = {name: column_at(named, path) for name, path in self.fields.paths.items()}
            return self.fields.with_constants(found, count)

        def error(index: int, problem: str) -> InputError:
            return InputError(f"{self.split.source.name}, row {first + index + 1}: {problem}")

        return Batch(first, count, defer or take, take, columns, error, chunk)

    def whole_rows(self, chunk: int) -> Iterator[pa.Table]:
        """Decode all the rows of a chunk, in the form that `take` gives."""
        for _, _, batch in self._numbered(chunk, None):
            yield workable_table(pa.Table.from_batches([batch]))

    def _first_chunk(self, piece: int) -> int:
        """Give the first chunk that belongs to this split of the file."""
        return (len(self.edges) - 1) * piece // self.split.pieces

    def _deferred(self, rows: Ints) -> NDArray[np.object_]:
        """Defer each row to the split that holds it, so that workers share a large file."""
        pieces = range(self.split.pieces)
        owners = [Deferred(dataclasses.replace(self.split, index=i)) for i in pieces]
        starts = [self.edges[self._first_chunk(i)] for i in pieces]
        return np.array(owners, object)[np.searchsorted(starts, rows, "right") - 1]

    def _numbered(
        self, chunk: int, columns: list[str] | None
    ) -> "Iterator[tuple[int, int, pa.RecordBatch | None]]":
        """Yield each batch of a chunk after its first row and its count. No columns cost no I/O."""
        row, end = self.edges[chunk : chunk + 2]
        if columns == [] or row == end:
            yield from ((at, min(BATCH, end - at), None) for at in range(row, end, BATCH))
            return
        for batch in self.batches(chunk, columns):
            yield row, batch.num_rows, batch
            row += batch.num_rows
        if row != end:
            raise InputError(
                f"{self.split.source.name}: the file is damaged: it does not hold as many rows "
                "as its own count says"
            )

    # Fetching.

    def fetch(self, rows: Ints) -> Rows:
        return self._records(len(rows), partial(self.take, rows))

    def take(self, rows: Ints) -> pa.Table:
        """Get the rows with these ascending numbers. Only their chunks are decoded."""
        parts = []
        for chunk in self.chunks_of(rows):
            last = rows[np.searchsorted(rows, self.edges[chunk + 1]) - 1]
            for row, count, batch in self._numbered(chunk, None):
                low, high = np.searchsorted(rows, [row, row + count])
                if high > low:
                    parts.append(pick(pa.Table.from_batches([batch]), rows[low:high] - row))
                if last < row + count:
                    break
        return pa.concat_tables(parts).combine_chunks()

    def blank(self, count: int) -> pa.Table:
        """Give what `take` would, if none of the file's own columns is wanted."""
        return pa.table({"": pa.nulls(count)})  # A table needs a column to have rows.

    def chunks_of(self, rows: Ints) -> list[int]:
        """List the chunks that hold these rows."""
        return sorted(set((np.searchsorted(self.edges, rows, "right") - 1).tolist()))

    def _records(self, count: int, read: Callable[[], pa.Table]) -> Rows:
        """Read some rows, if any column of the file is wanted, and add the folders' columns."""
        table = read() if self.layout.columns else self.blank(count)
        values = dict(self.split.source.folders)
        for name in self.layout.folders:
            table = table.append_column(name, pa.repeat(pa.scalar(values[name], "string"), count))
        return Rows(table)


@dataclasses.dataclass
class _Cursor:
    """Gives ranges of a chunk's whole rows, in order. Nothing is decoded until one is asked for."""

    tables: Iterator[pa.Table]
    row: int  # The number of the first row of `held`.
    held: list[pa.Table] = dataclasses.field(default_factory=list)

    def between(self, start: int, stop: int) -> pa.Table:
        while True:
            while self.held and self.row + len(self.held[0]) <= start:
                self.row += len(self.held.pop(0))
            if self.row + sum(map(len, self.held)) >= stop:
                return pa.concat_tables(self.held).slice(start - self.row, stop - start)
            self.held.append(next(self.tables))


def unreadable(file: str, part: str, title: str, problem: str) -> InputError:
    """Make the error for a part of a file that is not what the format of that title has there."""
    return InputError(
        f"{file}: cannot read {part}; the file is cut off, damaged or not {title} ({problem})"
    )


@contextmanager
def reading(
    file: str,
    part: str,
    title: str,
    errors: tuple[type[Exception], ...],
    longest: int | None = None,
) -> Iterator[None]:
    """Take these errors of a library to mean a damaged file, and quote so much of their text."""
    try:
        yield
    except InputError:
        raise
    except errors as error:
        raise unreadable(file, part, title, reason(error)[:longest]) from error
