"""Hadoop's file systems as the commit protocol sees them, and where Spark's files wait for it.

Spark writes with Hadoop's client, which has the cluster's credentials and knows its URLs. So the
same client puts the files in place. `shardsample.files.commit` decides what is done, and when.
"""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from typing import Self

from py4j.java_gateway import JavaObject
from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from shardsample.files import InputError, storage
from shardsample.files.commit.output import location

_RENAMES_AT_ONCE = 16  # An object store renames by copying.


class Hadoop:
    """This is a `claims.FileSystem` for local paths, and for any URL that Spark can open."""

    def __init__(self, spark: SparkSession) -> None:
        assert spark._jvm is not None
        self._java = spark._jvm.org.apache.hadoop
        self._settings = spark._jsparkSession.sessionState().newHadoopConf()
        self._path = self._java.fs.Path  # Each look-up of a name is a call to the JVM.

    def files_below(self, folder: str) -> list[str]:
        """List the names directly in a folder. Each folder among them stands for its files."""
        with self._opened(folder, "list") as (store, path):
            statuses = store.listStatus(path) if store.isDirectory(path) else ()
            return sorted(status.getPath().getName() for status in statuses)

    def names_in(self, folder: str) -> list[str]:
        with suppress(InputError):
            return self.files_below(folder)
        return []

    def is_folder(self, name: str) -> bool:
        """Tell whether there is a folder of this name, be it empty or not."""
        with self._opened(name, "read") as (store, path):
            return bool(store.isDirectory(path))

    def current_version(self, path: str) -> str | None:
        with self._opened(path, "read") as (store, file):
            status = store.getFileStatus(file) if store.isFile(file) else None
            return f"{status.getLen()}:{status.getModificationTime()}" if status else None

    def read_all(self, path: str) -> bytes:
        with self._opened(path, "read") as (store, file), closing(store.open(file)) as stream:
            return bytes(self._java.io.IOUtils.readFullyToByteArray(stream))

    def publish(self, files: Mapping[str, bytes]) -> None:
        for name, data in files.items():
            with self._opened(name, "write") as (store, path), closing(store.create(path)) as file:
                file.write(data)

    def remove(self, files: Iterable[str]) -> None:
        """Delete these files or empty folders. Only a staging folder goes with what it holds."""
        for name in list(files):
            with self._opened(name, "remove") as (store, path):
                is_staged = bool(storage.STAGED.fullmatch(path.getName()))
                # Hadoop returns false both for a missing file and for one that it may not delete.
                if not store.delete(path, is_staged) and store.exists(path):
                    raise InputError(f"{name}: cannot remove: the file system refused")

    def rename(self, source: str, target: str) -> None:
        """Rename a file. Some file systems refuse by returning false, and others by throwing."""
        with self._opened(target, "put it in place") as (store, path):
            if not store.rename(self._path(url_of(source)), path):
                raise InputError(f"{target}: cannot put it in place: the file system refused")

    def rename_all(self, targets: Mapping[str, str]) -> None:
        """Rename each of these files to its target, several at a time."""
        with ThreadPoolExecutor(_RENAMES_AT_ONCE) as threads:
            list(threads.map(self.rename, targets, targets.values()))

    @contextmanager
    def _opened(self, name: str, action: str) -> Iterator[tuple[JavaObject, JavaObject]]:
        """Give Hadoop's file system and path for a name, and make its errors ours."""
        path = self._path(url_of(name))
        store = path.getFileSystem(self._settings)
        try:
            # The usual local one leaves .crc files around.
            yield store.getRawFileSystem() if store.getScheme() == "file" else store, path
        except Py4JJavaError as error:
            said = error.java_exception.toString().partition("\n")[0]
            raise InputError(f"{name}: cannot {action}: {said}") from error


def url_of(name: str) -> str:
    """Give a local path its scheme, since Hadoop's default file system may not be the local one.

    A link at the very end is not followed, so that removing it never removes what it points to.
    """
    if storage.scheme(name):
        return name
    folder, last = os.path.split(name)
    return f"file://{os.path.join(os.path.realpath(folder), last)}"


class Staging:
    """Spark writes one part to this hidden folder, which lies beside the part's `target`.

    The end of the `with` block removes the folder. `target` ends in a slash if the part is a
    folder. If the part is a single file, this serves as its `claims.Pending`.
    """

    def __init__(self, hadoop: Hadoop, target: str) -> None:
        place = target.rstrip("/")
        self.name, self._hadoop, self._target = target, hadoop, location(place)
        if os.path.exists(place) and not (os.path.isfile(place) or os.path.isdir(place)):
            raise InputError(f"{place}: Spark cannot write to a device or a pipe; use -o -")
        if target.endswith("/") and hadoop.current_version(self._target):
            raise InputError(f"{place}: this is a file, which a folder never replaces")
        self._require_no_folder()
        if re.fullmatch(r"[^/]+://[^/]*", place):
            raise InputError(f"{place}: Spark cannot write beside this; name a folder in it")
        self.url = url_of(f"{self._target.rpartition('/')[0]}/{storage.staged_name()}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(InputError):  # A hidden folder does no harm, so the run's outcome stands.
            self._hadoop.remove([self.url])

    @cached_property
    def files(self) -> list[str]:
        """The URLs of the files of rows that the driver can see, once Spark has written them.

        They are listed only once, so that a file that vanishes after it was counted is an error.
        """
        names = self._hadoop.files_below(self.url)
        return [f"{self.url}/{name}" for name in names if name.startswith("part-")]

    def repeats(self, version: str) -> bool:
        """Say no, since the driver never repeats its last step."""
        return False

    def commit(self) -> None:
        """Put the one file in place. If that fails, an earlier file stays."""
        if len(self.files) != 1:
            raise InputError(f"{self.name}: Spark wrote {len(self.files)} files; name a folder")
        self._require_no_folder()
        try:
            self._hadoop.rename(self.files[0], self._target)
        except InputError:
            if self._hadoop.current_version(self._target) is None:
                raise
            self._swap(self.files[0])

    def _swap(self, file: str) -> None:
        """Have the old file step aside for the new, since HDFS and S3A do not rename over one."""
        aside = f"{self.url}.old"
        self._hadoop.rename(self._target, aside)
        try:
            self._hadoop.rename(file, self._target)
        except InputError as error:
            try:
                self._hadoop.rename(aside, self._target)
            except InputError:
                raise InputError(f"{error}; the earlier output is now {aside}") from error
            raise
        self._hadoop.remove([aside])

    def _require_no_folder(self) -> None:
        """Refuse a folder in a single file's place, since a rename would move the file into it."""
        if not self.name.endswith("/") and self._hadoop.is_folder(self._target):
            raise InputError(f"{self.name}: this folder exists, and a folder is never replaced")
