"""Reading the start of a text file to learn its layout and where its records begin."""

import dataclasses
import re
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from shardsample.files.errors import InputError
from shardsample.files.formats import format_of
from shardsample.files.formats.request import Request
from shardsample.files.formats.text import encodings, headers, quotes
from shardsample.files.formats.text.blocks import Dialect
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.formats.text.scanner import ScanError, Scanner, count_lines
from shardsample.files.splits import Split
from shardsample.files.storage.content import WORKBOOK, Content, stream_of

_HEAD = 1 << 16
_NOT_TEXT = {
    rb"\xd0\xcf\x11\xe0": WORKBOOK,
    rb"%PDF-": "this is a PDF document, not rows of text",
}


@dataclass
class TextFile:
    layout: TextLayout | None  # None for a file with nothing in it.
    dialect: Dialect
    stream: BinaryIO  # If it cannot seek, it stands at the first record.
    first: int  # The offset of the first record.
    first_line: int  # How many lines come before that.
    preview: list[Any] = field(default_factory=list)  # Some rows, or the objects of JSON Lines.
    notes: list[str] = field(default_factory=list)


def sniff(content: Content, split: Split, request: Request) -> TextFile:
    name = split.source.name
    for magic, problem in _NOT_TEXT.items():
        if re.match(magic, content.magic):
            raise InputError(f"{name}: {problem}")
    stream = content.stream
    head = stream.read(_HEAD)
    mark, encoding, note = encodings.detect(head, request.reading.encoding)
    layout = TextLayout(split.file, name, "text", encoding=encoding, mark=mark)
    recode = encodings.needs_recoding(encoding)
    while True:
        if recode:
            stream = encodings.recoded(stream, head[len(mark) :], str(encoding), name)
            head, layout = stream.read(_HEAD), dataclasses.replace(layout, recoded=True)
        sniffer = _Sniffer(stream, head, 0 if layout.recoded else len(mark), layout, request)
        text = sniffer.read(format_of(content.name), split)
        head = sniffer.head
        delimiter = text.layout.delimiter if text.layout else None
        recode = not layout.recoded and encodings.needs_recoding(encoding, delimiter)
        if not recode:
            break
    if not stream.seekable():
        text.stream = stream_of(stream.read, head[text.first :])
    if note and request.columns:  # Otherwise bytes are only copied, and the guess does not matter.
        text.notes.append(note)
    return text


class _Sniffer:
    def __init__(
        self, stream: BinaryIO, head: bytes, start: int, layout: TextLayout, request: Request
    ) -> None:
        self.stream, self.head, self.start, self.layout = stream, head, start, layout
        self.request, self.reading = request, request.reading
        self.whole = len(head) < _HEAD
        self.notes: list[str] = []

    def read(self, named_format: str | None, split: Split) -> TextFile:
        controls = len(re.findall(rb"[\0-\x08\x0e-\x1a]", self.head[:4096]))
        is_binary = b"\0" in self.head and controls > len(self.head[:4096]) / 50
        if is_binary and self.reading.format is None:
            raise self._error("this looks like binary data; if it is text, give --format")
        while not re.search(rb"\n|\r.", self.head) and self._read_more():
            pass
        for _ in range(self.reading.skip_rows or 0):
            self.start = self._line_end(self.start)
        kind = self.reading.format or named_format or self._guess_format()
        ending = re.search(rb"\r\n|\r|\n", self.head[self.start :])
        self.layout = dataclasses.replace(self.layout, newline=ending[0] if ending else b"\n")
        if kind in ("csv", "tsv"):
            dialect, preview = self._read_table("\t" if kind == "tsv" else ",")
        else:
            # Among LFs, a bare CR is part of a line, as in a log with a progress bar.
            lines = self.head.rstrip(b"\n")
            bare_cr = b"\r" in lines and b"\n" not in lines
            dialect = Dialect.lines(kind == "jsonl", bare_cr)
            preview = self._read_json() if kind == "jsonl" else []
        layout = self.layout
        own = {column.strip().casefold() for column in layout.columns}
        if kind != "text":
            folders = tuple(c for c, _ in split.source.folders if c.casefold() not in own)
            layout = dataclasses.replace(layout, folders=folders)
        rest = self.head[self.start :]
        empty = self.whole and not layout.header and not rest.strip(dialect.blank)
        above = count_lines(self.head[: self.start], dialect.bare_cr)
        known = None if empty else layout
        return TextFile(known, dialect, self.stream, self.start, above, preview, self.notes)

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.layout.name}: {problem}")

    def _read_more(self) -> bool:
        if self.whole:
            return False
        if len(self.head) > quotes.MAX_RECORD:
            self._refuse_json_array()
            raise self._error(
                f"no record ends in the first {quotes.MAX_RECORD >> 20} MiB, the limit for one "
                "record; a quote may be left open, or this is not a file of lines"
            )
        wanted = min(3 * len(self.head), quotes.MAX_RECORD + 1 - len(self.head))
        more = self.stream.read(wanted)
        self.head, self.whole = self.head + more, len(more) < wanted
        return True

    def _line_end(self, start: int) -> int:
        pattern = re.compile(rb"\r\n|\r(?=[^\n])|\n")
        while not (found := pattern.search(self.head, start)) and self._read_more():
            pass
        return found.end() if found else len(self.head)

    def _text(self) -> str:
        """One character per byte, so that offsets carry over."""
        return self.head[self.start :].decode("latin-1")

    def _guess_format(self) -> str:
        self._refuse_json_array()
        if self.reading.delimiter:
            return "csv"
        if self.request.columns:
            return "jsonl" if self._text().lstrip().startswith("{") else "csv"
        text = self._text()[:4096]
        rows = headers.preview(text, headers.detect_delimiter(text, ",", False), False)
        table = len(rows) > 1 and rows[0].filled == headers.usual_width(rows) > 1
        if table and self.reading.header and not text.startswith("{"):
            self.notes.append("read as plain lines; if line 1 is a header, give --format csv")
        return "text"

    def _refuse_json_array(self) -> None:
        body = self.head[self.start :].lstrip()
        if re.match(rb'\[\s*\{\s*"|\[[ \t]*[\r\n]\s*["[\d]', body):
            first, _, rest = body.partition(b"\n")
            if not (first.rstrip().endswith(b"]") and rest.lstrip().startswith(b"[")):
                raise self._error(_JSON_ARRAY)

    def _read_json(self) -> list[Any]:
        import json

        self.layout = dataclasses.replace(self.layout, format="jsonl")
        self._refuse_json_array()
        lines = self.head[self.start :].splitlines()
        objects: list[dict[str, Any]] = []
        filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
        for number, line in filled[: 20 if self.whole else min(20, len(filled) - 1)]:
            try:
                value = json.loads(encodings.decode(line, self.layout.held_encoding))
            except (ValueError, RecursionError):
                if objects:
                    continue
                if line.lstrip().startswith(b"["):
                    raise self._error(_JSON_ARRAY) from None
                raise self._error(
                    f"line {number + (self.reading.skip_rows or 0)} is not a whole JSON value, so "
                    "this is not JSON Lines; for indented JSON, convert it with `jq -c .`"
                ) from None
            objects.append(value if isinstance(value, dict) else {})
        if len(filled) == 1 and filled[0][1].lstrip().startswith(b"["):
            raise self._error(_JSON_ARRAY)
        return objects

    def _read_table(self, default: str) -> tuple[Dialect, list[list[str]]]:
        self._refuse_json_array()
        declared = re.match(
            rb'"?sep=([^"\r\n\x80-\xff])"?(\r\n|\r|\n)', self.head[self.start :], re.I
        )
        self.start += declared.end() if declared else 0
        quoted = self.reading.quotes
        while True:
            text = self._text()
            delimiter = self.reading.delimiter or (declared[1].decode() if declared else None)
            delimiter = delimiter or headers.detect_delimiter(text, default, self.whole, quoted)
            rows = headers.preview(text, delimiter, self.whole, quoted)
            if any(any(row.cells) for row in rows) or not self._read_more():
                break
        dialect = Dialect.delimited(delimiter, quoted)
        if self.reading.header and self.reading.skip_rows is None:
            rows = self._without_title(rows)
        rows = [row for row in rows if text[row.start : row.end].strip(delimiter + "\r\n")]
        header = declared[0] if declared else b""
        columns = [str(number + 1) for number in range(headers.usual_width(rows))]
        if self.reading.header and rows:
            top, *rows = rows
            raw = text[top.start : top.end].encode("latin-1")
            self._check_closed(raw, dialect, self.start + top.start)
            header += raw
            self.start += top.end
            encoding = self.layout.held_encoding
            columns = [encodings.decode(cell.encode("latin-1"), encoding) for cell in top.cells]
            if headers.looks_like_data(top, rows):
                self.notes.append(
                    "the first row looks like data but is kept as the header; "
                    "if there is none, give --no-header"
                )
        self.layout = dataclasses.replace(
            self.layout,
            format="csv",
            delimiter=delimiter,
            quotes=quoted,
            header=header,
            columns=tuple(columns),
        )
        return dialect, [row.cells for row in rows]

    def _without_title(self, rows: list[headers.Row]) -> list[headers.Row]:
        if count := headers.title_rows(rows):
            self.notes.append(
                f"skipped {count} row{'s' * (count > 1)} above the header as a title; "
                "--skip-rows sets the number"
            )
        elif headers.may_hide_a_title(rows):
            self.notes.append(
                "the first row is kept as the header; if it is a title, give --skip-rows"
            )
        return rows[count:]

    def _check_closed(self, row: bytes, dialect: Dialect, offset: int) -> None:
        if b'"' not in row:
            return
        try:
            list(Scanner(stream_of(lambda _: b"", row), dialect, None, False, len(row) + 1))
        except ScanError as error:
            line = count_lines(self.head[:offset], True) + 1
            raise InputError(f"{self.layout.name}, line {line}: {error.problem}") from None


_JSON_ARRAY = "this is one JSON array, not JSON Lines; convert it with `jq -c '.[]'`"
