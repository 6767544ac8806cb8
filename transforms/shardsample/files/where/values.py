"""Columns and literals in the few forms that a condition works on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.columns import spelling
from shardsample.files.where.exact import Exact, Mask

_TICKS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}  # Time is counted in nanoseconds.
_KINDS = {bool: "boolean", Decimal: "number", str: "text", spelling.Moment: "moment"}
_UUID = r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
NO_NULLS = np.zeros(1, bool)


@dataclass(frozen=True)
class Values:
    """A value for each row, or one for all of them."""

    kind: str  # number, moment, time, boolean, text, null or other
    data: Any  # An Arrow array of text or bytes, a NumPy array of floats, or else `Exact`.
    nulls: Mask


NULL = Values("null", None, np.ones(1, bool))


def plain(column: Any) -> Any:
    """One array, without a dictionary, a view or an extension type."""
    if isinstance(column, pa.ChunkedArray):
        chunks = [plain(chunk) for chunk in column.chunks or [pa.nulls(0, column.type)]]
        return pa.concat_arrays(chunks) if chunks[1:] else chunks[0]
    if isinstance(column, pa.ExtensionArray):
        return plain(column.storage)
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(column.type):
        return plain(pc.run_end_decode(column))
    # By name, because pyarrow 14 has no views.
    solid = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return column.cast(solid[str(column.type)]) if str(column.type) in solid else column


def mask(flags: Any) -> Mask:
    """An Arrow array of booleans, with anything at all for its nulls."""
    bits = np.frombuffer(flags.buffers()[1] or b"", np.uint8)
    unpacked = np.unpackbits(bits, count=flags.offset + len(flags), bitorder="little")
    return unpacked[flags.offset :].view(bool)


def nulls_of(array: Any) -> Mask:
    return mask(array.is_null()) if array.null_count else NO_NULLS


def blanked(array: Any, rows: Mask) -> Any:
    """With nulls in those rows."""
    return array.take(pa.array(np.arange(len(array)), mask=rows)) if rows.any() else array


def of_column(array: Any) -> Values:
    kind, types = array.type, pa.types
    if types.is_null(kind):
        return NULL
    nulls = nulls_of(array)
    if types.is_boolean(kind):
        return Values("boolean", Exact(mask(array).view(np.uint8)), nulls)
    if types.is_integer(kind):
        letter = "i" if types.is_signed_integer(kind) else "u"
        return Values("number", Exact(_stored(array, letter)), nulls)
    if types.is_floating(kind):
        floats = _stored(array, "f")
        return Values("number", floats.astype(np.float32) if kind.bit_width < 32 else floats, nulls)
    if types.is_decimal(kind):
        return Values("number", Exact(_unscaled(array), Fraction(10) ** -kind.scale), nulls)
    if types.is_date(kind):
        tick = 86_400 * _TICKS["s"] if types.is_date32(kind) else _TICKS["ms"]
        return Values("moment", Exact(_stored(array, "i"), Fraction(tick)), nulls)
    if types.is_timestamp(kind) or types.is_time(kind):
        ticks = Exact(_stored(array, "i"), Fraction(_TICKS[kind.unit]))
        return Values("time" if types.is_time(kind) else "moment", ticks, nulls)
    texts = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
    return Values(
        "text" if kind in texts or types.is_fixed_size_binary(kind) else "other", array, nulls
    )


def of_literals(literals: Sequence[Any]) -> Values:
    """They are all of one type."""
    if literals[0] is None:
        return NULL
    kind = _KINDS[type(literals[0])]
    if kind == "text":
        return Values(kind, pa.array(literals, pa.string()), NO_NULLS)
    numbers = [moment.nanoseconds for moment in literals] if kind == "moment" else literals
    return Values(kind, Exact.of(numbers), NO_NULLS)


def of_quoted(texts: Sequence[str], other: Values) -> Values | None:
    """Quoted literals, read as what they are compared with. None if one does not convert."""
    if other.kind == "text" and other.data.type == pa.binary(16):  # As Parquet stores a UUID.
        uuids = [bytes.fromhex(t.replace("-", "")) if re.fullmatch(_UUID, t) else t for t in texts]
        return Values("text", pa.array(uuids, pa.binary()), NO_NULLS)
    if other.kind not in spelling.WANTED:
        return of_literals(texts)
    found = [spelled(text, other.kind) for text in texts]
    if None not in found:
        return Values(other.kind, Exact.of(found), NO_NULLS)
    is_numeral = (spelling.number(t) is not None or t.lower() == "nan" for t in texts)
    if isinstance(other.data, np.ndarray) and all(is_numeral):  # Only floats hold these.
        return Values("number", np.array(list(map(float, texts))), NO_NULLS)
    return None


def spelled(text: str, kind: str) -> Decimal | int | None:
    """What `Exact` holds for the value of that kind that the text spells."""
    if kind == "number":
        number = spelling.number(text)
        return number if number is not None and spelling.is_workable(number) else None
    if kind == "moment":
        moment = spelling.moment(text)
        return None if moment is None else moment.nanoseconds
    return spelling.time(text) if kind == "time" else spelling.boolean(text)


def _stored(array: Any, letter: str) -> Any:
    """The array's own memory, with anything at all for its nulls."""
    width = array.type.bit_width // 8
    return _memory(array).view(f"<{letter}{width}")


def _memory(array: Any) -> Any:
    width = array.type.bit_width // 8
    data = np.frombuffer(array.buffers()[1] or b"", np.uint8)
    return data[array.offset * width : (array.offset + len(array)) * width]


def _unscaled(decimals: Any) -> Any:
    if decimals.type.bit_width <= 64:
        return _stored(decimals, "i")
    words = _memory(decimals).view("<i8").reshape(-1, decimals.type.bit_width // 64)
    if decimals.type.precision <= 18 or (words[:, 1:] == words[:, :1] >> 63).all():
        return words[:, 0]
    total = words[:, -1].astype(object)
    for word in words.T[-2::-1]:
        total = total * 2**64 + word.astype(np.uint64).astype(object)
    return total
