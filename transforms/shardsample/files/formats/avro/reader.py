"""Reading an Avro file: the heads of its blocks, and then the blocks that were hit."""

import dataclasses
import io
import json
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import fastavro
import numpy as np
import pyarrow as pa
from fastavro.read import HEADER_SCHEMA, MAGIC, SYNC_SIZE

from shardsample.files.formats.arrow.reader import BATCH, ChunkReader
from shardsample.files.formats.avro import schemas
from shardsample.files.formats.avro.layout import AvroLayout, encoded, reading, recast, table_of
from shardsample.files.formats.interface import Ints
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content

_AT_ONCE = 64  # Blocks that are read and decoded together.
_SEARCHED = 1 << 16  # Bytes that are searched for a sync marker at a time.
_LONGEST_HEADER = 64 << 20


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Piece(FileSplit):
    """No index tells how many records come before a split, so it counts as a file of its own."""

    of: FileSplit


class _Block(NamedTuple):
    """This is where a block lies in the file, and how many records its head says it has."""

    start: int
    stop: int  # After the sync marker that ends it.
    rows: int


class _Decoded(NamedTuple):
    """These are the contents of a block."""

    values: list[object]  # Its records, decoded without their logical types.
    data: bytes  # Its unpacked bytes.
    edges: list[int]  # Where each record begins in those, and where the last one ends.


class AvroReader(ChunkReader):
    """Reads the blocks of one split, which are those after the sync markers that begin in it."""

    layout: AvroLayout

    def __init__(self, content: Content, split: FileSplit, query: Query) -> None:
        split = split.of if isinstance(split, _Piece) else split
        self._content, self._name = content, split.source.name
        self._size = content.stream.seek(0, io.SEEK_END)
        self._window = (0, b"")
        with reading(self._name, "its header"):
            header, end = self._header()
            self._schema = schemas.parse(header["meta"]["avro.schema"].decode())
            layout = AvroLayout(split.file, self._name, "avro").of(self._schema)
            plain = json.dumps(schemas.without_logical_types(self._schema.readable())).encode()
            meta = {**header["meta"], "avro.schema": plain}
            self._plain_header = encoded(HEADER_SCHEMA, {**header, "meta": meta})
        start, stop = (self._size * (split.index + i) // split.pieces for i in (0, 1))
        self._blocks = list(self._walk(header["sync"], max(start, end - SYNC_SIZE), stop))
        self._firsts = np.cumsum([0, *(block.rows for block in self._blocks)])
        name = f"{self._name}, from byte {start:,}" if start else self._name
        source = dataclasses.replace(split.source, name=name)
        piece = _Piece(source, split.file << 32 | split.index, of=split)
        counts = np.diff(self._firsts[::_AT_ONCE], append=self._firsts[-1])
        super().__init__(piece, query, counts.tolist())
        folders = self.folders_beside(layout.columns) if self._schema.are_fields else ()
        self.narrow(dataclasses.replace(layout, folders=folders))

    def may_lack(self) -> Sequence[str]:
        return ()  # The field's default is not known until a file that has it is read.

    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        for run in self._runs(chunk):
            with reading(self._name, "a value"):
                batch = self._schema.columns.batch([v for b in run for v in b.values], columns)
            yield batch

    def whole_rows(self, chunk: int) -> Iterator[pa.Table]:
        for run in self._runs(chunk):
            yield self._table([data[a:b] for _, data, edges in run for a, b in pairwise(edges)])

    def _runs(self, chunk: int) -> Iterator[list[_Decoded]]:
        """Decode the blocks of a chunk, in runs that have enough records for a batch."""
        blocks = self._blocks[chunk * _AT_ONCE : (chunk + 1) * _AT_ONCE]
        run, count = [], 0
        for number, block in enumerate(self._decoded(blocks), 1):
            run.append(block)
            count += len(block.values)
            if count >= BATCH // 4 or number == len(blocks):
                yield run
                run, count = [], 0

    def take(self, rows: Ints) -> pa.Table:
        numbers = np.searchsorted(self._firsts, rows, "right") - 1
        hit, starts = np.unique(numbers, return_index=True)
        wanted = iter(np.split(rows - self._firsts[numbers], starts[1:]))
        found = []
        for first in range(0, len(hit), _AT_ONCE):
            blocks = [self._blocks[number] for number in hit[first : first + _AT_ONCE]]
            for _, data, edges in self._decoded(blocks):
                found += [data[edges[row] : edges[row + 1]] for row in next(wanted).tolist()]
        return self._table(found)

    def blank(self, count: int) -> pa.Table:
        return table_of([b""] * count, self.layout.avro)

    def _table(self, found: list[bytes]) -> pa.Table:
        """Make a table of records, with only the fields that are wanted."""
        wanted = self.layout.avro
        if wanted.text != self._schema.text:
            found = recast(found, self._schema, wanted, {})
        return table_of(found, wanted)

    def _header(self) -> tuple[Any, int]:
        """Read the header, and tell where it ends."""
        size = 1 << 14
        while (stream := io.BytesIO(self._read(0, size))).getvalue().startswith(MAGIC):
            try:
                return fastavro.schemaless_reader(stream, HEADER_SCHEMA), stream.tell()
            except (EOFError, IndexError, TypeError):
                if size >= min(self._size, _LONGEST_HEADER):
                    raise ValueError("it has no end") from None
                size *= 8
        raise ValueError("it does not begin with Obj")

    def _walk(self, sync: bytes, at: int, stop: int) -> Iterator[_Block]:
        """Find the blocks whose markers begin from `at` to `stop`, by reading only their heads."""
        while at < stop and (found := self._read(at, _SEARCHED + SYNC_SIZE).find(sync)) < 0:
            at += _SEARCHED
        at += found if at < stop else 0
        while at < stop and (start := at + SYNC_SIZE) < self._size:
            with reading(self._name, f"the block at byte {start:,}"):
                head = io.BytesIO(self._read(start, 20))
                count, size = _long(head), _long(head)
                at = start + head.tell() + size
                if not 0 <= count < 2**31 or size < 0 or self._read(at, SYNC_SIZE) != sync:
                    raise ValueError("it does not end where its head says")
            yield _Block(start, at + SYNC_SIZE, count)

    def _read(self, at: int, size: int) -> bytes:
        """Read some bytes through a window, which in a remote file reaches far ahead."""
        start, data = self._window
        stop = min(at + size, self._size)
        if at < stop and not start <= at <= stop <= start + len(data):
            ahead = min(max(stop, at + (4 << 20 if self._content.is_remote else 64)), self._size)
            self._window = start, data = at, self._content.read_ranges([(at, ahead)])[0]
        return bytes(data[at - start : stop - start]) if at < stop else b""

    def _decoded(self, blocks: Sequence[_Block]) -> Iterator[_Decoded]:
        """Read and decode these blocks."""
        stored = self._content.read_ranges([(block.start, block.stop) for block in blocks])
        reader = fastavro.block_reader(io.BytesIO(b"".join([self._plain_header, *stored])))
        for block in blocks:
            with reading(self._name, f"the block at byte {block.start:,}"):
                unpacked: Any = next(reader)
                values, edges, data = [], [0], unpacked.bytes_
                for value in unpacked:
                    values.append(value)
                    edges.append(data.tell())
                if data.read(1):
                    raise ValueError("it holds more records than its head says")
            yield _Decoded(values, data.getvalue(), edges)


def _long(stream: io.BytesIO) -> Any:
    """Read one of Avro's whole numbers."""
    return fastavro.schemaless_reader(stream, "long")
