"""Where workers write a split, or a sample of any size: files, or folders with a file a task."""

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from shardsample.files import formats, storage
from shardsample.files.commit import claims, output
from shardsample.files.errors import InputError
from shardsample.files.formats.empty import empty_file
from shardsample.files.formats.interface import Layout, Writer
from shardsample.files.run.report import Report

PART = "{part}"
_RIVAL = "{}: another run is writing here too, so this one stops"


def is_folder(path: str | None) -> bool:
    return path is not None and path.endswith("/")


@dataclass(frozen=True)
class Destination:
    pattern: str
    parts: tuple[str, ...] | None = None  # None for a sample, whose name is taken as it is.
    format: str | None = None  # If the user gave it.
    # Gives the run's other files, such as its summary, so that single files can go in with them.
    describe: Callable[[Report], Mapping[str, bytes]] | None = None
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

    @cached_property
    def paths(self) -> list[str]:
        """Of each part, as the user would write them."""
        return [self.pattern.replace(PART, p) for p in self.parts] if self.parts else [self.pattern]

    def format_for(self, source: str | None) -> str:
        """`source` is the format of the input, or None while that is not known."""
        name = storage.strip_suffix(self.pattern.rstrip("/"))
        return formats.for_output(self.pattern, name, source, self.format, is_gathered=False)

    def check(self, guard: output.Guard, source: str | None, others: Mapping[str, str]) -> None:
        """Before any work. `others` are the run's other files, as `Guard.check` takes them."""
        suffix = formats.suffix_of(self.format_for(source))
        whats = [f"part {name!r}" for name in self.parts] if self.parts else ["output"]
        files = {what: self._file(n, 0, suffix) for n, what in enumerate(whats)}
        guard.check({**files, **others})
        for path in files.values():
            output.check_writable(path)
        claims.check_outside_results(self.paths)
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
        """Before the first file is written."""
        if self.is_folder:
            self._claim.take([self.base + path for path in self._siblings()])

    def open(self, part: int, task: int, layout: Layout | None, cleanup: ExitStack) -> "Outlet":
        format = self.format_for(layout.format if layout else None)
        path = self.base + self._file(part, task, formats.suffix_of(format, layout))
        staged = storage.Staged(path, is_compared=not self.is_folder and bool(_version(path)))
        return Outlet(path, cleanup.enter_context(staged), layout, format, cleanup)

    def commit(self, outlets: Collection["Outlet"], others: Mapping[str, bytes]) -> None:
        """Put the files of one task in place. Single files go in together with `others`."""
        for outlet in outlets:
            outlet.finish()
        if not self.is_folder:
            with ExitStack() as cleanup:
                files = {outlet.path: outlet.staged for outlet in outlets}
                for path, data in others.items():
                    files[path] = cleanup.enter_context(storage.Staged(path, is_compared=True))
                    files[path].write(data)
                    files[path].finish()
                _replace(files)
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
        try:
            yield
        except BaseException:
            if self.is_folder:
                self._claim.give_up()
            raise

    @cached_property
    def _claim(self) -> claims.Claim:
        return claims.Claim([self.base + path for path in self.paths], self.run)

    def _check_folders(self, guard: output.Guard, others: Mapping[str, str]) -> None:
        for what, path in others.items():
            if any(storage.would_list(folder, path) for folder in self.paths):
                raise InputError(f"{path}: the {what} would lie among the rows; write it elsewhere")
        cleared = {
            *map(output.location, claims.Claim(self.paths, self.run).leftovers(self._siblings()))
        }
        for path in guard.files if cleared else ():
            if output.location(path) in cleared:
                raise InputError(
                    f"{path}: this input lies in an unfinished folder, which would be cleared; "
                    "write elsewhere"
                )

    def _file(self, part: int, task: int, suffix: str) -> str:
        if not self.is_folder:
            return self.paths[part]
        name = self.pattern.rstrip("/")
        codec = name[len(storage.strip_suffix(name)) :]
        return self.paths[part] + self._claim.name(task, suffix + codec)

    def _siblings(self) -> Iterator[str]:
        """The paths that fit the pattern with other names, and that seem to hold a part."""
        if not self.parts:
            return
        folder, slash, before = self.pattern.partition(PART)[0].rpartition("/")
        segment = self.pattern[len(folder + slash) :].partition("/")[0]
        shape = re.escape(before) + "(.+)" + re.escape(segment[len(before) + len(PART) :])
        for name in sorted({*storage.names_in(folder + slash or ".")}):
            found = re.fullmatch(shape.replace(re.escape(PART), r"(?:\1)"), name)
            if found and found[1] not in self.parts and not name.startswith("."):
                path = self.pattern.replace(PART, found[1])
                if claims.holds_a_part(path) if self.is_folder else storage.current_version(path):
                    yield path


class Outlet:
    """One file that is being written. `cleanup` discards it, unless it was committed."""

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
        sink: Any = self._packing.enter_context(storage.compressing(self.staged, path))
        self._writer: Writer | None = layout.writer(sink, format) if layout else None
        if layout is None:
            sink.write(empty_file(format))

    def write(self, items: Sequence[Any]) -> None:
        assert self._writer is not None
        self._writer.write(items)

    def finish(self) -> None:
        if self._writer:
            self._writer.close()
        self._packing.close()
        self.staged.finish()


def _replace(files: Mapping[str, storage.Staged]) -> None:
    """Put all these files in place, or else leave none.

    A file that holds the new bytes already is never removed. So if an engine repeats this step and
    it fails, the result of the first attempt stands.
    """
    # A pipe or a device is written to, not replaced.
    old = {path: version for path in files if (version := _version(path))}
    same = {path: version for path, version in old.items() if files[path].repeats(version)}
    # The others go first, so that none can be left beside a new one. A summary is the first of all.
    storage.remove(output.location(path) for path in reversed(old) if path not in same)
    placed: dict[str, str | None] = {}
    try:
        for path, staged in files.items():
            if _version(path) != same.get(path):
                raise InputError(_RIVAL.format(path))
            staged.commit()
            placed[path] = _version(path)
        for path, version in placed.items():
            if _version(path) != version:
                raise InputError(_RIVAL.format(path))
    except BaseException:
        with suppress(InputError):
            storage.remove(
                output.location(path)
                for path, ours in placed.items()
                if path not in same and ours and ours == _version(path)
            )
        raise


def _version(path: str) -> str | None:
    is_file = storage.is_remote(path) or (os.path.isfile(path) and not storage.descriptor(path))
    return storage.current_version(path) if is_file else None
