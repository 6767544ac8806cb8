"""Fetching scattered rows with DuckDB, which skips the values that pyarrow would decode.

It is used only for types that it returns unchanged. Everything else, and any failure, is left to
pyarrow, so the result never depends on whether DuckDB is installed.
"""

from functools import cache
from typing import Any

import pyarrow as pa

from shardsample.core.strata import Ints
from shardsample.files.formats.arrow.rows import workable_schema

_SAME_IN_BOTH = (
    pa.types.is_boolean,
    pa.types.is_integer,
    pa.types.is_float32,
    pa.types.is_float64,
    pa.types.is_decimal128,
    pa.types.is_date32,
    pa.types.is_string,
    pa.types.is_large_string,
    pa.types.is_binary,
    pa.types.is_large_binary,
    # With a time zone, DuckDB rounds nanoseconds away.
    lambda kind: pa.types.is_timestamp(kind) and not (kind.unit == "ns" and kind.tz),
)


def fetch(path: str, rows: Ints, schema: Any) -> Any:
    """The rows of these ascending numbers, or None."""
    schema = workable_schema(schema)
    names = [name.casefold() for name in [*schema.names, "file_row_number"]]
    if (
        len(set(names)) < len(names)
        or set(path) & set("*?[{\\")  # DuckDB would take the path for a pattern.
        or not all(any(test(kind) for test in _SAME_IN_BOTH) for kind in schema.types)
    ):
        return None
    try:
        import duckdb
    except ImportError:
        return None
    query = (
        "SELECT * FROM read_parquet(?, file_row_number = true, hive_partitioning = false) "
        f"WHERE file_row_number IN ({','.join(map(str, rows.tolist()))}) ORDER BY file_row_number"
    )
    try:
        found = pa.table(_database(duckdb).cursor().sql(query, params=[path]))
        if found.column_names[:-1] != schema.names or found.num_rows != len(rows):
            return None
        return found.remove_column(len(schema)).cast(schema)
    except (duckdb.Error, pa.ArrowException):
        return None


@cache
def _database(duckdb: Any) -> Any:
    config = {
        "threads": 1,  # Each worker has one core.
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "enable_external_file_cache": False,
    }
    return duckdb.connect(config=config)
