"""Keys are one group if Python's `==` says so, and all NaNs are one group too."""

import datetime
import numbers
import sys
from typing import Any


def group_name(key: object) -> str:
    """Give a text that two keys share exactly when they are one group, the same in every process.

    Engines group by this name. Their own ways disagree: Beam compares encoded bytes, which tells
    1 from `numpy.int64(1)`, and Spark uses `hash`, which tells each NaN from every other.
    """
    if type(key) is str:
        return "s" + key
    if type(key) is int:
        return f"n{key}"
    if key is None:
        return "null"
    if isinstance(key, str):
        return "s" + str.__str__(key)
    if isinstance(key, tuple):
        return "t" + "".join(f"{len(name)}:{name}" for name in map(group_name, key))
    if isinstance(key, bytes | bytearray):
        return "b" + key.hex()
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(key, numpy.generic):
        return _numpy_name(key)
    if isinstance(key, numbers.Number) and hasattr(key, "as_integer_ratio"):
        return _number_name(key)
    if isinstance(key, datetime.date | datetime.time | datetime.timedelta):
        return _time_name(key)
    if type(key).__module__ == "uuid":
        return f"u{key}"
    raise TypeError(
        f"cannot group by a key of type {type(key).__name__} ({key!r}); use text, bytes, numbers, "
        "dates, times, None, or a tuple of those"
    )


def _number_name(key: Any) -> str:
    """Name a number by its exact ratio, so that 1, 1.0 and `Decimal(1)` are one group."""
    try:
        top, bottom = key.as_integer_ratio()
    except ValueError:
        return "nan"
    except OverflowError:
        return "inf" if key > 0 else "-inf"
    return f"n{top}" if bottom == 1 else f"n{top}/{bottom}"


def _numpy_name(key: Any) -> str:
    """Name a NumPy scalar as the Python value that it equals."""
    if key.dtype.kind == "f":
        return _number_name(key)
    if key.dtype.kind in "mM" and type(key.item()) is int:
        # Finer than Python's microseconds, so `item` gave a bare count.
        coarse = key.astype(f"{key.dtype.kind}8[us]")
        nanoseconds = int((key - coarse).astype("m8[ns]").astype(int))
        return _time_name(coarse.item()) + (f"+{nanoseconds}ns" if nanoseconds else "")
    return group_name(key.item())


def _time_name(key: Any) -> str:
    """Name a date, a time or a duration. Times with zones are named by their instant."""
    if key != key:  # pandas' NaT
        return "null"
    # pandas' subclasses carry nanoseconds beyond what the base classes print.
    nanoseconds = getattr(key, "nanosecond", 0) or getattr(key, "nanoseconds", 0)
    if isinstance(key, datetime.timedelta):
        text = f"{key.days}d{key.seconds}s{key.microseconds}"
    elif isinstance(key, datetime.datetime):
        instant = key if key.utcoffset() is None else key.astimezone(datetime.UTC)
        text = datetime.datetime.isoformat(instant)
    else:
        text = key.isoformat()
    return "d" + text + (f"+{nanoseconds}ns" if nanoseconds else "")
