"""Carrying Parquet's INT96 timestamps, which Spark and Impala write, without changing a bit.

No Arrow type holds both their range and their nanoseconds: pyarrow silently wraps the year 9999.
But INT96 is stored just like 12 fixed bytes. So the footer is made to say that while rows are read
and written, and is put right at the end.
"""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.formats.parquet import footers

_LEAF_TYPE, _LEAF_LENGTH, _CHUNK_TYPE = (2, 1), (2, 2), (4, 1, 3, 1)
_INT96, _FIXED, _TWELVE = b"\x06", b"\x0e", b"\x18"  # 3, 7 and 12 as zigzag integers


def as_fixed_bytes(metadata: Any) -> Any:
    """This metadata, with every INT96 column described as 12 fixed bytes."""
    sink = pa.BufferOutputStream()
    metadata.write_metadata_file(sink)
    file = sink.getvalue().to_pybytes()
    edits, is_int96 = [], False
    for path, start, end in footers.fields(file):
        if path in (_LEAF_TYPE, _CHUNK_TYPE) and (is_int96 := file[start:end] == _INT96):
            # A leaf also gets field 2, the length. Field 1 is then given again, because the
            # number of the field that follows is stored relative to it.
            length = b"\x15" + _TWELVE + b"\x05\x02" + _FIXED if path == _LEAF_TYPE else b""
            edits.append((start, end, _FIXED + length))
        elif path == _LEAF_LENGTH and is_int96:
            edits.append((start, end, _TWELVE))
    return pq.read_metadata(pa.BufferReader(footers.edited(file, edits)))


def restored(file: bytes, leaves: Sequence[int]) -> bytes:
    """The same file, in which these leaf columns are INT96 again."""
    fields = list(footers.fields(file))
    types = [field for field in fields if field[0] == _LEAF_TYPE]
    width = len(types)
    types += [field for field in fields if field[0] == _CHUNK_TYPE]
    edits = [(a, b, _INT96) for i, (_, a, b) in enumerate(types) if i % width in leaves]
    return footers.edited(file, edits)


def read(file: bytes) -> Any:
    """A table with nanoseconds where they reach, and microseconds in the other columns."""
    table = pq.ParquetFile(pa.BufferReader(file)).read()
    wide = pq.ParquetFile(pa.BufferReader(file), coerce_int96_timestamp_unit="us").read()
    for index, field in enumerate(table.schema):
        try:
            wide.column(index).cast(field.type)
        except pa.ArrowInvalid:
            table = table.set_column(index, wide.field(index), wide.column(index))
    return table
