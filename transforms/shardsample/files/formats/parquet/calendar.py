"""Which of a file's dates Spark stored in the Julian calendar, as its footer tells."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pyarrow as pa

from shardsample.files.columns import arrays
from shardsample.files.columns.names import Path
from shardsample.files.errors import InputError
from shardsample.files.formats.arrow import calendars

_VERSION, _ZONE = b"org.apache.spark.version", b"org.apache.spark.timeZone"
_OLD_DATES, _OLD_INT96 = b"org.apache.spark.legacyDateTime", b"org.apache.spark.legacyINT96"
_ALL_GREGORIAN = b"3.1.0"


class Calendar(NamedTuple):
    dates: bool  # Whether dates, and timestamps with a zone, are Julian.
    int96: Collection[Path]  # The INT96 timestamps that are.
    zone: str
    file: str

    @classmethod
    def of(cls, pairs: Mapping[bytes, bytes], int96: Collection[Path], file: str) -> "Calendar":
        version = pairs.get(_VERSION, _ALL_GREGORIAN)  # Spark, too, compares it as text.
        return cls(
            version < b"3.0.0" or _OLD_DATES in pairs,
            int96 if version < _ALL_GREGORIAN or _OLD_INT96 in pairs else (),
            pairs.get(_ZONE, b"UTC").decode(errors="replace"),
            file,
        )

    def changes(self, kind: Any, path: Path) -> bool:
        is_date = kind == pa.date32() or (pa.types.is_timestamp(kind) and bool(kind.tz))
        return path in self.int96 or (self.dates and is_date)

    def rebased(self, table: Any) -> Any:
        """A table or a batch, with the dates that Spark shows."""
        if not (self.dates or self.int96):
            return table

        def change(array: Any, path: Path) -> Any:
            return calendars.rebased(array, self.zone) if self.changes(array.type, path) else array

        try:
            return arrays.change_leaves(table, change)
        except LookupError:
            raise InputError(
                f"{self.file}: it has times before 1900 in the Julian calendar and the unknown "
                f"zone {self.zone!r}; install tzdata, or use --engine spark --spark-format parquet"
            ) from None


def as_gregorian(pairs: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """The pairs for rows that were rebased, which Spark must not rebase again."""
    result = {k: v for k, v in pairs.items() if k not in (_OLD_DATES, _OLD_INT96, _ZONE)}
    if result.get(_VERSION, _ALL_GREGORIAN) < _ALL_GREGORIAN:
        result[_VERSION] = _ALL_GREGORIAN
    return result
