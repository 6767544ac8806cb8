"""From a record's place in a scan to its file and its row there.

A split of text cannot know how many records come before it until the others have been read.

The only loop over records: filter them, give them their draws, and hand them to a tally.
"""

import dataclasses
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from shardsample.core.checks import MAX_COUNT
from shardsample.core.draws import derive
from shardsample.core.priorities import DrawStream
from shardsample.files import storage, where
from shardsample.files.errors import InputError, RecordError
from shardsample.files.formats.interface import Batch, Layout, Origin, Reader
from shardsample.files.readers import open_reader
from shardsample.files.run.request import Request
from shardsample.files.splits import FileSplit
from shardsample.tallies import smallest
from shardsample.tallies.counts import Groups, Ints, Offer, TallyError
from shardsample.tallies.strata import Strata


class Places:
    """`runs` has (the origin's file, its position, the file's number, how many records)."""

    def __init__(self, runs: Iterable[tuple[int, int, int, int]]) -> None:
        self.runs = sorted(runs)

    def first(self, origin: Origin) -> int:
        """The row of the first record that is counted from this origin."""
        return self._firsts[origin.file, origin.position][1]

    def of(self, files: Ints, positions: Ints) -> tuple[Ints, Ints]:
        """The files' numbers and the rows of these records, which are in input order."""
        numbers, rows = np.zeros_like(files), np.zeros_like(files)
        for (file, start), (number, first) in self._firsts.items():
            low, high = np.searchsorted(files, [file, file + 1])
            low += np.searchsorted(positions[low:high], start)  # A later run claims its own again.
            numbers[low:high], rows[low:high] = number, positions[low:high] - start + first
        return numbers, rows

    @cached_property
    def _firsts(self) -> dict[tuple[int, int], tuple[int, int]]:
        firsts: dict[tuple[int, int], tuple[int, int]] = {}
        totals: dict[int, int] = {}
        for file, start, number, count in self.runs:
            firsts.setdefault((file, start), (number, totals.get(number, 0)))
            totals[number] = totals.get(number, 0) + count
        return firsts


Progress = Callable[[int], None]  # It is told of input bytes as they are done.
T = TypeVar("T", bound=Groups)


class Scan(Generic[T]):
    """What some splits hold. Workers fill scans, and scans merge in any order."""

    can_undo = True  # Whether what was handed to a tally can be thrown away with it.

    def __init__(self, request: Request, empty: Callable[[], T]) -> None:
        self.request, self.query, self._empty = request, request.query, empty
        self.tally = empty()
        self.layout: Layout | None = None
        self.notes: dict[str, tuple[int, str]] = {}  # Each note, and the first file it is about.
        self.runs: list[tuple[int, int, int, int]] = []  # For `Places`.

    def add(self, splits: Sequence[FileSplit], progress: Progress = lambda _: None) -> Self:
        # Once a large block has been freed, glibc stops giving the scan's scratch arrays back to
        # the system after every use, which would cost more than the scan itself.
        np.empty(24 << 20, np.uint8)
        opened = storage.overlapped(
            lambda split: open_reader(split, self._query_for(split)),
            splits,
            lambda split: split.source.path,
        )
        with closing(opened) as readers:
            for split, (stack, reader, tell) in zip(splits, readers, strict=True):
                meter = _Meter(tell, split, progress)
                with stack:
                    if reader is not None:
                        self._add(split, reader, meter.tick)
                meter.advance_to(split.stop - split.start)
        return self

    def merge(self, other: "Scan[T]") -> Self:
        """`other` is unchanged."""
        if other.layout is not None:
            self.layout = other.layout.unify(self.layout)
        try:
            self.tally.merge(other.tally)
        except TallyError as error:
            raise InputError(f"the inputs: {error}") from None
        for note, file in other.notes.items():
            self._note(note, file)
        self.runs += other.runs
        return self

    def _query_for(self, split: FileSplit) -> Any:
        if getattr(split.source, "matches", False):  # Then its file may not even need opening.
            return dataclasses.replace(self.query, named=self.request.drawn_by)
        return self.query

    def _add(self, split: FileSplit, reader: Reader, tick: Callable[[], None]) -> None:
        if reader.layout is not None:
            self.layout = reader.layout.unify(self.layout)
            try:
                count = self._read(split, reader, tick)
            except TallyError as error:
                raise InputError(f"{split.source.name}: {error}") from None
            self.runs.append((reader.origin.file, reader.origin.position, split.file, count))
            if split.source.size is None:  # If there was no file to guess from, a pipe decides.
                guess = self.request.guided_by(self.layout).guess
                self.query = dataclasses.replace(self.query, guess=guess)
        for note in reader.notes:
            self._note(note, (split.file, split.source.name))

    def _read(self, split: FileSplit, reader: Reader, tick: Callable[[], None]) -> int:
        """Returns how many records the reader went past."""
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
        if reader.is_passing and isinstance(trial, Strata):  # Its rows cannot be fetched later.
            held = trial.held()
            if len(order := np.argsort(held.position)):
                held.item[order] = np.fromiter(reader.fetch(held.position[order]), object)
        self.tally.merge(trial)

    def _cut(self, split: FileSplit, reader: Reader, batch: Batch) -> Callable[[Ints], Any]:
        """What a tally gets for the records that it asks for."""
        return batch.cut

    def _feed(self, tally: T, split: FileSplit, reader: Reader, tick: Callable[[], None]) -> int:
        request, (file, piece, position) = self.request, reader.origin
        skipped, sure = self._verdicts(split, reader)
        if request.drawn_by:
            from shardsample.files.run.converter import Converter

            converter = Converter(request, reader.fields, split.source.name)
        elif sure is None and tally.takes_counts and (counted := reader.counted()):
            if counted.size:
                tally.add_count(counted.size, self._bands(split, counted, file), file, counted.cut)
            return counted.size
        stream, end = None, 0
        for batch in reader.read(skipped):
            keys = amounts = draws = index = None
            try:
                is_tested = sure is not None and batch.chunk not in sure
                columns = batch.columns() if is_tested or request.drawn_by else {}
                if is_tested:
                    index = self._matching(columns, batch, reader, split)
                if request.drawn_by and (index is None or len(index)):
                    keys, amounts, draws = converter.convert(columns, index)
            except RecordError as error:
                raise batch.error(int(_within(index, error.index)), error.problem) from None
            if index is None or len(index):
                if draws is None:
                    if stream is None or stream.taken != batch.first:
                        stream = DrawStream(derive("file", request.seed, file, piece), batch.first)
                    draws = stream.take(batch.size)[slice(None) if index is None else index]
                numbers = tally.number([()] if keys is None else keys[1])
                groups = np.broadcast_to(numbers, len(draws)) if keys is None else numbers[keys[0]]
                positions = partial(_of, partial(np.add, position + batch.first), index)
                cut = partial(_of, self._cut(split, reader, batch), index)
                tally.add(Offer(groups, draws, amounts, file, positions, cut))
            end = batch.first + batch.size
            tick()
        return end

    def _bands(self, split: FileSplit, counted: Batch, file: int) -> Iterator[smallest.Band]:
        if (hits := getattr(split.source, "hits", None)) is None:
            return smallest.bands(derive("count", self.request.seed, file), counted.size)
        positions, draws = np.array(hits, np.int64).reshape(-1, 2).T
        return iter([smallest.Band(positions, draws, MAX_COUNT)])

    def _verdicts(self, split: FileSplit, reader: Reader) -> tuple[set[int], Container[int] | None]:
        """The chunks where no record matches, and those where all do: None if that is all."""
        condition = self.request.condition
        if condition is None or getattr(split.source, "matches", False):
            return set(), None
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
        return skipped, None if must.all() else sure

    def _matching(
        self, columns: Mapping[str, Any], batch: Batch, reader: Reader, split: FileSplit
    ) -> Ints:
        condition, fields = self.request.condition, reader.fields
        assert condition is not None
        untyped = fields.folders if fields.is_typed else condition.columns
        try:
            return condition.matches(columns, batch.size, untyped, fields.decimal_comma).nonzero()[
                0
            ]
        except InputError as error:
            raise InputError(f"{split.source.name}: {error}") from None

    def _note(self, note: str, file: tuple[int, str]) -> None:
        self.notes[note] = min(file, self.notes.get(note, file))


def _within(matching: Ints | None, index: Any) -> Any:
    """An index into the records that match, as one into their batch."""
    return index if matching is None else matching[index]


def _of(function: Callable[[Ints], Any], matching: Ints | None, index: Ints) -> Any:
    return function(_within(matching, index))


class _Meter:
    """Turns the file's position into progress through one split."""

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
