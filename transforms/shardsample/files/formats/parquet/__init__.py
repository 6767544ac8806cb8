"""Parquet. Rows are chosen from the counts in the footer, and only those rows are fetched."""

from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.formats.parquet.layout import ParquetLayout
from shardsample.files.formats.parquet.reader import ParquetReader

READER, LAYOUT = ParquetReader, ParquetLayout


def write_table(table: Any, format: str) -> bytes:
    pq.write_table(table, sink := pa.BufferOutputStream())
    return bytes(sink.getvalue())
