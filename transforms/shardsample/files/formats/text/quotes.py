"""Which bytes of CSV are inside a quoted field, exactly as Python's `csv` module reads it.

Look at each run of consecutive quotes. An even run changes nothing. An odd run at the start of a
field *toggles*: it opens a field, or closes the one that is open. Any other odd run *resets*: it
closes an open field, or is an ordinary character as in `5" pipe`, and either way what follows is
outside. So the state at a byte is the parity of the toggles since the last reset.
"""

from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

QUOTE, LF, CR = b'"\n\r'
MAX_RECORD = 64 << 20
_FIRST_STEP, _LONGEST_STEP = 1 << 12, 1 << 20


def _separates(values: Bytes, delimiter: int) -> Flags:
    result: Flags = (values == delimiter) | (values == LF) | (values == CR)
    return result


def _odd_runs(data: Bytes, quotes: Ints, delimiter: int) -> tuple[Ints, Flags]:
    """Where each odd run begins, and whether it toggles. `data` begins a record or an unquote."""
    first = np.flatnonzero(np.diff(quotes, prepend=-2) != 1)
    starts = quotes[first[np.diff(first, append=len(quotes)) % 2 == 1]]
    return starts, _separates(data[starts - 1], delimiter) | (starts == 0)


def quoted(data: Bytes, marks: Ints, is_quote: Flags, delimiter: int) -> Flags:
    """For each mark that is not a quote, whether it is inside one. `data` begins a record."""
    quotes = marks[is_quote.nonzero()[0]]
    openers = quotes[2::2] if quotes[0] == 0 else quotes[::2]
    before = data[openers - 1]
    if (_separates(before, delimiter) | (before == QUOTE)).all():
        # No quote is an ordinary character, so plain parity is right.
        return np.logical_xor.accumulate(is_quote)
    starts, toggles = _odd_runs(data, quotes, delimiter)
    count = np.cumsum(toggles)
    inside = (count - np.maximum.accumulate(np.where(toggles, 0, count))) % 2 == 1
    result: Flags = np.append(False, inside)[np.searchsorted(starts, marks)]
    return result


def quoted_at(
    file: BinaryIO, first: int, position: int, delimiter: int, reach: int | None, clear: int = 0
) -> bool | None:
    """Whether `position`, which follows a line end, is inside a quoted field.

    Reads backwards until a reset, `first` (where the records begin), or a stretch without odd runs
    that is longer than any record may be. `clear` bytes after `position` are known to hold no
    quote. Returns None if `reach` bytes were not enough.
    """
    inside, high, step = False, position, _FIRST_STEP
    while high > first and clear <= MAX_RECORD:
        if reach is not None and position - high >= reach:
            return None
        low = max(first, high - step)
        file.seek(low)
        window = file.read(high - low)
        if len(window) < high - low:
            raise OSError("the file is shorter than it was")
        # A run is judged whole and by the byte before it, so leave the first one to the next step.
        skip = 0 if low == first else len(window) - len(window.lstrip(b'"')) + 1
        if skip >= len(window):
            step *= 2
            continue
        clear += len(window) - skip
        if window.find(b'"', skip) >= 0:
            data = np.frombuffer(window, np.uint8)
            quotes = np.flatnonzero(data[skip:] == QUOTE) + skip
            starts, toggles = _odd_runs(data, quotes, delimiter)
            if not toggles.all():
                return inside ^ bool(np.argmin(toggles[::-1]) % 2)
            inside ^= bool(len(starts) % 2)
            if len(starts):
                clear = int(starts[0]) - skip
        high, step = low + skip, min(step * 4, _LONGEST_STEP)
    return inside
