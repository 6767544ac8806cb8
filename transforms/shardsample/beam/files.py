"""Beam samples files with one element for each piece of a file, and not for each record."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from shardsample import files
from shardsample.design.sizes import Sizes
from shardsample.files import (
    ONE_SCAN,
    SPLIT_SIZE,
    InputError,
    Pass,
    Plan,
    Request,
    Result,
    Sample,
    Step,
    first_step,
    stages,
    storage,
    tables,
)

_Parcels: TypeAlias = tuple[int, Iterable[Any]]  # These are the parcels under one number.
_TASKS = 16  # A pass is asked for at least so many tasks.
_FANOUT = 256  # Results are merged on so many keys first, so that no worker receives them all.


class SampleFiles(beam.PTransform):
    """One list of min(k, n) records of the files, in random order, every subset equally likely.

    `pattern` is a file, folder, glob, URL or table, or a list of them. Files are listed when the
    pipeline runs. A typed row is a dict. A text record is its text without the line end or, with
    `as_dicts`, a dict of its CSV or JSON fields. With `by`, the list has k records of each group.
    The other arguments are those of the `shardsample` command, and a seed gives the records that
    it gives there.

    >>> import pathlib, tempfile
    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("id,name\\n1,Ada\\n")
    ...     with beam.Pipeline(FnApiRunner()) as pipeline:
    ...         _ = pipeline | SampleFiles(folder, 10) | beam.Map(print)
    ['1,Ada']
    """

    def __init__(
        self,
        pattern: files.Inputs,
        k: Sizes,
        seed: int | None = None,
        *,
        format: str | None = None,
        delimiter: str | None = None,
        encoding: str | None = None,
        header: bool = True,
        skip_rows: int | None = None,
        quotes: bool = True,
        split_size: int = SPLIT_SIZE,
        escape: str | None = None,
        snapshot: int | None = None,
        catalog: str | None = None,
        by: files.Names = None,
        weight: str | None = None,
        row_id: files.Names = None,
        as_dicts: bool = False,
        replace: bool = False,
        unit: files.Names = None,
        where: str | None = None,
        columns: files.Names = None,
        add: files.Names = None,
        cost: str | None = None,
        rounding: str = "largest",
        stable: bool = False,
        date_format: str | None = None,
    ) -> None:
        self._request = files.request_of(
            k,
            seed=seed,
            format=format,
            delimiter=delimiter,
            encoding=encoding,
            header=header,
            skip_rows=skip_rows,
            quotes=quotes,
            split_size=split_size,
            escape=escape,
            snapshot=snapshot,
            catalog=catalog,
            by=by,
            weight=weight,
            row_id=row_id,
            replace=replace,
            unit=unit,
            where=where,
            columns=columns,
            add=add,
            cost=cost,
            rounding=rounding,
            stable=stable,
            date_format=date_format,
        )
        super().__init__()
        self._patterns, self._as_dicts = files.paths_of(pattern), as_dicts

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        request, patterns = self._request, self._patterns
        if tables.are_among(patterns, request.reading):  # Workers need no library to read a log.
            first = begin | "Plan" >> beam.Create([_first(None, request, patterns)])
        else:
            first = begin | beam.Impulse() | "Plan" >> beam.Map(_first, request, patterns)
        records = beam.Map(_records, self._as_dicts).with_output_types(list[Any])
        passes = RunPasses(len(stages(request.design, is_written=False)))
        return first | "Sample" >> passes | "Records" >> records

    def default_label(self) -> str:
        k = self._request.design.size.given
        return f"SampleFiles({k if isinstance(k, int) else type(k).__name__})"

    def display_data(self) -> dict[str, object]:
        design = self._request.design
        seed = {} if design.seed is None else {"seed": design.seed}
        k = str(design.size.given) if design.size.number is None else design.size.number
        return {"pattern": ", ".join(map(storage.shown, self._patterns)), "k": k, **seed}


class RunPasses(beam.PTransform):
    """This takes a run's first step to its outcome, in at most `count` passes.

    It is built from bare `GroupByKey`s. `Reshuffle` and `CombineGlobally` expand to five times as
    many steps, and those cost more than scanning a file of 200 MB.

    What crosses them is a parcel under a number. A parcel is (the pass's `start`, a task or a
    result). The pass itself travels beside those, as the parcel (None, step) under the number 0,
    and so does an outcome that needed fewer passes.
    """

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def expand(self, pcoll: beam.PCollection) -> beam.PCollection:
        for number in range(1, self._count + 1):
            if number < self._count:
                steps = {"Work": beam.ParDo(_Work(_FANOUT)), "Merge": beam.FlatMap(_merge)}
            else:  # The results of a last pass do not shrink as they merge.
                steps = {"Work": beam.ParDo(_Work(1))}
            pcoll |= f"Tasks{number}" >> beam.FlatMap(_tasks)
            for name, step in (*steps.items(), ("Next", beam.Map(_next))):
                pcoll.element_type = beam.typehints.KV[int, Any]
                pcoll = pcoll | f"To{name}{number}" >> beam.GroupByKey() | f"{name}{number}" >> step
        return pcoll


class _Work(beam.DoFn):
    """This does a bundle's tasks, and sends their one result to one of `fanout` numbers."""

    def __init__(self, fanout: int) -> None:
        self._fanout = fanout

    def start_bundle(self) -> None:
        self._result: Result | None = None

    def process(self, group: _Parcels) -> Iterator[Any]:
        number, parcels = group
        for start, work in parcels:
            if start is None:
                yield 0, (None, work)
            else:
                self._number, self._start = number % self._fanout, start
                self._result = (self._result or start()).add(work)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        if self._result is not None:
            yield GlobalWindows.windowed_value((self._number, (self._start, self._result)))


def _first(_: Any, request: Request, patterns: Any) -> Any:
    """List the files, and give the run's first step."""
    return first_on_a_worker(Plan(patterns, request), None)


def first_on_a_worker(plan: Plan, to: files.Destination | None) -> Step:
    """Give a run's first step, or refuse an input that workers could not read."""
    for pipe in plan.pipes:
        if not storage.is_remote(pipe.source.path):
            raise InputError(f"{pipe.source.name}: workers cannot read a pipe; save it to a file")
        if plan.splits and stages(plan.request.design, to is not None) != ONE_SCAN:
            raise InputError(
                f"{pipe.source.name}: this server sends no ranges, so workers cannot read the file "
                "twice; save it to a store"
            )
    return first_step(plan, to)


def _tasks(step: Any) -> Iterator[Any]:
    """Number the parcels of a step: the step itself, and then each of its tasks."""
    tasks = step.tasks(_TASKS) if isinstance(step, Pass) else ()
    if tasks:
        logging.getLogger("shardsample").info("%s: %s bytes", step.title, f"{step.size:,}")
    return enumerate([(None, step), *((step.start, task) for task in tasks)])


def _merge(group: _Parcels) -> Iterator[Any]:
    """Send the step, if it is here, and then one merged result of all the others, to number 0."""
    merged = None
    for start, value in group[1]:
        if start is None:
            yield 0, (None, value)
        else:
            result = merged[1] if merged else start()  # A step must not change its input.
            merged = start, result.merge(value)
    if merged:
        yield 0, merged


def _next(group: _Parcels) -> Any:
    """Give the step that follows a pass, from its merged result. An outcome stays as it is."""
    step, *results = (value for _, (_, value) in _merge(group))
    if not isinstance(step, Pass):
        return step
    return step.after(results[0] if results else step.start())


def _records(sample: Sample, as_dicts: bool) -> list[Any]:
    """Give a sample's records, and raise its notes as warnings."""
    for note in (*sample.notes, *sample.decoding_notes):
        warnings.warn(note, stacklevel=1)
    return list(sample.records(as_dicts))
