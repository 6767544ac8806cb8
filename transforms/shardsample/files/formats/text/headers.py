"""Telling the delimiter, a title and the header from the first rows of a delimited file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from shardsample.files.formats.text import quotes

_DELIMITERS = "\t;,|"  # Of two that fit equally well, the earlier is less likely to be mere text.
_PREVIEW_ROWS = 40
_DATA_LIKE = re.compile(r"\s*[-+$]?\.?\d[\d.,:/ TZ+-]*([eE][-+]?\d+)?%?\s*")


class Row(NamedTuple):
    cells: list[str]
    start: int
    end: int
    filled: int  # How many cells hold more than spaces.


def reader(lines: Iterator[str], delimiter: str, quoted: bool) -> Iterator[list[str]]:
    if csv.field_size_limit() < quotes.MAX_RECORD:
        csv.field_size_limit(quotes.MAX_RECORD)
    return csv.reader(
        lines, delimiter=delimiter, quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    )


def preview(text: str, delimiter: str, whole: bool, quoted: bool = True) -> list[Row]:
    """The first rows. Unless `text` is the `whole` file, a row that it may cut is left out."""
    stream = io.StringIO(text, newline="")
    rows: list[Row] = []
    start = filled = 0
    for cells in reader(iter(stream.readline, ""), delimiter, quoted):
        end = stream.tell()
        if (end == len(text) and not whole) or filled == _PREVIEW_ROWS:
            break
        rows.append(Row(cells, start, end, len(list(filter(str.strip, cells)))))
        start, filled = end, filled + any(cells)
    return rows


def detect_delimiter(text: str, default: str, whole: bool, quoted: bool = True) -> str:
    """The one that gives most rows the same number of fields, and more than one."""
    present = [mark for mark in _DELIMITERS if mark in text]
    if present in ([], [default]):
        return default
    best, best_score = default, (0.0, 0, 0)
    for mark in present:
        rows = preview(text, mark, whole, quoted)
        table = [row for row in rows[title_rows(rows) :] if any(row.cells)]
        # The header must be divided too, or this is only a character that the values contain.
        if table and len(table[0].cells) > 1:
            width = usual_width(table)
            regular = sum(len(row.cells) == width > 1 for row in table)
            share = regular / sum(any(row.cells) for row in rows)
            strays = sum("".join(row.cells).count('"') for row in table)
            score = (share, -strays, width)
            if score > best_score or best_score[0] == 0:
                best, best_score = mark, score
    return best


def usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if any(row.cells))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def title_rows(rows: Sequence[Row]) -> int:
    """How many rows stand above the header. In doubt, none: a skipped record is a lost one."""
    width = usual_width(rows)
    gap = _last_gap(rows)
    top = rows[:20] if width > 1 else []
    index = next((i for i, row in enumerate(top) if not _may_be_title(row, width, i < gap)), 0)
    titles = [row for row in rows[:index] if row.filled]
    if not titles:
        return 0
    header = rows[index]
    data_like = [bool(_DATA_LIKE.fullmatch(cell)) for cell in header.cells]
    is_full = header.filled == len(header.cells)
    if not rows[index - 1].filled and (gap >= 0 or not any(data_like)):
        is_header = True
    elif all(row.filled == 1 and len(row.cells) == width > 2 for row in titles):
        is_header = is_full  # As a spreadsheet pads a title. No header names one column of many.
    else:
        numbers_below = any(_numeric_columns(rows[index + 1 :], len(header.cells)))
        is_header = is_full and not any(data_like) and numbers_below
    return index if is_header and not data_like[0] else 0


def may_hide_a_title(rows: Sequence[Row]) -> bool:
    """Whether the first row, which is kept as the header, is an unlikely one."""
    filled = [row for row in rows if row.filled]
    if len(filled) < 2:
        return False
    first, width = filled[0], usual_width(rows)
    spaced = _last_gap(rows[rows.index(first) :]) > 0
    narrow = len(first.cells) < width or 2 * first.filled < width
    return spaced or narrow or first.cells[0].startswith("# ")


def _may_be_title(row: Row, width: int, above_gap: bool) -> bool:
    if not row.filled or len(row.cells) < width - 1 or row.cells[0].startswith("#"):
        return True
    if not row.cells[0].strip():  # The header of a table whose index has no name.
        return False
    is_prose = all(cell.startswith(" ") for cell in row.cells[1:])
    return row.filled == 1 or (above_gap and (row.filled < width or is_prose))


def _last_gap(rows: Sequence[Row]) -> int:
    """The last empty row near the top with rows below it, or -1. Not in a double-spaced file."""
    while rows and not rows[-1].filled:
        rows = rows[:-1]
    gaps = [index for index, row in enumerate(rows) if not row.filled]
    if len(gaps) > 1 and gaps == list(range(1, len(rows), 2)):
        return -1
    return max((index for index in gaps if index < 6), default=-1)


def looks_like_data(header: Row, rows: Sequence[Row]) -> bool:
    if not any(map(_DATA_LIKE.fullmatch, header.cells)):
        return False
    numeric = _numeric_columns(rows, len(header.cells))
    if not rows:
        return all(_DATA_LIKE.fullmatch(cell) for cell in header.cells)
    return any(n and _DATA_LIKE.fullmatch(c) for c, n in zip(header.cells, numeric, strict=True))


def _numeric_columns(rows: Sequence[Row], width: int) -> list[bool]:
    result = []
    for index in range(width):
        cells = [row.cells[index] for row in rows[:10] if index < len(row.cells)]
        numbers = sum(bool(_DATA_LIKE.fullmatch(cell)) for cell in cells)
        result.append(2 * numbers > sum(map(bool, cells)))
    return result
