"""How the records of a text file are spelled, so that a sample opens as its input did.

Writing text records to a stream: as they are, or as the rows of a typed format.
"""

import codecs
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, BinaryIO, Self

import numpy as np

from shardsample.files.errors import InputError
from shardsample.files.formats import FORMATS
from shardsample.files.formats.interface import Key, Layout, Writer
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import decoding, guess_audit
from shardsample.files.formats.text.dialects import CR, LF, Dialect, delimited
from shardsample.files.formats.text.guess_top import SEP_LINE
from shardsample.files.formats.text.packed import Packed

MOST_PATHS = 1000
_FLAGS = {
    "header": "if their first rows are data, give --no-header",
    "encoding": "if they have the same, give --encoding",
    "delimiter": "if they have the same, give --delimiter",
    "escape": "if they have the same, give --escape",
}


@dataclasses.dataclass(frozen=True)
class TextLayout(Layout):
    """`format` is text, jsonl or, whatever the delimiter, csv."""

    delimiter: str | None = None
    quotes: bool = True
    escape: str | None = None  # None: quotes are only doubled.
    spaced: bool = False  # Whether spaces at the start of a field are skipped.
    # None until `comma_columns` is known. It is true only in a state from before 1.3, which has
    # this one answer for all of its columns.
    decimal_comma: bool | None = None
    encoding: str | None = None  # None: ASCII, as far as was read.
    recoded: bool = False  # Whether `header` and the records are held as UTF-8 instead.
    mark: bytes = b""  # The byte-order mark.
    header: bytes = b""
    newline: bytes = b"\n"
    guessed_encoding: bool = False  # Whether neither the user nor a mark gave the encoding.
    paths: tuple[tuple[str, ...], ...] = ()  # The fields of the first records of JSON Lines.
    types: tuple[tuple[str, str], ...] = ()  # Columns known to be `float`, `int` or `str`.
    comma_columns: tuple[str, ...] = ()  # Those whose numbers are as in `12,5`.
    has_row_names: bool = False  # Whether the first rows begin with a field that the header lacks.

    @property
    def held_encoding(self) -> str | None:
        return "utf-8" if self.recoded else self.encoding

    @property
    def sep_line(self) -> bytes:
        """The line with which Excel declares the delimiter, if `header` begins with one."""
        found = SEP_LINE.match(self.header)
        return found[0] if found else b""

    @property
    def names_line(self) -> bytes:
        """The rest of `header`, if there is any, with the names of the folders' columns."""
        line = self.header.removeprefix(self.sep_line)
        return line and self.with_fields(line, self.folders)

    @property
    def dialect(self) -> Dialect:
        """Of a delimited file."""
        dialect = delimited(str(self.delimiter), self.quotes, self.escape, self.spaced)
        if len(self.columns) > 1:
            return dialect
        # Where there is one column, spaces are a value.
        return dataclasses.replace(dialect, blank=f"{self.delimiter}\r\n".encode())

    def require_aligned(self) -> None:
        """Raise unless each cell is under its own name. Rows that are only copied need not be."""
        if self.has_row_names:
            raise InputError(
                f"{self.name}: the rows are wider than the header ({len(self.columns) + 1} fields, "
                f"not {len(self.columns)}), as when R writes row names, so the columns may be "
                "shifted; add the missing name, or give --skip-rows 1 and, unless it is a title, "
                "--no-header"
            )

    def has_decimal_comma(self, column: str) -> bool:
        """Whether `1,234` is a fraction in this column, and `1.234` could be thousands."""
        return bool(self.decimal_comma) or column in self.comma_columns

    def may_mark_thousands(self, column: str) -> bool:
        """The same for a column whose scale matters, where a semicolon is warning enough."""
        return self.delimiter == ";" or column in self.comma_columns

    def differs(self, other: Layout, what: str) -> InputError:
        flag = _FLAGS.get(what.partition(" ")[0])
        error = super().differs(other, what)
        return InputError(f"{error} or, {flag}") if flag else error

    def join(self, later: Self) -> Self:
        known = self.encoding and later.encoding
        if self.recoded != later.recoded or (known and self.encoding != later.encoding):
            both = f"{self.encoding or 'ASCII'} and {later.encoding or 'ASCII'}"
            raise self.differs(later, f"encoding ({both})")
        if self.delimiter != later.delimiter:
            raise self.differs(later, f"delimiter ({self.delimiter!r} and {later.delimiter!r})")
        self.require_same_columns(later, "header" if self.header else "width")
        if self.escape != later.escape:
            raise self.differs(later, "escape")
        return dataclasses.replace(
            self,
            encoding=self.encoding or later.encoding,
            guessed_encoding=self.guessed_encoding or later.guessed_encoding,
            has_row_names=self.has_row_names or later.has_row_names,
            paths=tuple(sorted({*self.paths, *later.paths})[:MOST_PATHS]),
        )

    def audit(self, items: Sequence[bytes], keys: Sequence[Key], query: Query) -> list[str]:
        for index, name in enumerate(query.by):
            if self.format == "jsonl" and keys and not any(key[index] for key in keys):
                raise InputError(f"{self.name}: no record has a value for {name!r}")
        tested = [name for name in query.optional if name not in query.by]
        return [*self._unseen(tested, items, "--where"), *guess_audit.notes(self, items)]

    def decoding_notes(self, items: Sequence[bytes]) -> list[str]:
        """What to warn of when these records become Python's or Arrow's text."""
        encoding = self.encoding if self.guessed_encoding else None
        if self.encoding is None and not all(decoding.is_valid(item, "utf-8") for item in items):
            encoding = "cp1252"
        if not (notes := decoding.notes(encoding)):
            return []
        is_ascii = self.header.isascii() and all(map(bytes.isascii, items))
        return [] if is_ascii else [f"{self.name}: {note}" for note in notes]

    def column_notes(self, columns: Sequence[str], items: Sequence[bytes]) -> list[str]:
        """On chosen fields that may be mistyped. `items` is the sample, if one was gathered."""
        return self._unseen(columns, items, "--columns")

    def shaped(self, columns: Sequence[str] | None, added: Mapping[str, type]) -> "TextLayout":
        from shardsample.files.formats.text import shape_records

        return self if columns is None and not added else shape_records.shaped(self, columns, added)

    def shape(
        self,
        items: Sequence[bytes],
        columns: Sequence[str] | None,
        added: Mapping[str, Sequence[Any]],
    ) -> Sequence[bytes]:
        from shardsample.files.formats.text import shape_records

        return (
            items
            if columns is None and not added
            else shape_records.shape(self, items, columns, added)
        )

    def writer(self, sink: BinaryIO, format: str) -> Writer:
        is_typed = FORMATS[format].is_typed
        return TypedWriter(self, sink, format) if is_typed else TextWriter(self, sink)

    def ended(self, items: Sequence[bytes]) -> Packed:
        """A file's last record may lack its line end, and must not be glued to the next."""
        endings = b"\n\r" if self.delimiter or self.newline == b"\r" else b"\n"
        records = Packed.of(items)
        records = records.ended(records.data, endings, self.newline)
        if self.escape and not self.quotes:  # An escaped line end does not count.
            shown = np.frombuffer(self.dialect.masked(records.data.tobytes()), np.uint8)
            records = records.ended(shown, endings, self.newline)
        return records

    def records(self, items: Sequence[bytes]) -> list[Any]:
        """Each record's text, without its line end."""
        lines = (item.removesuffix(b"\n").removesuffix(b"\r") for item in items)
        return [decoding.decode(line, self.held_encoding) for line in lines]

    def dicts(self, items: Sequence[bytes]) -> list[Any]:
        from shardsample.files.formats.text import shape_tables

        return shape_tables.dicts(self, items)

    def table(self, items: Sequence[bytes]) -> Any:
        from shardsample.files.formats.text import shape_tables

        return shape_tables.table(self, items)

    def pack(self, items: Sequence[bytes]) -> list[bytes]:
        return [np.array([len(item) for item in items], "<i8").tobytes(), b"".join(items)]

    def unpack(self, blobs: Sequence[memoryview]) -> Iterable[bytes]:
        edges = accumulate(np.frombuffer(blobs[0], "<i8").tolist(), initial=0)
        return (bytes(blobs[1][start:stop]) for start, stop in pairwise(edges))

    def with_fields(self, record: bytes, cells: Iterable[str | None]) -> bytes:
        """A delimited record with more fields at its end."""
        shown = self.dialect.masked(record) if self.escape and not self.quotes else record
        body = record[: len(shown.rstrip(b"\r\n"))]
        fields = b"".join(str(self.delimiter).encode() + self.spelled(cell) for cell in cells)
        return body + fields + record[len(body) :]

    def spelled(self, cell: str | None) -> bytes:
        """A cell as the records would spell it."""
        encoding = self.held_encoding or "utf-8"
        text = (cell or "").encode(encoding, "backslashreplace").decode(encoding)
        escape, special = self.escape or '"', {*f"{self.delimiter}\r\n"}
        if self.quotes:
            if not {*special, '"'}.isdisjoint(text) or (self.spaced and text.startswith(" ")):
                text = '"' + "".join(escape * (c in {'"', escape}) + c for c in text) + '"'
        elif self.escape:
            text = "".join(escape * (char in {*special, escape}) + char for char in text)
        elif not special.isdisjoint(text):
            raise InputError(
                f"{self.name}: the value {text!r} cannot be added to rows without quotes; "
                "give --escape, or leave out --no-quotes"
            )
        return text.encode(encoding)

    def _unseen(self, names: Sequence[str], items: Sequence[bytes], flag: str) -> list[str]:
        """JSON Lines has no header, so a mistyped name is otherwise just a field that is null."""
        if self.format != "jsonl" or not names:
            return []
        from shardsample.files.formats.text import shape_records

        seen = "the first records or the sampled ones" if len(items) else "the first records"
        unseen = shape_records.unseen(self, names, items)
        return [f"{self.name}: none of {seen} has {name!r}; check it in {flag}" for name in unseen]


if TYPE_CHECKING:
    pass

_AT_ONCE = 1 << 14  # Packing copies, so a large sample is not packed whole.


class TextWriter:
    """The mark and the header, and then the records as they come."""

    def __init__(self, layout: "TextLayout", sink: BinaryIO) -> None:
        self._layout, self._sink, self._encoder = layout, sink, None
        if layout.recoded:  # A folder's value or an added one may be beyond the encoding.
            self._encoder = codecs.getincrementalencoder(str(layout.encoding))("backslashreplace")
        sink.write(layout.mark)
        self.write([line for line in (layout.sep_line, layout.names_line) if line])

    def write(self, items: Sequence[bytes]) -> None:
        if isinstance(items, Packed):
            self._write(self._layout.ended(items))
            return
        for start in range(0, len(items), _AT_ONCE):
            self._write(self._layout.ended(items[start : start + _AT_ONCE]))

    def close(self) -> None:
        if self._encoder:
            self._sink.write(self._encoder.encode("", final=True))

    def _write(self, records: Packed) -> None:
        layout = self._layout
        if not layout.quotes and len(layout.columns) == 1:
            firsts = records.data[records.edges[:-1]]
            if ((firsts == CR) | (firsts == LF)).any():
                raise InputError(
                    f"{layout.name}: a row is empty in {layout.columns[0]!r}, and without quotes "
                    "it would be a blank line; give --columns one more column"
                )
        data = records.data.data
        self._sink.write(self._encoder.encode(str(data, "utf-8")) if self._encoder else data)


class TypedWriter:
    """It holds the records until it is closed, since a column's type depends on all its cells."""

    def __init__(self, layout: "TextLayout", sink: BinaryIO, format: str) -> None:
        self._layout, self._sink, self._format = layout, sink, format
        self._items: list[bytes] = []

    def write(self, items: Sequence[bytes]) -> None:
        self._items += items

    def close(self) -> None:
        from shardsample.files.formats.arrow.writer import write_table

        table = self._layout.table(self._items)
        table = table.rename_columns(_distinct(table.column_names))
        self._sink.write(write_table(FORMATS[self._format].load().ENCODER(self._format), table))


def _distinct(names: Sequence[str]) -> list[str]:
    """A typed file is read by name, so a column without one of its own gets its number."""
    found: list[str] = []
    taken, used = set(names), {""}
    for number, name in enumerate(names, 1):
        if name in used:
            name = f"{name}_{number}" if name else str(number)
            while name in taken:
                name += "_"
        found.append(name)
        taken.add(name)
        used.add(name)
    return found
