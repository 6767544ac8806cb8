"""Whole columns of texts are hashed here with XXH64, each text under a seed of its own.

The `xxhash` library gives the same digests, but needs a Python call for each text, which is slow
for ids. Start with `digests`.

The steps are those of the xxHash specification, each run by NumPy on all the texts that need it.
Products wrap around at 64 bits, as the hash needs.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]

# These are the five primes of the specification.
_P1 = np.uint64(0x9E3779B185EBCA87)
_P2 = np.uint64(0xC2B2AE3D27D4EB4F)
_P3 = np.uint64(0x165667B19E3779F9)
_P4 = np.uint64(0x85EBCA77C2B2AE63)
_P5 = np.uint64(0x27D4EB2F165667C5)
_STRIPE = 32  # The hash takes this many bytes at a time, in four lanes, for as long as it can.
# From this length on, one call of the library for each text is as fast.
_LONG = 128
# Entry n is the four bytes that spell n, from "0000" to "9999".
_FOUR_DIGITS = np.frombuffer(b"".join([b"%04d" % number for number in range(10_000)]), np.uint32)


class Texts(NamedTuple):
    """These texts lie in one buffer. Text i is `data[starts[i] : starts[i] + lengths[i]]`."""

    data: memoryview
    starts: NDArray[np.int64]
    lengths: NDArray[np.int64]

    @classmethod
    def of_integers(cls, numbers: NDArray[np.integer[Any]]) -> "Texts":
        """Spell integers in decimal, two or three times as fast as Arrow's cast to text does."""
        negative = np.flatnonzero(numbers < 0)
        sizes = numbers.astype(np.uint64)
        sizes[negative] = -sizes[negative]
        largest = sizes.max(initial=0)
        fewest, most = len(str(sizes.min(initial=largest))), len(str(largest))
        lengths = np.full(len(sizes), fewest, np.int64)
        for digits in range(fewest, most):
            lengths += sizes >= np.uint64(10**digits)
        lengths[negative] += 1
        # Each number ends a row of this table, which is filled four digits at a time.
        width = 4 * math.ceil(lengths.max(initial=1) / 4)
        table = np.empty((len(sizes), width // 4), np.uint32)
        for column in table.T[::-1]:
            rest = sizes // np.uint64(10_000)
            column[:] = _FOUR_DIGITS.take((sizes - rest * np.uint64(10_000)).view(np.int64))
            sizes = rest
        data = table.view(np.uint8).ravel()
        starts = np.arange(width, len(data) + 1, width) - lengths
        data[starts[negative]] = ord("-")
        return cls(data.data, starts, lengths)


def digests(texts: Texts, seeds: Words) -> Words:
    """Hash each text under its own seed. NumPy does the short ones, and the library the long."""
    data, starts, lengths = texts
    long = np.flatnonzero(lengths >= _LONG)
    short = np.where(lengths < _LONG, lengths, 0) if len(long) else lengths
    result = _short_digests(data, starts, short, seeds)
    if len(long):
        from xxhash import xxh64_intdigest

        spans = zip(starts[long].tolist(), (starts + lengths)[long].tolist(), strict=True)
        pieces = (data[start:end] for start, end in spans)
        result[long] = np.fromiter(map(xxh64_intdigest, pieces, seeds[long].tolist()), np.uint64)
    return result


def _short_digests(
    data: memoryview, starts: NDArray[np.int64], lengths: NDArray[np.integer[Any]], seeds: Words
) -> Words:
    """Hash texts that are shorter than `_LONG`, taking each step for all of them together."""
    lengths = lengths.astype(np.uint8)
    if (lengths == lengths[:1]).all():
        lengths = lengths[:1]  # One stands for all, which spares a pass at each step.
    done = np.zeros_like(lengths)  # This counts the bytes of each text that have been read.

    def having(size: int) -> Iterator[slice | NDArray[np.intp]]:
        """Yield the texts that have `size` bytes left, again and again until none has."""
        while count := np.count_nonzero(enough := lengths - done >= size):
            yield slice(None) if count == len(done) else np.flatnonzero(enough)

    def read(rows: slice | NDArray[np.intp], size: int) -> Words:
        """Take the next `size` bytes of each of those texts, as a little-endian number."""
        # This view has the word that begins at each byte, so its entries overlap.
        every: Any = np.ndarray(len(data) - size + 1, f"<u{size}", data, 0, (1,))
        words = np.asarray(every[starts[rows] + done[rows]], np.uint64)
        done[rows] += size
        return words

    state: Words = seeds + _P5
    if (striped := lengths >= _STRIPE).any():
        lanes = [seeds + _P1 + _P2, seeds + _P2, seeds.copy(), seeds - _P1]
        for rows in having(_STRIPE):
            for lane in lanes:
                lane[rows] = _round(lane[rows], read(rows, 8))
        merged = reduce(np.add, map(_rotated, lanes, (1, 7, 12, 18)))
        for lane in lanes:
            merged = (merged ^ _round(np.uint64(0), lane)) * _P1 + _P4
        state = np.where(striped, merged, state)
    state += lengths
    for rows in having(8):
        state[rows] = _rotated(state[rows] ^ _round(np.uint64(0), read(rows, 8)), 27) * _P1 + _P4
    for rows in having(4):
        state[rows] = _rotated(state[rows] ^ read(rows, 4) * _P1, 23) * _P2 + _P3
    for rows in having(1):
        state[rows] = _rotated(state[rows] ^ read(rows, 1) * _P5, 11) * _P1
    for bits, prime in ((33, _P2), (29, _P3)):
        state ^= state >> np.uint64(bits)
        state *= prime
    state ^= state >> np.uint64(32)
    return state


def _round(lane: Words | np.uint64, word: Words) -> Words:
    """Mix a word of each text into a lane, which the specification calls a round."""
    return _rotated(lane + word * _P2, 31) * _P1


def _rotated(words: Words, bits: int) -> Words:
    """Rotate each word to the left."""
    return words << np.uint64(bits) | words >> np.uint64(64 - bits)
