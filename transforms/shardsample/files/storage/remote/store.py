"""What every store provides, how its requests are sent many at a time, and reading by ranges.

Requests are coroutines. `wait` runs one on the loop that fsspec keeps in a thread, so that the rest
of the program is plain blocking code.
"""

import asyncio
import io
import re
import threading
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import deque
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Coroutine,
    Iterable,
    Iterator,
    Sequence,
)
from concurrent import futures
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, BinaryIO, NamedTuple, Protocol, TypeVar, cast

import fsspec.asyn

from shardsample.files.errors import InputError, reason
from shardsample.files.storage.content import RangedFile, Source, changed
from shardsample.files.storage.paths import shown

T = TypeVar("T")
R = TypeVar("R")
Span = tuple[int, int]  # From the first byte up to, but not including, the second.
IN_FLIGHT = 64
_ATTEMPTS = 4
_SMALL = 1 << 20  # Up to this size, one request for all of an object is quicker than two for parts.
_NEAR = 32 << 10  # Ranges with no more than this between them are one request.
_LONGEST = 2 << 20  # A longer range is several requests, since one connection is slow.
# In a thread of `in_threads`, this is set once its result is not wanted, after an error or Ctrl-C.
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


class Entry(NamedTuple):
    """An entry is an object or, if its URL ends in a slash, a folder."""

    url: str
    size: int | None = 0  # None if it can only be read from start to end.
    tag: str = ""  # It changes when the object does.

    @property
    def version(self) -> str:
        return "" if self.size is None else f"{self.size}:{self.tag}"


class Reply(NamedTuple):
    """A reply has the bytes of a read, and says which version of the object they are from."""

    data: bytes
    content_range: str | None  # None if the store sent the whole object.
    tag: str


class TransientError(OSError):
    """The client library does not retry this failure, though the next attempt may well work."""

    def __init__(self, problem: str, seconds: float = 0.0) -> None:
        super().__init__(problem)
        self.seconds = seconds  # How long the server has asked us to wait.


class Upload(Protocol):
    """An upload is an object that is sent in parts, and appears only once it is complete."""

    async def add(self, part: bytes, is_last: bool) -> None:
        """Send the next part."""

    async def complete(self) -> None:
        """Make the object appear."""

    async def abort(self) -> None:
        """Drop the parts."""


class Store(ABC):
    """A store is a client of one kind of service. A web server has only `stat` and `get`."""

    def __init__(self) -> None:
        self._slots = asyncio.Semaphore(IN_FLIGHT)

    @abstractmethod
    async def stat(self, url: str) -> Entry | None:
        """Describe the object of exactly this name, if there is one."""

    @abstractmethod
    async def get(self, url: str, span: Span | None) -> Reply:
        """Fetch the bytes as they are stored, whatever their Content-Encoding."""

    def pages(self, prefix: str, deep: bool, size: int = 1000) -> AsyncIterator[list[Entry]]:
        """List what begins with `prefix`. Unless `deep`, a folder stands for all that it holds."""
        raise NotImplementedError

    async def put(self, url: str, data: bytes, over: str | None = None) -> None:
        """Write an object. With `over`, it must have that tag or, if that is empty, not exist."""
        raise NotImplementedError

    async def upload(self, url: str) -> Upload:
        """Begin an object that is sent in parts."""
        raise NotImplementedError

    async def delete(self, url: str) -> None:
        """Delete an object. One that does not exist is no error."""
        raise NotImplementedError

    async def options(self, url: str) -> dict[str, str]:
        """Give the credentials that deltalake would not find for itself."""
        return {}

    def open(self, source: Source) -> AbstractContextManager[BinaryIO]:
        """Open an object as a file that can seek."""
        file = RemoteFile(self, source)
        return io.BytesIO(file.read()) if (source.size or 0) <= _SMALL else cast("BinaryIO", file)

    async def check_bucket(self, url: str) -> None:
        """Raise if the bucket is missing or out of reach."""
        try:
            await anext(self.pages(url, deep=True, size=1))
        except OSError as error:  # One who may write need not be allowed to list.
            is_denied = isinstance(error, PermissionError) or "Forbidden" in str(error)
            if isinstance(error, FileNotFoundError) or not is_denied:
                raise

    async def listed(self, prefix: str, deep: bool) -> list[Entry]:
        """Gather all the pages of a listing."""
        return [entry async for page in self.pages(prefix, deep) for entry in page]

    async def each(
        self, request: Callable[..., Awaitable[T]], calls: Iterable[Sequence[object]]
    ) -> list[T]:
        """Make `request(*call)` for all the calls at once. The first failure stops the others."""
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self.retried(request, *call)) for call in calls]
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        return [task.result() for task in tasks]

    async def retried(self, request: Callable[..., Awaitable[T]], *arguments: object) -> T:
        """Make a request once there is room for it, and again after a transient failure."""
        async with self._slots:
            for attempt in range(_ATTEMPTS - 1):
                try:
                    return await request(*arguments)
                except TransientError as error:
                    await asyncio.sleep(max(0.1 * 3**attempt, error.seconds))
            return await request(*arguments)


def wait(url: str, action: str, work: Coroutine[object, object, T]) -> T:
    """Return the result of `work`. Each client library has errors of its own; all become ours."""
    future = asyncio.run_coroutine_threadsafe(work, fsspec.asyn.get_loop())
    try:
        while futures.wait([future], timeout=0.2).not_done:
            abandoned = _ABANDONED.get()
            if abandoned and abandoned.is_set():  # Or a silent server would keep the job alive.
                raise InputError(f"{shown(url)}: the job has stopped")
        return future.result()
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{shown(url)}: cannot {action}: {reason(error)}") from error
    finally:
        future.cancel()


def in_threads(work: Callable[[T], R], items: Sequence[T], ahead: int) -> Iterator[R]:
    """Yield `work(item)` for each item in order, while threads work on so many of the next."""
    over = threading.Event()
    with futures.ThreadPoolExecutor(ahead, initializer=_ABANDONED.set, initargs=(over,)) as threads:
        begun: deque[futures.Future[R]] = deque()
        try:
            for item in items:
                begun.append(threads.submit(work, item))
                if len(begun) == ahead:
                    yield begun.popleft().result()
            while begun:
                yield begun.popleft().result()
        finally:
            over.set()


def range_header(span: Span | None) -> dict[str, str]:
    """Make the header that asks for a span, or none for the whole object."""
    return {"Range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}


def client(protocols: tuple[str, ...], option: str, **values: object) -> Any:
    """Make fsspec's client, with `values` added to what the user has configured for `option`."""
    for protocol in protocols:
        values |= fsspec.config.conf.get(protocol, {}).get(option, {})
    try:
        return fsspec.filesystem(protocols[0], skip_instance_cache=True, **{option: values})
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{protocols[0]}://: cannot connect: {reason(error)}") from error


def _joined(spans: Sequence[Span]) -> list[Span]:
    """Cover these spans, which may overlap and come in any order, with a few that are in order."""
    result: list[Span] = []
    for start, stop in sorted(span for span in spans if span[0] < span[1]):
        if result and start <= result[-1][1] + _NEAR:
            result[-1] = result[-1][0], max(stop, result[-1][1])
        else:
            result.append((start, stop))
    return result


class RemoteFile(RangedFile):
    """This fetches what is asked for and no more, unless many small reads follow each other."""

    def __init__(self, store: Store, source: Source) -> None:
        self._source, self._size, self._store = source, source.size or 0, store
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
            least = min(2 * len(self._last), _SMALL) if follows and size < _NEAR else 0
            [self._last] = self.read_ranges([(start, start + max(missing, least))])
            self._last_start = start
            data += self._last[:missing]
        self._position += size
        return data

    def read_ranges(self, ranges: Sequence[Span]) -> list[bytes]:
        ranges = [(start, min(stop, self._size)) for start, stop in ranges]
        spans = _joined(ranges)
        if not spans:
            return [b""] * len(ranges)
        parts = [[(at, min(at + _LONGEST, b)) for at in range(a, b, _LONGEST)] for a, b in spans]
        work = self._store.each(self._get, [part for some in parts for part in some])
        replies = iter(wait(self._source.path, f"read from byte {spans[0][0]:,}", work))
        found = [b"".join([next(replies) for _ in some]) for some in parts]
        starts = [start for start, _ in spans]

        def piece(start: int, stop: int) -> bytes:
            index = bisect_right(starts, start) - 1
            return found[index][start - starts[index] : stop - starts[index]]

        return [piece(start, stop) if start < stop else b"" for start, stop in ranges]

    async def _get(self, start: int, stop: int) -> bytes:
        """Fetch one range. The reply tells its version, so no request need ask for that."""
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
