"""Single files on a web server. One that does not honour ranges is read like a pipe."""

import atexit
import re
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager, contextmanager
from email.utils import mktime_tz, parsedate_tz
from functools import cached_property
from typing import BinaryIO
from urllib.parse import quote

import aiohttp
import yarl

from shardsample.files.errors import reason
from shardsample.files.storage.content import Source, stream_of
from shardsample.files.storage.paths import shown
from shardsample.files.storage.remote.store import (
    Entry,
    Reply,
    Span,
    Store,
    TransientError,
    range_header,
    wait,
)

_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)
_TOLD_BY_FIRST_BYTES = ("identity", "gzip", "x-gzip", "zstd")
_TRANSIENT = (408, 429, 500, 502, 503, 504)
_LONGEST_WAIT = 120


class Http(Store):
    """This is the client of every web server."""

    async def stat(self, url: str) -> Entry | None:
        """Ask by a GET, because a signed URL allows no other method."""
        async with self._request(url, (0, 512), also=(404, 410, 416)) as reply:
            if reply.status in (404, 410):
                return None
            if reply.status == 416:  # Not even the first byte is there.
                return Entry(url, 0, _tag(reply))
            is_page = _WEB_PAGE.match(await reply.content.read(512))
            if is_page and reply.content_type == "text/html" and ".htm" not in shown(url)[-5:]:
                raise OSError("the server sent a web page; give the address of the raw file")
            size = re.fullmatch(r"bytes 0-\d+/(\d+)", reply.headers.get("Content-Range", ""))
            # A server that packs as it sends need not send the same bytes twice.
            if reply.status == 206 and size and _encoding(reply) == "identity":
                return Entry(url, int(size[1]), _tag(reply))
            return Entry(url, None)

    async def get(self, url: str, span: Span | None) -> Reply:
        async with self._request(url, span) as reply:
            is_part = reply.status == 206
            if span and not is_part and reply.content_length != span[1]:
                raise OSError("the server no longer honours ranges")
            part = reply.headers.get("Content-Range", "") if is_part else None
            return Reply(await reply.read(), part, _tag(reply))

    def open(self, source: Source) -> AbstractContextManager[BinaryIO]:
        return self._stream(source.path) if source.size is None else super().open(source)

    @contextmanager
    def _stream(self, url: str) -> Iterator[BinaryIO]:
        """Read a file from start to end, in one request."""

        async def read(size: int) -> bytes:
            with _translated():
                return await reply.content.read(size)

        cleanup = AsyncExitStack()
        opening = self.retried(lambda: cleanup.enter_async_context(self._request(url, None)))
        reply = wait(url, "read", opening)
        try:
            yield stream_of(lambda size: wait(url, "read", read(size)), size=1 << 20)
        finally:
            wait(url, "read", cleanup.aclose())

    @asynccontextmanager
    async def _request(
        self, url: str, span: Span | None, also: tuple[int, ...] = ()
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Send a GET. A status other than success is refused, unless it is among `also`."""
        # Quote only what no URL may hold, because any other change would break a signature.
        address = yarl.URL(quote(url, safe="%/:?#[]@!$&'()*+,;="), encoded=True).with_fragment(None)
        headers = {"Accept-Encoding": "identity", **range_header(span)}
        with _translated():
            async with self._session.get(address, headers=headers) as reply:
                if reply.status not in (200, *([206] if span else []), *also):
                    raise _refusal(reply)
                if reply.ok and _encoding(reply) not in _TOLD_BY_FIRST_BYTES:
                    raise OSError(f"the server packs it as {_encoding(reply)}; download it first")
                yield reply

    @cached_property
    def _session(self) -> aiohttp.ClientSession:
        """The first request opens the session, since that must be done on the event loop."""
        session = aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(sock_connect=30, sock_read=120),
            auto_decompress=False,
            trust_env=True,
            requote_redirect_url=False,
            read_bufsize=1 << 20,
        )
        atexit.register(lambda: wait("", "close", session.close()))
        return session


@contextmanager
def _translated() -> Iterator[None]:
    """Reword aiohttp's errors. Some hold the whole URL, whose query may be a secret."""
    try:
        yield
    except aiohttp.TooManyRedirects:
        raise OSError("the server redirects without end") from None
    except aiohttp.ClientResponseError:
        raise OSError("the reply is not valid HTTP") from None
    except aiohttp.InvalidURL:
        raise OSError("the address, or one that it redirects to, is not valid") from None
    except aiohttp.ClientPayloadError:
        raise TransientError("the connection closed before the reply was complete") from None
    except TimeoutError:
        raise TransientError("the server does not answer") from None
    except aiohttp.ClientConnectionError as error:
        is_named = isinstance(error, aiohttp.ClientConnectorError)  # It names only the host.
        raise TransientError(str(error) if is_named else reason(error)) from None


def _refusal(reply: aiohttp.ClientResponse) -> OSError:
    """Make the error for a status that was not expected."""
    answer = f"the server answered {reply.status} {reply.reason}"
    if reply.status not in _TRANSIENT:
        return OSError(answer)
    seconds = _seconds_until(reply.headers.get("Retry-After", ""))
    if seconds > _LONGEST_WAIT:
        return OSError(f"{answer}, and asks for a wait of {seconds:,.0f} s; run again after that")
    return TransientError(answer, seconds)


def _seconds_until(when: str) -> float:
    """Read `Retry-After`, which is a number of seconds or a date."""
    if when.isdecimal():
        return float(when)
    date = parsedate_tz(when)
    return mktime_tz(date) - time.time() if date else 0


def _encoding(reply: aiohttp.ClientResponse) -> str:
    """Return how the server has packed the reply."""
    return reply.headers.get("Content-Encoding", "").lower() or "identity"


def _tag(reply: aiohttp.ClientResponse) -> str:
    """Return the header that changes when the file does."""
    return reply.headers.get("ETag") or reply.headers.get("Last-Modified", "")


STORE = Http
