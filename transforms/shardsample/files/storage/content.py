"""The values and streams that storage deals in.

A format sees only `Source`, which is a listed file, and `Content`, which is its unpacked bytes.
The rest make streams of functions, and temporary copies of streams that cannot seek.
"""

import io
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple, cast

from shardsample.files.errors import InputError, reason
from shardsample.files.storage.paths import FolderColumns, is_web

PART = 8 << 20  # Of an upload. S3 wants at least 5 MiB, and Google a multiple of 256 KiB.
WORKBOOK = "this is a workbook or office document, not rows of text; export the sheet as CSV"


class Inode(NamedTuple):
    """An inode tells a local file from another of its size and time."""

    machine: str
    number: int
    changed_ns: int


@dataclass(frozen=True)
class Source:
    """A source is one input file, as it was when it was listed."""

    path: str  # Absolute, or a URL, so that it means the same on every worker.
    name: str  # As the user would write it.
    size: int | None  # None for a pipe, which only the launcher can read, and only once.
    version: str = ""  # Empty for a pipe, and for a file that is known never to change.
    folders: FolderColumns = ()  # From `column=value` folders.
    # Apart from the version, which a state keeps: a file restored from a backup is the same file.
    inode: Inode | None = field(default=None, kw_only=True, compare=False)


def size_in(version: str) -> int:
    """Return the size that a version begins with, as in "1024:TAG"."""
    return int(version.partition(":")[0])


def changed(source: Source) -> InputError:
    """Make the error for a file that is no longer the one that was listed."""
    way_out = "run again once it is complete"
    if is_web(source.path):
        way_out += ", or download it first if the server's replicas give it different ETags"
    return InputError(f"{source.name} changed or vanished while it was read; {way_out}")


@contextmanager
def failing_to(action: str, name: str) -> Iterator[None]:
    """Reword an `OSError` as one line that names the file and what could not be done."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{name}: cannot {action}: {reason(error)}") from error


class RangedFile(io.BufferedIOBase):
    """This is a file of which each read is a request, and which can ask for many ranges at once."""

    @abstractmethod
    def read_ranges(self, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        """Return the bytes of each (start, stop)."""


@dataclass(frozen=True)
class Content:
    """This is an open file, with any compression taken off."""

    stream: BinaryIO  # At its start. It can seek only if it is the file itself, or a copy.
    name: str  # The name whose suffix tells the format.
    magic: bytes  # The first 16 bytes.
    tell: Callable[[], int]  # How far into the stored file reading has come.
    # Where a library may open these same bytes on this machine. Arrow refuses a name that is not
    # UTF-8, unless it is given as bytes.
    path: bytes | None = None
    is_remote: bool = False  # Whether each read is a request, so that few large ones are best.

    def read_ranges(self, ranges: Sequence[tuple[int, int]]) -> list[bytes]:
        """Return the bytes of each (start, stop). The stream must be able to seek.

        From a store, near ranges are joined and all are asked for at once.
        """
        stream: object = self.stream
        if isinstance(stream, RangedFile):
            return stream.read_ranges(ranges)
        found = []
        for start, stop in ranges:
            self.stream.seek(start)
            found.append(self.stream.read(stop - start))
        return found


class _Stream(io.RawIOBase):
    """This is the raw stream behind `stream_of`."""

    def __init__(self, read: Callable[[int], bytes], first: bytes) -> None:
        self._read, self._ready = read, memoryview(first)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._ready:
            self._ready = memoryview(self._read(len(buffer)))
        count = min(len(buffer), len(self._ready))
        buffer[:count] = self._ready[:count]
        self._ready = self._ready[count:]
        return count


def stream_of(read: Callable[[int], bytes], first: bytes = b"", size: int = 1 << 16) -> BinaryIO:
    """Make a stream of `first`, and then of whatever `read` gives."""
    return io.BufferedReader(_Stream(read, first), size)


def spool(
    stream: BinaryIO, cleanup: ExitStack, name: str = "the input", is_named: bool = False
) -> BinaryIO:
    """Copy a stream to a temporary file, which `cleanup` closes. An error says which side failed.

    Only a file that `is_named` can be opened again, but it stays behind if the job is killed.
    """
    import tempfile

    with temporary_space(name):
        create = tempfile.NamedTemporaryFile if is_named else tempfile.TemporaryFile
        copy = cast("BinaryIO", create(prefix="shardsample-"))

    @cleanup.callback
    def close() -> None:
        with suppress(OSError):  # Closing tries once more to write what did not fit.
            copy.close()

    while block := stream.read(1 << 20):
        with temporary_space(name):
            copy.write(block)
    with temporary_space(name):
        copy.seek(0)
    return copy


@contextmanager
def temporary_space(name: str) -> Iterator[None]:
    """Reword an `OSError` as a want of room for a temporary copy of `name`."""
    import tempfile

    try:
        yield
    except OSError as error:
        folder = tempfile.tempdir or "a temporary folder"
        raise InputError(
            f"{name}: cannot keep a copy in {folder}: {reason(error)}; "
            "set TMPDIR to a folder with room"
        ) from error


class Sink(io.RawIOBase):
    """A sink hands its bytes to `take`. It stays open, since libraries close what they write to."""

    def __init__(self, take: Callable[[memoryview], object]) -> None:
        self._take, self._position = take, 0

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        view = memoryview(data)
        if view.nbytes:
            self._take(view.cast("B"))
        self._position += view.nbytes
        return view.nbytes

    def close(self) -> None:
        pass


class Blocks:
    """This regroups writes into blocks of one size, and keeps the last one for `rest`."""

    def __init__(self, size: int, take: Callable[[bytes], object]) -> None:
        self.size, self._take, self._held = size, take, bytearray()

    def write(self, data: memoryview) -> None:
        while data:
            if len(self._held) >= self.size:
                self._take(self.rest())
            room = self.size - len(self._held)
            self._held += data[:room]
            data = data[room:]

    def rest(self) -> bytes:
        """Hand over what is held, be it a full block or not."""
        block, self._held = bytes(self._held), bytearray()
        return block
