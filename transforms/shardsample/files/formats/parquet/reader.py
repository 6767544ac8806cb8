"""Reading a Parquet file: its footer, and then either the pages or the row groups that were hit.

An Arrow stream is read here too, since its rows are held and written as those of Parquet are.
"""

import base64
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.columns import arrays
from shardsample.files.columns.names import Fields, Path
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.arrow.reader import BATCH, ChunkReader, unreadable
from shardsample.files.formats.arrow.rows import conform, schema_of, workable_table
from shardsample.files.formats.interface import Batch, Ints
from shardsample.files.formats.parquet import footer, pages, thrift, times
from shardsample.files.formats.parquet.footer import File, Node
from shardsample.files.formats.parquet.layout import ParquetLayout, without_row_labels
from shardsample.files.formats.parquet.thrift import Struct
from shardsample.files.formats.parquet.times import Calendar, as_gregorian
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content

if TYPE_CHECKING:
    from shardsample.files.where import Bounds

# Going by pages has a cost for each column and each chosen row. It pays when the row groups that
# were hit have so many bytes, and so many rows for each chosen one.
_SPARSE_BYTES, _SPARSE_ROWS = 256 << 10, 100
# A text column with a dictionary of no more bytes has few values, and is unlikely to outgrow it.
_SMALL_DICTIONARY = 64 << 10
_DAMAGE = (pa.ArrowException, OSError, *thrift.ERRORS)
_LOST_INDEX = (
    "its pandas index is stored as a range, not as a column, so the sample does not have it; "
    "to keep it, write the file with to_parquet(index=True)"
)


class ParquetReader(ChunkReader):
    """Reads one Parquet file. Its INT96 timestamps are held as bytes, as `times` explains."""

    layout: ParquetLayout
    file_layout: ParquetLayout

    def __init__(
        self, content: Content, split: FileSplit, query: Query, arrow_schema: bool = True
    ) -> None:
        """Without `arrow_schema`, the types are Parquet's own, whatever an Arrow writer stored."""
        self._content, self._name = content, split.source.name
        with self._reading("its footer"):
            self._footer = footer.read(content)
            if not arrow_schema:
                self._footer = footer.without_arrow_schema(self._footer)
            file = self._open_footer()
            self._metadata = file.metadata
            super().__init__(split, query, footer.row_counts(self._metadata, self._footer))
            self.narrow(self._layout(file.schema_arrow))
        self._files: dict[tuple[str, ...], pq.ParquetFile] = {}

    def column_for(self, path: Path) -> str:
        return ".".join(path)  # Only that leaf of a struct is read.

    def keep(self, kept: Sequence[int]) -> None:
        """Let whole rows have only the file's columns at these ascending positions."""
        self.layout = self.file_layout.rearranged(kept, {})

    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        with self._reading(f"row group {chunk}"):
            if columns:
                found = self._batches_of(chunk, columns, "us")
                if self._has_int96_keys():
                    found = map(times.labelled, self._batches_of(chunk, columns, "ns"), found)
            else:
                kept = {*self.kept}
                leaves = [
                    leaf for leaf, owner in enumerate(self._owners_of_leaves) if owner in kept
                ]
                held = self._held_file.reader.iter_batches(BATCH // 4, [chunk], leaves, False)
                found = map(self._calendar.rebased, held)
            yield from found

    def bounds(self, names: Sequence[str]) -> tuple[int, Mapping[str, "Bounds"]]:
        paths = self.fields.paths
        return len(self.edges) - 1, self.bounds_of({n: paths[n] for n in names if n in paths})

    def bounds_of(self, paths: Mapping[str, Path]) -> Mapping[str, "Bounds"]:
        """Give bounds by row group. Julian dates get none, since theirs are of other days."""
        from shardsample.files.formats.parquet import statistics

        schema = schema_of(self.file_layout.schema)
        leaves = arrays.leaves(pa.struct(list(schema)))
        julian = {path for path, kind in leaves if self._calendar.changes(kind, path)}
        usable = {name: path for name, path in paths.items() if path not in julian}
        try:
            return statistics.bounds(self._metadata, schema, usable)
        except _DAMAGE:
            return {}

    def take(self, rows: Ints) -> pa.Table:
        groups = self.chunks_of(rows)
        size = sum(self._metadata.row_group(group).total_byte_size for group in groups)
        count = sum(self.edges[group + 1] - self.edges[group] for group in groups)
        if size >= _SPARSE_BYTES and count >= _SPARSE_ROWS * len(rows):
            # If it is the pages that are damaged and not the index, the full read will say so.
            with suppress(*_DAMAGE):
                return self._take_by_pages(rows, groups)
        return super().take(rows)

    def _take_by_pages(self, rows: Ints, groups: list[int]) -> pa.Table:
        """Fetch rows by their pages, or raise if the file does not allow that."""
        parts = np.split(rows, np.searchsorted(rows, [self.edges[g] for g in groups[1:]]))
        within = {g: part - self.edges[g] for g, part in zip(groups, parts, strict=True)}
        held = schema_of(self.file_layout.held_schema or self.file_layout.schema)
        schema = pa.schema([held.field(index) for index in self.kept])
        categories = {field.name.encode() for field in schema if "dictionary<" in str(field.type)}
        pairs, kept = dict(self._metadata.metadata or {}), {*self.kept}
        is_whole = len(kept) == len(self.file_layout.columns)
        if not is_whole and footer.ARROW_SCHEMA in pairs:  # It is matched to the columns by place.
            pairs[footer.ARROW_SCHEMA] = base64.b64encode(schema.serialize())
        tree = self._as_held(footer.parse(self._footer, groups[-1] + 1, pairs))
        tree = tree if is_whole else footer.only(tree, kept)
        table = self._calendar.rebased(pages.take(self._content, tree, within, categories))
        return workable_table(table)

    def _open_footer(self) -> pq.ParquetFile:
        """Let pyarrow parse the footer."""
        try:
            return footer.opened(footer.put_together(self._footer))
        except pa.ArrowException as error:
            # pyarrow 14 does not know the views in the Arrow schema that deltalake stores.
            if hasattr(pa, "string_view") or "Unrecognized type" not in str(error):
                raise
        self._footer = footer.without_arrow_schema(self._footer)
        return footer.opened(footer.put_together(self._footer))

    def _layout(self, schema: pa.Schema) -> ParquetLayout:
        """Make the file's layout, and note what the reading of its rows will need."""
        given, held_schema = dict(self._metadata.metadata or {}), b""
        if given.pop(footer.HIDDEN_SCHEMA, None):
            schema = schema.with_metadata(given)
        tree = footer.parse(self._footer, 0, given)
        leaves = enumerate(footer.leaves(tree))
        self._int96 = {number for number, path in leaves if path[-1][Node.TYPE] == Node.INT96}
        if self._int96:
            file = footer.put_together(self._as_held(tree))
            held_schema = bytes(footer.opened(file).schema_arrow.serialize())
        pairs = without_row_labels(given)
        if pairs != given:
            self.notes = [_LOST_INDEX]
            schema = schema.with_metadata(without_row_labels(schema.metadata or {}))
        for node in tree[File.SCHEMA][1:]:
            node[Node.NAME].decode()  # pyarrow would fail on a bad name only when it is shown.
        if schema.metadata:
            schema = schema.with_metadata(as_gregorian(schema.metadata))
        self._owners_of_leaves = footer.leaf_owners(tree)
        layout = ParquetLayout(
            self.split.file,
            self._name,
            "parquet",
            columns=tuple(schema.names),
            folders=self.folders_beside(schema.names),
            schema=bytes(schema.serialize()),
            is_empty=not self.edges[-1],
            pairs=tuple(
                pair for pair in as_gregorian(pairs).items() if pair[0] != footer.ARROW_SCHEMA
            ),
            held_schema=held_schema,
            marks=footer.marks_of(tree),
        )
        self._calendar = Calendar.of(given, {*layout.int96.values()}, self._name)
        return layout

    def _as_held(self, tree: Struct) -> Struct:
        """Make a footer say that its INT96 timestamps are bytes."""
        return times.retype(tree, self._int96, Node.FIXED_BYTES) if self._int96 else tree

    @cached_property
    def fields(self) -> Fields:
        fields, int96 = super().fields, self.file_layout.int96.values()
        fields.times = {name for name, path in fields.paths.items() if path in int96}
        return fields

    def _has_int96_keys(self) -> bool:
        """Tell whether INT96 timestamps are read only to group by, and so may come as labels."""
        query, named = self.query, self.fields.times if self._int96 else set()
        return bool(named) and named.isdisjoint(query.tested + query.ids + query.numbers)

    def _batches_of(
        self, chunk: int, columns: Sequence[str], unit: str
    ) -> Iterator[pa.RecordBatch]:
        """Read just these columns of a row group, with INT96 timestamps in this unit."""
        found = self._file_for(columns, unit).iter_batches(BATCH, [chunk], columns, False)
        return map(self._calendar.rebased, found)

    def _file_for(self, columns: Sequence[str], unit: str) -> pq.ParquetFile:
        """Open the file to read just these. Text of few values is far faster as a dictionary."""
        if (key := (unit, *columns)) not in self._files:
            schema, metadata = schema_of(self.file_layout.schema), self._metadata
            group = metadata.row_group(int(np.argmax(np.diff(self.edges))))
            few = [
                leaf
                for leaf, field in enumerate(map(schema.field, self._owners_of_leaves))
                if field.name in columns
                and str(field.type) in ("string", "large_string", "string_view")
                and (start := (chunk := group.column(leaf)).dictionary_page_offset)
                and chunk.data_page_offset - start <= _SMALL_DICTIONARY
            ]
            options = {"read_dictionary": few, "coerce_int96_timestamp_unit": unit}
            self._files[key] = self._open(metadata, **options)
        return self._files[key]

    @cached_property
    def _held_file(self) -> pq.ParquetFile:
        """Open the file to read whole rows, as they are held."""
        if not self._int96:
            return self._open(self._metadata)
        tree = self._as_held(thrift.read(self._footer)[0])
        return self._open(footer.opened(footer.put_together(tree)).metadata)

    def _open(self, metadata: pq.FileMetaData, **options: object) -> pq.ParquetFile:
        """Open the file under this footer."""
        content = self._content
        # Arrow reads a file that it opened itself faster than one of Python's.
        file = pa.OSFile(content.path) if content.path else content.stream
        return pq.ParquetFile(file, metadata=metadata, pre_buffer=content.is_remote, **options)

    @contextmanager
    def _reading(self, part: str) -> Iterator[None]:
        """Turn the errors of reading this part into ones that name the file."""
        try:
            yield
        except (MemoryError, InputError):
            raise
        except UnicodeDecodeError as error:
            name = bytes(error.object)[:80]
            raise InputError(f"{self._name}: a name in it is not UTF-8: {name!r}") from None
        except _DAMAGE as error:
            if "Expected all lists to be of size" in str(error):
                raise InputError(
                    f"{self._name}: a list of fixed size is null in {part}, and pyarrow cannot "
                    "read that; leave its column out with --columns, or store it as a plain list"
                ) from error
            raise unreadable(self._name, part, "Parquet", reason(error)) from error


class StreamReader(ChunkReader):
    """Reads an Arrow stream as one chunk, whose count is unknown and which cannot be read again."""

    def __init__(self, stream: pa.RecordBatchReader, split: FileSplit, query: Query) -> None:
        super().__init__(split, query, ())
        self._stream, self._name = stream, split.source.name
        self._schema = schema = pa.schema(map(_decoded, stream.schema), stream.schema.metadata)
        if schema.metadata:
            schema = schema.with_metadata(without_row_labels(schema.metadata))
        names, data = tuple(schema.names), bytes(schema.serialize())
        self.narrow(ParquetLayout(split.file, self._name, "parquet", names, schema=data))
        self._kept = sorted(self.file_layout.positions(query.columns))

    def may_lack(self) -> Sequence[str]:
        return ()  # No other file can have them.

    def arrow_schema(self) -> pa.Schema:
        return self._stream.schema

    def counted(self) -> None:
        return None

    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        """Give the rows with all their columns, which are in memory already."""
        for large in batches_of(self._stream, self._name):
            for start in range(0, large.num_rows, BATCH):
                piece = pa.Table.from_batches([large.slice(start, BATCH)])
                yield from conform(piece, self._schema).to_batches()

    def read(self, skipped: Container[int] = ()) -> Iterator[Batch]:
        first = 0
        for rows in () if 0 in skipped else self.batches(0, None):
            yield self.batch(first, len(rows), rows, partial(self._whole, rows), defer=None)
            first += len(rows)

    def _whole(self, rows: pa.RecordBatch, start: int, stop: int) -> pa.Table:
        return pa.Table.from_batches([rows]).select(self._kept)


def _decoded(field: pa.Field) -> pa.Field:
    """Give a field that is run-end encoded the type of its values, which Arrow can compute with."""
    is_encoded = "run_end_encoded<" in str(field.type)
    return field.with_type(arrays.workable(field.type)) if is_encoded else field


def batches_of(stream: pa.RecordBatchReader, name: str) -> Iterator[pa.RecordBatch]:
    """Yield the batches of a stream. Errors of whoever takes them do not pass through here."""
    with reading(name):
        for batch in stream:  # noqa: UP028 (`yield from` would close a stream that is dropped.)
            yield batch


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn the failure of a stream into an error that names it."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name}: cannot read its rows: {reason(error)}") from error
