"""Everything that is stored goes through this format. docs/reference/saved-format.md has the bytes.

`pack` and `unpack` make and check the envelope: a version, a JSON body, blobs and a checksum.
`encode` and `decode` turn a record into JSON and back, with its exact types. Loading builds only
the types that are listed here, so it runs no code from the data.
"""

import base64
import datetime as dt
import hashlib
import importlib
import json
import math
import struct
import sys
import uuid
import zoneinfo
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Any

from shardsample.core.checks import Codec

MAGIC = b"SHRDSMPL"
VERSION = 4  # The newest. Each kind is saved under the version that last changed it.
_HEAD = struct.Struct("<8sIQ")  # magic, version, length of the JSON
_DIGEST_SIZE = 32


def pack(
    kind: str, body: Mapping[str, object], blobs: Sequence[bytes] = (), version: int = 1
) -> bytes:
    """Wrap a body and its blobs in the envelope. `kind` names what they are."""
    document = {"kind": kind, "blobs": [len(blob) for blob in blobs], **body}
    text = json.dumps(document, separators=(",", ":"), allow_nan=False).encode("ascii")
    parts = [_HEAD.pack(MAGIC, version, len(text)), text, *blobs]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return b"".join([*parts, digest.digest()])


@contextmanager
def unpack(
    kinds: Collection[str], data: bytes
) -> Iterator[tuple[dict[str, Any], list[memoryview]]]:
    """Give the body and blobs, which must be of one of these kinds.

    A body of the wrong shape, found in the block, is a `ValueError`.
    """
    view = memoryview(data)
    if view[: len(MAGIC)] != MAGIC:
        raise ValueError("not data that shardsample saved: it does not begin with SHRDSMPL")
    if len(view) < _HEAD.size + _DIGEST_SIZE:
        raise ValueError("saved data is damaged: it is cut short")
    _, version, length = _HEAD.unpack_from(view)
    if version > VERSION:
        raise ValueError(
            f"saved data has format version {version}, newer than this release reads ({VERSION}); "
            "upgrade shardsample"
        )
    if hashlib.sha256(view[:-_DIGEST_SIZE]).digest() != view[-_DIGEST_SIZE:]:
        raise ValueError("saved data is damaged: its checksum does not match")
    try:
        body = json.loads(bytes(view[_HEAD.size : _HEAD.size + length]))
        if body["kind"] not in kinds:
            raise ValueError(f"saved data holds a {body['kind']}, not a {' or '.join(kinds)}")
        edges = list(accumulate(body["blobs"], initial=_HEAD.size + length))
        if edges[-1] != len(view) - _DIGEST_SIZE:
            raise ValueError("saved data is damaged: its parts do not add up to its length")
        yield body, [view[start:end] for start, end in pairwise(edges)]
    except (LookupError, TypeError, ArithmeticError, AttributeError, RecursionError) as error:
        raise ValueError(f"saved data is damaged: {error!r}") from error


_NUMPY_KINDS = "biufcmMSU"  # Never "O", whose bytes are pointers.


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode("ascii")


def _bytes(text: str) -> bytes:
    return base64.b64decode(text, validate=True)


def _moment(value: dt.datetime | dt.time) -> list[object]:
    """Give the fields of a time, with the name of its zone if it has one."""
    zone = value.tzinfo.key if isinstance(value.tzinfo, zoneinfo.ZoneInfo) else None
    return [value.isoformat(), value.fold, zone]


def _load_moment(
    kind: type[dt.datetime | dt.time], text: str, fold: int, zone: str | None
) -> object:
    value = kind.fromisoformat(text).replace(fold=fold)
    return value if zone is None else value.replace(tzinfo=zoneinfo.ZoneInfo(zone))


# type: (tag, value -> fields, fields -> value)
_SCALARS: dict[type, tuple[str, Callable[[Any], list[object]], Callable[..., object]]] = {
    int: ("int", lambda v: [hex(v)], lambda text: int(text, 16)),
    float: ("float", lambda v: [repr(v)], float),
    complex: ("complex", lambda v: [repr(v)], complex),
    Decimal: ("decimal", lambda v: [str(v)], Decimal),
    Fraction: ("fraction", lambda v: [v.numerator, v.denominator], Fraction),
    bytes: ("bytes", lambda v: [_base64(v)], _bytes),
    bytearray: ("bytearray", lambda v: [_base64(v)], lambda text: bytearray(_bytes(text))),
    uuid.UUID: ("uuid", lambda v: [str(v)], uuid.UUID),
    dt.date: ("date", lambda v: [v.isoformat()], dt.date.fromisoformat),
    dt.datetime: ("datetime", _moment, lambda *fields: _load_moment(dt.datetime, *fields)),
    dt.time: ("time", _moment, lambda *fields: _load_moment(dt.time, *fields)),
    dt.timedelta: ("timedelta", lambda v: [v.days, v.seconds, v.microseconds], dt.timedelta),
}
_LOADERS = {tag: load for tag, _, load in _SCALARS.values()}
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def encode(value: Any, codec: Codec | None = None) -> object:
    """Turn a value into what JSON holds.

    None, booleans, text, 64-bit integers and finite floats stand for themselves. Everything else
    becomes a list that begins with a tag.
    """
    kind = type(value)
    if (
        value is None
        or kind in (bool, str)
        or (kind is int and -(2**63) <= value < 2**63)
        or (kind is float and math.isfinite(value))
    ):
        return value
    if kind in _SCALARS:
        tag, fields, _ = _SCALARS[kind]
        return [tag, *fields(value)]
    if kind in _CONTAINERS.values():
        return [kind.__name__, *(encode(part, codec) for part in value)]
    if kind is dict:
        return ["dict", *([encode(k, codec), encode(v, codec)] for k, v in value.items())]
    if kind is getattr(sys.modules.get("pyspark.sql.types"), "Row", None):
        return ["row", getattr(value, "__fields__", None), *(encode(v, codec) for v in value)]
    numpy = sys.modules.get("numpy")
    is_array = numpy is not None and kind is numpy.ndarray
    is_scalar = numpy is not None and isinstance(value, numpy.generic)
    if numpy and (is_array or is_scalar) and value.dtype.kind in _NUMPY_KINDS:
        array = numpy.asarray(value)
        shape = list(array.shape) if is_array else None
        return ["numpy", array.dtype.str, shape, _base64(array.tobytes())]
    if codec is None:
        raise TypeError(
            f"cannot save a value of type {kind.__name__}; pass codec=, an object with "
            "encode(value) -> bytes and decode(bytes) -> value"
        )
    return ["codec", _base64(codec.encode(value))]


def decode(data: Any, codec: Codec | None = None) -> Any:
    """Turn what `encode` gave back into the value."""
    if data is None or isinstance(data, str | int | float):
        return data
    tag, *fields = data
    if tag in _LOADERS:
        return _LOADERS[tag](*fields)
    if tag in _CONTAINERS:
        return _CONTAINERS[tag](decode(part, codec) for part in fields)
    if tag == "dict":
        return {decode(key, codec): decode(value, codec) for key, value in fields}
    if tag == "row":
        return _load_row(fields[0], [decode(value, codec) for value in fields[1:]])
    if tag == "numpy":
        return _load_numpy(*fields)
    if tag != "codec":
        raise ValueError(f"saved data is damaged: unknown type {tag!r}")
    if codec is None:
        raise ValueError("this data was saved with a codec; pass the same codec= to load it")
    return codec.decode(_bytes(fields[0]))


def _load_row(names: list[str] | None, values: list[object]) -> object:
    """Build a Spark `Row`. PySpark is imported only for data that holds one."""
    try:
        row = importlib.import_module("pyspark.sql.types").Row
    except ImportError:
        raise ValueError("this data holds Spark Rows; install pyspark to load it") from None
    return row(*values) if names is None else row(*names)(*values)


def _load_numpy(dtype: str, shape: list[int] | None, text: str) -> object:
    """Build a NumPy array or, if there is no shape, a scalar."""
    import numpy as np

    if np.dtype(dtype).kind not in _NUMPY_KINDS:
        raise ValueError(f"saved data is damaged: unknown NumPy type {dtype!r}")
    array = np.frombuffer(_bytes(text), dtype)
    return array[0] if shape is None else array.reshape(shape).copy()
