"""What a run over files does on the launcher, on any engine: plan first, and publish last."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from shardsample.files import InputError, Plan, Report, Sample, Written, storage
from shardsample.files.commit import output
from shardsample.files.run import passes
from shardsample_jobs import destinations
from shardsample_jobs.answers import answers
from shardsample_jobs.console import Outcome, Progress
from shardsample_jobs.settings import Settings


class Job:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.to = settings, settings.destination(partial(_summary_file, settings))
        check = partial(destinations.check, settings, to=self.to)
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
