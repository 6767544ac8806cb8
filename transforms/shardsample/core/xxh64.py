"""XXH64 of many texts at once, each with a seed of its own, and no Python object for a short one.

The steps are those of the xxHash specification, run by NumPy over all the texts of one length.
Products wrap around at 64 bits, as the hash needs.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh64_intdigest

Words = NDArray[np.uint64]

_P1 = np.uint64(0x9E3779B185EBCA87)
_P2 = np.uint64(0xC2B2AE3D27D4EB4F)
_P3 = np.uint64(0x165667B19E3779F9)
_P4 = np.uint64(0x85EBCA77C2B2AE63)
_P5 = np.uint64(0x27D4EB2F165667C5)
_STRIPE = 32
# From this length on, one call of the library for each text is as fast.
_LONG = 64


class Texts(NamedTuple):
    """A column as Arrow lays it out: text i is `data[offsets[i] : offsets[i + 1]]`."""

    offsets: NDArray[np.signedinteger[Any]]
    data: memoryview


def digests(texts: Texts, seeds: Words) -> Words:
    starts, ends = texts.offsets[:-1], texts.offsets[1:]
    lengths = np.minimum(ends - starts, _LONG)
    result = np.empty_like(seeds)
    for length in np.flatnonzero(np.bincount(lengths)).tolist():
        rows = np.flatnonzero(lengths == length)
        if length == _LONG:
            spans = map(slice, starts[rows].tolist(), ends[rows].tolist())
            cut = map(bytes(texts.data).__getitem__, spans)
            result[rows] = np.fromiter(map(xxh64_intdigest, cut, seeds[rows].tolist()), np.uint64)
        else:
            result[rows] = _of_one_length(texts.data, starts[rows], length, seeds[rows])
    return result


def _of_one_length(data: memoryview, starts: Any, length: int, seeds: Words) -> Words:
    def read(at: int, size: int) -> Words:
        """The little-endian number that lies `at` bytes into each text."""
        every: Any = np.ndarray(len(data) - at - size + 1, f"<u{size}", data, at, (1,))
        return np.asarray(every[starts], np.uint64)

    state: Words
    at = length - length % _STRIPE
    if at:
        lanes = [seeds + _P1 + _P2, seeds + _P2, seeds, seeds - _P1]
        for stripe in range(0, at, _STRIPE):
            lanes = [_round(lane, read(stripe + 8 * i, 8)) for i, lane in enumerate(lanes)]
        state = reduce(np.add, map(_rotated, lanes, (1, 7, 12, 18)))
        for lane in lanes:
            state = (state ^ _round(np.uint64(0), lane)) * _P1 + _P4
    else:
        state = seeds + _P5
    state += np.uint64(length)
    while length - at >= 8:
        state, at = _rotated(state ^ _round(np.uint64(0), read(at, 8)), 27) * _P1 + _P4, at + 8
    if length - at >= 4:
        state, at = _rotated(state ^ read(at, 4) * _P1, 23) * _P2 + _P3, at + 4
    for last in range(at, length):
        state = _rotated(state ^ read(last, 1) * _P5, 11) * _P1
    state = (state ^ state >> np.uint64(33)) * _P2
    state = (state ^ state >> np.uint64(29)) * _P3
    return state ^ state >> np.uint64(32)


def _round(lane: Any, word: Words) -> Words:
    return _rotated(lane + word * _P2, 31) * _P1


def _rotated(words: Words, bits: int) -> Words:
    return words << np.uint64(bits) | words >> np.uint64(64 - bits)
