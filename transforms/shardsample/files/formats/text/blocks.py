"""A run of whole records within the scanner's buffer."""

from typing import Any

import numpy as np

from shardsample.files.formats.text.quotes import Ints


class Block:
    """Whole records, line ends included. It is valid only until the next block is read."""

    def __init__(self, data: memoryview, starts: Ints, ends: Ints, line: int) -> None:
        self.data, self.starts, self.ends, self.line = data, starts, ends, line

    def __len__(self) -> int:
        return len(self.ends)

    def cut(self, index: Ints) -> list[bytes]:
        spans = zip(self.starts[index].tolist(), self.ends[index].tolist(), strict=True)
        return [self.data[start:end].tobytes() for start, end in spans]

    def cut_as_array(self, index: Ints) -> Any:
        """`cut`, as an Arrow array, with no Python object for each record."""
        import pyarrow as pa

        # Every second value of this array is the gap between two records.
        edges = np.column_stack([self.starts[index], self.ends[index]]).ravel()
        buffers = [None, pa.py_buffer(edges), pa.py_buffer(self.data)]
        spans = pa.Array.from_buffers(pa.large_binary(), len(edges) - 1, buffers)
        return spans.take(np.arange(0, len(edges), 2))

    def packed(self) -> memoryview:
        """The records back to back, without the blank lines between them."""
        lengths = self.ends - self.starts
        if lengths.sum() == self.ends[-1] - self.starts[0]:
            return self.data[self.starts[0] : self.ends[-1]]
        edges = np.column_stack([self.starts, self.ends]).ravel()
        keep = np.repeat(np.arange(len(edges)) % 2 == 1, np.diff(edges, prepend=0))
        return memoryview(np.frombuffer(self.data, np.uint8)[: len(keep)][keep])
