"""The passes that a design needs, in order, and what each hands on to the next.

`stages` gives the list. Each stage is a kind of `Pass`, which is one reading of the input:

    a sample that one process holds    [Count or ChooseUnits]  ->  Hold  ->  Fetch
    a sample that workers write        [Count]  ->  Hold  ->  Write
    a split, or a large share          FindCuts, ChooseUnits, PackUnits or Open  ->  Write

This is the only driver. An engine maps a pass's tasks, merges their results, and asks the pass what
comes `after`. Passes can be pickled, so the step between two of them may run anywhere.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from shardsample.core.priorities import draw_threshold
from shardsample.design.design import Design
from shardsample.design.parts import TornUnit
from shardsample.files import formats, splits, storage
from shardsample.files.commit.destination import Destination
from shardsample.files.errors import InputError
from shardsample.files.run import select, write
from shardsample.files.run.plan import Plan
from shardsample.files.run.sample import Sample
from shardsample.files.run.scan import LayoutScan, Progress, Scan, unheeded
from shardsample.files.run.select import Selection
from shardsample.files.run.write import Written
from shardsample.tallies.brackets import MOST_HELD, Brackets, Known
from shardsample.tallies.counts import Groups, TallyError
from shardsample.tallies.cuts import Cuts
from shardsample.tallies.strata import Limits, Strata
from shardsample.tallies.units import UnitRows, Units

_LARGE_K = 100_000
_BYTES_PER_COPY = 5000  # Counting so many bytes costs what it saves for each record of a large k.
_CHANGED = "the input lost records after it was counted, or gained some; run again"

Step: TypeAlias = "Pass | Sample | Written"  # The next pass to run, or the outcome of the last.
# It is given a pass's title and its size in bytes, and shows the progress of that pass.
Watch: TypeAlias = Callable[[str, int | None], AbstractContextManager[Progress]]


def stages(design: Design, is_written: bool) -> "list[type[Pass]]":
    """List the passes that a design can need. A run skips those that it turns out not to.

    `is_written` says that workers write the records, so that no process holds them.

    >>> [stage.title for stage in stages(Design.of("10%"), is_written=False)]
    ['counting', 'sampling', 'fetching']
    >>> [stage.title for stage in stages(Design.of(100, unit="user"), is_written=True)]
    ['choosing units', 'writing']
    """
    if design.stable:
        return [Open, Write] if is_written else [Hold, Fetch]
    if design.counts_rows:
        return [PackUnits, Write]
    if design.draws.by_unit:
        return [ChooseUnits, Write] if is_written else [ChooseUnits, Hold, Fetch]
    if is_written and _has_cuts(design):
        return [FindCuts, FindCuts, FindCuts, Write]  # One search is nearly always enough.
    last = Write if is_written else Fetch
    return [Count, Hold, last] if design.size.is_percent else [Hold, last]


def unwatched(title: str, size: int | None) -> AbstractContextManager[Progress]:
    """Show no progress."""
    return nullcontext(unheeded)


def first_step(
    plan: Plan, to: Destination | None = None, watch: Watch = unwatched, is_local: bool = False
) -> Step:
    """Begin a run. With `to`, workers write the records.

    Any pipe is read here. `is_local` allows a pass beyond `stages`, which only saves time.
    """
    design = plan.request.design
    order = stages(design, to is not None)
    if order != ONE_SCAN:
        plan = plan.rereadable()
    if order[0] is Open and "source_row" in plan.request.add:
        order[0] = Count  # A row's number follows from the count of the rows before it.
    elif order[0] is Hold and is_local and _is_worth_counting(plan):
        order.insert(0, Count)
    cuts = Cuts.stable(design) if design.stable else None
    return _next_step(Run(plan, to, order, design, cuts), watch)


def run_steps(
    step: Step, engine: "Callable[[Pass, Progress], Result]", watch: Watch
) -> Sample | Written:
    """Have the engine run each pass, from this step to the outcome."""
    while isinstance(step, Pass):
        with watch(step.title, step.size) as progress:
            result = engine(step, progress)
        step = step.after(result, watch)
    return step


def run_tasks(
    start: "Callable[[], Result]", tasks: Iterable[object], progress: Progress
) -> "Result":
    """Do some of a pass's tasks in this process, and give their one result."""
    result = start()
    for task in tasks:
        result.add(task, progress)
    return result


class Run(NamedTuple):
    """A run between two passes: the stages that are left, and what the earlier ones found."""

    plan: Plan
    to: Destination | None
    stages: "list[type[Pass]]"
    design: Design  # Once the records are counted, its `Percent` is worked out.
    cuts: Cuts | None
    limits: Limits = Limits()
    seen: int | None = None  # How many records were counted.
    known: Known | None = None  # Where the cuts lie, as far as an earlier search could tell.
    torn: TornUnit | None = None
    notes: Sequence[str] = ()
    found: Scan[Any] | Selection | None = None  # The last pass's result, for the next one only.


class Result(Protocol):
    """What a worker makes of some of a pass's tasks."""

    def add(self, task: Any, progress: Progress = ...) -> Self:
        """Do one task."""

    def merge(self, other: Any) -> Self:
        """Take in another result of the same pass, in any order. `other` is unchanged."""


class Pass(ABC):
    """One reading of the input. By default it scans every split.

    An engine adds each of `tasks` to some `start()`, merges those, and asks what comes `after`.
    `start` travels with every task, so it must not refer to the plan.
    """

    title: ClassVar[str]
    done: Result | None = None  # What the `own` tasks gave.

    def __init__(self, run: Run, start: Callable[[], Result]) -> None:
        self.run, self.start = run._replace(stages=run.stages[1:], found=None), start
        self.size = run.plan.size  # The bytes to read.
        # These tasks are for this process, since no worker can read a pipe.
        self.own: Sequence[object] = [[pipe] for pipe in run.plan.pipes]

    def tasks(self, at_least: int) -> Sequence[object]:
        """Give the workers' tasks. The engine would like `at_least` so many."""
        pieces, request = self.run.plan.splits, self.run.plan.request
        name = storage.shown(pieces[0].source.path) if pieces else ""
        is_typed = formats.detect(name, b"", request.reading.format).is_typed
        return splits.tasks(pieces, at_least, only_counted=is_typed and not request.named)

    def after(self, result: Result, watch: Watch = unwatched) -> Step:
        """Give the next step, from the merged result of all the workers' tasks."""
        if self.done is not None:
            result = self.start().merge(self.done).merge(result)
        try:
            outcome = self.learn(result)
            return _next_step(outcome, watch) if isinstance(outcome, Run) else outcome
        except TallyError as error:
            raise InputError(str(error)) from None

    @abstractmethod
    def learn(self, result: Any, /) -> Run | Sample | Written:
        """Give the run with what this pass found, or its outcome. `result` must not be changed."""


class Count(Pass):
    """Count each group's records, so that a share becomes a number and fewer need to be held."""

    title = "counting"
    kind: type[Scan[Groups]] = Scan

    def __init__(self, run: Run) -> None:
        request = dataclasses.replace(run.plan.request, torn=run.torn)
        super().__init__(run, partial(self.kind, request, partial(Groups, run.design)))

    def learn(self, scan: Scan[Groups]) -> Run:
        groups, seen = scan.tally, int(scan.tally.seen.sum())
        design, limits = groups.counted(groups.seen), Limits()
        if design.grouped and design.size.is_shared:
            # Without these sizes, every group would hold up to the whole total.
            total, everyone = design.size.capacity(), int(groups.drawable.sum()) or 1
            floor, counts = design.size.at_least, groups.drawable.tolist()
            sizes = [max(floor, total * count // everyone + 1) for count in counts]
            limits = Limits(sizes=dict(zip(groups.numbers, sizes, strict=True)))
        elif not scan.request.drawn_by:
            limits = Limits(ceiling=draw_threshold(design.size.capacity(), seen))
        return self.run._replace(design=design, limits=limits, seen=seen, found=scan)


class Open(Count):
    """Count nothing, but find the columns of all the files, which a writer must know first."""

    title = "opening"
    kind = LayoutScan


class ChooseUnits(Pass):
    """Find every unit's draw, and from those the cuts between the units."""

    title = "choosing units"

    def __init__(self, run: Run) -> None:
        super().__init__(run, partial(Scan, run.plan.request, partial(Units, run.design)))

    def learn(self, scan: Scan[Units]) -> Run:
        units, saved = Units(self.run.design), self.run.plan.saved
        units.merge(scan.tally)
        if units.torn:
            return self.run._replace(stages=[NameTornUnit], torn=units.torn[0])
        if saved.scan.tally.numbers:  # The units of earlier runs compete with the new ones.
            known = [] if saved.next_unit is None else [saved.next_unit]
            draws = np.append(saved.scan.tally.held().draw, np.array(known, np.int64))
            units.hold(draws, units.number([()]).repeat(len(draws)))
        return self.run._replace(cuts=units.cuts(), seen=int(scan.tally.seen.sum()), found=scan)


class PackUnits(Pass):
    """Count every unit's rows in each group, and from those give each unit its part."""

    title = "counting the rows of units"

    def __init__(self, run: Run) -> None:
        super().__init__(run, partial(Scan, run.plan.request, partial(UnitRows, run.design)))

    def learn(self, scan: Scan[UnitRows]) -> Run:
        return self.run._replace(cuts=scan.tally.cuts(), found=scan)


class NameTornUnit(Count):
    """Fail at the first row of a unit that is in two groups. Only its draw was kept till now."""

    title = "finding a unit that is in two groups"

    def learn(self, scan: Scan[Groups]) -> Run:
        raise InputError(_CHANGED)


class FindCuts(Pass):
    """Find the draws at which the parts end, holding only the draws that lie near them."""

    title = "finding the cuts"

    def __init__(self, run: Run) -> None:
        brackets = partial(Brackets, run.design, run.known)
        super().__init__(run, partial(Scan, run.plan.request, brackets))

    def learn(self, scan: Scan[Brackets]) -> Run:
        answer = scan.tally.resolve()
        if isinstance(answer, Cuts):
            return self.run._replace(stages=[Write], cuts=answer, known=None, found=scan)
        if FindCuts not in self.run.stages:
            raise InputError(_CHANGED)
        return self.run._replace(known=answer)


class Hold(Pass):
    """Hold each group's best records, or only their places, and choose the sample among them."""

    title = "sampling"
    start: Callable[[], Scan[Strata]]

    def __init__(self, run: Run) -> None:
        limits = Limits(lasts=run.cuts.last_draws()) if run.cuts else run.limits
        strata, defers = partial(Strata, run.design, limits), run.to is not None
        super().__init__(run, partial(Scan, run.plan.request, strata, defers))

    def learn(self, scan: Scan[Strata]) -> Run | Sample:
        plan, cuts, seen = self.run.plan, self.run.cuts, self.run.seen
        if seen is not None and (seen != scan.tally.seen.sum() or not scan.tally.is_whole()):
            raise InputError(_CHANGED)
        notes = [*plan.notes, *scan.file_notes()]
        if plan.saved.scan.layout:
            scan = self.start().merge(plan.saved.scan).merge(scan)
        if cuts and cuts.allotment and {*cuts.keys} != {*scan.tally.numbers}:
            raise InputError(_CHANGED)
        selection = Selection(scan, cuts, keep_all=bool(plan.state_path))
        if self.run.to or selection.has_deferred():
            return self.run._replace(found=selection, notes=notes)
        return Sample(plan, selection, notes)


class Fetch(Pass):
    """Go back for the chosen records of which only the places were held."""

    title = "fetching"

    def __init__(self, run: Run) -> None:
        assert isinstance(run.found, Selection)
        super().__init__(run, partial(select.Fetched, run.plan.request.query))
        self._selection, self._wanted, self.own = run.found, run.found.wanted(), ()
        self.size = sum(wanted.split.size for wanted in self._wanted)

    def tasks(self, at_least: int) -> Sequence[object]:
        return select.fetch_tasks(self._wanted)

    def learn(self, fetched: select.Fetched) -> Sample:
        return Sample(self.run.plan, self._selection.filled(fetched), self.run.notes)


class Write(Pass):
    """Have workers write the records: those at the chosen places, or each to its part."""

    title = "writing"

    def __init__(self, run: Run) -> None:
        assert run.to
        if isinstance(run.found, Selection):
            writing: write.Writing = write.ByPlaces(run.plan, run.to, run.found, run.notes)
        else:
            assert run.found
            assert run.cuts
            writing = write.ByCuts(run.plan, run.to, run.found, run.cuts)
        super().__init__(run, writing.start)
        self._writing, self.size, self.own = writing, writing.size, writing.own

    def tasks(self, at_least: int) -> Sequence[object]:
        return self._writing.tasks

    def learn(self, result: Result) -> Written:
        return self._writing.finish(result)


# These stages alone can take a pipe as it comes. For any others, it is first copied to a file.
ONE_SCAN = [Hold, Fetch]


def _next_step(run: Run, watch: Watch) -> Step:
    """Lay out the run's next pass, and do those of its tasks that are not for workers."""
    stage: Callable[..., Pass] = run.stages[0]
    step = stage(run)
    if not step.own:
        return step
    has_workers = bool(step.tasks(1))
    with watch(step.title, None if has_workers else step.size or None) as progress:
        done = run_tasks(step.start, step.own, progress)
    if not has_workers:
        return step.after(done, watch)
    step.own, step.done = (), done
    return step


def _has_cuts(design: Design) -> bool:
    """Say whether a writer should find the cuts, and not hold the chosen records' places."""
    if design.measure.is_weight or design.measure.is_cost or design.replace:
        return False
    size = design.size
    if design.parts or size.is_percent:
        return True
    return (sum(size.listed.values()) if size.listed else size.capacity()) > MOST_HELD


def _is_worth_counting(plan: Plan) -> bool:
    """Say whether a count saves time. Without one, a large k copies many records that then lose."""
    request, paths = plan.request, [split.source.path for split in plan.splits]
    if plan.state_path or plan.pipes or request.named or not request.guess:
        return False
    is_slow = any(storage.is_remote(path) or storage.is_named_as_packed(path) for path in paths)
    k = request.design.size.capacity()
    return not is_slow and k >= _LARGE_K and plan.size <= k * _BYTES_PER_COPY
