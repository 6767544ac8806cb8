"""What the calls on files and frames return."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pyarrow as pa

    from shardsample.design.intervals import Estimate
    from shardsample.files import Report, Sample
    from shardsample.files.frames import InMemory

# The warning for rows that lose pandas' default index. It is completed with the way to keep it.
LOST_INDEX = (
    "the rows are numbered afresh from 0, so their index does not match the frame's, and "
    "df.drop(rows.index) would drop the wrong rows; {}"
)


class _Result:
    """The result of a sample or of a split has a seed and a summary."""

    def __init__(self, report: Report, settings: Mapping[str, object]) -> None:
        self._report, self._settings = report, settings

    @property
    def seed(self) -> int:
        """The seed that repeats this draw, whether it was given or picked."""
        return self._report.request.seed

    @property
    def summary(self) -> dict[str, Any]:
        """What the command's `--summary` writes: the counts, the inputs and every option."""
        return self._report.summary(self._settings)


class SplitCounts(_Result):
    """`split_files` returns these counts of what it wrote."""

    @property
    def rows(self) -> dict[str, int]:
        """How many rows were written to each part."""
        return {name: part["rows"] for name, part in self._report.parts().items()}

    def __repr__(self) -> str:
        return f"<{self._report.line()}>"


class FileSample(_Result):
    """`sample_files` and `sample_frame` return this. Polars and DuckDB can read it as a table."""

    def __init__(
        self, sample: Sample, settings: Mapping[str, object], rows: InMemory | None = None
    ) -> None:
        """Of a frame in memory, `sample` has only the places, and `rows` has what lay there."""
        super().__init__(sample.report, settings)
        self._sample, self._rows = sample, rows

    @property
    def seen(self) -> int:
        """How many records the sample was drawn from."""
        return sum(self._report.seen)

    @property
    def groups(self) -> dict[Any, tuple[int, int]]:
        """Each group's (seen, sampled). A key is text or None, or a tuple for several columns."""
        from shardsample.files import report

        own = self._report
        counts = zip(own.seen, own.rows[0], strict=True)
        return dict(zip(map(report.bare, own.keys), counts, strict=True)) if own.request.by else {}

    @property
    def snapshot(self) -> int | dict[str, int | None] | None:
        """The snapshot of the table that was read; of several tables, a dict by name."""
        return self._report.snapshot

    def total(self, column: str, confidence: float = 0.95) -> Estimate:
        """Estimate the column's total in all that was seen. A null adds nothing."""
        estimate, notes = self._with_records([column]).estimate("total", column, confidence)
        warn(notes)
        return estimate

    def mean(self, column: str, confidence: float = 0.95) -> Estimate:
        """Estimate the column's mean in all that was seen. Nulls are left out."""
        estimate, notes = self._with_records([column]).estimate("mean", column, confidence)
        warn(notes)
        return estimate

    def to_native(self) -> Any:
        """The rows as what was put in: a frame of pandas or Polars, or else `to_arrow`.

        A frame's rows keep their index, their labels and their types, even those that Arrow lacks.
        """
        warn(self._sample.decoding_notes)
        return self._rows.native() if self._rows else self._sample.table()

    def to_arrow(self) -> pa.Table:
        """A `pyarrow.Table`, in input order unless `shuffle` was given.

        For text formats, types are inferred, but a column stays text if that would change a value.
        """
        warn(self._sample.decoding_notes)
        return self._with_records().table()

    def to_pandas(self) -> Any:
        """`to_arrow` as a `pandas.DataFrame`.

        Integers with a null among them are floats, or nullable integers if one is beyond 2^53.
        The default index of a pandas frame is numbered afresh, with a warning: see `to_native`.
        """
        from shardsample.files.formats.arrow.writer import frame_of

        warn(self._sample.decoding_notes)
        if self._rows and self._rows.loses_index:
            warn([LOST_INDEX.format("to_native() keeps the index")])
        return frame_of(self._with_records().table())

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the bytes that the command would write to this file or URL, whole or not at all."""
        from shardsample.files import check_outside_results, storage

        path, plan = storage.as_path(os.fspath(path)), self._sample.plan
        plan.guard.check({"output": path} | ({"state": plan.state_path} if plan.state_path else {}))
        check_outside_results([path])
        storage.publish({path: self._with_records().write(path)})
        warn(self._sample.notes_on_writing(path))

    def _with_records(self, named: Sequence[str] | None = None) -> Sample:
        """Give the sample with a frame's rows converted to Arrow: these columns, or else all."""
        from shardsample.files import Sample

        if self._rows is None:
            return self._sample
        records = self._rows.records(self._report.request.columns, named)
        return Sample(self._sample.plan, self._sample.selection, (), records)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_arrow().__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return sum(self._report.rows[0])

    def __bool__(self) -> bool:
        """Even an empty sample is a result."""
        return True

    def __repr__(self) -> str:
        return f"<{len(self):,} of {self.seen:,} records, seed {self.seed}>"


def warn(notes: Iterable[str]) -> None:
    """Raise each note as a warning, from the line that called our caller."""
    for note in notes:
        warnings.warn(note, stacklevel=3)
