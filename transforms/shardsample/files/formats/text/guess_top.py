"""Reading the top of one file, to find its header below any comments and title.

A `Head` holds the first bytes, and what can be told from them before any delimiter is known. Once
there is a dialect, `find` divides them into rows and tells which one is the header. In doubt it
skips nothing, since a skipped record is a lost one.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from shardsample.files.errors import InputError
from shardsample.files.formats import format_of
from shardsample.files.formats.query import Query, Reading
from shardsample.files.formats.text import decoding, dialects
from shardsample.files.formats.text.dialects import Dialect, count_lines
from shardsample.files.formats.text.schema import SEP_LINE
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import WORKBOOK, Content

DELIMITERS = "\t;,|"  # Of two that fit equally well, the earlier is less likely to be mere text.
JSON_ARRAY = "this is one JSON array, not JSON Lines; convert it with `jq -c '.[]'`"
JSON_BLANK = b" \t\r\n"
_SIZE = 1 << 16
_MOST_COMMENTS = 16 << 20
_PREVIEW_ROWS, _PREVIEW_COLUMNS = 50, 1000
_LINE_END = rb"\r\n|\n|\r(?=.)"  # A last CR waits for its LF.
_DATA_LIKE = re.compile(r"\s*+[-+$]?\.?\d[\d.,:/ TZ+-]*+([eE][-+]?\d+)?%?\s*")
_NOT_TEXT = {
    rb"\xd0\xcf\x11\xe0": WORKBOOK,
    rb"%PDF-": "this is a PDF document, not rows of text",
}


class Head:
    """A head is a window on a file. It starts below any skipped rows, and holds at least a line."""

    def __init__(self, content: Content, split: FileSplit, query: Query) -> None:
        self.split, self.stream, reading = split, content.stream, query.reading
        for magic, problem in _NOT_TEXT.items():
            if re.match(magic, content.magic):
                raise self.error(problem)
        self.raw = self.stream.read(_SIZE)  # The first bytes, as they are stored.
        self.mark, self.encoding = decoding.detect(self.raw, reading.encoding)
        self.data = self.raw[len(self.mark) :]
        self.offset, self.line = len(self.mark), 0  # How many bytes and lines lie above `data`.
        self.whole = len(self.raw) < _SIZE  # Whether `data` goes to the end of the file.
        self.recoded = False
        self.recode_for("")
        if reading.format is None and _is_binary(self.data):
            raise self.error("this looks like binary data; if it is text, give --format")
        self._skip_lines(reading.skip_rows or 0)
        ending = self._find(_LINE_END) or re.search(rb"\r", self.data)
        self.newline = ending[0] if ending else b"\n"
        self.named = reading.format or format_of(content.name)  # A flag or a suffix may say it.
        kind = self.named or self._format(query)
        self.format = "csv" if kind == "tsv" else kind
        self.sep_line = SEP_LINE.match(self.data) if self.format == "csv" else None
        if self.sep_line:
            self.drop(self.sep_line.end())
        if self.format == "jsonl":
            self.skip_blanks(JSON_BLANK)
        elif self.format == "csv":
            self.skip_blanks(f"\r\n {DELIMITERS}".encode() if reading.header else b"\r\n")
            while self._ends_in_comments() and len(self.data) < _MOST_COMMENTS and self.read_more():
                pass
        if self.format != "text" or not self.named:
            self._refuse_json_array()

    def error(self, problem: str, line: int | None = None) -> InputError:
        """Make the error for a problem. `line` counts from 0 at the top of the window."""
        place = "" if line is None else f", line {self.line + line + 1}"
        return InputError(f"{self.split.source.name}{place}: {problem}")

    def recode_for(self, marks: str) -> None:
        """Go on in UTF-8, if a scan for these marks needs that. The stream then cannot seek."""
        if not self.recoded and decoding.needs_recoding(self.encoding, marks):
            name = self.split.source.name
            self.stream = decoding.recoded(self.stream, self.data, str(self.encoding), name)
            size = max(_SIZE, 2 * len(self.data))
            self.data, self.recoded = self.stream.read(size), True
            self.whole = len(self.data) < size

    def drop(self, count: int) -> None:
        """Move the top of the window down by so many bytes."""
        self.line += count_lines(self.data[:count], True)
        self.data, self.offset = self.data[count:], self.offset + count

    def read_more(self) -> bool:
        """Make the window longer, and tell whether the file had any more."""
        if self.whole:
            return False
        if len(self.data) > dialects.MAX_RECORD:
            self._refuse_json_array()
            raise self.error(
                f"no record ends in the first {dialects.MAX_RECORD >> 20} MiB, the limit for one "
                "record; a quote may be left open, or this is not a file of lines"
            )
        wanted = min(max(_SIZE, 3 * len(self.data)), dialects.MAX_RECORD + 1 - len(self.data))
        more = self.stream.read(wanted)
        self.data, self.whole = self.data + more, len(more) < wanted
        return True

    def skip_blanks(self, blank: bytes) -> None:
        """Drop the lines that hold only these bytes, however many they are."""
        while True:
            rest = len(self.data.lstrip(blank))
            # A last CR waits for its LF.
            stop = len(self.data) - max(rest, 0 if self.whole else 1)
            if self.data[stop - 1 : stop + 1] == b"\r\n":
                stop -= 1
            self.drop(max(self.data.rfind(end, 0, stop) for end in b"\r\n") + 1)
            if (rest and len(self.data) > _SIZE // 2) or not self.read_more():
                break
        self._find(rb"[\r\n].")

    def _ends_in_comments(self) -> bool:
        """Tell whether the file begins with `#`, and no whole line of another kind was read."""
        below = rb"[\r\n][^#\r\n][^\r\n]*+[\r\n].."
        return self.data.startswith(b"#") and not re.search(below, self.data, re.S)

    def _find(self, pattern: bytes) -> re.Match[bytes] | None:
        """Search for a pattern, and read on until it is found or the file ends."""
        while not (found := re.search(pattern, self.data, re.S)) and self.read_more():
            pass
        return found

    def _skip_lines(self, count: int) -> None:
        while count and self._find(_LINE_END):
            found = list(islice(re.finditer(_LINE_END, self.data, re.S), min(count, _SIZE)))
            self.drop(found[-1].end())
            count -= len(found)
        if count:
            self.drop(len(self.data))
        if len(self.data) < _SIZE // 2:
            self.read_more()

    def _format(self, query: Query) -> str:
        """Guess the format of a file whose name does not tell."""
        if query.reading.delimiter or query.reading.escape:
            return "csv"
        if not (query.named or query.columns):
            return "text"
        lines = self.data.lstrip().splitlines()[:3]
        objects = [line.lstrip().startswith(b"{") for line in lines] or [False]
        return "jsonl" if objects[0] or (len(objects) == 3 and all(objects[1:])) else "csv"

    def _refuse_json_array(self) -> None:
        body = self.data.lstrip()
        if re.match(rb'\[\s*\{\s*"|\[[ \t]*[\r\n]\s*["[\d]', body):
            first, _, rest = body.partition(b"\n")
            if not (first.rstrip().endswith(b"]") and rest.lstrip().startswith(b"[")):
                raise self.error(JSON_ARRAY)


def _is_binary(data: bytes) -> bool:
    """Tell whether these bytes have a NUL, and begin with many control characters."""
    start = data[:4096]
    return b"\0" in data and len(re.findall(rb"[\0-\x08\x0e-\x1a]", start)) > len(start) / 50


class Row(NamedTuple):
    """This is one of the first rows of a file, with its place in the head."""

    cells: list[str]  # They have one character for each byte.
    start: int
    end: int
    filled: int  # How many cells hold more than spaces.
    is_prose: bool  # Whether a space follows each delimiter.


class Top(NamedTuple):
    """This holds the header of a file, if it has one, the first records, and notes on them."""

    header: Row | None
    raw_header: bytes
    rows: list[Row]
    notes: list[str]

    def names(self, encoding: str | None) -> tuple[str, ...]:
        """Name the columns by the header or, without one, by their numbers."""
        if self.header:
            return tuple(decoding.decode_cells(self.header.cells, encoding))
        return tuple(str(number + 1) for number in range(usual_width(self.rows)))


def find(
    data: bytes,
    whole: bool,
    dialect: Dialect,
    reading: Reading,
    is_header: Callable[[Row], bool] = lambda _: False,
) -> Top:
    """Find the header and the first records. `is_header` knows the header of the other files."""
    skips = reading.header and reading.skip_rows is None
    start = comments_end(data, whole, dialect) if skips else 0
    rows, notes = preview(data, whole, dialect, start), []
    if skips:
        width, gap = usual_width(rows), _last_gap(rows)
        known = next((index for index, row in enumerate(rows) if is_header(row)), None)
        if known is None or not all(_may_be_title(rows[i], width, i < gap) for i in range(known)):
            known = title_rows(rows)
        rows = rows[known:]
        if count := known + count_lines(data[:start], True):
            notes.append(
                f"skipped {count} {'rows' if count > 1 else 'row'} above the header as a title or "
                "comment; --skip-rows sets the number"
            )
        elif _may_hide_a_title(rows):
            notes.append("the first row is kept as the header; if it is a title, give --skip-rows")
    rows = [row for row in rows if data[row.start : row.end].strip(dialect.blank)]
    if not reading.header or not rows:
        return Top(None, b"", rows, notes)
    header, *rows = rows
    if _looks_like_data(header, rows):
        notes.append(
            "the first row looks like data but is kept as the header; "
            "if there is none, give --no-header"
        )
    return Top(header, data[header.start : header.end], rows, notes)


def preview(data: bytes, whole: bool, dialect: Dialect, start: int = 0) -> list[Row]:
    """Parse the first rows. Unless `data` is the `whole` file, leave out one that may go on."""
    ends = [start + end for end in islice(dialect.ends(data[start:]), _PREVIEW_ROWS)]
    ends = [end for end in ends if whole or end < len(data)]
    rows, mark = [], dialect.delimiter.encode()
    for cells, end in zip(dialect.rows(data[start : max(ends, default=0)]), ends, strict=False):
        is_prose = data.count(mark, start, end) == data.count(mark + b" ", start, end)
        rows.append(Row(cells, start, end, len(list(filter(str.strip, cells))), is_prose))
        start = end
    return rows


def comments_end(data: bytes, whole: bool, dialect: Dialect) -> int:
    """Skip the lines that begin with `#`, down to one that is as wide as the rows below."""
    if not data.startswith(b"#"):
        return 0
    below = re.search(rb"[\r\n][^#\r\n]", data)
    end = below.start() + 1 if below else len(data)
    lines = data[: end if below or whole else data.rfind(b"\n") + 1 or end].rstrip(b"\r\n")
    last = max(lines.rfind(b"\n"), lines.rfind(b"\r")) + 1
    rows = [row for row in preview(data, whole, dialect, end) if row.filled]
    width = usual_width(rows) or len(next(dialect.rows(lines[last:])))
    for line in re.finditer(rb"#[^\r\n]*", lines):
        if line[0].count(dialect.delimiter.encode()) >= width - 1:
            [row] = preview(line[0], True, dialect)
            is_prose = width > 1 and row.is_prose and rows and not rows[0].is_prose
            if len(row.cells) == width and not is_prose:
                return line.start()
    # Where there seems to be no header, the last comment stands in for it, and no record is lost.
    return end if rows and not _looks_like_data(rows[0], rows[1:]) else last


def usual_width(rows: Sequence[Row]) -> int:
    """Find the number of cells that most of these rows have. In a tie, the larger wins."""
    widths = Counter(len(row.cells) for row in rows if any(row.cells))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def title_rows(rows: Sequence[Row]) -> int:
    """Count the rows that stand above the header."""
    width, gap = usual_width(rows), _last_gap(rows)
    top = rows[:20] if width > 1 else []
    index = next((i for i, row in enumerate(top) if not _may_be_title(row, width, i < gap)), 0)
    titles = [row for row in rows[:index] if row.filled]
    if not titles:
        return 0
    header = rows[index]
    data_like = [bool(_DATA_LIKE.fullmatch(cell)) for cell in header.cells]
    is_full = header.filled == len(header.cells)
    # A header whose last names are empty, above some records and an empty row, looks the same.
    top_may_be_header = (
        titles[0].filled >= max(2, width / 2)
        and not titles[0].is_prose
        and not titles[0].cells[0].startswith("#")
    )
    if not (rows[index - 1].filled or top_may_be_header) and (gap >= 0 or not any(data_like)):
        is_header = True
    elif all(row.filled == 1 and len(row.cells) == width > 2 for row in titles):
        is_header = is_full  # As a spreadsheet pads a title. No header names one column of many.
    else:
        numbers_below = _any_is_numeric(range(len(header.cells)), rows[index + 1 :])
        is_header = is_full and not any(data_like) and numbers_below
    return index if is_header and not data_like[0] else 0


def _may_hide_a_title(rows: Sequence[Row]) -> bool:
    """Tell whether the first row, which is kept as the header, is an unlikely one."""
    filled = [row for row in rows if row.filled]
    if len(filled) < 2:
        return False
    first, width = filled[0], usual_width(rows)
    spaced = _last_gap(rows[rows.index(first) :]) > 0
    narrow = len(first.cells) < max(min(2, width), width - 1) or 2 * first.filled < width
    return spaced or narrow or first.cells[0].startswith("# ")


def _may_be_title(row: Row, width: int, above_gap: bool) -> bool:
    """Tell whether a row could stand above the header of a table of this width."""
    if not row.filled or len(row.cells) < width - 1:
        return True
    if row.cells[0].startswith("#"):
        is_header = row.filled == width and not any(map(_DATA_LIKE.fullmatch, row.cells))
        return row.is_prose or not is_header
    if not row.cells[0].strip():  # This is the header of a table whose index has no name.
        return False
    return row.filled == 1 or (above_gap and (row.filled < width or row.is_prose))


def _last_gap(rows: Sequence[Row]) -> int:
    """Find the last empty row near the top with rows below it, or -1. Double spacing is no gap."""
    while rows and not rows[-1].filled:
        rows = rows[:-1]
    gaps = [index for index, row in enumerate(rows) if not row.filled]
    if len(gaps) > 1 and gaps == list(range(1, len(rows), 2)):
        return -1
    return max((index for index in gaps if index < 6), default=-1)


def _looks_like_data(header: Row, rows: Sequence[Row]) -> bool:
    """Tell whether a header has a number or date above others or, if alone, has nothing else."""
    numbers = [index for index, cell in enumerate(header.cells) if _DATA_LIKE.fullmatch(cell)]
    return _any_is_numeric(numbers, rows) if rows else len(numbers) == len(header.cells)


def _any_is_numeric(columns: Iterable[int], rows: Sequence[Row]) -> bool:
    """Tell whether one of these columns begins mostly with numbers or dates."""
    for index in (column for column in columns if column < _PREVIEW_COLUMNS):
        cells = [row.cells[index] for row in rows[:10] if index < len(row.cells)]
        if 2 * sum(bool(_DATA_LIKE.fullmatch(cell)) for cell in cells) > sum(map(bool, cells)):
            return True
    return False
