"""What a footer says of the values in each row group, where its writer is known to be right.

To read a row group costs time, but to skip one wrongly costs the sample. So the statistics of any
writer, version or type that is not listed here say nothing, and the rows are read.
"""

import json
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.columns.arrays import storage_type, value_type
from shardsample.files.columns.names import Path
from shardsample.files.where import Bounds

_UNITS = {"milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}
_Stored = bytes | float | None  # A bound is as its column stores it, or missing.
_INTEGERS = ("INT32", "INT64")
_BYTES = ("BYTE_ARRAY", "FIXED_LEN_BYTE_ARRAY")

# Writers keep statistics by how a value is stored, so dates and times count as integers.
_FAMILIES = {
    "BOOLEAN": "integer",
    "INT32": "integer",
    "INT64": "integer",
    "INT96": "integer",  # Only its counts of nulls are used.
    "FLOAT": "float",
    "DOUBLE": "float",
    "BYTE_ARRAY": "text",
    "FIXED_LEN_BYTE_ARRAY": "fixed",
}
# For each writer, the first version from which each family of types is believed. The manual has
# this table too. A writer that gives no version, as Polars 1 does, cannot be listed.
_BELIEVED_FROM: dict[str, dict[str, tuple[int, int]]] = {
    # This is Spark's. It compared bytes as signed before 1.10.
    "parquet-mr": dict.fromkeys(["integer", "text", "float", "decimal", "fixed"], (1, 10)),
    # Before 12, text that came from a dictionary had wrong bounds and counts (ARROW-12513,
    # GH-15042, GH-34106), and a file need not say which text that was.
    "parquet-cpp-arrow": dict.fromkeys(["integer", "float", "decimal", "fixed"], (4, 0))
    | {"text": (12, 0)},
    "DuckDB": dict.fromkeys(["integer", "text", "float", "decimal"], (1, 1)),
    # It compared decimals without their sign until 25.8.
    "ClickHouse": dict.fromkeys(["integer", "text", "float"], (24, 8)) | {"decimal": (25, 9)},
    "delta-rs": dict.fromkeys(["integer", "text", "float", "decimal"], (0, 18)),
    # It misorders decimals that are stored with varying lengths.
    "parquet-rs": dict.fromkeys(["integer", "text", "float"], (51, 0)),
    # In 2.0, the bounds of floats can leave out a page that has a NaN.
    "Polars": dict.fromkeys(["integer", "text", "decimal"], (2, 0)),
}
_WRITER = r"([\w-]+)(?: \(\w+\))? (?:version )?(?:v|py-)?(\d{1,9})\.(\d{1,9})"


def bounds(
    metadata: pq.FileMetaData, schema: pa.Schema, paths: Mapping[str, Path]
) -> dict[str, Bounds]:
    """Give the bounds in each row group of those named columns that hold one plain value a row.

    `schema` has the types that the columns are read as.
    """
    leaves = [metadata.schema.column(number) for number in range(metadata.num_columns)]
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    rows = pa.array([group.num_rows for group in groups], pa.int64())
    found = {}
    for name, path in paths.items():
        kind, dotted = _type_at(schema, path), ".".join(path)
        numbers = [
            n for n, leaf in enumerate(leaves) if (leaf.path, leaf.name) == (dotted, path[-1])
        ]
        if kind is None or len(numbers) != 1 or leaves[numbers[0]].max_repetition_level:
            continue
        leaf = leaves[numbers[0]]
        if not _is_believed(metadata.created_by or "", leaf):
            continue
        stats = [group.column(numbers[0]).statistics for group in groups]
        nulls = [s.null_count if s is not None and s.has_null_count else None for s in stats]
        # A writer may drop a long maximum and keep the minimum. pyarrow can give that as empty.
        ends = [
            (s.min_raw, s.max_raw)
            if s is not None and s.has_min_max and s.max_raw != b""
            else (None, None)
            for s in stats
        ]
        low, high = (_array([pair[side] for pair in ends], leaf, kind) for side in (0, 1))
        found[name] = Bounds(low, high, pa.array(nulls, pa.int64()), rows)
    return found


def _is_believed(created_by: str, leaf: pq.ColumnSchema) -> bool:
    """Tell whether this version of this writer is known to get such a column's statistics right."""
    if not (writer := re.match(_WRITER, created_by)):
        return False
    family = "decimal" if leaf.logical_type.type == "DECIMAL" else _FAMILIES[leaf.physical_type]
    first = _BELIEVED_FROM.get(writer[1], {}).get(family)
    return first is not None and (int(writer[2]), int(writer[3])) >= first


def _type_at(schema: pa.Schema, path: Path) -> "pa.DataType | None":
    """Give the type at a path, if there is just one such column and it has plain values."""
    kind = pa.struct(list(schema))
    for name in path:
        if not pa.types.is_struct(kind) or (index := kind.get_field_index(name)) < 0:
            return None
        kind = kind.field(index).type
    kind = storage_type(kind)
    return None if pa.types.is_nested(kind) else kind


def _array(raw: Sequence[_Stored], leaf: pq.ColumnSchema, kind: pa.DataType) -> pa.Array:
    """Put stored bounds in a type that compares as `kind` does. Any that is uncertain is null."""
    stored, logical, types = leaf.physical_type, json.loads(leaf.logical_type.to_json()), pa.types
    annotation, kind = logical["Type"], value_type(kind)
    is_float = stored in ("FLOAT", "DOUBLE") and kind in (pa.float32(), pa.float64())
    if is_float or (stored == "BOOLEAN" and types.is_boolean(kind)):
        return pa.array(raw, kind)
    if annotation == "Decimal" and types.is_decimal(kind):
        return _decimals(raw, logical["scale"])
    if stored in _BYTES and annotation in ("None", "String", "Enum", "JSON", "UUID"):
        if kind == pa.binary(16) and all(len(v) == 16 for v in raw if isinstance(v, bytes)):
            return pa.array(raw, kind)
        if re.fullmatch(r"(large_)?(string|binary)(_view)?", str(kind)):
            return pa.array(raw, pa.binary())  # A bound may be cut in the middle of a character.
    if stored in _INTEGERS:
        numbers = pa.array(raw, pa.int32() if stored == "INT32" else pa.int64())
        unit = _UNITS.get(logical.get("timeUnit"))
        if annotation in ("None", "Int") and types.is_integer(kind):
            unsigned = pa.uint32() if stored == "INT32" else pa.uint64()
            return numbers if logical.get("isSigned", True) else numbers.view(unsigned)
        if annotation == "Date" and types.is_date(kind):
            return numbers.view(pa.date32())
        if annotation == "Timestamp" and types.is_timestamp(kind) and _holds(kind, unit):
            return numbers.view(pa.timestamp(unit))
        if annotation == "Time" and types.is_time(kind) and _holds(kind, unit):
            return numbers.view(pa.time32(unit) if stored == "INT32" else pa.time64(unit))
    return pa.nulls(len(raw))


def _holds(kind: pa.DataType, unit: str | None) -> bool:
    """Tell whether times of that unit are read without rounding."""
    order = ["s", "ms", "us", "ns"]
    return unit is not None and order.index(kind.unit) >= order.index(unit)


def _decimals(raw: Sequence[Any], scale: int) -> pa.Array:
    """Read decimals, which are stored as whole numbers or as their bytes. Any too long is null."""
    numbers = [int.from_bytes(v, "big", signed=True) if isinstance(v, bytes) else v for v in raw]
    values = [None if n is None or abs(n) >= 10**76 else Decimal(f"{n}e{-scale}") for n in numbers]
    return pa.array(values, pa.decimal256(76, scale))
