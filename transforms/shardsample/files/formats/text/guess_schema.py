"""The one guess for all the inputs: whatever neither a flag nor a suffix has said.

Opening a text file as the guess says, to learn where its records begin and whether it agrees.
"""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import Any, BinaryIO, NamedTuple

from shardsample.files import where
from shardsample.files.columns.names import Path
from shardsample.files.formats.query import Query, Reading
from shardsample.files.formats.text import decoding, guess_top
from shardsample.files.formats.text import dialects as escapes
from shardsample.files.formats.text.dialects import Dialect, delimited
from shardsample.files.formats.text.guess_top import DELIMITERS, JSON_ARRAY, JSON_BLANK, Head, Row
from shardsample.files.formats.text.layout import MOST_PATHS, TextLayout
from shardsample.files.formats.text.scan_records import ScanError, Scanner
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content, stream_of

_ENOUGH = 1 << 18
_NUMBER = re.compile(r"[-+]?\d*([.,]\d{3})*([.,]\d*)?([eE][-+]?\d+)?")
_COMMA_IN_TEXT = re.compile(rb", |(?<![\d.,])[\d.]+,\d+(?![\d,])")


class _Text(NamedTuple):
    data: bytes
    whole: bool


def guess_layout(files: Iterable[tuple[Content, FileSplit]], query: Query) -> TextLayout | None:
    heads: list[Head] = []
    for content, split in files:
        head = Head(content, split, query)
        if head.data.strip() and (not heads or head.format == heads[0].format):
            heads.append(head)
        if sum(len(head.raw) for head in heads) >= _ENOUGH:
            break
    return from_heads(heads, query) if heads else None


def from_heads(heads: Sequence[Head], query: Query) -> TextLayout:
    """Nothing more is read, so the files may have been closed."""
    first, reading = heads[0], query.reading
    encoding = next((head.encoding for head in heads if head.encoding), None)
    if encoding in decoding.CODE_PAGES and reading.encoding is None:
        encoding = decoding.code_page([h.raw for h in heads if h.encoding in decoding.CODE_PAGES])
    layout = TextLayout(first.split.file, first.split.source.name, first.format, encoding=encoding)
    if layout.format != "csv":
        return layout
    recode = decoding.needs_recoding(encoding, DELIMITERS)
    held = "utf-8" if recode else encoding
    texts = []
    for head in heads:
        data = head.data
        if recode and not head.recoded:
            data = decoding.decode(data, encoding).encode()
        texts.append(_Text(data, head.whole))
    dialect = _dialect(texts, first, reading)
    tops = [guess_top.find(*text, dialect, reading) for text in texts]
    top = next((top for top in tops if top.header or top.rows), tops[0])
    rows = [row.cells for top in tops for row in top.rows]
    layout = dataclasses.replace(
        layout,
        delimiter=dialect.delimiter,
        quotes=dialect.quotes,
        escape=dialect.escape,
        spaced=dialect.spaced,
        header=top.raw_header,
        columns=top.names(held),
        has_row_names=bool(top.header) and _have_names(top.rows, len(top.names(held))),
    )
    if query.needs_columns:
        layout.require_aligned()
    return with_comma_columns(layout, rows)


def with_comma_columns(layout: TextLayout, rows: Sequence[list[str]]) -> TextLayout:
    """Find the columns with decimal commas. Each is judged alone, so no option has a say."""
    columns = zip(layout.columns, zip_longest(*rows, fillvalue=""), strict=False)
    semicolons = layout.delimiter == ";"
    found = tuple(name for name, cells in columns if _has_decimal_comma(set(cells), semicolons))
    return dataclasses.replace(layout, decimal_comma=False, comma_columns=found)


def _has_decimal_comma(column: set[str], semicolons: bool) -> bool:
    """By the first rows' numbers, and else by the delimiter: `;` goes with decimal commas."""
    if not semicolons and "," not in "".join(column):
        return False
    # Thousands may be set apart by any kind of space, and the encoding is not settled yet.
    cells = [re.sub("[^!-~]|'", "", c) for c in column if re.search(r"[\d.,]", c)]
    # The points and commas of text and dates say nothing.
    cells = [cell.lstrip("+-") for cell in cells] if _are_numbers(cells) else []
    commas = [cell for cell in cells if re.fullmatch(r"[\d.]*,\d+", cell)]
    if any(semicolons or not re.fullmatch(where.spelling.UNCLEAR_COMMA, cell) for cell in commas):
        return True
    points = [cell for cell in cells if "." in cell]
    unclear = all(re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", cell) for cell in points)
    return semicolons and unclear and (len(points) < len(cells) or not cells)


def seems_a_table(head: Head) -> bool:
    """Whether a file that is read as plain lines begins with a row as wide as the next ones."""
    text = _Text(head.data[:4096], False)
    rows = guess_top.preview(*text, _dialect([text], head, Reading(escape='"')))
    is_even = len(rows) > 1 and rows[0].filled == guess_top.usual_width(rows) > 1
    return is_even and not text.data.startswith(b"{")


def _dialect(texts: Sequence[_Text], first: Head, reading: Reading) -> Dialect:
    """That of the delimiter that gives most rows one width. In a tie, the suffix's wins."""
    named = {"csv": ",", "tsv": "\t"}.get(first.named or "")
    declared = first.sep_line and first.sep_line[1].decode()
    if given := reading.delimiter or declared or (reading.format == "tsv" and named):
        return _quoting(texts, given, reading)
    default = named or ","
    marks = [m for m in DELIMITERS if m == default or any(m.encode() in t.data for t in texts)]
    dialects = {mark: _quoting(texts, mark, reading) for mark in marks if mark != reading.escape}
    if len(dialects) == 1:
        return dialects.popitem()[1]
    scores = {}
    for mark, dialect in dialects.items():
        share, strays, width = _fit(texts, dialect, reading)
        favour = int(mark == named)
        if mark == "," and not any(b"," in _COMMA_IN_TEXT.sub(b"", t.data[:4096]) for t in texts):
            favour = -1  # Each comma is followed by a space, or could be a decimal one.
        if share:
            # Many files named .csv have another delimiter, but hardly any named .tsv.
            scores[mark] = (mark == named == "\t", share, -strays, favour, width)
    best = max(scores, key=scores.__getitem__, default=default)
    return dialects.get(best) or next(iter(dialects.values()), None) or delimited("\t")


def _quoting(texts: Sequence[_Text], delimiter: str, reading: Reading) -> Dialect:
    """With the escape and the spaces that the first rows show, if this is their delimiter."""
    escape = None if reading.escape == '"' else reading.escape
    dialect = delimited(delimiter, reading.quotes, escape)
    if delimiter != " " and any(f"{delimiter} ".encode() in text.data for text in texts):
        spaced = dataclasses.replace(dialect, spaced=True)
        rows = _table(texts[0], dialect, reading)[0][: 1 if reading.header else None]
        starts = [cell[:1] for row in rows for cell in row.cells[1:]]
        fits = [_fit(texts, one, reading)[0] for one in (spaced, dialect)]
        if fits[0] > fits[1] or (fits[0] == fits[1] and set(starts) == {" "}):
            dialect = spaced
    if reading.quotes and reading.escape is None and delimiter != "\\":
        escaped = escapes.other(dialect)
        lines = [t.data if t.whole else t.data[: t.data.rfind(b"\n") + 1] for t in texts]
        needs_other = {
            one: any(b'\\"' in data and escapes.is_misread(one, data) for data in lines)
            for one in (dialect, escaped)
        }
        if needs_other[dialect] and not needs_other[escaped]:
            return escaped
    return dialect


def _table(text: _Text, dialect: Dialect, reading: Reading) -> tuple[list[Row], int]:
    """The first rows from the header on, and how many comments and titles stand above them."""
    start = guess_top.comments_end(*text, dialect) if reading.header else 0
    rows = guess_top.preview(*text, dialect, start)
    titles = guess_top.title_rows(rows)
    above = text.data.count(b"\n", 0, start) + sum(bool(row.filled) for row in rows[:titles])
    return [row for row in rows[titles:] if row.filled], above


def _fit(texts: Sequence[_Text], dialect: Dialect, reading: Reading) -> tuple[float, int, int]:
    """The share of the first rows that have the usual width, their stray quotes, and that width."""
    table, total, strays = [], 0, 0
    for text in texts:
        rows, above = _table(text, dialect, reading)
        total += above + len(rows)
        # The header must be divided too, or this is only a character that the values contain.
        if rows and len(rows[0].cells) > 1:
            table += rows
            strays += dialect.strays(text.data, [r.start for r in rows], [r.end for r in rows])
    width = guess_top.usual_width(table)
    # A divided header counts for a little, even if no row below it is divided.
    even = max(sum(len(row.cells) == width > 1 for row in table), 0.5)
    return even / total if table else 0, strays, width


def _are_numbers(cells: Sequence[str]) -> bool:
    return all(map(_NUMBER.fullmatch, cells))


def _have_names(rows: Sequence[Row], width: int) -> bool:
    """Whether each row has one field more than the header, and begins with a name of its own."""
    wider = all(len(row.cells) == width + 1 for row in rows)
    distinct = len({row.cells[0] for row in rows}) == len(rows)
    return wider and distinct and any(row.cells[-1].strip() for row in rows)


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
        guess = from_heads([head], query)
    if reading.encoding is None:
        head.encoding = decoding.agreed(head.encoding, guess.encoding)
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
            table = seems_a_table(head)
            notes += ["read as plain lines; if line 1 is a header, give --format csv"] * table
    if head.format != "text":
        own = {column.strip().casefold() for column in layout.columns}
        folders = tuple(name for name, _ in split.source.folders if name.casefold() not in own)
        layout = dataclasses.replace(layout, folders=folders)
    if not (head.mark or reading.encoding) and (doubts := decoding.notes(head.encoding)):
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
    from shardsample.files.formats.text import decoding

    lines = head.data.splitlines()[: None if head.whole else -1]
    filled = list(islice(filter(bytes.strip, lines), _PREVIEW_LINES))
    objects, problem = [], None
    for line in filled:
        try:
            value = decoding.parse(line, layout.held_encoding)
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
        own = from_heads([head], query)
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
        layout = with_comma_columns(layout, [row.cells for row in top.rows])
    if top.header:
        head.drop(top.header.start)
        _check_closed(head, top.raw_header, layout.dialect)
        head.drop(len(top.raw_header))
    return layout, top.notes


def _find_top(head: Head, guess: TextLayout, query: Query) -> guess_top.Top | None:
    """None for the common case of a later file that begins with the very bytes of the header."""
    marks = f"{guess.delimiter}{guess.escape or ''}"
    if not head.recoded and decoding.needs_recoding(head.encoding, marks):
        head.recode()
    head.skip_blanks(guess.dialect.blank)
    is_known = guess.header.endswith(b"\n") and guess.decimal_comma is not None
    is_later = head.split.file != guess.file and not head.sep_line
    if is_known and is_later and head.data.startswith(guess.header):
        return None
    encoding = _layout(head).held_encoding

    def is_header(row: guess_top.Row) -> bool:
        return guess_top.decoded(row.cells, encoding) == guess.columns

    while True:
        top = guess_top.find(head.data, head.whole, guess.dialect, query.reading, is_header)
        if top.header or top.rows or not head.read_more():
            return top


def _check_closed(head: Head, header: bytes, dialect: Dialect) -> None:
    if b'"' in header:
        try:
            list(Scanner(stream_of(lambda _: b"", header), dialect, None, False, len(header) + 1))
        except ScanError as error:
            raise head.error(error.problem, 0) from None
