"""Finding the pages that hold chosen rows, by a column chunk's offset index.

Nothing that the index says is taken on trust. Its pages must fill the chunk exactly, and each one
that is fetched must have the size and the number of rows that the index gives it. Whatever does
not fit raises one of `thrift.ERRORS`.
"""

from bisect import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shardsample.files.formats.parquet import thrift
from shardsample.files.formats.parquet.footer import Chunk, Column, Node
from shardsample.files.formats.parquet.thrift import I32, STRUCT, Struct, field

Range = tuple[int, int]


class Header:
    TYPE, UNPACKED_SIZE, SIZE = field(1, I32), field(2, I32), field(3, I32)
    DATA, DICTIONARY, DATA_V2 = field(5, STRUCT), field(7, STRUCT), field(8, STRUCT)


class Data:
    VALUES, ENCODING, LEVEL_ENCODING = field(1, I32), field(2, I32), field(3, I32)
    PLAIN, RLE, BY_DICTIONARY = 0, 3, (2, 8)


class DataV2:
    ENCODING = field(4, I32)


class Page(NamedTuple):
    header: Struct
    body: memoryview


# An entry of the index is three numbers, each after a byte that names its field, and then a zero.
_ENTRY_BYTES = np.array([0x16, 0x15, 0x16, 0])


class Hits(NamedTuple):
    """The pages of one chunk that hold chosen rows."""

    codec: int
    ranges: list[Range]  # The dictionary page, which may be empty, and then those pages.
    counts: list[int]  # The rows of each page.
    picks: list[list[int]]  # The chosen rows of each page, counted from its first.


class Pages(NamedTuple):
    """Those pages, ready to be decoded as a chunk of their own."""

    codec: int
    pages: list[Page]
    values: int
    rows: int
    picks: list[int]
    dictionary_size: int  # 0 unless every page refers to the dictionary.


def index_range(chunk: Struct) -> Range:
    start, size = chunk[Chunk.INDEX_START], chunk[Chunk.INDEX_SIZE]
    _require(start > 0 and size > 0)
    return start, start + size


def locate(index: bytes, chunk: Struct, count: int, rows: Sequence[int]) -> Hits:
    """`rows` are ascending numbers within a row group of `count` rows."""
    column = chunk[Chunk.COLUMN]
    _require(index[0] == 0x19 and index[1] & 15 == STRUCT)  # The first field is a list of structs.
    length, at = thrift.list_length(index, 1)
    entries = thrift.varints(index[at:])[: 7 * length].reshape(length, 7)
    _require(bool((entries[:, ::2] == _ENTRY_BYTES).all()))
    _require(not (entries[:, 1::2] & 1).any())  # The last bit of a number is its sign.
    starts, sizes, firsts = (entries[:, 1::2] >> 1).T.tolist()
    ends, firsts = [a + b for a, b in zip(starts, sizes, strict=True)], [*firsts, count]
    start = column[Column.DATA_START]
    if 0 < column.get(Column.DICTIONARY_START, 0) < start:
        start = column[Column.DICTIONARY_START]
    _require(0 < start <= starts[0] and starts[1:] == ends[:-1])
    _require(ends[-1] == start + column[Column.SIZE])
    _require(firsts[0] == 0 and firsts == sorted(firsts) and min(sizes) > 0)
    picks: dict[int, list[int]] = {}
    for row in rows:
        page = bisect(firsts, row) - 1
        picks.setdefault(page, []).append(row - firsts[page])
    ranges = [(start, starts[0]), *((starts[page], ends[page]) for page in picks)]
    counts = [firsts[page + 1] - firsts[page] for page in picks]
    return Hits(column[Column.CODEC], ranges, counts, list(picks.values()))


def prepare(hits: Hits, fetched: Sequence[bytes], levels: Sequence[int]) -> Pages:
    """Check the pages of `hits.ranges`. `levels` are the column's optional and repeated ones."""
    is_repeated = Node.REPEATED in levels
    dictionary = _page(fetched[0]) if fetched[0] else None
    _require(dictionary is None or Header.DICTIONARY in dictionary.header)
    pages = list(map(_page, fetched[1:]))
    picks: list[int] = []
    values = rows = by_dictionary = 0
    for (header, _), count, chosen in zip(pages, hits.counts, hits.picks, strict=True):
        is_v2 = Header.DATA_V2 in header
        data = header[Header.DATA_V2 if is_v2 else Header.DATA]
        encoding = data[DataV2.ENCODING if is_v2 else Data.ENCODING]
        by_dictionary += encoding in Data.BY_DICTIONARY
        # The rows of a repeated column are counted as they are decoded.
        _require(data[Data.VALUES] >= count if is_repeated else data[Data.VALUES] == count)
        if (
            not (is_repeated or is_v2)
            and encoding in (Data.PLAIN, *Data.BY_DICTIONARY)
            and (data[Data.LEVEL_ENCODING] == Data.RLE or not levels)
        ):
            # Nothing in such a page depends on its count, so it can end at the last chosen row.
            data[Data.VALUES] = count = chosen[-1] + 1
        picks += [rows + pick for pick in chosen]
        values, rows = values + data[Data.VALUES], rows + count
    size = 0
    if dictionary and by_dictionary:
        size = dictionary.header[Header.UNPACKED_SIZE] if by_dictionary == len(pages) else 0
        pages.insert(0, dictionary)
    return Pages(hits.codec, pages, values, rows, picks, size)


def _page(data: bytes) -> Page:
    header, end = thrift.read(data)
    _require(end + header[Header.SIZE] == len(data) and header[Header.UNPACKED_SIZE] >= 0)
    return Page(header, memoryview(data)[end:])


def _require(fits: bool) -> None:
    if not fits:
        raise ValueError("the page index does not fit the pages")
