"""The only loop over records: it filters them, gives them their draws, and hands them to a tally.

`Scan._feed` is where a record's chance is decided. Its draw is the hash of its id, or else the next
number of a stream that follows from the seed and its place. Where a file's count is all that is
needed, `_bands` draws the winners from that. The tally does the rest.
"""

import dataclasses
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Generic, NamedTuple, Self, TypeVar

import numpy as np

from shardsample.core.checks import MAX_COUNT
from shardsample.core.priorities import DrawStream
from shardsample.files import storage, where
from shardsample.files.errors import InputError, RecordError
from shardsample.files.formats.interface import Batch, Deferred, Layout, Reader
from shardsample.files.readers import OpenSplit, open_reader
from shardsample.files.run.request import Request
from shardsample.files.splits import FileSplit
from shardsample.files.tables import DataFile
from shardsample.tallies import smallest
from shardsample.tallies.counts import Groups, Ints, Offer, TallyError
from shardsample.tallies.strata import Strata

if TYPE_CHECKING:
    import pyarrow as pa


Progress = Callable[[int], None]  # It is told of input bytes as they are done.
R = TypeVar("R")
T = TypeVar("T", bound=Groups)


def unheeded(count: int) -> None:
    """Take no notice of progress."""


class Stretch(NamedTuple):
    """The records that one reader went past. From these, `Places` works out the rows' numbers."""

    origin_file: int
    origin_position: int
    file: int  # Its number among the inputs. In Avro, each split has an origin file of its own.
    records: int


class ChunkVerdicts(NamedTuple):
    """What the condition says of a file's chunks before they are read."""

    skipped: Container[int] = ()  # No record of these matches.
    sure: Container[int] | None = None  # Every record of these matches. None stands for all chunks.


class Scan(Generic[T]):
    """A tally of some splits, with their layout. Workers fill scans, which merge in any order."""

    can_undo = True  # Whether what was handed to a tally can be thrown away with it.

    def __init__(self, request: Request, empty: Callable[[], T], defers: bool = False) -> None:
        """`empty` makes a tally. With `defers`, it holds a record's split, and not the record."""
        self.request, self.query, self._empty, self._defers = request, request.query, empty, defers
        self.tally = empty()
        self.layout: Layout | None = None
        self.stretches: list[Stretch] = []
        # For each note, this has the number and the name of the first file that it is about.
        self._notes: dict[str, tuple[int, str]] = {}

    def add(self, splits: Sequence[FileSplit], progress: Progress = unheeded) -> Self:
        """Read these splits into the tally."""
        # Once a large block has been freed, glibc stops giving the scan's scratch arrays back to
        # the system after every use, which would cost more than the scan itself.
        np.empty(24 << 20, np.uint8)
        with closing(storage.overlapped(self._open, splits, lambda s: s.source.path)) as opened:
            for split, (cleanup, reader, tell) in zip(splits, opened, strict=True):
                meter = _Meter(tell, split, progress)
                with cleanup:
                    if reader is not None:
                        self._add(split, reader, meter.tick)
                meter.advance_to(split.size)
        return self

    def merge(self, other: "Scan[T]") -> Self:
        """Take in another scan, which is unchanged."""
        if other.layout is not None:
            self.layout = other.layout.unify(self.layout)
        try:
            self.tally.merge(other.tally)
        except TallyError as error:
            raise InputError(f"the inputs: {error}") from None
        for note, file in other._notes.items():
            self._note(note, file)
        self.stretches += other.stretches
        return self

    def file_notes(self) -> list[str]:
        """Give the readers' warnings, each with the first file that it came from."""
        return [f"{name}: {note}" for note, (_, name) in sorted(self._notes.items())]

    def _open(self, split: FileSplit) -> OpenSplit:
        query = self.query
        if _is_all_matching(split):  # Then its file may not even need opening.
            query = dataclasses.replace(query, named=self.request.drawn_by)
        return open_reader(split, query)

    def _add(self, split: FileSplit, reader: Reader, tick: Callable[[], None]) -> None:
        """Take in one split: its layout, its records and its notes."""
        if reader.layout is not None:
            self.layout = reader.layout.unify(self.layout)
            try:
                count = self._read(split, reader, tick)
            except TallyError as error:
                raise InputError(f"{split.source.name}: {error}") from None
            origin = reader.origin
            self.stretches.append(Stretch(origin.file, origin.position, split.file, count))
            if split.source.size is None:  # If there was no file to guess from, a pipe decides.
                guess = self.request.guided_by(self.layout).guess
                self.query = dataclasses.replace(self.query, guess=guess)
        for note in reader.notes:
            self._note(note, (split.file, split.source.name))

    def _read(self, split: FileSplit, reader: Reader, tick: Callable[[], None]) -> int:
        """Feed the tally, by way of a trial if the reader's shortcut may turn out to be wrong."""
        if self.can_undo and (reader.is_passing or reader.assume()):
            trial = self._empty()
            try:
                count = self._feed(trial, split, reader, tick)
            except (InputError, TallyError):
                if reader.confirm():
                    raise
            else:
                if reader.confirm():
                    self._keep(trial, reader)
                    return count
        return self._feed(self.tally, split, reader, tick)

    def _keep(self, trial: T, reader: Reader) -> None:
        """Take in a trial. The rows of a temporary copy are fetched now, while it is there."""
        if reader.is_passing and isinstance(trial, Strata) and not self._defers:
            held = trial.held()
            if len(order := np.argsort(held.position)):
                held.item[order] = np.fromiter(reader.fetch(held.position[order]), object)
        self.tally.merge(trial)

    def _records(self, split: FileSplit, reader: Reader, batch: Batch, index: Ints) -> object:
        """Give what the tally gets for the records of a batch that it asks for."""
        return Deferred(split) if self._defers else batch.hold(index)

    def _feed(self, tally: T, split: FileSplit, reader: Reader, tick: Callable[[], None]) -> int:
        """Offer the tally each batch's matching records. Give how many the reader went past."""
        request, (file, piece, position) = self.request, reader.origin
        skipped, sure = self._verdicts(split, reader)
        if request.drawn_by:
            from shardsample.files.run.converter import Converter

            converter = Converter(request, reader.fields, split.source.name)
        elif sure is None and tally.takes_counts and (counted := reader.counted()):
            if counted.size:  # No column is needed, so the draws come from the count alone.
                tally.add_count(counted.size, self._bands(split, counted, file), file, counted.hold)
            return counted.size
        stream, end = None, 0
        for batch in reader.read(skipped):
            # `index` has the records that match, or is None if all do. The other three stay None
            # unless the design names their columns.
            keys = amounts = draws = index = None
            try:
                is_tested = sure is not None and batch.chunk not in sure
                columns = batch.columns() if is_tested or request.drawn_by else {}
                if is_tested:
                    index = self._matching(columns, batch, reader, split)
                if request.drawn_by and (index is None or len(index)):
                    keys, amounts, draws = converter.convert(columns, index)
            except RecordError as error:
                at = error.index if index is None else int(index[error.index])
                raise batch.error(at, error.problem) from None
            if index is None or len(index):
                if draws is None:  # A record's draw follows its place, whichever others match.
                    if stream is None or stream.taken != batch.first:
                        stream = DrawStream(request.design.stream("file", file, piece), batch.first)
                    draws = stream.take(batch.size)[slice(None) if index is None else index]
                if keys is None:
                    groups = np.broadcast_to(tally.number([()]), len(draws))
                else:
                    codes, distinct = keys
                    groups = tally.number(distinct)[codes]
                positions = partial(_of, partial(np.add, position + batch.first), index)
                records = partial(_of, partial(self._records, split, reader, batch), index)
                tally.add(Offer(groups, draws, amounts, file, positions, records))
            end = batch.first + batch.size
            tick()
        return end

    def _bands(self, split: FileSplit, counted: Batch, file: int) -> Iterator[smallest.Band]:
        """Give the best draws of a file that is only counted. A table's log may have drawn them."""
        source = split.source
        if not isinstance(source, DataFile) or source.hits is None:
            return smallest.bands(self.request.design.stream("count", file), counted.size)
        positions, draws = np.array(source.hits, np.int64).reshape(-1, 2).T
        return iter([smallest.Band(positions, draws, MAX_COUNT)])

    def _verdicts(self, split: FileSplit, reader: Reader) -> ChunkVerdicts:
        """Judge the file's chunks by their bounds, and by the values that its folders give."""
        condition = self.request.condition
        if condition is None or _is_all_matching(split):
            return ChunkVerdicts()
        import pyarrow as pa

        ordered: set[str] = set()
        if (schema := reader.arrow_schema()) is not None:
            ordered = condition.check_schema(schema, reader.fields.paths)
        count, bounds = reader.bounds([name for name in condition.columns if name not in ordered])
        constants = {
            name: where.Bounds.exactly(pa.array([value] * count, pa.string()), untyped=True)
            for name, value in reader.fields.constants.items()
        }
        may, must = condition.verdicts({**bounds, **constants}, count)
        skipped, sure = ({*np.flatnonzero(mask).tolist()} for mask in (~may, must))
        return ChunkVerdicts(skipped, None if must.all() else sure)

    def _matching(
        self, columns: Mapping[str, "pa.Array"], batch: Batch, reader: Reader, split: FileSplit
    ) -> Ints:
        """Give the indexes of the batch's records for which the condition holds."""
        condition, fields = self.request.condition, reader.fields
        assert condition is not None
        untyped = fields.folders if fields.is_typed else condition.columns
        try:
            matches = condition.matches(columns, batch.size, untyped, fields.decimal_comma)
        except InputError as error:
            raise InputError(f"{split.source.name}: {error}") from None
        return np.flatnonzero(matches)

    def _note(self, note: str, file: tuple[int, str]) -> None:
        self._notes[note] = min(file, self._notes.get(note, file))


class LayoutScan(Scan[Groups]):
    """A scan that finds the files' layouts, and reads no record."""

    def _read(self, split: FileSplit, reader: Reader, tick: Callable[[], None]) -> int:
        return 0


def _is_all_matching(split: FileSplit) -> bool:
    """Say whether a table's log proves that the condition holds for all the split's rows."""
    return isinstance(split.source, DataFile) and split.source.matches


def _of(function: Callable[[Ints], R], matching: Ints | None, index: Ints) -> R:
    """Call a function of a batch's indexes with an index into its matching records."""
    return function(index if matching is None else matching[index])


class _Meter:
    """It turns the file's position into progress through one split."""

    def __init__(self, tell: Callable[[], int], split: FileSplit, progress: Progress) -> None:
        self._tell, self._split, self._progress = tell, split, progress
        self._done = self._ticks = 0

    def tick(self) -> None:
        self._ticks += 1
        if self._ticks % 32 == 0:
            self.advance_to(min(self._tell(), self._split.stop) - self._split.start)

    def advance_to(self, done: int) -> None:
        self._progress(max(0, done - self._done))
        self._done = max(done, self._done)
