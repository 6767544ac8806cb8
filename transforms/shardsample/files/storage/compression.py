"""Compressed files. Input is told by its first bytes, and output by its name."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from shardsample.files.errors import InputError, reason
from shardsample.files.storage import stores
from shardsample.files.storage.content import WORKBOOK, Content, Source, spool, stream_of

SUFFIXES = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".zst": "zstd", ".zip": "zip"}
_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "lzma": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK\x03\x04|PK\x05\x06",
}


def strip_suffix(name: str) -> str:
    stem, suffix = os.path.splitext(name)
    return stem if suffix.lower() in SUFFIXES else name


@contextmanager
def open_content(source: Source) -> Iterator[Content]:
    with stores.open_source(source) as file, ExitStack() as cleanup:
        yield _unpacked(file, source, cleanup)


def _unpacked(file: BinaryIO, source: Source, cleanup: ExitStack) -> Content:
    name, seekable = source.name, source.size is not None
    is_remote, tell = stores.is_remote(source.path), file.tell if seekable else lambda: 0
    magic = file.read(16)
    if seekable:
        file.seek(0)
    else:
        file = stream_of(file.read, magic)
    codec = next((codec for codec, start in _MAGIC.items() if re.match(start, magic)), None)
    if codec is None:
        path = source.path if seekable and not is_remote else None
        return Content(file, strip_suffix(name), magic, tell, path, is_remote)
    inner_name = strip_suffix(name)
    if codec == "zip":
        inner, inner_name = _open_zip(file if seekable else spool(file, cleanup), name)
    else:
        # Large reads, because on an object store each is a request.
        inner = _open_codec(codec, stream_of(file.read, size=4 << 20))
    cleanup.callback(inner.close)
    done = 0

    def read(size: int) -> bytes:
        nonlocal done
        try:
            data: bytes = inner.read(size)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each codec has error types of its own.
            raise InputError(
                f"{name}: the {codec} data is cut off or damaged after {done:,} unpacked bytes "
                f"({reason(error)}); copy the file again"
            ) from error
        done += len(data)
        return data

    magic = read(16)
    return Content(stream_of(read, magic), inner_name, magic, tell, None, is_remote)


def compress(data: bytes, name: str) -> bytes:
    """Pack as the suffix of `name` says. No time is stored, so equal samples are equal files."""
    codec = SUFFIXES.get(os.path.splitext(name)[1].lower())
    if codec is None:
        return data
    if codec == "gzip":
        import gzip

        return gzip.compress(data, 6, mtime=0)
    if codec == "zstd":
        import pyarrow as pa

        return bytes(pa.compress(data, "zstd"))
    if codec == "zip":
        import zipfile

        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            member = zipfile.ZipInfo(os.path.basename(strip_suffix(name)))
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)
        return packed.getvalue()
    return bytes(__import__(codec).compress(data))


def _open_codec(codec: str, file: BinaryIO) -> Any:
    if codec == "zstd":
        # Arrow's reader notices a frame that is cut off; that of `zstandard` just stops.
        import pyarrow as pa

        return pa.CompressedInputStream(file, "zstd")
    return __import__(codec).open(file)


def _open_zip(file: BinaryIO, name: str) -> tuple[Any, str]:
    import zipfile

    try:
        archive = zipfile.ZipFile(file)
        names = archive.namelist()
        if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(names):
            raise InputError(f"{name}: {WORKBOOK}")
        members = [n for n in names if not re.search(r"/$|^__MACOSX/|(^|/)\.[^/]*$", n)]
        if len(members) != 1:
            raise InputError(f"{name}: holds {len(members)} files, not one; unzip it first")
        return archive.open(members[0]), members[0]
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"{name}: cannot open this zip file: {reason(error)}") from error
