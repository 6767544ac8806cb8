"""Putting what Spark wrote in place, on any Hadoop file system, whole or not at all.

As with our own writers, a folder holds `_UNFINISHED` until the run's last step, `_SUCCESS`. A later
run clears an unfinished folder, and refuses any other that is not empty. Clearing removes only what
a run wrote: the user's hidden files stay, and any other file keeps the run out.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

from py4j.protocol import Py4JJavaError

from shardsample.files import PART, SUCCESS, UNFINISHED, InputError, storage

# In `_SUCCESS`, this tells a part of an earlier split from anything else that Spark has written.
_SIGNATURE = b"shardsample\n"
_OWN_WRITERS = re.compile(r"part-\d{5,}-[0-9a-f]{12}\.")
# The rows of our own writers, those of Spark's with their checksums, and a file that was staged.
_WRITTEN_BY_A_RUN = re.compile(
    r"\.?part-\d{5,}-([0-9a-f]{12}\.|.*[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})[\w.-]+"
    r"|\.shardsample-\w+\.tmp"
)


def escaped(path: str) -> str:
    """Spark and Hadoop read a path as a pattern."""
    return re.sub(r"[][{}*?\\]", r"\\\g<0>", path)


class Staging:
    """A hidden folder next to the target, on the target's file system."""

    def __init__(self, spark: Any, target: str, is_folder: bool = False) -> None:
        self.name, self._is_folder, self._refusal = target, is_folder, "the file system refused"
        is_special = not (os.path.isfile(target) or os.path.isdir(target))
        if os.path.exists(target) and is_special:
            raise InputError(f"{target}: Spark cannot write to a device or a pipe; use -o -")
        self._target, self._store = _located(spark, target)
        self._require_room()
        hidden = f".shardsample-{os.urandom(8).hex()}.tmp"
        self.path = spark._jvm.org.apache.hadoop.fs.Path(self._target.getParent(), hidden)
        self._is_unfinished = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._store.delete(self.path, True)
        if failure and self._is_unfinished:
            self._remove_rows()
            self.release()
            if not _names(self._store, self._target):
                self._store.delete(self._target, False)

    def is_finished(self) -> bool:
        """Whether the target has `_SUCCESS`, even if its run died before it removed its mark."""
        return bool(self._store.exists(self._target.suffix(f"/{SUCCESS}")))

    def require_outside_results(self) -> None:
        """Refuse a target whose rows would be read with those of a finished folder above it."""
        path = self._target
        # Readers of the folders above do not look into a hidden name.
        while storage.is_data(path.getName()) and (path := path.getParent()) is not None:
            with suppress(Py4JJavaError):  # One who may write below it need not be able to read it.
                if self._store.exists(path.suffix(f"/{SUCCESS}")) and any(
                    name.startswith("part-") for name in _names(self._store, path)
                ):
                    raise InputError(
                        f"{self.name}: this would lie in {storage.as_path(path.toString())}, which "
                        "holds a finished result, and be read as more of its rows; remove that "
                        "folder, or write elsewhere"
                    )

    def files(self) -> list[Any]:
        names = _names(self._store, self.path)
        return [self.path.suffix(f"/{name}") for name in names if name.startswith("part-")]

    def write(self, data: bytes) -> None:
        self._create(self.path.suffix("/part-0"), data)

    def clear(self) -> None:
        """Take away an earlier file, or what an unfinished run left in the folder."""
        self._require_room()
        if not self._is_folder:
            self._store.delete(self._target, False)
        elif self._store.exists(self._target):
            self._remove_rows()

    def commit(self) -> None:
        if self._is_folder:
            self._commit_folder()
        else:
            self._commit_file()

    def finish(self) -> None:
        """Once everything of the run is in place."""
        if self._is_folder:
            self._create(self._target.suffix(f"/{SUCCESS}"), _SIGNATURE)

    def release(self) -> None:
        """Once every part is finished. Until then, a rerun may clear them all."""
        if self._is_folder:
            with suppress(Py4JJavaError):  # The result is whole, with or without the mark.
                self._store.delete(self._target.suffix(f"/{UNFINISHED}"), False)

    def _commit_folder(self) -> None:
        # A store renames a folder file by file, so Spark's own mark could arrive before the rows.
        for name in (SUCCESS, f".{SUCCESS}.crc"):
            self._store.delete(self.path.suffix(f"/{name}"), False)
        self.clear()
        # A folder that is there may hold the user's hidden files, so the rows move in one by one.
        is_there = self._store.exists(self._target)
        steps = [f"/{name}" for name in _names(self._store, self.path)] if is_there else [""]
        self._create((self._target if is_there else self.path).suffix(f"/{UNFINISHED}"), b"")
        self._is_unfinished = is_there
        for step in steps:
            if not self._rename(self.path.suffix(step), self._target.suffix(step)):
                raise InputError(f"{self.name}: cannot put it in place: {self._refusal}")
        self._is_unfinished = True

    def _remove_rows(self) -> None:
        """`_SUCCESS` goes first, so that it is never seen without its rows."""
        for name in (
            SUCCESS,
            *filter(_WRITTEN_BY_A_RUN.fullmatch, _names(self._store, self._target)),
        ):
            path = self._target.suffix(f"/{name}")
            self._store.delete(path, name.startswith(".shardsample-"))  # Spark stages a folder.

    def _commit_file(self) -> None:
        if len(files := self.files()) != 1:
            raise InputError(f"{self.name}: Spark wrote {len(files)} files; name a folder")
        self._require_room()
        if self._rename(files[0], self._target):
            return
        # HDFS and S3A do not rename over a file, so the old one steps aside for the new.
        aside = self.path.suffix(".old")
        moved = self._store.exists(self._target) and self._rename(self._target, aside)
        if not (moved and self._rename(files[0], self._target)):
            lost = moved and not self._rename(aside, self._target)
            where = f"; the earlier output is now {aside.toString()}" if lost else ""
            raise InputError(f"{self.name}: cannot put it in place: {self._refusal}{where}")
        self._store.delete(aside, False)

    def _rename(self, source: Any, target: Any) -> bool:
        """Some file systems refuse by returning false, and others by throwing."""
        try:
            return bool(self._store.rename(source, target))
        except Py4JJavaError as error:
            self._refusal = error.java_exception.toString()
            return False

    def _create(self, path: Any, data: bytes) -> None:
        stream = self._store.create(path)
        stream.write(data)
        stream.close()

    def _require_room(self) -> None:
        if not self._store.isDirectory(self._target):
            if self._is_folder and self._store.exists(self._target):
                raise InputError(f"{self.name}: this is a file, which a folder never replaces")
            return
        names = _names(self._store, self._target)
        if not self._is_folder or (names and UNFINISHED not in names):
            raise InputError(f"{self.name}: this folder exists, and a folder is never replaced")
        for name in sorted(names):
            if not (name.startswith(("_", ".")) or _WRITTEN_BY_A_RUN.fullmatch(name)):
                raise InputError(
                    f"{self.name}: the folder holds {name}, and is never replaced; "
                    "remove it, or write elsewhere"
                )


def other_parts(spark: Any, pattern: str, names: tuple[str, ...], is_folder: bool) -> Iterator[str]:
    """The paths that fit a split's pattern with other names, and that seem to hold a part."""
    path, store = _located(spark, pattern)
    pieces = path.toUri().getPath().split(PART)
    shape = "([^/._][^/]*)".join(map(re.escape, pieces))
    wildcard = spark._jvm.org.apache.hadoop.fs.Path("*".join(map(escaped, pieces)))
    for status in store.globStatus(wildcard) or ():
        found = re.fullmatch(shape, status.getPath().toUri().getPath())
        if not found or found[1] in names or status.isDirectory() != is_folder:
            continue
        if not is_folder or _is_ours(store, status.getPath()):
            yield pattern.replace(PART, found[1])


def _is_ours(store: Any, folder: Any) -> bool:
    names = _names(store, folder)
    if UNFINISHED in names or any(map(_OWN_WRITERS.match, names)):
        return True
    mark = folder.suffix(f"/{SUCCESS}")
    return SUCCESS in names and store.getFileStatus(mark).getLen() == len(_SIGNATURE)


def _located(spark: Any, name: str) -> tuple[Any, Any]:
    """Hadoop's path and its file system."""
    # Without a scheme Hadoop would take its default file system, which may not be local.
    url = name if storage.scheme(name) else f"file://{os.path.realpath(name)}"
    path = spark._jvm.org.apache.hadoop.fs.Path(url)
    store = path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
    # The usual local one leaves .crc files around.
    return path, store.getRawFileSystem() if store.getScheme() == "file" else store


def _names(store: Any, folder: Any) -> list[str]:
    return [status.getPath().getName() for status in store.listStatus(folder)]
