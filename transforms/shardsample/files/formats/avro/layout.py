"""The layout of Avro records, which are held as their own bytes, and writing them.

A table of records has one column of bytes, and carries their schema. A record's bytes are those of
its fields, one after another, so the last section can drop and add fields without decoding them.
"""

import dataclasses
import hashlib
import io
import json
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby, pairwise, repeat
from typing import Any, BinaryIO, Self

import fastavro
import pyarrow as pa
from fastavro.read import HEADER_SCHEMA, MAGIC, SYNC_SIZE

from shardsample.files.formats.arrow import reader, rows
from shardsample.files.formats.arrow.layout import ADDED_TYPES, ArrowLayout, encoder_for
from shardsample.files.formats.arrow.writer import RowWriter, slices
from shardsample.files.formats.avro import schemas
from shardsample.files.formats.avro.schemas import Definition, Field, Kind, Schema
from shardsample.files.formats.interface import Encoder, Rows, TableRow

_SCHEMA = b"avro.schema"
_BLOCK_ROWS = 1000
# fastavro and each codec have error types of their own.
reading = partial(reader.reading, title="Avro", errors=(Exception,), longest=200)


def table_of(found: Sequence[bytes], schema: Schema) -> pa.Table:
    """Make a table of records' bytes, which carries their schema."""
    return pa.table({"": pa.array(found, pa.large_binary())}, metadata={_SCHEMA: schema.text})


@dataclasses.dataclass(frozen=True)
class AvroLayout(ArrowLayout):
    """The schema of some Avro files, both as Avro spells it and as Arrow shows it."""

    avro_schema: str = ""

    SAVED = ArrowLayout.SAVED | {"avro_schema": "avro_schema"}
    LACKING = "their rows have its default there"

    @property
    def avro(self) -> Schema:
        """Give the parsed Avro schema."""
        return schemas.parse(self.avro_schema)

    @property
    def item_schema(self) -> pa.Schema:
        return self.with_folders(pa.schema({"": pa.large_binary()}, {_SCHEMA: self.avro_schema}))

    def join(self, later: Self) -> Self:
        joined, ours, theirs = self.matched(later), self.avro, later.avro
        if ours.text == theirs.text:
            return joined.noting_floats(self, later) if later.floats else joined
        fields = [self._common_field(name, later) for name in joined.columns]
        is_ours = fields == list(ours.fields.values())
        common = ours if is_ours else ours.with_fields(fields, theirs.named)
        for name in common.fields:
            # Two files can each define a type of one name in their own way.
            other = theirs.fields.get(name) if name not in ours.fields else None
            if other and common.meaning(name) != theirs.meaning(name):
                raise self.differs(later, f"their Avro schema (a type in the field {name!r})")
        try:
            for name in joined.lacking:
                _default(common, name)
        except ValueError as error:
            raise self.differs(later, f"their Avro schema ({error})") from None
        return joined.of(common).noting_floats(self, later)

    def _common_field(self, name: str, later: Self) -> Field:
        """Find the field of this name that holds the values of both files, or raise."""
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
        """Give the same layout for records of that schema."""
        schema = avro.columns.batch([]).schema
        return dataclasses.replace(
            self, columns=(*schema.names,), schema=bytes(schema.serialize()), avro_schema=avro.text
        )

    def rearranged(self, kept: Sequence[int], added: Mapping[str, type]) -> Self:
        fields = [*self.avro.fields.values(), *(schemas.added_field(n, str) for n in self.folders)]
        new = [schemas.added_field(name, kind) for name, kind in added.items()]
        avro = self.avro.with_fields([*(fields[index] for index in kept), *new])
        return super().rearranged(kept, added).of(avro)

    def rearranged_rows(
        self, held: pa.Table, kept: Sequence[int], added: Mapping[str, pa.Array]
    ) -> pa.Table:
        known = {arrow: kind for kind, arrow in ADDED_TYPES.items()}
        kinds = {name: known.get(array.type, str) for name, array in added.items()}
        return self._recast(held, self.avro, self.rearranged(kept, kinds).avro, added)

    def held(self, items: Sequence[TableRow]) -> pa.Table:
        return rows.gather(items, self.item_schema, self._fit)

    def shown(self, held: pa.Table) -> pa.Table:
        avro = self._whole
        plain = schemas.without_logical_types(avro.readable())
        with reading(self.name, "a chosen record"):
            parts = _slices(self._with_folders(held).column(0))
            batches = [avro.columns.batch(_decoded(part, plain)) for part in parts]
        return pa.Table.from_batches(batches)

    def records(self, items: Sequence[TableRow]) -> list[Any]:
        """Give what fastavro reads."""
        found = self._with_folders(self.held(items)).column(0).to_pylist()
        with reading(self.name, "a chosen record"):
            return _decoded(found, self._whole.readable())

    def dicts(self, items: Sequence[TableRow]) -> list[Any]:
        found = self.records(items)
        return found if self.avro.are_fields else [{"value": record} for record in found]

    def writer(self, sink: BinaryIO, format: str) -> RowWriter:
        if format == self.format:
            encoder = AvroEncoder(format, self._whole.text)
            return RowWriter(sink, encoder, self.held, self._with_folders)
        # Rows wait as columns, which can be many times the size of their records.
        return RowWriter(sink, encoder_for(format, maps_as_objects=True), self.table)

    def unpack(self, blobs: Sequence[memoryview]) -> Iterable[TableRow]:
        table = rows.from_bytes(blobs[0])  # In older states it does not carry its schema.
        return Rows(table.replace_schema_metadata({_SCHEMA: self.avro_schema}))

    @property
    def _whole(self) -> Schema:
        """Give the schema with a field for each folder name."""
        return self.rearranged(self.positions(None), {}).avro if self.folders else self.avro

    def _with_folders(self, held: pa.Table) -> pa.Table:
        """Move the values of the folders' columns into the records."""
        return self._recast(held, self.avro, self._whole, {}) if self.folders else held

    def _fit(self, table: pa.Table, schema: pa.Schema) -> pa.Table:
        """Put one file's records in the schema of all."""
        text = (table.schema.metadata or {}).get(_SCHEMA, b"").decode() or self.avro_schema
        if text != self.avro_schema:
            fitted = self._recast(table.select([0]), schemas.parse(text), self.avro, {})
            table = table.set_column(0, "", fitted.column(0))
        return rows.conform(table, schema)

    def _recast(
        self, held: pa.Table, old: Schema, new: Schema, added: Mapping[str, pa.Array]
    ) -> pa.Table:
        """Apply `recast` to a table. `held` gives the values of its folder columns, too."""
        given = {**dict(zip(held.column_names[1:], held.columns[1:], strict=True)), **added}
        tables = []
        with reading(self.name, "a chosen record"):
            for found, *values in zip(*map(_slices, [held[0], *given.values()]), strict=True):
                own = dict(zip(given, values, strict=True))
                tables.append(table_of(recast(found, old, new, own), new))
        return pa.concat_tables(tables)


def _slices(column: pa.ChunkedArray) -> Iterator[list[Any]]:
    """Give a column as Python's values, in runs. There is always one, if only an empty one."""
    return (part.to_pylist() for part in [*slices(column)] or [column])


class AvroEncoder(Encoder):
    """Writes Avro.

    Given a schema, it takes tables of records' bytes. Otherwise it takes any Arrow rows, and lets
    every field be null.
    """

    def __init__(self, format: str, schema: str | None = None) -> None:
        super().__init__(format)
        self._schema, self._is_encoded = schema, schema is not None
        self._columns: pa.Schema | None = None
        self._sync = b""

    def encode(self, table: pa.Table) -> Iterator[bytes]:
        if self._columns is None:
            self._columns = rows.workable_schema(table.schema)
        table = rows.conform(table, self._columns)
        for first in range(0, max(table.num_rows, 1), _BLOCK_ROWS):
            records = self._records(table.slice(first, _BLOCK_ROWS))
            block = b"".join(records)
            if not self._sync:  # It comes from the content, so that equal samples are equal files.
                self._sync = hashlib.shake_128(block).digest(SYNC_SIZE)
                meta = {"avro.schema": str(self._schema).encode(), "avro.codec": b"deflate"}
                yield encoded(HEADER_SCHEMA, {"magic": MAGIC, "meta": meta, "sync": self._sync})
            if records:
                packed = zlib.compress(block, wbits=-15)
                yield encoded("long", len(records)) + encoded("bytes", packed) + self._sync

    def _records(self, table: pa.Table) -> list[bytes]:
        if self._is_encoded:
            return list(table.column(0).to_pylist())
        schema, values = schemas.from_table(table)
        self._schema, parsed = json.dumps(schema), fastavro.parse_schema(schema)
        return [encoded(parsed, value) for value in values]


# Records as bytes.


def encoded(schema: Kind, value: object) -> bytes:
    """Give the bytes of a value."""
    sink = io.BytesIO()
    fastavro.schemaless_writer(sink, schema, value)
    return sink.getvalue()


def _decoded(records: Sequence[bytes], schema: Kind) -> list[Any]:
    """Give the values of these records."""
    parsed = fastavro.parse_schema(schema)
    return [fastavro.schemaless_reader(io.BytesIO(record), parsed) for record in records]


def recast(
    records: Sequence[bytes], old: Schema, new: Schema, given: Mapping[str, Sequence[object]]
) -> list[bytes]:
    """Give records the fields of `new`: from `given`, from the old ones, or the defaults.

    A field whose type stays is copied as it is.
    """
    places = {name: place for place, name in enumerate(old.fields) if name not in given}
    same = {
        name for name in new.fields if name in places and old.meaning(name) == new.meaning(name)
    }
    # Fields that were neighbours and still are have moved alike, and need not be told apart.
    moves = {
        name: places[name] - at if name in same else name for at, name in enumerate(new.fields)
    }
    runs = [list(run) for _, run in groupby(moves, moves.get)]
    spans = {run[0]: (places[run[0]], places[run[-1]] + 1) for run in runs if run[0] in places}
    edges = _edges(records, old, {place for span in spans.values() for place in span})
    parts: list[Iterable[bytes]] = [repeat(b"", len(records))]
    for name, *_ in runs:
        if name in spans:
            start, stop = (edges[place] for place in spans[name])
            part = [record[a:b] for record, a, b in zip(records, start, stop, strict=True)]
            parts.append(part if name in same else _widened(part, old, new, name))
        elif name in given:
            schema = new.part([name])
            known = {value: encoded(schema, {name: value}) for value in set(given[name])}
            parts.append([known[value] for value in given[name]])
        else:
            parts.append(repeat(_default(new, name), len(records)))
    return [b"".join(pieces) for pieces in zip(*parts, strict=True)]


def _default(schema: Schema, name: str) -> bytes:
    """Give what a record has in a field that its file lacks: the default, or else null."""
    field = schema.fields[name]
    value = _from_json(field.get("default"), field["type"], schema.named)
    part = schema.part([name])
    if not fastavro.validate({name: value}, part, raise_errors=False):
        raise ValueError(f"only some have the field {name!r}, and it has no default of its type")
    return encoded(part, {name: value})


def _from_json(value: object, kind: Kind, named: Mapping[str, Definition]) -> object:
    """Read a default, which spells bytes as text, and is of a union's first type."""
    if isinstance(kind, list):
        kinds = [branch for branch in kind if branch != "null"]
        return _from_json(value, kinds[0], named) if kinds else value
    kind = named.get(kind, {"type": kind}) if isinstance(kind, str) else kind
    if isinstance(value, str) and kind["type"] in ("bytes", "fixed"):
        return value.encode("latin-1")
    if isinstance(value, list) and "items" in kind:
        return [_from_json(item, kind["items"], named) for item in value]
    if isinstance(value, dict) and "values" in kind:
        return {key: _from_json(item, kind["values"], named) for key, item in value.items()}
    if isinstance(value, dict) and "fields" in kind:
        inner = {f["name"]: (value.get(f["name"], f.get("default")), f) for f in kind["fields"]}
        return {name: _from_json(item, f["type"], named) for name, (item, f) in inner.items()}
    return value


def _edges(records: Sequence[bytes], schema: Schema, places: set[int]) -> dict[int, list[int]]:
    """Find where the fields with these numbers begin, in each record."""
    names = list(schema.fields)
    edges = {0: [0] * len(records), len(names): list(map(len, records))}
    steps = [
        (schema.part(names[start:stop]), edges.setdefault(stop, []))
        for start, stop in pairwise(sorted({0, *places} - {len(names)}))
    ]
    for record in records if steps else ():
        stream = io.BytesIO(record)
        for part, found in steps:
            fastavro.schemaless_reader(stream, part)
            found.append(stream.tell())
    return edges


def _widened(fields: list[bytes], old: Schema, new: Schema, name: str) -> list[bytes]:
    """Spell one field of each record in its wider type, or raise if a value would change."""
    values, schema = _decoded(fields, old.part([name])), new.part([name])
    result = [encoded(schema, value) for value in values]
    for value, after in zip(values, _decoded(result, schema), strict=True):
        if isinstance(value[name], int) and value != after:
            raise rows.not_a_float(name, str(value[name]))
    return result
