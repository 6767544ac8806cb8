"""How one run takes the folders of its output, finishes them, or gives them up.

A folder is *unfinished* while it holds `_UNFINISHED`, which has the number of the run that is
writing it. So has the name of each of that run's files. A later run clears an unfinished folder,
and refuses any other that is not empty. The result stands once every folder has `_SUCCESS`.

Stores have no locks. So a run writes its mark first, and only then looks for another's: of two
runs that meet, at least one sees the other. An engine may repeat any of these steps.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from shardsample.files import storage
from shardsample.files.commit import output
from shardsample.files.errors import InputError

SUCCESS, UNFINISHED = "_SUCCESS", "_UNFINISHED"
_ROWS = re.compile(r"part-\d{5,}-([0-9a-f]{12})\.[\w.]+")
_STAGED = re.compile(r"\.shardsample-\w+\.tmp")
_SHARED = "on a cluster, write to a place that all the machines share"


@dataclass(frozen=True)
class Claim:
    folders: Sequence[str]  # Each ends in a slash.
    run: str

    def name(self, task: int, suffix: str) -> str:
        """Of a task's file. A retry replaces it."""
        return f"part-{task:05}-{self.run}{suffix}"

    def leftovers(self, siblings: Iterable[str] = ()) -> list[str]:
        """What unfinished runs left, here or as other parts. Anything more is refused."""
        listed = {folder: storage.files_below(folder) for folder in self.folders}
        is_finished = all(SUCCESS in names for names in listed.values())
        for folder, names in listed.items():
            if (others := _others(names)) or is_finished:
                what = "a finished result" if SUCCESS in names else min(others)
                raise InputError(
                    f"{folder}: the folder holds {what}, and is never replaced; "
                    "remove it, or write elsewhere"
                )
        for folder in siblings:
            listed[folder] = names = storage.files_below(folder)
            if SUCCESS in names or _others(names):
                raise InputError(
                    f"{folder}: this is a part of an earlier split, which must not lie beside the "
                    "new ones; remove it, or write elsewhere"
                )
        return [
            folder + name for folder, names in listed.items() for name in names if _is_cleared(name)
        ]

    def take(self, siblings: Sequence[str]) -> None:
        """From here on, an earlier run that is still alive can add no file."""
        self.leftovers(siblings)
        output.publish({folder + UNFINISHED: self.run.encode() for folder in self.folders})
        try:
            leftovers = self.leftovers(siblings)
        except InputError:  # The earlier run has just finished.
            storage.remove(folder + UNFINISHED for folder in self.folders)
            raise
        _remove([path for path in leftovers if _run_of(path.rpartition("/")[2]) != self.run])
        storage.remove(folder + UNFINISHED for folder in siblings)

    def require(self, folder: str) -> None:
        """Raise unless this run is writing the folder, or has finished it."""
        if (owner := _owner(folder)) is None and _finished_by(folder) != {self.run}:
            raise InputError(
                f"{folder}: this run's {UNFINISHED} is gone, so the folder was cleared or finished "
                f"meanwhile; {_SHARED}"
            )
        if owner not in (None, self.run):
            raise InputError(f"{folder}: another run has begun to write here, so this one stops")

    def finish(self, files: Collection[str], others: Mapping[str, bytes]) -> None:
        """`files` are all that the tasks wrote. `others` go in place just before `_SUCCESS`."""
        there = {
            folder + name
            for folder in self.folders
            for name in storage.files_below(folder)
            if _is_written_by_a_run(name)
        }
        for folder in self.folders:
            self.require(folder)  # Asked after the listing, which then has no later run's file.
        if lost := {*files} - there:
            raise InputError(f"{min(lost)}: a worker wrote this, but it is not there; {_SHARED}")
        storage.remove(there - {*files})
        successes = {folder + SUCCESS: b"" for folder in self.folders}
        try:
            output.publish({**others, **successes})
            for folder in self.folders:
                self.require(folder)
        except InputError:
            # If the engine has repeated this step, what its other attempt finished must stand.
            if not all(map(self._has_finished, self.folders)):
                # Another run may have finished the folder meanwhile, and then the mark is its own.
                storage.remove(
                    folder + SUCCESS
                    for folder in self.folders
                    if _owner(folder) or not _finished_by(folder) - {self.run}
                )
                raise
        with suppress(InputError):  # The result is whole, and is not replaced even with these.
            storage.remove(folder + UNFINISHED for folder in self.folders)

    def give_up(self) -> None:
        """Take away what can be, unless a result stands. A later run clears the rest."""
        with suppress(InputError):
            finished = [_finished_by(folder) for folder in self.folders]
            for folder, runs in zip(self.folders, finished, strict=True):
                if _owner(folder) == self.run:
                    if not all(finished):
                        names = storage.files_below(folder)
                        _remove([folder + name for name in names if _is_cleared(name)])
                    storage.remove([folder + UNFINISHED])
                if not all(finished) or runs != {self.run}:  # A task may have come late.
                    names = storage.files_below(folder)
                    storage.remove(folder + name for name in names if _run_of(name) == self.run)

    def _has_finished(self, folder: str) -> bool:
        """Whether the folder has this run's result, and no other run has begun to clear it."""
        return _finished_by(folder) == {self.run} and _owner(folder) in (None, self.run)


def check_outside_results(paths: Iterable[str]) -> None:
    """Refuse rows that would be read with those of a finished folder above them.

    Each path is that of a file or of a folder.
    """
    above: dict[str, str] = {}
    for path in paths:
        names = output.location(path).rstrip("/").split("/")
        for depth in range(len(names) - 1, 2 if storage.scheme(path) else 0, -1):
            if not storage.is_data(names[depth]):  # Readers of the folders above do not look here.
                break
            above["/".join(names[:depth]) + "/"] = path
    for folder, path in above.items():
        if _is_a_result(folder):
            raise InputError(
                f"{path}: this would lie in {folder}, which holds a finished result, and be read "
                "as more of its rows; remove that folder, or write elsewhere"
            )


def _is_a_result(folder: str) -> bool:
    """Whether a run has finished the folder, with our writers or with Spark's."""
    with suppress(InputError):  # One who may write below a folder need not be allowed to read it.
        if storage.current_version(folder + SUCCESS):  # Asked first, since a listing may be long.
            return any(name.startswith("part-") for name in storage.names_in(folder))
    return False


def holds_a_part(folder: str) -> bool:
    return any(name == UNFINISHED or _ROWS.fullmatch(name) for name in storage.names_in(folder))


def _owner(folder: str) -> str | None:
    if storage.current_version(marker := folder + UNFINISHED) is None:
        return None
    return storage.read_all(marker).decode(errors="replace")


def _finished_by(folder: str) -> set[str]:
    """The runs whose files lie beside a `_SUCCESS`."""
    names = storage.files_below(folder)
    return {run for run in map(_run_of, names) if run} if SUCCESS in names else set()


def _run_of(name: str) -> str | None:
    return found[1] if (found := _ROWS.fullmatch(name)) else None


def _is_cleared(name: str) -> bool:
    return name == SUCCESS or _is_written_by_a_run(name)


def _is_written_by_a_run(name: str) -> bool:
    return bool(_ROWS.fullmatch(name) or _STAGED.fullmatch(name))


def _others(names: Collection[str]) -> list[str]:
    """Those that keep a run out of their folder."""
    if UNFINISHED in names:
        return [n for n in names if not _is_written_by_a_run(n) and not n.startswith((".", "_"))]
    return [name for name in names if not _STAGED.fullmatch(name)]


def _remove(paths: Collection[str]) -> None:
    """`_SUCCESS` goes first, so that it is never seen without its rows."""
    storage.remove(path for path in paths if path.endswith(SUCCESS))
    storage.remove(path for path in paths if not path.endswith(SUCCESS))
