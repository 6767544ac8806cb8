"""What a run over files does on the launcher, on any engine: plan first, and publish last."""

from collections.abc import Sequence
from contextlib import ExitStack

from shardsample.files import Plan, Selection, formats, storage, tables
from shardsample_jobs import destinations, report
from shardsample_jobs.console import Outcome, Progress
from shardsample_jobs.settings import Settings


class Job:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        with Progress(None) as progress:
            self.plan = Plan(
                settings.inputs, settings.request, settings.state, self._check, progress.advance
            )

    @property
    def bytes_to_read(self) -> int:
        return self.plan.size * (2 if self.plan.is_first_pass else 1)

    def publish(self, selection: Selection) -> Outcome:
        """Write the files. What is meant for the console is returned."""
        settings, plan = self.settings, self.plan
        request = selection.request
        units = selection.units if request.options.unit else None
        snapshots = {snapshot.name: snapshot.number for snapshot in plan.snapshots}
        sample = selection.write(settings.output)
        files = {settings.output: sample} if settings.output else {}
        if settings.summary:
            counts = [(group.key, group.seen, group.sampled) for group in selection.groups]
            files[settings.summary] = report.summary(request, counts, units, snapshots)
        if settings.state:
            files[settings.state] = plan.new_state(selection)
        with ExitStack() as cleanup:
            staged = {}
            for path, data in files.items():
                staged[path] = storage.Staged(path, data)
                cleanup.callback(staged[path].discard)
            # The state goes first. If the job dies after that, a rerun writes the same output.
            if settings.state:
                staged.pop(settings.state).commit_over(plan.state_version)
            for file in staged.values():
                file.commit()
        groups, skipped = len(selection.groups), plan.already_counted
        line = report.closing_line(request, selection.seen, selection.sampled, groups, units)
        line += report.naming(snapshots)
        line += f"; {skipped:,} file{'s' * (skipped > 1)} already counted" if skipped else ""
        return Outcome(b"" if settings.output else sample, [*selection.notes, line])

    def _check(self, sources: Sequence[storage.Source], counted: Sequence[str]) -> None:
        """Refuse an output that could not be written, before any data is read."""
        settings = self.settings
        files = [source.path for source in sources if source.size is not None]
        roots = {source.snapshot.root for source in sources if isinstance(source, tables.DataFile)}
        destinations.check(settings, [*files, *counted], roots)
        named = formats.format_of(storage.strip_suffix(sources[0].name)) if sources else None
        name = storage.strip_suffix(settings.output or "")
        formats.for_output(settings.output, name, settings.request.reading.format or named)
