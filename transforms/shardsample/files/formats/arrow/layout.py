"""The layout of typed rows, which is their Arrow schema.

Files whose schemas differ share one layout, where that changes no value. Their columns are matched
by name, and come in the order in which the files bring them.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, ClassVar, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from shardsample.files.columns.names import (
    all_paths,
    loose,
    match_columns,
    nested_paths,
    no_column,
    require_paths,
)
from shardsample.files.errors import InputError
from shardsample.files.formats import FORMATS
from shardsample.files.formats.arrow import rows
from shardsample.files.formats.arrow.writer import RowWriter, TextEncoder
from shardsample.files.formats.interface import (
    Encoder,
    Key,
    Layout,
    Rows,
    TableRow,
    implementation_of,
)
from shardsample.files.formats.query import Query

ADDED_TYPES = {float: pa.float64(), int: pa.int64(), str: pa.string()}
AddedValues = Sequence[str] | NDArray[np.float64] | NDArray[np.int64]


@dataclass(frozen=True)
class ArrowLayout(Layout[TableRow]):
    """The schema of some typed files, and what was done to make it fit them all.

    Rows are *held* in `item_schema` and *shown* in `sample_schema`. These differ only in a format
    that holds some values as their stored bytes, so as to write them back unchanged.
    """

    schema: bytes = b""  # It is in Arrow's IPC form, and lacks the folders' columns.
    unread: tuple[str, ...] = field(default=(), kw_only=True)  # These were left out on request.
    is_empty: bool = False  # A file with no rows has no say, unless all are so.
    lacking: tuple[str, ...] = ()  # The columns that only some of the files have.
    origins: tuple[int, ...] = ()  # The first file to have each column, if the files differ.
    floats: tuple[str, ...] = ()  # The columns where some files have integers and others floats.

    SAVED = Layout.SAVED | {
        "schema": "schema",
        "unread": "unread",
        "is_empty": "is_empty",
        "lacking": "lacking",
        "origins": "origins",
        "floats": "floats",
    }
    LACKING: ClassVar[str] = "their rows are null there"

    @property
    def sample_schema(self) -> pa.Schema:
        """Give the schema in which rows are shown."""
        return self.with_folders(rows.schema_of(self.schema))

    @property
    def item_schema(self) -> pa.Schema:
        """Give the schema in which rows are held."""
        return self.sample_schema

    def with_folders(self, schema: pa.Schema) -> pa.Schema:
        """Add a column of text for each folder name to a file's schema."""
        folders = [pa.field(name, pa.string()) for name in self.folders]
        return pa.schema([*schema, *folders], schema.metadata) if folders else schema

    # Joining the layouts of several files.

    def join(self, later: Self) -> Self:
        if self.is_empty or later.is_empty:
            return self if later.is_empty else later
        ours, theirs = ((x.schema, x.lacking, x.floats, x.unread) for x in (self, later))
        if ours == theirs and not self.origins:
            return self
        joined = self.matched(later)
        schema = joined.common(self.schema, later.schema, later)
        return replace(joined, schema=schema).noting_floats(self, later)

    def matched(self, later: Self) -> Self:
        """Give a layout with the names of the columns of both, and as yet this one's schema."""
        columns, origins = self.columns, self.origins or (self.file,) * len(self.columns)
        if len({*columns}) < len(columns) or len({*later.columns}) < len(later.columns):
            self.require_same_columns(later, "schema")  # A repeated name is known by its place.
        else:
            first = dict(zip(columns, origins, strict=True))
            theirs = later.origins or (later.file,) * len(later.columns)
            for name, origin in zip(later.columns, theirs, strict=True):
                if name not in first or origin < first[name]:
                    first.pop(name, None)
                    first[name] = origin
            columns = tuple(sorted(first, key=first.__getitem__))
            origins = tuple(first[name] for name in columns)
        only_in_one = {*self.columns} ^ {*later.columns}
        return replace(
            self,
            columns=columns,
            origins=() if set(origins) <= {self.file} else origins,
            lacking=tuple(sorted({*self.lacking, *later.lacking, *only_in_one})),
            unread=tuple(sorted({*self.unread, *later.unread})),
        )

    def common(self, ours: bytes, theirs: bytes, later: Self) -> bytes:
        """Find the schema of `self.columns` that holds the rows of both, or raise."""
        schemas, fields = (rows.schema_of(ours), rows.schema_of(theirs)), []
        for index, name in enumerate(self.columns):
            places = [(schema, rows.position(schema, name, index)) for schema in schemas]
            found = [schema[place] for schema, place in places if place is not None]
            common = found[0].with_nullable(True) if len(found) == 1 else rows.common_field(*found)
            if common is None:
                both = (f"{f.name}: {f.type}{'' if f.nullable else ' not null'}" for f in found)
                raise self.differs(later, f"schema ({' and '.join(both)})")
            fields.append(common)
        return bytes(pa.schema(fields, schemas[0].metadata).serialize())

    def noting_floats(self, *parts: Self) -> Self:
        """Note the columns in which this layout, which joins those, makes floats of integers."""
        floats, schema = {name for part in parts for name in part.floats}, self.sample_schema
        for part in parts:
            for index, own in enumerate(part.sample_schema):
                if rows.becomes_float(
                    own.type, schema[rows.position(schema, own.name, index)].type
                ):
                    floats.add(own.name)
        return replace(self, floats=tuple(sorted(floats)))

    def audit(self, items: Sequence[TableRow], keys: Sequence[Key], query: Query) -> list[str]:
        """Refuse a column that no file had, and warn of how the files differed."""
        self.positions(query.columns)
        names = self.columns + self.folders + self.unread
        paths = all_paths(names, nested_paths(self.sample_schema))
        require_paths(query.named, paths, self.name, may_be_garbled=False)
        notes = []
        if self.lacking:
            notes.append(f"no column {_listed(self.lacking)}; {self.LACKING}")
        if self.floats:
            notes.append(
                f"integers in {_listed(self.floats)}, and others floats; all are floats here"
            )
        return [f"some of the files have {note}" for note in notes]

    # Choosing and adding columns.

    def positions(self, columns: Sequence[str] | None) -> list[int]:
        """Find these among the file's columns and then the folders'. None stands for all."""
        names = self.columns + self.folders
        if columns is None:
            return list(range(len(names)))
        found = match_columns(columns, names, self.name)
        if None in found:
            wanted = columns[found.index(None)]
            raise no_column(wanted, names + self.unread, self.name, may_be_garbled=False)
        return [index for index in dict.fromkeys(found) if index is not None]

    def narrowed(self, query: Query) -> Self:
        """Keep only those of `query.columns` that this file has, in the file's order."""
        names, own = self.columns + self.folders, len(self.columns)
        found = set(match_columns(query.columns or (), names, self.name))
        if query.columns is None or found >= set(range(len(names))):
            return self
        kept = [index for index in range(own) if index in found]
        folders = tuple(name for index, name in enumerate(self.folders, own) if index in found)
        unread = {name for index, name in enumerate(names) if index not in found}
        if any("." in name for name in query.named):
            unread |= {".".join(p) for p in nested_paths(self.sample_schema) if p[0] in unread}
        return replace(self.rearranged(kept, {}), folders=folders, unread=tuple(sorted(unread)))

    def rearranged(self, kept: Sequence[int], added: Mapping[str, type]) -> Self:
        """Keep the columns at these positions, and add some. None is a folder's any more."""
        schema = rearrange(self.sample_schema, kept, added)
        return replace(
            self,
            columns=tuple(schema.names),
            folders=(),
            schema=bytes(schema.serialize()),
            lacking=tuple(sorted({*self.lacking} & {*schema.names})),
            origins=(),
            floats=tuple(sorted({*self.floats} & {*schema.names})),
        )

    def shaped(self, columns: Sequence[str] | None, added: Mapping[str, type]) -> Self:
        if columns is None and not added:
            return self
        kept, names = self.positions(columns), self.columns + self.folders
        taken = {loose(names[index]) for index in kept}
        for name in added:
            if loose(name) in taken:
                raise InputError(
                    f"{self.name}: there is already a column {name!r}; "
                    "do not add it, or leave it out with --columns"
                )
        return self.rearranged(kept, added)

    def shape(
        self,
        items: Sequence[TableRow],
        columns: Sequence[str] | None,
        added: Mapping[str, AddedValues],
    ) -> Sequence[TableRow]:
        if columns is None and not added:
            return items
        arrays = {name: _added_column(values) for name, values in added.items()}
        return Rows(self.rearranged_rows(self.held(items), self.positions(columns), arrays))

    def rearranged_rows(
        self, held: pa.Table, kept: Sequence[int], added: Mapping[str, pa.Array]
    ) -> pa.Table:
        """Do to held rows what `rearranged` does to their layout."""
        held = held.select(kept)
        for name, values in added.items():
            held = held.append_column(name, values)
        return held

    # Giving records out.

    def held(self, items: Sequence[TableRow]) -> pa.Table:
        """Make one table of the records, in a workable form of `item_schema`."""
        return rows.gather(items, self.item_schema, rows.conform)

    def shown(self, held: pa.Table) -> pa.Table:
        """Turn a table that `held` gave into the values that its rows stand for."""
        return held

    def table(self, items: Sequence[TableRow]) -> pa.Table:
        return self.shown(self.held(items))

    def records(self, items: Sequence[TableRow]) -> list[Any]:
        """Give a dict for each row."""
        return list(self.table(items).to_pylist())

    def writer(self, sink: BinaryIO, format: str) -> RowWriter:
        return RowWriter(sink, encoder_for(format), self.held, self.shown)

    def pack(self, items: Sequence[TableRow]) -> list[bytes]:
        return [rows.to_bytes(self.held(items))]

    def unpack(self, blobs: Sequence[memoryview]) -> Iterable[TableRow]:
        return Rows(rows.from_bytes(blobs[0]))


def encoder_for(format: str, maps_as_objects: bool = False) -> Encoder:
    """Make the encoder that writes any Arrow rows in this format."""
    if FORMATS[format].is_typed:
        return implementation_of(format).ENCODER(format)
    return TextEncoder(format, maps_as_objects)


def rearrange(schema: pa.Schema, kept: Sequence[int], added: Mapping[str, type]) -> pa.Schema:
    """Keep the fields at these positions, and add some of these Python types."""
    new = [pa.field(name, ADDED_TYPES[kind]) for name, kind in added.items()]
    return pa.schema([*map(schema.field, kept), *new], schema.metadata)


def _added_column(values: AddedValues) -> pa.Array:
    """Make an array of one of `ADDED_TYPES`."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return pa.array(values, pa.float64() if values.dtype.kind == "f" else pa.int64())
    try:
        return pa.array(values)
    except UnicodeError:  # A file's name can be any bytes.
        return pa.array([str(value).encode(errors="backslashreplace").decode() for value in values])


def _listed(names: Sequence[str]) -> str:
    """List the first ten names for a warning."""
    return ", ".join(map(repr, names[:10])) + (", ..." if len(names) > 10 else "")
