"""Records or cells that lie back to back in one buffer, so that they are moved in bulk.

Arrow does the copying. It is imported only then, since a plain sample needs none of this.
"""

import io
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, overload

import numpy as np

from shardsample.files.formats.text.dialects import Bytes, Ints


class Packed(Sequence[bytes]):
    """Item i is `data[edges[i]:edges[i + 1]]`, and the items fill `data`."""

    def __init__(self, data: Bytes, edges: Ints) -> None:
        self.data, self.edges = data, edges

    @classmethod
    def of(cls, items: Sequence[bytes]) -> "Packed":
        if isinstance(items, Packed):
            return items
        sink = io.BytesIO()
        sink.writelines(items)  # `join` would take 80 bytes of scratch for each item.
        edges = np.zeros(len(items) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, items), np.int64, len(items)), out=edges[1:])
        return cls(np.frombuffer(sink.getvalue(), np.uint8), edges)

    @classmethod
    def of_array(cls, array: Any) -> "Packed":
        """From a new Arrow array of the type `large_binary`."""
        if not len(array):
            return cls.of([])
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
        """With `newline` after each item whose last byte in `shown` is none of the `endings`."""
        is_ending = np.zeros(256, bool)
        is_ending[list(endings)] = True
        is_open = ~is_ending[shown[self.edges[1:] - 1]]
        if not is_open.any():
            return self
        places = self.edges[1:][is_open]
        data = np.insert(self.data, places.repeat(len(newline)), list(newline) * len(places))
        return Packed(data, self.edges + len(newline) * np.append(0, is_open.cumsum()))


def spans(data: Bytes | memoryview, starts: Ints, ends: Ints) -> Any:
    """An Arrow array of copies of these spans, which ascend and do not overlap."""
    import pyarrow as pa

    # The gaps are values too, at the even places, and are left behind.
    edges = np.zeros(2 * len(starts) + 1, np.int64)
    edges[1::2], edges[2::2] = starts, ends
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(data)]
    pieces = pa.Array.from_buffers(pa.large_binary(), len(edges) - 1, buffers)
    return pieces.take(integers(np.arange(1, len(edges), 2)))


def integers(values: Ints) -> Any:
    """As an Arrow array. `pa.array` would import pandas, if that is installed."""
    import pyarrow as pa

    buffer = pa.py_buffer(np.ascontiguousarray(values, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(values), [None, buffer])


def joined(columns: Sequence[Any], separator: bytes = b"") -> Any:
    """An Arrow array of the columns' values side by side. A column may be `bytes`, for all rows."""
    import pyarrow.compute as pc

    parts = (as_array([c])[0] if isinstance(c, bytes) else c for c in (*columns, separator))
    return pc.binary_join_element_wise(*parts)


def as_array(items: Sequence[bytes]) -> Any:
    import pyarrow as pa

    packed = Packed.of(items)
    buffers = [None, pa.py_buffer(packed.edges), pa.py_buffer(packed.data)]
    return pa.Array.from_buffers(pa.large_binary(), len(packed), buffers)
