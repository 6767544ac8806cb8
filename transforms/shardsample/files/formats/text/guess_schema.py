"""Guessing the schema: whatever neither a flag nor a suffix has said.

`guess_layout` makes one guess for all the inputs, from the heads of the first few. Each file is
then opened as that guess says, as a `TextFile`, which learns where its records begin and makes the
file's own layout. Files whose layouts disagree are refused when their scans are merged.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice, zip_longest
from typing import NamedTuple

from shardsample.files.columns.spelling import UNCLEAR_COMMA
from shardsample.files.formats.query import Query, Reading
from shardsample.files.formats.text import decoding, guess_top
from shardsample.files.formats.text.dialects import Dialect, delimited
from shardsample.files.formats.text.guess_top import DELIMITERS, JSON_BLANK, Head, Row, Top
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.formats.text.scan_records import ScanError, Scanner
from shardsample.files.formats.text.schema import MOST_PATHS
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content, stream_of

_ENOUGH = 1 << 18  # No more files are opened once their heads have so many bytes.
_PREVIEW_LINES, _PREVIEW_DEPTH = 20, 4
# This is anything that could be a number under some use of points and commas.
_NUMBER_LIKE = re.compile(r"[-+]?\d*([.,]\d{3})*([.,]\d*)?([eE][-+]?\d+)?")
_COMMA_IN_TEXT = re.compile(rb", |(?<![\d.,])[\d.]+,\d+(?![\d,])")


class _Text(NamedTuple):
    """These are a file's first bytes, in an encoding that can be scanned, and whether it ends."""

    data: bytes
    whole: bool


def guess_layout(files: Iterable[tuple[Content, FileSplit]], query: Query) -> TextLayout | None:
    """Guess how all the inputs are written, from the first that are not empty, if any."""
    heads: list[Head] = []
    for content, split in files:
        head = Head(content, split, query)
        if head.data.strip() and (not heads or head.format == heads[0].format):
            heads.append(head)
        if sum(len(head.raw) for head in heads) >= _ENOUGH:
            break
    return _from_heads(heads, query) if heads else None


def _from_heads(heads: Sequence[Head], query: Query) -> TextLayout:
    """Guess from these heads. Nothing more is read, so the files may have been closed."""
    first, reading = heads[0], query.reading
    encoding = next((head.encoding for head in heads if head.encoding), None)
    if encoding in decoding.CODE_PAGES and reading.encoding is None:
        encoding = decoding.code_page([h.raw for h in heads if h.encoding in decoding.CODE_PAGES])
    layout = TextLayout(first.split.file, first.split.source.name, first.format, encoding=encoding)
    if layout.format != "csv":
        return layout
    recode = decoding.needs_recoding(encoding, DELIMITERS)
    texts = [
        _Text(decoding.decode(head.data, encoding).encode(), head.whole)
        if recode and not head.recoded
        else _Text(head.data, head.whole)
        for head in heads
    ]
    dialect = _dialect(texts, first, reading)
    tops = [guess_top.find(*text, dialect, reading) for text in texts]
    top = next((top for top in tops if top.header or top.rows), tops[0])
    columns = top.names("utf-8" if recode else encoding)
    layout = replace(
        layout,
        delimiter=dialect.delimiter,
        quotes=dialect.quotes,
        escape=dialect.escape,
        spaced=dialect.spaced,
        header=top.raw_header,
        columns=columns,
        has_row_names=bool(top.header) and _have_names(top.rows, len(columns)),
    )
    if query.needs_columns:
        layout.require_aligned()
    return _with_comma_columns(layout, [row for top in tops for row in top.rows])


def _dialect(texts: Sequence[_Text], first: Head, reading: Reading) -> Dialect:
    """Choose the delimiter that gives most rows one width. In a tie, the suffix's wins."""
    named = {"csv": ",", "tsv": "\t"}.get(first.named or "")
    declared = first.sep_line[1].decode() if first.sep_line else None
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
    return dialects.get(best) or next(iter(dialects.values()), delimited("\t"))


def _quoting(texts: Sequence[_Text], delimiter: str, reading: Reading) -> Dialect:
    """Guess the escape and the spaces that the first rows show, if this is their delimiter."""
    escape = None if reading.escape == '"' else reading.escape
    dialect = delimited(delimiter, reading.quotes, escape)
    if delimiter != " " and any(f"{delimiter} ".encode() in text.data for text in texts):
        spaced = replace(dialect, spaced=True)
        rows, _ = _table(texts[0], dialect, reading)
        starts = {c[:1] for row in (rows[:1] if reading.header else rows) for c in row.cells[1:]}
        with_spaces, without = (_fit(texts, one, reading)[0] for one in (spaced, dialect))
        if with_spaces > without or (with_spaces == without and starts == {" "}):
            dialect = spaced
    if _guesses_escape(dialect, reading):
        lines = [t.data if t.whole else t.data[: t.data.rfind(b"\n") + 1] for t in texts]
        lines = [data for data in lines if b'\\"' in data]
        if any(map(dialect.misreads, lines)) and not any(map(dialect.rival.misreads, lines)):
            return dialect.rival
    return dialect


def _guesses_escape(dialect: Dialect, reading: Reading) -> bool:
    """Tell whether it is left to the guess if a backslash escapes a quote."""
    return dialect.quotes and reading.escape is None and dialect.delimiter != "\\"


def _fit(texts: Sequence[_Text], dialect: Dialect, reading: Reading) -> tuple[float, int, int]:
    """Give the share of the first rows with the usual width, their stray quotes, and that width."""
    table, total, strays = [], 0, 0
    for text in texts:
        rows, above = _table(text, dialect, reading)
        total += above + len(rows)
        # The header must be divided too, or this is only a character that the values contain.
        if rows and len(rows[0].cells) > 1:
            table += rows
            strays += dialect.count_strays(
                text.data, [row.start for row in rows], [row.end for row in rows]
            )
    width = guess_top.usual_width(table)
    # A divided header counts for a little, even if no row below it is divided.
    even = max(sum(len(row.cells) == width > 1 for row in table), 0.5)
    return even / total if table else 0, strays, width


def _table(text: _Text, dialect: Dialect, reading: Reading) -> tuple[list[Row], int]:
    """Give the first rows from the header on, and how many comments and titles stand above them."""
    start = guess_top.comments_end(*text, dialect) if reading.header else 0
    rows = guess_top.preview(*text, dialect, start)
    titles = guess_top.title_rows(rows)
    above = text.data.count(b"\n", 0, start) + sum(bool(row.filled) for row in rows[:titles])
    return [row for row in rows[titles:] if row.filled], above


def _have_names(rows: Sequence[Row], width: int) -> bool:
    """Tell whether each row has one field more than the header, and begins with its own name."""
    wider = all(len(row.cells) == width + 1 for row in rows)
    distinct = len({row.cells[0] for row in rows}) == len(rows)
    return wider and distinct and any(row.cells[-1].strip() for row in rows)


def _with_comma_columns(layout: TextLayout, rows: Sequence[Row]) -> TextLayout:
    """Find the columns with decimal commas. Each is judged alone, so no option has a say."""
    cells = zip_longest(*(row.cells for row in rows), fillvalue="")
    columns, semicolons = zip(layout.columns, cells, strict=False), layout.delimiter == ";"
    found = tuple(name for name, column in columns if _has_decimal_comma(set(column), semicolons))
    return replace(layout, decimal_comma=False, comma_columns=found)


def _has_decimal_comma(column: set[str], semicolons: bool) -> bool:
    """Judge by the column's numbers, and else by the delimiter: `;` goes with decimal commas."""
    if not semicolons and "," not in "".join(column):
        return False
    # Thousands may be set apart by any kind of space, and the encoding is not settled yet.
    cells = [re.sub("[^!-~]|'", "", c) for c in column if re.search(r"[\d.,]", c)]
    # The points and commas of text and dates say nothing.
    cells = [cell.lstrip("+-") for cell in cells] if all(map(_NUMBER_LIKE.fullmatch, cells)) else []
    commas = [cell for cell in cells if re.fullmatch(r"[\d.]*,\d+", cell)]
    if any(semicolons or not re.fullmatch(UNCLEAR_COMMA, cell) for cell in commas):
        return True
    points = [cell for cell in cells if "." in cell]
    unclear = all(re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", cell) for cell in points)
    return semicolons and unclear and (len(points) < len(cells) or not cells)


class TextFile:
    """This is one file, opened as the guess for all the inputs says.

    Its first record is at the offset `first`, below `first_line` lines. If `stream` cannot seek, it
    stands there. `preview` holds the first objects of JSON Lines.
    """

    def __init__(self, content: Content, split: FileSplit, query: Query) -> None:
        head, guess, reading = Head(content, split, query), query.guess, query.reading
        # A pipe may be the first input to be read. A file of another format is refused later.
        if not isinstance(guess, TextLayout) or guess.format != head.format:
            guess = _from_heads([head], query)
        if reading.encoding is None:
            head.encoding = decoding.agreed(head.encoding, guess.encoding)
        self.preview: list[dict[str, object]] = []
        self.notes: list[str] = []
        if head.format == "csv":
            layout, self.notes = _read_table(head, guess, query)
            self.dialect = replace(
                layout.dialect, is_guess=_guesses_escape(layout.dialect, reading)
            )
        else:
            layout, self.dialect = _own_layout(head), _dialect_of_lines(head)
        if head.format == "jsonl":
            self.preview = _read_json(head, layout.held_encoding)
            paths = decoding.field_paths(self.preview, _PREVIEW_DEPTH)
            paths = sorted(path for path in paths if "".join(path).isprintable())
            layout = replace(layout, paths=tuple(paths[:MOST_PATHS]))
        if head.format != "text":
            own = {column.strip().casefold() for column in layout.columns}
            folders = tuple(name for name, _ in split.source.folders if name.casefold() not in own)
            layout = replace(layout, folders=folders)
        elif split.file == guess.file and reading.header and _seems_a_table(head):
            self.notes.append("read as plain lines; if line 1 is a header, give --format csv")
        doubts = [] if head.mark or reading.encoding else decoding.doubts(head.encoding)
        if query.named:  # Otherwise bytes are only copied, and the encoding does not matter.
            self.notes += doubts
        self.layout = replace(layout, guessed_encoding=bool(doubts))
        self.is_empty = head.whole and not layout.header and not head.data.strip(self.dialect.blank)
        self.first, self.first_line, stream = head.offset, head.line, head.stream
        self.stream = stream if stream.seekable() else stream_of(stream.read, head.data)


def _own_layout(head: Head) -> TextLayout:
    """Begin a file's layout with what its head knows."""
    return TextLayout(
        head.split.file,
        head.split.source.name,
        head.format,
        encoding=head.encoding,
        recoded=head.recoded,
        mark=head.mark,
        newline=head.newline,
    )


def _dialect_of_lines(head: Head) -> Dialect:
    """Make the dialect of plain lines or JSON Lines."""
    lines = head.data.rstrip(b"\n")
    # Among LFs, a bare CR is part of a line, as in a log with a progress bar.
    bare_cr = b"\n" not in lines and (b"\r" in lines or head.newline == b"\r")
    return Dialect(bare_cr=bare_cr, blank=JSON_BLANK if head.format == "jsonl" else b"")


def _seems_a_table(head: Head) -> bool:
    """Tell whether a file of no named format begins with a row as wide as the next ones."""
    text = _Text(head.data[:4096], False)
    if head.named or text.data.startswith(b"{"):
        return False
    rows = guess_top.preview(*text, _dialect([text], head, Reading(escape='"')))
    return len(rows) > 1 and rows[0].filled == guess_top.usual_width(rows) > 1


def _read_json(head: Head, encoding: str | None) -> list[dict[str, object]]:
    """Parse the first objects, and refuse a file whose first line is not JSON."""
    lines = head.data.splitlines()[: None if head.whole else -1]
    filled = list(islice(filter(bytes.strip, lines), _PREVIEW_LINES))
    objects, problem = [], None
    for line in filled:
        try:
            value = decoding.parse_json(line, encoding)
            objects.append(value if isinstance(value, dict) else {})
        except ValueError as error:
            problem = error if line is filled[0] else problem
    if filled and filled[0].lstrip().startswith(b"["):
        is_alone = len(filled) == 1 and head.whole
        if is_alone or (problem and not any(objects)):
            raise head.error(guess_top.JSON_ARRAY)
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


def _read_table(head: Head, guess: TextLayout, query: Query) -> tuple[TextLayout, list[str]]:
    """Give a delimited file's layout and the notes on it, and move `head` to its first record."""
    top = _find_top(head, guess, query)
    if top and top.names(_own_layout(head).held_encoding) != guess.columns:
        # The files will be refused as different. This one's own guess tells in what.
        own = _from_heads([head], query)
        if own.delimiter != guess.delimiter or not guess.columns:
            guess, top = own, _find_top(head, own, query)
    layout = replace(
        _own_layout(head),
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
    layout = replace(layout, header=header, columns=top.names(layout.held_encoding))
    if layout.decimal_comma is None:
        layout = _with_comma_columns(layout, top.rows)
    if top.header:
        head.drop(top.header.start)
        _check_closed(head, top.raw_header, layout.dialect)
        head.drop(len(top.raw_header))
    return layout, top.notes


def _find_top(head: Head, guess: TextLayout, query: Query) -> Top | None:
    """Find a file's header, or give None for a later file that begins with the guess's own."""
    head.recode_for(f"{guess.delimiter}{guess.escape or ''}")
    head.skip_blanks(guess.dialect.blank)
    is_known = guess.header.endswith(b"\n") and guess.decimal_comma is not None
    is_later = head.split.file != guess.file and not head.sep_line
    if is_known and is_later and head.data.startswith(guess.header):
        return None
    encoding = _own_layout(head).held_encoding

    def is_header(row: Row) -> bool:
        return tuple(decoding.decode_cells(row.cells, encoding)) == guess.columns

    while True:
        top = guess_top.find(head.data, head.whole, guess.dialect, query.reading, is_header)
        if top.header or top.rows or not head.read_more():
            return top


def _check_closed(head: Head, header: bytes, dialect: Dialect) -> None:
    """Refuse a header with a quote that is never closed, as the scan refuses such a record."""
    if b'"' in header:
        try:
            list(Scanner(stream_of(lambda _: b"", header), dialect, None, False, len(header) + 1))
        except ScanError as error:
            raise head.error(error.problem, 0) from None
