"""An output that has only some of the columns of its text records, or more of them.

Delimited records with other columns: some of their own cells, as typed, and then new ones.

JSON Lines with other fields: some of their own values, as typed, and then new ones.

Adding the values of `column=value` folders to text records, which do not hold them.
"""

import dataclasses
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from shardsample.files.columns.names import Path, loose, match_columns, no_column
from shardsample.files.errors import InputError
from shardsample.files.formats.text import decoding, packed
from shardsample.files.formats.text.dialects import LF, Bytes, Dialect, Ints
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.formats.text.packed import Packed
from shardsample.files.formats.text.scan_bitmaps import CellSpans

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
            raise already_there(layout.name, name)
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
        lines = shaped_lines(records, layout.held_encoding, paths, plain, layout.name)
        return Packed.of(list(lines))
    dialect = layout.dialect
    cells = [part for new in added.values() for part in (dialect.separator, _cells(layout, new))]
    if columns is None:
        width = len(layout.columns) + len(layout.folders)
        return extended(records, dialect, width, cells)
    kept = _positions(layout, columns)
    return chosen(records, dialect, kept, cells if kept else cells[1:])


def unseen(layout: "TextLayout", names: Sequence[str], items: Sequence[bytes]) -> list[str]:
    """The fields that none of the first records of JSON Lines has, and none of these either."""
    known, encoding = {*layout.paths, *((name,) for name in layout.folders)}, layout.held_encoding
    places = zip(names, _places(layout, names), strict=True)
    left = {name: paths for name, paths in places if known.isdisjoint(paths)}
    for item in items:
        if not left:
            break
        with suppress(ValueError):
            own = members(item, encoding) or {}
            left = {n: at for n, at in left.items() if not value_at(own, at, encoding)}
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


def extended(records: Packed, dialect: Dialect, width: int, cells: Sequence[Any]) -> Packed:
    """With these cells, which begin with their delimiters, after the first `width` of each record.

    So they land under their own names, also in a row that is too short or too long.
    """
    found = CellSpans(records, dialect)
    middle = found.end(width - 1)
    before = _run(records.data, found, found.starts, 0, width, dialect)
    after = packed.spans(records.data, middle, records.edges[1:])
    return Packed.of_array(packed.joined([before, *cells, after]))


def chosen(records: Packed, dialect: Dialect, kept: Sequence[int], cells: Sequence[Any]) -> Packed:
    """With only the `kept` columns, and then these cells, which begin with their delimiters."""
    found, data = CellSpans(records, dialect), records.data
    parts: list[Any] = []
    for first, stop in _runs(kept):
        starts = found.start(first)
        if dialect.spaced:
            # There the spaces go with the delimiter, or the output would be of another dialect.
            starts = _after_spaces(data, starts, found.stops)
        parts += [dialect.separator] * bool(parts)
        parts.append(_run(data, found, starts, first, stop, dialect))
    if len(kept) == 1 and not cells:
        # A blank line would be no record. Without quotes one cannot be avoided, so the writer
        # refuses it; until then a CR keeps its LF apart from a CR that ends the record before.
        is_empty = np.diff(Packed.of_array(parts[0]).edges) == 0
        is_empty &= dialect.quotes or data[found.stops] == LF
        fillers = packed.as_array([b"", b'""' if dialect.quotes else b"\r"])
        parts.append(fillers.take(packed.integers(is_empty.astype(np.int64))))
    line_ends = packed.spans(data, found.stops, records.edges[1:])
    return Packed.of_array(packed.joined([*parts, *cells, line_ends]))


def _runs(columns: Sequence[int]) -> list[tuple[int, int]]:
    """Neighbours that stay neighbours are copied in one piece."""
    runs: list[tuple[int, int]] = []
    for column in columns:
        first = runs.pop()[0] if runs and runs[-1][1] == column else column
        runs.append((first, column + 1))
    return runs


def _run(
    data: Bytes, found: CellSpans, starts: Ints, first: int, stop: int, dialect: Dialect
) -> Any:
    """The columns from `first` up to `stop`, with empty cells for those that a record lacks."""
    cells = packed.spans(data, starts, found.end(stop - 1))
    missing = stop - np.clip(found.widths, first + 1, stop)
    if not missing.any():
        return cells
    counts, index = np.unique(missing, return_inverse=True)
    padding = packed.as_array([dialect.delimiter.encode() * count for count in counts.tolist()])
    return packed.joined([cells, padding.take(packed.integers(index))])


def _after_spaces(data: Bytes, starts: Ints, stops: Ints) -> Ints:
    others = np.append(np.flatnonzero(data != ord(" ")), len(data))
    result: Ints = np.minimum(others[others.searchsorted(starts)], stops)
    return result


Members = Mapping[str, Any]  # Each value is the bytes that spell it, or a view of them.
_PUNCTUATION = re.compile(r"[ \t\r\n]*[{:,]?[ \t\r\n]*")


def members(line: bytes, encoding: str | None) -> Members | None:
    """Those of an object, or None for other JSON. It raises as `json_lines.parse` does."""
    if encoding in (None, "utf-8") and (decode := _members_decoder()):
        try:
            return decode(line)
        except Exception:  # Whatever it was, such as a NaN, the line is parsed again below.
            pass
    if not isinstance(decoding.parse(line, encoding), dict):
        return None
    encoding = encoding or ("utf-8" if decoding.is_valid(line, "utf-8") else "cp1252")
    text, end = line.decode(encoding, "surrogateescape"), 0
    parts: list[Any] = []
    while text[start := _PUNCTUATION.match(text, end).end()] != "}":  # type: ignore[union-attr]
        value, end = json.JSONDecoder().raw_decode(text, start)
        is_key = len(parts) % 2 == 0
        parts.append(value if is_key else text[start:end].encode(encoding, "surrogateescape"))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def with_members(line: bytes, own: Members, added: bytes) -> bytes:
    """The line of an object, with these members at its end."""
    before, brace, after = line.rpartition(b"}")
    return before + (b", " if own and added else b"") + added + brace + after


def shaped_lines(
    lines: Sequence[bytes],
    encoding: str | None,
    kept: Mapping[str, Sequence[Path]] | None,
    added: Mapping[str, Sequence[Any]],
    file: str,
) -> Iterator[bytes]:
    """`kept` has the places where each field may be. One that a record lacks is left out."""
    keys = {name: _key(name, encoding) for name in kept or ()}
    columns = [_spelled(_key(name, encoding), values) for name, values in added.items()]
    rows = zip(*columns, strict=True) if columns else repeat((), len(lines))
    for line, new in zip(lines, rows, strict=True):
        own = _object(line, encoding, file)
        if kept is None and own:
            if not own.keys().isdisjoint(added):
                raise already_there(file, next(name for name in added if name in own))
            yield with_members(line, own, b", ".join(new))
            continue
        found = [
            keys[name] + value
            for name, paths in (kept or {}).items()
            if (value := own.get(name) or value_at(own, paths, encoding)) is not None
        ]
        yield b"{%b}%b" % (b", ".join([*found, *new]), line[len(line.rstrip(b"\r\n")) :])


def value_at(own: Members, paths: Sequence[Path], encoding: str | None) -> Any:
    """The spelling of the value at the first of these paths that has one, or None."""
    for first, *below in paths:
        value = own.get(first)
        for name in below:
            value = value and (members(bytes(value), encoding) or {}).get(name)
        if value is not None:
            return value
    return None


def already_there(file: str, name: str) -> InputError:
    return InputError(
        f"{file}: there is already a column {name!r}, so it cannot be added; "
        "leave it out of --add, or choose the other columns with --columns"
    )


def _object(line: bytes, encoding: str | None, file: str) -> Members:
    """`null` is a record with no fields."""
    try:
        if (own := members(line, encoding)) is not None or line.strip() == b"null":
            return own or {}
        problem = "is not a JSON object"
    except ValueError as error:
        problem = str(error)
    start = decoding.decode(line[:40].strip(), encoding)
    raise InputError(
        f"{file}: the line that starts with {start!r} {problem}, so its columns cannot be "
        "chosen or added to"
    )


def _key(name: str, encoding: str | None) -> bytes:
    is_ascii = encoding != "utf-8" or not name.isprintable()
    return json.dumps(name, ensure_ascii=is_ascii).encode() + b": "


def _spelled(key: bytes, values: Sequence[Any]) -> Iterable[bytes]:
    spellings = {
        value: key + (b"%d" % value if type(value) is int else json.dumps(value).encode())
        for value in set(values)
    }
    return map(spellings.__getitem__, values)


@cache
def _members_decoder() -> Callable[[bytes], Members] | None:
    with suppress(ImportError):  # A worker may lack it.
        import msgspec

        return msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
    return None


def extend_records(
    records: Sequence[bytes], layout: TextLayout, values: Mapping[str, str | None]
) -> Sequence[bytes]:
    """A `Packed` gives a `Packed`, and a list gives a list."""
    if not layout.folders or not len(records):
        return records
    values = {name: values[name] for name in layout.folders}
    if layout.format == "csv" and isinstance(records, Packed):
        cells = [layout.with_fields(b"", values.values())]
        return extended(layout.ended(records), layout.dialect, len(layout.columns), cells)
    if layout.format == "csv":  # For the few records of a sample, this spares importing Arrow.
        return [_extend_row(record, layout, values) for record in records]
    added = {name: json.dumps({name: value})[1:-1].encode() for name, value in values.items()}
    lines = [_extend_object(record, layout, added) for record in records]
    return Packed.of(lines) if isinstance(records, Packed) else lines


def _extend_row(record: bytes, layout: TextLayout, values: Mapping[str, str | None]) -> bytes:
    """The values land under their own names, also in a row that is too short or too long."""
    width, cells = len(layout.columns), next(layout.dialect.rows(record))
    if len(cells) <= width:
        return layout.with_fields(record, [*[None] * (width - len(cells)), *values.values()])
    # The header's last column ends after as many delimiters as lie in and between its cells.
    delimiter = str(layout.delimiter)
    pieces = record.split(delimiter.encode(), delimiter.join(cells[:width]).count(delimiter) + 1)
    end = len(record) - len(pieces[-1]) - 1
    return layout.with_fields(record[:end], values.values()) + record[end:]


def _extend_object(record: bytes, layout: TextLayout, added: Mapping[str, bytes]) -> bytes:
    """A record's own field wins over a folder's. A line that is no object stays as it is."""
    try:
        own = members(record, layout.held_encoding)
    except decoding.LimitError as error:
        raise InputError(
            f"{layout.name}: a line {error}, so the columns of its folders cannot be added; "
            "give --format text to sample the lines as they are"
        ) from None
    except ValueError:
        return record
    if own is None:
        return record
    new = b", ".join([member for name, member in added.items() if name not in own])
    return with_members(record, own, new)
