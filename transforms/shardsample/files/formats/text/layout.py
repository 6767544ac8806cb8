"""What a run can do with the text records that it holds: audit, shape, write and save them."""

import codecs
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from shardsample.files.errors import InputError
from shardsample.files.formats import FORMATS
from shardsample.files.formats.interface import Layout, Writer, implementation_of, typed_file
from shardsample.files.formats.text import guess_audit, shape_records
from shardsample.files.formats.text.dialects import CR, LF
from shardsample.files.formats.text.packed import Packed
from shardsample.files.formats.text.schema import Conversion, TextSchema

if TYPE_CHECKING:
    import pyarrow as pa

_AT_ONCE = 1 << 14  # Packing copies, so a large sample is not packed whole.


class TextLayout(TextSchema):
    """This is the `Layout` of text: a schema, joined to the modules that do each job with one."""

    audit = guess_audit.audit
    column_notes = guess_audit.column_notes
    decoding_notes = guess_audit.decoding_notes
    shaped = shape_records.shaped
    shape = shape_records.shape

    def dicts(self, items: Sequence[bytes]) -> list[Any]:
        from shardsample.files.formats.text.shape_tables import inferred

        return inferred.dicts(self, items)

    def table(self, items: Sequence[bytes]) -> "pa.Table":
        from shardsample.files.formats.text.shape_tables import inferred

        return inferred.table(self, items)

    def with_types(
        self, types: Mapping[str, str] | None, start: Sequence[bytes] | None = None
    ) -> Layout:
        if not types and start is None:
            return self
        from shardsample.files.formats.text.shape_tables import fixed

        return _ConvertedLayout(**vars(self), how=fixed.conversion(self, types or {}, start))

    def write(self, items: Sequence[bytes], format: str) -> bytes:
        """A typed file is made in one piece, since a column's type depends on all its cells."""
        if FORMATS[format].is_typed:
            return typed_file(_named_apart(self.table(items)), format)
        return super().write(items, format)

    def writer(self, sink: BinaryIO, format: str) -> Writer:
        assert not FORMATS[format].is_typed, "text streams into a typed file only by settled types"
        return _CopyingWriter(self, sink)

    def pack(self, items: Sequence[bytes]) -> list[bytes]:
        return [np.array([len(item) for item in items], "<i8").tobytes(), b"".join(items)]

    def unpack(self, blobs: Sequence[memoryview]) -> Iterable[bytes]:
        edges = accumulate(np.frombuffer(blobs[0], "<i8").tolist(), initial=0)
        return (bytes(blobs[1][start:stop]) for start, stop in pairwise(edges))


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ConvertedLayout(TextLayout):
    """This is the layout of an output in which some columns, or all, have fixed types."""

    how: Conversion

    def table(self, items: Sequence[bytes]) -> "pa.Table":
        from shardsample.files.formats.text.shape_tables import fixed

        return fixed.sample_table(self, self.how, items)

    def writer(self, sink: BinaryIO, format: str) -> Writer:
        """With settled types, records are converted as they come, and may raise `RecordError`."""
        if self.how.settled is None:
            return super().writer(sink, format)
        from shardsample.files.formats.arrow.writer import RowWriter
        from shardsample.files.formats.text.shape_tables import fixed

        encoder = implementation_of(format).ENCODER(format)
        return RowWriter(sink, encoder, partial(fixed.table, self, self.how), _named_apart)


class _CopyingWriter:
    """This writes the byte-order mark and the header, and then the records as they come."""

    def __init__(self, schema: TextSchema, sink: BinaryIO) -> None:
        self._schema, self._sink, self._encoder = schema, sink, None
        if schema.recoded:  # A folder's value or an added one may be beyond the encoding.
            self._encoder = codecs.getincrementalencoder(str(schema.encoding))("backslashreplace")
        sink.write(schema.mark)
        self.write([line for line in (schema.sep_line, schema.names_line) if line])

    def write(self, items: Sequence[bytes]) -> None:
        chunks = (items[start : start + _AT_ONCE] for start in range(0, len(items), _AT_ONCE))
        for records in map(self._schema.ended, [items] if isinstance(items, Packed) else chunks):
            self._refuse_blank_lines(records)
            data = records.data.data
            self._sink.write(self._encoder.encode(str(data, "utf-8")) if self._encoder else data)

    def close(self) -> None:
        if self._encoder:
            self._sink.write(self._encoder.encode("", final=True))

    def _refuse_blank_lines(self, records: Packed) -> None:
        schema = self._schema
        if not schema.quotes and len(schema.columns) == 1:
            firsts = records.data[records.edges[:-1]]
            if ((firsts == CR) | (firsts == LF)).any():
                raise InputError(
                    f"{schema.name}: a row is empty in {schema.columns[0]!r}, and without quotes "
                    "it would be a blank line; give --columns one more column"
                )


def _named_apart(table: "pa.Table") -> "pa.Table":
    """Give its number to each column without a name of its own, as typed files are read by name."""
    found: dict[str, None] = {}  # This is a set that keeps its order.
    given = set(table.column_names)
    for number, name in enumerate(table.column_names, 1):
        if not name or name in found:
            name = f"{name}_{number}" if name else str(number)
            while name in given or name in found:
                name += "_"
        found[name] = None
    return table.rename_columns(list(found))
