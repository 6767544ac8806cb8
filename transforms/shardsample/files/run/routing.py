"""Laying out the pass in which workers write, so that no process holds the records.

With cuts, the input is scanned again. If the chosen records' places were held instead, only their
splits are read. Either way, what was written is checked against what the earlier pass found.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shardsample.files import splits
from shardsample.files.commit import output
from shardsample.files.commit.destination import Destination
from shardsample.files.formats.interface import Batch, Layout, Reader
from shardsample.files.run.picking import Picking
from shardsample.files.run.plan import Plan
from shardsample.files.run.report import Report, sort_key
from shardsample.files.run.request import Request
from shardsample.files.run.router import Outlets, Route, Routing
from shardsample.files.run.sample import report_of
from shardsample.files.run.scan import Places, Scan
from shardsample.files.run.selection import Selection
from shardsample.files.splits import FileSplit
from shardsample.tallies.counts import Groups, Ints
from shardsample.tallies.cuts import Cuts
from shardsample.tallies.strata import Strata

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
