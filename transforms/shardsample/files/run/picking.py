"""Writing by places: only the splits that hold a chosen record are read again."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from shardsample.files.commit.destination import Destination
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Layout, Reader
from shardsample.files.run.readers import open_reader
from shardsample.files.run.request import Request
from shardsample.files.run.router import CHANGED, Outlets
from shardsample.files.run.scan import Progress
from shardsample.tallies.counts import Ints

_FETCHED_AT_ONCE = 1 << 17


class Picking:
    """Writes the records whose places were held. A task has (split, positions, added columns)."""

    def __init__(self, request: Request, to: Destination, layout: Layout | None) -> None:
        self._request, self._to, self._layout = request, to, layout
        self.files: list[str] = []

    def add(self, task: Any, progress: Progress = lambda _: None) -> Self:
        number, picks = task
        outlets = Outlets(self._request, self._to, self._layout, number)
        query = dataclasses.replace(self._request.query, whole=True)
        with outlets.cleanup:
            for split, positions, added in picks:
                with open_reader(split, query) as (reader, _):
                    if reader is None:
                        raise InputError(CHANGED)
                    rows = positions - reader.origin.position
                    if "source_row" in added:
                        deleted = reader.file_rows(rows) - rows
                        added = added | {"source_row": added["source_row"] + deleted}
                    for at, items in _picked(reader, rows):
                        outlets.write(0, items, {name: added[name][at] for name in added})
                progress(split.stop - split.start)
            self.files += outlets.commit()
        return self

    def merge(self, other: Self) -> Self:
        self.files += other.files
        return self


def _picked(reader: Reader, rows: Ints) -> Iterator[tuple[slice, Sequence[Any]]]:
    """The records of these ascending numbers, which may repeat, a run at a time."""

    def taken(take: Callable[[Ints], Any], some: Ints) -> Sequence[Any]:
        distinct, index = np.unique(some, return_inverse=True)
        items: Sequence[Any] = take(distinct)
        return items if len(distinct) == len(some) else [items[i] for i in index.tolist()]

    done = 0
    if reader.counted():
        for done in range(0, len(rows), _FETCHED_AT_ONCE):
            at = slice(done, done + _FETCHED_AT_ONCE)
            yield at, taken(reader.fetch, rows[at])
        return
    for batch in reader.read():
        if (stop := int(np.searchsorted(rows, batch.first + batch.size))) > done:
            yield slice(done, stop), taken(batch.take, rows[done:stop] - batch.first)
            done = stop
    if done < len(rows):
        raise InputError(CHANGED)
