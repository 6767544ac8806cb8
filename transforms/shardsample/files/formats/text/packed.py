"""Records or cells that lie back to back in one buffer, so that they are moved in bulk.

Arrow does the copying. It is imported only then, since a plain sample needs none of this. Every
Arrow array of bytes here has the type `large_binary`.
"""

import io
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, overload

import numpy as np

from shardsample.files.formats.interface import Ints
from shardsample.files.formats.text.dialects import Bytes, array_of

if TYPE_CHECKING:
    import pyarrow as pa


class Packed(Sequence[bytes]):
    """Item i is `data[edges[i]:edges[i + 1]]`, and the items fill `data`."""

    def __init__(self, data: Bytes, edges: Ints) -> None:
        self.data, self.edges = data, edges

    @classmethod
    def of(cls, items: Sequence[bytes]) -> "Packed":
        """Pack these items, unless they are packed already."""
        if isinstance(items, Packed):
            return items
        sink = io.BytesIO()
        sink.writelines(items)  # `join` would take 80 bytes of scratch for each item.
        edges = np.zeros(len(items) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, items), np.int64, len(items)), out=edges[1:])
        return cls(array_of(sink.getvalue()), edges)

    @classmethod
    def of_array(cls, array: "pa.Array") -> "Packed":
        """Take over the buffers of a new Arrow array, which is neither empty nor a slice."""
        _, offsets, data = array.buffers()
        edges = np.frombuffer(offsets, np.int64, len(array) + 1)
        return cls(np.frombuffer(data or b"", np.uint8, int(edges[-1])), edges)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @overload
    def __getitem__(self, index: int) -> bytes: ...
    @overload
    def __getitem__(self, index: slice) -> list[bytes]: ...
    def __getitem__(self, index: int | slice) -> bytes | list[bytes]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        number = range(len(self))[index]
        return self.data[self.edges[number] : self.edges[number + 1]].tobytes()

    def __iter__(self) -> Iterator[bytes]:
        data = self.data.tobytes()
        return (data[start:end] for start, end in pairwise(self.edges.tolist()))

    def ended(self, shown: Bytes, endings: bytes, newline: bytes) -> "Packed":
        """Put `newline` after each item whose last byte in `shown` is neither of the `endings`."""
        lasts = shown[self.edges[1:] - 1]
        is_open = (lasts != endings[0]) & (lasts != endings[-1])
        if not is_open.any():
            return self
        places = self.edges[1:][is_open]
        data = np.insert(self.data, places.repeat(len(newline)), list(newline) * len(places))
        return Packed(data, self.edges + len(newline) * np.append(0, is_open.cumsum()))


def spans(data: Bytes | memoryview, starts: Ints, ends: Ints) -> "pa.Array":
    """Copy these spans, which ascend and do not overlap, into an Arrow array."""
    # The gaps are values too, at the even places, and are left behind.
    edges = np.zeros(2 * len(starts) + 1, np.int64)
    edges[1::2], edges[2::2] = starts, ends
    return _array(data, edges).take(integers(np.arange(1, len(edges), 2)))


def looked_up(values: Sequence[bytes], index: Ints) -> "pa.Array":
    """Make an Arrow array of the values at this index."""
    distinct = Packed.of(values)
    return _array(distinct.data, distinct.edges).take(integers(index))


def joined(columns: "Sequence[pa.Array | bytes]") -> "pa.Array":
    """Put the columns' values side by side. A column may be `bytes`, the same in every row."""
    import pyarrow.compute as pc

    # Arrow takes the last argument as the separator.
    parts = (
        _array(part, np.array([0, len(part)], np.int64))[0] if isinstance(part, bytes) else part
        for part in (*columns, b"")
    )
    return pc.binary_join_element_wise(*parts)


def integers(values: Ints) -> "pa.Array":
    """View integers as an Arrow array. `pa.array` would import pandas, if that is installed."""
    import pyarrow as pa

    buffer = pa.py_buffer(np.ascontiguousarray(values, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(values), [None, buffer])


def _array(data: Bytes | memoryview | bytes, edges: Ints) -> "pa.Array":
    """View the bytes between each two edges as a value of an Arrow array."""
    import pyarrow as pa

    buffers = [None, pa.py_buffer(edges), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(edges) - 1, buffers)
