"""A run of whole records within the scanner's buffer.

Finding the records of text a block at a time, with no Python code run per record.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np

from shardsample.files.formats.text import dialects
from shardsample.files.formats.text.dialects import CR, LF, QUOTE, Bytes, Dialect, Ints
from shardsample.files.formats.text.packed import Packed, spans
from shardsample.files.formats.text.scan_bitmaps import (
    Ranks,
    bitmap,
    count_bits,
    following,
    has_strays,
    parity,
)


class Block(ABC):
    """Whole records, line ends included. It is valid only until the next block is read."""

    data: memoryview
    line: int  # How many lines of the scan come before it.

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def bounds(self, index: Ints) -> tuple[Ints, Ints]:
        """Where these records start and end in `data`."""

    @abstractmethod
    def packed(self) -> memoryview:
        """The records back to back, without the blank lines between them."""

    def cut(self, index: Ints) -> list[bytes]:
        starts, ends = self.bounds(index)
        pairs = zip(starts.tolist(), ends.tolist(), strict=True)
        return [self.data[start:end].tobytes() for start, end in pairs]

    def take(self, index: Ints) -> Packed:
        """Like `cut`, for an ascending index, but with no Python object for each record."""
        if not len(index):
            return Packed.of([])
        starts, ends = self.bounds(index)
        # Records that touch are copied in one piece.
        breaks = np.flatnonzero(starts[1:] != ends[:-1])
        runs = spans(self.data, starts[np.append(0, breaks + 1)], ends[np.append(breaks, -1)])
        return Packed(Packed.of_array(runs).data, np.append(0, np.cumsum(ends - starts)))


class ListedBlock(Block):
    """Any block, with the place of every record."""

    def __init__(self, data: memoryview, starts: Ints, ends: Ints, line: int) -> None:
        self.data, self.starts, self.ends, self.line = data, starts, ends, line

    def __len__(self) -> int:
        return len(self.ends)

    def bounds(self, index: Ints) -> tuple[Ints, Ints]:
        return self.starts[index], self.ends[index]

    def packed(self) -> memoryview:
        lengths = self.ends - self.starts
        if lengths.sum() == self.ends[-1] - self.starts[0]:
            return self.data[self.starts[0] : self.ends[-1]]
        edges = np.column_stack([self.starts, self.ends]).ravel()
        keep = np.repeat(np.arange(len(edges)) % 2 == 1, np.diff(edges, prepend=0))
        return memoryview(np.frombuffer(self.data, np.uint8)[: len(keep)][keep])


class CountedBlock(Block):
    """A block with no blank line and no stray quote. A set bit is a record's last byte."""

    def __init__(
        self, buffer: bytearray, ends: Any, line_ends: Any, filled: int, line: int, delimiters: Any
    ) -> None:
        self._ends, self.line = Ranks(ends), line
        self.delimiters = delimiters  # A bitmap of those that are not quoted.
        size = self._ends.bit_length()
        self.data, self.lines = memoryview(buffer)[:size], len(self)
        if line_ends is not ends:
            unfinished = buffer.count(b"\n", size, filled)
            self.lines = int(count_bits(line_ends).sum()) - unfinished

    def __len__(self) -> int:
        return len(self._ends)

    @cached_property
    def edges(self) -> Ints:
        return np.append(0, self._ends.places(np.arange(len(self))) + 1)

    def bounds(self, index: Ints) -> tuple[Ints, Ints]:
        if len(index) > len(self) // 16:
            return self.edges[index], self.edges[index + 1]
        edges = self._ends.places(np.concatenate([np.maximum(index - 1, 0), index])) + 1
        return np.where(index, edges[: len(index)], 0), edges[len(index) :]

    def packed(self) -> memoryview:
        return self.data


def count_records(
    buffer: bytearray, masked: bytes | bytearray, filled: int, line: int, dialect: Dialect
) -> CountedBlock | None:
    """The whole records in `buffer[:filled]`, which begins with one; None if it is not regular."""
    data = np.frombuffer(masked, np.uint8, filled)
    ends = line_ends = breaks = bitmap(data, LF)
    if dialect.bare_cr and masked.find(b"\r", 0, filled) >= 0:
        returns = bitmap(data, CR)
        if (following(returns, 0) & ~line_ends).any():
            return None
        breaks = line_ends | returns
    delimiters = bitmap(data, ord(dialect.delimiter)) if dialect.delimiter else 0
    separators = breaks | delimiters
    if dialect.quotes and masked.find(b'"', 0, filled) >= 0:
        marks = bitmap(data, QUOTE)
        inside, beside = parity(marks), separators | marks
        if has_strays(marks, inside, beside):
            return None
        if dialects.is_in_doubt(dialect, buffer, filled):
            # The guess holds if no text follows a field's last quote, and no record ends in `\"`.
            closers, escaped = marks & ~inside, following(bitmap(data, ord("\\")), 0)
            if (following(closers, 0) & ~beside | following(closers & escaped, 0) & breaks).any():
                return None
        outside = ~inside
        ends, delimiters = line_ends & outside, delimiters & outside
    if dialect.blank:
        blanks = separators | bitmap(data, ord(" "), np.less_equal)
        if (following(ends, 1) & blanks).any():
            return None
    return CountedBlock(buffer, ends, line_ends, filled, line, delimiters)


BLOCK_SIZE = 2 << 20
_REST = 8  # After an irregular block, so many are not tried on the fast path.


class ScanError(Exception):
    """A record that never ends, or is misread. `line` counts from 0 at the start of the scan."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(line, problem)
        self.line, self.problem = line, problem


def count_lines(data: bytes | bytearray, bare_cr: bool) -> int:
    return data.count(b"\n") + (data.count(b"\r") - data.count(b"\r\n") if bare_cr else 0)


class Scanner:
    """The records that begin within `length` bytes of the stream's position, or all of them.

    With `in_quotes`, that position is inside a field, whose record is someone else's.
    """

    def __init__(
        self, stream: BinaryIO, dialect: Dialect, length: int | None, in_quotes: bool, size: int
    ) -> None:
        self._stream, self._dialect, self._size = stream, dialect, size
        self._length, self._in_quotes = length, in_quotes
        self._rest, self._saw_quote = 0, False
        self.spans_lines = False  # Whether any quoted field so far holds a line end.
        self.clear = 0  # So many bytes from the start hold no quote.

    def __iter__(self) -> Iterator[Block]:
        foreign, dialect = self._in_quotes, self._dialect
        # A quote put in front reopens the field, so that every block begins a record.
        buffer = bytearray(b'"' if foreign else b"")
        held = len(buffer)
        left = None if self._length is None else self._length + held
        line = 0
        while left is None or left > 0:
            # Room doubles for a long record, so that scanning it again and again stays linear.
            room = self._size if left is None else min(self._size, left + 4096)
            room = min(max(room, 2 * held), dialects.MAX_RECORD + 1)
            if len(buffer) < room:
                buffer = buffer[:held] + bytes(room - held)
            filled = held + self._stream.readinto(memoryview(buffer)[held:room])  # type: ignore[attr-defined]
            last = filled < room
            block: ListedBlock | CountedBlock | None
            masked = dialect.masked(buffer[:filled]) if dialect.escape or dialect.spaced else buffer
            block = None if last or foreign else self._counted(buffer, masked, filled, left, line)
            if block is not None:
                used, lines, still_open = len(block.data), block.lines, False
                self.spans_lines |= lines > len(block)
            else:
                ends, lines, still_open = self._ends(masked, filled, last)
                used = int(ends[-1]) if len(ends) else 0
                self.spans_lines |= lines > len(ends)
                if last and used < filled and not still_open:
                    ends, used = np.append(ends, filled), filled
                starts = np.append(0, ends)[:-1]
                mine = slice(int(foreign), None if left is None else np.searchsorted(starts, left))
                foreign = foreign and not used
                starts, ends = self._without_blanks(buffer, starts[mine], ends[mine])
                block = ListedBlock(memoryview(buffer)[:used], starts, ends, line)
                if dialects.is_in_doubt(dialect, buffer, used):
                    ahead = 0 if last else min(dialects.REACH, dialects.MAX_RECORD + used - filled)
                    buffer = buffer[:filled] + self._stream.read(ahead)
                    filled = len(buffer)
                    self._check_escape(block, bytes(buffer))
            if dialect.free_escape:
                lines = count_lines(buffer[:used], True)
            if dialect.quotes and not self._saw_quote:
                self._saw_quote = buffer.find(b'"', 0, filled) >= 0
                self.clear += 0 if self._saw_quote else used
            if len(block):
                yield block
            line, held = line + lines, filled - used
            left = None if left is None else left - used
            stuck = held > dialects.MAX_RECORD or (last and held)
            if stuck and not foreign and (left is None or left > 0):
                raise ScanError(
                    line,
                    _never_ends(
                        still_open, last, dialects.is_in_doubt(dialect, buffer[used:filled], held)
                    ),
                )
            if last or stuck:
                return
            buffer[:held] = buffer[used:filled]

    def _check_escape(self, block: ListedBlock, data: bytes) -> None:
        start = dialects.first_misread(self._dialect, data, block.starts, block.ends)
        if start is not None:
            problem = f"a quote here is escaped unlike those in the first rows; {dialects.FLAGS}"
            raise ScanError(block.line + count_lines(data[:start], True), problem)

    def _counted(
        self, buffer: bytearray, masked: bytes | bytearray, filled: int, left: int | None, line: int
    ) -> CountedBlock | None:
        self._rest -= 1
        if self._rest >= 0 or (left is not None and filled > left):
            return None
        block = count_records(buffer, masked, filled, line, self._dialect)
        self._rest = 0 if block else _REST
        return block or None

    def _ends(self, buffer: bytes | bytearray, filled: int, last: bool) -> tuple[Ints, int, bool]:
        """Where records end, how many lines those hold, and whether a quote is left open."""
        data: Bytes = np.frombuffer(buffer, np.uint8, filled)
        wanted = data == LF
        if self._dialect.bare_cr and buffer.find(b"\r", 0, filled) >= 0:
            # A CR at the edge may be half of a CRLF, so it waits for the next block.
            bare = (data[:-1] == CR) & ~wanted[1:]
            wanted[:-1] |= bare
            wanted[-1] |= last and data[-1] == CR
        if not self._dialect.quotes or buffer.find(b'"', 0, filled) < 0:
            ends = wanted.nonzero()[0] + 1
            return ends, len(ends), False
        wanted |= data == QUOTE
        marks = wanted.nonzero()[0]
        is_quote = data[marks] == QUOTE
        # One more mark, past the end, tells whether a field is left open.
        inside = dialects.quoted_marks(
            data, np.append(marks, filled), np.append(is_quote, False), ord(self._dialect.delimiter)
        )
        closing = (~(inside[:-1] | is_quote)).nonzero()[0]
        lines = closing[-1] + 1 - np.count_nonzero(is_quote[: closing[-1]]) if len(closing) else 0
        return marks[closing] + 1, int(lines), bool(inside[-1])

    def _without_blanks(self, buffer: bytearray, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
        if not self._dialect.blank or not len(ends):
            return starts, ends
        data = np.frombuffer(buffer, np.uint8, int(ends[-1]))
        is_blank = np.zeros(256, bool)
        is_blank[list(self._dialect.blank)] = True
        # Three bytes of each line rule out nearly all of them.
        suspects = is_blank[data[starts]].nonzero()[0]
        for probe in ((starts + ends) // 2, np.maximum(starts, ends - 3)) if len(suspects) else ():
            suspects = suspects[is_blank[data[probe[suspects]]]]
        if not len(suspects):
            return starts, ends
        lengths = ends[suspects] - starts[suspects]
        if lengths.max() > 2:  # Shorter lines were probed whole.
            keep = np.logical_or.reduceat(~is_blank[data], starts)
        else:
            keep = np.ones(len(starts), bool)
            keep[suspects] = False
        return starts[keep], ends[keep]


def _never_ends(in_quotes: bool, at_end: bool, has_backslash: bool) -> str:
    limit = f"{dialects.MAX_RECORD >> 20} MiB, the limit for one record"
    if in_quotes:
        problem = "is never closed" if at_end else f"is not closed within {limit}"
        way_out = "if quotes are ordinary text, give --no-quotes"
        return f"a quote opened here {problem}; {dialects.FLAGS if has_backslash else way_out}"
    return f"this line is longer than {limit}; is it really a file of lines?"
