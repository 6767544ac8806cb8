"""Reading a Parquet file's footer, and its row groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.core.strata import Ints
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.arrow.reader import BATCH, ChunkReader
from shardsample.files.formats.names import Path
from shardsample.files.formats.parquet import int96, with_duckdb
from shardsample.files.formats.parquet.layout import ParquetLayout
from shardsample.files.formats.request import Request
from shardsample.files.splits import Split
from shardsample.files.storage.content import Content

# Below so many bytes to decode, starting DuckDB costs more than it saves.
_DUCKDB_FROM = 48 << 20


class ParquetReader(ChunkReader):
    layout: ParquetLayout

    def __init__(self, content: Content, split: Split, request: Request) -> None:
        self._content, self._name = content, split.source.name
        with self._reading("its footer"):
            self._reader = self._open()
            metadata = self._reader.metadata
            # The footer's own total is wrong in some writers' files; the row groups are right.
            counts = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
            self._schema = self._reader.schema_arrow
            leaves = [metadata.schema.column(i) for i in range(metadata.num_columns)]
            stamps = tuple(i for i, leaf in enumerate(leaves) if leaf.physical_type == "INT96")
            self._row_reader = (
                self._open(int96.as_fixed_bytes(metadata)) if stamps else self._reader
            )
        super().__init__(split, request, counts)
        self.layout = ParquetLayout(
            split.file,
            self._name,
            "parquet",
            columns=tuple(self._schema.names),
            folders=self.folders_beside(self._schema.names),
            schema=bytes(self._schema.serialize()),
            footer=tuple(
                pair for pair in (metadata.metadata or {}).items() if pair[0] != b"ARROW:schema"
            ),
            int96=stamps,
            held_schema=bytes(self._row_reader.schema_arrow.serialize()) if stamps else b"",
        )

    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[Any]:
        with self._reading(f"row group {chunk}"):
            reader, size = (self._reader, BATCH) if columns else (self._row_reader, BATCH // 4)
            yield from reader.iter_batches(size, [chunk], columns, use_threads=False)

    def column_for(self, path: Path) -> str:
        return ".".join(path)  # Only that leaf of a struct is read.

    def take(self, rows: Ints) -> Any:
        groups, path = self.chunks_of(rows), self._content.path
        size = sum(self._reader.metadata.row_group(group).total_byte_size for group in groups)
        sparse = len(rows) * 1000 < sum(self.edges[g + 1] - self.edges[g] for g in groups)
        table = None
        if path and sparse and size >= _DUCKDB_FROM and not self.layout.int96:
            table = with_duckdb.fetch(path, rows, self._schema)
        return super().take(rows) if table is None else table

    def _open(self, metadata: Any = None) -> Any:
        content = self._content
        # Arrow reads a file that it opened itself faster than one of Python's.
        file = pa.OSFile(content.path) if content.path else content.stream
        return pq.ParquetFile(file, metadata=metadata, pre_buffer=content.is_remote)

    @contextmanager
    def _reading(self, part: str) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{self._name}: cannot read {part}; the file is cut off, damaged or not Parquet "
                f"({reason(error)})"
            ) from error
