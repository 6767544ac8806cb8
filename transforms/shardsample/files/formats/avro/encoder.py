"""Writing Avro: records that are bytes already, or the rows of another format."""

import hashlib
import json
import zlib
from collections.abc import Iterator
from typing import Any

import fastavro
from fastavro.read import HEADER_SCHEMA, MAGIC, SYNC_SIZE

from shardsample.files.formats.arrow import rows
from shardsample.files.formats.avro import types
from shardsample.files.formats.avro.records import encoded
from shardsample.files.formats.interface import Encoder

_BLOCK_ROWS = 1000


class AvroEncoder(Encoder):
    """Given a schema, it takes tables of records' bytes. Otherwise any field may be null."""

    def __init__(self, format: str, schema: str | None = None) -> None:
        super().__init__(format)
        self._schema, self._is_encoded = schema, schema is not None
        self._columns: Any = None
        self._sync = b""

    def encode(self, table: Any) -> Iterator[bytes]:
        if self._columns is None:
            self._columns = rows.workable_schema(table.schema)
        table = rows.conform(table, self._columns)
        for first in range(0, max(table.num_rows, 1), _BLOCK_ROWS):
            records = self._records(table.slice(first, _BLOCK_ROWS))
            block = b"".join(records)
            if not self._sync:  # It comes from the content, so that equal samples are equal files.
                self._sync = hashlib.shake_128(block).digest(SYNC_SIZE)
                meta = {"avro.schema": str(self._schema).encode(), "avro.codec": b"deflate"}
                yield encoded(HEADER_SCHEMA, {"magic": MAGIC, "meta": meta, "sync": self._sync})
            if records:
                packed = zlib.compress(block, wbits=-15)
                yield encoded("long", len(records)) + encoded("bytes", packed) + self._sync

    def _records(self, table: Any) -> list[bytes]:
        if self._is_encoded:
            return list(table.column(0).to_pylist())
        schema, values = types.from_table(table)
        self._schema, parsed = json.dumps(schema), fastavro.parse_schema(schema)
        return [encoded(parsed, value) for value in values]
