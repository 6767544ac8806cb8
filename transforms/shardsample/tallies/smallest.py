"""The smallest few of n uniform draws, and their records, are found with no work per record.

The range of draws is cut into bands, each as wide as all those below it. A record whose draw is in
no lower band has it in the next with a known chance, so the gaps between such records are geometric
and can be jumped. Within a band, a draw is uniform. Taken to the end, this gives every record an
independent uniform draw, so stopping after any band changes nothing but the cost.

Floats decide only the whole-number gaps, so the last bits of a machine's logarithm reach no draw.
"""

import hashlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Band(NamedTuple):
    """A band has the records whose draws lie in one range, by their positions in a file."""

    positions: NDArray[np.int64]
    draws: NDArray[np.int64]
    end: int  # Every draw of a later band is at least this.


def bands(state: int, count: int) -> Iterator[Band]:
    """Give the draws of `count` records, from the lowest band up. The first holds one or two."""
    drawn = np.zeros(0, np.int64)
    low = 0
    for bits in range(65 - count.bit_length(), 65):
        width = 2**bits - low
        positions, raw = _hits(b"%d %d" % (state, bits), count, width / (2**64 - low))
        if low:
            new = np.isin(positions, drawn, assume_unique=True, invert=True)
            positions, raw = positions[new], raw[new]
        draws = (raw & np.uint64(width - 1)) + np.uint64(low ^ 2**63)
        low += width
        yield Band(positions, draws.view(np.int64), low - 2**63)
        drawn = np.concatenate([drawn, positions])


def _hits(name: bytes, count: int, chance: float) -> tuple[NDArray[np.int64], NDArray[np.uint64]]:
    """Pick each position below `count` with this chance, and give 64 random bits for each."""
    # SHAKE is a stream that costs nothing to seed, and a longer digest begins with the shorter.
    stream = hashlib.shake_128(name)
    scale = 1 / math.log1p(-chance) if chance < 1 else 0.0
    size = int(count * chance * 1.05) + 8
    while True:
        raw = np.frombuffer(stream.digest(16 * size), "<u8")
        ends = (np.floor(np.log((raw[::2] + 0.5) * 2.0**-64) * scale) + 1).cumsum()
        if (found := int(ends.searchsorted(count, "right"))) < size:
            return ends[:found].astype(np.int64) - 1, raw[1::2][:found]
        size *= 2


def best(state: int, count: int, k: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Give the positions and the draws of the k records whose draws are smallest."""
    found = np.zeros((2, 0), np.int64)
    for band in bands(state, count) if count else ():
        if found.shape[1] >= k:
            break
        found = np.concatenate([found, band[:2]], axis=1)
    positions, draws = found[:, np.lexsort(found)[:k]]
    return positions, draws
