"""Files on this machine: finding them, telling whether they changed, and drafts of new ones."""

import errno
import glob
import os
import platform
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from shardsample.files.errors import InputError, reason
from shardsample.files.storage import paths
from shardsample.files.storage.content import PART, Inode, Source, temporary_space

STAGED = re.compile(r"\.shardsample-\w+\.tmp")


def find(given: str, met: Callable[[str], None]) -> Iterator[tuple[object, Source]]:
    """Yield (identity, file) for one input, in name order. Links to a file share its identity."""
    if given == paths.STDIN:
        yield given, Source(given, "standard input", None)
        return
    given = paths.as_path(given)
    # A name that exists is never a pattern, so `report[1].csv` is read as typed.
    root, pattern = (given, []) if os.path.lexists(given) else paths.root_and_pattern(given)
    if pattern:
        names = glob.glob("/".join(pattern), root_dir=root or None, recursive=True)
        tops = [os.path.join(root, name) for name in names]
    else:
        tops = [given] if os.path.lexists(given) else []
    for path in sorted({path for top in tops for path in _walk(top, frozenset(), met)}):
        names = paths.below(root, path) if path != given else []
        if paths.matches(pattern, names) or path == given:
            status = os.stat(path)
            source = source_of(path, path, status, paths.folder_columns(given, names))
            yield (status.st_dev, status.st_ino or source.path), source


def _walk(path: str, above: frozenset[str], met: Callable[[str], None]) -> Iterator[str]:
    """Yield the data files. Unlike `os.walk`, fail on a closed folder, and follow a link once."""
    if not os.path.isdir(path):
        yield path
    elif (real := os.path.realpath(path)) not in above:
        for name in os.listdir(path):
            inner = os.path.join(path, name)
            met(inner)
            if paths.is_data(name):
                yield from _walk(inner, above | {real}, met)


def names_in(folder: str) -> list[str]:
    """List the names directly in a folder, or none if it is no folder."""
    try:
        return os.listdir(folder)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG):
            return []
        raise InputError(f"{paths.shown(folder)}: cannot list: {reason(error)}") from error


def files_below(folder: str) -> Iterator[str]:
    """Yield the path from `folder` to each file at any depth. A link counts as a file."""
    for name in names_in(folder):
        path = os.path.join(folder, name)
        if os.path.isdir(path) and not os.path.islink(path):
            yield from (f"{name}/{inner}" for inner in files_below(path))
        else:
            yield name


def source_of(path: str, name: str, status: os.stat_result, folders: paths.FolderColumns) -> Source:
    """Describe a file as it is now. Anything but a regular file is read like a pipe."""
    if not stat.S_ISREG(status.st_mode):
        return Source(path, name, None, folders=folders)
    real = os.path.realpath(path)
    return Source(real, name, status.st_size, version_of(status), folders, inode=_inode(status))


def version_of(status: os.stat_result) -> str:
    """Make a file's version from its size and the time of its last write."""
    return f"{status.st_size}:{status.st_mtime_ns}"


def is_another(source: Source) -> bool:
    """Tell whether a file of the same size and time has taken the place of the listed one.

    Another machine may have a copy of its own. A mounted bucket renumbers its files as it likes,
    and `chmod` moves the time of change, so it takes both to tell.
    """
    if (old := source.inode) is None:
        return False
    try:
        new = _inode(os.stat(source.path))
    except OSError:
        return True
    return (
        new.machine == old.machine and new.number != old.number and new.changed_ns != old.changed_ns
    )


def _inode(status: os.stat_result) -> Inode:
    """Take from a file's status what tells it from a copy."""
    return Inode(platform.node(), status.st_ino, status.st_ctime_ns)


def is_device(path: str) -> bool:
    """Tell whether the path is written to in place, as a pipe is, and cannot be replaced."""
    return bool(paths.descriptor(path)) or (os.path.exists(path) and not os.path.isfile(path))


def check_permissions(path: str) -> None:
    """Refuse a file that is read-only, or that could not be made in its folder."""
    # Replacing a file needs no right to it, and root has every right, so look at its mode too.
    if os.path.exists(path) and not (os.access(path, os.W_OK) and os.stat(path).st_mode & 0o222):
        raise InputError(f"{path}: this file is read-only; remove it, or write elsewhere")
    nearest = os.path.dirname(os.path.realpath(path))
    while not os.path.exists(nearest):
        nearest = os.path.dirname(nearest)
    if not os.path.isdir(nearest) or not os.access(nearest, os.W_OK):
        raise InputError(f"{path}: cannot write there: {nearest} is not a writable folder")


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Keep other runs from replacing a file meanwhile, on a system that has locks."""
    if is_device(path) or os.name != "posix":
        yield
        return
    import fcntl

    folder, name = os.path.split(os.path.realpath(path))
    with open(os.path.join(folder, f".{name}.lock"), "ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def staged_name() -> str:
    """Make a name that fits `STAGED`. Its dot keeps it out of listings, if the job is killed."""
    return f".shardsample-{os.urandom(8).hex()}.tmp"


class FileDraft:
    """The draft of a file is a hidden file in the same folder, which is renamed."""

    def __init__(self, path: str) -> None:
        self._path = os.path.realpath(path)
        folder = os.path.dirname(self._path)
        os.makedirs(folder, exist_ok=True)
        self._file = open(os.path.join(folder, staged_name()), "xb")  # noqa: SIM115
        try:
            if os.path.exists(path):
                os.chmod(self._file.name, stat.S_IMODE(os.stat(path).st_mode))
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
        os.replace(self._file.name, self._path)

    def discard(self) -> None:
        with suppress(OSError):  # Closing writes what is buffered, and the disk may be full.
            self._file.close()
        with suppress(FileNotFoundError):
            os.remove(self._file.name)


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
