"""Which bytes of CSV are inside a quoted field, exactly as Python's `csv` module reads it.

Look at each run of consecutive quotes. An even run changes nothing. An odd run at the start of a
field *toggles*: it opens a field, or closes the one that is open. Any other odd run *resets*: it
closes an open field, or is an ordinary character as in `5" pipe`, and either way what follows is
outside. So the state at a byte is the parity of the toggles since the last reset.

That holds for standard CSV. `Dialect.masked` takes escapes and spaces out of the way first.
"""

from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from shardsample.files.formats.text.dialects import Dialect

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


def quoted(data: Bytes, marks: Ints, is_quote: Flags, delimiter: int) -> Flags:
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
