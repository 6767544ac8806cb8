"""What a Parquet file has besides its Arrow schema, and writing a sample that keeps it."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO, Self

import pyarrow as pa

from shardsample.files.columns import arrays
from shardsample.files.columns.names import Path
from shardsample.files.errors import InputError
from shardsample.files.formats import FORMATS
from shardsample.files.formats.arrow import as_text, rows
from shardsample.files.formats.arrow.layout import encoder_for, rearrange
from shardsample.files.formats.arrow.schemas import CommonLayout
from shardsample.files.formats.arrow.writer import RowWriter, write_table
from shardsample.files.formats.interface import Rows, TableRow
from shardsample.files.formats.parquet import annotations, descriptions, int96
from shardsample.files.formats.parquet.calendar import Calendar, as_gregorian
from shardsample.files.formats.parquet.descriptions import SCHEMA_COPIES
from shardsample.files.formats.parquet.encoder import ParquetEncoder

_REBASED = b"shardsample.rebased"


@dataclasses.dataclass(frozen=True)
class ParquetLayout(CommonLayout):
    footer: tuple[tuple[bytes, bytes], ...] = ()  # The footer's keys and values.
    held_schema: bytes = b""  # If there are INT96 timestamps: the schema with those as 12 bytes.
    marks: tuple[tuple[bytes, bytes], ...] = ()  # The annotations that Arrow would lose.

    SAVED = CommonLayout.SAVED | {
        "footer": "footer",
        "held_schema": "held_schema",
        "marks": "marks",
    }

    @property
    def item_schema(self) -> Any:
        return self.with_folders(self.held_schema or self.schema)

    @property
    def int96(self) -> dict[int, Path]:
        """The leaf columns that are INT96 timestamps, by their numbers."""
        if not self.held_schema:
            return {}
        schemas = (self.item_schema, self.sample_schema)
        pairs = enumerate(zip(*(arrays.leaves(pa.struct(list(s))) for s in schemas), strict=True))
        return {n: path for n, ((path, a), (_, b)) in pairs if a != b and pa.types.is_timestamp(b)}

    def join(self, later: Self) -> Self:
        joined = super().join(later)
        if self.is_empty or later.is_empty:
            return joined
        pairs, held = dict(self.footer), self.held_schema
        if joined is not self or held != later.held_schema:
            if held or later.held_schema:
                held = self._common_held(joined, later)
            if not joined.sample_schema.equals(self.sample_schema):
                pairs = {key: value for key, value in pairs.items() if key not in SCHEMA_COPIES}
        ours, theirs = pairs.get(b"geo"), dict(later.footer).get(b"geo")
        geo = descriptions.shared_geo(ours, theirs) if ours and theirs and ours != theirs else b""
        marks = tuple(sorted({*self.marks, *later.marks}))
        shapes = annotations.places_of(annotations.SHAPES, marks)
        if geo is None or len(set(shapes)) < len(shapes):
            raise self.differs(later, "the coordinate system or encoding of their geometry")
        pairs |= {b"geo": geo} if geo else {}
        return dataclasses.replace(joined, footer=(*pairs.items(),), held_schema=held, marks=marks)

    def _common_held(self, joined: Self, later: Self) -> bytes:
        ours, theirs = self.held_schema or self.schema, later.held_schema or later.schema
        try:
            return joined.common(ours, theirs, later)
        except InputError:
            raise self.differs(later, "schema (only one stores its timestamps as INT96)") from None

    def rearranged(self, kept: Sequence[int], added: Mapping[str, type]) -> Self:
        layout = super().rearranged(kept, added)
        schema = layout.sample_schema
        own = {self.columns[index] for index in kept if index < len(self.columns)}
        if schema.metadata:
            schema = schema.with_metadata(descriptions.fitted(schema.metadata, schema, own))
        held = self.held_schema and bytes(rearrange(self.item_schema, kept, added).serialize())
        layout = dataclasses.replace(
            layout,
            schema=bytes(schema.serialize()),
            held_schema=held,
            footer=(*descriptions.fitted(dict(self.footer), schema, own).items(),),
            marks=annotations.of_columns(own, self.marks),
        )
        return layout if layout.int96 else dataclasses.replace(layout, held_schema=b"")

    def shown(self, held: Any, unit: str = "ns") -> Any:
        """With INT96 values as times: in this unit if it holds a column, and else in the other."""
        if not self.held_schema:
            return held
        return int96.read(write_table(self._encoder(compression="none"), held), unit)

    def writer(self, sink: BinaryIO, format: str) -> RowWriter:
        if format == self.format:
            return RowWriter(sink, self._encoder(), self.held)
        if FORMATS[format].is_typed:
            # The first rows fix the unit. Most files need no nanoseconds, and many have year 9999.
            return RowWriter(sink, encoder_for(format), self.held, lambda t: self.shown(t, "us"))
        return RowWriter(sink, encoder_for(format), self.held, self._for_text)

    def pack(self, items: Sequence[TableRow]) -> list[bytes]:
        return [rows.to_bytes(self.held(items).replace_schema_metadata({_REBASED: b""}))]

    def unpack(self, blobs: Sequence[memoryview]) -> Iterable[TableRow]:
        """An older state holds Spark's Julian dates as they were stored, and its footer says so."""
        table = rows.from_bytes(blobs[0])
        if _REBASED not in (table.schema.metadata or {}):
            table = Calendar.of(dict(self.footer), {*self.int96.values()}, self.name).rebased(table)
        return Rows(table)

    def _for_text(self, held: Any) -> Any:
        """Older releases of pyarrow know a UUID only as 16 bytes."""
        table, uuids = self.shown(held), annotations.places_of({annotations.UUID}, self.marks)
        for index, field in enumerate(table.schema):
            if annotations.place(field.name.encode()) in uuids and field.type == pa.binary(16):
                table = table.set_column(index, field.name, as_text.uuids(table[index]))
        return table

    def _encoder(self, compression: str = "snappy") -> ParquetEncoder:
        # The footer must describe the folders' columns too, or Spark would not show them.
        whole = self.rearranged(self.positions(None), {}) if self.folders else self
        schema, pairs = whole.sample_schema, as_gregorian(dict(whole.footer))
        if schema.metadata:  # It has a copy of some of them, which must agree.
            own = {k: pairs.get(k, v) for k, v in as_gregorian(schema.metadata).items()}
            schema = schema.with_metadata(
                {k: own[k] for k in own if k in pairs or k not in SCHEMA_COPIES}
            )
        return ParquetEncoder(self.format, schema, pairs, self.int96, self.marks, compression)
