"""Reading one split of a text, CSV or JSON Lines file."""

import json
import re
from collections.abc import Callable, Container, Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Batch, Ints, Origin, Reader
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import decoding, dialects, guess_audit, scan_records
from shardsample.files.formats.text.guess_schema import sniff
from shardsample.files.formats.text.layout import TextLayout
from shardsample.files.formats.text.scan_records import (
    Block,
    ListedBlock,
    ScanError,
    Scanner,
    count_lines,
)
from shardsample.files.formats.text.shape_records import extend_records
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content

if TYPE_CHECKING:
    from shardsample.files.columns.fields import Fields
    from shardsample.files.formats.text.scan_columns import Columns

_NEAR = 1 << 16
_AUDITED = 1000
_COUNT_LINES_UP_TO = 2 << 30


class TextReader(Reader):
    layout: TextLayout | None

    def __init__(self, content: Content, split: FileSplit, query: Query) -> None:
        self._text = text = sniff(content, split, query)
        self.layout, self.notes = text.layout, text.notes
        self._split, self._query, self._is_remote = split, query, content.is_remote
        self._start = text.first
        self._records: Scanner | None = None  # Of the last `read`.
        self._in_quotes: bool | None = None  # Whether the split begins inside a field, once known.
        # A record is at least a byte, so these positions stay below those of the next split.
        self.origin = Origin(split.file, split.index, split.start)

    @property
    def _layout(self) -> TextLayout:
        assert self.layout is not None, "a file with nothing in it is not scanned"
        return self.layout

    @property
    def fields(self) -> "Fields":
        return self._columns.fields

    def assume(self) -> bool:
        """If no quote is near, go on as if outside one: what is then read is usually proof."""
        self._in_quotes = self._begins_in_field(_NEAR)
        if is_unknown := self._in_quotes is None:
            self._in_quotes = False
        return is_unknown

    def confirm(self) -> bool:
        clear = self._records.clear if self._records else 0
        ends_clear = self._start + clear == self._split.source.size
        self._in_quotes = not ends_clear and self._begins_in_field(None, clear)
        return not self._in_quotes

    def read(self, skipped: Container[int] = ()) -> Iterator[Batch]:
        if self._length == 0 or 0 in skipped:
            return
        if self._in_quotes is None:
            self._in_quotes = self._begins_in_field(None)
        self._records = records = self._scanner(bool(self._in_quotes))
        first = 0
        # No sample is left to audit when all records are written, so look at the first file's ends.
        guess, split = self._query.guess, self._split
        is_audited = self._query.whole and split.file == (guess.file if guess else 0)
        top: list[bytes] = []
        last: list[bytes] = []
        try:
            for block in records:
                cut, take = (partial(self._items, how) for how in (block.cut, block.take))
                columns, error = partial(self._named, block), partial(self._error, block)
                yield Batch(first, len(block), cut, take, columns, error)
                if is_audited:
                    if not (first or split.index):
                        top = [*cut(np.arange(0, len(block), len(block) // _AUDITED + 1))]
                    last = [*cut(np.array([len(block) - 1]))]
                first += len(block)
                if self._layout.format == "jsonl":
                    self._check_whole(block)
        except ScanError as error:
            raise self._located(error.line, error.problem) from None
        if self._length is not None and split.stop != split.source.size:
            last = []
        if audited := list(dict.fromkeys(top + last)):
            notes = guess_audit.notes(self._layout, audited)
            self._text.notes += [note.replace("the sampled ", "the ", 1) for note in notes]
        if records.spans_lines and self._layout.delimiter == "\t":  # Much TSV has no quoting.
            self._text.notes.append(
                "a quoted field spans lines; if quotes are ordinary characters, give --no-quotes"
            )

    @cached_property
    def _columns(self) -> "Columns":
        from shardsample.files.formats.text.scan_columns import columns_of

        return columns_of(self._text, self._split, self._query)

    @cached_property
    def _length(self) -> int | None:
        """Within how many bytes of `_start`, which this sets, the split's records begin."""
        split, text = self._split, self._text
        if not text.stream.seekable():
            # Compressed or recoded, which its name did not tell: the first split takes it all.
            return 0 if split.index else None
        if split.start > text.first:
            self._start = _next_line(text.stream, split.start - 1, split.stop, text.dialect.bare_cr)
        return max(0, split.stop - self._start)

    def _begins_in_field(self, reach: int | None, clear: int = 0) -> bool | None:
        """None if `reach` bytes were not enough to tell."""
        file, first, dialect = self._text.stream, self._text.first, self._text.dialect
        if not self._length:
            return False
        if dialect.quotes:
            return dialects.quoted_at(file, first, self._start, dialect, reach, clear)
        escape = dialect.free_escape
        return bool(escape) and _is_escaped(file, first, self._start - 1, str(escape))

    def _scanner(self, in_quotes: bool) -> Scanner:
        file, size = self._text.stream, scan_records.BLOCK_SIZE
        if file.seekable():
            file.seek(self._start)
        if self._is_remote:
            size *= 4  # Each block is a request.
        return Scanner(file, self._text.dialect, self._length, in_quotes, size)

    def _check_whole(self, block: Block) -> None:
        """A last line without a line end may be where a copy or a writer stopped."""
        if isinstance(block, ListedBlock) and block.data[block.ends[-1] - 1] not in b"\r\n":
            try:
                line = block.data[block.starts[-1] :].tobytes()
                json.loads(decoding.decode(line, self._layout.held_encoding))
            except (ValueError, RecursionError):
                raise self._at(block, len(block) - 1, "the JSON is cut off here") from None

    def _at(self, block: Block, index: int, problem: str) -> InputError:
        [start], _ = block.bounds(np.array([index]))
        before = block.data[:start].tobytes()
        return self._located(block.line + count_lines(before, self._text.dialect.bare_cr), problem)

    def _named(self, block: Block) -> dict[str, Any]:
        stored = self._columns.parse(block) if self.fields.positions else {}
        return self.fields.with_constants(stored, len(block))

    def _error(self, block: Block, index: int, problem: str) -> InputError:
        if self._layout.format == "csv":
            cause = guess_audit.cause(self._layout, block.cut(np.array([index]))[0])
            problem = f"this row {cause}" if cause else problem
        return self._at(block, index, problem)

    def _items(self, copy: Callable[[Ints], Sequence[bytes]], index: Ints) -> Sequence[bytes]:
        return extend_records(copy(index), self._layout, dict(self._split.source.folders))

    def _located(self, line: int, problem: str) -> InputError:
        """`line` counts from where this split began, so count the lines before that."""
        text, name = self._text, self._split.source.name
        if self._start > _COUNT_LINES_UP_TO:
            return InputError(f"{name}, line {line + 1} after byte {self._start:,}: {problem}")
        line += text.first_line + 1
        if self._start > text.first:
            text.stream.seek(text.first)
            previous = b""
            for offset in range(text.first, self._start, 1 << 23):
                data = text.stream.read(min(1 << 23, self._start - offset))
                cut_crlf = text.dialect.bare_cr and previous + data[:1] == b"\r\n"
                line += count_lines(data, text.dialect.bare_cr) - cut_crlf
                previous = data[-1:]
        return InputError(f"{name}, line {line}: {problem}")


def _next_line(file: BinaryIO, position: int, stop: int, bare_cr: bool) -> int:
    """The offset after the first line end at or after `position`, or `stop` if that comes first."""
    ending = re.compile(rb"\r\n?|\n" if bare_cr else rb"\n")
    while position < stop:
        file.seek(position)
        # One byte more than is searched, to see the LF of a CRLF.
        found = ending.search(file.read(min(_NEAR, stop - position) + 1))
        if found and found.start() < _NEAR:
            return position + found.end()
        position += _NEAR
    return stop


def _is_escaped(file: BinaryIO, first: int, position: int, escape: str) -> bool:
    """Whether an odd number of escapes stands before `position`, and after `first`."""
    start = position
    while start > first:
        file.seek(low := max(first, start - _NEAR))
        start = low + len(file.read(start - low).rstrip(escape.encode()))
        if start > low:
            break
    return (position - start) % 2 == 1
