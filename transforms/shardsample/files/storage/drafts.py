"""Where the bytes of a file wait until it is put in place: one class for each kind of place."""

import os
import re
import stat
from contextlib import suppress
from typing import TYPE_CHECKING, Protocol

from shardsample.files.errors import InputError
from shardsample.files.storage import paths
from shardsample.files.storage.content import temporary_space
from shardsample.files.storage.sinks import Blocks

if TYPE_CHECKING:
    from shardsample.files.storage.remote.store import Upload

PART = 8 << 20  # S3 wants at least 5 MiB, and Google a multiple of 256 KiB.
STAGED = re.compile(r"\.shardsample-\w+\.tmp")


def staged_name() -> str:
    """Make a name that fits `STAGED`. Its dot keeps it out of listings, if the job is killed."""
    return f".shardsample-{os.urandom(8).hex()}.tmp"


class Draft(Protocol):
    def write(self, data: memoryview) -> None: ...
    def finish(self) -> None: ...
    def commit(self) -> None: ...
    def discard(self) -> None: ...


def draft_of(path: str) -> Draft:
    if paths.is_remote(path):
        return ObjectDraft(path)
    return DeviceDraft(path) if is_device(path) else FileDraft(path)


def is_device(path: str) -> bool:
    return bool(paths.descriptor(path)) or (os.path.exists(path) and not os.path.isfile(path))


class FileDraft:
    """A hidden file in the same folder, which is renamed."""

    def __init__(self, path: str) -> None:
        self._path = os.path.realpath(path)
        folder = os.path.dirname(self._path)
        os.makedirs(folder, exist_ok=True)
        mode = stat.S_IMODE(os.stat(path).st_mode) if os.path.exists(path) else None
        self._temporary = os.path.join(folder, staged_name())
        self._file = open(self._temporary, "xb")  # noqa: SIM115
        try:
            if mode is not None:
                os.chmod(self._temporary, mode)
        except BaseException:
            self.discard()
            raise

    def write(self, data: memoryview) -> None:
        self._file.write(data)

    def finish(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())
        self._file.close()

    def commit(self) -> None:
        os.replace(self._temporary, self._path)

    def discard(self) -> None:
        with suppress(OSError):  # Closing writes what is buffered, and the disk may be full.
            self._file.close()
        with suppress(FileNotFoundError):
            os.remove(self._temporary)


class DeviceDraft:
    """A device or a pipe cannot be replaced, so it gets nothing until everything is ready."""

    def __init__(self, path: str) -> None:
        import tempfile

        self._path, self._file = path, tempfile.SpooledTemporaryFile(PART)  # noqa: SIM115

    def write(self, data: memoryview) -> None:
        with temporary_space(self._path):
            self._file.write(data)

    def finish(self) -> None:
        with temporary_space(self._path):
            self._file.seek(0)

    def commit(self) -> None:
        import shutil

        number = paths.descriptor(self._path)
        with self._file, open(os.dup(number) if number else self._path, "wb") as device:
            shutil.copyfileobj(self._file, device)

    def discard(self) -> None:
        with suppress(OSError):
            self._file.close()


class ObjectDraft:
    """The parts of an upload, which a store shows only once it is complete; or else one request."""

    def __init__(self, url: str) -> None:
        from shardsample.files.storage.remote import store_of, wait

        self._url, self._store, self._wait = url, store_of(url), wait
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
        self._wait(url, "write", work)

    def discard(self) -> None:
        self._blocks.rest()
        if self._upload:
            with suppress(InputError):  # The failure that led here is the one to report.
                self._wait(self._url, "write", self._upload.abort())

    def _send(self, part: bytes, is_last: bool = False) -> None:
        self._upload = self._upload or self._wait(self._url, "write", self._store.upload(self._url))
        self._wait(self._url, "write", self._upload.add(part, is_last))
        self._parts += 1
        # S3 takes 10,000 parts, so those past the first 40 GiB grow.
        self._blocks.size = PART << max(0, self._parts // 1000 - 4)
