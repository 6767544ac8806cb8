"""The protocol by which a run puts its output in place, whole or not at all, on any file system.

Each run has a random number, which is in the name of every file that it writes to a folder. While
it writes, it marks the folder as *unfinished* with the file `_UNFINISHED`, which holds that number.
The result stands once every folder has `_SUCCESS`.

A later run clears an unfinished folder, and refuses any other that is not empty. Clearing removes
only what a run wrote: a user's hidden files stay, and any other file keeps the run out.

Stores have no locks. So a run writes its mark first, and only then looks for another's: of two
runs that meet, at least one sees the other. An engine may repeat any of these steps.

Parts that are single files have no marks, and go in together by `replace`.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from posixpath import basename
from typing import Protocol

from shardsample.files import storage
from shardsample.files.commit.output import location
from shardsample.files.errors import InputError

SUCCESS, UNFINISHED = "_SUCCESS", "_UNFINISHED"
_ROWS = re.compile(r"part-\d{5,}-([0-9a-f]{12})\.[\w.]+")
# Up to version 1.2, a run with Spark's writers kept Spark's names and checksum files, left
# `_UNFINISHED` empty, and signed `_SUCCESS`. Only those marks tell its files from a user's.
_SPARKS_ROWS = re.compile(r"\.?part-\d{5,}-.*[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[\w.-]+")
_SPARKS_SUCCESS = b"shardsample\n"
_SHARED = "on a cluster, write to a place that all the machines share"
_RIVAL = "{}: another run is writing here too, so this one stops"


class FileSystem(Protocol):
    """This is all that the protocol asks of a place. The package `storage` is one.

    A failure is an `InputError`. A folder that does not exist is the same as an empty one.
    """

    def names_in(self, folder: str) -> list[str]:
        """List the names directly in a folder, or none if it may not be listed."""

    def files_below(self, folder: str) -> list[str]:
        """List what a folder holds. A folder in it may stand for its own files."""

    def current_version(self, path: str) -> str | None:
        """Return a text that changes when the file does, or None if there is no such file."""

    def read_all(self, path: str) -> bytes:
        """Return the bytes of a small file."""

    def publish(self, files: Mapping[str, bytes]) -> None:
        """Put these small files in place, in order."""

    def remove(self, files: Iterable[str]) -> None:
        """Delete these files. One that is missing already is no error."""


class Pending(Protocol):
    """A file that is written, and waits under another name to be put in place."""

    def repeats(self, version: str) -> bool:
        """Tell whether the file in its place, which is at `version`, has the same bytes."""

    def commit(self) -> None:
        """Give it its name."""


@dataclass(frozen=True)
class Claim:
    """One run's hold on the folders of its output: `take`, and then `finish` or `give_up`."""

    folders: Sequence[str]  # Each ends in a slash.
    run: str
    fs: FileSystem

    def leftovers(self, siblings: Iterable[str]) -> list[str]:
        """List the files that unfinished runs left, and refuse a folder that holds anything more.

        `siblings` are the folders of an earlier split's parts that this run will not write.
        """
        listed = {folder: self.fs.files_below(folder) for folder in self.folders}
        is_finished = all(SUCCESS in names for names in listed.values())
        for folder, names in listed.items():
            if (others := self._obstacles(folder, names)) or is_finished:
                what = "a finished result" if SUCCESS in names else min(others)
                raise InputError(
                    f"{folder}: the folder holds {what}, and is never replaced; "
                    "remove it, or write elsewhere"
                )
        for folder in siblings:
            listed[folder] = names = self.fs.files_below(folder)
            if SUCCESS in names or self._obstacles(folder, names):
                raise InputError(
                    f"{folder}: this is a part of an earlier split, which must not lie beside the "
                    "new ones; remove it, or write elsewhere"
                )
        return [f + name for f, names in listed.items() for name in self._cleared(f, names)]

    def take(self, siblings: Sequence[str]) -> None:
        """Mark and clear the folders, after which an earlier run that is alive can add no file."""
        leftovers = self.leftovers(siblings)
        if any(_SPARKS_ROWS.fullmatch(basename(path)) for path in leftovers):
            self._clear(leftovers)  # Under our mark, they would be taken for a user's.
        self.fs.publish({folder + UNFINISHED: self.run.encode() for folder in self.folders})
        try:
            leftovers = self.leftovers(siblings)
        except InputError:  # The earlier run has just finished.
            self._unmark(self.folders)
            raise
        self._clear([path for path in leftovers if _run_of(basename(path)) != self.run])
        self._unmark(siblings)

    def require(self, folder: str) -> None:
        """Raise unless this run is writing the folder, or has finished it."""
        owner = self._owner(folder)
        if owner is None and self._finished_by(folder) != {self.run}:
            raise InputError(
                f"{folder}: this run's {UNFINISHED} is gone, so the folder was cleared or finished "
                f"meanwhile; {_SHARED}"
            )
        if owner not in (None, self.run):
            raise InputError(f"{folder}: another run has begun to write here, so this one stops")

    def finish(self, files: Collection[str], others: Mapping[str, bytes]) -> None:
        """Keep only the `files` that the tasks report, and mark every folder with `_SUCCESS`.

        `others`, such as the summary, are put in place just before those marks.
        """
        there = {
            folder + name
            for folder in self.folders
            for name in self.fs.files_below(folder)
            if _is_written_by_a_run(name)
        }
        for folder in self.folders:
            self.require(folder)  # Asked after the listing, which then has no later run's file.
        if lost := set(files) - there:
            raise InputError(f"{min(lost)}: a worker wrote this, but it is not there; {_SHARED}")
        self.fs.remove(there - set(files))
        successes = {folder + SUCCESS: b"" for folder in self.folders}
        try:
            self.fs.publish({**others, **successes})
            for folder in self.folders:
                self.require(folder)
        except InputError:
            # If the engine has repeated this step, what its other attempt finished must stand.
            if not all(map(self._has_finished, self.folders)):
                # Another run may have finished the folder meanwhile, and then the mark is its own.
                self.fs.remove(
                    folder + SUCCESS
                    for folder in self.folders
                    if self._owner(folder) or self._finished_by(folder) <= {self.run}
                )
                raise
        with suppress(InputError):  # The result is whole, and is not replaced even with these.
            self._unmark(self.folders)

    def give_up(self) -> None:
        """Remove this run's files and marks, but never a finished result.

        A failure here is ignored, since a later run clears whatever is left.
        """
        with suppress(InputError):
            finished = [self._finished_by(folder) for folder in self.folders]
            for folder, runs in zip(self.folders, finished, strict=True):
                if self._owner(folder) == self.run:
                    if not all(finished):
                        names = self._cleared(folder, self.fs.files_below(folder))
                        self._clear([folder + name for name in names])
                    self._unmark([folder])
                if not all(finished) or runs != {self.run}:  # A task may have come late.
                    names = self.fs.files_below(folder)
                    self.fs.remove(folder + name for name in names if _run_of(name) == self.run)

    def _owner(self, folder: str) -> str | None:
        """Return the number of the run that is writing the folder, or None if none is."""
        if self.fs.current_version(folder + UNFINISHED) is None:
            return None
        return self.fs.read_all(folder + UNFINISHED).decode(errors="replace")

    def _finished_by(self, folder: str) -> set[str]:
        """Return the runs whose files lie beside a `_SUCCESS`."""
        names = self.fs.files_below(folder)
        return {run for run in map(_run_of, names) if run} if SUCCESS in names else set()

    def _has_finished(self, folder: str) -> bool:
        """Tell whether the folder has this run's result, and no other has begun to clear it."""
        return self._finished_by(folder) == {self.run} and self._owner(folder) in (None, self.run)

    def _cleared(self, folder: str, names: Collection[str]) -> list[str]:
        """Pick the names that clearing the folder removes."""
        cleared = [name for name in names if name == SUCCESS or _is_written_by_a_run(name)]
        sparks = [name for name in names if _SPARKS_ROWS.fullmatch(name)]
        return cleared + sparks if sparks and self._owner(folder) == "" else cleared

    def _obstacles(self, folder: str, names: Collection[str]) -> list[str]:
        """Pick the names that keep a run out of the folder."""
        if UNFINISHED not in names:
            return [name for name in names if not storage.STAGED.fullmatch(name)]
        staying = set(names).difference(self._cleared(folder, names))
        return [name for name in staying if not name.startswith((".", "_"))]

    def _clear(self, paths: Collection[str]) -> None:
        """Remove any `_SUCCESS` first, so that it is never seen without its rows."""
        self.fs.remove(path for path in paths if path.endswith(SUCCESS))
        self.fs.remove(path for path in paths if not path.endswith(SUCCESS))

    def _unmark(self, folders: Iterable[str]) -> None:
        self.fs.remove(folder + UNFINISHED for folder in folders)


def file_name(task: int, run: str, suffix: str) -> str:
    """Name a task's file in a folder. A retry gets the same name, and so replaces it."""
    return f"part-{task:05}-{run}{suffix}"


def replace(files: Mapping[str, Pending], fs: FileSystem) -> None:
    """Put all these single files in place, or else leave none.

    A file that holds the new bytes already is never removed. So if an engine repeats this step and
    it fails, the result of the first attempt stands.
    """
    old = {path: version for path in files if (version := replaced_version(path, fs))}
    same = {path: version for path, version in old.items() if files[path].repeats(version)}
    # The others go first, so that none can be left beside a new one. A summary is the first of all.
    fs.remove(location(path) for path in reversed(old) if path not in same)
    placed: dict[str, str | None] = {}
    try:
        for path, pending in files.items():
            if replaced_version(path, fs) != same.get(path):
                raise InputError(_RIVAL.format(path))
            pending.commit()
            placed[path] = replaced_version(path, fs)
        for path, version in placed.items():
            if replaced_version(path, fs) != version:
                raise InputError(_RIVAL.format(path))
    except BaseException:
        with suppress(InputError):
            fs.remove(
                location(path)
                for path, ours in placed.items()
                if path not in same and ours and ours == replaced_version(path, fs)
            )
        raise


def replaced_version(path: str, fs: FileSystem) -> str | None:
    """Return the version of the file that a write would replace. A pipe or device has none."""
    is_file = storage.scheme(path) or (os.path.isfile(path) and not storage.descriptor(path))
    return fs.current_version(path) if is_file else None


def check_outside_results(paths: Iterable[str], fs: FileSystem = storage) -> None:
    """Refuse files or folders whose rows would be read with those of a finished folder above."""
    above: dict[str, str] = {}
    for path in paths:
        place = location(path)
        names = place.rstrip("/").split("/")
        for depth in range(len(names) - 1, 2 if "://" in place else 0, -1):
            if not storage.is_data(names[depth]):  # Readers of the folders above do not look here.
                break
            above["/".join(names[:depth]) + "/"] = path
    for folder, path in above.items():
        if _is_a_result(folder, fs):
            raise InputError(
                f"{path}: this would lie in {folder}, which holds a finished result, and be read "
                "as more of its rows; remove that folder, or write elsewhere"
            )


def holds_a_part(folder: str, fs: FileSystem) -> bool:
    """Tell whether one of our runs has written to the folder, finished or not."""
    names = fs.names_in(folder)
    if UNFINISHED in names or any(map(_ROWS.fullmatch, names)):
        return True
    with suppress(InputError):  # Another program's folder need not be readable.
        return SUCCESS in names and fs.read_all(folder + SUCCESS) == _SPARKS_SUCCESS
    return False


def _is_a_result(folder: str, fs: FileSystem) -> bool:
    """Tell whether a job has finished the folder, be it one of ours or any on Spark."""
    with suppress(InputError):  # One who may write below a folder need not be allowed to read it.
        if fs.current_version(folder + SUCCESS):  # Asked first, since a listing may be long.
            return any(name.startswith("part-") for name in fs.names_in(folder))
    return False


def _run_of(name: str) -> str | None:
    """Return the number of the run that wrote the rows in a file of this name, if one did."""
    return found[1] if (found := _ROWS.fullmatch(name)) else None


def _is_written_by_a_run(name: str) -> bool:
    """Tell whether a file of this name holds a run's rows, in place or still staged."""
    return bool(_ROWS.fullmatch(name) or storage.STAGED.fullmatch(name))
