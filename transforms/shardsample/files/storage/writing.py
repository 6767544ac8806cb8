"""Writing files so that each appears whole or not at all."""

import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

from shardsample.files.errors import InputError, reason
from shardsample.files.storage import drafts, paths, stores
from shardsample.files.storage.content import Source
from shardsample.files.storage.overlap import overlapped
from shardsample.files.storage.sinks import Sink


def check_writable(path: str) -> None:
    """Refuse what could not be written, or only to a place that the user cannot have meant."""
    if paths.is_web(path):
        raise InputError(f"{paths.shown(path)}: a web server is only read; write it elsewhere")
    if match := re.match(r"(abfss?|az|gs|https?|s3[an]?|wasbs?):/(?!/)", path):
        raise InputError(f"{path}: a URL has two slashes, as in {match[0]}/")
    is_bucket = paths.is_remote(path) and path.count("/") == 2
    if path.endswith("/") or is_bucket or os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; name a file that is not one")
    if paths.is_remote(path) or drafts.is_device(path):
        return
    nearest = os.path.realpath(path)
    # Replacing a file needs no right to it, and root has every right, so look at its mode too.
    if os.path.exists(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & 0o222):
        raise InputError(f"{path}: this file is read-only; remove it, or write elsewhere")
    while not os.path.exists(nearest := os.path.dirname(nearest)):
        pass
    if not os.path.isdir(nearest) or not os.access(nearest, os.W_OK):
        raise InputError(f"{path}: cannot write there: {nearest} is not a writable folder")


def check_bucket(url: str) -> None:
    from shardsample.files.storage.remote import store_of, wait

    async def look() -> None:
        try:
            await anext(store.pages(url, deep=True, size=1))
        except FileNotFoundError:
            raise
        except OSError as error:  # One who may write need not be allowed to list.
            if not isinstance(error, PermissionError) and "Forbidden" not in str(error):
                raise

    store = store_of(url)
    wait(url, "write", look())


def publish(files: Mapping[str, bytes], state: tuple[str, str | None] | None = None) -> None:
    """Stage all the files, and then put them in place.

    `state` is the path of one of them, and the version that it must still have. It goes first, so
    that if the job dies after that, a rerun writes the same output.
    """
    with ExitStack() as cleanup:
        staged = {path: cleanup.enter_context(Staged(path, files[path])) for path in files}
        if state:
            path, version = state
            staged.pop(path).commit_over(version)
        for file in staged.values():
            file.commit()


def remove(files: Iterable[str]) -> None:
    """Delete these files. One that is missing already is no error."""
    for _ in overlapped(_remove, list(files), str):
        pass


def _remove(path: str) -> None:
    if paths.is_remote(path):
        from shardsample.files.storage.remote import store_of, wait

        wait(path, "remove", store_of(path).delete(path))
        return
    try:
        os.remove(path)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        raise InputError(f"{path}: cannot remove: {reason(error)}") from error


class Staged(Sink):
    """A stream to a file that appears only on `commit`. It holds a few megabytes at most.

    `Staged(path, data)` is one that is written and finished already. Closing it does nothing,
    and leaving its `with` block discards whatever was not committed. Only a stream that
    `is_compared` pays for the checksum that `repeats` needs.
    """

    def __init__(self, path: str, data: bytes | None = None, is_compared: bool = False) -> None:
        super().__init__(self._append)
        self._name, self._data = path, data
        self._checksum = 0 if is_compared else None
        self._is_finished = self._is_committed = self._is_discarded = False
        check_writable(path)
        with _writing(path):
            self._draft = drafts.draft_of(path)
        # A store gets these bytes later, when it is known whether the write has a condition.
        if data is not None and not paths.is_remote(path):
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
        """Whether the file, which is now at `version`, is known to hold what was written here."""
        if self._checksum is None or stores.size_in(version) != self.tell():
            return False
        old, checksum = Source(self._name, self._name, self.tell(), version), 0
        # One who may replace a file need not be allowed to read it.
        with suppress(InputError), stores.open_source(old) as file:
            while block := file.read(drafts.PART):
                checksum = zlib.crc32(block, checksum)
        return checksum == self._checksum

    def commit(self) -> None:
        self.finish()
        with self._or_discard():
            if self._data and paths.is_remote(self._name):
                self._draft.write(memoryview(self._data))
                self._draft.finish()
            self._draft.commit()
        self._is_committed = True

    def commit_over(self, version: str | None) -> None:
        """Commit only if the file is still at `version` (None: absent), or else raise.

        The data must have been given whole, since Google fixes a condition as an upload begins.
        """
        if self._data is None:
            raise ValueError("commit_over needs Staged(path, data)")
        self.finish()
        with self._lock():
            # Asked first even of a store, since some of them ignore a write's condition.
            if self._is_written(version):
                return
            if not paths.is_remote(self._name):
                self.commit()
                return
            try:
                self._put(self._data, stores.tag_in(version) if version else "")
            except InputError as error:
                self._explain(error, version)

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
            with _writing(self._name):
                yield
        except BaseException:
            self.discard()
            raise

    def _is_written(self, version: str | None) -> bool:
        """False if the file is at `version`, and true if it holds our data. Otherwise, raise.

        A task that is retried finds its own earlier write, as does a request whose reply was lost.
        """
        now = stores.current_version(self._name)
        if now is None and version is not None:
            raise _ConflictError(f"{self._name}: it was deleted meanwhile, so nothing was written")
        if now != version and stores.read_all(self._name) != self._data:
            raise _ConflictError(_CONFLICT.format(self._name, "updated it meanwhile"))
        return now != version

    def _explain(self, error: InputError, version: str | None) -> None:
        """Find out what a failed conditional write did. Return only if it did succeed."""
        try:
            if self._is_written(version):
                return
        except _ConflictError:
            raise
        except InputError:
            raise InputError(
                f"{error}; it may have been written all the same, and a rerun is right either way"
            ) from error
        cause = error.__cause__
        if "ConditionalRequestConflict" in str(cause and cause.__cause__):  # S3's 409.
            raise InputError(_CONFLICT.format(self._name, "is writing it just now")) from error
        raise error

    def _put(self, data: bytes, over: str) -> None:
        from shardsample.files.storage.remote import store_of, wait

        wait(self._name, "write", store_of(self._name).put(self._name, data, over))

    @contextmanager
    def _lock(self) -> Iterator[None]:
        if not isinstance(self._draft, drafts.FileDraft) or os.name != "posix":
            yield
            return
        import fcntl

        folder, name = os.path.split(os.path.realpath(self._name))
        with _writing(self._name), open(os.path.join(folder, f".{name}.lock"), "ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield


class _ConflictError(InputError):
    pass


_CONFLICT = "{}: another run {}, so nothing was written; run this one again"


@contextmanager
def _writing(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write: {reason(error)}") from error
