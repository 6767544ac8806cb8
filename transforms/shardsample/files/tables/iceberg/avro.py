"""The Avro files of an Iceberg log, read by field id.

PyIceberg's decoder reads past the end of a damaged file, which can end the process, and it builds
every file's statistics. This one checks its bounds, and skips what it was not asked for.
"""

import json
import re
import struct
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import lru_cache
from typing import Any

from pyiceberg.avro.codecs import KNOWN_CODECS

from shardsample.files import storage
from shardsample.files.formats.varints import read_signed

ById = dict[int, Any]  # A record's fields by their ids, with those of any record inside it.
Place = tuple[bytes, int]  # A block, and where a record begins in it.
Read = Callable[[bytes, int], tuple[Any, int]]  # Gives a value, and the place after it.

_SYNC = 16
_NUMBER = rb"[\x80-\xff]*+."
_SHORT_BYTES = b"(?:%s)" % b"|".join(rb"\x%02x.{%d}" % (2 * n, n) for n in range(64))
_PATTERNS = {"int": _NUMBER, "long": _NUMBER, "bytes": _SHORT_BYTES}


class DamagedError(ValueError):
    """A file of the log is not as it was written."""

    def __init__(self, path: str, problem: str) -> None:
        super().__init__(
            f"{path} is cut off or damaged ({problem}); restore it, or give an older --snapshot"
        )


class AvroFile:
    """An Avro file in memory, whose blocks are decoded only as they are reached."""

    def __init__(self, path: str) -> None:
        self.path = path
        data = storage.read_all(path)
        with self._decoding():
            if not data.startswith(b"Obj\x01"):
                raise DamagedError(path, "it does not begin as Avro does")
            pairs, at = _array(_pair)(data, 4)
            header = dict(pairs)
            self._schema = header["avro.schema"]
            self._codec = KNOWN_CODECS[header.get("avro.codec", b"null").decode()]
            *self._blocks, rest = data[at + _SYNC :].split(data[at : at + _SYNC])
            if rest or len(data) < at + _SYNC:
                raise DamagedError(path, "it ends inside a block")

    def __len__(self) -> int:
        with self._decoding():
            return sum(read_signed(block, 0)[0] for block in self._blocks)

    def records(self, ids: frozenset[int], step: int = 1) -> Iterator[tuple[ById, Place]]:
        """Yield those fields of each record, and the place from which `record` can read others.

        With a `step` of -1 they come from the end.
        """
        with self._decoding():
            # Nothing follows a block's last record, so its end need not be found.
            whole, last = _reader(self._schema, ids, False), _reader(self._schema, ids, True)
            for stored in self._blocks[::step]:
                count, at = read_signed(stored, 0)
                block, at = _bytes(stored, at)
                if at != len(stored) or count < 0:
                    raise DamagedError(self.path, "a block has the wrong length")
                block, at = self._codec.decompress(block) if self._codec else block, 0
                found = []
                for left in range(count, 0, -1):
                    record, after = (whole if left > 1 else last)(block, at)
                    found.append((record, (block, at)))
                    at = after
                yield from found[::step]

    def record(self, place: Place, ids: frozenset[int]) -> ById:
        """Read those fields of the record at a place that `records` gave."""
        with self._decoding():
            record: ById = _reader(self._schema, ids, True)(*place)[0]
            return record

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except DamagedError:
            raise
        except Exception as error:  # Each codec has errors of its own.
            raise DamagedError(self.path, "it cannot be decoded") from error


@lru_cache(64)
def _reader(schema: bytes, ids: frozenset[int], stops_early: bool) -> Read:
    """Compile a reader of those fields. If it `stops_early`, it does not find the record's end."""
    return _Compiler(ids).record(json.loads(schema), stops_early)


class _Compiler:
    """A compiler turns a schema into functions. A record that is asked for comes as a list."""

    def __init__(self, ids: Collection[int]) -> None:
        self._ids = ids
        self._named: dict[str, Any] = {}

    def record(self, schema: Any, stops_early: bool) -> Read:
        steps = list(self._steps(schema))
        while stops_early and steps and steps[-1][0] is None:
            steps.pop()

        def read(data: bytes, at: int) -> tuple[ById, int]:
            record = {}
            for id, step in steps:
                record[id], at = step(data, at)
            return record, at

        return read

    def _steps(self, schema: Any) -> Iterator[tuple[Any, Read]]:
        """Yield a reader for each field, with its id, or with None if it is only skipped."""
        for field in schema["fields"]:
            id, kind = field["field-id"], field["type"]
            if id in self._ids:
                yield id, self._value(kind, is_wanted=True)
            elif isinstance(kind, dict) and kind["type"] == "record":
                yield from self._steps(kind)
            else:
                yield None, self._value(kind, is_wanted=False)

    def _value(self, schema: Any, is_wanted: bool) -> Read:
        if isinstance(schema, list):
            return _union([self._value(branch, is_wanted) for branch in schema])
        if isinstance(schema, str):
            return _PLAIN.get(schema) or self._value(self._named[schema], is_wanted)
        kind, logical = schema["type"], schema.get("logicalType")
        if "name" in schema:
            self._named[schema["name"]] = schema
        if kind == "record":
            return _list([self._value(field["type"], is_wanted) for field in schema["fields"]])
        if kind == "array":
            items = schema["items"]
            return _array(self._value(items, is_wanted), None if is_wanted else _pattern(items))
        read = _fixed(schema["size"]) if kind == "fixed" else self._value(kind, is_wanted)
        if logical == "decimal":
            scale = schema.get("scale", 0)
            return _then(read, lambda data: decimal(data, scale))
        if (logical, kind) == ("uuid", "string"):
            return _then(read, lambda text: uuid.UUID(text).bytes)
        return read


def decimal(data: bytes, scale: int) -> Decimal:
    """Decode a decimal from the big-endian bytes of its unscaled value."""
    return Decimal(f"{int.from_bytes(data, signed=True)}e-{scale}")


def _pattern(schema: Any) -> bytes | None:
    """Make a pattern for one item of an array of statistics, which fits unless a value is long."""
    is_record = isinstance(schema, dict) and schema["type"] == "record"
    kinds = [str(field["type"]) for field in schema["fields"]] if is_record else [str(schema)]
    return b"".join(map(_PATTERNS.__getitem__, kinds)) if {*kinds} <= {*_PATTERNS} else None


@lru_cache(1024)
def _repeated(pattern: bytes, count: int) -> re.Pattern[bytes]:
    """Compile a pattern that skips `count` items in one step."""
    return re.compile(b"(?:%s){%d}" % (pattern, count), re.DOTALL)


def _array(item: Read, skipped_by: bytes | None = None) -> Read:
    """Make a reader of arrays. Items that fit `skipped_by` are passed over, and not decoded."""

    def read(data: bytes, at: int) -> tuple[list[object], int]:
        items: list[object] = []
        while True:
            count, at = read_signed(data, at)
            if not count:
                return items, at
            if count < 0:  # Its size in bytes comes next.
                count, at = -count, read_signed(data, at)[1]
            if count > len(data):
                raise ValueError("an array is longer than its block")
            if skipped_by and (match := _repeated(skipped_by, count).match(data, at)):
                at = match.end()
                continue
            for _ in range(count):
                value, at = item(data, at)
                items.append(value)

    return read


def _list(fields: list[Read]) -> Read:
    """Make a reader of a record's fields, which gives their values in order."""

    def read(data: bytes, at: int) -> tuple[list[object], int]:
        values = []
        for field in fields:
            value, at = field(data, at)
            values.append(value)
        return values, at

    return read


def _union(branches: list[Read]) -> Read:
    """Make a reader of a union of fewer than 64 branches."""
    by_first_byte = {2 * index: branch for index, branch in enumerate(branches)}
    return lambda data, at: by_first_byte[data[at]](data, at + 1)


def _then(first: Read, change: Callable[[Any], object]) -> Read:
    """Make a reader that changes what another one read."""

    def read(data: bytes, at: int) -> tuple[object, int]:
        value, at = first(data, at)
        return change(value), at

    return read


def _fixed(size: int) -> Read:
    """Make a reader of `size` bytes."""
    return lambda data, at: (struct.unpack_from(f"{size}s", data, at)[0], at + size)


def _bytes(data: bytes, at: int) -> tuple[bytes, int]:
    """Read bytes that come after their length."""
    size, at = read_signed(data, at)
    if not 0 <= size <= len(data) - at:
        raise ValueError("a value is longer than its block")
    return data[at : at + size], at + size


_PLAIN: dict[str, Read] = {
    "null": lambda _, at: (None, at),
    "boolean": lambda data, at: (bool(data[at]), at + 1),
    "int": read_signed,
    "long": read_signed,
    "float": lambda data, at: (struct.unpack_from("<f", data, at)[0], at + 4),
    "double": lambda data, at: (struct.unpack_from("<d", data, at)[0], at + 8),
    "bytes": _bytes,
    "string": _then(_bytes, bytes.decode),
}
_pair = _list([_PLAIN["string"], _bytes])
