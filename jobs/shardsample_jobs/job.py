"""A run over files begins and ends alike on every engine: it plans first, and publishes last.

An engine makes a `Job`, runs the passes from its `first` step, and hands it the result to
`publish`. The functions below it also serve Spark's own readers, which have no plan.
"""

import dataclasses
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

from shardsample.design.intervals import Estimate, describe
from shardsample.files import (
    Destination,
    InputError,
    Plan,
    Report,
    Sample,
    Step,
    Written,
    check_outside_results,
    first_step,
    formats,
    storage,
)
from shardsample.files.commit import output
from shardsample_jobs.console import Outcome, Progress
from shardsample_jobs.settings import Settings

# The summary holds an estimate's numbers under its column, and then under "mean" or "total".
Answers = dict[str, dict[str, dict[str, float | None]]]
# This takes "mean" or "total" and a column's name, and gives the estimate and the notes on it.
Estimating = Callable[[str, str], tuple[Estimate, list[str]]]


class Job:
    """A job is one run over files. Making it lists the inputs and checks where it will write."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.to = settings, settings.destination(partial(_summary_file, settings))
        check = partial(check_destinations, settings, to=self.to)
        self.plan = Plan(settings.inputs, settings.request, settings.state, check)

    def first(self) -> Step:
        """Give the first step. Any pipe is read here, since no worker can read it."""
        return first_step(self.plan, self.to, Progress)

    def running(self) -> AbstractContextManager[None]:
        """Wrap the passes and `publish`, so that a failure removes what workers have written."""
        return self.to.abandoned_on_failure() if self.to else nullcontext()

    def publish(self, result: Sample | Written) -> Outcome:
        """Write the files, and return what is meant for the console."""
        settings, plan, report = self.settings, self.plan, result.report
        require_k(settings, report)
        notes = [*changes(settings, plan.inputs), *result.notes]
        files: dict[str, bytes] = {}  # Each is under its path, and standard output is under "".
        estimates: Answers = {}
        if isinstance(result, Sample):
            files[settings.output or ""] = result.write(settings.output, settings.output_format)
            notes += result.notes_on_writing(settings.output, settings.output_format)
            estimates, lines = answers(result.estimate, settings.estimate)
            notes += lines
            if settings.state:
                files[settings.state] = result.new_state()
        if settings.summary:
            files[settings.other_files.get("summary", "")] = summary(settings, report, estimates)
        shown = files.pop("", b"")
        if isinstance(result, Written):
            result.to.complete(result.files, files)
        else:
            storage.publish(files, (settings.state, plan.saved.version) if settings.state else None)
        line, skipped = report.line(), plan.already_counted
        if skipped:
            line += f"; {skipped:,} {'files' if skipped > 1 else 'file'} already counted"
        return Outcome(shown, [*dict.fromkeys(notes), line])


def check_destinations(
    settings: Settings,
    guard: output.Guard,
    source: str | None = None,
    to: Destination | None = None,
) -> None:
    """Refuse, before any data is read, a path that cannot or must not be written.

    `source` is the format that the input seems to have. `to` is given if workers write the records.
    """
    guard = dataclasses.replace(guard, files=[*guard.files, *filter(None, [settings.config])])
    paths, types = settings.other_files, settings.request.reading.types
    if to is not None:
        to.check(guard, source, paths)
        output.check_types(to.pattern, to.format_for(source), types)
    else:
        paths = ({"output": settings.output} if settings.output else {}) | paths
        guard.check(paths)
    for what, path in paths.items():
        # Spark writes these with a client of its own, and the output perhaps as a folder.
        is_sparks = storage.spark_opens(path) or (what == "output" and storage.is_remote(path))
        if not (settings.spark_reads and is_sparks):
            storage.check_writable(path)
    if to is None and not settings.spark_reads:
        name = storage.strip_suffix(settings.output or "")
        format = formats.for_output(settings.output, name, source, settings.output_format)
        output.check_types(settings.output, format, types)
        check_outside_results([settings.output] if settings.output else [])
    if not settings.output or settings.summary == "-":
        guard.check_standard_output()


def require_k(settings: Settings, report: Report) -> None:
    """Refuse a sample that is short of its size, if `--require-k` was given."""
    if settings.require_k and (shortfall := report.shortfall()):
        raise InputError(f"{shortfall}, so nothing was written (--require-k)")


def changes(settings: Settings, inputs: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """If a summary is being repeated, yield a note on the inputs that are not as it lists them."""
    if (then := settings.inputs_then) is None:
        return
    now = {entry["path"]: entry for entry in inputs}
    words = dict.fromkeys(then, "is gone") | {
        p: "has changed" if p in then else "is new" for p in now
    }
    found = [f"{path} {word}" for path, word in words.items() if then.get(path) != now.get(path)]
    if found:
        more = f" and {len(found) - 3:,} more" if len(found) > 3 else ""
        name, listed = storage.shown(str(settings.config)), ", ".join(found[:3]) + more
        yield f"the input is not as {name} lists it, so this draw may differ: {listed}"
    elif unknown := [path for path, entry in now.items() if entry.get("version", "") is None]:
        yield f"{unknown[0]} has no version, so whether it has changed cannot be told"


def answers(estimator: Estimating, columns: Iterable[str]) -> tuple[Answers, list[str]]:
    """Estimate each column's mean and total. Give them for the summary, and as lines to print."""
    document: Answers = {}
    notes, lines = [], []
    for column in columns:
        for what in ("mean", "total"):
            estimate, more = estimator(what, column)
            document.setdefault(column, {})[what] = {
                key: n if n is not None and math.isfinite(n) else None
                for key, n in estimate._asdict().items()
            }
            notes += more
            lines.append(describe(f"{what} {column}", estimate))
    return document, notes + lines


def summary(settings: Settings, report: Report, estimates: Answers | None = None) -> bytes:
    """Give the summary, as the bytes of a JSON file."""
    document = report.summary(settings.for_summary())
    if estimates:
        document = document | {"estimates": estimates}
    return json.dumps(document, indent=2).encode() + b"\n"


def _summary_file(settings: Settings, report: Report) -> dict[str, bytes]:
    """Give the summary of a split under its path, or nothing if it goes to no file."""
    path = settings.other_files.get("summary")
    return {path: summary(settings, report)} if path else {}


@contextmanager
def unwrapped() -> Iterator[None]:
    """Raise a worker's `InputError` as itself. An engine hands it back as text in a traceback."""
    try:
        yield
    except Exception as error:
        text = f"{type(error).__name__}: {error}"
        found = re.search(r"\bInputError: (.*?)( \[while running '.*)?$", text, re.MULTILINE)
        if found is None:
            raise
        raise InputError(found[1]) from error
