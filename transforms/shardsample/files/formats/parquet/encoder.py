"""Writing Parquet, a row group at a time, with a footer that keeps what Arrow would lose."""

import base64
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.formats.arrow import rows
from shardsample.files.formats.arrow.writer import Outlet
from shardsample.files.formats.interface import Encoder
from shardsample.files.formats.parquet import annotations, footer, int96, thrift
from shardsample.files.formats.parquet.footer import File, Node, Pair

# Arrow tries a dictionary on every column of every row group, and gives up when it has this size.
_DICTIONARY_BYTES = 128 << 10


class ParquetEncoder(Encoder):
    """`schema` is what the file is to be read as, and `pairs` are its footer's keys and values.

    Both are the first table's unless given. `int96` numbers the leaves that hold such timestamps.
    """

    def __init__(
        self,
        format: str,
        schema: Any = None,
        pairs: Mapping[bytes, bytes] | None = None,
        int96: Collection[int] = (),
        marks: annotations.Marks = (),
        compression: str = "snappy",
    ) -> None:
        super().__init__(format)
        self._schema, self._pairs, self._int96, self._marks = schema, pairs, int96, marks
        self._compression, self._outlet = compression, Outlet()
        self._file: Any = None
        self._categories: dict[int, Any] = {}  # Of the row group to come, for each narrow index.

    def begins_group(self, table: Any) -> bool:
        """Files may each have other categories, more in all than their index can number."""
        own = {index: _categories(table[index]) for index in self._narrow()}
        for index, values in own.items():
            both = pa.concat_arrays([self._categories.get(index, values), values]).unique()
            if len(both) > _capacity(self._schema.field(index).type):
                self._categories = own
                return True
            self._categories[index] = both
        return False

    def encode(self, table: Any) -> Iterator[bytes]:
        if self._schema is None:
            self._schema = table.schema
        # Views are stored as plain strings are, and pyarrow cannot write them inside a struct.
        table = rows.conform(table, rows.workable_schema(table.schema))
        for index, field in enumerate(table.schema):
            if pa.types.is_dictionary(field.type):  # A second dictionary would be written plain.
                table = table.set_column(index, field, table[index].unify_dictionaries())
        for index in self._narrow():
            if len(_categories(table[index])) > _capacity(self._schema.field(index).type):
                self._schema = self._schema.set(index, table.field(index))
        self._file = self._file or self._open(table.schema)
        self._file.write_table(table)
        yield self._outlet.drain()

    def finish(self) -> bytes:
        self._file.close()
        end = self._outlet.drain()
        start = len(end) - 8 - int.from_bytes(end[-8:-4], "little")
        tree, _ = thrift.read(end, start)
        int96.retype(tree, self._int96, Node.INT96)
        annotations.restore(tree, self._marks)
        for pair in tree[File.PAIRS]:
            if pair[Pair.KEY] == footer.ARROW_SCHEMA:
                pair[Pair.VALUE] = base64.b64encode(self._schema.serialize())
        return footer.put_together(tree, end[:start]).removeprefix(footer.MAGIC)

    def _open(self, schema: Any) -> Any:
        # Categories keep their order only while they are stored as a dictionary.
        has_categories = any("dictionary<" in str(field.type) for field in schema)
        return pq.ParquetWriter(
            self._outlet,
            schema if self._pairs is None else schema.with_metadata(self._pairs),
            compression=self._compression,
            # Statistics would be in the order of bytes, which is not that of times or of shapes.
            write_statistics=not (self._int96 or self._marks),
            dictionary_pagesize_limit=None if has_categories else _DICTIONARY_BYTES,
        )

    def _narrow(self) -> list[int]:
        """The columns of categories whose index has under 32 bits."""
        kinds = enumerate(field.type for field in self._schema or ())
        return [i for i, t in kinds if pa.types.is_dictionary(t) and t.index_type.bit_width < 32]


def _categories(column: Any) -> Any:
    dictionaries = [chunk.dictionary for chunk in column.chunks]
    return pa.chunked_array(dictionaries, column.type.value_type).unique()


def _capacity(kind: Any) -> int:
    return int(2 ** (kind.index_type.bit_width - pa.types.is_signed_integer(kind.index_type)) - 1)
