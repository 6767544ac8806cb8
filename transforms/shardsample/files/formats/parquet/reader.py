"""Reading a Parquet file: its footer, and then either the pages or the row groups that were hit."""

import base64
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.columns import arrays
from shardsample.files.columns.names import Fields, Path
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.arrow.reader import BATCH, ChunkReader
from shardsample.files.formats.arrow.rows import conform, schema_of, workable_schema
from shardsample.files.formats.interface import Ints
from shardsample.files.formats.parquet import (
    annotations,
    counts,
    descriptions,
    footer,
    int96,
    sparse,
    thrift,
)
from shardsample.files.formats.parquet.calendar import Calendar, as_gregorian
from shardsample.files.formats.parquet.footer import File, Node
from shardsample.files.formats.parquet.layout import ParquetLayout
from shardsample.files.formats.parquet.thrift import Struct
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content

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
            super().__init__(split, query, counts.of_row_groups(self._metadata, self._footer))
            self.narrow(self._layout(file.schema_arrow))
        self._files: dict[tuple[str, ...], Any] = {}

    def column_for(self, path: Path) -> str:
        return ".".join(path)  # Only that leaf of a struct is read.

    def keep(self, kept: Sequence[int]) -> None:
        """Let whole rows have only the file's columns at these ascending positions."""
        self.layout = self.file_layout.rearranged(kept, {})

    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[Any]:
        with self._reading(f"row group {chunk}"):
            if columns:
                found = self._batches_of(chunk, columns, "us")
                if self._has_int96_keys():
                    found = map(int96.labelled, self._batches_of(chunk, columns, "ns"), found)
            else:
                kept = {*self.kept}
                leaves = [
                    leaf for leaf, owner in enumerate(self._owners_of_leaves) if owner in kept
                ]
                held = self._held_file.reader.iter_batches(BATCH // 4, [chunk], leaves, False)
                found = map(self._calendar.rebased, held)
            yield from found

    def bounds(self, names: Sequence[str]) -> tuple[int, Mapping[str, Any]]:
        paths = self.fields.paths
        return len(self.edges) - 1, self.bounds_of({n: paths[n] for n in names if n in paths})

    def bounds_of(self, paths: Mapping[str, Path]) -> Mapping[str, Any]:
        """By row group. Those of Julian dates are of no use, since they are of other days."""
        from shardsample.files.formats.parquet import statistics

        schema = schema_of(self.file_layout.schema)
        leaves = arrays.leaves(pa.struct(list(schema)))
        julian = {path for path, kind in leaves if self._calendar.changes(kind, path)}
        usable = {name: path for name, path in paths.items() if path not in julian}
        try:
            return statistics.bounds(self._metadata, schema, usable)
        except _DAMAGE:
            return {}

    def take(self, rows: Ints) -> Any:
        groups = self.chunks_of(rows)
        size = sum(self._metadata.row_group(group).total_byte_size for group in groups)
        count = sum(self.edges[group + 1] - self.edges[group] for group in groups)
        if size >= _SPARSE_BYTES and count >= _SPARSE_ROWS * len(rows):
            # If it is the pages that are damaged and not the index, the full read will say so.
            with suppress(*_DAMAGE):
                return self._take_by_pages(rows, groups)
        return super().take(rows)

    def _take_by_pages(self, rows: Ints, groups: list[int]) -> Any:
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
        table = self._calendar.rebased(sparse.take(self._content, tree, within, categories))
        return conform(table, workable_schema(table.schema))

    def _open_footer(self) -> Any:
        try:
            return footer.opened(footer.put_together(self._footer))
        except pa.ArrowException as error:
            # pyarrow 14 does not know the views in the Arrow schema that deltalake stores.
            if hasattr(pa, "string_view") or "Unrecognized type" not in str(error):
                raise
        self._footer = footer.without_arrow_schema(self._footer)
        return footer.opened(footer.put_together(self._footer))

    def _layout(self, schema: Any) -> ParquetLayout:
        given, held_schema = dict(self._metadata.metadata or {}), b""
        if given.pop(footer.HIDDEN_SCHEMA, None):
            schema = schema.with_metadata(given)
        tree = footer.parse(self._footer, 0, given)
        leaves = enumerate(footer.leaves(tree))
        self._int96 = {number for number, path in leaves if path[-1][Node.TYPE] == Node.INT96}
        if self._int96:
            file = footer.put_together(self._as_held(tree))
            held_schema = bytes(footer.opened(file).schema_arrow.serialize())
        pairs = descriptions.without_row_labels(given)
        if pairs != given:
            self.notes = [_LOST_INDEX]
            schema = schema.with_metadata(descriptions.without_row_labels(schema.metadata or {}))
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
            footer=tuple(
                pair for pair in as_gregorian(pairs).items() if pair[0] != footer.ARROW_SCHEMA
            ),
            held_schema=held_schema,
            marks=tuple(sorted(annotations.read(tree))),
        )
        self._calendar = Calendar.of(given, {*layout.int96.values()}, self._name)
        return layout

    def _as_held(self, tree: Struct) -> Struct:
        return int96.retype(tree, self._int96, Node.FIXED_BYTES) if self._int96 else tree

    @cached_property
    def fields(self) -> Fields:
        fields, times = super().fields, self.file_layout.int96.values()
        fields.times = {name for name, path in fields.paths.items() if path in times}
        return fields

    def _has_int96_keys(self) -> bool:
        """Tell whether INT96 timestamps are read only to group by, and so may come as labels."""
        query, times = self.query, self.fields.times if self._int96 else set()
        return bool(times) and times.isdisjoint(query.tested + query.ids + query.numbers)

    def _batches_of(self, chunk: int, columns: Sequence[str], unit: str) -> Iterator[Any]:
        """Read just these columns of a row group, with INT96 timestamps in this unit."""
        found = self._file_for(columns, unit).iter_batches(BATCH, [chunk], columns, False)
        return map(self._calendar.rebased, found)

    def _file_for(self, columns: Sequence[str], unit: str) -> Any:
        """To read just these. Text of few values is read far faster as a dictionary."""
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
    def _held_file(self) -> Any:
        if not self._int96:
            return self._open(self._metadata)
        tree = self._as_held(thrift.read(self._footer)[0])
        return self._open(footer.opened(footer.put_together(tree)).metadata)

    def _open(self, metadata: Any, **options: Any) -> Any:
        content = self._content
        # Arrow reads a file that it opened itself faster than one of Python's.
        file = pa.OSFile(os.fsencode(content.path)) if content.path else content.stream
        return pq.ParquetFile(file, metadata=metadata, pre_buffer=content.is_remote, **options)

    @contextmanager
    def _reading(self, part: str) -> Iterator[None]:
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
            raise InputError(
                f"{self._name}: cannot read {part}; the file is cut off, damaged or not Parquet "
                f"({reason(error)})"
            ) from error
