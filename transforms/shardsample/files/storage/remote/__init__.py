"""This package reads and writes object stores and web servers. Only a run with a URL imports it.

`store.Store` says what each kind of store provides: start there. `s3`, `gcs`, `azure` and `http`
are the four kinds, each loaded with its client library when it is first used. This module has
what is built on any of them: finding an input's objects, and the draft of a new one.

It may import `errors`, and the storage modules `paths`, `content` and `azure_accounts`.
"""

import asyncio
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache

from shardsample.files.errors import InputError
from shardsample.files.storage import paths
from shardsample.files.storage.content import PART, Blocks, Source
from shardsample.files.storage.remote.store import Entry, Store, Upload, wait

__all__ = ["ObjectDraft", "connect", "find", "keys_below", "stat", "store_of", "wait"]

_LOCK = threading.Lock()


def store_of(url: str) -> Store:
    """Return the client for a URL, which all the threads of a process share."""
    extra = paths.EXTRAS[str(paths.scheme(url))]
    try:
        with _LOCK:
            return connect(extra, os.getpid())
    except ImportError:
        problem = f"needs the extra shardsample[{extra}], which is not installed"
        raise InputError(f"{paths.scheme(url)}:// {problem}") from None


@cache
def connect(extra: str, process: int) -> Store:
    """Make a client. `process` is only a key of the cache, so that a fork makes its own."""
    store: Store = importlib.import_module(f"{__name__}.{extra}").STORE()
    return store


def stat(url: str) -> Entry | None:
    """Describe the object of exactly this name, if there is one."""
    store = store_of(url)
    return wait(url, "read", store.retried(store.stat, url))


def keys_below(folder: str, deep: bool) -> list[str]:
    """List the keys below a folder, without its prefix. Unless `deep`, list only one level."""
    if paths.is_web(folder):
        raise InputError(f"{paths.shown(folder)}: a web server cannot be listed")
    prefix = folder.rstrip("/") + "/"
    try:
        entries = wait(folder, "list", store_of(folder).listed(prefix, deep))
    except InputError as error:
        if isinstance(error.__cause__, FileNotFoundError):  # Not even the bucket exists.
            return []
        raise
    return [entry.url[len(prefix) :] for entry in entries]


def find(given: str, met: Callable[[str], None]) -> Iterator[tuple[object, Source]]:
    """Yield (identity, object) for one input, in name order. An object's URLs share its identity.

    No more of a bucket is listed than the input can match.
    """
    if paths.is_web(given):
        if file := stat(given):
            yield given, Source(given, paths.shown(given), file.size, file.version)
        return
    store = store_of(given)
    entries = wait(given, "list", _named(store, given))
    # A name that exists is never a pattern.
    root, pattern = (given.rstrip("/"), []) if entries else paths.root_and_pattern(given)
    if pattern:
        entries = wait(given, "list", _matching(store, root, pattern))
    for entry in sorted(entries):
        url, names = entry.url, paths.below(root, entry.url)
        met(url)
        if not url.endswith("/") and paths.matches(pattern, names):
            columns = paths.folder_columns(given, names)
            yield paths.one_spelling(url), Source(url, url, entry.size, entry.version, columns)


async def _named(store: Store, given: str) -> list[Entry]:
    """Find the object of this name, or else the folder. An empty object may only mark a folder."""
    folder = given.rstrip("/") + "/"
    if paths.WILDCARD.search(given.split("/")[2]):
        raise OSError("a bucket's name cannot be a pattern")
    if given.endswith("/") or given.count("/") == 2:
        return await store.listed(folder, deep=True)
    # One may be allowed to read an object and not to list, or to look only inside the folder.
    [file] = await asyncio.gather(store.stat(given), return_exceptions=True)
    if isinstance(file, Entry):
        with suppress(OSError):
            if not file.size and (inside := await store.listed(folder, deep=True)):
                return inside
        return [file]
    inside = await store.listed(folder, deep=True)
    if isinstance(file, BaseException) and not inside and not paths.WILDCARD.search(given):
        raise file
    return inside


async def _matching(store: Store, root: str, pattern: Sequence[str]) -> list[Entry]:
    """List every entry on the way to a pattern's matches, all the folders of a level at once."""
    passed: set[Entry] = set()
    level = [(root + "/", 0)]  # Each folder, and how many segments of the pattern led to it.
    start = paths.WILDCARD.split(pattern[0])[0]
    while level:
        # Past the pattern's end, or from a `**` on, everything in a folder may count.
        deep = [depth == len(pattern) or pattern[depth] == "**" for _, depth in level]
        calls = [(folder + start, d) for (folder, _), d in zip(level, deep, strict=True)]
        listings = await store.each(store.listed, calls)
        deeper = []
        for (folder, depth), is_deep, entries in zip(level, deep, listings, strict=True):
            passed.update(entries)
            inner = [] if is_deep else [e.url for e in entries if e.url.endswith("/")]
            for url in inner:
                if url == folder + "/":  # Two slashes in a key count as one.
                    deeper.append((url, depth))
                elif url != folder and paths.fits(pattern[depth], url[len(folder) : -1]):
                    deeper.append((url, depth + 1))
        level, start = deeper, ""
    return list(passed)


class ObjectDraft:
    """The draft of an object is an upload, which a store shows only once it is complete.

    An object of up to one part is held here, and sent in one request when it is committed.
    """

    def __init__(self, url: str) -> None:
        self._url, self._store = url, store_of(url)
        self._blocks, self._parts = Blocks(PART, self._send), 0
        self._upload: Upload | None = None

    def write(self, data: memoryview) -> None:
        self._blocks.write(data)

    def finish(self) -> None:
        if self._upload:
            self._send(self._blocks.rest(), is_last=True)

    def commit(self) -> None:
        url, upload = self._url, self._upload
        work = upload.complete() if upload else self._store.put(url, self._blocks.rest())
        wait(url, "write", work)

    def discard(self) -> None:
        self._blocks.rest()
        if self._upload:
            with suppress(InputError):  # The failure that led here is the one to report.
                wait(self._url, "write", self._upload.abort())

    def _send(self, part: bytes, is_last: bool = False) -> None:
        self._upload = self._upload or wait(self._url, "write", self._store.upload(self._url))
        wait(self._url, "write", self._upload.add(part, is_last))
        self._parts += 1
        # S3 takes 10,000 parts, so those past the first 40 GiB grow.
        self._blocks.size = PART << max(0, self._parts // 1000 - 4)
