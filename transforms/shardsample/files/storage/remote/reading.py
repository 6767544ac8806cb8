"""Reading an object by ranges. Every reply says which version it is of, so no request asks."""

import io
import re
from bisect import bisect_right
from collections.abc import Sequence
from typing import BinaryIO, cast

from shardsample.files.storage.content import Source, changed
from shardsample.files.storage.remote import store_of
from shardsample.files.storage.remote.store import Span, wait

SMALL = 1 << 20  # Up to this size, one request for all of an object is quicker than two for parts.
_NEAR = 32 << 10  # Ranges with no more than this between them are one request.
_PART = 2 << 20  # A longer range is several requests, since one connection is slow.


def open_object(source: Source) -> BinaryIO:
    file = RemoteFile(source)
    return io.BytesIO(file.read()) if (source.size or 0) <= SMALL else cast("BinaryIO", file)


def joined(spans: Sequence[Span]) -> list[Span]:
    """Few ranges in order that cover these, which may overlap and come in any order."""
    result: list[Span] = []
    for start, stop in sorted(span for span in spans if span[0] < span[1]):
        if result and start <= result[-1][1] + _NEAR:
            result[-1] = result[-1][0], max(stop, result[-1][1])
        else:
            result.append((start, stop))
    return result


class RemoteFile(io.BufferedIOBase):
    """It fetches what is asked for and no more, except where many small reads follow each other."""

    def __init__(self, source: Source) -> None:
        self._source, self._size, self._store = source, source.size or 0, store_of(source.path)
        self._position = 0
        self._last_start, self._last = 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("a position before the start of the file was asked for")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        left = max(0, self._size - self._position)
        size = left if size is None or size < 0 else min(size, left)
        offset = self._position - self._last_start
        follows = 0 <= offset <= len(self._last)
        data = self._last[offset : offset + size] if follows else b""
        if missing := size - len(data):
            start = self._position + len(data)
            least = min(2 * len(self._last), SMALL) if follows and size < _NEAR else 0
            [self._last] = self.read_ranges([(start, start + max(missing, least))])
            self._last_start = start
            data += self._last[:missing]
        self._position += size
        return data

    def read_ranges(self, ranges: Sequence[Span]) -> list[bytes]:
        ranges = [(start, min(stop, self._size)) for start, stop in ranges]
        spans = joined(ranges)
        if not spans:
            return [b""] * len(ranges)
        parts = [[(at, min(at + _PART, b)) for at in range(a, b, _PART)] for a, b in spans]
        work = self._store.each(self._get, [part for some in parts for part in some])
        replies = iter(wait(self._source.path, f"read from byte {spans[0][0]:,}", work))
        found = [b"".join([next(replies) for _ in some]) for some in parts]
        starts = [start for start, _ in spans]

        def cut(start: int, stop: int) -> bytes:
            index = bisect_right(starts, start) - 1
            return found[index][start - starts[index] : stop - starts[index]]

        return [cut(start, stop) if start < stop else b"" for start, stop in ranges]

    async def _get(self, start: int, stop: int) -> bytes:
        source = self._source
        data, content_range, tag = await self._store.get(source.path, (start, stop))
        first, size = 0, len(data)
        if content_range is not None:
            if not (match := re.fullmatch(r"bytes (\d+)-\d+/(\d+)", content_range)):
                raise OSError(f"the store sent the range {content_range!r}")
            first, size = int(match[1]), int(match[2])
        is_listed_one = f"{size}:{tag}".replace('"', "") == source.version.replace('"', "")
        if size != self._size or (source.version and not is_listed_one):
            raise changed(source)
        if not first <= start < first + len(data):
            raise OSError(f"the store sent {len(data):,} bytes from byte {first:,}")
        data = data[start - first : stop - first]
        # A server may send less than was asked for.
        return (
            data if len(data) == stop - start else data + await self._get(start + len(data), stop)
        )
