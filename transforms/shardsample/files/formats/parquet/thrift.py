"""Thrift's compact protocol, in which Parquet stores its footer, page headers and page index.

A struct is a dict whose keys hold a field's number and its type, so it is written back as it was
read, and a field of the wrong type is a missing one. Bad bytes raise one of `ERRORS`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

BOOL, _FALSE, BYTE, I16, I32, I64, DOUBLE, BYTES, LIST, SET, _MAP, STRUCT = range(1, 13)
# The last two come of using a list whose items are not of the type that was expected.
ERRORS = (ValueError, LookupError, RecursionError, TypeError, AttributeError)

Struct = dict[int, Any]


class Items(list[Any]):
    """A list, and the type of its items. A plain list is one of structs."""

    def __init__(self, kind: int, items: Iterable[Any] = ()) -> None:
        super().__init__(items)
        self.kind = kind


def field(number: int, kind: int) -> int:
    return number << 4 | kind


def read(data: bytes, at: int = 0, before: int | None = None) -> tuple[Struct, int]:
    """The struct that begins at `at`, and where it ends: at the value of `before`, if given."""
    struct: Struct = {}
    number = 0
    while head := data[at]:
        kind, at = head & 15, at + 1
        if head > 15:
            number += head >> 4
        else:
            number, at = _value(data, at, I16)
        key = number << 4 | kind
        if I16 <= kind <= I64:  # Most fields are numbers, and most of those are small.
            value, at = (data[at], at + 1) if data[at] < 128 else _varint(data, at)
            struct[key] = value >> 1 ^ -(value & 1)
        elif kind <= _FALSE:
            struct[number << 4 | BOOL] = kind == BOOL
        elif key == before:
            return struct, at
        else:
            struct[key], at = read(data, at) if kind == STRUCT else _value(data, at, kind)
    return struct, at + 1


def _value(data: bytes, at: int, kind: int) -> tuple[Any, int]:
    if I16 <= kind <= I64:
        value, at = _varint(data, at)
        return value >> 1 ^ -(value & 1), at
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
        size, at = _varint(data, at)
    elif kind in (BOOL, _FALSE, BYTE, DOUBLE):  # These are kept as their bytes.
        size = 8 if kind == DOUBLE else 1
    else:
        raise ValueError(f"a value of the unknown type {kind}")
    if at + size > len(data):
        raise ValueError("a value that runs past the end")
    return data[at : at + size], at + size


def list_length(data: bytes, at: int) -> tuple[int, int]:
    """The number of items in the list that begins at `at`, and where the first one is."""
    return (data[at] >> 4, at + 1) if data[at] < 0xF0 else _varint(data, at + 1)


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while (byte := data[at]) > 127:
        value, shift, at = value | (byte & 127) << shift, shift + 7, at + 1
        if shift > 63:
            raise ValueError("a number of more than 64 bits")
    return value | byte << shift, at + 1


def varints(data: bytes) -> NDArray[np.int64]:
    """All the varints in `data`, in bulk, for a long list that has nothing else in it."""
    raw = np.frombuffer(data, np.uint8)
    starts = np.empty(len(raw), bool)
    starts[0], starts[1:] = True, raw[:-1] < 128
    first = starts.nonzero()[0]
    shifts = 7 * (np.arange(len(raw)) - first[starts.cumsum() - 1])
    found: NDArray[np.int64] = np.add.reduceat((raw & 127).astype(np.int64) << shifts, first)
    return found


def write(struct: Struct) -> bytes:
    _write_struct(out := bytearray(), struct)
    return bytes(out)


def _write_struct(out: bytearray, struct: Struct) -> None:
    last = 0
    for key, value in sorted(struct.items()):
        number, kind = key >> 4, key & 15
        head = _FALSE if kind == BOOL and not value else kind
        if 0 < number - last < 16:
            out.append((number - last) << 4 | head)
        else:
            out.append(head)
            _write(out, I16, number)
        if I16 <= kind <= I64:
            _write_varint(out, value << 1 ^ value >> 63)
        elif kind != BOOL:
            _write(out, kind, value)
        last = number
    out.append(0)


def _write(out: bytearray, kind: int, value: Any) -> None:
    if kind == STRUCT:
        _write_struct(out, value)
    elif I16 <= kind <= I64:
        _write_varint(out, value << 1 ^ value >> 63)
    elif kind in (LIST, SET):
        own = getattr(value, "kind", STRUCT)
        out.append(min(len(value), 15) << 4 | own)
        if len(value) >= 15:
            _write_varint(out, len(value))
        for item in value:
            _write(out, own, item)
    else:
        if kind == BYTES:
            _write_varint(out, len(value))
        out += value


def _write_varint(out: bytearray, value: int) -> None:
    while value > 127:
        out.append(value & 127 | 128)
        value >>= 7
    out.append(value)
