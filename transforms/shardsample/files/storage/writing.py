"""Writing files so that each appears whole or not at all."""

import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from shardsample.files.errors import InputError, reason
from shardsample.files.storage import paths, stores


def check_writable(path: str) -> None:
    """Refuse what could not be written, or only to a place that the user cannot have meant."""
    if paths.is_web(path):
        raise InputError(f"{paths.shown(path)}: a web server is only read; write it elsewhere")
    if match := re.match(r"(abfss?|gs|https?|s3[an]?|wasbs?):/(?!/)", path):
        raise InputError(f"{path}: a URL has two slashes, as in {match[0]}/")
    is_bucket = paths.is_remote(path) and path.count("/") == 2
    if path.endswith("/") or is_bucket or os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; name a file that is not one")
    if paths.is_remote(path) or paths.descriptor(path) or _is_device(path):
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


class Staged:
    """Data ready to be put in place. A full disk shows here, before anything is replaced."""

    def __init__(self, path: str, data: bytes) -> None:
        self._name, self._data = path, data
        self._temporary: str | None = None
        check_writable(path)
        if paths.is_remote(path) or paths.descriptor(path) or _is_device(path):
            return  # A device or a pipe is written to, never replaced.
        with _writing(path):
            self._path = os.path.realpath(path)
            folder = os.path.dirname(self._path)
            os.makedirs(folder, exist_ok=True)
            # The dot keeps it out of every listing, should the job be killed.
            self._temporary = os.path.join(folder, f".shardsample-{os.urandom(8).hex()}.tmp")
            try:
                with open(self._temporary, "xb") as file:
                    if os.path.exists(path):
                        os.chmod(self._temporary, stat.S_IMODE(os.stat(path).st_mode))
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
            except BaseException:
                self.discard()
                raise

    def commit(self) -> None:
        if paths.is_remote(self._name):
            self._upload(None)
            return
        with _writing(self._name):
            if self._temporary:
                os.replace(self._temporary, self._path)
            else:
                number = paths.descriptor(self._name)
                with open(os.dup(number) if number else self._name, "wb") as file:
                    file.write(self._data)

    def commit_over(self, version: str | None) -> None:
        """Commit only if the file is still at `version` (None: absent), or else raise."""
        with self._lock():
            # Asked first even of a store, since some of them ignore a write's condition.
            if self._is_written(version):
                return
            if not paths.is_remote(self._name):
                self.commit()
                return
            try:
                self._upload(version.partition(":")[2] if version else "")
            except InputError as error:
                self._explain(error, version)

    def discard(self) -> None:
        if self._temporary:
            with suppress(FileNotFoundError):
                os.remove(self._temporary)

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

    def _upload(self, over: str | None) -> None:
        from shardsample.files.storage.remote import store_of, wait

        wait(self._name, "write", store_of(self._name).put(self._name, self._data, over))

    @contextmanager
    def _lock(self) -> Iterator[None]:
        if not self._temporary or os.name != "posix":
            yield
            return
        import fcntl

        folder, name = os.path.split(self._path)
        with _writing(self._name), open(os.path.join(folder, f".{name}.lock"), "ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield


class _ConflictError(InputError):
    pass


_CONFLICT = "{}: another run {}, so nothing was written; run this one again"


def _is_device(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)


@contextmanager
def _writing(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write: {reason(error)}") from error
