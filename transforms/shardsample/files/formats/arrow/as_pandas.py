"""An Arrow table as a pandas frame, in which no integer has changed."""

from typing import Any

import pyarrow as pa

from shardsample.files.columns import arrays


def frame_of(table: Any) -> Any:
    """What Arrow's `to_pandas` gives, which makes floats of integers that have a null among them.

    A column in which that could round one gets a nullable integer type instead or, inside lists
    and structs, Python's integers.
    """
    import pandas as pd

    frame = table.to_pandas()
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    # The columns go by their places, since a header may repeat a name.
    columns = (table[at] for at, name in enumerate(table.column_names) if name not in index)
    for at, (column, dtype) in enumerate(zip(columns, frame.dtypes, strict=True)):
        if dtype in (float, object) and not _fits_floats(column):
            exact = column.to_pandas(types_mapper=nullable.get, integer_object_nulls=True)
            frame.isetitem(at, exact.array)
    return frame


def _fits_floats(column: Any) -> bool:
    """Whether each integer in it, at any depth, is within 2^53 of zero."""
    kind = arrays.with_leaves(column.type, lambda t: pa.float64() if pa.types.is_integer(t) else t)
    try:
        arrays.cast(column, kind)
    except pa.ArrowInvalid:
        return False
    return True
