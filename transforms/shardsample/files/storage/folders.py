"""Columns that come from `column=value` folders."""

import dataclasses
from collections.abc import Iterable, Sequence
from itertools import takewhile

from shardsample.files.storage.content import Source
from shardsample.files.storage.paths import is_web
from shardsample.files.storage.patterns import WILDCARD


def with_columns(source: Source, given: str, names: Sequence[str]) -> Source:
    """`names` lead from the input to the file. A folder that is named counts as well."""
    named = given.rstrip("/").split("/") if names and not WILDCARD.search(given) else []
    above = list(takewhile(lambda name: "=" in name, reversed(named)))[::-1]
    columns = _columns([*above, *names[:-1]])
    return dataclasses.replace(source, folders=tuple(columns.items())) if columns else source


def unused_columns(sources: Sequence[Source]) -> dict[str, str]:
    """A note for each column that the paths hold, but that lies above where the inputs begin.

    Such a folder may be just where the data is kept, so one with a single value counts only if
    several files lie directly in it.
    """
    places: dict[str, set[str | None]] = {}
    notes = {}
    for source in sources:
        if "=" in source.name and source.version and not is_web(source.path):
            names, used = source.name.split("/")[:-1], dict(source.folders)
            for depth, name in enumerate(names):
                for column, value in _columns([name]).items():
                    values = places.setdefault(column, set())
                    values.add(value)
                    is_told = len(values) > 1 or (len(sources) > 1 and depth == len(names) - 1)
                    if is_told and column not in used and column not in notes:
                        notes[column] = _note(column, names[:depth])
    return notes


def _note(column: str, above: list[str]) -> str:
    top = "/".join(takewhile(lambda name: "=" not in name[1:], above)) or "."
    return (
        f"the {column}= folders give no column, since the input names what is inside them; "
        f"to keep it, give the folder {top}/, or a pattern from there in quotes"
    )


def _columns(names: Iterable[str]) -> dict[str, str | None]:
    pairs = [name.split("=", 1) for name in names if "=" in name[1:]]
    if not pairs:
        return {}
    from urllib.parse import unquote

    null = "__HIVE_DEFAULT_PARTITION__"
    return {unquote(name): None if value == null else unquote(value) for name, value in pairs}
