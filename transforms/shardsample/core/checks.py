"""Arguments and ids are checked here, so that every API refuses them in the same words."""

import operator
from typing import Any, Protocol, SupportsIndex

MAX_COUNT = 2**63 - 1
MAX_RECORDS = 2**48  # To draw from by a count alone, which adds up gaps as floats.
MAX_PARTS = 10_000  # Of one split. Each part costs memory, and a file or a step of its own.
MAX_DRAWS = 10**9  # With replacement, where one process makes and holds them all.

TOO_MANY_DRAWS = (
    f"replace makes at most {MAX_DRAWS:,} draws in all, since one process holds them; give a "
    "smaller k, or sample a Spark DataFrame, which has no such limit"
)


class Codec(Protocol):
    """A codec saves the records whose types the saved format lacks. A Beam coder is one."""

    def encode(self, value: Any, /) -> bytes:
        """Turn one record, or one value inside a record, into bytes."""

    def decode(self, data: bytes, /) -> Any:
        """Turn those bytes back into the value."""


def check_count(value: object, name: str = "k") -> int:
    """Return `value` as a plain int, or raise if it is not a whole number from 0 to 2^63-1."""
    if isinstance(value, float) and 0 < value < 1:
        raise TypeError(
            f"{name} must be a whole number, not {value!r}; where a share of the rows is allowed, "
            f"write it as Percent({100 * value:.12g})"
        )
    count = _whole(value, name)
    if count < 0:
        raise ValueError(f"{name} must be 0 or more, not {count}")
    if count > MAX_COUNT:
        raise ValueError(f"{name} must be below 2**63, not {count}")
    return count


def check_shard(value: object) -> int | None:
    """Return the number of a run's shard as a plain int, or None if it has none."""
    if value is not None and check_count(value, "shard") >= 2**31:
        raise ValueError(f"shard must be below 2**31, as a date like 20261225 is, not {value}")
    return None if value is None else _whole(value, "shard")


def check_seed(value: object) -> int | None:
    """Return a seed as None or a signed 64-bit integer, which is what Spark can hash."""
    if value is None:
        return None
    seed = _whole(value, "seed")
    if not -MAX_COUNT - 1 <= seed <= MAX_COUNT:
        raise ValueError(f"seed must be from -2**63 to 2**63-1, not {seed}")
    return seed


def _whole(value: object, name: str) -> int:
    """Return any kind of integer as a plain one. A boolean is refused."""
    if type(value) is int:
        return value
    # NumPy's boolean is named "bool" or "bool_", and older releases let it pass as an index.
    if type(value).__name__ not in ("bool", "bool_") and isinstance(value, SupportsIndex):
        return operator.index(value)
    if type(value).__name__ == "Percent" or (isinstance(value, str) and value.endswith("%")):
        raise TypeError(f"{name} cannot be a Percent here; give it as a whole number")
    raise TypeError(f"{name} must be a whole number, not {value!r}")


def bad_id_type(name: str, is_unit: bool | None = None) -> str:
    """Word the refusal of a row id or a unit. `name` begins with its type, or is a JSON value.

    `is_unit` is None for a caller that cannot tell which of the two it reads.
    """
    noun = {True: "a unit", False: "a row id", None: "a unit or row id"}[is_unit]
    advice = "convert it to text first"
    if name.lower().startswith(("timestamp", "datetime", "date64")):
        advice = f"for whole days, cast it to a date (in pandas, .dt.date), or else {advice}"
    elif name.lower().startswith(("float", "double", "halffloat", "decimal", *"-0123456789")):
        cast = "cast it to an integer (in pandas, .astype('int64'))"
        advice = f"for whole numbers, {cast}, or else {advice}"
    return (
        f"{noun} must be text, bytes, an integer or a date, or several of those, not {name}, "
        f"which engines spell in different ways; {advice}"
    )
