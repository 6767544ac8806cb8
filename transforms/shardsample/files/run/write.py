"""What the two ways of writing share: the files of one task.

Writing by cuts: the input is scanned again, and each record goes to its part.

Writing by places: only the splits that hold a chosen record are read again.

Laying out the pass in which workers write, so that no process holds the records.

With cuts, the input is scanned again. If the chosen records' places were held instead, only their
splits are read. Either way, what was written is checked against what the earlier pass found.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from shardsample.files import splits
from shardsample.files.commit import output
from shardsample.files.commit.destination import PART, Destination, Outlet
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Batch, Layout, Reader
from shardsample.files.readers import open_reader
from shardsample.files.run.plan import Plan
from shardsample.files.run.report import Report, sort_key
from shardsample.files.run.request import Request
from shardsample.files.run.sample import report_of
from shardsample.files.run.scan import Places, Progress, Scan
from shardsample.files.run.select import Selection
from shardsample.files.splits import FileSplit
from shardsample.tallies.counts import Groups, Ints, Key, Offer, grown
from shardsample.tallies.cuts import Cuts
from shardsample.tallies.strata import Strata
from shardsample.tallies.units import Units

CHANGED = "the input changed between two passes, so nothing was kept; run again"


class Outlets:
    """The files of one task, each opened when its first record comes."""

    def __init__(self, request: Request, to: Destination, layout: Layout | None, task: int) -> None:
        self._request, self._to, self._layout, self._task = request, to, layout, task
        self._shaped = layout and layout.shaped(request.columns, request.added)
        self._open: dict[int, Outlet] = {}
        self.cleanup = ExitStack()

    def write(self, part: int, items: Sequence[Any], added: Mapping[str, Any]) -> None:
        assert self._layout is not None
        self.open(part).write(self._layout.shape(items, self._request.columns, added))

    def open(self, part: int) -> Outlet:
        if part not in self._open:
            self._open[part] = self._to.open(part, self._task, self._shaped, self.cleanup)
        return self._open[part]

    def commit(self, others: Mapping[str, bytes] | None = None) -> list[str]:
        """Put the files in place and give their paths. Single files take `others` with them."""
        for part in range(0 if self._to.is_folder else len(self._to.paths)):
            self.open(part)
        self._to.commit(self._open.values(), others or {})
        return [outlet.path for outlet in self._open.values()]


_MOST_UNITS = 5_000_000  # A stable split needs no count of its units, so it gives up above this.


@dataclasses.dataclass(frozen=True)
class Route:
    """What every task of the pass by cuts is told."""

    request: Request
    to: Destination
    layout: Layout | None
    cuts: Cuts
    seen: Mapping[Key, int] | None  # None for stable cuts, which need no count.
    places: Places | None  # Only if the rows' numbers are added.


class Router(Groups):
    takes_counts = False

    def __init__(self, route: Route) -> None:
        super().__init__(design := route.request.design)
        self._route, self._numbers = route, {key: n for n, key in enumerate(route.cuts.keys)}
        self.own = np.zeros(0, np.int64)  # Each group's number in the cuts.
        self._weights = route.cuts.weights(design) if "sample_weight" in route.request.add else None
        self.rows = np.zeros((len(route.to.paths), 0), np.int64)
        self.units = Units(design) if design.stable and design.draws.by_unit else None
        self.outlets: Outlets | None = None

    def add(self, offer: Offer) -> None:
        assert self.outlets is not None
        super().add(offer)
        groups = self.own[offer.groups]
        parts = self._route.cuts.parts(groups, offer)
        for part, counts in enumerate(self.rows):
            if len(index := (parts == part).nonzero()[0]):
                self.count(counts, offer.groups[index])
                items, added = offer.records(index)
                if self._weights is not None:
                    added["sample_weight"] = self._weights[part, groups[index]]
                self.outlets.write(part, items, {n: added[n] for n in self._route.request.add})
        if self.units:
            self.units.number([()])
            self.units.add(offer)
            self._drop_units_if_many()

    def merge(self, other: Self) -> Ints:
        numbers = super().merge(other)
        self.rows[:, numbers] += other.rows
        if self.units and other.units:
            self.units.merge(other.units)
        self.units = other.units and self.units
        self._drop_units_if_many()
        return numbers

    def units_by_part(self) -> Ints | None:
        """For stable cuts, unless there were too many to count."""
        if self.units:
            self.units.distinct()
            self._drop_units_if_many()
        if not self.units:
            return None
        draws, groups = self.units.distinct()
        offer = Offer(groups, draws, None, 0, np.zeros_like, np.zeros_like)
        counts = np.bincount(self._route.cuts.parts(groups, offer), minlength=len(self.rows))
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


class Routing(Scan[Router]):
    can_undo = False

    def __init__(
        self, route: Route, conclude: Callable[["Routing"], Mapping[str, bytes]] | None
    ) -> None:
        """If one task writes everything, `conclude` checks its result and gives any summary."""
        super().__init__(route.request, partial(Router, route))
        self._conclude = conclude
        self._route, self.query = route, dataclasses.replace(self.query, whole=True)
        self._names: Mapping[int, str] = {}
        self.files: list[str] = []

    def add(self, task: Any, progress: Progress = lambda _: None) -> Self:
        route, (number, pieces, self._names) = self._route, task
        self.tally.outlets = outlets = Outlets(route.request, route.to, route.layout, number)
        with outlets.cleanup:
            super().add(pieces, progress)
            self.files += outlets.commit(self._conclude(self) if self._conclude else None)
        self.tally.outlets = None
        return self

    def merge(self, other: Any) -> Self:
        self.files += other.files
        return super().merge(other)

    def check(self) -> None:
        router, cuts = self.tally, self._route.cuts
        if self._route.seen is None or cuts.allotment is None:
            return
        if dict(zip(router.numbers, router.seen.tolist(), strict=True)) != self._route.seen:
            raise InputError(CHANGED)
        if (
            not router.design.draws.by_unit
            and (router.rows != cuts.allotment.sizes[:, router.own]).any()
        ):
            raise InputError(CHANGED)

    def _cut(self, split: FileSplit, reader: Reader, batch: Batch) -> Callable[[Ints], Any]:
        def cut(index: Ints) -> tuple[Sequence[Any], dict[str, Any]]:
            added: dict[str, Any] = {}
            if "source_file" in self.request.add:
                added["source_file"] = [self._names[split.file]] * len(index)
            if places := self._route.places:
                added["source_row"] = places.first(reader.origin) + reader.file_rows(
                    batch.first + index
                )
            return batch.take(index), added

        return cut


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
                cleanup, reader, _ = open_reader(split, query)
                with cleanup:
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


_TASKS = 4  # At least. It is the same on every engine, and so are the files.


class Written(NamedTuple):
    """All the tasks are done. `to.complete(files)` remains."""

    report: Report
    notes: list[str]
    to: Destination
    files: list[str]


class Work(NamedTuple):
    """As the fields of a `Pass`."""

    start: Callable[[], Any]
    tasks: list[Any]
    size: int
    then: Callable[[Any], Written]
    own: list[Any]


class Opening(Scan[Groups]):
    """It finds the files' layouts, and reads no record."""

    def _read(self, split: FileSplit, reader: Reader, tick: Callable[[], None]) -> int:
        return 0


class Placing(Scan[Strata]):
    """It holds each record's split in place of the record."""

    def _cut(self, split: FileSplit, reader: Reader, batch: Batch) -> Callable[[Ints], Any]:
        return lambda _: split

    def _keep(self, trial: Strata, reader: Reader) -> None:
        self.tally.merge(trial)


def of_cuts(plan: Plan, to: Destination, cuts: Cuts, scan: Scan[Any], notes: list[str]) -> Work:
    request, tally = plan.request, scan.tally
    seen = cuts.allotment and dict(zip(tally.numbers, tally.seen.tolist(), strict=True))
    places = Places(scan.runs) if "source_row" in request.add else None
    route = Route(request.guided_by(scan.layout), to, scan.layout, cuts, seen, places)
    _begin(request, to, scan.layout)
    packed, own = _packed(to, plan.splits, plan.pipes)
    tasks = [
        (n, some, {s.file: plan.names[s.file] for s in some}) for n, some in enumerate(packed + own)
    ]
    then = partial(_routed, plan, route, notes)
    start = partial(Routing, route, None if to.is_folder else partial(_conclude, then))
    return Work(start, tasks[: len(packed)], plan.size, then, tasks[len(packed) :])


def _conclude(then: Callable[[Routing], Written], routing: Routing) -> Mapping[str, bytes]:
    """Make the last checks, and the run's other files, before any single file is replaced."""
    written = then(routing)
    return written.to.describe(written.report) if written.to.describe else {}


def _routed(plan: Plan, route: Route, notes: list[str], routing: Routing) -> Written:
    routing.check()
    router, cuts, keys = routing.tally, route.cuts, [*routing.tally.numbers]
    order = sorted(range(len(keys)), key=lambda group: sort_key(keys[group]))
    units = None
    if (counted := router.units_by_part()) is not None:
        units = counted.tolist()
    elif router.design.draws.by_unit and cuts.allotment:
        units = cuts.allotment.sizes[:, router.own[order]].tolist()
    report = Report(
        plan.request,
        [keys[group] for group in order],
        router.seen[order].tolist(),
        router.rows[:, order].tolist(),
        units,
        inputs=plan.inputs,
        snapshots={table.name: table.number for table in plan.snapshots},
    )
    notes = [*notes, *(cuts.allotment.notes if cuts.allotment else ())]
    notes += [f"{file[1]}: {note}" for note, file in sorted(routing.notes.items())]
    return _written(report, notes, route.to, route.layout, routing.files)


def of_places(plan: Plan, to: Destination, selection: Selection, notes: list[str]) -> Work:
    request, layout = plan.request.guided_by(selection.layout), selection.layout
    _begin(request, to, layout)
    added = {  # As objects, the names of files are not copied for every record.
        name: np.asarray(values, object if isinstance(values, list) else None)
        for name, values in selection.added(plan.names).items()
    }
    picks = {
        (split.file, split.index): (split, positions, {n: _part(added[n], slots) for n in added})
        for split, positions, slots in selection.wanted(selection.chosen)
    }
    hit = [pick[0] for pick in picks.values()]
    piped = {pipe.file for pipe in plan.pipes}  # Their copies are on this machine alone.
    files, pipes = [s for s in hit if s.file not in piped], [s for s in hit if s.file in piped]
    packed, own = _packed(to, files, pipes)
    tasks = [(n, [picks[s.file, s.index] for s in some]) for n, some in enumerate(packed + own)]
    then = partial(_placed, report_of(plan, selection), [*notes, *selection.notes], to, layout)
    size = sum(split.stop - split.start for split in hit)
    return Work(
        partial(Picking, request, to, layout),
        tasks[: len(packed)],
        size,
        then,
        tasks[len(packed) :],
    )


def _part(values: Any, slots: Ints) -> Any:
    return values[slots].tolist() if values.dtype == object else values[slots]


def _placed(
    report: Report, notes: list[str], to: Destination, layout: Any, picking: Picking
) -> Written:
    return _written(report, notes, to, layout, picking.files)


def _begin(request: Request, to: Destination, layout: Layout | None) -> None:
    """Whatever can be refused is refused before a folder is touched."""
    format = to.format_for(layout.format if layout else None)
    if layout:
        layout.audit([], [], request.query)
        shaped = layout.shaped(request.columns, request.added)
        output.check_format(to.pattern, to.format, format, shaped)
    to.claim()


def _packed(to: Destination, files: list[FileSplit], pipes: list[FileSplit]) -> tuple[Any, Any]:
    """The tasks for workers, and those for this process. One process writes a single file."""
    if to.is_folder:
        return splits.tasks(files, _TASKS, only_counted=False), [[pipe] for pipe in pipes]
    return [], [sorted(files + pipes, key=lambda split: (split.file, split.index))]


def _written(
    report: Report, notes: list[str], to: Destination, layout: Layout | None, files: list[str]
) -> Written:
    request = report.request
    if layout:
        notes = [*notes, *layout.audit([], report.keys, request.query)]
        notes += layout.column_notes(request.columns, ()) if request.columns else []
    if to.is_folder:  # A part with no rows still has its columns.
        outlets = Outlets(request, to, layout, 0)
        with outlets.cleanup:
            for part in (part for part, rows in enumerate(report.rows) if not any(rows)):
                outlets.open(part)
            files = [*files, *outlets.commit()]
    shaped = layout and layout.shaped(request.columns, request.added)
    on_names = to.notes(to.format_for(layout.format if layout else None), shaped)
    return Written(report, [*dict.fromkeys([*notes, *report.notes(), *on_names])], to, files)


class Tables(Destination):
    """Each part is kept here, as a table."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(PART, tuple(map(str, range(len(names)))))
        self._parts: dict[int, _Part] = {}

    def tables(self) -> list[Any]:
        import pyarrow as pa

        return [pa.concat_tables(self._parts[number].tables) for number in sorted(self._parts)]

    def open(self, part: int, task: int, layout: Any, cleanup: ExitStack) -> Any:
        return self._parts.setdefault(part, _Part(layout))

    def commit(self, outlets: Any, others: object) -> None:
        pass


class _Part:
    path = ""

    def __init__(self, layout: Any) -> None:
        self._layout, self.tables = layout, [layout.table([])]

    def write(self, items: Sequence[Any]) -> None:
        self.tables.append(self._layout.table(items))
