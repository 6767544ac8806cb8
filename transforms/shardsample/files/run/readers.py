"""Opening a split: the one place where a store's bytes meet a format."""

import dataclasses
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import islice

from shardsample.files import formats, storage
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Layout, Reader
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content, Source, spool
from shardsample.files.tables import DataFile

_MOST_OPENED = 16  # To guess from, however many of them are empty.


class Frame(Source):
    """Rows that have no file. Like a pipe, only this process can read them, and only once."""

    def reader(self, split: FileSplit, query: Query, cleanup: ExitStack) -> Reader:
        raise NotImplementedError

    def spilled(self, cleanup: ExitStack) -> "Frame":
        """The same rows, to be read again until `cleanup` ends."""
        raise NotImplementedError


def guess_layout(splits: Iterable[FileSplit], query: Query) -> Layout | None:
    """One guess for all the inputs, which their format makes from the first few."""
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
        return format.load().guess_layout(files, query)


@contextmanager
def open_reader(
    split: FileSplit, query: Query
) -> Iterator[tuple[Reader | None, Callable[[], int]]]:
    """The split's reader, if it has anything to read, and how far into the file that has come."""
    source = split.source
    if isinstance(source, Frame):
        with ExitStack() as cleanup:
            yield source.reader(split, query, cleanup), lambda: 0
        return
    if isinstance(source, DataFile):
        from shardsample.files.tables.reader import TableReader

        with ExitStack() as cleanup:
            yield TableReader(source, split, query, cleanup), lambda: 0
        return
    with storage.open_content(source) as content, ExitStack() as cleanup:
        if not content.magic:
            yield None, content.tell
            return
        format = _format(content, split, query)
        reader = format.load().READER
        if content.stream.seekable() or not format.is_typed:
            yield reader(content, split, query), content.tell
        elif split.index == 0:  # The first split takes all of a file that cannot be cut.
            copy = dataclasses.replace(
                content, stream=spool(content.stream, cleanup), is_remote=False
            )
            whole = reader(copy, FileSplit(source, split.file), query)
            whole.is_passing = True
            yield whole, content.tell
        else:
            yield None, content.tell


def open_readers(
    splits: Sequence[FileSplit], query_for: Callable[[FileSplit], Query]
) -> Generator[tuple[ExitStack, Reader | None, Callable[[], int]], None, None]:
    """`open_reader` for each split, after what closes it. Remote ones are opened ahead of time."""

    def opened(split: FileSplit) -> tuple[ExitStack, Reader | None, Callable[[], int]]:
        stack = ExitStack()
        return stack, *stack.enter_context(open_reader(split, query_for(split)))

    return storage.overlapped(opened, splits, lambda split: split.source.path)


def _format(content: Content, split: FileSplit, query: Query) -> formats.Format:
    try:
        format = formats.detect(content.name, content.magic, query.reading.format)
        query.reading.check_for(format)
    except ValueError as error:
        raise InputError(f"{split.source.name}: {error}") from None
    return format
