"""XXH64 of many texts at once, each with a seed of its own, and no Python object for a short one.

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

_P1 = np.uint64(0x9E3779B185EBCA87)
_P2 = np.uint64(0xC2B2AE3D27D4EB4F)
_P3 = np.uint64(0x165667B19E3779F9)
_P4 = np.uint64(0x85EBCA77C2B2AE63)
_P5 = np.uint64(0x27D4EB2F165667C5)
_STRIPE = 32
# From this length on, one call of the library for each text is as fast.
_LONG = 128
_FOUR_DIGITS = np.frombuffer(b"".join([b"%04d" % number for number in range(10_000)]), np.uint32)


class Texts(NamedTuple):
    """A column in one buffer: text i is `data[starts[i] : starts[i] + lengths[i]]`."""

    data: memoryview
    starts: NDArray[np.int64]
    lengths: NDArray[np.int64]

    @classmethod
    def of_integers(cls, numbers: NDArray[np.integer[Any]]) -> "Texts":
        """In decimal. This is two or three times as fast as Arrow's cast to text."""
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
    data, starts, lengths = texts
    long = np.flatnonzero(lengths >= _LONG)
    short = np.where(lengths < _LONG, lengths, 0) if len(long) else lengths
    result = _short_digests(data, starts, short, seeds)
    if len(long):
        from xxhash import xxh64_intdigest

        spans = zip(starts[long].tolist(), (starts + lengths)[long].tolist(), strict=True)
        cut = (data[start:end] for start, end in spans)
        result[long] = np.fromiter(map(xxh64_intdigest, cut, seeds[long].tolist()), np.uint64)
    return result


def _short_digests(data: memoryview, starts: Any, lengths: Any, seeds: Words) -> Words:
    lengths = lengths.astype(np.uint8)
    if (lengths == lengths[:1]).all():
        lengths = lengths[:1]  # One stands for all, which spares a pass at each step.
    done = np.zeros_like(lengths)

    def having(size: int) -> Iterator[Any]:
        """The texts that have `size` more bytes, for as long as there are any."""
        while count := np.count_nonzero(enough := lengths - done >= size):
            yield slice(None) if count == len(done) else np.flatnonzero(enough)

    def read(rows: Any, size: int) -> Words:
        """The next `size` bytes of those texts, as little-endian numbers."""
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


def _round(lane: Any, word: Words) -> Words:
    return _rotated(lane + word * _P2, 31) * _P1


def _rotated(words: Words, bits: int) -> Words:
    return words << np.uint64(bits) | words >> np.uint64(64 - bits)
