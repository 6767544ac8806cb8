"""Carrying Parquet's INT96 timestamps, which Spark and Impala write, without changing a bit.

No Arrow type holds both their range and their nanoseconds: pyarrow silently wraps the year 9999.
But INT96 is stored just like 12 fixed bytes. So the footer is made to say that while rows are read
and written, and is put right at the end.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa

from shardsample.files.columns import arrays
from shardsample.files.formats.parquet import footer
from shardsample.files.formats.parquet.footer import Column, Node
from shardsample.files.formats.parquet.thrift import Struct


def retype(tree: Struct, leaves: Collection[int], kind: int) -> Struct:
    """Make a footer say that these leaf columns are `Node.FIXED_BYTES`, or `Node.INT96` again."""
    for number, path in enumerate(footer.leaves(tree)):
        if number in leaves:
            path[-1] |= {Node.TYPE: kind, Node.LENGTH: 12}
    for number, column in footer.columns(tree):
        if number in leaves:
            column[Column.TYPE] = kind
    return tree


def read(file: bytes, unit: str) -> Any:
    """A table whose times are in `unit`, ns or us, or else in the one that holds more of them.

    Nanoseconds are dropped only from a column that has years beyond their reach.
    """
    table = footer.opened(file).read(use_threads=False)
    wide = footer.opened(file, coerce_int96_timestamp_unit="us").read(use_threads=False)
    for index, field in enumerate(table.schema):
        fine, coarse = table.column(index), wide.column(index)
        is_fine = _fits(coarse, fine.type) and (unit == "ns" or not _fits(fine, coarse.type))
        if not is_fine:
            table = table.set_column(index, field.with_type(coarse.type), coarse)
    return table


def labelled(fine: Any, coarse: Any) -> Any:
    """Join two readings of a batch, in ns and in us, into one whose INT96 timestamps are text.

    The text is a group's label. It has the true day, which `fine` wraps outside 1678 to 2261, and
    nine decimals, since saved states hold keys that are spelled so.
    """
    return pa.RecordBatch.from_arrays(
        [*map(_labels, fine.columns, coarse.columns)], fine.schema.names
    )


def _labels(fine: Any, coarse: Any) -> Any:
    import pyarrow.compute as pc

    if fine.type == coarse.type or pa.types.is_map(fine.type):  # A map is refused as a key.
        return fine
    if pa.types.is_struct(fine.type):
        fields = [*map(_labels, fine.flatten(), coarse.flatten())]
        return pa.StructArray.from_arrays(fields, [f.name for f in fine.type], mask=fine.is_null())
    if pa.types.is_nested(fine.type):
        edges = np.cumsum(np.append(0, pc.list_value_length(fine).fill_null(0)))
        values = _labels(fine.flatten(), coarse.flatten())
        return pa.LargeListArray.from_arrays(edges, values, mask=fine.is_null())
    fits = pc.less_equal(pc.abs(coarse.cast(pa.int64())), 2**63 // 1000)
    wide = pc.binary_join_element_wise(coarse.cast(pa.string()), "000", "")
    return pc.if_else(fits, fine.cast(pa.string()), wide)


def _fits(column: Any, kind: Any) -> bool:
    try:
        arrays.cast(column, kind)
    except pa.ArrowInvalid:
        return False
    return True
