"""Sampling files on Beam with one element per split, not one per record."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam

from shardsample import files
from shardsample.core.sizes import Sizes
from shardsample.files import (
    SPLIT_SIZE,
    Fetch,
    InputError,
    Part,
    Plan,
    Selection,
    storage,
    tables,
)

_FANOUT = 256  # Parts are merged on so many keys first, so that no worker receives them all.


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
    ) -> None:
        super().__init__()
        self._patterns, self._as_dicts = files.paths_of(pattern), as_dicts
        reading = files.Reading(
            format,
            delimiter,
            encoding,
            header,
            skip_rows,
            split_size,
            quotes,
            escape,
            snapshot,
            catalog,
        )
        self._request = files.request_of(k, seed, reading, by=by, weight=weight, row_id=row_id)
        self._request.options.require_no_count("SampleFiles")

    def expand(self, begin: Any) -> Any:
        request, patterns = self._request, self._patterns
        if tables.are_among(patterns, request.reading):  # Workers need no library to read a log.
            plan = begin | "Plan" >> beam.Create([_plan(None, request, patterns)])
        else:
            plan = begin | beam.Impulse() | "Plan" >> beam.Map(_plan, request, patterns)
        records = beam.Map(_records, self._as_dicts).with_output_types(list[Any])
        return plan | "Sample" >> RunPlan(two_passes=False) | "Records" >> records

    def default_label(self) -> str:
        k = self._request.options.k
        return f"SampleFiles({k if isinstance(k, int) else type(k).__name__})"

    def display_data(self) -> dict[str, Any]:
        options = self._request.options
        seed = {} if options.seed is None else {"seed": options.seed}
        k = options.k if isinstance(options.k, int) else str(options.k)
        return {"pattern": ", ".join(self._patterns), "k": k, **seed}


class RunPlan(beam.PTransform):
    """From one `Plan` to one filled `Selection`.

    It is built from bare `GroupByKey`s. `Reshuffle` and `CombineGlobally` expand to five times as
    many steps, and those cost more than scanning a file of 200 MB. What the end of a step needs,
    the plan or the selection, travels through it beside the work.
    """

    def __init__(self, two_passes: bool) -> None:
        super().__init__()
        self._two_passes = two_passes

    def expand(self, plan: Any) -> Any:
        first_pass = {
            "FirstScan": beam.ParDo(_Scan()),
            "FirstMerge": beam.FlatMap(_merge),
            "Replan": beam.FlatMap(_replan),
        }
        steps = {
            **(first_pass if self._two_passes else {}),
            "Scan": beam.ParDo(_Scan()),
            "Merge": beam.FlatMap(_merge),
            "Select": beam.FlatMap(_select),
            "Fetch": beam.FlatMap(_fetch),
            "Fill": beam.Map(_fill),
        }
        keyed = plan | "Tasks" >> beam.FlatMap(_tasks)
        for name, step in steps.items():
            keyed.element_type = beam.typehints.KV[int, Any]
            keyed = keyed | f"To{name}" >> beam.GroupByKey() | name >> step
        return keyed


class _Scan(beam.DoFn):
    """One part for each bundle, sent to one of `_FANOUT` keys."""

    def start_bundle(self) -> None:
        self._key = 0
        self._part: Part | None = None

    def process(self, group: Any) -> Iterator[Any]:
        self._key = group[0] % _FANOUT
        for work in group[1]:
            if isinstance(work, Plan):
                yield 0, work
            else:
                request, task = work
                self._part = (self._part or Part(request)).scan(task)

    def finish_bundle(self) -> Iterator[Any]:
        if self._part is not None:
            yield beam.window.GlobalWindows.windowed_value((self._key, self._part))


def _plan(_: Any, request: Any, patterns: Any) -> Any:
    return Plan(patterns, request, check=_refuse_pipes)


def _refuse_pipes(sources: Sequence[storage.Source], _: object) -> None:
    for source in sources:
        if source.size is None and not storage.is_remote(source.path):
            raise InputError(f"{source.name}: workers cannot read a pipe; save it to a file")


def _tasks(plan: Any) -> Iterator[Any]:
    """With no splits, one empty task still gives a part."""
    return enumerate([plan, *((plan.request, task) for task in plan.tasks() or [[]])])


def _gather(group: Any) -> tuple[Any, Any]:
    """The plan, if it is in this group, and the group's parts merged into one."""
    plan = merged = None
    for item in group[1]:
        if isinstance(item, Plan):
            plan = item
        else:
            merged = (merged or Part(item.request)).merge(item)  # An input may not be changed.
    return plan, merged


def _merge(group: Any) -> Iterator[Any]:
    return ((0, item) for item in _gather(group) if item is not None)


def _replan(group: Any) -> Iterator[Any]:
    return _tasks(Plan.second_pass(*_gather(group)))


def _select(group: Any) -> Iterator[Any]:
    selection = Plan.select(*_gather(group))
    return enumerate([selection, *selection.fetches()])


def _fetch(group: Any) -> Iterator[Any]:
    return ((0, item.run() if isinstance(item, Fetch) else item) for item in group[1])


def _fill(group: Any) -> Any:
    items = list(group[1])
    [selection] = [item for item in items if isinstance(item, Selection)]
    return selection.filled(item for item in items if item is not selection)


def _records(selection: Any, as_dicts: bool) -> list[Any]:
    for note in selection.notes:
        warnings.warn(note, stacklevel=1)
    return list(selection.records(as_dicts))
