"""Taking codecs and archives off an input, and packing an output as its name says.

An input is recognised by its first bytes, and may have several layers, as `a.tar.gz` has. An
archive must hold one file.
"""

import io
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from typing import Any, BinaryIO, cast

from shardsample.files.errors import InputError, reason
from shardsample.files.storage import codecs, paths, reading
from shardsample.files.storage.codecs import (
    BLOCK,
    WRITTEN,
    Write,
    blocks_of,
    is_named_as_packed,
    strip_suffix,
    suffix_of,
)
from shardsample.files.storage.content import (
    WORKBOOK,
    Blocks,
    Content,
    RangedFile,
    Sink,
    Source,
    spool,
    stream_of,
)

_PACKERS = {codec.suffix: codec.pack for codec in codecs.CODECS}
_HEAD = 512  # A tar archive's mark lies deep in its first header.
_LAYERS = 4
_PACKED_AT_ONCE = 4_000_000  # A whole number of Hadoop's blocks.
_ZIP = rb"PK\x03\x04|PK\x05\x06"
_TAR = rb"(?s).{257}ustar(\x0000|  \x00)"
_NOT_DATA = re.compile(r"/$|^__MACOSX/|(^|/)(\.[^/]*|_SUCCESS)$")
# By first bytes or by suffix, what would otherwise be taken for text.
_NOT_READ = {
    "7-Zip": (rb"7z\xbc\xaf\x27\x1c", ()),
    "Brotli": (None, (".br",)),
    "RAR": (rb"Rar!\x1a\x07", ()),
    "Unix compress": (rb"\x1f\x9d", ()),
    "LZO": (rb"\x89LZO\x00", (".lzo_deflate",)),
    "lzip": (rb"LZIP\x01", ()),
    "the legacy format of LZ4": (rb"\x02\x21\x4c\x18", ()),
    "a framing of Snappy that is not Hadoop's": (rb"\xff\x06\x00\x00sNaPpY|\x82SNAPPY\x00", ()),
}


def compress(data: bytes, name: str) -> bytes:
    """Pack these bytes as the suffix of `name` says."""
    if suffix_of(name) not in WRITTEN:
        return data
    with compressing(packed := io.BytesIO(), name) as stream:
        stream.write(data)
    return packed.getvalue()


@contextmanager
def compressing(sink: BinaryIO | Sink, name: str) -> Iterator[BinaryIO]:
    """Give a stream that packs into `sink` as the suffix of `name` says, and leaves it open.

    No time is stored, and the sizes of the writes do not matter, so equal samples are equal files.
    """
    if suffix_of(name) not in WRITTEN:
        yield cast("BinaryIO", sink)
        return
    member = os.path.basename(strip_suffix(name))
    packer = _PACKERS.get(suffix_of(name)) or partial(_pack_zip, member)
    write: codecs.Write | None = None

    def pack(block: bytes, is_last: bool = False) -> None:
        nonlocal write
        write = write or cleanup.enter_context(packer(Sink(sink.write), is_last))
        write(block)

    with ExitStack() as cleanup:
        blocks = Blocks(_PACKED_AT_ONCE, pack)
        yield cast("BinaryIO", Sink(blocks.write))
        pack(blocks.rest(), is_last=True)


@contextmanager
def open_content(source: Source) -> Iterator[Content]:
    """Open a file, and take off every layer of packing."""
    with reading.open_source(source) as file, ExitStack() as cleanup:
        seekable = source.size is not None
        head = file.read(_HEAD)
        if seekable:
            file.seek(0)
        stream, name = file if seekable else stream_of(file.read, head), source.name
        for _ in range(_LAYERS):
            layer = _open_layer(stream, head, name, source, cleanup)
            if layer is None:
                break
            blocks, name = layer
            # A thread that waits on a pipe could not be stopped.
            stream, head = _stream(_ahead(blocks, cleanup) if seekable else blocks)
        else:
            raise InputError(f"{source.name}: this is packed {_LAYERS} times over; unpack it first")
        is_on_disk = stream is file and not paths.is_remote(source.path)
        path = os.fsencode(source.path) if is_on_disk else None
        tell = file.tell if seekable else lambda: 0
        # A small object is in memory, and a codec makes large requests of its own.
        is_ranged = isinstance(stream, RangedFile)
        yield Content(stream, _inner_name(name), head[:16], tell, path, is_ranged)


def _inner_name(name: str) -> str:
    """Return the name that a file had before it was packed."""
    return os.path.splitext(name)[0] if is_named_as_packed(name) else name


def _open_layer(
    stream: BinaryIO, head: bytes, name: str, source: Source, cleanup: ExitStack
) -> tuple[Iterator[bytes], str] | None:
    """Return the blocks and the name of what is packed in `stream`, or None if nothing is."""
    for packer, (magic, suffixes) in _NOT_READ.items():
        if (magic and re.match(magic, head)) or (head and suffix_of(name) in suffixes):
            raise InputError(f"{source.name}: this is packed with {packer}; unpack it first")
    if re.match(_TAR, head):
        with _damage(source, kind := "tar"):
            blocks, name = _open_tar(stream, source.name)
    elif re.match(_ZIP, head):
        whole = stream if stream.seekable() else spool(stream, cleanup, source.name)
        with _damage(source, kind := "zip"):
            blocks, name = _open_zip(whole, source.name)
    elif codec := codecs.detect(head, suffix_of(name)):
        packed = stream_of(
            stream.read, size=(4 if isinstance(stream, RangedFile) else 1) * codecs.BLOCK
        )
        with _damage(source, kind := codec.name):
            blocks, name = codec.unpack(packed), _inner_name(name)
    else:
        return None

    def checked() -> Iterator[bytes]:
        with _damage(source, kind):
            yield from filter(None, blocks)

    return checked(), name


@contextmanager
def _damage(source: Source, kind: str) -> Iterator[None]:
    """Reword whatever a codec or an archive raises as one line."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except RuntimeError as error:  # A password, or a method that Python lacks.
        raise InputError(f"{source.name}: cannot open this {kind} file: {reason(error)}") from error
    except Exception as error:  # Each codec has error types of its own.
        raise InputError(
            f"{source.name}: the {kind} data is cut off or damaged ({reason(error)}); "
            "copy the file again"
        ) from error


def _ahead(blocks: Iterator[bytes], cleanup: ExitStack) -> Iterator[bytes]:
    """Yield the same blocks. Past the first few, a thread unpacks while the caller scans."""
    yield from islice(blocks, 2)
    if not (block := next(blocks, b"")):
        return
    from concurrent.futures import ThreadPoolExecutor

    thread = cleanup.enter_context(ThreadPoolExecutor(1))
    coming = [thread.submit(next, blocks, b"") for _ in range(3)]
    while block:
        yield block
        coming.append(thread.submit(next, blocks, b""))
        block = coming.pop(0).result()


def _stream(blocks: Iterator[bytes]) -> tuple[BinaryIO, bytes]:
    """Return a stream of the blocks, and its first bytes."""
    first = b""
    while len(first) < _HEAD and (block := next(blocks, b"")):
        first += block
    return stream_of(lambda _: next(blocks, b""), first), first[:_HEAD]


def _open_zip(file: BinaryIO, name: str) -> tuple[Iterator[bytes], str]:
    """Return the blocks and the name of a zip archive's one file. `file` must be able to seek."""
    import zipfile

    archive = zipfile.ZipFile(file)
    names = archive.namelist()
    if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(names):
        raise InputError(f"{name}: {WORKBOOK}")
    members = [member for member in names if not _NOT_DATA.search(member)]
    if len(members) != 1:
        raise InputError(f"{name}: holds {len(members)} files, not one; unzip it first")
    return blocks_of(archive.open(members[0])), members[0]


def _open_tar(file: BinaryIO, name: str) -> tuple[Iterator[bytes], str]:
    """Do the same for tar, which has no index, so a second file shows only after the first."""
    import tarfile

    archive: Any = tarfile.open(fileobj=file, mode="r|", bufsize=1 << 16)  # noqa: SIM115
    members = (m for m in archive if not m.isdir() and not _NOT_DATA.search(m.name))
    member = next(members, None)
    if member is None or not member.isfile():
        raise InputError(f"{name}: this tar archive does not begin with a file; unpack it first")

    def blocks() -> Iterator[bytes]:
        yield from blocks_of(archive.extractfile(member))
        if next(members, None):
            raise InputError(f"{name}: this tar archive holds several files; unpack it first")
        # `tarfile` takes any bad header for the end. The true end is zeros, and reading them all
        # also lets the codec around the archive compare its checksum.
        ends = {not any(block) for block in iter(lambda: archive.fileobj.read(BLOCK), b"")}
        if ends != {True}:
            raise EOFError("it has no proper end")

    return blocks(), member.name


@contextmanager
def _pack_zip(member: str, sink: Sink, is_whole: bool) -> Iterator[Write]:
    """Pack a zip archive of one file. A size that is not known at the start follows the data."""
    import zipfile

    entry, whole = zipfile.ZipInfo(member), io.BytesIO()
    entry.compress_type = zipfile.ZIP_DEFLATED
    with (
        zipfile.ZipFile(whole if is_whole else sink, "w") as archive,
        archive.open(entry, "w", force_zip64=not is_whole) as file,
    ):
        yield file.write
    sink.write(whole.getvalue())
