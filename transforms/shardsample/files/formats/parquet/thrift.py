"""Thrift's compact protocol, in which Parquet stores its footer, page headers and page index.

A struct is a dict whose keys hold a field's number and its type, so it is written back as it was
read, and a field of the wrong type is a missing one. Bad bytes raise one of `ERRORS`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from shardsample.files.formats import varints

BOOL, _FALSE, BYTE, I16, I32, I64, DOUBLE, BYTES, LIST, SET, _MAP, STRUCT = range(1, 13)
# The last two come of using a list whose items are not of the type that was expected.
ERRORS = (ValueError, LookupError, RecursionError, TypeError, AttributeError)

Struct = dict[int, Any]  # The type of a value is in its key.


class Items(list[object]):
    """A list that knows the type of its items. A plain list is taken to hold structs."""

    def __init__(self, kind: int) -> None:
        self.kind = kind


def field(number: int, kind: int) -> int:
    """Give the key under which a `Struct` holds the field of this number and type."""
    return number << 4 | kind


def read(data: bytes, at: int = 0, before: int | None = None) -> tuple[Struct, int]:
    """Read the struct that begins at `at`, and tell where it ends.

    With `before`, stop at the value of that field.
    """
    struct: Struct = {}
    number = 0
    while head := data[at]:
        kind, at = head & 15, at + 1
        if head > 15:
            number += head >> 4
        else:
            number, at = _value(data, at, I16)
        key = number << 4 | kind
        if I16 <= kind <= I64:  # Most fields are small numbers, which are read with no call.
            value, at = (data[at], at + 1) if data[at] < 128 else varints.read(data, at)
            struct[key] = value >> 1 ^ -(value & 1)
        elif kind <= _FALSE:
            struct[number << 4 | BOOL] = kind == BOOL
        elif key == before:
            return struct, at
        else:
            struct[key], at = read(data, at) if kind == STRUCT else _value(data, at, kind)
    return struct, at + 1


def _value(data: bytes, at: int, kind: int) -> tuple[Any, int]:
    """Read a value of this type, and tell where it ends."""
    if I16 <= kind <= I64:
        return varints.read_signed(data, at)
    if kind == STRUCT:
        return read(data, at)
    if kind in (LIST, SET):
        items = Items(data[at] & 15)
        count, at = list_length(data, at)
        for _ in range(count):
            item, at = _value(data, at, items.kind)
            items.append(item)
        return items, at
    if kind == BYTES:
        size, at = varints.read(data, at)
    elif kind in (BOOL, _FALSE, BYTE, DOUBLE):  # These are kept as their bytes.
        size = 8 if kind == DOUBLE else 1
    else:
        raise ValueError(f"a value of the unknown type {kind}")
    if at + size > len(data):
        raise ValueError("a value that runs past the end")
    return data[at : at + size], at + size


def list_length(data: bytes, at: int) -> tuple[int, int]:
    """Tell how many items the list at `at` has, and where the first one is."""
    return (data[at] >> 4, at + 1) if data[at] < 0xF0 else varints.read(data, at + 1)


def all_numbers(data: bytes) -> NDArray[np.int64]:
    """Read a long run of varints in bulk. `data` must have nothing else in it."""
    raw = np.frombuffer(data, np.uint8)
    starts = np.empty(len(raw), bool)
    starts[0], starts[1:] = True, raw[:-1] < 128
    first = starts.nonzero()[0]
    shifts = 7 * (np.arange(len(raw)) - first[starts.cumsum() - 1])
    found: NDArray[np.int64] = np.add.reduceat((raw & 127).astype(np.int64) << shifts, first)
    return found


def write(struct: Struct) -> bytes:
    """Spell a struct."""
    out = bytearray()
    _write_struct(out, struct)
    return bytes(out)


def _write_struct(out: bytearray, struct: Struct) -> None:
    """Append a struct. A field's head holds the step from the last one's number, if small."""
    last = 0
    for key, value in sorted(struct.items()):
        number, kind = key >> 4, key & 15
        head = _FALSE if kind == BOOL and not value else kind
        if 0 < number - last < 16:
            out.append((number - last) << 4 | head)
        else:
            out.append(head)
            _write(out, I16, number)
        if kind != BOOL:
            _write(out, kind, value)
        last = number
    out.append(0)


def _write(out: bytearray, kind: int, value: Any) -> None:
    """Append a value of this type."""
    if I16 <= kind <= I64:
        varints.append(out, value << 1 ^ value >> 63)
    elif kind == STRUCT:
        _write_struct(out, value)
    elif kind in (LIST, SET):
        own = value.kind if isinstance(value, Items) else STRUCT
        out.append(min(len(value), 15) << 4 | own)
        if len(value) >= 15:
            varints.append(out, len(value))
        for item in value:
            _write(out, own, item)
    else:
        if kind == BYTES:
            varints.append(out, len(value))
        out += value
