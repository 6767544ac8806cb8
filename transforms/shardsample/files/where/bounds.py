"""What is known of a column without reading it."""

from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Bounds:
    """Arrow arrays with an entry for each of n files or row groups. A null entry is unknown.

    No value is below `low` or above `high`, but neither need occur. Text is ordered by its UTF-8
    bytes. Bounds of floats are taken to be blind to NaN, except where `nans` is 0. An entry whose
    `low` is above its `high` is taken to have no bounds.
    """

    low: Any
    high: Any
    nulls: Any  # How many of the rows are null.
    rows: Any
    nans: Any = None  # How many of the rows are NaN.
    truncated: bool = False  # Whether `high` may be only the start of the greatest text.
    exact: bool = False  # Whether every row is `low`, in the entries where `nulls` is known.
    untyped: bool = False  # Whether that value is text to be read as what it is compared with.

    @classmethod
    def exactly(cls, values: Any, untyped: bool = False, known: Any = None) -> Self:
        """For partitions and folders, where all rows have one value, which may be null.

        `known` is a NumPy mask of the entries that have such a value, if not all of them do.
        """
        import numpy as np
        import pyarrow as pa

        nulls = np.asarray(values.is_null(), dtype=np.int64)
        rows = pa.array(np.ones_like(nulls))
        nulls = pa.array(nulls, mask=None if known is None else ~known)
        return cls(values, values, nulls, rows, exact=True, untyped=untyped)
