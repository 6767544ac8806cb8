"""Opening a text file as the guess says, to learn where its records begin and whether it agrees."""

import dataclasses
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, BinaryIO

from shardsample.files.columns.names import Path
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import encodings, guessing, headers
from shardsample.files.formats.text.dialects import Dialect
from shardsample.files.formats.text.heads import JSON_ARRAY, JSON_BLANK, Head
from shardsample.files.formats.text.layout import MOST_PATHS, TextLayout
from shardsample.files.formats.text.scanner import ScanError, Scanner
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content, stream_of

_PREVIEW_LINES, _PREVIEW_DEPTH = 20, 4


@dataclass
class TextFile:
    layout: TextLayout | None  # None for a file with nothing in it.
    dialect: Dialect
    stream: BinaryIO  # If it cannot seek, it stands at the first record.
    first: int  # The offset of the first record.
    first_line: int  # How many lines come before that.
    preview: list[dict[str, Any]] = field(default_factory=list)  # The first objects of JSON Lines.
    notes: list[str] = field(default_factory=list)


def sniff(content: Content, split: FileSplit, query: Query) -> TextFile:
    head, guess, reading = Head(content, split, query), query.guess, query.reading
    # A pipe may be the first input to be read. A file of another format is refused in the merge.
    if not isinstance(guess, TextLayout) or guess.format != head.format:
        guess = guessing.from_heads([head], query)
    if reading.encoding is None:
        head.encoding = encodings.agreed(head.encoding, guess.encoding)
    preview: list[dict[str, Any]] = []
    notes: list[str] = []
    if head.format == "csv":
        layout, notes = _read_table(head, guess, query)
        is_guess = layout.quotes and reading.escape is None and layout.delimiter != "\\"
        dialect = dataclasses.replace(layout.dialect, is_guess=is_guess)
    else:
        layout, lines = _layout(head), head.data.rstrip(b"\n")
        # Among LFs, a bare CR is part of a line, as in a log with a progress bar.
        bare_cr = b"\n" not in lines and (b"\r" in lines or head.newline == b"\r")
        dialect = Dialect(bare_cr=bare_cr, blank=JSON_BLANK if head.format == "jsonl" else b"")
        if head.format == "jsonl":
            preview = _read_json(head, layout)
            layout = dataclasses.replace(layout, paths=tuple(sorted(_paths(preview))[:MOST_PATHS]))
        elif split.file == guess.file and not head.named and reading.header:
            table = guessing.seems_a_table(head)
            notes += ["read as plain lines; if line 1 is a header, give --format csv"] * table
    if head.format != "text":
        own = {column.strip().casefold() for column in layout.columns}
        folders = tuple(name for name, _ in split.source.folders if name.casefold() not in own)
        layout = dataclasses.replace(layout, folders=folders)
    if not (head.mark or reading.encoding) and (doubts := encodings.notes(head.encoding)):
        layout = dataclasses.replace(layout, guessed_encoding=True)
        # With no columns named, bytes are only copied, and the encoding does not matter.
        notes += doubts if query.named else []
    stream = head.stream if head.stream.seekable() else stream_of(head.stream.read, head.data)
    empty = head.whole and not layout.header and not head.data.strip(dialect.blank)
    known = None if empty else layout
    return TextFile(known, dialect, stream, head.offset, head.line, preview, notes)


def _layout(head: Head, **fields: Any) -> TextLayout:
    return TextLayout(
        head.split.file,
        head.split.source.name,
        head.format,
        encoding=head.encoding,
        recoded=head.recoded,
        mark=head.mark,
        newline=head.newline,
        **fields,
    )


def _read_json(head: Head, layout: TextLayout) -> list[dict[str, Any]]:
    from shardsample.files.formats.text import json_lines

    lines = head.data.splitlines()[: None if head.whole else -1]
    filled = list(islice(filter(bytes.strip, lines), _PREVIEW_LINES))
    objects, problem = [], None
    for line in filled:
        try:
            value = json_lines.parse(line, layout.held_encoding)
            objects.append(value if isinstance(value, dict) else {})
        except ValueError as error:
            problem = error if line is filled[0] else problem
    if filled and filled[0].lstrip().startswith(b"["):
        is_alone = len(filled) == 1 and head.whole
        if is_alone or (problem and not any(objects)):
            raise head.error(JSON_ARRAY)
    if problem and any(objects) and filled[0].strip() != b"{":
        number = next(n for n, line in enumerate(lines) if line.lstrip().startswith(b"{") and n)
        way_out = f"to start at the JSON below it, give --skip-rows {head.line + number}"
        raise head.error(f"this line {problem}; {way_out}", 0)
    if problem:
        raise head.error(
            f"this line {problem}, so this is not JSON Lines; give --format text to sample the "
            "lines, or convert indented JSON with `jq -c .`",
            0,
        )
    return objects


def _paths(objects: list[dict[str, Any]], depth: int = _PREVIEW_DEPTH) -> set[Path]:
    """Those of the objects' fields, and of the fields inside them."""
    found: set[Path] = {(name,) for name in set().union(*objects) if name.isprintable()}
    for (name,) in sorted(found)[: MOST_PATHS if depth else 0]:
        if inner := [one[name] for one in objects if isinstance(one.get(name), dict)]:
            found.update((name, *path) for path in _paths(inner, depth - 1))
    return found


def _read_table(head: Head, guess: TextLayout, query: Query) -> tuple[TextLayout, list[str]]:
    """The file's layout and the notes on it. `head` is moved to the first record."""
    top = _find_top(head, guess, query)
    if top and top.names(_layout(head).held_encoding) != guess.columns:
        # The files will be refused as different. This one's own guess tells in what.
        own = guessing.from_heads([head], query)
        if own.delimiter != guess.delimiter or not guess.columns:
            guess, top = own, _find_top(head, own, query)
    layout = _layout(
        head,
        delimiter=guess.delimiter,
        quotes=guess.quotes,
        escape=guess.escape,
        spaced=guess.spaced,
        decimal_comma=guess.decimal_comma,
        comma_columns=guess.comma_columns,
        columns=guess.columns,
        header=guess.header,
        has_row_names=guess.has_row_names,
    )
    if top is None:
        head.drop(len(guess.header))
        return layout, []
    header = (head.sep_line[0] if head.sep_line else b"") + top.raw_header
    layout = dataclasses.replace(layout, header=header, columns=top.names(layout.held_encoding))
    if layout.decimal_comma is None:
        layout = guessing.with_comma_columns(layout, [row.cells for row in top.rows])
    if top.header:
        head.drop(top.header.start)
        _check_closed(head, top.raw_header, layout.dialect)
        head.drop(len(top.raw_header))
    return layout, top.notes


def _find_top(head: Head, guess: TextLayout, query: Query) -> headers.Top | None:
    """None for the common case of a later file that begins with the very bytes of the header."""
    marks = f"{guess.delimiter}{guess.escape or ''}"
    if not head.recoded and encodings.needs_recoding(head.encoding, marks):
        head.recode()
    head.skip_blanks(guess.dialect.blank)
    is_known = guess.header.endswith(b"\n") and guess.decimal_comma is not None
    is_later = head.split.file != guess.file and not head.sep_line
    if is_known and is_later and head.data.startswith(guess.header):
        return None
    encoding = _layout(head).held_encoding

    def is_header(row: headers.Row) -> bool:
        return headers.decoded(row.cells, encoding) == guess.columns

    while True:
        top = headers.find(head.data, head.whole, guess.dialect, query.reading, is_header)
        if top.header or top.rows or not head.read_more():
            return top


def _check_closed(head: Head, header: bytes, dialect: Dialect) -> None:
    if b'"' in header:
        try:
            list(Scanner(stream_of(lambda _: b"", header), dialect, None, False, len(header) + 1))
        except ScanError as error:
            raise head.error(error.problem, 0) from None
