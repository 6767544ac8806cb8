"""Editing single values in a Parquet footer, for what pyarrow's writer has no option."""

import base64
import struct
from collections.abc import Generator, Iterator, Sequence
from itertools import pairwise
from typing import Any

Path = tuple[int, ...]  # Field numbers from the footer down, as in parquet.thrift.
Field = tuple[Path, int, int]  # Where a value is in the tree, and where its bytes start and end.
_KEY, _VALUE = (5, 1), (5, 2)


def with_arrow_schema(file: bytes, schema: Any) -> bytes:
    """The same file, which now asks Arrow readers for this schema."""
    stored = base64.b64encode(schema.serialize())
    for (key, a, b), (value, start, end) in pairwise(fields(file)):
        if (key, value) == (_KEY, _VALUE) and file[a + 1 : b] == b"ARROW:schema":
            return edited(file, [(start, end, _varint(len(stored)) + stored)])
    return file


def _footer_start(file: bytes) -> int:
    return len(file) - 8 - int.from_bytes(file[-8:-4], "little")


def edited(file: bytes, edits: Sequence[tuple[int, int, bytes]]) -> bytes:
    parts, done = [], 0
    for start, end, replacement in edits:
        parts += [file[done:start], replacement]
        done = end
    body = b"".join([*parts, file[done:-8]])
    return body + struct.pack("<I", len(body) - _footer_start(file)) + file[-4:]


def fields(file: bytes) -> Iterator[Field]:
    yield from _walk(file, _footer_start(file), 12, ())


def _walk(data: bytes, at: int, kind: int, path: Path) -> Generator[Field, None, int]:
    """The plain values within one of Thrift's compact protocol. Returns where that one ends."""
    start = at
    if kind == 12:  # a struct
        number = 0
        while head := data[at]:
            at += 1
            if head >> 4:
                number += head >> 4
            else:
                zigzag, at = _read_varint(data, at)
                number = zigzag >> 1
            if head & 15 > 2:  # A boolean field is all in its head.
                at = yield from _walk(data, at, head & 15, (*path, number))
        return at + 1
    if kind in (9, 10):  # a list or set
        head = data[at]
        count, at = (head >> 4, at + 1) if head >> 4 < 15 else _read_varint(data, at + 1)
        for _ in range(count):
            at = yield from _walk(data, at, head & 15, path)
        return at
    if kind in (4, 5, 6, 8):  # integers, and bytes after their length
        value, at = _read_varint(data, at)
        at += value if kind == 8 else 0
    else:  # a double, or a byte or boolean
        at += 8 if kind == 7 else 1
    yield path, start, at
    return at


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while data[at] & 128:
        value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
    return value | data[at] << shift, at + 1


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
