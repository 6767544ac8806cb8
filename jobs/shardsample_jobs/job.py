"""What a run over files does on the launcher, on any engine: plan first, and publish last.

The checks on where the job writes, made before any data is read.

What `--estimate` prints, and what it adds to the summary.

Finding an engine, and finding our own error inside an engine's.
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
    Written,
    check_outside_results,
    formats,
    storage,
)
from shardsample.files.commit import output
from shardsample.files.run import passes
from shardsample_jobs.console import Outcome, Progress
from shardsample_jobs.settings import Settings


class Job:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.to = settings, settings.destination(partial(_summary_file, settings))
        check = partial(check_destinations, settings, to=self.to)
        self.plan = Plan(settings.inputs, settings.request, settings.state, check)

    def first(self) -> passes.Step:
        """Any pipe is read here, since no worker can."""
        return passes.first(self.plan, self.to, Progress)

    def running(self) -> AbstractContextManager[None]:
        """Around the passes and `publish`."""
        return self.to.abandoned_on_failure() if self.to else nullcontext()

    def publish(self, result: Sample | Written) -> Outcome:
        """Write the files. What is meant for the console is returned."""
        settings, plan, report = self.settings, self.plan, result.report
        require_k(settings, report)
        notes = [*changes(settings, plan.inputs), *result.notes]
        files: dict[str, bytes] = {}
        estimates: dict[str, Any] = {}
        shown = b""
        if isinstance(result, Sample):
            shown = result.write(settings.output, settings.output_format)
            notes += result.notes_on_writing(settings.output, settings.output_format)
            estimates, lines = answers(result.estimate, settings.estimate)
            notes += lines
            if settings.output:
                files[settings.output], shown = shown, b""
            if settings.state:
                files[settings.state] = result.new_state()
        if settings.summary:
            data = summary(settings, report, estimates)
            if settings.summary == "-":
                shown = data
            else:
                files[settings.summary] = data
        if isinstance(result, Written):
            result.to.complete(result.files, files)
        else:
            output.publish(files, (settings.state, plan.saved.version) if settings.state else None)
        line, skipped = report.line(), plan.already_counted
        line += f"; {skipped:,} file{'s' * (skipped > 1)} already counted" if skipped else ""
        return Outcome(shown, [*dict.fromkeys(notes), line])


def require_k(settings: Settings, report: Report) -> None:
    if settings.require_k and (shortfall := report.shortfall()):
        raise InputError(f"{shortfall}, so nothing was written (--require-k)")


def summary(
    settings: Settings, report: Report, estimates: Mapping[str, Any] | None = None
) -> bytes:
    document = report.summary(settings.for_summary()) | (
        {"estimates": estimates} if estimates else {}
    )
    return json.dumps(document, indent=2).encode() + b"\n"


def _summary_file(settings: Settings, report: Report) -> dict[str, bytes]:
    """The summary of a split under its path, or nothing if it goes to no file."""
    path = settings.other_files.get("summary")
    return {path: summary(settings, report)} if path else {}


def changes(settings: Settings, inputs: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """If a summary is repeated, a note on the inputs that are not as it lists them."""
    if (then := settings.inputs_then) is None:
        return
    now = {entry["path"]: entry for entry in inputs}
    words = dict.fromkeys(then, "is gone") | {
        p: "has changed" if p in then else "is new" for p in now
    }
    found = [f"{path} {word}" for path, word in words.items() if then.get(path) != now.get(path)]
    if found:
        more = f" and {len(found) - 3:,} more" * (len(found) > 3)
        name, listed = storage.shown(str(settings.config)), ", ".join(found[:3]) + more
        yield f"the input is not as {name} lists it, so this draw may differ: {listed}"
    elif unknown := [path for path, entry in now.items() if entry.get("version", "") is None]:
        yield f"{unknown[0]} has no version, so whether it has changed cannot be told"


def check_destinations(
    settings: Settings,
    guard: output.Guard,
    source: str | None = None,
    to: Destination | None = None,
) -> None:
    """`source` is the format that the input seems to have."""
    guard = dataclasses.replace(guard, files=[*guard.files, *filter(None, [settings.config])])
    paths = settings.other_files
    if to is not None:
        to.check(guard, source, paths)
    else:
        paths = ({"output": settings.output} if settings.output else {}) | paths
        guard.check(paths)
    for what, path in paths.items():
        # Spark writes these with a client of its own, and the output perhaps as a folder.
        is_sparks = storage.spark_opens(path) or (what == "output" and storage.is_remote(path))
        if not (settings.spark_reads and is_sparks):
            output.check_writable(path)
    if to is None and not settings.spark_reads:
        name = storage.strip_suffix(settings.output or "")
        formats.for_output(settings.output, name, source, settings.output_format)
        check_outside_results([settings.output] if settings.output else [])
    if not settings.output or settings.summary == "-":
        guard.check_standard_output()


# From "mean" or "total" and a column's name, to the estimate and the notes on it.
Estimating = Callable[[str, str], tuple[Estimate, list[str]]]


def answers(estimator: Estimating, columns: Iterable[str]) -> tuple[dict[str, Any], list[str]]:
    """What the summary holds; and the notes, then the lines that give the answers."""
    document: dict[str, Any] = {}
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


@contextmanager
def unwrapped() -> Iterator[None]:
    """An engine hands back a worker's error as text, inside tracebacks of its own."""
    try:
        yield
    except Exception as error:
        text = f"{type(error).__name__}: {error}"
        found = re.search(r"\bInputError: (.*?)( \[while running '.*)?$", text, re.MULTILINE)
        if found is None:
            raise
        raise InputError(found[1]) from error
