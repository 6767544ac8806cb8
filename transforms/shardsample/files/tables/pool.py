"""Drawing rows from a log's counts, so that only the files that were hit need to be named.

The pool is the live rows that can be counted without opening a data file. They are numbered in an
order that later commits do not change, so that a seed draws the same rows of a snapshot again.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shardsample.core.checks import MAX_RECORDS
from shardsample.files import storage
from shardsample.files.formats.interface import Ints
from shardsample.files.tables.log import DataFile, Snapshot


class Holders(NamedTuple):
    """The files that hold some rows, in order, and the number of the first row of each."""

    files: list[DataFile]
    firsts: Sequence[int]


class Counted(NamedTuple):
    """The live rows of some files that match whole, numbered from 0 in an order that is fixed."""

    rows: int
    holders: Callable[[Ints], Holders]  # It takes the ascending numbers of rows.
    path: str = ""  # What `holders` has to read, if anything.


class Log(NamedTuple):
    """A snapshot's files that may match. Each is either in `files` or in the pool."""

    snapshot: Snapshot
    files: list[DataFile]
    pool: Sequence[Counted] = ()


def counted(live: Ints, files_at: Callable[[Ints], list[DataFile]]) -> Counted:
    """Number the rows of files, given each one's count and a way to make those at an index."""
    if live.sum(dtype=float) > MAX_RECORDS:
        raise ValueError("it is damaged: it gives an impossible count of rows")
    ends = np.cumsum(live)

    def holders(rows: Ints) -> Holders:
        index = np.searchsorted(ends, rows, "right")
        index = index[np.diff(index, prepend=-1) > 0]
        return Holders(files_at(index), (ends[index] - live[index]).tolist())

    return Counted(int(live.sum()), holders)


def of_files(files: list[DataFile]) -> Counted:
    """Number the live rows of these files."""
    live = np.array([file.live for file in files], np.int64)
    return counted(live, lambda index: [files[i] for i in index.tolist()])


def hit(pool: Sequence[Counted], positions: Ints, draws: Ints) -> list[DataFile]:
    """Find the files that hold these rows of the pool, and give each its `hits`."""
    order = np.lexsort((draws, positions))
    positions, draws = positions[order], draws[order]
    starts = np.cumsum([0, *(part.rows for part in pool)])
    edges = np.searchsorted(positions, starts)

    def files_of(number: int) -> list[DataFile]:
        some = slice(edges[number], edges[number + 1])
        rows = positions[some] - starts[number]
        files, firsts = pool[number].holders(rows)
        spans = [*np.searchsorted(rows, firsts).tolist(), len(rows)]
        within = rows - np.repeat(firsts, np.diff(spans))
        pairs = tuple(zip(within.tolist(), draws[some].tolist(), strict=True))
        return [replace(file, hits=pairs[spans[i] : spans[i + 1]]) for i, file in enumerate(files)]

    numbers = np.flatnonzero(np.diff(edges)).tolist()
    each = storage.overlapped(files_of, numbers, lambda number: pool[number].path)
    return [file for files in each for file in files]
