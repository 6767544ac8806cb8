"""Giving text records other columns: some of their own, as they were typed, and then new ones.

`--columns` and `--add` go through `shaped` and `shape`. The values of `column=value` folders, which
the files do not hold, are added by `extend_records` as each record is read.
"""

import dataclasses
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np

from shardsample.files.columns.names import Path, all_paths, loose, require_paths
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Ints
from shardsample.files.formats.text import decoding, packed
from shardsample.files.formats.text.decoding import Members
from shardsample.files.formats.text.dialects import LF, SPACE, Bytes, Dialect
from shardsample.files.formats.text.packed import Packed
from shardsample.files.formats.text.scan_bitmaps import CellSpans
from shardsample.files.formats.text.schema import TextSchema

if TYPE_CHECKING:
    import pyarrow as pa


def shaped(
    schema: TextSchema, columns: Sequence[str] | None, added: Mapping[str, type]
) -> TextSchema:
    """Give the schema of an output with only these columns (None: all), and then the added."""
    if columns is None and not added:
        return schema
    if schema.format == "text":
        raise InputError(
            f"{schema.name}: plain text has no columns for --columns or --add; "
            "if it is a table, give --format"
        )
    own, header, types = schema.names, schema.header, list(schema.types)
    if schema.format == "jsonl":  # A record's own field, of any type, wins over a folder's.
        names = [] if columns is None else list(_paths(schema, columns))
        taken = names or [*schema.folders, *(path[0] for path in schema.paths)]
    else:
        taken = names = own if columns is None else [own[i] for i in _positions(schema, columns)]
        types += [(name, "str") for name in schema.folders]
        lines = [schema.names_line] if schema.names_line else []
        header = schema.sep_line + b"".join(shape(schema, lines, columns, {n: [n] for n in added}))
    for name in added:
        if loose(name) in map(loose, taken):
            raise _already_there(schema, name)
    types = [(name, kind) for name, kind in types if columns is None or name in names]
    keeps_all = schema.format == "jsonl" and columns is None
    return dataclasses.replace(
        schema,
        columns=() if keeps_all else (*names, *added),
        folders=schema.folders if keeps_all else (),
        header=header,
        types=(*types, *((name, kind.__name__) for name, kind in added.items())),
    )


def shape(
    schema: TextSchema,
    items: Sequence[bytes],
    columns: Sequence[str] | None,
    added: Mapping[str, Sequence[object]],
) -> Sequence[bytes]:
    """Turn these records into those of the `shaped` schema. `added` has a value for each."""
    if not len(items) or (columns is None and not added):
        return items
    records = schema.ended(items)
    if schema.format == "jsonl":
        kept = None if columns is None else _paths(schema, columns)
        return Packed.of(list(_shaped_objects(schema, records, kept, added)))
    dialect = schema.dialect
    cells = [part for new in added.values() for part in (dialect.separator, _cells(schema, new))]
    if columns is None:
        return _extended_rows(records, dialect, len(schema.names), cells)
    return _chosen_cells(records, dialect, _positions(schema, columns), cells)


def extend_records(
    records: Sequence[bytes], schema: TextSchema, folders: Mapping[str, str | None]
) -> Sequence[bytes]:
    """Add the values of these folders. A `Packed` gives a `Packed`, and a list gives a list."""
    if not folders or not len(records):
        return records
    if schema.format == "jsonl":
        added = {name: json.dumps({name: value})[1:-1].encode() for name, value in folders.items()}
        lines = [_extended_object(schema, record, added) for record in records]
        return Packed.of(lines) if isinstance(records, Packed) else lines
    width, cells = len(schema.columns), schema.more_cells(folders.values())
    ended, dialect = schema.ended(records), schema.dialect
    if isinstance(records, Packed):
        return _extended_rows(ended, dialect, width, [cells])
    # Python copies the few records of a sample, so that Arrow is not imported for them.
    found, mark = CellSpans(ended, dialect), dialect.delimiter.encode()
    ends, lacking = (found.end(width - 1) - found.starts).tolist(), (width - found.widths).tolist()
    return [
        record[:end] + mark * missing + cells + record[end:]
        for record, end, missing in zip(records, ends, lacking, strict=True)
    ]


def _positions(schema: TextSchema, columns: Sequence[str]) -> list[int]:
    """Find these among the columns of delimited records, and then the folders'."""
    names = schema.names
    found = require_paths(columns, all_paths(names), schema.name)
    _require_distinct(schema, [names[found[column]] for column in columns])
    return [found[column] for column in columns]


def _paths(schema: TextSchema, columns: Sequence[str]) -> dict[str, list[Path]]:
    """Give each of these fields of JSON Lines its name in the output, and where it may be."""
    places = schema.places(columns)
    names = [".".join(paths[0]) for paths in places]
    _require_distinct(schema, names)
    return dict(zip(names, places, strict=True))


def _require_distinct(schema: TextSchema, names: Sequence[str]) -> None:
    """Raise if two spellings in --columns have found the same column."""
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{schema.name}: --columns names {twice[0]!r} twice; give it once")


def _already_there(schema: TextSchema, name: str) -> InputError:
    """Make the error for an added column whose name is taken."""
    return InputError(
        f"{schema.name}: there is already a column {name!r}, so it cannot be added; "
        "leave it out of --add, or choose the other columns with --columns"
    )


def _plain(values: Sequence[object]) -> Sequence[object]:
    """Give Python's own values for an added column, which may be a NumPy array."""
    return values.tolist() if isinstance(values, np.ndarray) else values


# Delimited records are shaped in bulk, a column at a time.


def _cells(schema: TextSchema, values: Sequence[object]) -> "pa.Array | bytes":
    """Spell an added column. Most columns of floats or text have few distinct values, or one."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        return packed.integers(values).cast("large_string").cast("large_binary")
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        floats, index = np.unique(values, return_inverse=True)
        return packed.looked_up([schema.spelled(repr(one)) for one in floats.tolist()], index)
    values = _plain(values)
    numbers = {value: number for number, value in enumerate(set(values))}
    distinct = [schema.spelled(None if value is None else str(value)) for value in numbers]
    if len(distinct) == 1:
        return distinct[0]
    return packed.looked_up(distinct, np.fromiter(map(numbers.get, values), np.int64, len(values)))


def _extended_rows(
    records: Packed, dialect: Dialect, width: int, cells: "Sequence[pa.Array | bytes]"
) -> Packed:
    """Put these cells, which begin with their delimiters, after the first `width` of each record.

    So they land under their own names, also in a row that is too short or too long.
    """
    found = CellSpans(records, dialect)
    before = _run(records.data, found, found.starts, range(width), dialect)
    after = packed.spans(records.data, found.end(width - 1), records.edges[1:])
    return Packed.of_array(packed.joined([before, *cells, after]))


def _chosen_cells(
    records: Packed, dialect: Dialect, kept: Sequence[int], cells: "Sequence[pa.Array | bytes]"
) -> Packed:
    """Keep only some columns, and then put these cells, which begin with their delimiters."""
    found, data = CellSpans(records, dialect), records.data
    parts: list[pa.Array | bytes] = []
    for run in _runs(kept):
        starts = found.start(run.start)
        if dialect.spaced:
            # There the spaces go with the delimiter, or the output would be of another dialect.
            others = np.append(np.flatnonzero(data != SPACE), len(data))
            starts = np.minimum(others[others.searchsorted(starts)], found.stops)
        parts += [dialect.separator, _run(data, found, starts, run, dialect)]
    if len(kept) == 1 and not cells:
        # A blank line would be no record. Without quotes one cannot be avoided, so the writer
        # refuses it; until then a CR keeps its LF apart from a CR that ends the record before.
        is_empty = np.diff(Packed.of_array(parts[-1]).edges) == 0
        is_empty &= dialect.quotes or data[found.stops] == LF
        parts.append(packed.looked_up([b"", b'""' if dialect.quotes else b"\r"], is_empty))
    line_ends = packed.spans(data, found.stops, records.edges[1:])
    # No delimiter comes before a row's first cell.
    return Packed.of_array(packed.joined([*[*parts, *cells][1:], line_ends]))


def _runs(columns: Sequence[int]) -> list[range]:
    """Group the neighbours that stay neighbours, since those are copied in one piece."""
    runs: list[range] = []
    for column in columns:
        first = runs.pop().start if runs and runs[-1].stop == column else column
        runs.append(range(first, column + 1))
    return runs


def _run(data: Bytes, found: CellSpans, starts: Ints, run: range, dialect: Dialect) -> "pa.Array":
    """Copy a run of columns from `starts` on, with empty cells for those that a record lacks."""
    cells = packed.spans(data, starts, found.end(run.stop - 1))
    missing = run.stop - np.clip(found.widths, run.start + 1, run.stop)
    if not missing.any():
        return cells
    counts, index = np.unique(missing, return_inverse=True)
    paddings = [dialect.delimiter.encode() * count for count in counts.tolist()]
    return packed.joined([cells, packed.looked_up(paddings, index)])


# JSON Lines is shaped a line at a time, from the bytes that spell each value.


def _shaped_objects(
    schema: TextSchema,
    lines: Sequence[bytes],
    kept: Mapping[str, Sequence[Path]] | None,
    added: Mapping[str, Sequence[object]],
) -> Iterator[bytes]:
    """Keep the fields at these places (None: all) that each line has, and put the added after."""
    encoding = schema.held_encoding
    keys = {name: _key(name, encoding) for name in kept or ()}
    columns = [_new_members(_key(name, encoding), _plain(new)) for name, new in added.items()]
    rows = zip(*columns, strict=True) if columns else repeat((), len(lines))
    for line, new in zip(lines, rows, strict=True):
        own = _object(line, encoding, schema.name)
        if kept is None and own:
            if not own.keys().isdisjoint(added):
                raise _already_there(schema, next(name for name in added if name in own))
            yield _with_members(line, own, new)
        else:
            found = [
                keys[name] + value
                for name, paths in (kept or {}).items()
                if (value := own.get(name) or decoding.value_at(own, paths, encoding)) is not None
            ]
            yield b"{%b}%b" % (b", ".join([*found, *new]), line[len(line.rstrip(b"\r\n")) :])


def _extended_object(schema: TextSchema, line: bytes, added: Mapping[str, bytes]) -> bytes:
    """Add the folders' members that an object lacks. A line that is no object stays as it is."""
    try:
        own = decoding.members(line, schema.held_encoding)
    except decoding.LimitError as error:
        raise InputError(
            f"{schema.name}: a line {error}, so the columns of its folders cannot be added; "
            "give --format text to sample the lines as they are"
        ) from None
    except ValueError:
        return line
    if own is None:
        return line
    return _with_members(line, own, [member for name, member in added.items() if name not in own])


def _with_members(line: bytes, own: Members, added: Sequence[bytes]) -> bytes:
    """Put these members at the end of the object on a line."""
    before, brace, after = line.rpartition(b"}")
    return before + (b", " if own and added else b"") + b", ".join(added) + brace + after


def _object(line: bytes, encoding: str | None, file: str) -> Members:
    """Give the members of a line that must be an object, or `null`, which has none."""
    try:
        if (own := decoding.members(line, encoding)) is not None or line.strip() == b"null":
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
    """Spell the name of a member, with its colon."""
    is_ascii = encoding != "utf-8" or not name.isprintable()
    return json.dumps(name, ensure_ascii=is_ascii).encode() + b": "


def _new_members(key: bytes, values: Sequence[object]) -> Iterable[bytes]:
    """Spell a member for each of these values. Each distinct one is spelled only once."""
    spellings = {
        value: key + (b"%d" % value if type(value) is int else json.dumps(value).encode())
        for value in set(values)
    }
    return map(spellings.__getitem__, values)
