"""What a Parquet file says besides its Arrow schema, and writing a sample that says the same.

`ParquetLayout` carries that from the inputs, and `ParquetEncoder` puts it in the output's footer.
The last section mends what other programs have written there, so that it is true of a sample.
"""

import base64
import dataclasses
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, BinaryIO, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from shardsample.files.columns import arrays
from shardsample.files.columns.names import Path
from shardsample.files.errors import InputError
from shardsample.files.formats import FORMATS
from shardsample.files.formats.arrow import rows
from shardsample.files.formats.arrow.layout import ArrowLayout, encoder_for, rearrange
from shardsample.files.formats.arrow.writer import Drain, RowWriter, uuids
from shardsample.files.formats.interface import Encoder, Rows, TableRow
from shardsample.files.formats.parquet import footer, times
from shardsample.files.formats.parquet.footer import File, Marks, Node, Pair
from shardsample.files.formats.parquet.times import Calendar, as_gregorian

# Arrow tries a dictionary on every column of every row group, and gives up when it has this size.
_DICTIONARY_BYTES = 128 << 10
_REBASED = b"shardsample.rebased"  # It marks the rows of a state as Gregorian.


@dataclasses.dataclass(frozen=True)
class ParquetLayout(ArrowLayout):
    """The schema of some Parquet files, and the rest of what their footers say."""

    pairs: tuple[tuple[bytes, bytes], ...] = ()  # The footer's keys and values.
    held_schema: bytes = b""  # If there are INT96 timestamps: the schema with those as 12 bytes.
    marks: Marks = ()  # The annotations that Arrow would lose.

    SAVED = ArrowLayout.SAVED | {
        "footer": "pairs",
        "held_schema": "held_schema",
        "marks": "marks",
    }

    @property
    def item_schema(self) -> pa.Schema:
        return self.with_folders(rows.schema_of(self.held_schema or self.schema))

    @property
    def int96(self) -> dict[int, Path]:
        """Give the paths of the leaf columns that are INT96 timestamps, by their numbers."""
        if not self.held_schema:
            return {}
        held = arrays.leaves(pa.struct(list(self.item_schema)))
        shown = arrays.leaves(pa.struct(list(self.sample_schema)))
        return {
            number: path
            for number, ((path, stored), (_, kind)) in enumerate(zip(held, shown, strict=True))
            if stored != kind and pa.types.is_timestamp(kind)
        }

    def join(self, later: Self) -> Self:
        joined = super().join(later)
        if self.is_empty or later.is_empty:
            return joined
        pairs, held = dict(self.pairs), self.held_schema
        if joined is not self or held != later.held_schema:
            if held or later.held_schema:
                held = self._common_held(joined, later)
            if not joined.sample_schema.equals(self.sample_schema):
                pairs = {key: value for key, value in pairs.items() if key not in _SCHEMA_COPIES}
        ours, theirs = pairs.get(b"geo"), dict(later.pairs).get(b"geo")
        geo = _shared_geo(ours, theirs) if ours and theirs and ours != theirs else b""
        marks = tuple(sorted({*self.marks, *later.marks}))
        shapes = footer.places_of(footer.SHAPES, marks)
        if geo is None or len(set(shapes)) < len(shapes):
            raise self.differs(later, "the coordinate system or encoding of their geometry")
        pairs |= {b"geo": geo} if geo else {}
        return dataclasses.replace(joined, pairs=(*pairs.items(),), held_schema=held, marks=marks)

    def _common_held(self, joined: Self, later: Self) -> bytes:
        """Find the schema in which the rows of both are held."""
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
            schema = schema.with_metadata(_fitted(schema.metadata, schema, own))
        held = self.held_schema and bytes(rearrange(self.item_schema, kept, added).serialize())
        layout = dataclasses.replace(
            layout,
            schema=bytes(schema.serialize()),
            held_schema=held,
            pairs=(*_fitted(dict(self.pairs), schema, own).items(),),
            marks=footer.marks_within(own, self.marks),
        )
        return layout if layout.int96 else dataclasses.replace(layout, held_schema=b"")

    def shown(self, held: pa.Table, unit: str = "ns") -> pa.Table:
        """Turn INT96 bytes into timestamps, in `unit` if it suits: see `times.read_int96`."""
        if not self.held_schema:
            return held
        return times.read_int96(self._encoder(compression="none").file_of(held), unit)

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
        """Give back the rows. An older state holds Spark's Julian dates as they were stored."""
        table = rows.from_bytes(blobs[0])
        if _REBASED not in (table.schema.metadata or {}):
            table = Calendar.of(dict(self.pairs), {*self.int96.values()}, self.name).rebased(table)
        return Rows(table)

    def _for_text(self, held: pa.Table) -> pa.Table:
        """Show rows for text output. Older releases of pyarrow know a UUID only as 16 bytes."""
        table, marked = self.shown(held), footer.places_of({footer.UUID}, self.marks)
        for index, field in enumerate(table.schema):
            if footer.place(field.name.encode()) in marked and field.type == pa.binary(16):
                table = table.set_column(index, field.name, uuids(table[index]))
        return table

    def _encoder(self, compression: str = "snappy") -> "ParquetEncoder":
        """Make the encoder that writes held rows back as they were stored."""
        # The footer must describe the folders' columns too, or Spark would not show them.
        whole = self.rearranged(self.positions(None), {}) if self.folders else self
        schema, pairs = whole.sample_schema, as_gregorian(dict(whole.pairs))
        if schema.metadata:  # It has a copy of some of them, which must agree.
            own = {k: pairs.get(k, v) for k, v in as_gregorian(schema.metadata).items()}
            schema = schema.with_metadata(
                {k: own[k] for k in own if k in pairs or k not in _SCHEMA_COPIES}
            )
        return ParquetEncoder(self.format, schema, pairs, self.int96, self.marks, compression)


class ParquetEncoder(Encoder):
    """Writes Parquet, a row group at a time, with a footer that keeps what Arrow would lose.

    `schema` is what the file is to be read as, and `pairs` are its footer's keys and values. Both
    are the first table's unless given. `int96` numbers the leaves that hold such timestamps.
    """

    def __init__(
        self,
        format: str,
        schema: "pa.Schema | None" = None,
        pairs: Mapping[bytes, bytes] | None = None,
        int96: Collection[int] = (),
        marks: Marks = (),
        compression: str = "snappy",
    ) -> None:
        super().__init__(format)
        self._schema: pa.Schema = schema
        self._pairs, self._int96, self._marks = pairs, int96, marks
        self._compression, self._drain = compression, Drain()
        self._file: pq.ParquetWriter = None
        self._categories: dict[int, pa.Array] = {}  # Those of the row group to come.

    def begins_group(self, table: pa.Table) -> bool:
        """Begin a row group when the files bring more categories than their index can number."""
        own = {index: _categories(table[index]) for index in self._narrow()}
        for index, values in own.items():
            both = pa.concat_arrays([self._categories.get(index, values), values]).unique()
            if len(both) > _capacity(self._schema.field(index).type):
                self._categories = own
                return True
            self._categories[index] = both
        return False

    def encode(self, table: pa.Table) -> Iterator[bytes]:
        if self._schema is None:
            self._schema = table.schema
        # Views are stored as plain strings are, and pyarrow cannot write them inside a struct.
        table = rows.workable_table(table)
        for index, field in enumerate(table.schema):
            if pa.types.is_dictionary(field.type):  # A second dictionary would be written plain.
                table = table.set_column(index, field, table[index].unify_dictionaries())
        for index in self._narrow():
            if len(_categories(table[index])) > _capacity(self._schema.field(index).type):
                self._schema = self._schema.set(index, table.field(index))
        self._file = self._file or self._open(table.schema)
        self._file.write_table(table)
        yield self._drain.take()

    def finish(self) -> bytes:
        self._file.close()
        pages, tree = footer.take_apart(footer.MAGIC + self._drain.take())
        times.retype(tree, self._int96, Node.INT96)
        footer.restore_marks(tree, self._marks)
        for pair in tree[File.PAIRS]:
            if pair[Pair.KEY] == footer.ARROW_SCHEMA:
                pair[Pair.VALUE] = base64.b64encode(self._schema.serialize())
        return footer.put_together(tree, pages).removeprefix(footer.MAGIC)

    def _open(self, schema: pa.Schema) -> pq.ParquetWriter:
        # Categories keep their order only while they are stored as a dictionary.
        has_categories = any("dictionary<" in str(field.type) for field in schema)
        return pq.ParquetWriter(
            self._drain,
            schema if self._pairs is None else schema.with_metadata(self._pairs),
            compression=self._compression,
            # Statistics would be in the order of bytes, which is not that of times or of shapes.
            write_statistics=not (self._int96 or self._marks),
            dictionary_pagesize_limit=None if has_categories else _DICTIONARY_BYTES,
        )

    def _narrow(self) -> list[int]:
        """List the columns of categories whose index has under 32 bits."""
        kinds = enumerate(field.type for field in self._schema or ())
        return [i for i, t in kinds if pa.types.is_dictionary(t) and t.index_type.bit_width < 32]


def _categories(column: pa.ChunkedArray) -> pa.Array:
    """Give the distinct values in the dictionaries of a column."""
    dictionaries = [chunk.dictionary for chunk in column.chunks]
    return pa.chunked_array(dictionaries, column.type.value_type).unique()


def _capacity(kind: pa.DictionaryType) -> int:
    """Tell how many categories the index of a dictionary can number."""
    return int(np.iinfo(str(kind.index_type)).max)


# What other programs say of a file's columns, as JSON in its footer.

_SPARK = b"org.apache.spark.sql.parquet.row.metadata"
# Other writers' own copies of the schema. Their readers believe these over the columns.
_SCHEMA_COPIES = (_SPARK, b"parquet.avro.schema", b"avro.schema", b"iceberg.schema")
_SPARK_TYPES = {"string": "string", "int64": "long", "double": "double"}
_MALFORMED = (ValueError, LookupError, RecursionError, TypeError, AttributeError)
_Json = dict[str, Any]  # If a description has another shape, one of `_MALFORMED` is raised.


def _fitted(
    pairs: Mapping[bytes, bytes], schema: pa.Schema, own: Collection[str]
) -> dict[bytes, bytes]:
    """Fit the pairs to a schema that has only the columns `own` of the file, and perhaps new ones.

    A description that cannot be put right is left out.
    """
    mends = {_SPARK: _spark, b"pandas": _pandas, b"geo": _geo}
    result = {}
    for key, value in pairs.items():
        if key in mends:
            with suppress(*_MALFORMED):
                if (mended := mends[key](json.loads(value), schema, own)) is not None:
                    is_same = mended == json.loads(value)
                    result[key] = value if is_same else json.dumps(mended).encode()
        elif key not in _SCHEMA_COPIES:
            result[key] = value
    return result


def _spark(spark: _Json, schema: pa.Schema, own: Collection[str]) -> _Json:
    """Fit Spark's schema, which alone tells Spark of its own types, such as vectors."""

    def new(field: pa.Field) -> _Json:
        kind = _SPARK_TYPES[str(field.type)]
        return {"name": field.name, "type": kind, "nullable": True, "metadata": {}}

    old = {field["name"]: field for field in spark["fields"]}
    return spark | {"fields": [old[f.name] if f.name in own else new(f) for f in schema]}


def _pandas(pandas: _Json, schema: pa.Schema, own: Collection[str]) -> _Json:
    """Fit pandas' description. A column that it does not list gets its usual type."""
    columns = [c for c in pandas["columns"] if c.get("field_name", c["name"]) in own]
    index = [i for i in pandas["index_columns"] if not isinstance(i, str) or i in own]
    return pandas | {"columns": columns, "index_columns": index}


def _geo(geo: _Json, schema: pa.Schema, own: Collection[str]) -> _Json | None:
    """Fit GeoParquet's description, or give None if no geometry is left."""
    columns = {name: column for name, column in geo["columns"].items() if name in own}
    for column in columns.values():
        boxes = column.get("covering", {}).values()
        if any(path[0] not in own for box in boxes for path in box.values()):
            del column["covering"]
    if columns and geo.get("primary_column") not in (None, *columns):
        geo["primary_column"] = next(iter(columns))
    return geo | {"columns": columns} if columns else None


def without_row_labels(pairs: Mapping[bytes, bytes]) -> dict[bytes, bytes]:
    """Drop a pandas index that is stored as a range, such as of years, which no sample fits."""
    with suppress(*_MALFORMED):
        pandas = json.loads(pairs[b"pandas"])
        usual = {"kind": "range", "name": None, "start": 0, "step": 1}
        [index] = pandas["index_columns"]
        if index["kind"] == "range" and index | usual != index:
            return {**pairs, b"pandas": json.dumps(pandas | {"index_columns": []}).encode()}
    return dict(pairs)


def _shared_geo(a: bytes, b: bytes) -> bytes | None:
    """Give GeoParquet's description for the rows of two files, or None if no one fits both."""

    def general(text: bytes) -> _Json:
        geo: _Json = json.loads(text)
        for column in geo["columns"].values():
            column.pop("bbox", None)
            column["geometry_types"] = []  # This stands for any.
        return geo

    def meaning(geo: _Json) -> _Json:
        keys = ("encoding", "crs", "edges", "epoch")
        return {name: [own.get(key) for key in keys] for name, own in geo["columns"].items()}

    with suppress(*_MALFORMED):
        ours, theirs = general(a), general(b)
        return json.dumps(ours).encode() if meaning(ours) == meaning(theirs) else None
    return a
