"""The checks on the name of any output: the guard that protects the inputs, and a few warnings."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from shardsample.files import formats, storage
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Layout, instead_of

_LOGS = ("_delta_log", "metadata")


@dataclass(frozen=True)
class Guard:
    """Nothing that is written may replace an input, or be taken for one by the next run."""

    inputs: Sequence[str]  # As the user gave them.
    files: Sequence[str] = ()  # Those that the inputs stand for, and any others that are read.
    tables: Sequence[str] = ()  # The folders of the tables among them.

    def check(self, outputs: Mapping[str, str]) -> None:
        """Refuse any of these paths. Each is under what it is for, as in {"summary": "s.json"}."""
        uses: dict[object, str] = {}
        for what, path in outputs.items():
            first = uses.setdefault(_identity(path), what)
            if first != what:
                raise InputError(
                    f"{outputs[first]}: the {first} and the {what} cannot be the same file"
                )
        # In a log, even a hidden file could pass for a commit.
        logs = tuple(f"{location(t)}/{log}/" for t in self.tables for log in _LOGS)
        data = tuple(f"{location(table)}/data/" for table in self.tables)
        # A shell may give thousands of files. Each is one of `files`, and lists only itself.
        listed = [given for given in self.inputs if not os.path.isfile(given)]
        for what, path in outputs.items():
            if self.is_read(path):
                raise InputError(f"{path}: the {what} would replace an input; write it elsewhere")
            if location(path).startswith(logs):
                raise InputError(
                    f"{path}: the {what} would lie in a table's log; write it elsewhere"
                )
            if location(path).startswith(data) and storage.current_version(path):
                raise InputError(
                    f"{path}: the {what} would replace a table's file; write it elsewhere"
                )
            for given in listed:
                if storage.would_list(given, path):
                    problem = f"the {what} would become part of the input {given}"
                    raise InputError(f"{path}: {problem}; write it elsewhere")

    def check_standard_output(self) -> None:
        """Refuse to print if the shell has sent standard output to an input."""
        with suppress(OSError):  # It need not be a real file.
            status = os.fstat(sys.stdout.fileno())
            if path := self._identities.get((status.st_dev, status.st_ino)):
                raise InputError(f"{path}: standard output goes to this input; write elsewhere")

    def is_read(self, path: str) -> bool:
        """Tell whether the run reads this file, under any of its names."""
        return _identity(path) in self._identities

    @cached_property
    def _identities(self) -> dict[object, str]:
        is_redirected = storage.STDIN in self.inputs and os.path.isfile("/dev/stdin")
        paths = [*self.files, "/dev/stdin"] if is_redirected else self.files
        return {_identity(path): path for path in paths}


def check_format(path: str, given: str | None, format: str, layout: Layout | None) -> None:
    """Refuse an `--output-format` that these records would not have when written as `format`."""
    if found := instead_of(given, format, layout):
        raise InputError(
            f"{path}: {found} records are copied as they are, not converted to {given}; "
            "leave out --output-format"
        )


def check_types(path: str | None, format: str, types: Mapping[str, str] | None) -> None:
    """Refuse `types` for an output that is written as text, where they would do nothing."""
    if types and not formats.FORMATS[format].is_typed:
        raise InputError(
            f"{path or 'standard output'}: --types is for text that becomes Parquet, ORC or Avro, "
            f"and this output is {formats.FORMATS[format].title}; give --output-format parquet, "
            "or leave out --types"
        )


def notes_on_names(paths: Sequence[str], format: str, layout: Layout | None) -> list[str]:
    """Warn of names that would mislead. These are not refused, since programs may rely on them.

    The parts of a split share a pattern, so each warning names only the first path that earns it.
    """
    notes = {}
    for path in reversed(paths):
        named = formats.format_of(storage.strip_suffix(path.rstrip("/")))
        if found := instead_of(named, format, layout):
            notes["format"] = f"{path}: the name says {named}, but the records in it are {found}"
        if braces := re.search(r"\{\w+\}", path):
            notes["braces"] = (
                f"{path}: {braces[0]} stays in the name as it is; only a split's {{part}} is "
                "filled in"
            )
    return [*notes.values()]


def _identity(path: str) -> object:
    """Return a value that is equal for all the names of one file, hard links included."""
    if storage.scheme(path):
        return path
    with suppress(OSError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return location(path)


def location(path: str) -> str:
    """Return a URL as it is, or else the absolute path with its links followed."""
    return path if storage.scheme(path) else os.path.realpath(path)
