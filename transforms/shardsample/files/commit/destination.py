"""Where workers write a split, or a sample of any size: files, or folders with a file a task."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from shardsample.files import formats, storage
from shardsample.files.commit import claims, output
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Layout, Writer, empty_file, suffix_of

PART = "{part}"


def is_folder(path: str | None) -> bool:
    """Tell whether an output of this name is a folder, with a file for each task."""
    return path is not None and path.endswith("/")


@dataclass(frozen=True)
class Destination:
    """The paths of one run's output, and the steps that fill them.

    The launcher calls `check` before any work, and `claim` before the first write. Each task then
    calls `open` for its files, and `commit`. The launcher ends with `complete`, and does all this
    inside `abandoned_on_failure`.
    """

    pattern: str
    parts: tuple[str, ...] | None = None  # None for a sample, whose name is taken as it is.
    format: str | None = None  # If the user gave it.
    # From the run's report, this makes its other files, so that single files can go in with them.
    describe: Callable[[Any], Mapping[str, bytes]] | None = None
    foreign: claims.FileSystem | None = None  # Where the files lie, if not in our own storage.
    run: str = field(default_factory=lambda: os.urandom(6).hex())
    # What a relative pattern starts from, since workers may have another working folder.
    base: str = field(default="", init=False)

    def __post_init__(self) -> None:
        if not storage.scheme(self.pattern) and not os.path.isabs(self.pattern):
            object.__setattr__(self, "base", os.path.join(os.getcwd(), ""))
        if self.parts is None:
            return
        if PART not in self.pattern:
            raise ValueError(
                f"the parts of a split would all be written to {self.pattern}; put {PART} in the "
                f"name, as in 'out/{PART}/' or 'out/{PART}.parquet'"
            )
        seen: dict[str, str] = {}
        for name in self.parts:
            if re.search(r"[/\\:]|^~|^\.+$", name) or not name.isprintable():
                raise ValueError(f"the part {name!r} cannot be the name of a file; give it another")
            on_disk = unicodedata.normalize("NFD", name).casefold()
            if (other := seen.setdefault(on_disk, name)) != name:
                raise ValueError(f"the parts {other!r} and {name!r} have one path on some disks")

    @property
    def is_folder(self) -> bool:
        return is_folder(self.pattern)

    @property
    def fs(self) -> claims.FileSystem:
        """The file system of the output. Ours is a module, which a field could not pickle."""
        return self.foreign or storage

    @cached_property
    def paths(self) -> list[str]:
        """The path of each part, as the user would write it."""
        return [self.pattern.replace(PART, p) for p in self.parts] if self.parts else [self.pattern]

    def format_for(self, source: str | None) -> str:
        """Choose the format to write. `source` is the input's, or None while that is not known."""
        name = storage.strip_suffix(self.pattern.rstrip("/"))
        return formats.for_output(self.pattern, name, source, self.format)

    def check(self, guard: output.Guard, source: str | None, others: Mapping[str, str]) -> None:
        """Refuse what could not be written. `others` are as `Guard.check` takes them."""
        suffix = suffix_of(self.format_for(source))
        whats = [f"part {name!r}" for name in self.parts] if self.parts else ["output"]
        files = {what: self._file(n, 0, suffix) for n, what in enumerate(whats)}
        guard.check({**files, **others})
        for path in files.values():
            storage.check_writable(path)
        self.check_room(guard, others)

    def check_room(self, guard: output.Guard, others: Mapping[str, str]) -> None:
        """Refuse to replace a result, or to write where the rows would be mixed with others."""
        claims.check_outside_results(self.paths, self.fs)
        if self.is_folder:
            self._check_folders(guard, others)
            return
        for path in self._siblings():
            if not guard.is_read(path) and path not in others.values():
                raise InputError(
                    f"{path}: this could be a part of an earlier split, which must not lie beside "
                    "the new ones; remove it, or write to a folder of its own"
                )

    def notes(self, format: str, layout: Layout | None = None) -> list[str]:
        """Warn of names that would mislead whoever reads records that were written as `format`."""
        notes = output.notes_on_names(self.paths, format, layout)
        hidden = [name for name in self.parts or () if name[0] in "._" and "=" not in name]
        if hidden and f"/{PART}" in f"/{self.pattern}":
            notes.append(
                f"the part {hidden[0]!r} will be skipped by programs that read the folder above "
                f"it, since its name begins with {hidden[0][0]!r}"
            )
        return notes

    def claim(self) -> None:
        """Take the folders for this run, and clear what unfinished runs left."""
        if self.is_folder:
            self._claim.take([self.base + path for path in self._siblings()])

    def open(self, part: int, task: int, layout: Layout | None, cleanup: ExitStack) -> "Outlet":
        """Begin a task's file of a part. With no layout, it is a file of no records."""
        format = self.format_for(layout.format if layout else None)
        path = self.base + self._file(part, task, suffix_of(format, layout))
        is_replacing = not self.is_folder and bool(claims.replaced_version(path, self.fs))
        staged = storage.Staged(path, is_compared=is_replacing)
        return Outlet(path, cleanup.enter_context(staged), layout, format, cleanup)

    def commit(self, outlets: Collection["Outlet"], others: Mapping[str, bytes]) -> None:
        """Put the files of one task in place. Single files go in together with `others`."""
        for outlet in outlets:
            outlet.finish()
        if not self.is_folder:
            with ExitStack() as cleanup:
                files = {outlet.path: outlet.staged for outlet in outlets}
                for path, data in others.items():
                    staged = storage.Staged(path, data, is_compared=True)
                    files[path] = cleanup.enter_context(staged)
                claims.replace(files, self.fs)
        elif outlets:
            self._claim.require(self.base + self.paths[0])
            for outlet in outlets:
                outlet.staged.commit()

    def complete(self, files: Collection[str], others: Mapping[str, bytes]) -> None:
        """Once every task is done, finish the folders, and put `others` in place with them.

        Single files have one task, which has put everything in place already.
        """
        if self.is_folder:
            self._claim.finish(files, others)

    @contextmanager
    def abandoned_on_failure(self) -> Iterator[None]:
        """Give the folders up if the block fails."""
        try:
            yield
        except BaseException:
            if self.is_folder:
                self._claim.give_up()
            raise

    @property
    def _claim(self) -> claims.Claim:
        return claims.Claim([self.base + path for path in self.paths], self.run, self.fs)

    def _check_folders(self, guard: output.Guard, others: Mapping[str, str]) -> None:
        for what, path in others.items():
            if any(storage.would_list(folder, path) for folder in self.paths):
                raise InputError(f"{path}: the {what} would lie among the rows; write it elsewhere")
        leftovers = claims.Claim(self.paths, self.run, self.fs).leftovers(self._siblings())
        cleared = set(map(output.location, leftovers))
        for path in guard.files if cleared else ():
            if output.location(path) in cleared:
                raise InputError(
                    f"{path}: this input lies in an unfinished folder, which would be cleared; "
                    "write elsewhere"
                )

    def _file(self, part: int, task: int, suffix: str) -> str:
        """Name a task's file of a part. It is packed if its folder is named as packed."""
        if not self.is_folder:
            return self.paths[part]
        name = self.pattern.rstrip("/")
        codec = name[len(storage.strip_suffix(name)) :]
        return self.paths[part] + claims.file_name(task, self.run, suffix + codec)

    def _siblings(self) -> Iterator[str]:
        """Yield the paths that fit the pattern with other names, and that seem to hold a part."""
        if not self.parts:
            return
        folder, slash, before = self.pattern.partition(PART)[0].rpartition("/")
        segment = self.pattern[len(folder + slash) :].partition("/")[0]
        shape = re.escape(before) + "(.+)" + re.escape(segment[len(before) + len(PART) :])
        for name in sorted(set(self.fs.names_in(folder + slash or "."))):
            found = re.fullmatch(shape.replace(re.escape(PART), r"(?:\1)"), name)
            if found and found[1] not in self.parts and not name.startswith("."):
                path = self.pattern.replace(PART, found[1])
                if self._holds_a_part(path):
                    yield path

    def _holds_a_part(self, path: str) -> bool:
        if self.is_folder:
            return claims.holds_a_part(path, self.fs)
        return self.fs.current_version(path) is not None


class Outlet:
    """An outlet is a file that is being written. Unless committed, `cleanup` discards it."""

    def __init__(
        self,
        path: str,
        staged: storage.Staged,
        layout: Layout | None,
        format: str,
        cleanup: ExitStack,
    ) -> None:
        self.path, self.staged = path, staged
        self._packing = cleanup.enter_context(ExitStack())
        sink = self._packing.enter_context(storage.compressing(self.staged, path))
        self._writer: Writer | None = layout.writer(sink, format) if layout else None
        if layout is None:
            sink.write(empty_file(format))

    def write(self, items: Sequence[Any]) -> None:
        assert self._writer is not None
        self._writer.write(items)

    def finish(self) -> None:
        """End the format, the codec and the file, in that order."""
        if self._writer:
            self._writer.close()
        self._packing.close()
        self.staged.finish()
