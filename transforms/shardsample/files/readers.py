"""Opening a split: the one place where a store's bytes meet a format."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from shardsample.core.strata import Strata
from shardsample.files import formats, storage
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Reader
from shardsample.files.formats.request import Request
from shardsample.files.splits import Split
from shardsample.files.storage.content import spool


@contextmanager
def open_reader(
    split: Split, request: Request
) -> Iterator[tuple[Reader | None, Callable[[], int]]]:
    """The split's reader, if it has anything to read, and how far into the file that has come."""
    source = split.source
    with storage.open_content(source) as content, ExitStack() as cleanup:
        if not content.magic:
            yield None, content.tell
            return
        try:
            format = formats.detect(content.name, content.magic, request.reading.format)
            request.reading.check_for(format)
        except ValueError as error:
            raise InputError(f"{source.name}: {error}") from None
        reader = format.load().READER
        if content.stream.seekable() or not format.is_typed:
            yield reader(content, split, request), content.tell
        elif split.index == 0:  # The first split takes all of a file that cannot be cut.
            copy = dataclasses.replace(
                content, stream=spool(content.stream, cleanup), is_remote=False
            )
            yield _FetchingAtOnce(reader(copy, Split(source, split.file), request)), content.tell
        else:
            yield None, content.tell


class _FetchingAtOnce(Reader):
    """For a temporary copy of a pipe or a compressed file, which will not be there later."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self.layout, self.notes = reader, reader.layout, reader.notes

    def scan(self, strata: Strata, tick: Callable[[], None]) -> None:
        own = Strata(strata.options)
        self._reader.scan(own, tick)
        held = own.held()
        if len(order := np.argsort(held.position)):
            held.item[order] = np.fromiter(self._reader.fetch(held.position[order]), object)
        strata.merge(own)
