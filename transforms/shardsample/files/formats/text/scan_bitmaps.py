"""Bitmaps of a block's bytes, with which most of a scan's work is on 64 bytes at a time.

A bitmap has one bit for each byte, and bit 0 is the lowest of word 0. With them, records are
counted without being listed, and cells are found with no Python code run for each record.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from shardsample.files.formats.interface import Ints
from shardsample.files.formats.text.dialects import (
    BACKSLASH,
    CR,
    LF,
    ORDINARY,
    QUOTE,
    SPACE,
    Bytes,
    Dialect,
    array_of,
    inside,
)
from shardsample.files.formats.text.packed import Packed

Bitmap = NDArray[np.integer]  # Its words are unsigned, and have 64 bits.

_SLICE = 1 << 18  # A mask of so many bytes stays in a core's cache.
_FEW = 4000  # To find more bits than this, a table is faster than a search.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_PLACES = np.argsort(1 - _BITS, axis=1, kind="stable").ravel()  # At 8 * byte + n: its nth set bit.


class Marks(NamedTuple):
    """These bitmaps show the shape of a regular block."""

    ends: Bitmap  # The last byte of each record.
    line_ends: Bitmap  # That of each line. In a block with no quote, it is `ends` itself.
    delimiters: Bitmap  # Those that are not quoted.


def record_ends(
    buffer: bytearray, masked: bytes | bytearray, filled: int, dialect: Dialect
) -> Marks | None:
    """Mark where records, lines and cells end in the first `filled` bytes, which begin a record.

    The answer is None for a block that is not regular: one with a stray quote, a bare CR or a line
    that may be blank.
    """
    data = array_of(masked)[:filled]
    ends = line_ends = breaks = bitmap(data, LF)
    if dialect.bare_cr and masked.find(b"\r", 0, filled) >= 0:
        returns = bitmap(data, CR)
        if (_following(returns, 0) & ~line_ends).any():
            return None
        breaks = line_ends | returns
    delimiters = bitmap(data, ord(dialect.delimiter)) if dialect.delimiter else np.zeros_like(ends)
    separators = breaks | delimiters
    if dialect.quotes and masked.find(b'"', 0, filled) >= 0:
        marks = bitmap(data, QUOTE)
        quoted, beside = _parity(marks), separators | marks
        if _has_strays(marks, quoted, beside):
            return None
        if dialect.is_in_doubt(buffer, filled):
            # The guess holds if no text follows a field's last quote, and no record ends in `\"`.
            closers, escaped = marks & ~quoted, _following(bitmap(data, BACKSLASH), 0)
            if (_following(closers, 0) & ~beside | _following(closers & escaped, 0) & breaks).any():
                return None
        ends, delimiters = line_ends & ~quoted, delimiters & ~quoted
    if dialect.blank:
        blanks = separators | bitmap(data, SPACE, np.less_equal)
        if (_following(ends, 1) & blanks).any():
            return None
    return Marks(ends, line_ends, delimiters)


class CellSpans:
    """This finds where the cells of delimited records lie, as they were typed.

    Every record must have its line end. `starts` is where the records begin, `stops` is where their
    line ends do, and `widths` is how many cells each has. Give `delimiters` if a scan has marked
    them already.
    """

    def __init__(self, records: Packed, dialect: Dialect, delimiters: Bitmap | None = None) -> None:
        masked = records.data
        if dialect.escape or dialect.spaced:
            shown = dialect.masked(masked.tobytes())
            if dialect.free_escape:
                shown = shown.replace(f"{dialect.escape}{dialect.delimiter}".encode(), ORDINARY)
            masked = array_of(shown)
        self.starts, ends = records.edges[:-1], records.edges[1:]
        last, before = masked[ends - 1], masked[np.maximum(ends - 2, self.starts)]
        self.stops: Ints = ends - 1 - ((last == LF) & (before == CR))
        if delimiters is None:
            delimiters = _delimiters(masked, dialect)
        if dialect.spaced:  # The mask shows some spaces as delimiters.
            delimiters &= bitmap(records.data, ord(dialect.delimiter))
        self._delimiters = Ranks(delimiters)
        self._firsts = self._delimiters.before(records.edges)
        self.widths: Ints = np.diff(self._firsts) + 1

    def start(self, column: int) -> Ints:
        """Find where each record's cell in this column starts."""
        return np.minimum(self.end(column - 1) + 1, self.stops) if column else self.starts

    def end(self, column: int) -> Ints:
        """Find where each record's cell in this column ends. A missing cell is empty, and last."""
        has_more, ranks = column + 1 < self.widths, self._firsts[:-1] + column
        if has_more.all():
            return self._delimiters.places(ranks)
        ends = self.stops.copy()
        ends[has_more] = self._delimiters.places(ranks[has_more])
        return ends


class Ranks:
    """This counts and finds the set bits of a bitmap, many at a time, without listing them all.

    A set bit's rank is the number of set bits before it.
    """

    def __init__(self, words: Bitmap) -> None:
        self._words, self._totals = words, count_bits(words).cumsum(dtype=np.int32)

    def __len__(self) -> int:
        return int(self._totals[-1])

    def bit_length(self) -> int:
        """Find the place after the last set bit, or 0 if there is none."""
        index = int(self._totals.searchsorted(self._totals[-1]))
        return 64 * index + int(self._words[index]).bit_length()

    def before(self, places: Ints) -> Ints:
        """Count the bits that are set before each of these places."""
        index = places >> 6
        later = count_bits(self._words[index] >> (places & 63).astype(np.uint64))
        return np.asarray(self._totals[index] - later, np.int64)

    def places(self, ranks: Ints) -> Ints:
        """Find the set bits of these ranks."""
        if len(ranks) > _FEW:
            index = self._word_of_rank[ranks].astype(np.int64)
        else:
            index = self._totals.searchsorted(ranks.astype(np.int32), "right")
        bits = self._words[index]
        left = (ranks - self._totals[index] + count_bits(bits)).astype(np.uint8)
        offsets = np.zeros(len(ranks), np.uint8)
        # Go on in the half of the word that holds the bit, down to a byte.
        for half, width in ((np.uint32, 32), (np.uint16, 16), (np.uint8, 8)):
            lower = count_bits(bits.astype(half))
            is_upper = (left >= lower).view(np.uint8)
            left -= lower * is_upper
            shifts = is_upper * width
            offsets += shifts
            bits = (bits >> shifts).astype(half)
        return np.asarray(64 * index + offsets + _PLACES[8 * bits.astype(np.int64) + left])

    @cached_property
    def _word_of_rank(self) -> NDArray[np.int32]:
        return np.arange(len(self._words), dtype=np.int32).repeat(count_bits(self._words))


def bitmap(data: Bytes, value: int, test: np.ufunc = np.equal) -> Bitmap:
    """Mark the bytes that equal `value`, or that pass another test against it."""
    words = np.empty(len(data) // 64 + 1, "<u8")
    words[-1] = 0
    octets = words.view(np.uint8)
    for start in range(0, len(data), _SLICE):
        packed = np.packbits(test(data[start : start + _SLICE], value), bitorder="little")
        octets[start // 8 : start // 8 + len(packed)] = packed
    return words


def _count_by_halves(words: Bitmap) -> Bytes:
    """Count each word's set bits, as `np.bitwise_count` does from NumPy 2 on."""
    words = words.astype(np.uint64)
    words -= (words >> 1) & 0x5555555555555555
    words = (words & 0x3333333333333333) + ((words >> 2) & 0x3333333333333333)
    words = (words + (words >> 4)) & 0x0F0F0F0F0F0F0F0F
    return (words * 0x0101010101010101 >> 56).astype(np.uint8)


count_bits = getattr(np, "bitwise_count", _count_by_halves)


def _delimiters(data: Bytes, dialect: Dialect) -> Bitmap:
    """Mark the delimiters that are not quoted, in whole records of standard CSV."""
    delimiter = ord(dialect.delimiter)
    delimiters = bitmap(data, delimiter)
    if not dialect.quotes or not (marks := bitmap(data, QUOTE)).any():
        return delimiters
    quoted = _parity(marks)
    if _has_strays(marks, quoted, delimiters | marks | bitmap(data, LF)):
        places, is_quoted = np.flatnonzero(data == delimiter), np.zeros(len(data), np.uint8)
        is_quoted[places] = inside(data, places, delimiter)
        quoted = bitmap(is_quoted, 1)
    return delimiters & ~quoted


def _has_strays(marks: Bitmap, quoted: Bitmap, beside: Bitmap) -> bool:
    """Tell whether parity takes a quote to open a field though it follows none of `beside`."""
    return bool((marks & quoted & ~_following(beside, 1)).any())


def _following(bits: Bitmap, first: int) -> Bitmap:
    """Mark the bytes that follow those of `bits`, and the first byte if `first` is 1."""
    result = bits << 1
    result[1:] |= bits[:-1] >> 63
    result[:1] |= first
    return result


def _parity(bits: Bitmap) -> Bitmap:
    """Mark each byte that has an odd number of set bits up to and including its own."""
    result = bits ^ (bits << 1)
    for shift in (2, 4, 8, 16, 32):
        result ^= result << shift
    odd_so_far = np.bitwise_xor.accumulate(result.view("<i8") >> 63)  # All ones, or all zeros.
    result[1:] ^= odd_so_far[:-1].view("<u8")
    return result
