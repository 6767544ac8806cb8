"""Decoding some pages of one leaf column with pyarrow, which by itself reads only whole chunks.

The pages are put under a small footer of their own. It gives the column no meaning beyond its
physical type and its levels of nesting, so no time goes into converting values that are dropped.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from shardsample.files.formats.parquet import footer, thrift
from shardsample.files.formats.parquet.footer import Chunk, Column, File, Group, Node
from shardsample.files.formats.parquet.pages import Header, Pages
from shardsample.files.formats.parquet.thrift import Struct

try:
    import cramjam
except ImportError:  # A worker may have only our own code.
    cramjam = None  # type: ignore[assignment]

_BATCH = 1 << 15
_SMALL_DICTIONARY = 1 << 12
_BYTES_AT_ONCE = 2 << 20
# Fields that a column must have, though no reader needs them.
_UNUSED: Struct = {
    Column.ENCODINGS: thrift.Items(thrift.I32),
    Column.PATH: thrift.Items(thrift.BYTES),
    Column.UNPACKED_SIZE: 0,
}


class _Part(NamedTuple):
    """Some bytes of a file that is being put together."""

    data: bytes | memoryview
    size: int  # Once unpacked.
    is_snappy: bool = False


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


def _file(leaf: Struct, levels: list[int], chunks: Sequence[Pages]) -> memoryview:
    """A file of one column, in which each of these chunks is a row group."""
    size = len(footer.MAGIC)
    groups, parts = [], [_Part(footer.MAGIC, size)]
    for chunk in chunks:
        # Snappy takes more time than all else, and cramjam's is twice as fast as pyarrow's.
        unpack = cramjam is not None and chunk.codec == Column.SNAPPY
        unpack = unpack and not any(Header.DATA_V2 in page.header for page in chunk.pages)
        start = size
        for header, body in chunk.pages:
            length = header[Header.UNPACKED_SIZE if unpack else Header.SIZE]
            head = thrift.write(header | {Header.SIZE: length})
            parts += [_Part(head, len(head)), _Part(body, length, unpack)]
            size += len(head) + length
        column = _UNUSED | {
            Column.TYPE: leaf[Node.TYPE],
            Column.CODEC: Column.UNCOMPRESSED if unpack else chunk.codec,
            Column.VALUES: chunk.values,
            Column.SIZE: size - start,
            Column.DATA_START: start,
        }
        # There are no more rows than values. Asking for that many shows any that the index hides.
        own = {Chunk.OFFSET: 0, Chunk.COLUMN: column}
        groups.append({Group.CHUNKS: [own], Group.SIZE: 0, Group.ROWS: chunk.values})
    tree = {File.VERSION: 1, File.SCHEMA: _schema(leaf, levels), File.ROWS: 0, File.GROUPS: groups}
    end = footer.put_together(tree)
    return _joined([*parts, _Part(end, len(end))])


def _schema(leaf: Struct, levels: list[int]) -> list[Struct]:
    """The root, a group for each level but the last, and the leaf."""
    nodes: list[Struct] = [
        {Node.NAME: b"x", Node.REPETITION: level, Node.CHILDREN: 1}
        for level in [Node.REQUIRED, *(levels or [Node.REQUIRED])]
    ]
    del nodes[-1][Node.CHILDREN]
    nodes[-1] |= {key: leaf[key] for key in (Node.TYPE, Node.LENGTH) if key in leaf}
    return nodes


def _joined(parts: Sequence[_Part]) -> memoryview:
    """Pages are unpacked straight into their place, to spare a copy."""
    whole, at = np.empty(sum(part.size for part in parts), np.uint8).data, 0
    for data, size, is_snappy in parts:
        if not is_snappy:
            whole[at : at + size] = data
        else:
            try:
                if cramjam.snappy.decompress_raw_into(data, whole[at : at + size]) != size:
                    raise ValueError("a page is not of the size that its header says")
            except cramjam.DecompressionError as error:
                raise ValueError(error) from None
        at += size
    return whole
