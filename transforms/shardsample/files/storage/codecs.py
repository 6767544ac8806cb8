"""Each codec: how its files are named, recognised, unpacked and packed, by a library if one can."""

import io
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import IO, Any, BinaryIO

from shardsample.files.storage.content import Sink

Write = Callable[[bytes], object]
# A packer is given a sink, and told whether one write will bring all. It gives the way to write.
Packer = Callable[[Sink, bool], AbstractContextManager[Write]]
BLOCK = 1 << 20
_HADOOP_BLOCK = 200_000  # Hadoop's reader needs a packed block to fit in 256 KiB.
_LARGEST_CHUNK = 64 << 20
_LZ4_FRAME = b"\x04\x22\x4d\x18\x60\x70\x73"  # Of independent blocks up to 4 MiB, unchecked.
_SKIPPED_FRAME = rb"[\x50-\x5f]\x2a\x4d\x18"  # Both zstd and LZ4 files may begin with one.


@dataclass(frozen=True)
class Compression:
    """This is one codec: a way to pack a stream of bytes."""

    name: str
    suffix: str
    unpack: Callable[[BinaryIO], Iterator[bytes]]
    pack: Packer
    magic: bytes | None  # First bytes that say so under any name.
    weak_magic: bytes | None = None  # First bytes that say so only together with the suffix.


def detect(head: bytes, suffix: str) -> Compression | None:
    """Recognise a file's codec by its first bytes, with the help of its suffix."""
    weak = [(codec, codec.weak_magic) for codec in CODECS if codec.suffix == suffix]
    marks = [*weak, *((codec, codec.magic) for codec in CODECS)]
    return next((codec for codec, mark in marks if mark and re.match(mark, head, re.DOTALL)), None)


def blocks_of(file: IO[bytes]) -> Iterator[bytes]:
    """Yield a file's bytes a block at a time, and then close it."""
    with file:
        yield from iter(partial(file.read, BLOCK), b"")


def _unpack_gzip(file: BinaryIO) -> Iterator[bytes]:
    """Unpack with ISA-L, which is the faster, or else with Python's own module."""
    try:
        gzip = import_module("isal.igzip")
    except ImportError:
        gzip = import_module("gzip")
    return blocks_of(gzip.open(file))


@contextmanager
def _pack_stream(begin: Callable[[], Any], sink: Sink, is_whole: bool) -> Iterator[Write]:
    """Pack with the compressor of zlib, bz2 or lzma that `begin` makes."""
    stream = begin()
    yield lambda block: sink.write(stream.compress(block))
    sink.write(stream.flush())


@contextmanager
def _pack_with_arrow(codec: str, sink: Sink, is_whole: bool) -> Iterator[Write]:
    """Pack with one of Arrow's codecs."""
    import pyarrow as pa

    if is_whole:  # The frame then tells its size, which some readers need.
        yield lambda block: sink.write(pa.compress(block, codec))
    else:
        with pa.CompressedOutputStream(sink, codec) as stream:
            yield stream.write


def _unpack_with_arrow(codec: str, file: BinaryIO) -> Iterator[bytes]:
    """Unpack with one of Arrow's codecs."""
    import pyarrow as pa

    return blocks_of(pa.CompressedInputStream(file, codec))


def _unpack_zstd(file: BinaryIO) -> Iterator[bytes]:
    """Unpack Zstandard with the largest window, so that files packed with `--long` open."""
    try:
        zstd = import_module(
            "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
        )
    except ImportError:  # On a worker that was given only our code. Arrow lacks `--long=31`.
        return _unpack_with_arrow("zstd", file)
    window = zstd.DecompressionParameter.window_log_max
    return blocks_of(zstd.open(file, options={window: window.bounds()[1]}))


def _unpack_streams(begin: Callable[[], Any], file: BinaryIO) -> Iterator[bytes]:
    """Unpack streams that lie end to end, with or without zeros between them.

    `bz2.open` and `lzma.open` would take damage near the start of a later one for the file's end.
    """
    packed = b""
    while packed := packed or file.read(1 << 16):
        if not (packed := packed.lstrip(b"\0")):
            continue
        stream = begin()
        while not stream.eof:
            block = stream.decompress(packed, BLOCK)
            packed = getattr(stream, "unconsumed_tail", b"")  # The other two keep it themselves.
            if not (block or packed or stream.eof or (packed := file.read(1 << 16))):
                raise EOFError("it ends within a stream")
            yield block
        packed = stream.unused_data


def _unpack_hadoop(unpack_chunk: Callable[[bytes], bytes], file: BinaryIO) -> Iterator[bytes]:
    """Unpack Hadoop's blocks. Each is its plain size, then chunks, each after its packed size."""

    def exactly(size: int, first: bytes = b"") -> bytes:
        if size > _LARGEST_CHUNK:
            raise ValueError(f"a chunk claims {size:,} bytes")
        if len(data := first + file.read(size - len(first))) < size:
            raise EOFError("it ends within a block")
        return data

    while first := file.read(1):
        left = int.from_bytes(exactly(4, first))
        while left:
            chunk = unpack_chunk(exactly(int.from_bytes(exactly(4))))
            if not 0 < len(chunk) <= left:
                raise ValueError("a block does not have the size that it claims")
            left -= len(chunk)
            yield chunk


def _snappy_chunk(packed: bytes) -> bytes:
    """Unpack one bare chunk of Snappy."""
    import pyarrow as pa

    size = 0
    for place, byte in enumerate(packed[:5]):  # The chunk begins with its size, as a varint.
        size |= (byte & 127) << 7 * place
        if byte < 128:
            break
    if size > _LARGEST_CHUNK:
        raise ValueError(f"a chunk claims {size:,} bytes")
    return bytes(pa.decompress(packed, size, "snappy", asbytes=True))


def _lz4_chunk(packed: bytes) -> bytes:
    """Unpack one bare chunk of LZ4."""
    # Arrow must be told the size of a bare chunk, which Hadoop does not store. A frame needs none.
    frame = _LZ4_FRAME + len(packed).to_bytes(4, "little") + packed + bytes(4)
    return b"".join(_unpack_with_arrow("lz4", io.BytesIO(frame)))


@contextmanager
def _pack_hadoop_snappy(sink: Sink, is_whole: bool) -> Iterator[Write]:
    """Pack Snappy in Hadoop's blocks, with one chunk in each."""
    import pyarrow as pa

    def write(data: bytes) -> None:
        for start in range(0, len(data), _HADOOP_BLOCK):
            block = data[start : start + _HADOOP_BLOCK]
            packed = pa.compress(block, "snappy", asbytes=True)
            sink.write(len(block).to_bytes(4) + len(packed).to_bytes(4) + packed)

    yield write


_HADOOP = rb"[\x00-\x03]"  # The top byte of a block's size.
CODECS = (
    Compression(
        "gzip",
        ".gz",
        _unpack_gzip,
        partial(_pack_stream, lambda: zlib.compressobj(level=6, wbits=31)),
        rb"\x1f\x8b",
    ),
    Compression(
        "bz2",
        ".bz2",
        partial(_unpack_streams, lambda: import_module("bz2").BZ2Decompressor()),
        partial(_pack_stream, lambda: import_module("bz2").BZ2Compressor()),
        rb"BZh[1-9](1AY&SY|\x17rE8P)",
    ),
    Compression(
        "lzma",
        ".xz",
        partial(_unpack_streams, lambda: import_module("lzma").LZMADecompressor()),
        partial(_pack_stream, lambda: import_module("lzma").LZMACompressor()),
        rb"\xfd7zXZ\x00|\]\x00\x00",
    ),
    Compression(
        "zstd",
        ".zst",
        _unpack_zstd,
        partial(_pack_with_arrow, "zstd"),
        rb"\x28\xb5\x2f\xfd|" + _SKIPPED_FRAME,
    ),
    Compression(
        "lz4",
        ".lz4",
        partial(_unpack_with_arrow, "lz4"),
        partial(_pack_with_arrow, "lz4"),
        _LZ4_FRAME[:4],
        _SKIPPED_FRAME,
    ),
    Compression(
        "lz4",
        ".lz4",
        partial(_unpack_hadoop, _lz4_chunk),
        partial(_pack_with_arrow, "lz4"),
        None,
        _HADOOP,
    ),
    Compression(
        "snappy",
        ".snappy",
        partial(_unpack_hadoop, _snappy_chunk),
        _pack_hadoop_snappy,
        None,
        _HADOOP,
    ),
    # Text may well begin with `x^`, which is also a zlib header.
    Compression(
        "deflate",
        ".deflate",
        partial(_unpack_streams, zlib.decompressobj),
        partial(_pack_stream, zlib.compressobj),
        rb"x[\x01\x9c]",
        rb"x[\x5e\xda]",
    ),
)


# The suffixes by which an output is packed, and others by which only an input may be.
WRITTEN = (*dict.fromkeys(codec.suffix for codec in CODECS), ".zip")
_ALSO_READ = (".bgz", ".gzip", ".lzma", ".tar", ".tgz", ".zstd")


def suffix_of(name: str) -> str:
    """Return a name's last suffix, in lower case."""
    return os.path.splitext(name)[1].lower()


def strip_suffix(name: str) -> str:
    """Take off a suffix by which an output would be packed."""
    return os.path.splitext(name)[0] if suffix_of(name) in WRITTEN else name


def is_named_as_packed(name: str) -> bool:
    """Tell whether a name ends like that of a packed file or an archive."""
    return suffix_of(name) in WRITTEN + _ALSO_READ
