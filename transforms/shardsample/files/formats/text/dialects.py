"""Which bytes of a text file end its records, exactly as Python's `csv` module reads it.

In standard CSV, look at each run of consecutive quotes. An even run changes nothing. An odd run at
the start of a field *toggles*: it opens a field, or closes the one that is open. Any other odd run
*resets*: it closes an open field, or is an ordinary character as in `5" pipe`, and either way what
follows is outside. So the state at a byte is the parity of the toggles since the last reset.

A `Dialect` brings the other kinds of CSV down to that one. An escape counts only inside a quoted
field, which is how Spark writes it: a path that ends in a backslash stays unquoted. In a file
without quoting, an escape counts everywhere.

Whether a backslash is an escape has to be guessed. The evidence is a record that is well formed in
only one of the two ways. The guess looks for one in the first rows, and the scan looks in all the
others, since one misread quote can swallow many records.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from shardsample.files.formats.interface import Ints

Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]

QUOTE, LF, CR, SPACE, BACKSLASH = b'"\n\r \\'
ORDINARY = b"\x80\x80"  # These mean nothing, since no delimiter or escape is outside ASCII.
MAX_RECORD = 64 << 20
ESCAPE_REACH = 1 << 16  # A record's closing quote is looked for so far below it.
ESCAPE_ADVICE = (
    """give --escape '\\' if a backslash escapes a quote, as in the CSV that Spark writes, """
    """or --escape '"' if it is an ordinary character"""
)
_FIRST_STEP, _LONGEST_STEP = 1 << 12, 1 << 20


@dataclass(frozen=True)
class Dialect:
    """A dialect says how records and cells are set apart. The default is plain lines."""

    delimiter: str = ""
    quotes: bool = False
    escape: str | None = None
    spaced: bool = False  # Whether spaces at the start of a field are skipped.
    bare_cr: bool = False  # Whether CR alone ends a line, as LF and CRLF always do.
    blank: bytes = b""  # A line made only of these bytes is not a record.
    is_guess: bool = False  # Whether the escape was guessed, so that the scan must check it.

    @property
    def free_escape(self) -> str | None:
        """This is the escape of a file without quoting, which `standard` leaves for the parser."""
        return None if self.quotes else self.escape

    @property
    def separator(self) -> bytes:
        """This is what is written between two cells."""
        return (self.delimiter + (" " if self.spaced else "")).encode()

    @property
    def rival(self) -> "Dialect":
        """This is the dialect that takes the other view of a backslash."""
        return replace(self, escape=None if self.escape else "\\")

    def masked(self, data: bytes | bytearray) -> bytes | bytearray:
        """Give as many bytes, whose records end at the same places if read as standard CSV.

        What is escaped becomes ordinary, and a space before a field's quote becomes a delimiter.
        """
        if self.escape and (escape := self.escape.encode()) in data:
            for special in self.escape + ('"' if self.quotes else "\r\n"):
                data = data.replace(escape + special.encode(), ORDINARY)
        if self.spaced and self.quotes and b'"' in data:
            data = bytearray(data)
            _, stops = self._leading_spaces(array_of(data))
            array_of(data)[stops - 1] = ord(self.delimiter)
        return data

    def standard(self, data: bytes | memoryview) -> bytes | memoryview:
        """Rewrite whole records as standard CSV of the same values."""
        if not self.spaced and not (self.quotes and self.escape):
            return data
        data = bytes(data)
        if not self.spaced and str(self.escape).encode() not in data:
            return data
        values, keep = array_of(data).copy(), np.ones(len(data), bool)
        masked = array_of(self.masked(data))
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
            marks = np.flatnonzero(array_of(firsts) == escape[0])
            marks = marks[inside(masked, marks, ord(self.delimiter))]
            keep[marks] = values[marks + 1] == QUOTE
            values[marks] = QUOTE
        return values[keep].tobytes()

    def rows(self, data: bytes | memoryview) -> Iterator[list[str]]:
        """Yield the cells of delimited records, with one character for each byte."""
        stream = io.BytesIO(self.standard(data))
        return self._reader(io.TextIOWrapper(stream, "latin-1", newline=""))

    def ends(self, data: bytes) -> Iterator[int]:
        """Yield the offset after each delimited record, blank ones included."""
        lines = io.StringIO(self.masked(data).decode("latin-1"), newline="")
        return (lines.tell() for _ in self._reader(lines))

    def count_strays(self, data: bytes, starts: Sequence[int], ends: Sequence[int]) -> int:
        """Count the quotes that are out of place in these records. The last may be cut off."""
        if not self.quotes or data.find(b'"', 0, ends[-1]) < 0:
            return 0
        masked = array_of(self.masked(data[: ends[-1]]))
        return len(_strays(masked, np.array(starts), np.array(ends), ord(self.delimiter)))

    def is_in_doubt(self, data: bytes | bytearray, size: int) -> bool:
        """Tell whether the first `size` bytes could show that the escape was guessed wrongly."""
        # One byte is found much faster than two.
        return self.is_guess and data.find(b"\\", 0, size) >= 0 and data.find(b'\\"', 0, size) >= 0

    def misreads(self, data: bytes) -> bool:
        """Tell whether these lines, from the top of a file, need the `rival` dialect."""
        edges = np.array([0, *self.ends(data)])
        if self.first_misread(data, edges[:-1], edges[1:]) is not None:
            return True
        last = data[edges[-2] :] if data else b""
        is_open = b'\\"' in last and len(list(self.ends(last + b"\n.\n"))) == 1
        return is_open and self.rival._begins_well(last)

    def first_misread(self, data: bytes, starts: Ints, ends: Ints) -> int | None:
        """Find the start of the first of these records that needs the `rival` dialect.

        `data` begins a record, and goes on for `ESCAPE_REACH` bytes after the last, or to the end
        of the file.
        """
        if not len(ends):
            return None
        values, masked, delimiter = array_of(data), array_of(self.masked(data)), ord(self.delimiter)
        marks = np.flatnonzero((values[:-1] == BACKSLASH) & (values[1:] == QUOTE))
        marks = marks[(marks >= starts[0]) & (marks < ends[-1])]
        marks = marks[inside(masked, marks, delimiter)]
        records = ends.searchsorted(marks, "right")
        ill_formed = ends.searchsorted(_strays(masked, starts, ends, delimiter), "right")
        # For each `\"`, the rival must read well from its record's start up to here, or this is 0.
        stops = np.where(np.isin(records, ill_formed), ends[records], 0)
        if not self.escape:
            # A record that ends in `\"` is well formed, but the value's last quote may follow.
            rest = array_of(self.rival.masked(data).replace(b'""', ORDINARY) + b"\n")
            closers = np.append(np.flatnonzero(rest == QUOTE), len(data) + ESCAPE_REACH)
            closers = closers[closers.searchsorted(marks)]
            is_below = (closers >= ends[records]) & (closers < marks + ESCAPE_REACH)
            is_below[is_below] = _separates(rest[closers[is_below] + 1], delimiter)
            stops = np.where(is_below & (stops == 0), closers + 1, stops)
        spans = zip(starts[records[stops > 0]].tolist(), stops[stops > 0].tolist(), strict=True)
        return next((a for a, b in dict(spans).items() if self.rival._begins_well(data[a:b])), None)

    def _begins_well(self, data: bytes) -> bool:
        """Tell whether the first record, which may be cut off, has no quote out of place."""
        return not self.count_strays(data, [0], [next(self.ends(data))])

    def _leading_spaces(self, values: Bytes) -> tuple[Ints, Ints]:
        """Find where each run of spaces that begins a field starts and stops."""
        edges = np.flatnonzero(np.diff(values == SPACE, prepend=False, append=False))
        starts, stops = edges[::2], edges[1::2]
        leads = _separates(values[starts - 1], ord(self.delimiter)) | (starts == 0)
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
    """Make the dialect of a table, in which a row of only delimiters and spaces is blank."""
    return Dialect(delimiter, quoted, escape, spaced, True, f"{delimiter}\r\n \t".encode())


def array_of(data: bytes | bytearray | memoryview) -> Bytes:
    """View these bytes as an array, without a copy."""
    return np.frombuffer(data, np.uint8)


def count_lines(data: bytes | bytearray, bare_cr: bool) -> int:
    """Count the line ends, whether they are quoted or not."""
    return data.count(b"\n") + (data.count(b"\r") - data.count(b"\r\n") if bare_cr else 0)


def inside(data: Bytes, marks: Ints, delimiter: int) -> Flags:
    """Tell which of these bytes, none a quote, are in a quoted field. `data` begins a record."""
    starts, toggles = _odd_runs(data, np.flatnonzero(data == QUOTE), delimiter)
    count = np.cumsum(toggles)
    is_open = (count - np.maximum.accumulate(np.where(toggles, 0, count))) % 2 == 1
    return np.append(False, is_open).take(starts.searchsorted(marks))


def inside_by_parity(data: Bytes, marks: Ints, is_quote: Flags, delimiter: int) -> Flags:
    """Do as `inside` does, but several times as fast, where the marks include every quote."""
    quotes = marks[is_quote.nonzero()[0]]
    openers = quotes[2::2] if quotes[0] == 0 else quotes[::2]
    before = data[openers - 1]
    if (_separates(before, delimiter) | (before == QUOTE)).all():
        # No quote is an ordinary character, so plain parity is right.
        return np.logical_xor.accumulate(is_quote)
    return inside(data, marks, delimiter)


def quoted_at(
    file: BinaryIO, first: int, position: int, dialect: Dialect, reach: int | None, clear: int = 0
) -> bool | None:
    """Tell whether `position`, which follows a line end, is inside a quoted field.

    This reads backwards until a reset, `first` (where the records begin), or a stretch without odd
    runs that is longer than any record may be. `clear` bytes after `position` are known to hold no
    quote. The answer is None if `reach` bytes were not enough.
    """
    is_open, high, step = False, position, _FIRST_STEP
    run = ('"' + (dialect.escape or "") + (" " if dialect.spaced else "")).encode()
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
            data = array_of(dialect.masked(window))
            quotes = np.flatnonzero(data[skip:] == QUOTE) + skip
            starts, toggles = _odd_runs(data, quotes, ord(dialect.delimiter))
            if not toggles.all():
                return is_open ^ bool(np.argmin(toggles[::-1]) % 2)
            is_open ^= bool(len(starts) % 2)
            if len(starts):
                clear = int(starts[0]) - skip
        high, step = low + skip, min(step * 4, _LONGEST_STEP)
    return is_open


def _separates(values: Bytes, delimiter: int) -> Flags:
    """Tell which of these bytes end a field, unless they are quoted."""
    return np.asarray((values == delimiter) | (values == LF) | (values == CR))


def _odd_runs(data: Bytes, quotes: Ints, delimiter: int) -> tuple[Ints, Flags]:
    """Find where each odd run of these quotes begins, and whether it toggles."""
    first = np.flatnonzero(np.diff(quotes, prepend=-2) != 1)
    starts = quotes[first[np.diff(first, append=len(quotes)) % 2 == 1]]
    return starts, _separates(data[starts - 1], delimiter) | (starts == 0)


def _strays(data: Bytes, starts: Ints, ends: Ints, delimiter: int) -> Ints:
    """Find the quotes of these records that neither begin a field, nor end one, nor are doubled."""
    quotes = np.flatnonzero(data[starts[0] : ends[-1]] == QUOTE) + starts[0]
    firsts = quotes.searchsorted(starts)[ends.searchsorted(quotes, "right")]
    closes = (np.arange(len(quotes)) - firsts) % 2
    beside = np.pad(data, 1, constant_values=LF)[quotes + 2 * closes]
    return np.asarray(quotes[~(_separates(beside, delimiter) | (beside == QUOTE))])
