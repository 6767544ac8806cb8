"""How the records of a text file are spelled, so that a sample opens as its input did."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, BinaryIO, Self

import numpy as np

from shardsample.files.errors import InputError
from shardsample.files.formats import FORMATS
from shardsample.files.formats.interface import Key, Layout
from shardsample.files.formats.query import Query
from shardsample.files.formats.text import audit, encodings
from shardsample.files.formats.text.dialects import Dialect, delimited
from shardsample.files.formats.text.headers import SEP_LINE
from shardsample.files.formats.text.packed import Packed
from shardsample.files.formats.text.writers import TextWriter, TypedWriter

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
        return [*self._unseen(tested, items, "--where"), *audit.notes(self, items)]

    def decoding_notes(self, items: Sequence[bytes]) -> list[str]:
        """What to warn of when these records become Python's or Arrow's text."""
        encoding = self.encoding if self.guessed_encoding else None
        if self.encoding is None and not all(encodings.is_valid(item, "utf-8") for item in items):
            encoding = "cp1252"
        if not (notes := encodings.notes(encoding)):
            return []
        is_ascii = self.header.isascii() and all(map(bytes.isascii, items))
        return [] if is_ascii else [f"{self.name}: {note}" for note in notes]

    def column_notes(self, columns: Sequence[str], items: Sequence[bytes]) -> list[str]:
        """On chosen fields that may be mistyped. `items` is the sample, if one was gathered."""
        return self._unseen(columns, items, "--columns")

    def shaped(self, columns: Sequence[str] | None, added: Mapping[str, type]) -> "TextLayout":
        from shardsample.files.formats.text import shapes

        return self if columns is None and not added else shapes.shaped(self, columns, added)

    def shape(
        self,
        items: Sequence[bytes],
        columns: Sequence[str] | None,
        added: Mapping[str, Sequence[Any]],
    ) -> Sequence[bytes]:
        from shardsample.files.formats.text import shapes

        return items if columns is None and not added else shapes.shape(self, items, columns, added)

    def writer(self, sink: BinaryIO, format: str) -> TextWriter | TypedWriter:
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
        return [encodings.decode(line, self.held_encoding) for line in lines]

    def dicts(self, items: Sequence[bytes]) -> list[Any]:
        from shardsample.files.formats.text import values

        return values.dicts(self, items)

    def table(self, items: Sequence[bytes]) -> Any:
        from shardsample.files.formats.text import values

        return values.table(self, items)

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
        from shardsample.files.formats.text import shapes

        seen = "the first records or the sampled ones" if len(items) else "the first records"
        unseen = shapes.unseen(self, names, items)
        return [f"{self.name}: none of {seen} has {name!r}; check it in {flag}" for name in unseen]
