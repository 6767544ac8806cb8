"""The one guess for all the inputs: whatever neither a flag nor a suffix has said."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from shardsample.files import where
from shardsample.files.formats.query import Query, Reading
from shardsample.files.formats.text import encodings, escapes, headers
from shardsample.files.formats.text.dialects import Dialect, delimited
from shardsample.files.formats.text.headers import Row
from shardsample.files.formats.text.heads import DELIMITERS, Head
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content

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
    if encoding in encodings.CODE_PAGES and reading.encoding is None:
        encoding = encodings.code_page([h.raw for h in heads if h.encoding in encodings.CODE_PAGES])
    layout = TextLayout(first.split.file, first.split.source.name, first.format, encoding=encoding)
    if layout.format != "csv":
        return layout
    recode = encodings.needs_recoding(encoding, DELIMITERS)
    held = "utf-8" if recode else encoding
    texts = []
    for head in heads:
        data = head.data
        if recode and not head.recoded:
            data = encodings.decode(data, encoding).encode()
        texts.append(_Text(data, head.whole))
    dialect = _dialect(texts, first, reading)
    tops = [headers.find(*text, dialect, reading) for text in texts]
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
    rows = headers.preview(*text, _dialect([text], head, Reading(escape='"')))
    is_even = len(rows) > 1 and rows[0].filled == headers.usual_width(rows) > 1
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
    start = headers.comments_end(*text, dialect) if reading.header else 0
    rows = headers.preview(*text, dialect, start)
    titles = headers.title_rows(rows)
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
    width = headers.usual_width(table)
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
