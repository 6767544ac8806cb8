"""Fetching a few rows of a large file by reading only the pages that hold them.

`take` has the three steps. A chunk's offset index tells which pages to read. Pages of different
leaf columns begin at different rows, so each leaf is then decoded alone, as bare values. At last
the chosen rows of all the leaves are written as one small file, which is given the original schema
and read back. So every type comes about just as it does in a full read.

Nothing that the index says is taken on trust. Its pages must fill the chunk exactly, and each one
that is fetched must have the size and the number of rows that the index gives it. Whatever does
not fit raises one of `thrift.ERRORS`.
"""

from bisect import bisect, bisect_left
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.formats.interface import Ints
from shardsample.files.formats.parquet import footer, thrift
from shardsample.files.formats.parquet.footer import Chunk, ColumnMeta, File, Group, Node
from shardsample.files.formats.parquet.thrift import I32, STRUCT, Struct, field
from shardsample.files.storage.content import Content

try:
    import cramjam
except ImportError:  # A worker may have only our own code.
    cramjam = None  # type: ignore[assignment]

_BATCH = 1 << 15
_SMALL_DICTIONARY = 1 << 12
_BYTES_AT_ONCE = 2 << 20
# Fields that a column must have, though no reader needs them.
_UNUSED: Struct = {
    ColumnMeta.ENCODINGS: thrift.Items(thrift.I32),
    ColumnMeta.PATH: thrift.Items(thrift.BYTES),
    ColumnMeta.UNPACKED_SIZE: 0,
}
Range = tuple[int, int]


class PageHeader:
    """These are the fields of the header before every page."""

    TYPE, UNPACKED_SIZE, SIZE = field(1, I32), field(2, I32), field(3, I32)
    DATA, DICTIONARY, DATA_V2 = field(5, STRUCT), field(7, STRUCT), field(8, STRUCT)


class DataHeader:
    """These are the fields of a data page's own part of its header, in both versions."""

    VALUES, ENCODING, LEVEL_ENCODING = field(1, I32), field(2, I32), field(3, I32)
    V2_ENCODING = field(4, I32)
    PLAIN, RLE, BY_DICTIONARY = 0, 3, (2, 8)


class Page(NamedTuple):
    """A page has a parsed header, and a body that is still packed."""

    header: Struct
    body: memoryview


# An entry of the index is three numbers, each after a byte that names its field, and then a zero.
_ENTRY_BYTES = np.array([0x16, 0x15, 0x16, 0])


class Hits(NamedTuple):
    """These are the pages of one chunk that hold chosen rows."""

    codec: int
    ranges: list[Range]  # The dictionary page, which may be empty, and then those pages.
    counts: list[int]  # The rows of each page.
    picks: list[list[int]]  # The chosen rows of each page, counted from its first.


class Pages(NamedTuple):
    """These are the same pages, fetched and ready to be decoded as a chunk of their own."""

    codec: int
    pages: list[Page]
    values: int
    rows: int
    picks: list[int]
    dictionary_size: int  # 0 unless every page refers to the dictionary.


def take(
    content: Content, tree: Struct, rows: Mapping[int, Ints], categories: Collection[bytes]
) -> pa.Table:
    """Fetch these rows of each row group, or raise if a chunk has no index that fits it.

    `categories` names the columns that keep their dictionaries.
    """
    groups = [(tree[File.GROUPS][number], chosen.tolist()) for number, chosen in rows.items()]
    paths = list(footer.leaves(tree))
    chunks = [
        (group[Group.CHUNKS][number], group[Group.ROWS], chosen)
        for number in range(len(paths))
        for group, chosen in groups
    ]
    indexes = _fetch(content, [_index_range(chunk) for chunk, _, _ in chunks])
    hits = [_locate(index, *chunk) for index, chunk in zip(indexes, chunks, strict=True)]
    fetched = iter(_fetch(content, [span for hit in hits for span in hit.ranges]))
    fields, arrays = [], []
    for number, path in enumerate(paths):
        levels = [node[Node.REPETITION] for node in path if node[Node.REPETITION] != Node.REQUIRED]
        own = hits[number * len(groups) : (number + 1) * len(groups)]
        ready = [_prepare(hit, list(islice(fetched, len(hit.ranges))), levels) for hit in own]
        arrays.append(_decode(path[-1], levels, ready, path[0][Node.NAME] in categories))
        fields.append(pa.field(str(number), arrays[-1].type, levels[:1] == [Node.OPTIONAL]))
    return _under_schema(pa.Table.from_arrays(arrays, schema=pa.schema(fields)), tree)


def _fetch(content: Content, ranges: Sequence[Range]) -> list[bytes]:
    """Read these ranges, which must lie within the file."""
    _require(max(stop for _, stop in ranges) <= content.stream.seek(0, 2))
    return content.read_ranges(ranges)


def _under_schema(leaves: pa.Table, tree: Struct) -> pa.Table:
    """Turn a table of bare leaves into one with the types and nesting of that footer."""
    sink = pa.BufferOutputStream()
    pq.write_table(leaves, sink, compression="none", write_statistics=False, store_schema=False)
    data, small = footer.take_apart(sink.getvalue().to_pybytes())
    small = {key: small[key] for key in (File.VERSION, File.ROWS, File.GROUPS, File.WRITER)}
    small |= {key: tree[key] for key in (File.SCHEMA, File.PAIRS) if key in tree}
    return footer.opened(footer.put_together(small, data)).read(use_threads=False)


# Finding the pages.


def _index_range(chunk: Struct) -> Range:
    """Tell where a chunk's offset index is."""
    start, size = chunk[Chunk.INDEX_START], chunk[Chunk.INDEX_SIZE]
    _require(start > 0 and size > 0)
    return start, start + size


def _locate(index: bytes, chunk: Struct, count: int, rows: Sequence[int]) -> Hits:
    """Find the pages of these ascending rows, in a row group of `count` rows."""
    column = chunk[Chunk.COLUMN]
    _require(index[0] == 0x19 and index[1] & 15 == STRUCT)  # The first field is a list of structs.
    length, at = thrift.list_length(index, 1)
    entries = thrift.all_numbers(index[at:])[: 7 * length].reshape(length, 7)
    _require(bool((entries[:, ::2] == _ENTRY_BYTES).all()))
    _require(not (entries[:, 1::2] & 1).any())  # The last bit of a number is its sign.
    starts, sizes, firsts = (entries[:, 1::2] >> 1).T.tolist()
    ends, firsts = [a + b for a, b in zip(starts, sizes, strict=True)], [*firsts, count]
    start = column[ColumnMeta.DATA_START]
    if 0 < column.get(ColumnMeta.DICTIONARY_START, 0) < start:
        start = column[ColumnMeta.DICTIONARY_START]
    _require(0 < start <= starts[0] and starts[1:] == ends[:-1])
    _require(ends[-1] == start + column[ColumnMeta.SIZE])
    _require(firsts[0] == 0 and firsts == sorted(firsts) and min(sizes) > 0)
    picks: dict[int, list[int]] = {}
    for row in rows:
        page = bisect(firsts, row) - 1
        picks.setdefault(page, []).append(row - firsts[page])
    ranges = [(start, starts[0]), *((starts[page], ends[page]) for page in picks)]
    counts = [firsts[page + 1] - firsts[page] for page in picks]
    return Hits(column[ColumnMeta.CODEC], ranges, counts, list(picks.values()))


def _prepare(hits: Hits, fetched: Sequence[bytes], levels: Sequence[int]) -> Pages:
    """Check the pages of `hits.ranges`. `levels` are the column's optional and repeated ones."""
    is_repeated = Node.REPEATED in levels
    dictionary = _page(fetched[0]) if fetched[0] else None
    _require(dictionary is None or PageHeader.DICTIONARY in dictionary.header)
    pages = list(map(_page, fetched[1:]))
    picks: list[int] = []
    values = rows = by_dictionary = 0
    for (header, _), count, chosen in zip(pages, hits.counts, hits.picks, strict=True):
        is_v2 = PageHeader.DATA_V2 in header
        data = header[PageHeader.DATA_V2 if is_v2 else PageHeader.DATA]
        encoding = data[DataHeader.V2_ENCODING if is_v2 else DataHeader.ENCODING]
        by_dictionary += encoding in DataHeader.BY_DICTIONARY
        # The rows of a repeated column are counted as they are decoded.
        _require(
            data[DataHeader.VALUES] >= count if is_repeated else data[DataHeader.VALUES] == count
        )
        if (
            not (is_repeated or is_v2)
            and encoding in (DataHeader.PLAIN, *DataHeader.BY_DICTIONARY)
            and (data[DataHeader.LEVEL_ENCODING] == DataHeader.RLE or not levels)
        ):
            # Nothing in such a page depends on its count, so it can end at the last chosen row.
            data[DataHeader.VALUES] = count = chosen[-1] + 1
        picks += [rows + pick for pick in chosen]
        values, rows = values + data[DataHeader.VALUES], rows + count
    size = 0
    if dictionary and by_dictionary:
        size = dictionary.header[PageHeader.UNPACKED_SIZE] if by_dictionary == len(pages) else 0
        pages.insert(0, dictionary)
    return Pages(hits.codec, pages, values, rows, picks, size)


def _page(data: bytes) -> Page:
    """Parse a page, which must have the size that its header says."""
    header, end = thrift.read(data)
    _require(end + header[PageHeader.SIZE] == len(data) and header[PageHeader.UNPACKED_SIZE] >= 0)
    return Page(header, memoryview(data)[end:])


def _require(fits: bool) -> None:
    """Raise unless the index fits the pages in this respect."""
    if not fits:
        raise ValueError("the page index does not fit the pages")


# Decoding them with pyarrow, which by itself reads only whole chunks. So the pages are put under a
# small footer of their own. It gives the column no meaning beyond its physical type and its levels
# of nesting, so no time goes into converting values that are dropped.


class _Bytes(NamedTuple):
    """These are some bytes of a file that is being put together."""

    data: bytes | memoryview
    size: int  # Once unpacked.
    is_snappy: bool = False


def _decode(
    leaf: Struct, levels: list[int], chunks: Sequence[Pages], is_category: bool
) -> pa.Array:
    """Give the chosen rows of these chunks of one leaf as one array."""
    # With a small dictionary, it is much faster to build the text of only the chosen rows.
    keep_dictionary = is_category or (
        leaf[Node.TYPE] == Node.BYTE_ARRAY
        and Node.REPEATED not in levels
        and all(0 < chunk.dictionary_size < _SMALL_DICTIONARY for chunk in chunks)
    )
    picked = []
    for run in _runs(chunks):
        file = footer.opened(
            _file(leaf, levels, run), read_dictionary=[0] if keep_dictionary else []
        )
        for number, chunk in enumerate(run):
            row = 0
            for batch in file.iter_batches(_BATCH, [number], use_threads=False):
                values = batch.column(0)
                low, high = (bisect_left(chunk.picks, at) for at in (row, row + len(values)))
                if high > low:  # Joining copies the slices, so that the batch can be freed.
                    slices = [values.slice(pick - row, 1) for pick in chunk.picks[low:high]]
                    picked.append(pa.concat_arrays(slices))
                row += len(values)
            _require(row == chunk.rows)
    return pa.concat_arrays(picked)


def _runs(chunks: Sequence[Pages]) -> Iterator[Sequence[Pages]]:
    """Let small chunks share a file, since opening one takes as long as decoding a page."""
    start = size = 0
    for stop, chunk in enumerate(chunks, 1):
        size += sum(page.header[PageHeader.UNPACKED_SIZE] for page in chunk.pages)
        if size >= _BYTES_AT_ONCE or stop == len(chunks):
            yield chunks[start:stop]
            start, size = stop, 0


def _file(leaf: Struct, levels: list[int], chunks: Sequence[Pages]) -> memoryview:
    """Make a file of one column, in which each of these chunks is a row group."""
    size = len(footer.MAGIC)
    groups, parts = [], [_Bytes(footer.MAGIC, size)]
    for chunk in chunks:
        # Snappy takes more time than all else, and cramjam's is twice as fast as pyarrow's.
        unpack = cramjam is not None and chunk.codec == ColumnMeta.SNAPPY
        unpack = unpack and not any(PageHeader.DATA_V2 in page.header for page in chunk.pages)
        start = size
        for header, body in chunk.pages:
            length = header[PageHeader.UNPACKED_SIZE if unpack else PageHeader.SIZE]
            head = thrift.write(header | {PageHeader.SIZE: length})
            parts += [_Bytes(head, len(head)), _Bytes(body, length, unpack)]
            size += len(head) + length
        column = _UNUSED | {
            ColumnMeta.TYPE: leaf[Node.TYPE],
            ColumnMeta.CODEC: ColumnMeta.UNCOMPRESSED if unpack else chunk.codec,
            ColumnMeta.VALUES: chunk.values,
            ColumnMeta.SIZE: size - start,
            ColumnMeta.DATA_START: start,
        }
        # There are no more rows than values. Asking for that many shows any that the index hides.
        own = {Chunk.OFFSET: 0, Chunk.COLUMN: column}
        groups.append({Group.CHUNKS: [own], Group.SIZE: 0, Group.ROWS: chunk.values})
    tree = {File.VERSION: 1, File.SCHEMA: _schema(leaf, levels), File.ROWS: 0, File.GROUPS: groups}
    end = footer.put_together(tree)
    return _joined([*parts, _Bytes(end, len(end))])


def _schema(leaf: Struct, levels: list[int]) -> list[Struct]:
    """Give the nodes of that file: the root, a group for each level but the last, and the leaf."""
    nodes: list[Struct] = [
        {Node.NAME: b"x", Node.REPETITION: level, Node.CHILDREN: 1}
        for level in [Node.REQUIRED, *(levels or [Node.REQUIRED])]
    ]
    del nodes[-1][Node.CHILDREN]
    nodes[-1] |= {key: leaf[key] for key in (Node.TYPE, Node.LENGTH) if key in leaf}
    return nodes


def _joined(parts: Sequence[_Bytes]) -> memoryview:
    """Join the parts. Pages are unpacked straight into their place, to spare a copy."""
    whole, at = np.empty(sum(part.size for part in parts), np.uint8).data, 0
    for data, size, is_snappy in parts:
        if is_snappy:
            try:
                _require(cramjam.snappy.decompress_raw_into(data, whole[at : at + size]) == size)
            except cramjam.DecompressionError as error:
                raise ValueError(error) from None
        else:
            whole[at : at + size] = data
        at += size
    return whole
