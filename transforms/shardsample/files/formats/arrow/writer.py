"""Writing any number of typed rows in bounded memory: some tens of megabytes at a time."""

import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

import pyarrow as pa

from shardsample.files.formats.interface import Encoder, TableRow

GROUP_BYTES = 32 << 20  # Of rows in memory. They become one row group of Parquet.
_ARRAY_BYTES = 512  # What an array costs besides its values, which counts if rows come one by one.


class Outlet(io.RawIOBase):
    """A file for one of Arrow's writers, from which the bytes are taken as they come.

    Arrow closes its file, and finishes it even when the writer is dropped after an error. So it is
    never given the real one.
    """

    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self._size = 0

    def write(self, data: Any) -> int:
        self._pieces.append(piece := bytes(data))
        self._size += len(piece)
        return len(piece)

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def close(self) -> None:
        pass

    def drain(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)


class RowWriter:
    """`gather` makes a table of items, and `convert` makes that what the encoder takes."""

    def __init__(
        self,
        sink: BinaryIO,
        encoder: Encoder,
        gather: Callable[[Sequence[TableRow]], Any],
        convert: Callable[[Any], Any] = lambda table: table,
    ) -> None:
        self._sink, self._encoder, self._gather, self._convert = sink, encoder, gather, convert
        self._waiting: list[Any] = []
        self._size, self._has_begun = 0, False

    def write(self, items: Sequence[TableRow]) -> None:
        if not len(items):
            return
        table = self._gather(items)
        if self._encoder.begins_group(table) and self._waiting:
            self._flush()
        self._waiting.append(table)
        self._size += table.nbytes + _ARRAY_BYTES * table.num_columns
        if self._size >= GROUP_BYTES:
            self._flush()

    def close(self) -> None:
        """Finishes the file, and leaves the sink open."""
        if self._waiting or not self._has_begun:
            self._flush()
        with self._encoder.refusing():
            end = self._encoder.finish()
        self._sink.write(end)

    def _flush(self) -> None:
        tables, self._waiting = self._waiting or [self._gather([])], []
        self._size, self._has_begun = 0, True
        for data in self._encoded(pa.concat_tables(tables)):
            self._sink.write(data)

    def _encoded(self, table: Any) -> Iterator[bytes]:
        with self._encoder.refusing():  # The sink's own errors do not pass through here.
            yield from self._encoder.encode(self._convert(table))


def write_table(encoder: Encoder, table: Any) -> bytes:
    return encoder.file_of(table)
