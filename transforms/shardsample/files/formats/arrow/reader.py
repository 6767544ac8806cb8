"""Reading a file whose chunks have known counts, so that rows can be fetched by their numbers.

A chunk is whatever a format can read by itself, such as a row group of Parquet.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Container, Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from shardsample.files.columns.arrays import column_at
from shardsample.files.columns.names import Fields, Path, nested_paths
from shardsample.files.errors import InputError
from shardsample.files.formats.arrow.layout import ArrowLayout
from shardsample.files.formats.arrow.rows import conform, pick, workable_schema
from shardsample.files.formats.interface import Batch, Ints, Origin, Reader, Rows
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit

BATCH = 1 << 16


class ChunkReader(Reader):
    """A subclass gives the count of each chunk, calls `narrow`, and decodes in `batches`."""

    layout: ArrowLayout

    def __init__(self, split: FileSplit, query: Query, counts: Sequence[int]) -> None:
        self.split, self.query, self.origin = split, query, Origin(split.file)
        self.edges = list(accumulate(counts, initial=0))

    @abstractmethod
    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[Any]:
        """The rows of a chunk as Arrow batches, with those columns or else with the layout's."""

    def narrow(self, layout: ArrowLayout) -> None:
        """Take the file's whole layout. `layout` gets only the columns that the query wants."""
        self.file_layout, self.layout = layout, layout.narrowed(self.query)

    @cached_property
    def file_layout(self) -> ArrowLayout:
        return self.layout

    @property
    def kept(self) -> list[int]:
        """The positions in the file of the layout's own columns."""
        names = {*self.layout.columns}
        return [index for index, name in enumerate(self.file_layout.columns) if name in names]

    def blank(self, count: int) -> Any:
        """What `take` would give, if none of the file's own columns is wanted."""
        return pa.table({"": pa.nulls(count)})  # A table needs a column to have rows.

    def column_for(self, path: Path) -> str:
        """What to ask `batches` for, to get this field: unless it can do better, a whole column."""
        return path[0]

    def folders_beside(self, columns: Sequence[str]) -> tuple[str, ...]:
        """The folder columns that the file does not have itself."""
        own = {name.casefold() for name in columns}
        return tuple(name for name, _ in self.split.source.folders if name.casefold() not in own)

    @cached_property
    def fields(self) -> Fields:
        layout, query, source = self.file_layout, self.query, self.split.source
        folders = {name: value for name, value in source.folders if name in layout.folders}
        nested, optional = nested_paths(layout.sample_schema), layout.may_lack(query)
        return Fields(query.named, layout.columns, folders, source.name, nested, optional)

    def arrow_schema(self) -> Any:
        return self.file_layout.sample_schema

    def counted(self) -> Batch:
        return self._batch(0, 0 if self.split.index else self.edges[-1], None, self._owners)

    def read(self, skipped: Container[int] = ()) -> Iterator[Batch]:
        split = self.split
        paths = self.fields.paths.values() if self.query.named else ()
        columns = sorted(set(map(self.column_for, paths)))
        for chunk in range(self._first_chunk(split.index), self._first_chunk(split.index + 1)):
            if chunk not in skipped:
                whole = _Cursor(self.whole_rows(chunk), self.edges[chunk])
                for row, count, stored in self._numbered(chunk, columns):
                    yield self._batch(row, count, stored, lambda _: split, whole, chunk)

    def whole_rows(self, chunk: int) -> Iterator[Any]:
        """The rows of a chunk as tables, in the form that `take` gives."""
        for _, _, batch in self._numbered(chunk, None):
            yield conform(pa.Table.from_batches([batch]), workable_schema(batch.schema))

    def fetch(self, rows: Ints) -> Rows:
        return self._with_folders(self.take(rows) if self.layout.columns else self.blank(len(rows)))

    def take(self, rows: Ints) -> Any:
        """A table of the rows with these ascending numbers. Only their chunks are decoded."""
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

    def chunks_of(self, rows: Ints) -> list[int]:
        return sorted(set((np.searchsorted(self.edges, rows, "right") - 1).tolist()))

    def _batch(
        self, row: int, count: int, stored: Any, cut: Any, whole: Any = None, chunk: int = 0
    ) -> Batch:
        def take(index: Ints) -> Any:
            if not self.layout.columns:
                return self._with_folders(self.blank(len(index)))
            return self._with_folders(pick(whole.between(row, row + count), index))

        def error(index: int, problem: str) -> InputError:
            return InputError(f"{self.split.source.name}, row {row + index + 1}: {problem}")

        return Batch(row, count, cut, take, partial(self._named, stored, count), error, chunk)

    def _named(self, stored: Any, count: int) -> dict[str, Any]:
        found = {name: column_at(stored, path) for name, path in self.fields.paths.items()}
        return self.fields.with_constants(found, count)

    def _with_folders(self, table: Any) -> Rows:
        values = dict(self.split.source.folders)
        for name in self.layout.folders:
            table = table.append_column(
                name, pa.repeat(pa.scalar(values[name], "string"), len(table))
            )
        return Rows(table)

    def _first_chunk(self, piece: int) -> int:
        return (len(self.edges) - 1) * piece // self.split.pieces

    def _owners(self, rows: Ints) -> Any:
        """The split that holds each row, so that workers share the fetching of a large file."""
        pieces = range(self.split.pieces)
        splits = np.array([dataclasses.replace(self.split, index=i) for i in pieces], object)
        starts = [self.edges[self._first_chunk(i)] for i in pieces]
        return splits[np.searchsorted(starts, rows, "right") - 1]

    def _numbered(self, chunk: int, columns: list[str] | None) -> Iterator[tuple[int, int, Any]]:
        """(first row, count, batch) through a chunk. With no columns, nothing is read."""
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


class _Cursor:
    """Ranges of a chunk's whole rows, in order. Nothing is decoded until one is asked for."""

    def __init__(self, tables: Iterator[Any], row: int) -> None:
        self._tables, self._row = tables, row
        self._held: list[Any] = []  # The first of these begins at `_row`.

    def between(self, start: int, stop: int) -> Any:
        while True:
            while self._held and self._row + len(self._held[0]) <= start:
                self._row += len(self._held.pop(0))
            if self._row + sum(map(len, self._held)) >= stop:
                return pa.concat_tables(self._held).slice(start - self._row, stop - start)
            self._held.append(next(self._tables))
