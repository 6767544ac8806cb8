"""Which bytes of CSV are inside a quoted field, exactly as Python's `csv` module reads it.

Look at each run of consecutive quotes. An even run changes nothing. An odd run at the start of a
field *toggles*: it opens a field, or closes the one that is open. Any other odd run *resets*: it
closes an open field, or is an ordinary character as in `5" pipe`, and either way what follows is
outside. So the state at a byte is the parity of the toggles since the last reset.

That holds for standard CSV. `Dialect.masked` takes escapes and spaces out of the way first.

How a text file spells its records, and how the other kinds of CSV come down to the standard one.

An escape counts only inside a quoted field, which is how Spark writes it: a path that ends
in a backslash stays unquoted. In a file without quoting, an escape counts everywhere.

Telling whether a backslash escapes a quote, as in Spark's CSV, or is an ordinary character.

The evidence is a record that is well formed in only one of the two ways. The guess looks for one
in the first rows. The scan looks in all the others, since one such quote can swallow many records.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    pass

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

QUOTE, LF, CR = b'"\n\r'
MAX_RECORD = 64 << 20
_FIRST_STEP, _LONGEST_STEP = 1 << 12, 1 << 20


def separates(values: Bytes, delimiter: int) -> Flags:
    result: Flags = (values == delimiter) | (values == LF) | (values == CR)
    return result


def _odd_runs(data: Bytes, quotes: Ints, delimiter: int) -> tuple[Ints, Flags]:
    """Where each odd run begins, and whether it toggles. `data` begins a record or an unquote."""
    first = np.flatnonzero(np.diff(quotes, prepend=-2) != 1)
    starts = quotes[first[np.diff(first, append=len(quotes)) % 2 == 1]]
    return starts, separates(data[starts - 1], delimiter) | (starts == 0)


def quoted_marks(data: Bytes, marks: Ints, is_quote: Flags, delimiter: int) -> Flags:
    """For each mark that is not a quote, whether it is inside one. `data` begins a record."""
    quotes = marks[is_quote.nonzero()[0]]
    openers = quotes[2::2] if quotes[0] == 0 else quotes[::2]
    before = data[openers - 1]
    if (separates(before, delimiter) | (before == QUOTE)).all():
        # No quote is an ordinary character, so plain parity is right.
        return np.logical_xor.accumulate(is_quote)
    return inside(data, marks, delimiter)


def inside(data: Bytes, marks: Ints, delimiter: int) -> Flags:
    """Whether each of these bytes, which are not quotes, is inside one. `data` begins a record."""
    starts, toggles = _odd_runs(data, np.flatnonzero(data == QUOTE), delimiter)
    count = np.cumsum(toggles)
    is_open = (count - np.maximum.accumulate(np.where(toggles, 0, count))) % 2 == 1
    result: Flags = np.append(False, is_open)[np.searchsorted(starts, marks)]
    return result


def strays(data: Bytes, starts: Ints, ends: Ints, delimiter: int) -> Ints:
    """The quotes of these records that neither begin a field, nor end one, nor are doubled."""
    quotes = np.flatnonzero(data[starts[0] : ends[-1]] == QUOTE) + starts[0]
    firsts = quotes.searchsorted(starts)[ends.searchsorted(quotes, "right")]
    closes = (np.arange(len(quotes)) - firsts) % 2
    beside = np.pad(data, 1, constant_values=LF)[quotes + 2 * closes]
    result: Ints = quotes[~(separates(beside, delimiter) | (beside == QUOTE))]
    return result


def quoted_at(
    file: BinaryIO, first: int, position: int, dialect: "Dialect", reach: int | None, clear: int = 0
) -> bool | None:
    """Whether `position`, which follows a line end, is inside a quoted field.

    Reads backwards until a reset, `first` (where the records begin), or a stretch without odd runs
    that is longer than any record may be. `clear` bytes after `position` are known to hold no
    quote. Returns None if `reach` bytes were not enough.
    """
    is_open, high, step = False, position, _FIRST_STEP
    run = f'"{dialect.escape or ""}{" " * dialect.spaced}'.encode()
    while high > first and clear <= MAX_RECORD:
        if reach is not None and position - high >= reach:
            return None
        low = max(first, high - step)
        file.seek(low)
        window = file.read(high - low)
        if len(window) < high - low:
            raise OSError("the file is shorter than it was")
        # A run is judged whole and by the byte before it, so leave the first one to the next step.
        skip = 0 if low == first else len(window) - len(window.lstrip(run)) + 1
        if skip >= len(window):
            step *= 2
            continue
        clear += len(window) - skip
        if window.find(b'"', skip) >= 0:
            data = np.frombuffer(dialect.masked(window), np.uint8)
            quotes = np.flatnonzero(data[skip:] == QUOTE) + skip
            starts, toggles = _odd_runs(data, quotes, ord(dialect.delimiter))
            if not toggles.all():
                return is_open ^ bool(np.argmin(toggles[::-1]) % 2)
            is_open ^= bool(len(starts) % 2)
            if len(starts):
                clear = int(starts[0]) - skip
        high, step = low + skip, min(step * 4, _LONGEST_STEP)
    return is_open


_SPACE = ord(" ")
ORDINARY = b"\x80\x80"  # No delimiter or escape is outside ASCII.


@dataclass(frozen=True)
class Dialect:
    """The default is plain lines, which end in LF or CRLF."""

    delimiter: str = ""
    quotes: bool = False
    escape: str | None = None
    spaced: bool = False  # Whether spaces at the start of a field are skipped.
    bare_cr: bool = False  # Whether CR alone ends a line too.
    blank: bytes = b""  # A line made only of these bytes is not a record.
    is_guess: bool = False  # Whether the escape was guessed, so that the scan must check it.

    @property
    def free_escape(self) -> str | None:
        """The escape of a file without quoting, which `standard` leaves for the parser."""
        return None if self.quotes else self.escape

    @property
    def separator(self) -> bytes:
        """What is written between two cells."""
        return (self.delimiter + " " * self.spaced).encode()

    def masked(self, data: bytes | bytearray) -> bytes | bytearray:
        """Bytes of the same length, whose records end at the same places if read as standard CSV.

        What is escaped becomes ordinary, and a space before a field's quote becomes a delimiter.
        """
        if self.escape and (escape := self.escape.encode()) in data:
            for special in self.escape + ('"' if self.quotes else "\r\n"):
                data = data.replace(escape + special.encode(), ORDINARY)
        if self.spaced and self.quotes and b'"' in data:
            data = bytearray(data)
            values = np.frombuffer(data, np.uint8)
            values[self._leading_spaces(values)[1] - 1] = ord(self.delimiter)
        return data

    def standard(self, data: bytes | memoryview) -> bytes | memoryview:
        """Whole records, rewritten as standard CSV of the same values."""
        if not self.spaced and not (self.quotes and self.escape):
            return data
        data = bytes(data)
        if not self.spaced and str(self.escape).encode() not in data:
            return data
        values, keep = np.frombuffer(data, np.uint8).copy(), np.ones(len(data), bool)
        masked = np.frombuffer(self.masked(data), np.uint8)
        if self.spaced:
            starts, stops = self._leading_spaces(values)
            if self.quotes:
                outside = ~inside(masked, starts, ord(self.delimiter))
                starts, stops = starts[outside], stops[outside]
            edges = np.zeros(len(data) + 1, bool)
            edges[starts] = edges[stops] = True
            keep = ~np.logical_xor.accumulate(edges[:-1])
        if self.quotes and self.escape:
            # With each pair's second escape out of the way, those that are left all escape.
            escape = self.escape.encode()
            firsts = data.replace(2 * escape, escape + ORDINARY[:1])[:-1]
            marks = np.flatnonzero(np.frombuffer(firsts, np.uint8) == escape[0])
            marks = marks[inside(masked, marks, ord(self.delimiter))]
            keep[marks] = values[marks + 1] == QUOTE
            values[marks] = QUOTE
        return values[keep].tobytes()

    def rows(self, data: bytes | memoryview) -> Iterator[list[str]]:
        """The cells of delimited records, with one character for each byte."""
        return self._reader(_lines(self.standard(data)))

    def ends(self, data: bytes) -> Iterator[int]:
        """The offset after each delimited record, blank ones included."""
        end = 0

        def lines() -> Iterator[str]:
            nonlocal end
            for line in _lines(self.masked(data)):
                end += len(line)
                yield line

        return (end for _ in self._reader(lines()))

    def strays(self, data: bytes, starts: Sequence[int], ends: Sequence[int]) -> int:
        """How many quotes are out of place in these records. The last may be cut off."""
        if not self.quotes or data.find(b'"', 0, ends[-1]) < 0:
            return 0
        masked = np.frombuffer(self.masked(data[: ends[-1]]), np.uint8)
        return len(strays(masked, np.array(starts), np.array(ends), ord(self.delimiter)))

    def _leading_spaces(self, values: Bytes) -> tuple[Ints, Ints]:
        """The start and stop of each run of spaces that follows a delimiter or begins a line."""
        edges = np.flatnonzero(np.diff(values == _SPACE, prepend=False, append=False))
        starts, stops = edges[::2], edges[1::2]
        leads = separates(values[starts - 1], ord(self.delimiter)) | (starts == 0)
        return starts[leads], stops[leads]

    def _reader(self, lines: Iterable[str]) -> Iterator[list[str]]:
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_RECORD))
        return csv.reader(
            lines,
            delimiter=self.delimiter,
            quoting=csv.QUOTE_MINIMAL if self.quotes else csv.QUOTE_NONE,
            escapechar=self.free_escape,
        )


def delimited(
    delimiter: str, quoted: bool = True, escape: str | None = None, spaced: bool = False
) -> Dialect:
    return Dialect(delimiter, quoted, escape, spaced, True, f"{delimiter}\r\n \t".encode())


def _lines(data: bytes | bytearray | memoryview) -> Iterable[str]:
    return io.TextIOWrapper(io.BytesIO(data), "latin-1", newline="")


REACH = 1 << 16  # How far below a record its closing quote is looked for.
FLAGS = (
    """give --escape '\\' if a backslash escapes a quote, as in the CSV that Spark writes, """
    """or --escape '"' if it is an ordinary character"""
)


def other(dialect: Dialect) -> Dialect:
    return replace(dialect, escape=None if dialect.escape else "\\")


def is_in_doubt(dialect: Dialect, data: bytes | bytearray, size: int) -> bool:
    """Whether the first `size` bytes could show that the escape was guessed wrongly."""
    # One byte is found much faster than two.
    return dialect.is_guess and data.find(b"\\", 0, size) >= 0 and data.find(b'\\"', 0, size) >= 0


def first_misread(dialect: Dialect, data: bytes, starts: Ints, ends: Ints) -> int | None:
    """The start of the first of these records that needs the `other` dialect.

    `data` begins a record, and goes on for `REACH` bytes after the last, or to the file's end.
    """
    if not len(ends):
        return None
    values, masked, delimiter = _array(data), _array(dialect.masked(data)), ord(dialect.delimiter)
    marks = np.flatnonzero((values[:-1] == ord("\\")) & (values[1:] == QUOTE))
    marks = marks[(marks >= starts[0]) & (marks < ends[-1])]
    marks = marks[inside(masked, marks, delimiter)]
    records = ends.searchsorted(marks, "right")
    misplaced = strays(masked, starts, ends, delimiter)
    stops = np.where(np.isin(records, ends.searchsorted(misplaced, "right")), ends[records], 0)
    if not dialect.escape:
        # A record that ends in `\"` is well formed, but the quote that ends the value may follow.
        rest = _array(other(dialect).masked(data).replace(b'""', ORDINARY) + b"\n")
        closers = np.append(np.flatnonzero(rest == QUOTE), len(data) + REACH)
        closers = closers[closers.searchsorted(marks)]
        is_below = (closers >= ends[records]) & (closers < marks + REACH)
        is_below[is_below] = separates(rest[closers[is_below] + 1], delimiter)
        stops = np.where(is_below & (stops == 0), closers + 1, stops)
    spans = zip(starts[records[stops > 0]].tolist(), stops[stops > 0].tolist(), strict=True)
    found = (a for a, b in dict(spans).items() if _begins_well(other(dialect), data[a:b]))
    return next(found, None)


def is_misread(dialect: Dialect, data: bytes) -> bool:
    """Whether these lines, from the top of a file, need the `other` dialect."""
    edges = np.array([0, *dialect.ends(data)])
    if first_misread(dialect, data, edges[:-1], edges[1:]) is not None:
        return True
    last = data[edges[-2] :] if data else b""
    is_open = b'\\"' in last and len(list(dialect.ends(last + b"\n.\n"))) == 1
    return is_open and _begins_well(other(dialect), last)


def _begins_well(dialect: Dialect, data: bytes) -> bool:
    """Whether the first record, which may be cut off, has no quote out of place."""
    return not dialect.strays(data, [0], [next(dialect.ends(data))])


def _array(data: bytes | bytearray) -> Bytes:
    return np.frombuffer(data, np.uint8)
