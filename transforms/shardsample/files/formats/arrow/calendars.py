"""Dates that were stored in Java's old calendar, which is Julian before 15 October 1582.

Spark's ORC has it, and so has its Parquet before version 3 or in the mode LEGACY. Arrow's calendar
is Gregorian throughout. Spark shows the same year, month and day in both, and so do we.
"""

import datetime as dt
import re
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from shardsample.files.formats.interface import Ints

_FIRST_GREGORIAN = -141_427  # 1582-10-15, in days from 1970.
_YEAR_1900 = -25_567  # Before this, Java's old zones have today's standard time.
_DAY = 86_400
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# An INT96 timestamp is a time of day, and then the number of its day.
INT96 = np.dtype([("nanoseconds", "<i8"), ("day", "<i4")])
INT96_1970 = 2_440_588  # The number of 1 January 1970.
_FIXED_ZONE = r"(?:Etc/)?(?:UTC|GMT|UT|Z)|(?:UTC|GMT|UT)?([-+]\d\d?):?(\d\d)?"


def rebased(array: pa.Array, zone: str = "UTC") -> pa.Array:
    """Move dates, timestamps or the 12 bytes of INT96 into the Gregorian calendar.

    `zone` is that of the writer. One that is unknown, and is needed, raises `LookupError`.
    """
    kind = array.type
    is_int96, is_date = kind == pa.binary(12), kind == pa.date32()
    form = INT96 if is_int96 else np.dtype("<i4" if is_date else "<i8")
    size = array.offset + len(array)
    stored = np.frombuffer(array.buffers()[1] or b"", form, size)
    if is_int96:
        days, per_day = stored["day"].astype(np.int64) - INT96_1970, _DAY * 10**9
    else:
        per_day = 1 if is_date else _DAY * _PER_SECOND[kind.unit]
        days = stored // per_day
    old = np.flatnonzero(days < (_FIRST_GREGORIAN if is_date else _YEAR_1900))
    old = old[old >= array.offset]
    if len(old) and array.null_count:  # What stands in the place of a null can be anything.
        old = old[array.is_valid().to_numpy(zero_copy_only=False)[old - array.offset]]
    if not len(old):
        return array
    result, days = stored.copy(), days[old].astype(np.int64)
    if is_date:
        result[old] = _gregorian(days)
    else:
        ticks = stored["nanoseconds"][old] if is_int96 else stored[old] % per_day
        per_second = per_day // _DAY
        seconds = _instants(days * _DAY + ticks // per_second, _zone(zone))
        if is_int96:
            result["day"][old] = seconds // _DAY + INT96_1970
            result["nanoseconds"][old] = seconds % _DAY * per_second + ticks % per_second
        else:
            result[old] = seconds * per_second + ticks % per_second
    buffers = [array.buffers()[0], pa.py_buffer(result.view(np.uint8))]
    return pa.Array.from_buffers(kind, len(array), buffers, array.null_count, array.offset)


def _gregorian(days: Ints) -> Ints:
    """Find the days of the same names. 29 February of a year that has none becomes 1 March."""
    years = (4 * (days + 719_470) + 3) // 1461  # Julian years, which begin here on 1 March.
    return np.where(days < _FIRST_GREGORIAN, days + 2 - years // 100 + years // 400, days)


def _instants(seconds: Ints, zone: dt.tzinfo) -> Ints:
    """Find the instants that have the same date and time of day in this zone."""
    today = dt.datetime(2025, 1, 1, tzinfo=zone)
    standard = min(_offset(today), _offset(today.replace(month=7)))
    days, time = np.divmod(seconds + standard, _DAY)
    local = _gregorian(days) * _DAY + time
    # No zone changed before 1800, and Python has no year before 1.
    distinct, index = np.unique(np.maximum(local, -170 * 365 * _DAY), return_inverse=True)
    epoch = dt.datetime(1970, 1, 1, tzinfo=zone)
    offsets = [_offset(epoch + dt.timedelta(seconds=at)) for at in distinct.tolist()]
    return local - np.array(offsets, np.int64)[index]


def _offset(moment: dt.datetime) -> int:
    """Tell how many seconds a moment's zone is then ahead of UTC."""
    return int((moment.utcoffset() or dt.timedelta()).total_seconds())


def _zone(name: str) -> dt.tzinfo:
    """Find a zone by any name that Java gives it. A fixed one needs no database of zones."""
    if fixed := re.fullmatch(_FIXED_ZONE, name):
        hours = fixed[1] or "+0"
        minutes = int(hours[0] + (fixed[2] or "0"))
        return dt.timezone(dt.timedelta(hours=int(hours), minutes=minutes))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise LookupError(name) from None
