"""Keeping the dates and timestamps that Spark and Impala write true.

No Arrow type holds both the range and the nanoseconds of INT96: pyarrow silently wraps the year
9999. But INT96 is stored just like 12 fixed bytes. So the footer is made to say that while rows are
read and written, and is put right at the end.

Spark also stores some dates in the Julian calendar, and says so in the footer. `Calendar` tells
which, and mends them as they are read.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from shardsample.files.columns import arrays
from shardsample.files.columns.names import Path
from shardsample.files.errors import InputError
from shardsample.files.formats.arrow import calendars
from shardsample.files.formats.arrow.rows import can_cast
from shardsample.files.formats.parquet import footer
from shardsample.files.formats.parquet.footer import ColumnMeta, Node
from shardsample.files.formats.parquet.thrift import Struct

_VERSION, _ZONE = b"org.apache.spark.version", b"org.apache.spark.timeZone"
_OLD_DATES, _OLD_INT96 = b"org.apache.spark.legacyDateTime", b"org.apache.spark.legacyINT96"
_ALL_GREGORIAN = b"3.1.0"


def retype(tree: Struct, leaves: Collection[int], kind: int) -> Struct:
    """Make a footer say that these leaf columns are `Node.FIXED_BYTES`, or `Node.INT96` again."""
    for number, path in enumerate(footer.leaves(tree)):
        if number in leaves:
            path[-1] |= {Node.TYPE: kind, Node.LENGTH: 12}
    for number, column in footer.columns(tree):
        if number in leaves:
            column[ColumnMeta.TYPE] = kind
    return tree


def read_int96(file: bytes, unit: str) -> pa.Table:
    """Read a file with its INT96 times in `unit`, which is "ns" or "us", where that loses nothing.

    A column that has years beyond the reach of nanoseconds always comes in microseconds. Any other
    that has a fraction of a microsecond always comes in nanoseconds.
    """
    table = footer.opened(file).read(use_threads=False)
    wide = footer.opened(file, coerce_int96_timestamp_unit="us").read(use_threads=False)
    for index, field in enumerate(table.schema):
        fine, coarse = table.column(index), wide.column(index)
        if not can_cast(coarse, fine.type) or (unit != "ns" and can_cast(fine, coarse.type)):
            table = table.set_column(index, field.with_type(coarse.type), coarse)
    return table


def labelled(fine: pa.RecordBatch, coarse: pa.RecordBatch) -> pa.RecordBatch:
    """Join two readings of a batch, in ns and in us, into one whose INT96 timestamps are text.

    The text is a group's label. It has the true day, which `fine` wraps outside 1678 to 2261, and
    nine decimals, since saved states hold keys that are spelled so.
    """
    return pa.RecordBatch.from_arrays(
        [*map(_labels, fine.columns, coarse.columns)], fine.schema.names
    )


def _labels(fine: pa.Array, coarse: pa.Array) -> pa.Array:
    """Do the work of `labelled` for one array, at any depth."""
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


class Calendar(NamedTuple):
    """Tells which of a file's columns Spark stored in the Julian calendar, and mends them."""

    dates: bool  # Whether dates, and timestamps with a zone, are Julian.
    int96: Collection[Path]  # The INT96 timestamps that are.
    zone: str
    file: str

    @classmethod
    def of(cls, pairs: Mapping[bytes, bytes], int96: Collection[Path], file: str) -> "Calendar":
        """Read the calendar from a footer's keys and values."""
        version = pairs.get(_VERSION, _ALL_GREGORIAN)  # Spark, too, compares it as text.
        return cls(
            version < b"3.0.0" or _OLD_DATES in pairs,
            int96 if version < _ALL_GREGORIAN or _OLD_INT96 in pairs else (),
            pairs.get(_ZONE, b"UTC").decode(errors="replace"),
            file,
        )

    def changes(self, kind: pa.DataType, path: Path) -> bool:
        """Tell whether the leaf of this type and path is Julian."""
        is_date = kind == pa.date32() or (pa.types.is_timestamp(kind) and bool(kind.tz))
        return path in self.int96 or (self.dates and is_date)

    def rebased(self, table: pa.Table) -> pa.Table:
        """Give a table or a batch the dates that Spark shows."""
        if not (self.dates or self.int96):
            return table

        def change(array: pa.Array, path: Path) -> pa.Array:
            return calendars.rebased(array, self.zone) if self.changes(array.type, path) else array

        try:
            return arrays.change_leaves(table, change)
        except LookupError:
            raise InputError(
                f"{self.file}: it has times before 1900 in the Julian calendar and the unknown "
                f"zone {self.zone!r}; install tzdata, or use --engine spark --spark-format parquet"
            ) from None


def as_gregorian(pairs: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """Mend a footer's pairs for rows that were rebased, which Spark must not rebase again."""
    result = {k: v for k, v in pairs.items() if k not in (_OLD_DATES, _OLD_INT96, _ZONE)}
    if result.get(_VERSION, _ALL_GREGORIAN) < _ALL_GREGORIAN:
        result[_VERSION] = _ALL_GREGORIAN
    return result
