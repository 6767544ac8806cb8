"""Finding the records of text a block at a time, with no Python code run for each record.

A regular block takes the fast path: its records are only counted, in a bitmap, and are found when
they are asked for. Any other block takes the general path, which lists every record.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import BinaryIO

import numpy as np

from shardsample.files.formats.interface import Ints
from shardsample.files.formats.text import dialects, scan_bitmaps
from shardsample.files.formats.text.dialects import (
    CR,
    ESCAPE_ADVICE,
    LF,
    QUOTE,
    Dialect,
    array_of,
    count_lines,
)
from shardsample.files.formats.text.packed import Packed, spans
from shardsample.files.formats.text.scan_bitmaps import Marks, Ranks, count_bits

BLOCK_SIZE = 2 << 20


class ScanError(Exception):
    """A record never ends, or is misread. `line` counts from 0 at the start of the scan."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(line, problem)
        self.line, self.problem = line, problem


class Block(ABC):
    """A block holds whole records, with their line ends. It is valid until the next is read."""

    data: memoryview
    line: int  # So many lines of the scan come before it.

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def bounds(self, index: Ints) -> tuple[Ints, Ints]:
        """Find where these records start and end in `data`."""

    def packed(self) -> memoryview:
        """Give all the records back to back, without any blank lines between them."""
        return self.data

    def copy(self, index: Ints) -> list[bytes]:
        """Copy out the records at this index."""
        starts, ends = self.bounds(index)
        pairs = zip(starts.tolist(), ends.tolist(), strict=True)
        return [self.data[start:end].tobytes() for start, end in pairs]

    def take(self, index: Ints) -> Packed:
        """Copy out the records at an ascending index, with no Python object for each."""
        if not len(index):
            return Packed.of([])
        starts, ends = self.bounds(index)
        # Records that touch are copied in one piece.
        breaks = np.flatnonzero(starts[1:] != ends[:-1])
        runs = spans(self.data, starts[np.append(0, breaks + 1)], ends[np.append(breaks, -1)])
        return Packed(Packed.of_array(runs).data, np.append(0, np.cumsum(ends - starts)))


class CountedBlock(Block):
    """A regular block knows its records by a bitmap of their last bytes. It has `lines` lines."""

    def __init__(self, buffer: bytearray, filled: int, line: int, marks: Marks) -> None:
        self._ends, self.delimiters, self.line = Ranks(marks.ends), marks.delimiters, line
        self.data, self.lines = memoryview(buffer)[: self._ends.bit_length()], len(self)
        if marks.line_ends is not marks.ends:
            unfinished = buffer.count(b"\n", len(self.data), filled)
            self.lines = int(count_bits(marks.line_ends).sum()) - unfinished

    def __len__(self) -> int:
        return len(self._ends)

    def bounds(self, index: Ints) -> tuple[Ints, Ints]:
        if len(index) > len(self) // 16:
            return self.edges[index], self.edges[index + 1]
        edges = self._ends.places(np.concatenate([np.maximum(index - 1, 0), index])) + 1
        return np.where(index, edges[: len(index)], 0), edges[len(index) :]

    @cached_property
    def edges(self) -> Ints:
        """List where every record starts, and then where the last one ends."""
        return np.append(0, self._ends.places(np.arange(len(self))) + 1)


class ListedBlock(Block):
    """Any block can list the place of every record."""

    def __init__(self, data: memoryview, starts: Ints, ends: Ints, line: int) -> None:
        self.data, self.starts, self.ends, self.line = data, starts, ends, line

    def __len__(self) -> int:
        return len(self.ends)

    def bounds(self, index: Ints) -> tuple[Ints, Ints]:
        return self.starts[index], self.ends[index]

    def packed(self) -> memoryview:
        if np.array_equal(self.starts[1:], self.ends[:-1]):
            return self.data[self.starts[0] : self.ends[-1]]
        return self.take(np.arange(len(self))).data.data


class Scanner:
    """A scanner yields the blocks of a stream, reading `size` bytes at a time.

    Its records are those that begin within `length` bytes of the stream's position, or all of them.
    With `in_quotes`, that position is inside a field, whose record belongs to the split before.
    """

    def __init__(
        self, stream: BinaryIO, dialect: Dialect, length: int | None, in_quotes: bool, size: int
    ) -> None:
        self._stream, self._dialect, self._size = stream, dialect, size
        self._length, self._in_quotes = length, in_quotes
        self._saw_quote = False
        self.spans_lines = False  # Whether any quoted field so far holds a line end.
        self.clear = 0  # So many bytes from the start hold no quote.

    def __iter__(self) -> Iterator[Block]:
        # While the first record is `foreign`, it is scanned only to find its end.
        foreign, dialect = self._in_quotes, self._dialect
        # A quote put in front reopens the field, so that every block begins a record.
        buffer = bytearray(b'"' if foreign else b"")
        held, line = len(buffer), 0  # The bytes of an unfinished record are held for the next turn.
        left = None if self._length is None else self._length + held
        while left is None or left > 0:
            # Room doubles for a long record, so that scanning it again and again stays linear.
            room = self._size if left is None else min(self._size, left + 4096)
            room = min(max(room, 2 * held), dialects.MAX_RECORD + 1)
            if len(buffer) < room:
                buffer = buffer[:held] + bytes(room - held)
            filled = held + self._stream.readinto(memoryview(buffer)[held:room])  # type: ignore[attr-defined]
            last = filled < room
            masked = dialect.masked(buffer[:filled]) if dialect.escape or dialect.spaced else buffer

            block: ListedBlock | CountedBlock | None
            block = None if last or foreign else self._counted(buffer, masked, filled, left, line)
            if block:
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
                if dialect.is_in_doubt(buffer, used):
                    ahead = min(dialects.ESCAPE_REACH, dialects.MAX_RECORD + used - filled)
                    buffer = buffer[:filled] + self._stream.read(0 if last else ahead)
                    filled = len(buffer)
                    self._check_escape(block, bytes(buffer))

            if dialect.free_escape:
                lines = count_lines(buffer[:used], True)
            if dialect.quotes and not self._saw_quote:
                self._saw_quote = buffer.find(b'"', 0, filled) >= 0
                self.clear += 0 if self._saw_quote else used
            if block:
                yield block

            line, held = line + lines, filled - used
            left = None if left is None else left - used
            stuck = held > dialects.MAX_RECORD or (last and held)
            if stuck and not foreign and (left is None or left > 0):
                has_backslash = dialect.is_in_doubt(buffer[used:filled], held)
                raise ScanError(line, _never_ends(still_open, last, has_backslash))
            if last or stuck:
                return
            buffer[:held] = buffer[used:filled]

    def _counted(
        self, buffer: bytearray, masked: bytes | bytearray, filled: int, left: int | None, line: int
    ) -> CountedBlock | None:
        """Try the fast path, unless the split ends within these bytes."""
        if left is not None and filled > left:
            return None
        found = scan_bitmaps.record_ends(buffer, masked, filled, self._dialect)
        return CountedBlock(buffer, filled, line, found) if found else None

    def _ends(self, buffer: bytes | bytearray, filled: int, last: bool) -> tuple[Ints, int, bool]:
        """Find where records end, how many lines those hold, and whether a quote is left open."""
        data = array_of(buffer)[:filled]
        wanted = data == LF
        if self._dialect.bare_cr and buffer.find(b"\r", 0, filled) >= 0:
            # A CR at the edge may be half of a CRLF, so it waits for the next block.
            wanted[:-1] |= (data[:-1] == CR) & ~wanted[1:]
            wanted[-1] |= last and data[-1] == CR
        if not self._dialect.quotes or buffer.find(b'"', 0, filled) < 0:
            ends = wanted.nonzero()[0] + 1
            return ends, len(ends), False
        wanted |= data == QUOTE
        marks = wanted.nonzero()[0]
        is_quote = data[marks] == QUOTE
        # One more mark, past the end, tells whether a field is left open.
        inside = dialects.inside_by_parity(
            data, np.append(marks, filled), np.append(is_quote, False), ord(self._dialect.delimiter)
        )
        closing = (~(inside[:-1] | is_quote)).nonzero()[0]
        lines = closing[-1] + 1 - np.count_nonzero(is_quote[: closing[-1]]) if len(closing) else 0
        return marks[closing] + 1, int(lines), bool(inside[-1])

    def _without_blanks(self, buffer: bytearray, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
        """Leave out the lines that the dialect takes for blank."""
        if not self._dialect.blank or not len(ends):
            return starts, ends
        data = array_of(buffer)[: ends[-1]]
        is_blank = np.zeros(256, bool)
        is_blank[list(self._dialect.blank)] = True
        # Three bytes of each line rule out nearly all of them.
        suspects = is_blank[data[starts]].nonzero()[0]
        lows, highs = starts[suspects], ends[suspects]
        middles, lasts = data[(lows + highs) // 2], data[np.maximum(lows, highs - 3)]
        suspects = suspects[is_blank[middles] & is_blank[lasts]]
        if not len(suspects):
            return starts, ends
        if (ends[suspects] - starts[suspects]).max() <= 2:  # Such lines were probed whole.
            return np.delete(starts, suspects), np.delete(ends, suspects)
        keep = np.logical_or.reduceat(~is_blank[data], starts)
        return starts[keep], ends[keep]

    def _check_escape(self, block: ListedBlock, data: bytes) -> None:
        """Raise if a record of this block shows that the escape was guessed wrongly."""
        start = self._dialect.first_misread(data, block.starts, block.ends)
        if start is not None:
            problem = "a quote here is escaped unlike those in the first rows"
            line = block.line + count_lines(data[:start], True)
            raise ScanError(line, f"{problem}; {ESCAPE_ADVICE}")


def _never_ends(in_quotes: bool, at_end: bool, has_backslash: bool) -> str:
    """Word the problem with a record that outlasts the file, or the limit for one record."""
    limit = f"{dialects.MAX_RECORD >> 20} MiB, the limit for one record"
    if in_quotes:
        problem = "is never closed" if at_end else f"is not closed within {limit}"
        advice = "if quotes are ordinary text, give --no-quotes"
        return (
            f"a quote opened here {problem}; {dialects.ESCAPE_ADVICE if has_backslash else advice}"
        )
    return f"this line is longer than {limit}; is it really a file of lines?"
