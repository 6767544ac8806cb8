"""Opening a split, whatever its source: a file or pipe, a table's data file, or a frame in memory.

This is the one place where a store's bytes meet a format, and it knows nothing of sampling. Start
at `open_reader`. pyarrow is imported only for a source that needs it.
"""

import dataclasses
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from shardsample.files import formats, storage
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Layout, Reader, implementation_of
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content, Source, spool
from shardsample.files.tables import DataFile

if TYPE_CHECKING:
    import pyarrow as pa

_MOST_OPENED = 16  # A guess opens no more files than this, however many of them are empty.


class OpenSplit(NamedTuple):
    """A split that is ready to be read. Read it inside `with cleanup`."""

    cleanup: ExitStack
    reader: Reader | None  # None if the split has nothing to read.
    tell: Callable[[], int] = lambda: 0  # Says how far into the file the reader has come.


def open_reader(split: FileSplit, query: Query) -> OpenSplit:
    """Open the split with the reader that its source and its format call for."""
    source = split.source
    with ExitStack() as cleanup:
        if isinstance(source, Frame):
            reader: Reader | None = source.reader(split, query, cleanup)
        elif isinstance(source, DataFile):
            from shardsample.files.tables.reader import TableReader

            reader = TableReader(source, split, query, cleanup)
        else:
            content = cleanup.enter_context(storage.open_content(source))
            reader = _file_reader(content, split, query, cleanup)
            return OpenSplit(cleanup.pop_all(), reader, content.tell)
        return OpenSplit(cleanup.pop_all(), reader)


def guess_layout(splits: Iterable[FileSplit], query: Query) -> Layout | None:
    """Make one guess at how to read all the inputs, from the first few. Typed files need none."""
    given = query.reading.format
    firsts = list(islice((split for split in splits if split.index == 0), _MOST_OPENED))
    if not firsts or isinstance(firsts[0].source, DataFile):
        return None
    format = formats.detect(storage.strip_suffix(firsts[0].source.name), b"", given)
    if format.is_typed:
        return None

    def opened() -> Generator[tuple[Content, FileSplit], None, None]:
        for split in firsts:
            with storage.open_content(split.source) as content:
                if _format(content, split, query).is_typed:
                    return
                yield content, split

    with closing(opened()) as files:
        return implementation_of(format.name).guess_layout(files, query)


def _file_reader(
    content: Content, split: FileSplit, query: Query, cleanup: ExitStack
) -> Reader | None:
    """Give the format's reader for an open file. A typed file that cannot seek is copied first."""
    if not content.magic:
        return None
    format = _format(content, split, query)
    make_reader = implementation_of(format.name).READER
    if content.stream.seekable() or not format.is_typed:
        return make_reader(content, split, query)
    if split.index > 0:  # The first split takes all of a file that cannot be divided.
        return None
    copy = dataclasses.replace(content, stream=spool(content.stream, cleanup), is_remote=False)
    reader = make_reader(copy, FileSplit(split.source, split.file), query)
    reader.is_passing = True
    return reader


def _format(content: Content, split: FileSplit, query: Query) -> formats.Format:
    """Detect the file's format, and refuse the reading options that it cannot take."""
    try:
        format = formats.detect(content.name, content.magic, query.reading.format)
        query.reading.check_for(format)
    except ValueError as error:
        raise InputError(f"{split.source.name}: {error}") from None
    return format


@dataclasses.dataclass(frozen=True, kw_only=True)
class Frame(Source):
    """Rows that have no file. Like a pipe, only this process can read them, and only once."""

    # Once the rows are `spilled`, this is the path of a temporary file in Arrow's stream format.
    data: "pa.RecordBatchReader | pa.Table | str"
    read_by: "Callable[[pa.RecordBatchReader, FileSplit, Query], Reader] | None" = None

    def reader(self, split: FileSplit, query: Query, cleanup: ExitStack) -> Reader:
        """Read the rows as a pipe of typed rows is read, unless `read_by` has another way."""
        import pyarrow as pa

        from shardsample.files.formats.parquet.reader import StreamReader

        data = self.data
        if isinstance(data, str):
            data = pa.ipc.open_stream(cleanup.enter_context(pa.OSFile(data)))
        stream = data.to_reader() if isinstance(data, pa.Table) else data
        return (self.read_by or StreamReader)(stream, split, query)

    def spilled(self, cleanup: ExitStack) -> "Frame":
        """Give the same rows in a form that can be read again, until `cleanup` ends."""
        import tempfile

        import pyarrow as pa

        from shardsample.files.formats.parquet.reader import batches_of

        data: pa.RecordBatchReader = self.data
        if isinstance(data, pa.Table):
            return self
        with storage.temporary_space(self.name):
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="shardsample-"))
            path = f"{folder}/rows"
            with pa.ipc.new_stream(path, data.schema) as writer:
                for batch in batches_of(data, self.name):
                    writer.write_batch(batch)
        return dataclasses.replace(self, data=path)
