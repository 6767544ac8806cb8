"""What a Parquet file has besides its Arrow schema, and writing a sample that keeps it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.formats.arrow import rows
from shardsample.files.formats.arrow.layout import ArrowLayout
from shardsample.files.formats.arrow.rows import Row
from shardsample.files.formats.parquet import footers, int96


@dataclasses.dataclass(frozen=True)
class ParquetLayout(ArrowLayout):
    footer: tuple[tuple[bytes, bytes], ...] = ()  # The footer's keys and values.
    int96: tuple[int, ...] = ()  # The leaf columns that are INT96 timestamps.
    held_schema: bytes = b""  # If there are any: the schema with those as 12 bytes.

    @property
    def item_schema(self) -> Any:
        return self.with_folders(self.held_schema or self.schema)

    def join(self, later: Self) -> Self:
        self.require_same_columns(later, "schema")
        if self.int96 != later.int96:
            raise self.differs(later, "schema (only one stores its timestamps as INT96)")
        return super().join(later)

    def table(self, items: Sequence[Row]) -> Any:
        """The rows as a table in which INT96 values are times."""
        return int96.read(self._file(items)) if self.int96 else super().table(items)

    def write(self, items: Sequence[Row], format: str) -> bytes:
        return self._file(items) if format == self.format else super().write(items, format)

    def _file(self, items: Sequence[Row]) -> bytes:
        table, schema = rows.gather(items, self.item_schema), self.sample_schema
        for index, field in enumerate(schema):
            if pa.types.is_dictionary(field.type):
                values = max((len(chunk.dictionary) for chunk in table[index].chunks), default=0)
                if values >= 2 ** (field.type.index_type.bit_width - 1):
                    schema = schema.set(index, table.field(index))
        sink = pa.BufferOutputStream()
        table = table.replace_schema_metadata(dict(self.footer))
        # Statistics of INT96 held as bytes would not be in the order of time.
        pq.write_table(table, sink, write_statistics=not self.int96)
        file = int96.restored(bytes(sink.getvalue()), self.int96)
        # Views are stored as plain strings are, and pyarrow cannot write them inside a struct.
        return footers.with_arrow_schema(file, schema)
