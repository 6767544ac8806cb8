"""A user's data frame, table or stream as a run's input, and its chosen rows in their own kind.

Arrow data is read as it is: see `stream_source`. A frame of pandas or Polars is not converted
whole, which can take far longer than the draw. A run sees only the columns that it names, and its
records are the places of the rows. `InMemory.taken` then takes those from the frame itself, so
they keep every label and type. They become Arrow only if the user asks for that.

This module imports pyarrow, and never pandas or Polars before the user has.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa

from shardsample.files.columns.names import loose, match_columns
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.arrow.layout import ArrowLayout
from shardsample.files.formats.arrow.rows import workable_table
from shardsample.files.formats.interface import Batch, Ints, Layout, Record, Rows
from shardsample.files.formats.parquet.layout import ParquetLayout
from shardsample.files.formats.parquet.reader import StreamReader, reading
from shardsample.files.formats.query import Query
from shardsample.files.readers import Frame
from shardsample.files.splits import FileSplit

# A conversion raises these for a type that Arrow lacks, a long integer, and broken Unicode.
_UNFIT = (pa.ArrowException, OverflowError, UnicodeError)
_MOST_DECIMALS = 10_000  # No more of a column's decimals are read to find its precision.
_OWN_TYPES = ("interval", "period")
_LEVEL = "__index_level_{}__"  # Arrow's name for a level of an index whose label is not free.
_NAME = "the DataFrame"  # What messages call a frame of either library.


def stream_source(data: Any) -> Frame:
    """Make a source of an Arrow table, or of a stream, query or cursor from any library."""
    name = f"the {type(data).__name__}"
    if not hasattr(data, "__arrow_c_stream__"):  # It may be a cursor of ADBC or DuckDB.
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
    return Frame(name, name, None, data=data)


def in_memory(data: Any) -> "InMemory | None":
    """Wrap a frame of pandas or Polars. Give None for anything else."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(data, pandas.DataFrame):
        # Arrow's own rule would leave out any index that is a range, even one of ids or years.
        is_default = data.index.name is None and data.index.equals(pandas.RangeIndex(len(data)))
        return _Pandas(data, loses_index=is_default)
    is_polars = polars and isinstance(data, polars.DataFrame) and hasattr(polars, "CompatLevel")
    return _Polars(data) if is_polars else None


@dataclass(frozen=True)
class InMemory(ABC):
    """A frame of pandas or Polars: the user's own, or the rows that were taken from it."""

    frame: Any
    loses_index: bool = False  # Whether it has pandas' default index, which Arrow is not given.
    # The next two are for taken rows. These are the values of the columns that `add` names.
    added: Mapping[str, Any] = field(default_factory=dict)
    # Where a column's Arrow type or categories follow from its values, this has an empty column
    # with those of the whole frame, so that they do not depend on which rows were drawn.
    blanks: "Mapping[str, pa.Array | None]" = field(default_factory=dict)

    @abstractmethod
    def native(self) -> Any:
        """Give a new frame of these rows, with the added columns."""

    @abstractmethod
    def _columns(self) -> list[tuple[str, Any]]:
        """List the columns by their names in Arrow, and then the levels of any index it gets."""

    @abstractmethod
    def _take(self, places: Ints, kept: list[int] | slice) -> Any:
        """Copy out these rows of the columns at these positions."""

    @abstractmethod
    def _table(self) -> pa.Table:
        """Have the library convert the whole frame."""

    @abstractmethod
    def _blank(self, column: Any) -> "pa.Array | None":
        """Give a column's entry in `blanks`, or None if it needs none."""

    def source(self, named: Sequence[str] | None) -> Frame:
        """Make a source of places, with the columns that a run names. None gives whole rows."""
        data = self._converted(named)
        return Frame(
            _NAME, _NAME, None, data=data, read_by=None if named is None else _PlacesReader
        )

    def taken(self, places: pa.Table, columns: Sequence[str] | None) -> Self:
        """Copy out the rows that a run chose. `places` is the table that it gave."""
        found = match_columns(columns or (), [name for name, _ in self._columns()], _NAME)
        # An index stays with its rows, whether `columns` names it or not.
        kept = [at for at in dict.fromkeys(found) if at is not None and at < self.frame.shape[1]]
        rows = self._take(places["place"].to_numpy(), kept if columns else slice(None))
        added = {name: places[name].to_numpy() for name in places.column_names[1:]}
        return replace(self, frame=rows, added=added)

    def typed_as(self, whole: Self) -> Self:
        """Note what these rows need in order to get the Arrow types of the frame they came from."""
        own = dict(self._columns())
        return replace(self, blanks={n: self._blank(c) for n, c in whole._columns() if n in own})

    def records(
        self, columns: tuple[str, ...] | None, named: Sequence[str] | None
    ) -> tuple[Layout, Sequence[Record]]:
        """Give taken rows as a run on Arrow data holds them. `named` is as for `_converted`."""
        table = self._converted(named)
        schema, blanks = table.schema, map(self.blanks.get, table.column_names)
        with suppress(pa.ArrowException):  # If no type holds both, the rows keep their own.
            empty = [own[:0] if b is None else b for own, b in zip(table, blanks, strict=True)]
            whole = pa.table(empty, schema.names)
            table = pa.concat_tables(
                map(workable_table, (whole, table)), promote_options="permissive"
            )
            schema = pa.unify_schemas([schema, whole.schema], promote_options="permissive")
        stream = pa.RecordBatchReader.from_batches(schema, [])
        split = FileSplit(Frame(_NAME, _NAME, None, data=stream), 0)
        layout = StreamReader(stream, split, Query(columns=columns)).layout
        return layout, Rows(table.combine_chunks()) if len(table) else []

    def _converted(self, named: Sequence[str] | None) -> pa.Table:
        """Convert only the columns that these names could mean, or for None the whole frame.

        The other columns are null, which costs nothing. They keep their names, so that a name is
        matched, or refused, just as it would be in the whole frame.
        """
        if named is None:
            with suppress(*_UNFIT):  # The error may not name the column, so the loop finds that.
                return self._table()
        columns, arrays, nulls = self._columns(), [], pa.nulls(len(self.frame))
        for at, (name, column) in enumerate(columns):
            try:
                arrays.append(self._array(column) if _may_mean(named, name) else nulls)
            except _UNFIT as error:
                what = f"the column {name!r}" if at < self.frame.shape[1] else "the index"
                raise InputError(
                    f"{_NAME}: Arrow cannot hold {what} ({reason(error)}); cast it to text, or "
                    + ("name another" if named else "keep it with to_native() or native=True")
                ) from error
        names = [name for name, _ in columns] or [""]  # A table with no column would have no rows.
        with reading(_NAME):
            return self._table() if named is None else pa.table(arrays or [nulls], names)

    def _array(self, column: Any) -> pa.ChunkedArray:
        """Convert one column as it would be converted in its frame."""
        return type(self)(column.to_frame(name="column"), loses_index=True)._table()[0]


class _Pandas(InMemory):
    """A `pandas.DataFrame`."""

    def native(self) -> Any:
        return self.frame.assign(**self.added)

    def records(
        self, columns: tuple[str, ...] | None, named: Sequence[str] | None
    ) -> tuple[Layout, Sequence[Record]]:
        """A level that was asked for by its number keeps that name, even if its label is free now.

        Its label was a column's in the whole frame, but `columns` may have left that one out.
        """
        labels = [
            None if _LEVEL.format(level) in (columns or ()) else label
            for level, label in enumerate(self.frame.index.names)
        ]
        return InMemory.records(replace(self, frame=self.frame.rename_axis(labels)), columns, named)

    def _columns(self) -> list[tuple[str, Any]]:
        columns = [(_spelled(label), column) for label, column in self.frame.items()]
        for level, label in enumerate(() if self.loses_index else self.frame.index.names):
            is_free = label is not None and label not in dict(columns)
            name = _spelled(label) if is_free else _LEVEL.format(level)
            columns.append((name, self.frame.index.get_level_values(level)))
        return columns

    def _take(self, places: Ints, kept: list[int] | slice) -> Any:
        return self.frame.take(places).iloc[:, kept]

    def _table(self) -> pa.Table:
        frame = self.frame.copy(deep=False)
        for at, kind in enumerate(frame.dtypes):
            # Arrow cannot read back a schema whose categories are of pandas' own types.
            if kind.name == "category" and kind.categories.dtype.name.startswith(_OWN_TYPES):
                frame.isetitem(at, frame.iloc[:, at].cat.rename_categories(str))
        return pa.Table.from_pandas(frame, preserve_index=not self.loses_index)

    def _blank(self, column: Any) -> "pa.Array | None":
        """Find the type of a column of objects. The first text or date already settles it.

        Decimals take microseconds each, so of a long column only an even spread is read.
        """
        if column.dtype == object:
            values = column.to_numpy()
            with suppress(*_UNFIT, TypeError, ValueError):  # It matters only to a conversion.
                kind = pa.infer_type(values[:: len(values) // _MOST_DECIMALS + 1], from_pandas=True)
                is_settled = pa.types.is_decimal(kind)
                return pa.nulls(0, kind if is_settled else pa.infer_type(values, from_pandas=True))
        return None


class _Polars(InMemory):
    """A `polars.DataFrame`."""

    def native(self) -> Any:
        return self.frame.with_columns(**self.added)

    def _columns(self) -> list[tuple[str, Any]]:
        return [(column.name, column) for column in self.frame.get_columns()]

    def _take(self, places: Ints, kept: list[int] | slice) -> Any:
        return self.frame[:, kept][places]

    def _table(self) -> pa.Table:
        # Its own stream would first copy all of the frame into one piece.
        level = sys.modules["polars"].CompatLevel.newest() if hasattr(pa, "string_view") else None
        return self.frame.to_arrow(compat_level=level)

    def _blank(self, column: Any) -> "pa.Array | None":
        """Keep all the categories of a column. Polars gives Arrow only those that are in use."""
        has_categories = column.dtype == sys.modules["polars"].Categorical
        return self._array(column.unique(maintain_order=True))[:0] if has_categories else None


class _PlacesReader(StreamReader):
    """It gives a row's number in place of the row, so that a scan copies nothing."""

    def narrow(self, layout: ArrowLayout) -> None:
        super().narrow(_PlacesLayout(**vars(layout)))

    def read(self, skipped: Container[int] = ()) -> Iterator[Batch]:
        for batch in super().read(skipped):
            places = partial(np.add, batch.first)
            yield replace(batch, hold=places, take=places)


class _PlacesLayout(ParquetLayout):
    """It has the frame's names, but its output is a column of places and then the added columns."""

    def shaped(self, columns: Sequence[str] | None, added: Mapping[str, type]) -> Self:
        # The first call refuses to add a column that the frame has.
        return super().shaped(columns, added).rearranged([], {"place": int, **added})

    def shape(
        self, items: Sequence[Any], columns: Sequence[str] | None, added: Mapping[str, Any]
    ) -> Rows:
        return Rows(pa.table({"place": np.array(items, np.int64), **added}))


def _spelled(label: object) -> str:
    """Give the name that pyarrow gives a column with this label in pandas."""
    if isinstance(label, tuple):
        return str(tuple(map(_spelled, label)))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _may_mean(named: Sequence[str] | None, column: str) -> bool:
    """Tell whether any of the names could be this column or a field inside it. None means all."""
    starts = (f"{loose(column)}.", loose(f"{column}."))  # They differ if it ends in a space.
    return named is None or any(f"{loose(name)}.".startswith(starts) for name in named)
