"""Writing files so that each appears whole or not at all, and removing them.

The bytes of a `Staged` file wait in a draft. Each kind of place has its own: a hidden file on a
disk, a temporary file for a device, and an upload in a store.
"""

import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Protocol

from shardsample.files.errors import InputError
from shardsample.files.storage import local, paths, reading
from shardsample.files.storage.content import PART, Sink, Source, failing_to, size_in

_CONFLICT = "{}: another run {}, so nothing was written; run this one again"


class Draft(Protocol):
    """A draft holds the bytes of a file until it is put in place."""

    def write(self, data: memoryview) -> None:
        """Add these bytes."""

    def finish(self) -> None:
        """Do all that may fail for want of room."""

    def commit(self) -> None:
        """Make the file appear."""

    def discard(self) -> None:
        """Drop the bytes."""


class Staged(Sink):
    """This is a stream to a file that appears only on `commit`. It holds a few megabytes at most.

    `Staged(path, data)` is one that is written and finished already. Closing it does nothing,
    and leaving its `with` block discards whatever was not committed. Only a stream that
    `is_compared` pays for the checksum that `repeats` needs.
    """

    def __init__(self, path: str, data: bytes | None = None, is_compared: bool = False) -> None:
        super().__init__(self._append)
        self._name, self._checksum = path, 0 if is_compared else None
        self._is_finished = self._is_committed = self._is_discarded = False
        _check_name(path)
        with failing_to("write", path):
            self._draft = _draft_of(path)
        if data is not None:
            with self._or_discard():  # The caller's `with` block has not begun yet.
                self.write(data)
                self.finish()

    def __exit__(self, *_: object) -> None:
        self.discard()

    def finish(self) -> None:
        """End the writing. A full disk shows here at the latest, before anything is replaced."""
        if self._is_discarded:
            raise ValueError(f"{self._name} was discarded")
        if not self._is_finished:
            with self._or_discard():
                self._draft.finish()
            self._is_finished = True

    def repeats(self, version: str) -> bool:
        """Tell whether the file, now at `version`, is known to hold what was written here."""
        if self._checksum is None or size_in(version) != self.tell():
            return False
        old, checksum = Source(self._name, self._name, self.tell(), version), 0
        # One who may replace a file need not be allowed to read it.
        with suppress(InputError), reading.open_source(old) as file:
            while block := file.read(PART):
                checksum = zlib.crc32(block, checksum)
        return checksum == self._checksum

    def commit(self) -> None:
        """Put the file in place, over any earlier one."""
        self.finish()
        with self._or_discard():
            self._draft.commit()
        self._is_committed = True

    def discard(self) -> None:
        """Drop what was written, unless it was committed."""
        if not (self._is_committed or self._is_discarded):
            self._is_discarded = True
            self._draft.discard()

    def _append(self, data: memoryview) -> None:
        if self._is_discarded:  # A library's writer adds its footer even as it is cleaned up.
            return
        if self._is_finished:
            raise ValueError(f"{self._name} is finished")
        with self._or_discard():
            self._draft.write(data)
        if self._checksum is not None:
            self._checksum = zlib.crc32(data, self._checksum)

    @contextmanager
    def _or_discard(self) -> Iterator[None]:
        """After any failure some bytes may be missing, so the file must never be committed."""
        try:
            with failing_to("write", self._name):
                yield
        except BaseException:
            self.discard()
            raise


def _draft_of(path: str) -> Draft:
    """Begin the kind of draft that the place needs."""
    if not paths.is_remote(path):
        return local.DeviceDraft(path) if local.is_device(path) else local.FileDraft(path)
    from shardsample.files.storage.remote import ObjectDraft

    return ObjectDraft(path)


def publish(files: Mapping[str, bytes], state: tuple[str, str | None] | None = None) -> None:
    """Stage all the files, and then put them in place.

    `state` is the path of one of them, and the version that it must still have. It goes first, so
    that if the job dies after that, a rerun writes the same output.
    """
    state_path, version = state or (None, None)
    with ExitStack() as cleanup:
        staged = [cleanup.enter_context(Staged(p, files[p])) for p in files if p != state_path]
        if state_path:
            write_over(state_path, files[state_path], version)
        for file in staged:
            file.commit()


def write_over(path: str, data: bytes, version: str | None) -> None:
    """Write a file only if it is still at `version` (None: absent), or else raise."""
    if not paths.is_remote(path):
        with Staged(path, data) as file, failing_to("write", path), local.locked(path):
            if not _is_written(path, data, version):
                file.commit()
        return
    from shardsample.files.storage.remote import store_of, wait

    _check_name(path)
    # This is asked first, since some stores ignore a write's condition.
    if not _is_written(path, data, version):
        tag = version.partition(":")[2] if version else ""
        try:
            wait(path, "write", store_of(path).put(path, data, tag))
        except InputError as error:
            _explain(error, path, data, version)


class _ConflictError(InputError):
    """Another run has changed the file since this one read it."""


def _is_written(path: str, data: bytes, version: str | None) -> bool:
    """Return False if the file is at `version`, and True if it holds `data`. Otherwise, raise.

    A task that is retried finds its own earlier write, as does a request whose reply was lost.
    """
    now = reading.current_version(path)
    if now is None and version is not None:
        raise _ConflictError(f"{path}: it was deleted meanwhile, so nothing was written")
    if now != version and reading.read_all(path) != data:
        raise _ConflictError(_CONFLICT.format(path, "updated it meanwhile"))
    return now != version


def _explain(error: InputError, path: str, data: bytes, version: str | None) -> None:
    """Find out what a failed conditional write did. Return only if it did succeed."""
    try:
        if _is_written(path, data, version):
            return
    except _ConflictError:
        raise
    except InputError:
        raise InputError(
            f"{error}; it may have been written all the same, and a rerun is right either way"
        ) from error
    cause = error.__cause__
    if cause and "ConditionalRequestConflict" in str(cause.__cause__):  # S3's 409.
        raise InputError(_CONFLICT.format(path, "is writing it just now")) from error
    raise error


def check_writable(path: str) -> None:
    """Refuse a file that could not be written. For a URL, this asks whether the bucket exists."""
    _check_name(path)
    if paths.is_remote(path):
        from shardsample.files.storage.remote import store_of, wait

        wait(path, "write", store_of(path).check_bucket(path))


def _check_name(path: str) -> None:
    """Refuse, with no request, what cannot be written or what the user cannot have meant."""
    if paths.is_web(path):
        raise InputError(f"{paths.shown(path)}: a web server is only read; write it elsewhere")
    if match := re.match(r"(abfss?|az|gs|https?|s3[an]?|wasbs?):/(?!/)", path):
        raise InputError(f"{path}: a URL has two slashes, as in {match[0]}/")
    is_bucket = paths.is_remote(path) and path.count("/") == 2
    if path.endswith("/") or is_bucket or os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; name a file that is not one")
    if not (paths.is_remote(path) or local.is_device(path)):
        local.check_permissions(path)


def remove(files: Iterable[str]) -> None:
    """Delete these files. One that is missing already is no error."""
    list(reading.overlapped(_remove, list(files), str))


def _remove(path: str) -> None:
    """Delete one file, if it is there."""
    if paths.is_remote(path):
        from shardsample.files.storage.remote import store_of, wait

        wait(path, "remove", store_of(path).delete(path))
    else:
        with failing_to("remove", path), suppress(FileNotFoundError, NotADirectoryError):
            os.remove(path)
