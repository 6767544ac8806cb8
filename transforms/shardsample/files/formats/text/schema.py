"""What is known of a text file: its columns, its dialect and its encoding.

The guess makes a schema, the scan and the shaping read it, and a state saves it. With it, a sample
is written so that it opens as its input did.
"""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from shardsample.files.columns.names import Path, all_paths, match_paths
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Layout
from shardsample.files.formats.text import decoding
from shardsample.files.formats.text.dialects import Dialect, array_of, delimited
from shardsample.files.formats.text.packed import Packed

if TYPE_CHECKING:
    import pyarrow as pa

MOST_PATHS = 1000
# Excel declares the delimiter in such a first line.
SEP_LINE = re.compile(rb'"?sep=([^"\r\n\x80-\xff])"?(\r\n|\r|\n)', re.I)
# Two files that seem to differ in one of these ways may only have been misread.
_ADVICE = {
    "header": "if their first rows are data, give --no-header",
    "encoding": "if they have the same, give --encoding",
    "delimiter": "if they have the same, give --delimiter",
    "escape": "if they have the same, give --escape",
}


class Conversion(NamedTuple):
    """The types that an output of text must have. It belongs to one run, and is never saved."""

    given: "Mapping[str, pa.DataType]"  # The user's, under the columns' own names.
    # These are all the columns as the start of the input has them, with the given ones as text.
    settled: "pa.Schema | None" = None
    # These are the fields of JSON that had values of several types there.
    mixed: frozenset[str] = frozenset()


@dataclasses.dataclass(frozen=True)
class TextSchema(Layout[bytes]):
    """A schema is the data of a `TextLayout`, which adds what is done with the records.

    `format` is text, jsonl or, whatever the delimiter, csv.
    """

    delimiter: str | None = None
    quotes: bool = True
    escape: str | None = None  # None means that quotes are only doubled.
    spaced: bool = False  # Whether spaces at the start of a field are skipped.
    # This is None until `comma_columns` is known. It is true only in a state from before 1.3, which
    # has this one answer for all of its columns.
    decimal_comma: bool | None = None
    encoding: str | None = None  # None means ASCII, as far as was read.
    recoded: bool = False  # Whether `header` and the records are held as UTF-8 instead.
    mark: bytes = b""  # The byte-order mark.
    header: bytes = b""
    newline: bytes = b"\n"
    guessed_encoding: bool = False  # Whether neither the user nor a mark gave the encoding.
    paths: tuple[Path, ...] = ()  # The fields of the first records of JSON Lines.
    types: tuple[tuple[str, str], ...] = ()  # Columns known to be `float`, `int` or `str`.
    comma_columns: tuple[str, ...] = ()  # Those whose numbers are as in `12,5`.
    has_row_names: bool = False  # Whether the first rows begin with a field that the header lacks.

    SAVED: ClassVar[dict[str, str]] = Layout.SAVED | {
        "delimiter": "delimiter",
        "quotes": "quotes",
        "escape": "escape",
        "spaced": "spaced",
        "decimal_comma": "decimal_comma",
        "encoding": "encoding",
        "recoded": "recoded",
        "mark": "mark",
        "header": "header",
        "newline": "newline",
        "guessed_encoding": "guessed_encoding",
        "paths": "paths",
        "types": "types",
        "comma_columns": "comma_columns",
        "has_row_names": "has_row_names",
    }

    @property
    def names(self) -> list[str]:
        """These are the columns of a held record: the file's own, and then its folders'."""
        return [*self.columns, *self.folders]

    @property
    def held_encoding(self) -> str | None:
        """This is the encoding of `header` and of the records in memory."""
        return "utf-8" if self.recoded else self.encoding

    @property
    def sep_line(self) -> bytes:
        """This is the line with which Excel declares the delimiter, if `header` begins with one."""
        found = SEP_LINE.match(self.header)
        return found[0] if found else b""

    @property
    def names_line(self) -> bytes:
        """This is the rest of `header`, if there is any, with the names of the folders' columns."""
        line = self.header.removeprefix(self.sep_line)
        shown = self.dialect.masked(line) if self.escape and not self.quotes else line
        end = len(shown.rstrip(b"\r\n"))
        return line and line[:end] + self.more_cells(self.folders) + line[end:]

    @property
    def dialect(self) -> Dialect:
        """This is the dialect of a delimited file."""
        dialect = delimited(str(self.delimiter), self.quotes, self.escape, self.spaced)
        if len(self.columns) > 1:
            return dialect
        # Where there is one column, spaces are a value.
        return dataclasses.replace(dialect, blank=f"{self.delimiter}\r\n".encode())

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

    def differs(self, other: Layout, what: str) -> InputError:
        advice = _ADVICE.get(what.partition(" ")[0])
        error = super().differs(other, what)
        return InputError(f"{error} or, {advice}") if advice else error

    def require_aligned(self) -> None:
        """Raise unless each cell is under its own name. Rows that are only copied need not be."""
        if self.has_row_names:
            raise InputError(
                f"{self.name}: the rows are wider than the header ({len(self.columns) + 1} fields, "
                f"not {len(self.columns)}), as when R writes row names, so the columns may be "
                "shifted; add the missing name, or give --skip-rows 1 and, unless it is a title, "
                "--no-header"
            )

    def may_mark_thousands(self, column: str) -> bool:
        """Tell whether `1.234` could be thousands here. A semicolon is warning enough."""
        return self.delimiter == ";" or column in self.comma_columns

    def places(self, names: Sequence[str]) -> list[list[Path]]:
        """Tell where each of these fields of JSON Lines may be, with the path that wins first.

        A field may first appear far into the file, under either reading of a name with dots.
        """
        known = list(dict.fromkeys([*self.paths, *all_paths(self.folders)]))
        found = match_paths(names, known, self.name)
        likely = (known[found[name]] if name in found else tuple(name.split(".")) for name in names)
        return [list(dict.fromkeys([(".".join(path),), path])) for path in likely]

    def records(self, items: Sequence[bytes]) -> list[str]:
        """Give each record's text, without its line end."""
        lines = (item.removesuffix(b"\n").removesuffix(b"\r") for item in items)
        return [decoding.decode(line, self.held_encoding) for line in lines]

    def ended(self, items: Sequence[bytes]) -> Packed:
        """Give every record a line end, so that a file's last is not glued to the next."""
        endings = b"\n\r" if self.delimiter or self.newline == b"\r" else b"\n"
        records = Packed.of(items)
        records = records.ended(records.data, endings, self.newline)
        if self.escape and not self.quotes:  # An escaped line end does not count.
            shown = array_of(self.dialect.masked(records.data.tobytes()))
            records = records.ended(shown, endings, self.newline)
        return records

    def more_cells(self, cells: Iterable[str | None]) -> bytes:
        """Spell cells that follow others in a row, each with the delimiter before it."""
        return b"".join(str(self.delimiter).encode() + self.spelled(cell) for cell in cells)

    def spelled(self, cell: str | None) -> bytes:
        """Spell a cell as the records would."""
        encoding = self.held_encoding or "utf-8"
        text = (cell or "").encode(encoding, "backslashreplace").decode(encoding)
        escape, special = self.escape or '"', {*f"{self.delimiter}\r\n"}
        if self.quotes:
            if not {*special, '"'}.isdisjoint(text) or (self.spaced and text.startswith(" ")):
                text = '"' + "".join(escape + c if c in {'"', escape} else c for c in text) + '"'
        elif self.escape:
            text = "".join(escape + char if char in {*special, escape} else char for char in text)
        elif not special.isdisjoint(text):
            raise InputError(
                f"{self.name}: the value {text!r} cannot be added to rows without quotes; "
                "give --escape, or leave out --no-quotes"
            )
        return text.encode(encoding)
