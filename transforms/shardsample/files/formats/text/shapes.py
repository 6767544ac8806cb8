"""An output that has only some of the columns of its text records, or more of them."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from shardsample.files.columns.names import Path, loose, match_columns, no_column
from shardsample.files.errors import InputError
from shardsample.files.formats.text import csv_shapes, json_shapes, packed
from shardsample.files.formats.text.packed import Packed

if TYPE_CHECKING:
    from shardsample.files.formats.text.layout import TextLayout


def shaped(
    layout: "TextLayout", columns: Sequence[str] | None, added: Mapping[str, type]
) -> "TextLayout":
    if layout.format == "text":
        raise InputError(
            f"{layout.name}: plain text has no columns for --columns or --add; "
            "if it is a table, give --format"
        )
    own, header = [*layout.columns, *layout.folders], layout.header
    types = [*layout.types, *((name, "str") for name in layout.folders)]
    if layout.format == "jsonl":
        names = [] if columns is None else list(_paths(layout, columns))
        taken = names or [*layout.folders, *(path[0] for path in layout.paths)]
        types = list(layout.types)  # A record's own field, of any type, wins over a folder's.
    else:
        taken = names = own if columns is None else [own[i] for i in _positions(layout, columns)]
        if header := layout.names_line:
            header = shape(layout, [header], columns, {name: [name] for name in added})[0]
        header = layout.sep_line + header
    for name in added:
        if loose(name) in map(loose, taken):
            raise json_shapes.already_there(layout.name, name)
    types = [pair for pair in types if columns is None or pair[0] in names]
    keeps_all = layout.format == "jsonl" and columns is None
    return dataclasses.replace(
        layout,
        columns=() if keeps_all else (*names, *added),
        folders=layout.folders if keeps_all else (),
        header=header,
        types=(*types, *((name, kind.__name__) for name, kind in added.items())),
    )


def shape(
    layout: "TextLayout",
    items: Sequence[bytes],
    columns: Sequence[str] | None,
    added: Mapping[str, Sequence[Any]],
) -> Sequence[bytes]:
    if not len(items):
        return []
    records = layout.ended(items)
    if layout.format == "jsonl":
        paths = None if columns is None else _paths(layout, columns)
        plain = {name: _plain(values) for name, values in added.items()}
        lines = json_shapes.shaped(records, layout.held_encoding, paths, plain, layout.name)
        return Packed.of(list(lines))
    dialect = layout.dialect
    cells = [part for new in added.values() for part in (dialect.separator, _cells(layout, new))]
    if columns is None:
        width = len(layout.columns) + len(layout.folders)
        return csv_shapes.extended(records, dialect, width, cells)
    kept = _positions(layout, columns)
    return csv_shapes.chosen(records, dialect, kept, cells if kept else cells[1:])


def unseen(layout: "TextLayout", names: Sequence[str], items: Sequence[bytes]) -> list[str]:
    """The fields that none of the first records of JSON Lines has, and none of these either."""
    known, encoding = {*layout.paths, *((name,) for name in layout.folders)}, layout.held_encoding
    places = zip(names, _places(layout, names), strict=True)
    left = {name: paths for name, paths in places if known.isdisjoint(paths)}
    for item in items:
        if not left:
            break
        with suppress(ValueError):
            own = json_shapes.members(item, encoding) or {}
            left = {n: at for n, at in left.items() if not json_shapes.value_at(own, at, encoding)}
    return list(left)


def _positions(layout: "TextLayout", columns: Sequence[str]) -> list[int]:
    """Where these are among the columns of delimited records, and then the folders'."""
    names = [*layout.columns, *layout.folders]
    found = match_columns(columns, names, layout.name)
    if None in found:
        raise no_column(columns[found.index(None)], names, layout.name)
    positions = [index for index in found if index is not None]
    _require_distinct(layout, [names[index] for index in positions])
    return positions


def _paths(layout: "TextLayout", columns: Sequence[str]) -> dict[str, list[Path]]:
    """Each field's name in the output, and where it may be."""
    places = _places(layout, columns)
    _require_distinct(layout, names := [".".join(paths[0]) for paths in places])
    return dict(zip(names, places, strict=True))


def _places(layout: "TextLayout", names: Sequence[str]) -> list[list[Path]]:
    """Where each of these fields of JSON Lines may be. A field at the top wins over a nested one.

    A field may first appear far into the file, under either reading of a name with dots.
    """
    known = list(dict.fromkeys([*layout.paths, *((name,) for name in layout.folders)]))
    found: dict[str, Path] = {}
    for paths in ([p for p in known if not p[1:]], [p for p in known if p[1:]]):
        left = [name for name in names if name not in found]
        matches = match_columns(left, [".".join(path) for path in paths], layout.name)
        found |= {name: paths[at] for name, at in zip(left, matches, strict=True) if at is not None}
    likely = (found.get(name) or tuple(name.split(".")) for name in names)
    return [list(dict.fromkeys([(".".join(path),), path])) for path in likely]


def _require_distinct(layout: "TextLayout", names: Sequence[str]) -> None:
    """Two spellings in --columns may have found the same column."""
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{layout.name}: --columns names {twice[0]!r} twice; give it once")


def _cells(layout: "TextLayout", values: Sequence[Any]) -> Any:
    """An Arrow array of their spellings. Most columns of floats or text have few distinct ones."""
    import pyarrow as pa

    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        return packed.integers(values).cast(pa.large_string()).view(pa.large_binary())
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        floats, index = np.unique(values, return_inverse=True)
        distinct = [layout.spelled(repr(value)) for value in floats.tolist()]
        return packed.as_array(distinct).take(packed.integers(index))
    values = _plain(values)
    numbers = {value: number for number, value in enumerate(set(values))}
    distinct = [layout.spelled(None if value is None else str(value)) for value in numbers]
    if len(distinct) == 1:
        return distinct[0]
    index = np.fromiter(map(numbers.__getitem__, values), np.int64, len(values))
    return packed.as_array(distinct).take(packed.integers(index))


def _plain(values: Sequence[Any]) -> Sequence[Any]:
    return values.tolist() if isinstance(values, np.ndarray) else values
