"""Writing files so that each appears whole or not at all."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from shardsample.files.errors import InputError, reason
from shardsample.files.storage import stores


class Staged:
    """Data ready to be put in place. A full disk shows here, before anything is replaced."""

    def __init__(self, path: str, data: bytes) -> None:
        self._name, self._data = path, data
        self._temporary: str | None = None
        if stores.is_remote(path) or stores.descriptor(path):
            return
        with _writing(path):
            old = os.stat(path) if os.path.exists(path) else None
            if old and not stat.S_ISREG(old.st_mode):
                return  # A device or a pipe is written to, never replaced.
            self._path = os.path.realpath(path)
            folder = os.path.dirname(self._path)
            os.makedirs(folder, exist_ok=True)
            # The dot keeps it out of every listing, should the job be killed.
            self._temporary = os.path.join(folder, f".shardsample-{os.urandom(8).hex()}.tmp")
            try:
                with open(self._temporary, "xb") as file:
                    if old:
                        os.chmod(self._temporary, stat.S_IMODE(old.st_mode))
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
            except BaseException:
                self.discard()
                raise

    def commit(self) -> None:
        if stores.is_remote(self._name):
            self._upload()
            return
        with _writing(self._name):
            if self._temporary:
                os.replace(self._temporary, self._path)
            else:
                number = stores.descriptor(self._name)
                with open(os.dup(number) if number else self._name, "wb") as file:
                    file.write(self._data)

    def commit_over(self, version: str | None) -> None:
        """Commit only if the file is still at `version` (None: absent), or else raise."""
        name = self._name
        with self._lock():
            if stores.current_version(name) != version:
                # A retried task finds its own earlier write.
                if stores.read_all(name) == self._data:
                    return
                raise InputError(_CONFLICT.format(name))
            if stores.scheme(name) == "s3":
                etag = version and version.partition(":")[2]
                self._upload(**({"IfMatch": etag} if etag else {"IfNoneMatch": "*"}))
            else:
                self.commit()

    def discard(self) -> None:
        if self._temporary:
            with suppress(FileNotFoundError):
                os.remove(self._temporary)

    def _upload(self, **condition: str) -> None:
        with stores.remote(self._name, "write") as store:
            try:
                # One request, so that the condition covers all of it.
                whole = {"chunksize": 2 << 30} if condition else {}
                store.pipe_file(self._name, self._data, **whole, **condition)
            except OSError as error:
                if "PreconditionFailed" in f"{error!r} {error.__cause__}":
                    raise InputError(_CONFLICT.format(self._name)) from error
                raise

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


_CONFLICT = "{}: another run updated it meanwhile, so nothing was written; run this one again"


@contextmanager
def _writing(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write: {reason(error)}") from error
