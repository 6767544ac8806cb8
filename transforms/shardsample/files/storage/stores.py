"""Reading from where files live: this machine, or an object store through fsspec."""

import io
import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from shardsample.files.errors import InputError, reason
from shardsample.files.storage.content import Source

STDIN = "-"
_EXTRAS = {"s3": "s3", "gs": "gcs"}


def scheme(path: str) -> str | None:
    match = re.match(r"([a-zA-Z][a-zA-Z0-9+.-]+)://|(dbfs|hdfs|viewfs):/", path)
    return None if match is None else (match[1] or match[2]).lower()


def is_remote(path: str) -> bool:
    return scheme(path) in _EXTRAS


def needs_spark(path: str) -> bool:
    return scheme(path) not in (None, "file", *_EXTRAS)


def as_path(given: str) -> str:
    """Without `file://`, and with `~` expanded, which no shell does for a config file."""
    return given[len("file://") :] if scheme(given) == "file" else os.path.expanduser(given)


def descriptor(path: str) -> int | None:
    """The open file that a name such as /dev/stderr stands for."""
    match = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", path)
    return int(match[1]) if match else {"/dev/stdout": 1, "/dev/stderr": 2}.get(path)


def filesystem(url: str) -> Any:
    protocol = str(scheme(url))
    try:
        import fsspec

        return fsspec.filesystem(protocol, use_listings_cache=False)
    except ImportError:
        extra = f"shardsample[{_EXTRAS[protocol]}]"
        raise InputError(f"{protocol}:// needs the extra {extra}, which is not installed") from None


@contextmanager
def remote(url: str, action: str) -> Iterator[Any]:
    """The file system of `url`. Each client library has errors of its own; all become ours."""
    try:
        yield filesystem(url)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{url}: cannot {action}: {reason(error)}") from error


def local_version(status: os.stat_result) -> str:
    return f"{status.st_size}:{status.st_mtime_ns}"


def remote_version(info: dict[str, Any]) -> str:
    return f"{info['size']}:{info.get('ETag') or info.get('generation')}"


def size_in(version: str) -> int:
    return int(version.partition(":")[0])


def current_version(path: str) -> str | None:
    """None if there is no such file."""
    if not is_remote(path):
        return local_version(os.stat(path)) if os.path.exists(path) else None
    with remote(path, "read") as store:
        try:
            return remote_version(store.info(path))
        except FileNotFoundError:
            return None


def read_all(path: str) -> bytes:
    if is_remote(path):
        with remote(path, "read") as store:
            return bytes(store.cat_file(path))
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError as error:
        raise InputError(f"{path}: cannot read: {reason(error)}") from error


def local_source(path: str, name: str, status: os.stat_result) -> Source:
    if stat.S_ISREG(status.st_mode):
        return Source(os.path.realpath(path), name, status.st_size, local_version(status))
    return Source(path, name, None)


@contextmanager
def open_source(source: Source) -> Iterator[BinaryIO]:
    """Open for reading. On the way out, make sure that it is still the file that was listed."""
    try:
        if source.path == STDIN:
            yield sys.stdin.buffer
        elif is_remote(source.path):
            yield io.BufferedReader(_RangedReader(source), 1 << 16)
        else:
            with open(source.path, "rb") as file:
                yield file
    except Exception as error:
        # A file that changed explains any other error, so it is the one to report.
        _check_unchanged(source)
        if isinstance(error, OSError):
            raise InputError(f"{source.name}: cannot read: {reason(error)}") from error
        raise
    _check_unchanged(source)


def _check_unchanged(source: Source) -> None:
    if source.version and current_version(source.path) != source.version:
        raise InputError(
            f"{source.name} changed or vanished while it was read; run again once it is complete"
        )


class _RangedReader(io.RawIOBase):
    """One ranged request per read, and no read-ahead into another worker's split."""

    def __init__(self, source: Source) -> None:
        self._path, self._size, self._position = source.path, source.size or 0, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = self._position
        count = min(len(buffer), self._size - start)
        if count <= 0:
            return 0
        with remote(self._path, f"read from byte {start:,}") as store:
            data = store.cat_file(self._path, start=start, end=start + count)
            if len(data) != count:
                raise OSError(f"the store sent {len(data):,} of {count:,} bytes")
        buffer[:count] = data
        self._position += count
        return count
