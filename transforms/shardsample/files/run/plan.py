"""A `Plan` lists what one run reads, and divides it into splits.

It is made once, so that every worker and every retry sees the same files and the same seed.
"""

import copy
import dataclasses
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, cast

import numpy as np

from shardsample.design.design import Design
from shardsample.files import formats, splits, storage, tables, where
from shardsample.files.columns.names import match_column
from shardsample.files.commit.output import Guard
from shardsample.files.errors import InputError, RecordError
from shardsample.files.formats.query import Query
from shardsample.files.readers import Frame, guess_layout, open_reader
from shardsample.files.run import state
from shardsample.files.run.request import Request
from shardsample.files.splits import FileSplit
from shardsample.files.storage import Source
from shardsample.tallies import smallest
from shardsample.tallies.counts import Ints

if TYPE_CHECKING:
    import pyarrow as pa

_MOST_CHOSEN = 100_000  # For a larger k, most of a table's files are hit anyway.
# The start of the input is so many bytes of records, shared evenly among so many first files.
_START_BYTES, _START_FILES = 4 << 20, 16


class Plan:
    """A plan has the inputs as splits, less those that cannot match. It never changes.

    Workers read `splits`. Only the process that made the plan can read `pipes`.
    """

    def __init__(
        self,
        inputs: Sequence[str] | Frame,
        request: Request,
        state_path: str | None = None,
        check: Callable[[Guard, str | None], None] = lambda *_: None,
    ) -> None:
        """`check` may refuse the outputs before any data is read. It is told the likely format."""
        # Take up any saved state, list the inputs, and have the outputs checked against them.
        self.state_path = state_path
        self.saved = saved = state.load(state_path, request)
        request, counted = saved.scan.request, saved.counted
        if isinstance(inputs, Frame):
            given, found = [], tables.Listing([inputs], [], [])
        else:
            given, how = [*inputs], (request.where, _chooser(request))
            found = tables.find(given, request.reading, bool(state_path), counted, *how)
        sources, snapshots, self.notes = found
        self.snapshots = {table.name: table.number for table in snapshots}
        paths = [source.path for source in sources if source.size is not None]
        self.guard = Guard(given, [*paths, *counted], [table.root for table in snapshots])
        name = storage.strip_suffix(sources[0].name) if sources else ""
        check(self.guard, request.reading.format or formats.format_of(name))

        # Divide the files that no earlier run has counted.
        files = [source for source in sources if not isinstance(source, tables.DataFile)]
        self.inputs = [*map(_described, files)] + [
            {"path": storage.shown(table.root), "snapshot": table.number} for table in snapshots
        ]
        new = state.uncounted(sources, counted, state_path) if state_path else sources
        self.already_counted = sum(storage.without_secrets(path) in counted for path in paths)
        self.counted = counted | {storage.without_secrets(s.path): s.version for s in new}
        pieces = splits.divide(new, request.reading.split_size, len(counted))
        firsts = (split.source.path for split in pieces if split.index == 0)
        self.names = [storage.shown(path) for path in (*counted, *firsts)]  # By number.

        # Settle how to read them, and leave out those whose folders cannot match.
        self.pipes = [split for split in pieces if split.source.size is None]
        pieces = [split for split in pieces if split.source.size is not None]
        if not self.pipes and (lines := _lines_by_folder(pieces, request)) is not None:
            pieces, request = lines, dataclasses.replace(request, is_filtered=True)
        guess = saved.scan.layout or guess_layout(pieces, request.query)
        if guess and request.add and not formats.FORMATS[guess.format].has_columns:
            problem = "plain text has no columns to add to; if it is a table, give --format"
            raise InputError(f"{guess.name}: {problem}")
        self.request = request.guided_by(guess)
        self.splits = _pruned(pieces, self.request)
        self.size = sum(split.size for split in self.splits)

    def finished(self) -> "Plan":
        """Give a copy without splits for a result to keep, so that it keeps no frame in memory."""
        plan = copy.copy(self)
        plan.splits = plan.pipes = []
        return plan

    def rereadable(self) -> "Plan":
        """Give a copy whose pipes are temporary files, which last as long as this plan."""
        plan, cleanup = copy.copy(self), ExitStack()
        weakref.finalize(self, cleanup.close)
        plan.pipes = [_copied(pipe, cleanup) for pipe in self.pipes]
        return plan

    def start(self, query: Query) -> list[bytes]:
        """Read the first records of text, whatever the seed and the split size.

        A condition drops no record here, but the folders that it rules out are not read.
        Any pipes must be `rereadable`.
        """
        pieces = sorted(self.splits + self.pipes, key=lambda split: split.key)
        files = [FileSplit(s.source, s.file) for s in pieces if s.index == 0][:_START_FILES]
        return [item for file in files for item in _top(file, query, _START_BYTES // len(files))]


def _top(file: FileSplit, query: Query, size: int) -> Iterator[bytes]:
    """Yield the records of a text file until they have so many bytes."""
    cleanup, reader, _ = open_reader(file, query)
    with cleanup:
        for batch in reader.read() if reader and reader.layout else ():
            for item in cast("Sequence[bytes]", batch.hold(np.arange(batch.size))):
                yield item
                if (size := size - len(item)) <= 0:
                    return


def _chooser(request: Request) -> tables.Choose | None:
    """Give the way to draw a table's rows from its log's counts, if the sample is a plain one."""
    k = request.design.size.number
    if request.drawn_by or k is None or k > _MOST_CHOSEN:
        return None
    return partial(_choose, request.design, k)


def _choose(design: Design, k: int, table: int, count: int) -> tuple[Ints, Ints]:
    """Give the numbers and the draws of the best k of a table's `count` rows."""
    return smallest.best(design.stream("table", table), count, k)


def _lines_by_folder(pieces: list[FileSplit], request: Request) -> list[FileSplit] | None:
    """Keep the splits that match, if they are plain lines and the condition names only folders.

    Otherwise give None. The scan must not be told of such a condition, since it would read a file
    as a table to find a column.
    """
    condition, format = request.where, request.reading.format
    if condition is None or request.uses_columns:
        return None
    names = [name for split in pieces[:1] for name, _ in split.source.folders]
    found = {name: match_column(name, names, "the folders") for name in condition.columns}
    is_told = format is not None and not formats.FORMATS[format].has_columns
    if None in found.values():
        if is_told and pieces:
            raise InputError("plain text has no columns, so --where can name only its folders'")
        return None
    guess = guess_layout(pieces, dataclasses.replace(request, is_filtered=True).query)
    if not is_told and (guess is None or formats.FORMATS[guess.format].has_columns):
        return None
    columns = {name: _folder_values(pieces, names[index or 0]) for name, index in found.items()}
    try:
        matches = condition.matches(columns, len(pieces), untyped=columns)
    except RecordError as error:
        raise InputError(f"{pieces[error.index].source.name}: {error.problem}") from None
    return [*compress(pieces, matches)]


def _folder_values(pieces: list[FileSplit], folder: str) -> "pa.Array":
    """Give each split's value of a folder column, or null if its path has no such folder."""
    import pyarrow as pa

    return pa.array([dict(split.source.folders).get(folder) for split in pieces], pa.string())


def _pruned(pieces: list[FileSplit], request: Request) -> list[FileSplit]:
    """Drop the files whose folders rule them out. One split always stays, to give the columns."""
    if request.condition is None or not any(split.source.folders for split in pieces):
        return pieces
    # A file's own column wins over a folder's, and the first file speaks for all. Where the records
    # name their own fields, as in JSON, each file is left for the scan to judge.
    cleanup, reader, _ = open_reader(pieces[0], request.query)
    with cleanup:
        folders = (
            reader.fields.folders if reader and reader.layout and reader.layout.columns else {}
        )
    bounds = {}
    for name, folder in folders.items():
        known = np.array([folder in dict(split.source.folders) for split in pieces])
        bounds[name] = where.Bounds.exactly(_folder_values(pieces, folder), True, known)
    may, _ = request.condition.verdicts(bounds, len(pieces))
    return [*compress(pieces, may)] or pieces[:1]


def _copied(pipe: FileSplit, cleanup: ExitStack) -> FileSplit:
    """Copy a pipe or a frame to where it can be read again."""
    source = pipe.source
    copied = (
        source.spilled(cleanup) if isinstance(source, Frame) else storage.copied(source, cleanup)
    )
    return dataclasses.replace(pipe, source=copied)


def _described(source: Source) -> dict[str, object]:
    """Give a file's entry among the summary's inputs."""
    version = source.version.partition(":")[2] or None  # A time, or a store's tag.
    return {"path": storage.shown(source.path), "size": source.size, "version": version}
