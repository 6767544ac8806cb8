"""The layout of Avro records. A table of them has one column of bytes, and carries their schema."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO, Self

import pyarrow as pa

from shardsample.files.formats import FORMATS
from shardsample.files.formats.arrow import as_text, rows
from shardsample.files.formats.arrow.layout import ADDED_TYPES, added_column, encoder_for
from shardsample.files.formats.arrow.schemas import CommonLayout
from shardsample.files.formats.arrow.writer import RowWriter
from shardsample.files.formats.avro import records, schemas, types
from shardsample.files.formats.avro.encoder import AvroEncoder
from shardsample.files.formats.avro.schemas import Field, Schema
from shardsample.files.formats.interface import Rows, TableRow
from shardsample.files.formats.query import Query

_SCHEMA = b"avro.schema"
_AT_ONCE = 1 << 13  # Records that are Python objects at one time.


def table_of(found: Sequence[bytes], schema: Schema) -> Any:
    return pa.table({"": pa.array(found, pa.large_binary())}, metadata={_SCHEMA: schema.text})


@dataclasses.dataclass(frozen=True)
class AvroLayout(CommonLayout):
    avro_schema: str = ""

    SAVED = CommonLayout.SAVED | {
        "avro_schema": "avro_schema",
    }

    LACKING = "their rows have its default there"

    @property
    def avro(self) -> Schema:
        return schemas.parse(self.avro_schema)

    @property
    def item_schema(self) -> Any:
        schema = pa.schema({"": pa.large_binary()}, {_SCHEMA: self.avro_schema})
        return self.with_folders(bytes(schema.serialize()))

    def may_lack(self, query: Query) -> Sequence[str]:
        return ()  # The field's default is not known until a file that has it is read.

    def join(self, later: Self) -> Self:
        joined, ours, theirs = self.matched(later), self.avro, later.avro
        if ours.text == theirs.text:
            return joined.noting_floats(self, later) if later.floats else joined
        fields = [self._common_field(name, later) for name in joined.columns]
        if fields == list(ours.fields.values()):
            common = ours
        else:
            common = ours.with_fields(fields, theirs.named)
        for name in common.fields:
            # Two files can each define a type of one name in their own way.
            other = theirs.fields.get(name) if name not in ours.fields else None
            if other and common.meaning(name) != theirs.meaning(name):
                raise self.differs(later, f"their Avro schema (a type in the field {name!r})")
        try:
            for name in joined.lacking:
                records.default(common, name)
        except ValueError as error:
            raise self.differs(later, f"their Avro schema ({error})") from None
        return joined.of(common).noting_floats(self, later)

    def _common_field(self, name: str, later: Self) -> Field:
        ours, theirs = self.avro.fields.get(name), later.avro.fields.get(name)
        if ours is None or theirs is None:
            return ours or theirs or {}
        if self.avro.meaning(name) == later.avro.meaning(name):
            return ours
        if (kind := schemas.wider(ours["type"], theirs["type"])) is None:
            raise self.differs(later, f"their Avro schema (the type of the field {name!r})")
        if isinstance(kind, list) and ours.get("default") is not None:
            kind = kind[::-1]  # A default is of a union's first type.
        return ours | {"type": kind}

    def of(self, avro: Schema) -> Self:
        """The same layout for records of that schema."""
        schema = avro.columns.batch([]).schema
        return dataclasses.replace(
            self, columns=(*schema.names,), schema=bytes(schema.serialize()), avro_schema=avro.text
        )

    def rearranged(self, kept: Sequence[int], added: Mapping[str, type]) -> Self:
        fields = [*self.avro.fields.values(), *(schemas.added_field(n, str) for n in self.folders)]
        new = [schemas.added_field(name, kind) for name, kind in added.items()]
        avro = self.avro.with_fields([*(fields[index] for index in kept), *new])
        return super().rearranged(kept, added).of(avro)

    def shape(
        self, items: Sequence[TableRow], columns: Sequence[str] | None, added: Mapping[str, Any]
    ) -> Sequence[TableRow]:
        if columns is None and not added:
            return items
        arrays = {name: added_column(values) for name, values in added.items()}
        known = {arrow: kind for kind, arrow in ADDED_TYPES.items()}
        kinds = {name: known.get(array.type, str) for name, array in arrays.items()}
        shaped = self.rearranged(self.positions(columns), kinds)
        return Rows(self._recast(self.held(items), self.avro, shaped.avro, arrays))

    def held(self, items: Sequence[TableRow]) -> Any:
        return rows.gather(items, self.item_schema, self._fit)

    def shown(self, held: Any) -> Any:
        avro = self._whole
        plain = types.without_logical_types(avro.readable())
        with records.reading(self.name, "a chosen record"):
            parts = _slices(self._with_folders(held).column(0))
            batches = [avro.columns.batch(records.decoded(part, plain)) for part in parts]
        return pa.Table.from_batches(batches)

    def records(self, items: Sequence[TableRow]) -> list[Any]:
        """What fastavro reads."""
        found = self._with_folders(self.held(items)).column(0).to_pylist()
        with records.reading(self.name, "a chosen record"):
            return records.decoded(found, self._whole.readable())

    def dicts(self, items: Sequence[TableRow]) -> list[Any]:
        found = self.records(items)
        return found if self.avro.are_fields else [{"value": record} for record in found]

    def writer(self, sink: BinaryIO, format: str) -> RowWriter:
        if format == self.format:
            encoder = AvroEncoder(format, self._whole.text)
            return RowWriter(sink, encoder, self.held, self._with_folders)
        # Rows wait as columns, which can be many times the size of their records.
        if FORMATS[format].is_typed:
            return RowWriter(sink, encoder_for(format), self.table)
        return RowWriter(sink, as_text.TextEncoder(format, maps_as_objects=True), self.table)

    def unpack(self, blobs: Sequence[memoryview]) -> Iterable[TableRow]:
        table = rows.from_bytes(blobs[0])  # In older states it does not carry its schema.
        return Rows(table.replace_schema_metadata({_SCHEMA: self.avro_schema}))

    @property
    def _whole(self) -> Schema:
        """With a field for each folder name."""
        return self.rearranged(self.positions(None), {}).avro if self.folders else self.avro

    def _with_folders(self, held: Any) -> Any:
        return self._recast(held, self.avro, self._whole, {}) if self.folders else held

    def _fit(self, table: Any, schema: Any) -> Any:
        text = (table.schema.metadata or {}).get(_SCHEMA, b"").decode() or self.avro_schema
        if text != self.avro_schema:
            fitted = self._recast(table.select([0]), schemas.parse(text), self.avro, {})
            table = table.set_column(0, "", fitted.column(0))
        return rows.conform(table, schema)

    def _recast(self, held: Any, old: Schema, new: Schema, added: Mapping[str, Any]) -> Any:
        """`held` gives the values of its folder columns, too."""
        given = {**dict(zip(held.column_names[1:], held.columns[1:], strict=True)), **added}
        tables = []
        with records.reading(self.name, "a chosen record"):
            for found, *values in zip(*map(_slices, [held[0], *given.values()]), strict=True):
                own = dict(zip(given, values, strict=True))
                tables.append(table_of(records.recast(found, old, new, own), new))
        return pa.concat_tables(tables)


def _slices(column: Any) -> Iterator[list[Any]]:
    """At least one."""
    starts = range(0, max(len(column), 1), _AT_ONCE)
    return (column.slice(start, _AT_ONCE).to_pylist() for start in starts)
