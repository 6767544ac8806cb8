"""Google Cloud Storage, by its JSON API. gcsfs finds credentials, and retries requests."""

import errno
import json
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any, cast
from urllib.parse import quote

from shardsample.files.storage.remote.store import (
    Entry,
    Reply,
    Span,
    Store,
    Upload,
    client,
    range_header,
)

_Answer = tuple[Mapping[str, str], bytes]  # The headers and the body.
_FIELDS = "items(name,size,generation),prefixes,nextPageToken"


class Gcs(Store):
    """This is the client of Google Cloud Storage."""

    def __init__(self) -> None:
        super().__init__()
        # gcsfs logs a traceback before it raises, which would be printed beside our one line.
        logging.getLogger("gcsfs").addHandler(logging.NullHandler())
        self._gcs = client(("gs", "gcs"), "session_kwargs", auto_decompress=False)

    async def stat(self, url: str) -> Entry | None:
        try:
            _, body = await self._call("GET", self._address(url))
        except FileNotFoundError:
            return None
        return _entry(url, json.loads(body))

    async def get(self, url: str, span: Span | None) -> Reply:
        # Or the store would unpack an object with Content-Encoding: gzip, and ignore the range.
        asked = {"Accept-Encoding": "gzip", **range_header(span)}
        headers, data = await self._call("GET", self._address(url, "/download"), asked, alt="media")
        return Reply(data, headers.get("Content-Range"), headers.get("X-Goog-Generation", ""))

    async def pages(self, prefix: str, deep: bool, size: int = 1000) -> AsyncIterator[list[Entry]]:
        key = _split(prefix)[1]
        root = prefix.removesuffix(key)
        options: dict[str, Any] = {"prefix": key, "delimiter": None if deep else "/"}
        options |= {"maxResults": size, "fields": _FIELDS}
        while True:
            _, body = await self._call("GET", self._address(root), **options)
            page = json.loads(body)
            objects, folders = page.get("items") or (), page.get("prefixes") or ()
            yield [_entry(root + o["name"], o) for o in objects] + [
                Entry(root + f) for f in folders
            ]
            options["pageToken"] = page.get("nextPageToken")
            if not options["pageToken"]:
                return

    async def put(self, url: str, data: bytes, over: str | None = None) -> None:
        """Send one multipart request, since gcsfs's own uploads cannot name a generation."""
        bucket, key = _split(url)
        mark = os.urandom(16).hex()
        head = (
            f"--{mark}\r\nContent-Type: application/json\r\n\r\n{json.dumps({'name': key})}\r\n"
            f"--{mark}\r\nContent-Type: application/octet-stream\r\n\r\n"
        )
        await self._call(
            "POST",
            self._address(f"gs://{bucket}", "/upload"),
            {"Content-Type": f'multipart/related; boundary="{mark}"'},
            data=b"".join([head.encode(), data, f"\r\n--{mark}--".encode()]),
            uploadType="multipart",
            ifGenerationMatch=None if over is None else over or "0",
        )

    async def upload(self, url: str) -> Upload:
        bucket, key = _split(url)
        address = self._address(f"gs://{bucket}", "/upload")
        kind = {"X-Upload-Content-Type": "application/octet-stream"}
        headers, _ = await self._call(
            "POST", address, kind, json={"name": key}, uploadType="resumable"
        )
        return _Resumable(self._call, headers["Location"])

    async def delete(self, url: str) -> None:
        with suppress(FileNotFoundError):
            await self._call("DELETE", self._address(url))

    def _address(self, url: str, service: str = "") -> str:
        """Return the API's address of an object or, with no key, of a bucket's objects."""
        bucket, key = (quote(part, safe="") for part in _split(url))
        return f"{self._gcs._location}{service}/storage/v1/b/{bucket}/o/{key}".removesuffix("/")

    async def _call(
        self, method: str, address: str, headers: dict[str, str] | None = None, **options: object
    ) -> _Answer:
        headers = {"Accept-Encoding": "identity", **(headers or {})}
        try:
            return cast(
                "_Answer", await self._gcs._call(method, address, headers=headers, **options)
            )
        except FileNotFoundError:  # gcsfs gives the address as its only reason.
            what = "bucket" if address.endswith("/o") else "object"
            raise FileNotFoundError(errno.ENOENT, f"the {what} does not exist") from None


class _Resumable:
    """This is an `Upload` that holds back its last part, which makes the object appear."""

    def __init__(self, call: Callable[..., Awaitable[_Answer]], address: str) -> None:
        self._call, self._address, self._sent, self._last = call, address, 0, b""

    async def add(self, part: bytes, is_last: bool) -> None:
        if is_last:
            self._last = part
        else:
            await self._send(part, None)

    async def complete(self) -> None:
        await self._send(self._last, self._sent + len(self._last))

    async def abort(self) -> None:
        await self._call("DELETE", self._address)

    async def _send(self, part: bytes, total: int | None) -> None:
        """Send a part. The store may keep only its start, and then says how far it has come."""
        while part:
            end = self._sent + len(part)
            span = {"Content-Range": f"bytes {self._sent}-{end - 1}/{total or '*'}"}
            headers, body = await self._call("PUT", self._address, span, data=part)
            if total and body and int(json.loads(body).get("size", 0)) == total:
                return
            kept = int(headers.get("Range", "-0").rpartition("-")[2]) + 1
            if "Range" not in headers or not self._sent < kept <= end - bool(total):
                raise OSError("the store did not keep a part of the upload")
            part, self._sent = part[kept - self._sent :], kept


def _split(url: str) -> tuple[str, str]:
    """Return a URL's bucket and key."""
    bucket, _, key = url[len("gs://") :].partition("/")
    return bucket, key


def _entry(url: str, fields: dict[str, str]) -> Entry:
    """Describe an object from the API's fields."""
    return Entry(url, int(fields.get("size", 0)), str(fields["generation"]))


STORE = Gcs
