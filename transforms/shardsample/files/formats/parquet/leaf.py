"""Decoding some pages of one leaf column with pyarrow, which by itself reads only whole chunks.

The pages are put under a small footer of their own. It gives the column no meaning beyond its
physical type and its levels of nesting, so no time goes into converting values that are dropped.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from shardsample.files.formats.parquet import footer, thrift
from shardsample.files.formats.parquet.footer import Chunk, Column, File, Group, Node
from shardsample.files.formats.parquet.pages import Header, Page, Pages
from shardsample.files.formats.parquet.thrift import Struct

try:
    import cramjam
except ImportError:  # A worker may have only our own code.
    cramjam = None  # type: ignore[assignment]

_BATCH = 1 << 15
_SMALL_DICTIONARY = 1 << 12
_BYTES_AT_ONCE = 2 << 20


def decode(leaf: Struct, levels: list[int], chunks: Sequence[Pages], is_category: bool) -> Any:
    """The chosen rows of these chunks, as one Arrow array."""
    # With a small dictionary, it is much faster to build the text of only the chosen rows.
    keep_dictionary = is_category or (
        leaf[Node.TYPE] == Node.BYTE_ARRAY
        and Node.REPEATED not in levels
        and all(0 < chunk.dictionary_size < _SMALL_DICTIONARY for chunk in chunks)
    )
    picked = []
    for run in _runs(chunks):
        file = footer.opened(_file(leaf, levels, run), read_dictionary=[0] * keep_dictionary)
        for number, chunk in enumerate(run):
            row = 0
            for batch in file.iter_batches(_BATCH, [number], use_threads=False):
                values = batch.column(0)
                low, high = (bisect_left(chunk.picks, at) for at in (row, row + len(values)))
                if high > low:  # Joining copies the slices, so that the batch can be freed.
                    slices = [values.slice(pick - row, 1) for pick in chunk.picks[low:high]]
                    picked.append(pa.concat_arrays(slices))
                row += len(values)
            if row != chunk.rows:
                raise ValueError("the pages do not hold the rows that the index says")
    return pa.concat_arrays(picked)


def _runs(chunks: Sequence[Pages]) -> Iterator[Sequence[Pages]]:
    """Small chunks share a file, since opening one takes as long as decoding a page."""
    start = size = 0
    for stop, chunk in enumerate(chunks, 1):
        size += sum(page.header[Header.UNPACKED_SIZE] for page in chunk.pages)
        if size >= _BYTES_AT_ONCE or stop == len(chunks):
            yield chunks[start:stop]
            start, size = stop, 0


def _file(leaf: Struct, levels: list[int], chunks: Sequence[Pages]) -> bytes:
    """A file of one column, in which each of these chunks is a row group."""
    nodes: list[Struct] = [
        {Node.NAME: b"x", Node.REPETITION: level, Node.CHILDREN: 1}
        for level in [Node.REQUIRED, *(levels or [Node.REQUIRED])]
    ]
    del nodes[-1][Node.CHILDREN]
    nodes[-1] |= {key: leaf[key] for key in (Node.TYPE, Node.LENGTH) if key in leaf}
    data: list[bytes | memoryview] = []
    groups, start = [], len(footer.MAGIC)
    for chunk in chunks:
        codec, pages = _without_snappy(chunk.codec, chunk.pages)
        parts = [part for page in pages for part in (thrift.write(page.header), page.body)]
        size = sum(map(len, parts))
        column = {Column.TYPE: leaf[Node.TYPE], Column.CODEC: codec, Column.VALUES: chunk.values}
        column |= {Column.DATA_START: start, Column.SIZE: size, Column.UNPACKED_SIZE: size}
        column |= {
            Column.ENCODINGS: thrift.Items(thrift.I32),
            Column.PATH: thrift.Items(thrift.BYTES),
        }
        # There are no more rows than values. Asking for that many shows any that the index hides.
        own = {Chunk.OFFSET: 0, Chunk.COLUMN: column}
        groups.append({Group.CHUNKS: [own], Group.SIZE: size, Group.ROWS: chunk.values})
        data, start = data + parts, start + size
    tree = {File.VERSION: 1, File.SCHEMA: nodes, File.ROWS: 0, File.GROUPS: groups}
    return footer.put_together(tree, *data)


def _without_snappy(codec: int, pages: list[Page]) -> tuple[int, list[Page]]:
    """Most of the time goes into Snappy, and cramjam's is more than twice as fast as pyarrow's."""
    if codec != Column.SNAPPY or not cramjam or any(Header.DATA_V2 in p.header for p in pages):
        return codec, pages
    unpacked = []
    for header, body in pages:
        size = header[Header.UNPACKED_SIZE]
        try:
            if cramjam.snappy.decompress_raw_len(body) != size:
                raise ValueError("a page is not of the size that its header says")
            body = memoryview(cramjam.snappy.decompress_raw(body))
        except cramjam.DecompressionError as error:
            raise ValueError(error) from None
        unpacked.append(Page(header | {Header.SIZE: size}, body))
    return Column.UNCOMPRESSED, unpacked
