"""Reading one split of a text, CSV or JSON Lines file.

A split owns the records that begin in it. Its scan starts after the first line end, and has to know
whether that lies inside a quoted field, which only the bytes before it can tell.
"""

import json
import re
from collections.abc import Callable, Container, Iterator, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from shardsample.files.columns.names import Fields
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Batch, Ints, Origin, Reader
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import decoding, dialects, guess_audit, scan_records
from shardsample.files.formats.text.dialects import count_lines
from shardsample.files.formats.text.guess_schema import TextFile
from shardsample.files.formats.text.scan_bitmaps import CellSpans
from shardsample.files.formats.text.scan_records import Block, ListedBlock, ScanError, Scanner
from shardsample.files.formats.text.shape_records import extend_records
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content

if TYPE_CHECKING:
    import pyarrow as pa

    from shardsample.files.formats.text.scan_columns import CsvColumns, JsonColumns

_NEAR = 1 << 16  # So many bytes are read at a time around the start of a split.
_AUDITED = 1000
_COUNT_LINES_UP_TO = 2 << 30


class TextReader(Reader):
    """This reads the records of one split, in a batch for each block of the scan."""

    def __init__(self, content: Content, split: FileSplit, query: Query) -> None:
        self._text = text = TextFile(content, split, query)
        self._schema, self._split, self._query = text.layout, split, query
        self.layout, self.notes = None if text.is_empty else text.layout, text.notes
        self._folders = {n: value for n, value in split.source.folders if n in text.layout.folders}
        self._start = text.first
        # In a store, each block is a request.
        self._block_size = scan_records.BLOCK_SIZE * (4 if content.is_remote else 1)
        self._scanner: Scanner | None = None  # This is that of the last `read`.
        self._in_quotes: bool | None = None  # Whether the split begins inside a field, once known.
        # A record is at least a byte, so these positions stay below those of the next split.
        self.origin = Origin(split.file, split.index, split.start)

    @property
    def fields(self) -> Fields:
        return self._columns.fields

    def assume(self) -> bool:
        """If no quote is near, go on as if outside one: what is then read is usually proof."""
        found = self._begins_in_field(_NEAR)
        self._in_quotes = bool(found)
        return found is None

    def confirm(self) -> bool:
        clear = self._scanner.clear if self._scanner else 0
        ends_clear = self._start + clear == self._split.source.size
        self._in_quotes = not ends_clear and self._begins_in_field(None, clear)
        return not self._in_quotes

    def read(self, skipped: Container[int] = ()) -> Iterator[Batch]:
        if self._length == 0 or 0 in skipped:
            return
        text, split, guess = self._text, self._split, self._query.guess
        if self._in_quotes is None:
            self._in_quotes = self._begins_in_field(None)
        if text.stream.seekable():
            text.stream.seek(self._start)
        self._scanner = Scanner(
            text.stream, text.dialect, self._length, bool(self._in_quotes), self._block_size
        )
        # No sample is left to audit when all records are written, so look at the first file's ends.
        is_audited = self._query.whole and split.file == (guess.file if guess else 0)
        top: Sequence[bytes] = []
        last: Sequence[bytes] = []
        first = 0
        try:
            for block in self._scanner:
                hold, take = (partial(self._items, how) for how in (block.copy, block.take))
                columns, error = partial(self._named, block), partial(self._error, block)
                if self._query.is_converted and self._schema.format == "csv":
                    take = partial(self._items, partial(self._even_rows, block))
                yield Batch(first, len(block), hold, take, columns, error)
                if is_audited and not (first or split.index):
                    top = hold(np.arange(0, len(block), len(block) // _AUDITED + 1))
                if is_audited and (self._length is None or split.stop == split.source.size):
                    last = hold(np.array([len(block) - 1]))
                first += len(block)
                if self._schema.format == "jsonl":
                    self._check_whole(block)
        except ScanError as error:
            raise self._located(error.line, error.problem) from None
        if audited := list(dict.fromkeys([*top, *last])):
            text.notes += [f"the {found}" for found in guess_audit.findings(self._schema, audited)]
        if self._scanner.spans_lines and self._schema.delimiter == "\t":  # Much TSV has no quoting.
            text.notes.append(
                "a quoted field spans lines; if quotes are ordinary characters, give --no-quotes"
            )

    @cached_property
    def _columns(self) -> "CsvColumns | JsonColumns":
        from shardsample.files.formats.text.scan_columns import CsvColumns, JsonColumns

        text, query = self._text, self._query
        if text.layout.format == "jsonl":
            return JsonColumns(
                text.layout, self._folders, query, text.preview, text.dialect.bare_cr
            )
        return CsvColumns(text.layout, self._folders, query)

    @cached_property
    def _length(self) -> int | None:
        """The split's records begin within so many bytes of `_start`, which this sets."""
        split, text = self._split, self._text
        if not text.stream.seekable():
            # It is compressed or recoded, which its name did not tell: the first split takes all.
            return 0 if split.index else None
        if split.start > text.first:
            self._start = _next_line(text.stream, split.start - 1, split.stop, text.dialect.bare_cr)
        return max(0, split.stop - self._start)

    def _begins_in_field(self, reach: int | None, clear: int = 0) -> bool | None:
        """Tell whether `_start` is inside a field, or give None if `reach` bytes cannot tell."""
        file, first, dialect = self._text.stream, self._text.first, self._text.dialect
        if not self._length:
            return False
        if dialect.quotes:
            return dialects.quoted_at(file, first, self._start, dialect, reach, clear)
        return dialect.escape is not None and _is_escaped(file, first, self._start, dialect.escape)

    def _items(self, copy: Callable[[Ints], Sequence[bytes]], index: Ints) -> Sequence[bytes]:
        """Copy some records out of a block, and add the values of the file's folders to them."""
        return extend_records(copy(index), self._schema, self._folders)

    def _even_rows(self, block: Block, index: Ints) -> Sequence[bytes]:
        """Take some rows out of a block, and refuse one that is not as wide as the header."""
        records, width = block.take(index), len(self._schema.columns)
        widths = CellSpans(self._schema.ended(records), self._schema.dialect).widths
        if len(ragged := np.flatnonzero(widths != width)):
            problem = (
                f"this row's width is {widths[ragged[0]]}, not {width}, so it does not fit the "
                "columns under any --types; mend it, or write the output as CSV"
            )
            raise self._error(block, int(index[ragged[0]]), problem)
        return records

    def _named(self, block: Block) -> "dict[str, pa.Array]":
        """Give the values of the columns that the query names."""
        stored = self._columns.parse(block) if self.fields.positions else {}
        return self.fields.with_constants(stored, len(block))

    def _check_whole(self, block: Block) -> None:
        """Refuse a last line of JSON that is cut off, as where a copy or a writer stopped."""
        if isinstance(block, ListedBlock) and block.data[block.ends[-1] - 1] not in b"\r\n":
            try:
                line = block.data[block.starts[-1] :].tobytes()
                json.loads(decoding.decode(line, self._schema.held_encoding))
            except (ValueError, RecursionError):
                raise self._error(block, len(block) - 1, "the JSON is cut off here") from None

    def _error(self, block: Block, index: int, problem: str) -> InputError:
        """Make the error for a problem with a record, or with a row that seems to be none."""
        [start], [end] = block.bounds(np.array([index]))
        if self._schema.format == "csv":
            cause = guess_audit.cause(self._schema, block.data[start:end].tobytes())
            problem = f"this row {cause}" if cause else problem
        above = count_lines(block.data[:start].tobytes(), self._text.dialect.bare_cr)
        return self._located(block.line + above, problem)

    def _located(self, line: int, problem: str) -> InputError:
        """Make the error for a line of this split, by counting the file's lines before it."""
        text, name = self._text, self._split.source.name
        if self._start > _COUNT_LINES_UP_TO:
            return InputError(f"{name}, line {line + 1} after byte {self._start:,}: {problem}")
        line += text.first_line + 1
        previous = b""
        for offset in range(text.first, self._start, 1 << 23):
            text.stream.seek(offset)
            data = text.stream.read(min(1 << 23, self._start - offset))
            # A CRLF may straddle two reads, so each is counted on from the byte before it.
            line += count_lines(previous + data, text.dialect.bare_cr)
            line -= count_lines(previous, text.dialect.bare_cr)
            previous = data[-1:]
        return InputError(f"{name}, line {line}: {problem}")


def _next_line(file: BinaryIO, position: int, stop: int, bare_cr: bool) -> int:
    """Find the offset after the first line end from `position` on, or `stop` if that is sooner."""
    ending = re.compile(rb"\r\n?|\n" if bare_cr else rb"\n")
    for low in range(position, stop, _NEAR):
        file.seek(low)
        # Read one byte more than is searched, to see the LF of a CRLF.
        found = ending.search(file.read(min(_NEAR, stop - low) + 1))
        if found and found.start() < _NEAR:
            return low + found.end()
    return stop


def _is_escaped(file: BinaryIO, first: int, position: int, escape: str) -> bool:
    """Tell whether the line end before `position` follows an odd run of escapes after `first`."""
    start = stop = position - 1
    while start > first:
        low = max(first, start - _NEAR)
        file.seek(low)
        start = low + len(file.read(start - low).rstrip(escape.encode()))
        if start > low:
            break
    return (stop - start) % 2 == 1
