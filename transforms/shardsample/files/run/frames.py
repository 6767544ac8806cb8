"""Data in memory: an Arrow stream is read as a pipe of typed rows is, and parts become tables."""

import dataclasses
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import pyarrow as pa

from shardsample.files import storage
from shardsample.files.commit.destination import PART, Destination
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.arrow.rows import Rows
from shardsample.files.formats.interface import Reader
from shardsample.files.formats.query import Query
from shardsample.files.formats.stream import StreamReader, batches_of, reading
from shardsample.files.run.readers import Frame
from shardsample.files.splits import FileSplit

# What a conversion raises for a type that Arrow lacks, a long integer, and broken Unicode.
_UNFIT = (pa.ArrowException, OverflowError, UnicodeError)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stream(Frame):
    data: Any  # A reader of batches, a table, or the path of a file in Arrow's stream format.

    def reader(self, split: FileSplit, query: Query, cleanup: ExitStack) -> Reader:
        data = self.data
        if isinstance(data, str):
            data = pa.ipc.open_stream(cleanup.enter_context(pa.OSFile(data)))
        return StreamReader(data.to_reader() if isinstance(data, pa.Table) else data, split, query)

    def spilled(self, cleanup: ExitStack) -> Frame:
        if isinstance(self.data, pa.Table):
            return self
        import tempfile

        with storage.temporary_space(self.name):
            folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="shardsample-"))
            with pa.ipc.new_stream(path := f"{folder}/rows", self.data.schema) as writer:
                for batch in batches_of(self.data, self.name):
                    writer.write_batch(batch)
        return dataclasses.replace(self, data=path)


def stream_of(data: Any) -> Stream:
    name = f"the {type(data).__name__}"
    if type(data).__module__.startswith("pandas") and hasattr(data, "columns"):
        # Its own stream would leave out an index that is a range, even one of ids or years.
        is_usual = data.index.name is None and data.index.equals(
            data[[]].reset_index(drop=True).index
        )
        data = _converted(data, name, partial(pa.Table.from_pandas, preserve_index=not is_usual))
    elif (
        type(data).__module__.startswith("polars")
        and hasattr(data, "iter_slices")
        and hasattr(sys.modules["polars"], "CompatLevel")
    ):
        # Its own stream would first copy all of the frame into one piece.
        levels = sys.modules["polars"].CompatLevel
        level = levels.newest() if hasattr(pa, "string_view") else None
        data = _converted(data, name, lambda frame: frame.to_arrow(compat_level=level))
    elif not hasattr(data, "__arrow_c_stream__"):  # It may be a cursor of ADBC or DuckDB.
        fetch = getattr(data, "fetch_record_batch", None) or getattr(data, "to_arrow_reader", None)
        data = fetch() if fetch else data
    if not isinstance(data, pa.Table | pa.RecordBatchReader):
        if not hasattr(data, "__arrow_c_stream__"):
            advice = "for paths, use sample_files or split_files"
            if type(data).__name__ == "LazyFrame":
                advice = "pass its collect_batches(), or its collect()"
            raise TypeError(
                f"{name} has no __arrow_c_stream__, as a table of Polars, pyarrow or "
                f"DuckDB has; {advice}"
            )
        with reading(name):
            # `from_stream` is the same, but pyarrow 14 lacks it.
            data = pa.RecordBatchReader._import_from_c_capsule(data.__arrow_c_stream__())
    return Stream(name, name, None, data=data)


def _converted(frame: Any, name: str, convert: Callable[[Any], Any]) -> Any:
    """A frame of pandas or Polars as a table. Their own errors often do not name the column."""
    with suppress(*_UNFIT):
        return convert(frame)
    # pandas keeps its index in every choice of columns, so the index is tried first, with none.
    index: list[list[Any]] = [[]] if hasattr(frame, "index") else []
    for columns in [*index, *([column] for column in frame.columns)]:
        try:
            convert(frame[columns])
        except _UNFIT as error:
            what = f"the column {columns[0]!r}" if columns else "the index"
            raise InputError(
                f"{name}: Arrow cannot hold {what} ({reason(error)}); cast it to text, or drop it"
            ) from error
    with reading(name):
        return convert(frame)


class Tables(Destination):
    """Each part is kept here, as a table."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(PART, tuple(map(str, range(len(names)))))
        self._parts: dict[int, _Part] = {}

    def tables(self) -> list[Any]:
        return [pa.concat_tables(self._parts[number].tables) for number in sorted(self._parts)]

    def open(self, part: int, task: int, layout: Any, cleanup: ExitStack) -> Any:
        return self._parts.setdefault(part, _Part(layout))

    def commit(self, outlets: Any, others: object) -> None:
        pass


class _Part:
    path = ""

    def __init__(self, layout: Any) -> None:
        self._layout, self.tables = layout, [layout.table([])]

    def write(self, items: Rows) -> None:
        self.tables.append(self._layout.table(items))
