"""The layout of typed rows, which is their Arrow schema."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO, Self

import numpy as np
import pyarrow as pa

from shardsample.files.columns.names import loose, match_columns, nested_paths, no_column
from shardsample.files.errors import InputError
from shardsample.files.formats import FORMATS
from shardsample.files.formats.arrow import as_text, rows
from shardsample.files.formats.arrow.writer import RowWriter
from shardsample.files.formats.interface import Encoder, Layout, Rows, TableRow
from shardsample.files.formats.query import Query

ADDED_TYPES = {float: pa.float64(), int: pa.int64(), str: pa.string()}


@dataclasses.dataclass(frozen=True)
class ArrowLayout(Layout[TableRow]):
    schema: bytes = b""  # In Arrow's IPC form.
    unread: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)  # Left out on request.

    SAVED = Layout.SAVED | {
        "schema": "schema",
        "unread": "unread",
    }

    @property
    def sample_schema(self) -> Any:
        return self.with_folders(self.schema)

    @property
    def item_schema(self) -> Any:
        """The schema in which rows are held."""
        return self.sample_schema

    def with_folders(self, schema: bytes) -> Any:
        """A file's schema, and a text column for each folder name."""
        result = rows.schema_of(schema)
        for name in self.folders:
            result = result.append(pa.field(name, pa.string()))
        return result

    def may_lack(self, query: Query) -> Sequence[str]:
        """The named columns that are null in this file if it does not have them."""
        return ()

    def held(self, items: Sequence[TableRow]) -> Any:
        """One table of the items, in a workable form of `item_schema`."""
        return rows.gather(items, self.item_schema)

    def shown(self, held: Any) -> Any:
        """A table that `held` gave, with the values that its rows stand for."""
        return held

    def table(self, items: Sequence[TableRow]) -> Any:
        return self.shown(self.held(items))

    def records(self, items: Sequence[TableRow]) -> list[Any]:
        """A dict for each row."""
        return list(self.table(items).to_pylist())

    def writer(self, sink: BinaryIO, format: str) -> RowWriter:
        return RowWriter(sink, encoder_for(format), self.held, self.shown)

    def shaped(self, columns: Sequence[str] | None, added: Mapping[str, type]) -> Self:
        if columns is None and not added:
            return self
        kept = self.positions(columns)
        names = self.columns + self.folders
        taken = {loose(names[index]) for index in kept}
        if name := next((name for name in added if loose(name) in taken), None):
            raise InputError(
                f"{self.name}: there is already a column {name!r}; "
                "do not add it, or leave it out with --columns"
            )
        return self.rearranged(kept, added)

    def shape(
        self, items: Sequence[TableRow], columns: Sequence[str] | None, added: Mapping[str, Any]
    ) -> Sequence[TableRow]:
        if columns is None and not added:
            return items
        table = self.held(items).select(self.positions(columns))
        for name, values in added.items():
            table = table.append_column(name, added_column(values))
        return Rows(table)

    def positions(self, columns: Sequence[str] | None) -> list[int]:
        """Where these are among the file's columns and then the folders'. None stands for all."""
        names = self.columns + self.folders
        if columns is None:
            return list(range(len(names)))
        found = match_columns(columns, names, self.name)
        if None in found:
            wanted = columns[found.index(None)]
            raise no_column(wanted, names + self.unread, self.name, may_be_garbled=False)
        return [index for index in dict.fromkeys(found) if index is not None]

    def narrowed(self, query: Query) -> Self:
        """With only those of `query.columns` that this file has, in the file's order."""
        names, own = self.columns + self.folders, len(self.columns)
        found = set(match_columns(query.columns or (), names, self.name))
        if query.columns is None or found >= set(range(len(names))):
            return self
        kept = [index for index in range(own) if index in found]
        folders = tuple(name for index, name in enumerate(self.folders, own) if index in found)
        unread = {name for index, name in enumerate(names) if index not in found}
        if any("." in name for name in query.named):
            unread |= {".".join(p) for p in nested_paths(self.sample_schema) if p[0] in unread}
        layout = self.rearranged(kept, {})
        return dataclasses.replace(layout, folders=folders, unread=(*sorted(unread),))

    def rearranged(self, kept: Sequence[int], added: Mapping[str, type]) -> Self:
        """With the columns at these positions, and then the added. None is a folder's any more."""
        schema = rearrange(self.sample_schema, kept, added)
        return dataclasses.replace(
            self, columns=tuple(schema.names), folders=(), schema=bytes(schema.serialize())
        )

    def pack(self, items: Sequence[TableRow]) -> list[bytes]:
        return [rows.to_bytes(self.held(items))]

    def unpack(self, blobs: Sequence[memoryview]) -> Iterable[TableRow]:
        return Rows(rows.from_bytes(blobs[0]))


def encoder_for(format: str) -> Encoder:
    """For rows that were read from another format."""
    if not FORMATS[format].is_typed:
        return as_text.TextEncoder(format)
    return FORMATS[format].load().ENCODER(format)


def rearrange(schema: Any, kept: Sequence[int], added: Mapping[str, type]) -> Any:
    new = [pa.field(name, ADDED_TYPES[kind]) for name, kind in added.items()]
    return pa.schema([*(schema.field(index) for index in kept), *new], schema.metadata)


def added_column(values: Any) -> Any:
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return pa.array(values, pa.float64() if values.dtype.kind == "f" else pa.int64())
    try:
        return pa.array(values)
    except UnicodeError:  # A file's name can be any bytes.
        return pa.array([value.encode(errors="backslashreplace").decode() for value in values])
