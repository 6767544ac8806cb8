"""The envelope of everything that is stored. docs/reference/saved-format.md has the bytes."""

import hashlib
import json
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

MAGIC = b"SHRDSMPL"
VERSION = 4  # The newest. Each kind is saved under the version that last changed it.
_HEAD = struct.Struct("<8sIQ")  # magic, version, length of the JSON
_DIGEST_SIZE = 32


def pack(kind: str, body: dict[str, Any], blobs: Sequence[bytes] = (), version: int = 1) -> bytes:
    document = {"kind": kind, "blobs": [len(blob) for blob in blobs], **body}
    text = json.dumps(document, separators=(",", ":"), allow_nan=False).encode("ascii")
    parts = [_HEAD.pack(MAGIC, version, len(text)), text, *blobs]
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return b"".join([*parts, digest.digest()])


@contextmanager
def unpack(kind: str, data: bytes) -> Iterator[tuple[dict[str, Any], list[memoryview]]]:
    """Give the body and blobs. A body of the wrong shape, found in the block, is a `ValueError`."""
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
        if body["kind"] != kind:
            raise ValueError(f"saved data holds a {body['kind']}, not a {kind}")
        edges = list(accumulate(body["blobs"], initial=_HEAD.size + length))
        if edges[-1] != len(view) - _DIGEST_SIZE:
            raise ValueError("saved data is damaged: its parts do not add up to its length")
        yield body, [view[start:end] for start, end in pairwise(edges)]
    except (LookupError, TypeError, ArithmeticError, AttributeError, RecursionError) as error:
        raise ValueError(f"saved data is damaged: {error!r}") from error
