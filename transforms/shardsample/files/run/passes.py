"""Which passes a request needs. This is the only driver: an engine maps tasks and merges results.

    a sample in one process    [count]  ->  hold the best  ->  [fetch their rows]
    ... of units, or stable    [units]  ->  hold all that are under the cuts  ->  [fetch]
    a split, or a large share  find the cuts  ->  write
    any other sample, written  [count]  ->  hold the best one's places  ->  write

What a pass finds goes to the next as a value. All of it can be pickled, so the step between two
passes may run anywhere.
"""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Protocol, Self, TypeAlias

import numpy as np

from shardsample.core.priorities import draw_threshold
from shardsample.design.design import Design
from shardsample.files import formats, splits, storage
from shardsample.files.commit.destination import Destination
from shardsample.files.errors import InputError
from shardsample.files.run import select as fetching
from shardsample.files.run import write
from shardsample.files.run.plan import Plan
from shardsample.files.run.request import Request
from shardsample.files.run.sample import Sample
from shardsample.files.run.scan import Progress, Scan
from shardsample.files.run.select import Selection
from shardsample.files.run.write import Written
from shardsample.tallies.brackets import MOST_HELD, Brackets, Known
from shardsample.tallies.counts import Groups, TallyError
from shardsample.tallies.cuts import Cuts
from shardsample.tallies.strata import Limits, Strata
from shardsample.tallies.units import Units

_LARGE_K = 100_000
_BYTES_PER_COPY = 5000  # Counting so many bytes costs what it saves for each record of a large k.
_CHANGED = "the input lost records after it was counted, or gained some; run again"


class Result(Protocol):
    def add(self, task: Any, progress: Progress = ...) -> Self: ...

    def merge(self, other: Any) -> Self:
        """In any order. `other` is unchanged."""


@dataclasses.dataclass(frozen=True)
class Pass:
    """An engine adds each of `tasks` to some `start()`, merges those, and asks what is `after`."""

    title: str
    start: Callable[[], Result]
    tasks: Callable[[int], Sequence[Any]]  # Given how many of them the engine would like at least.
    size: int  # The bytes to read.
    then: Callable[[Any], "Step"]
    own: Sequence[Any] = ()  # Tasks that are not for workers, such as to read a pipe.
    done: Result | None = None  # What those gave.

    def after(self, result: Result, watch: "Watch | None" = None) -> "Step":
        whole = result if self.done is None else self.start().merge(self.done).merge(result)
        try:
            return _ready(self.then(whole), watch or unwatched)
        except TallyError as error:
            raise InputError(str(error)) from None


Step: TypeAlias = Pass | Sample | Written
Watch: TypeAlias = Callable[[str, int | None], AbstractContextManager[Progress]]  # Title and bytes.


def unwatched(title: str, size: int | None) -> AbstractContextManager[Progress]:
    return nullcontext(lambda _: None)


def first(
    plan: Plan, to: Destination | None = None, watch: Watch = unwatched, is_local: bool = False
) -> Step:
    """With `to`, workers write the records. `is_local` allows a pass that only saves time."""
    design = plan.request.design
    if reads_again(design, to):
        plan = plan.rereadable()
    if design.stable:
        step = _stable(plan, to)
    elif design.draws.by_unit:
        start = partial(Scan, plan.request, partial(Units, design))
        step = _scan("choosing units", plan, start, partial(_of_units, plan, to))
    elif to and _has_cuts(design):
        step = _bracket(plan, to, None, 1)
    elif design.size.is_percent or (is_local and _is_worth_counting(plan)):
        step = _count(plan, partial(_counted, plan, to))
    else:
        step = _hold(plan, to, design)
    return _ready(step, watch)


def run(step: Step, engine: Callable[[Pass, Progress], Result], watch: Watch) -> Sample | Written:
    while isinstance(step, Pass):
        with watch(step.title, step.size) as progress:
            result = engine(step, progress)
        step = step.after(result, watch)
    return step


def reads_again(design: Design, to: Destination | None) -> bool:
    """Whether a pipe must be copied. A writer needs every input's columns before the first row."""
    return bool(to or (not design.stable and (design.draws.by_unit or design.size.is_percent)))


def most(request: Request, is_written: bool) -> int:
    """How many passes there can be, for an engine that must lay them all out beforehand."""
    design = request.design
    if design.stable or design.draws.by_unit:
        return 2 + (not design.stable and not is_written)
    return 4 if is_written and _has_cuts(design) else 2 + design.size.is_percent


def _ready(step: Step, watch: Watch) -> Step:
    """Do what is not for workers."""
    if not isinstance(step, Pass) or not step.own:
        return step
    done = step.start()
    with watch(step.title, None if step.tasks(1) else step.size or None) as progress:
        for task in step.own:
            done.add(task, progress)
    step = dataclasses.replace(step, own=(), done=done)
    return step if step.tasks(1) else dataclasses.replace(step, done=None).after(done, watch)


def _has_cuts(design: Design) -> bool:
    """Whether to find the cuts, or else to hold the places of the chosen records."""
    if design.measure.is_weight or design.measure.is_cost or design.replace:
        return False
    if design.parts or design.size.is_percent:
        return True
    return (
        sum(design.size.listed.values()) if design.size.listed else design.size.capacity()
    ) > MOST_HELD


def _is_worth_counting(plan: Plan) -> bool:
    """Without a count, most of the time for a large k goes to copying records that later lose."""
    request, paths = plan.request, [split.source.path for split in plan.splits]
    if plan.state_path or plan.pipes or request.named or not request.guess:
        return False
    is_slow = any(storage.is_remote(path) or storage.is_named_as_packed(path) for path in paths)
    k = request.design.size.capacity()
    return not is_slow and k >= _LARGE_K and plan.size <= k * _BYTES_PER_COPY


def _scan(title: str, plan: Plan, start: Callable[[], Result], then: Callable[[Any], Step]) -> Pass:
    request = plan.request
    name = storage.shown(plan.splits[0].source.path) if plan.splits else ""
    only_counts = formats.detect(name, b"", request.reading.format).is_typed and not request.named
    tasks = partial(splits.tasks, plan.splits, only_counted=only_counts)
    return Pass(title, start, tasks, plan.size, then, [[pipe] for pipe in plan.pipes])


def _count(plan: Plan, then: Callable[[Any], Step]) -> Pass:
    start = partial(Scan, plan.request, partial(Groups, plan.request.design))
    return _scan("counting", plan, start, then)


def _counted(plan: Plan, to: Destination | None, scan: Scan[Groups]) -> Step:
    groups, seen = scan.tally, int(scan.tally.seen.sum())
    design, limits = groups.design.counted(seen), Limits()
    if design.grouped:  # Or every group would hold up to the whole total.
        total, everyone = design.size.capacity(), int(groups.drawable.sum()) or 1
        floor, counts = design.size.at_least, groups.drawable.tolist()
        sizes = [max(floor, total * count // everyone + 1) for count in counts]
        limits = Limits(sizes=dict(zip(groups.numbers, sizes, strict=True)))
    elif not plan.request.drawn_by:
        limits = Limits(ceiling=draw_threshold(design.size.capacity(), seen))
    return _hold(plan, to, design, limits, seen=seen)


def _hold(
    plan: Plan,
    to: Destination | None,
    design: Design,
    limits: Limits | None = None,
    cuts: Cuts | None = None,
    seen: int | None = None,
) -> Pass:
    kind = write.Placing if to else Scan
    start = partial(kind, plan.request, partial(Strata, design, limits))
    return _scan("sampling", plan, start, partial(_held, plan, to, start, cuts, seen))


def _held(
    plan: Plan,
    to: Destination | None,
    start: Callable[[], Scan[Strata]],
    cuts: Cuts | None,
    seen: int | None,
    scan: Scan[Strata],
) -> Step:
    if seen is not None and (seen != scan.tally.seen.sum() or not scan.tally.is_whole()):
        raise InputError(_CHANGED)
    notes = _notes(plan, scan)
    if plan.saved.scan.layout:  # An engine's result may not be changed.
        scan = start().merge(plan.saved.scan).merge(scan)
    if cuts and cuts.allotment and {*cuts.keys} != {*scan.tally.numbers}:
        raise InputError(_CHANGED)
    selection = Selection(scan, cuts, keep_all=bool(plan.state_path))
    if to:
        return _write(write.of_places(plan, to, selection, notes))
    is_typed = selection.layout and formats.FORMATS[selection.layout.format].is_typed
    if not (wanted := selection.wanted() if is_typed else []):
        return Sample(plan, selection, notes)
    size = sum(one.split.stop - one.split.start for one in wanted)
    tasks, fetch = [*fetching.tasks(wanted)], partial(fetching.Fetch, plan.request.query)
    return Pass(
        "fetching", fetch, partial(_these, tasks), size, partial(_filled, plan, selection, notes)
    )


def _filled(plan: Plan, selection: Selection, notes: list[str], fetch: fetching.Fetch) -> Step:
    return Sample(plan, selection.filled(fetch), notes)


def _stable(plan: Plan, to: Destination | None) -> Step:
    design, cuts = plan.request.design, Cuts.stable(plan.request.design)
    if to is None:
        return _hold(plan, None, design, Limits(lasts=cuts.last_draws()))
    # A writer must know the columns of all the files, and a row's number the rows before it.
    then = partial(_cut, plan, to, cuts)
    if "source_row" in plan.request.add:
        return _count(plan, then)
    return _scan(
        "opening", plan, partial(write.Opening, plan.request, partial(Groups, design)), then
    )


def _of_units(plan: Plan, to: Destination | None, scan: Scan[Units]) -> Step:
    units, saved = Units(plan.request.design), plan.saved
    units.merge(scan.tally)
    if units.torn:  # Only its draw was kept, so the input is read again for its name.
        request = dataclasses.replace(plan.request, torn=units.torn[0])
        start = partial(Scan, request, partial(Groups, request.design))
        return _scan("finding a unit that is in two groups", plan, start, _changed)
    if saved.scan.tally.numbers:
        known = [] if saved.next_unit is None else [saved.next_unit]
        draws = np.append(saved.scan.tally.held().draw, np.array(known, np.int64))
        units.hold(draws, units.number([()]).repeat(len(draws)))
    cuts = units.cuts()
    if to:
        return _cut(plan, to, cuts, scan)
    seen = int(scan.tally.seen.sum())
    return _hold(plan, None, plan.request.design, Limits(lasts=cuts.last_draws()), cuts, seen)


def _changed(scan: Scan[Groups]) -> Step:
    """Follow a pass that was bound to fail, unless the input had changed."""
    raise InputError(_CHANGED)


def _bracket(plan: Plan, to: Destination, known: Known | None, number: int) -> Pass:
    start = partial(Scan, plan.request, partial(Brackets, plan.request.design, known))
    return _scan("finding the cuts", plan, start, partial(_bracketed, plan, to, number))


def _bracketed(plan: Plan, to: Destination, number: int, scan: Scan[Brackets]) -> Step:
    if isinstance(found := scan.tally.resolve(), Cuts):
        return _cut(plan, to, found, scan)
    if number == 3:
        raise InputError(_CHANGED)
    return _bracket(plan, to, found, number + 1)


def _cut(plan: Plan, to: Destination, cuts: Cuts, scan: Scan[Any]) -> Step:
    return _write(write.of_cuts(plan, to, cuts, scan, _notes(plan, scan)))


def _write(work: write.Work) -> Pass:
    return Pass("writing", work.start, partial(_these, work.tasks), work.size, work.then, work.own)


def _these(tasks: Sequence[Any], at_least: int) -> Sequence[Any]:
    return tasks


def _notes(plan: Plan, scan: Scan[Any]) -> list[str]:
    """On the inputs."""
    layout = scan.layout
    notes = [*plan.notes, *(f"{file[1]}: {note}" for note, file in sorted(scan.notes.items()))]
    if layout and formats.FORMATS[layout.format].has_columns:
        own = {name.casefold() for name in layout.columns}
        notes += [note for name, note in plan.unused.items() if name.casefold() not in own]
    return notes
