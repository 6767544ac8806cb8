"""Counting and finding the set bits of a bitmap, many at a time, without listing them all.

The scanner's fast path: one bit per byte, so that most work is on 64 bytes at a time.

Records are counted here, and found only when they are cut out. It takes only regular blocks. One
with a stray quote, a bare CR or a line that may be blank is left to the scanner's general path.

Where the cells of delimited records lie, as they were typed, with no Python code per record.
"""

from functools import cached_property
from typing import Any

import numpy as np

from shardsample.files.formats.text import dialects
from shardsample.files.formats.text.dialects import CR, LF, ORDINARY, QUOTE, Bytes, Dialect, Ints
from shardsample.files.formats.text.packed import Packed

_FEW = 4000
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_PLACES = np.argsort(1 - _BITS, axis=1, kind="stable").ravel()  # At 8 * byte + n: its nth set bit.


def _count_by_halves(words: Any) -> Any:
    words = words.astype(np.uint64)
    words -= (words >> 1) & 0x5555555555555555
    words = (words & 0x3333333333333333) + ((words >> 2) & 0x3333333333333333)
    words = (words + (words >> 4)) & 0x0F0F0F0F0F0F0F0F
    return (words * 0x0101010101010101 >> 56).astype(np.uint8)


count_bits = getattr(np, "bitwise_count", _count_by_halves)  # NumPy 2 has it.


class Ranks:
    """A set bit's rank is the number of set bits before it. Bit 0 is the lowest of word 0."""

    def __init__(self, words: Any) -> None:
        self._words, self._totals = words, count_bits(words).cumsum(dtype=np.int32)

    def __len__(self) -> int:
        return int(self._totals[-1])

    def bit_length(self) -> int:
        """The place after the last set bit, or 0 if there is none."""
        index = int(self._totals.searchsorted(self._totals[-1]))
        return 64 * index + int(self._words[index]).bit_length()

    def before(self, places: Ints) -> Ints:
        """How many bits are set before each of these places."""
        index = places >> 6
        later = count_bits(self._words[index] >> (places & 63).astype(np.uint64))
        result: Ints = self._totals[index].astype(np.int64) - later
        return result

    def places(self, ranks: Ints) -> Ints:
        """Where the set bits of these ranks are."""
        if len(ranks) > _FEW:
            index = self._word_of[ranks].astype(np.int64)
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
            offsets += (shifts := is_upper * width)
            bits = (bits >> shifts).astype(half)
        result: Ints = 64 * index + offsets + _PLACES[8 * bits.astype(np.int64) + left]
        return result

    @cached_property
    def _word_of(self) -> Any:
        """For each rank."""
        counts = count_bits(self._words)
        return np.arange(len(counts), dtype=np.int32).repeat(counts)


_SLICE = 1 << 18  # A mask of so many bytes stays in a core's cache.


def delimiters_of(data: Bytes, dialect: Dialect) -> Any:
    """A bitmap of those that are not quoted, in whole records of standard CSV."""
    delimiter = ord(dialect.delimiter)
    delimiters = bitmap(data, delimiter)
    if not dialect.quotes or not (marks := bitmap(data, QUOTE)).any():
        return delimiters
    inside = parity(marks)
    if has_strays(marks, inside, delimiters | marks | bitmap(data, LF)):
        places, is_quoted = np.flatnonzero(data == delimiter), np.zeros(len(data), np.uint8)
        is_quoted[places] = dialects.inside(data, places, delimiter)
        inside = bitmap(is_quoted, 1)
    return delimiters & ~inside


def has_strays(marks: Any, inside: Any, beside: Any) -> bool:
    """Parity is right if each quote that it takes to open a field follows one of `beside`."""
    return bool((marks & inside & ~following(beside, 1)).any())


def bitmap(data: Bytes, value: int, test: Any = np.equal) -> Any:
    words = np.empty(len(data) // 64 + 1, "<u8")
    words[-1] = 0
    octets = words.view(np.uint8)
    for start in range(0, len(data), _SLICE):
        packed = np.packbits(test(data[start : start + _SLICE], value), bitorder="little")
        octets[start // 8 : start // 8 + len(packed)] = packed
    return words


def following(bits: Any, first: int) -> Any:
    """The bytes that follow those of `bits`, and the first byte if `first` is 1."""
    result = bits << 1
    result[1:] |= bits[:-1] >> 63
    result[:1] |= first
    return result


def parity(bits: Any) -> Any:
    """For each byte, whether an odd number of bits are set up to and including its own."""
    result = bits ^ (bits << 1)
    for shift in (2, 4, 8, 16, 32):
        result ^= result << shift
    odd_so_far = np.bitwise_xor.accumulate(result.view("<i8") >> 63)  # All ones, or all zeros.
    result[1:] ^= odd_so_far[:-1].view("<u8")
    return result


class CellSpans:
    """Of records that all have their line ends. `stops` is where those begin."""

    def __init__(self, records: Packed, dialect: Dialect, delimiters: Any = None) -> None:
        """`delimiters` is a bitmap of those between cells, if the scan has made one."""
        masked = _masked(records.data, dialect)
        self.starts, ends = records.edges[:-1], records.edges[1:]
        last, before = masked[ends - 1], masked[np.maximum(ends - 2, self.starts)]
        self.stops: Ints = ends - 1 - ((last == LF) & (before == CR))
        if delimiters is None:
            delimiters = delimiters_of(masked, dialect)
            if dialect.spaced:  # The mask shows some spaces as delimiters.
                delimiters &= bitmap(records.data, ord(dialect.delimiter))
        self._delimiters = Ranks(delimiters)
        self._firsts = self._delimiters.before(records.edges)
        self.widths: Ints = np.diff(self._firsts) + 1

    def end(self, column: int) -> Ints:
        """Where each record's cell in this column ends. One that is missing is empty, and last."""
        has_more, ranks = column + 1 < self.widths, self._firsts[:-1] + column
        if has_more.all():
            return self._delimiters.places(ranks)
        ends = self.stops.copy()
        ends[has_more] = self._delimiters.places(ranks[has_more])
        return ends

    def start(self, column: int) -> Ints:
        return np.minimum(self.end(column - 1) + 1, self.stops) if column else self.starts


def _masked(data: Bytes, dialect: Dialect) -> Bytes:
    if not dialect.escape and not dialect.spaced:
        return data
    masked = dialect.masked(data.tobytes())
    if dialect.free_escape:
        masked = masked.replace(f"{dialect.escape}{dialect.delimiter}".encode(), ORDINARY)
    return np.frombuffer(masked, np.uint8)
