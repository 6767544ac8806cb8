"""The pass in which workers write the records, so that no process holds them.

There are two ways. `ByCuts` scans the input again, and sends each record to the part that its draw
falls in. `ByPlaces` reads only the splits that hold a chosen record. Either way, what was read is
checked against what the earlier pass found.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from shardsample.files import formats, splits
from shardsample.files.commit import output
from shardsample.files.commit.destination import PART, Destination, Outlet
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Batch, Layout, Reader, Record
from shardsample.files.formats.query import Query
from shardsample.files.run.plan import Plan
from shardsample.files.run.report import Report, sort_key
from shardsample.files.run.request import Request
from shardsample.files.run.scan import Progress, Scan, unheeded
from shardsample.files.run.select import CHANGED, Added, Places, Selection, Wanted, fetch
from shardsample.files.splits import FileSplit
from shardsample.tallies.counts import Groups, Ints, Key, Offer, grown
from shardsample.tallies.cuts import Cuts
from shardsample.tallies.units import Units

if TYPE_CHECKING:
    import pyarrow as pa

_TASKS = 4  # There are at least so many. It is the same on every engine, and so are the files.
_MOST_UNITS = 5_000_000  # A stable split needs no count of its units, so it gives up above this.


class Written(NamedTuple):
    """The outcome of a run whose tasks have all written their files. `to.complete` remains."""

    report: Report
    notes: list[str]
    to: Destination
    files: list[str]


class Target(NamedTuple):
    """What every task is told: what was asked for, where to write, and the input's layout."""

    request: Request
    to: Destination
    layout: Layout | None
    converted: Layout | None = None  # If text becomes typed rows, this has the output's types.

    def shaped(self) -> Layout | None:
        """Give the layout of the output, with its chosen and added columns."""
        columns, added = self.request.columns, self.request.added
        return self.converted or (self.layout and self.layout.shaped(columns, added))

    @property
    def query(self) -> Query:
        """What a format is asked for, when its records are to be written."""
        is_converted = self.converted is not None
        return dataclasses.replace(self.request.query, whole=True, is_converted=is_converted)


class Task(NamedTuple):
    """The splits that go into one file of each part, which is named by `number`."""

    number: int
    splits: list[FileSplit]
    names: Mapping[int, str]  # For `ByCuts`, the name of each split's file, by its number.
    picks: Sequence[tuple[Wanted, Added]]  # For `ByPlaces`, the chosen records of each split.


class Outlets:
    """The files of one task, each opened when its first record comes. `cleanup` discards them."""

    # This names the line of a record that does not fit. Whoever takes the records may set it.
    locating: Callable[[], AbstractContextManager[None]] = nullcontext

    def __init__(self, target: Target, task: int) -> None:
        self._target, self._task, self._shaped = target, task, target.shaped()
        self._open: dict[int, Outlet] = {}
        self.cleanup = ExitStack()

    def write(self, part: int, items: Sequence[Record], added: Added) -> None:
        """Write these records to a part, with their values of the added columns."""
        request, layout = self._target.request, self._target.layout
        assert layout is not None
        with self.locating():
            self.open(part).write(layout.shape(items, request.columns, added))

    def open(self, part: int) -> Outlet:
        """Give the part's file, which is opened if need be."""
        if part not in self._open:
            self._open[part] = self._target.to.open(part, self._task, self._shaped, self.cleanup)
        return self._open[part]

    def commit(self, others: Mapping[str, bytes] | None = None) -> list[str]:
        """Put the files in place and give their paths. Single files take `others` with them."""
        to = self._target.to
        for part in range(0 if to.is_folder else len(to.paths)):
            self.open(part)
        to.commit(self._open.values(), others or {})
        return [outlet.path for outlet in self._open.values()]


class Writing(ABC):
    """A way to write. It claims the destination, lays out the tasks, and concludes the run."""

    start: "Callable[[], Routed | Picked]"

    def __init__(
        self,
        plan: Plan,
        to: Destination,
        layout: Layout | None,
        picks: Mapping[tuple[int, int], tuple[Wanted, Added]] | None = None,
    ) -> None:
        """`picks` has the chosen records by their splits' keys. Without it, all splits are read."""
        self.target = Target(plan.request.guided_by(layout), to, layout)
        # Whatever can be refused is refused before a folder is touched.
        self._format = to.format_for(layout.format if layout else None)
        self._decoding_notes: list[str] = []
        if layout:
            layout.audit([], [], plan.request.query)
            output.check_types(to.pattern, self._format, plan.request.reading.types)
            output.check_format(to.pattern, to.format, self._format, self.target.shaped())
            if (
                formats.FORMATS[self._format].is_typed
                and not formats.FORMATS[layout.format].is_typed
            ):
                self._settle_types(plan, layout)
        to.claim()

        files, pipes, self.size = plan.splits, plan.pipes, plan.size
        if picks is not None:
            hit, piped = [wanted.split for wanted, _ in picks.values()], {p.file for p in pipes}
            files = [split for split in hit if split.file not in piped]
            pipes = [split for split in hit if split.file in piped]
            self.size = sum(split.size for split in hit)
        if to.is_folder:  # The copies of pipes are on this machine alone.
            shared, own = splits.tasks(files, _TASKS, only_counted=False), [[p] for p in pipes]
        else:  # This process writes a single file.
            shared, own = [], [sorted(files + pipes, key=lambda split: split.key)]
        tasks = [
            Task(
                number,
                some,
                {} if picks else {split.file: plan.names[split.file] for split in some},
                [picks[split.key] for split in some] if picks else (),
            )
            for number, some in enumerate(shared + own)
        ]
        self.tasks, self.own = tasks[: len(shared)], tasks[len(shared) :]

    @abstractmethod
    def finish(self, result: Any, /) -> Written:
        """Check the merged result of all the tasks, and report on it."""

    def _settle_types(self, plan: Plan, layout: Layout) -> None:
        """Decide once, from the start of the input, the types that every task gives its text."""
        request, start = self.target.request, plan.start(self.target.request.query)
        blanks = {name: [kind()] * len(start) for name, kind in request.added.items()}
        converted = layout.shaped(request.columns, request.added).with_types(
            request.reading.types, layout.shape(start, request.columns, blanks)
        )
        self.target = self.target._replace(converted=converted)
        self._decoding_notes = layout.decoding_notes(start)

    def _written(self, report: Report, notes: list[str], files: list[str]) -> Written:
        """Add the notes on the output, and give each part that has no rows a file of columns."""
        request, to, layout = report.request, self.target.to, self.target.layout
        if layout:
            notes = [*notes, *self._decoding_notes, *layout.audit([], report.keys, request.query)]
            notes += layout.column_notes(request.columns, ()) if request.columns else []
        if to.is_folder:
            outlets = Outlets(self.target, 0)
            with outlets.cleanup:
                for part in (part for part, rows in enumerate(report.rows) if not any(rows)):
                    outlets.open(part)
                files = [*files, *outlets.commit()]
        notes = [*notes, *report.notes(), *to.notes(self._format, self.target.shaped())]
        return Written(report, [*dict.fromkeys(notes)], to, files)


class ByPlaces(Writing):
    """Write the records whose places were held."""

    def __init__(
        self, plan: Plan, to: Destination, selection: Selection, notes: Sequence[str]
    ) -> None:
        added = selection.added(plan.names)
        picks = {
            wanted.split.key: (wanted, _at(added, wanted.slots))
            for wanted in selection.wanted(selection.chosen)
        }
        super().__init__(plan, to, selection.layout, picks)
        self.start = partial(Picked, self.target)
        self._report = selection.report(plan.inputs, plan.snapshots)
        self._notes = [*notes, *selection.notes]

    def finish(self, picked: "Picked") -> Written:
        return self._written(self._report, self._notes, picked.files)


class Picked:
    """The files that a worker has written for `ByPlaces`."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self.files: list[str] = []

    def add(self, task: Task, progress: Progress = unheeded) -> Self:
        outlets = Outlets(self._target, task.number)
        with outlets.cleanup:
            for wanted, added in task.picks:
                fetch(wanted, self._target.query, partial(_write_found, outlets, added))
                progress(wanted.split.size)
            self.files += outlets.commit()
        return self

    def merge(self, other: Self) -> Self:
        self.files += other.files
        return self


def _write_found(
    outlets: Outlets, added: Added, at: slice, items: Sequence[Record], deleted: Ints
) -> None:
    """Write a run of fetched records. A row's number in its file counts the deleted rows too."""
    own = {name: values[at] for name, values in added.items()}
    if "source_row" in own:
        own["source_row"] = np.add(own["source_row"], deleted)
    outlets.write(0, items, own)


def _at(added: Added, slots: Ints) -> Added:
    """Give the added columns of the records in these slots."""
    return {
        name: [values[slot] for slot in slots.tolist()]
        if isinstance(values, list)
        else values[slots]
        for name, values in added.items()
    }


class ByCuts(Writing):
    """Scan the input again, and write each record to the part that its draw falls in."""

    def __init__(self, plan: Plan, to: Destination, scan: Scan[Groups], cuts: Cuts) -> None:
        """`scan` is the pass that found the cuts."""
        super().__init__(plan, to, scan.layout)
        self._plan, self._cuts, self._notes = plan, cuts, [*plan.notes, *scan.file_notes()]
        self._seen = _seen_by_key(scan.tally)
        places = Places(scan.stretches) if "source_row" in plan.request.add else None
        conclude = None if to.is_folder else self._conclude
        self.start = partial(Routed, self.target, cuts, places, conclude)

    def finish(self, routed: "Routed") -> Written:
        router, allotment = routed.tally, self._cuts.allotment
        keys = [*router.numbers]
        order = sorted(range(len(keys)), key=lambda group: sort_key(keys[group]))
        notes, units = self._notes, router.units_by_part()
        if allotment:  # Stable cuts have none, and promise no sizes.
            sizes, by_unit = allotment.sizes[:, router.own], router.design.draws.by_unit
            if _seen_by_key(router) != self._seen or not (by_unit or (router.rows == sizes).all()):
                raise InputError(CHANGED)
            notes, units = [*notes, *allotment.notes], sizes[:, order] if by_unit else None
        report = Report(
            self._plan.request,
            [keys[group] for group in order],
            router.seen[order].tolist(),
            router.rows[:, order].tolist(),
            None if units is None else units.tolist(),
            inputs=self._plan.inputs,
            snapshots=self._plan.snapshots,
        )
        return self._written(report, [*notes, *routed.file_notes()], routed.files)

    def _conclude(self, routed: "Routed") -> Mapping[str, bytes]:
        """Make the last checks, and the run's other files, before any single file is replaced."""
        report, describe = self.finish(routed).report, self.target.to.describe
        return describe(report) if describe else {}


def _seen_by_key(groups: Groups) -> dict[Key, int]:
    """Give each group's count of records."""
    return dict(zip(groups.numbers, groups.seen.tolist(), strict=True))


class Router(Groups):
    """A tally that writes each record to its part, and counts what each part got of each group."""

    takes_counts = False
    outlets: Outlets | None = None  # Those of the task that is being done.

    def __init__(self, target: Target, cuts: Cuts) -> None:
        design, self._add, self._cuts = target.request.design, target.request.add, cuts
        super().__init__(design)
        self._numbers = {key: number for number, key in enumerate(cuts.keys)}
        self._weights = cuts.weights(design) if "sample_weight" in self._add else None
        self.own = np.zeros(0, np.int64)  # Each group's number in the cuts.
        self.rows = np.zeros((len(target.to.paths), 0), np.int64)
        self.units = Units(design) if design.stable and design.draws.by_unit else None

    def add(self, offer: Offer) -> None:
        assert self.outlets is not None
        super().add(offer)
        groups = self.own[offer.groups]
        parts = self._cuts.parts(groups, offer)
        for part, counts in enumerate(self.rows):
            if len(index := (parts == part).nonzero()[0]):
                self.count(counts, offer.groups[index])
                items, added = offer.records(index)
                if self._weights is not None:
                    added["sample_weight"] = self._weights[part, groups[index]]
                self.outlets.write(part, items, {name: added[name] for name in self._add})
        if self.units:
            self.units.number([()])
            self.units.add(offer)
            self._drop_units_if_many()

    def merge(self, other: Self) -> Ints:
        numbers = super().merge(other)
        self.rows[:, numbers] += other.rows
        if self.units and other.units:
            self.units.merge(other.units)
            self._drop_units_if_many()
        else:
            self.units = None
        return numbers

    def units_by_part(self) -> Ints | None:
        """Count each part's units, if the cuts are stable and the units were not too many."""
        if self.units is None:
            return None
        draws, groups = self.units.distinct()
        if len(draws) > _MOST_UNITS:
            return None
        offer = Offer(groups, draws, None, 0, np.zeros_like, np.zeros_like)
        counts = np.bincount(self._cuts.parts(groups, offer), minlength=len(self.rows))
        return np.tile(counts[: len(self.rows), None], len(self.numbers))  # One group, or none.

    def _drop_units_if_many(self) -> None:
        if self.units and self.units.held() > _MOST_UNITS:
            self.units = None

    def _start(self, keys: list[Key]) -> None:
        super()._start(keys)
        if not all(key in self._numbers for key in keys):
            raise InputError(CHANGED)
        self.own = grown(self.own, len(keys), [self._numbers[key] for key in keys])
        self.rows = grown(self.rows, len(keys))


class Routed(Scan[Router]):
    """The files that a worker has written for `ByCuts`, and its counts of their records."""

    can_undo = False

    def __init__(
        self,
        target: Target,
        cuts: Cuts,
        places: Places | None,
        conclude: Callable[["Routed"], Mapping[str, bytes]] | None,
    ) -> None:
        """If one task writes everything, `conclude` checks its result and gives any summary."""
        super().__init__(target.request, partial(Router, target, cuts))
        self._target, self._places, self._conclude = target, places, conclude
        self.query = target.query
        self.files: list[str] = []

    def add(self, task: Task, progress: Progress = unheeded) -> Self:  # type: ignore[override]
        self._names = task.names
        self.tally.outlets = outlets = Outlets(self._target, task.number)
        with outlets.cleanup:
            super().add(task.splits, progress)
            self.files += outlets.commit(self._conclude(self) if self._conclude else None)
        self.tally.outlets = None  # Open files cannot be pickled.
        return self

    def merge(self, other: Self) -> Self:  # type: ignore[override]
        self.files += other.files
        return super().merge(other)

    def _records(
        self, split: FileSplit, reader: Reader, batch: Batch, index: Ints
    ) -> tuple[Sequence[Record], Added]:
        """Give the records to write now, with the added columns that say where they came from."""
        assert self.tally.outlets is not None
        self.tally.outlets.locating = partial(batch.locating, index)
        added: Added = {}
        if "source_file" in self.request.add:
            added["source_file"] = [self._names[split.file]] * len(index)
        if self._places:
            first = self._places.first(reader.origin)
            added["source_row"] = first + reader.file_rows(batch.first + index)
        return batch.take(index), added


class Tables(Destination):
    """A destination in memory, for the split of a frame. Each part becomes an Arrow table."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(PART, tuple(map(str, range(len(names)))))
        self._parts: dict[int, _TableOutlet] = {}

    def tables(self, request: Request) -> "list[pa.Table]":
        """Give the parts, in order. The request, with its seed, says whether to shuffle each."""
        import pyarrow as pa

        parts = [pa.concat_tables(self._parts[number].tables) for number in sorted(self._parts)]
        if request.shuffle:
            return [part.take(request.random_order(len(part), n)) for n, part in enumerate(parts)]
        return parts

    def open(self, part: int, task: int, layout: Layout | None, cleanup: ExitStack) -> Any:
        assert layout is not None
        return self._parts.setdefault(part, _TableOutlet(layout))

    def commit(self, outlets: Iterable[object], others: object) -> None:
        """Do nothing, since no file was written."""


class _TableOutlet:
    """It takes the place of an `Outlet`, and keeps what is written to it."""

    path = ""

    def __init__(self, layout: Layout) -> None:
        self._layout, self.tables = layout, [layout.table([])]

    def write(self, items: Sequence[Record]) -> None:
        self.tables.append(self._layout.table(items))
