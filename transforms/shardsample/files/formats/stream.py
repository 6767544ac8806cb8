"""Reading an Arrow stream, which is no file. Its rows are written as those of Parquet are."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from shardsample.files.columns.arrays import column_at, workable
from shardsample.files.columns.names import Fields, nested_paths
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.arrow.reader import BATCH
from shardsample.files.formats.arrow.rows import conform, pick
from shardsample.files.formats.interface import Batch, Ints, Origin, Reader, Rows
from shardsample.files.formats.parquet.descriptions import without_row_labels
from shardsample.files.formats.parquet.layout import ParquetLayout
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit


class StreamReader(Reader):
    layout: ParquetLayout

    def __init__(self, batches: Any, split: FileSplit, query: Query) -> None:
        self._batches, self._split, self._query = batches, split, query
        self._name, self.origin = split.source.name, Origin(split.file)
        self._schema = schema = pa.schema(map(_decoded, batches.schema), batches.schema.metadata)
        if schema.metadata:
            schema = schema.with_metadata(without_row_labels(schema.metadata))
        names, data = tuple(schema.names), bytes(schema.serialize())
        whole = ParquetLayout(split.file, self._name, "parquet", names, schema=data)
        self.layout = whole.narrowed(query)
        self._kept = sorted(whole.positions(query.columns))

    @cached_property
    def fields(self) -> Fields:
        schema = self._schema
        return Fields(
            self._query.named, schema.names, {}, self._split.source.name, nested_paths(schema)
        )

    def arrow_schema(self) -> Any:
        return self._batches.schema

    def read(self, skipped: Container[int] = ()) -> Iterator[Batch]:
        first = 0
        for large in () if 0 in skipped else batches_of(self._batches, self._name):
            for start in range(0, large.num_rows, BATCH):
                piece = pa.Table.from_batches([large.slice(start, BATCH)])
                [rows] = conform(piece, self._schema).to_batches()
                take, error = partial(self._take, rows), partial(self._error, first)
                yield Batch(first, rows.num_rows, take, take, partial(self._named, rows), error)
                first += rows.num_rows

    def _named(self, rows: Any) -> dict[str, Any]:
        return {name: column_at(rows, path) for name, path in self.fields.paths.items()}

    def _take(self, rows: Any, index: Ints) -> Rows:
        return Rows(pick(pa.Table.from_batches([rows]).select(self._kept), index))

    def _error(self, first: int, index: int, problem: str) -> InputError:
        return InputError(f"{self._name}, row {first + index + 1}: {problem}")


def _decoded(field: Any) -> Any:
    """A field that is run-end encoded gets the type of its values, which Arrow can compute with."""
    return field.with_type(workable(field.type)) if "run_end_encoded<" in str(field.type) else field


def batches_of(reader: Any, name: str) -> Iterator[Any]:
    while True:
        with reading(name):
            if (batch := next(iter(reader), None)) is None:
                return
        yield batch


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name}: cannot read its rows: {reason(error)}") from error
