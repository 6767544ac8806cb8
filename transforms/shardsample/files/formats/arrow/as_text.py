"""Writing typed rows as CSV, TSV or JSON Lines."""

import json
from typing import Any

import pyarrow as pa

from shardsample.files.formats.arrow import rows


def write(table: Any, kind: str) -> bytes:
    names = table.column_names
    if kind == "jsonl":
        values = zip(*map(_values, table.columns), strict=True)
        lines = (_json(dict(zip(names, row, strict=True))) + "\n" for row in values)
        return "".join(lines).encode()
    from pyarrow import csv

    sink = pa.BufferOutputStream()
    printable = pa.Table.from_arrays(list(map(_printable, table.columns)), names)
    csv.write_csv(printable, sink, csv.WriteOptions(delimiter="\t" if kind == "tsv" else ","))
    return bytes(sink.getvalue())


def _printable(column: Any) -> Any:
    kind = column.type
    # Arrow quotes every value of a text column, so leave numbers and dates as they are.
    if pa.types.is_decimal(kind) or (pa.types.is_primitive(kind) and kind != pa.float16()):
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowException:  # Nested values, or bytes that are not text.
        show = _json if pa.types.is_nested(kind) else _scalar
        return pa.array([v if v is None else show(v) for v in _values(column)], pa.string())


def _values(column: Any) -> Any:
    # Python's types hold neither nanoseconds nor years beyond 9999.
    kind = rows.with_leaves(column.type, lambda t: pa.string() if pa.types.is_temporal(t) else t)
    return (column if kind == column.type else column.cast(kind)).to_pylist()


def _scalar(value: Any) -> str:
    return value.hex() if isinstance(value, bytes) else str(value)


def _json(value: Any) -> str:
    # JSON has no NaN or Infinity, so those become text.
    plain = json.loads(json.dumps(value, default=_scalar), parse_constant=str)
    return json.dumps(plain, ensure_ascii=False)
