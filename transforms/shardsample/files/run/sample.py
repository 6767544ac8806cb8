"""A sample that one process holds: its records in every form, its report and its estimates."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from shardsample.core import priorities
from shardsample.design.sample_weights import by_threshold
from shardsample.files import formats, storage
from shardsample.files.commit.output import check_format, notes_on_names
from shardsample.files.formats.interface import Layout, Record, empty_file
from shardsample.files.run import state
from shardsample.files.run.plan import Plan
from shardsample.files.run.select import Selection

if TYPE_CHECKING:
    import pyarrow as pa

    from shardsample.design.intervals import Estimate


class Sample:
    """This is the outcome of a run that gathers its records. None of them is deferred."""

    def __init__(
        self,
        plan: Plan,
        selection: Selection,
        notes: Sequence[str],
        records: tuple[Layout, Sequence[Record]] | None = None,
    ) -> None:
        """If the run chose only places in a frame, `records` gives the rows that lay there."""
        self.plan, self.selection = plan.finished(), selection
        self.report = selection.report(plan.inputs, plan.snapshots)
        self.notes = [*notes, *selection.notes, *self.report.notes()]
        self.layout: Layout | None = None
        layout, items = records or (selection.layout, selection.items())
        self._items: Sequence[Record] = items
        if layout:
            request, columns = selection.request, selection.request.columns
            if not records:  # A frame's rows may lack the columns that they were drawn by.
                self.notes += layout.audit(self._items, selection.keys, request.query)
            self.notes += layout.column_notes(columns, self._items) if columns else []
            self.layout = layout.shaped(columns, request.added).with_types(request.reading.types)
            self._items = layout.shape(self._items, columns, selection.added(plan.names))

    @cached_property
    def decoding_notes(self) -> list[str]:
        """These warn whoever turns the records into values. Bytes that are copied need none."""
        found = self.layout.decoding_notes(self._items) if self.layout else []
        return [note for note in found if note not in self.notes]

    def notes_on_writing(self, output: str | None, format: str | None = None) -> list[str]:
        """Give the warnings that go with `write`."""
        format = self.format_for(output, format)
        is_converted = self.layout and format != self.layout.format
        on_name = notes_on_names([output] if output else [], format, self.layout)
        return [*(self.decoding_notes if is_converted else []), *on_name]

    def format_for(self, output: str | None, given: str | None = None) -> str:
        """Choose the output's format, and refuse one that cannot hold these records."""
        source = self.layout.format if self.layout else None
        format = formats.for_output(output, storage.strip_suffix(output or ""), source, given)
        check_format(output or "standard output", given, format, self.layout)
        return format

    def write(self, output: str | None, format: str | None = None) -> bytes:
        """Give the sample as the bytes of a file of this name, or of standard output."""
        format = self.format_for(output, format)
        data = self.layout.write(self._items, format) if self.layout else empty_file(format)
        return storage.compress(data, output or "")

    def records(self, as_dicts: bool = False) -> list[Any]:
        """Give the sample as Python values, in random order."""
        if self.layout is None:
            return []
        best = np.sort(self.selection.held.draw)[:4].tolist()
        items = priorities.order_generator(best).shuffled(self._items)
        return (self.layout.dicts if as_dicts else self.layout.records)(items)

    def table(self) -> "pa.Table":
        """Give the sample as an Arrow table, in input order unless it was shuffled."""
        import pyarrow as pa

        return self.layout.table(self._items) if self.layout else pa.table({})

    def estimate(
        self, what: str, column: str, confidence: float = 0.95
    ) -> tuple["Estimate", list[str]]:
        """Estimate the "mean" or the "total" of a column in the population, with any notes."""
        from shardsample.design.estimates import Estimator
        from shardsample.files.run.converter import numbers_of

        selection, design = self.selection, self.selection.request.design
        if by_threshold(design):
            state.require_recent(self.plan.saved, self.plan.state_path, "an estimate")
        values = np.zeros(0)
        if self.layout and (len(self._items) or self.layout.columns):
            values = numbers_of(self.layout, self._items, column)
        units = selection.held.draw[selection.chosen] if design.draws.by_unit else None
        estimator = Estimator(
            design,
            selection.groups,
            selection.weights(),
            units,
            selection.population,
            selection.expected,
            selection.seen,
            selection.seen - selection.drawable,
        )
        found, notes = (estimator.mean if what == "mean" else estimator.total)(values, confidence)
        return found, [*self.decoding_notes, *notes]

    def new_state(self) -> bytes:
        """Give the state file from which a later run goes on."""
        return state.dump(
            self.selection, self.plan.saved, self.plan.counted, str(self.plan.state_path)
        )
