"""What a format is asked for: how to read the files, and which columns matter.

Nothing here speaks of sampling. This module imports no NumPy, since `--help` needs `Reading`.
"""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from shardsample.core.checks import check_count
from shardsample.files.formats import FORMATS, Format

if TYPE_CHECKING:
    import pyarrow as pa

# Files are cut evenly, so no split of a large file is under half of this. That half is the longest
# record allowed, which lets a split without quotes prove by itself that it began outside one.
SPLIT_SIZE = 128 << 20
_ESCAPES = set(r"""!"#$%&'()*+,-./:;<=>?@[\]^_`{|}~""")


@dataclass(frozen=True)
class Reading:
    """The user's settings for reading files. Whatever is None is told from the files."""

    format: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header: bool = True
    skip_rows: int | None = None
    split_size: int = SPLIT_SIZE
    quotes: bool = True
    escape: str | None = None  # A quote means that quotes are only doubled, as in standard CSV.
    snapshot: int | None = None  # Of a table: a Delta version or an Iceberg snapshot id.
    catalog: str | None = None  # If given, the inputs are names of tables in this Iceberg catalog.
    # These are for text that becomes Arrow, by Arrow's names. A dict has no hash.
    types: Mapping[str, str] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if self.format not in (None, *FORMATS):
            raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {self.format!r}")
        if check_count(self.split_size, "the split size") == 0:
            raise ValueError("the split size must be 1 byte or more")
        if self.skip_rows is not None:
            check_count(self.skip_rows, "the number of rows to skip")
        if self.snapshot is not None:
            object.__setattr__(self, "snapshot", check_count(self.snapshot, "the snapshot"))
        if self.types is not None:
            if not isinstance(self.types, Mapping) or {*map(type, self.types)} - {str}:
                raise TypeError(f"types must map columns' names to types, not {self.types!r}")
            types = {name: str(kind) for name, kind in self.types.items()}  # Arrow's own will do.
            for kind in types.values():
                arrow_type(kind)
            object.__setattr__(self, "types", types or None)
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
            raise ValueError(
                f"the delimiter must be one ASCII character, not a quote or line end; got {mark!r}"
            )
        if self.escape is not None and (self.escape not in _ESCAPES or self.escape == mark):
            raise ValueError(
                "the escape must be one ASCII punctuation mark, and not the delimiter; "
                f"got {self.escape!r}"
            )
        if (mark or self.escape) and self.format not in (None, "csv", "tsv"):
            what = "a delimiter" if mark else "an escape"
            raise ValueError(f"{what} has no meaning for the format {self.format}")
        if self.format is not None:
            self.check_for(FORMATS[self.format])
        if self.encoding is not None:
            try:
                "\xff".encode(self.encoding, "replace")  # Some codecs, as IDNA, are not for files.
            except (LookupError, ValueError):
                raise ValueError(f"unknown encoding {self.encoding!r}") from None
            object.__setattr__(self, "encoding", codecs.lookup(self.encoding).name)

    def check_for(self, format: Format) -> None:
        """Refuse the settings that only text has, if this format is typed."""
        for_text = (self.delimiter, self.escape, self.encoding, self.skip_rows)
        if format.is_typed and (any(for_text) or not self.header or not self.quotes):
            raise ValueError(
                f"{format.title} takes no --delimiter, --encoding, --skip-rows, --no-header, "
                "--no-quotes or --escape"
            )
        if format.is_typed and self.types:
            raise ValueError(f"--types is for text, and {format.title} has types of its own")


def arrow_type(name: str) -> "pa.DataType":
    """Give the type that Arrow calls so, if it can read text as that.

    >>> [str(arrow_type(name)) for name in ("float64", "decimal(9,2)", "timestamp[ms,UTC]")]
    ['double', 'decimal128(9, 2)', 'timestamp[ms, tz=UTC]']
    """
    import pyarrow as pa

    try:
        if found := re.fullmatch(r"decimal(?:128)?\((\d\d?), *(\d\d?)\)", name):
            kind = pa.decimal128(int(found[1]), int(found[2]))
        elif found := re.fullmatch(r"timestamp\[(\w+), *(?:tz=)?(.+)\]", name):
            kind = pa.timestamp(*found.groups())
            pa.array([0], kind).cast(pa.string())  # Only now is the zone looked up.
        else:
            kind = pa.type_for_alias(name)
        pa.nulls(1, pa.string()).cast(kind).take([0])  # Arrow cannot pick the rows of a view.
    except (ValueError, pa.ArrowException):
        raise ValueError(
            f"--types cannot read text as {name!r}; give a type such as string, int64, double, "
            "bool, date32, decimal(9,2), timestamp[ms] or timestamp[ms,UTC]"
        ) from None
    return kind


class Guess(Protocol):
    """A format's guess at how all the files are laid out. Only that format looks further in."""

    @property
    def file(self) -> int:
        """Give the number of the file that the guess was made from."""


@dataclass(frozen=True)
class Query:
    """What one pass needs from each file. Columns have the names that the user typed."""

    reading: Reading = field(default_factory=Reading)
    guess: Guess | None = None  # How to read every file, where the user has not said.
    named: tuple[str, ...] = ()  # The columns whose values each batch must give. Among them:
    by: tuple[str, ...] = ()  # those of the groups,
    ids: tuple[str, ...] = ()  # those that identify a record,
    tested: tuple[str, ...] = ()  # those of the condition,
    numbers: tuple[str, ...] = ()  # those that may be read as numbers,
    optional: tuple[str, ...] = ()  # and those that are null in a file that lacks them.
    columns: tuple[str, ...] | None = None  # The only ones that a record needs to have.
    added: tuple[str, ...] = ()  # Those that the output gains, which no file has.
    needs_columns: bool = False  # Whether any are named, chosen or added.
    whole: bool = False  # Whether `Batch.take` will be called.
    is_converted: bool = False  # Whether what it takes is text that must fit settled types.
