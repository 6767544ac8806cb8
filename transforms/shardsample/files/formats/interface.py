"""What every format provides, and all that the rest of the code knows about one.

A `Reader` gives the records of one `FileSplit` in batches. A `Layout` describes those records, and
is the only thing that looks inside one. A `Writer` writes them, and an `Encoder` writes Arrow rows
that came from another format. `Implementation` lists the names under which a format offers these.
"""

import dataclasses
import importlib
import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import (
    TYPE_CHECKING,
    Any,
    BinaryIO,
    ClassVar,
    Generic,
    NamedTuple,
    Protocol,
    Self,
    TypeAlias,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
from numpy.typing import NDArray

from shardsample.files.errors import InputError, RecordError, reason
from shardsample.files.formats import FORMATS, format_of
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content

if TYPE_CHECKING:
    import pyarrow as pa
    from typing_extensions import TypeVar

    from shardsample.files.columns.names import Fields
    from shardsample.files.where import Bounds

    # This is a format's own kind of `Record`. Code that serves every format leaves it out.
    R = TypeVar("R", default=Any)
else:
    from typing import TypeVar

    R = TypeVar("R")

Ints = NDArray[np.int64]
Key = tuple[str | None, ...]  # A group's value in each column, as text.


class TableRow(NamedTuple):
    """A record of a typed format is held as its place in a table of chosen rows."""

    rows: "Rows"
    number: int


@dataclasses.dataclass(eq=False)
class Rows(Sequence[TableRow]):
    """A table that held records point into. Unlike a table, it is hashed by identity."""

    table: "pa.Table"

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: int | slice) -> Any:
        found = range(len(self))[index]
        if isinstance(found, int):
            return TableRow(self, found)
        if found.step == 1:
            return Rows(self.table.slice(found.start, len(found)))
        return [TableRow(self, number) for number in found]

    def __iter__(self) -> Iterator[TableRow]:
        return (TableRow(self, number) for number in range(len(self)))


# A record is held as its own bytes if it is text, and as a row of a table if it is typed.
Record: TypeAlias = bytes | TableRow


@dataclasses.dataclass(frozen=True)
class Deferred:
    """Stands in for a record that was chosen without being read, until `Reader.fetch` gets it.

    A tally holds `Record | Deferred`, and the record's position beside it. This is no tuple, so
    that NumPy can give one of them to many records at once.
    """

    split: FileSplit  # The split whose reader can go back for the record.


# A tally is given some records, one `Deferred` for them all, or an array with one for each.
ToHold: TypeAlias = Sequence[Record] | Deferred | NDArray[np.object_]


@dataclasses.dataclass(frozen=True)
class Layout(ABC, Generic[R]):
    """What the records of a file look like: their columns, and whatever else an output must keep.

    Layouts are values. Those of many files `unify` into one, and a state saves that one.
    """

    file: int  # The number of the first file that has this layout.
    name: str  # That file's name, for messages.
    format: str
    columns: tuple[str, ...] = ()
    folders: tuple[str, ...] = ()  # The columns that come from folder names.

    # This is the saved record: each name in a state, in order, and the field that it holds. A
    # subclass adds its own. A field may be renamed, but the names on the left never change.
    SAVED: ClassVar[dict[str, str]] = {
        "file": "file",
        "name": "name",
        "format": "format",
        "columns": "columns",
        "folders": "folders",
    }

    @property
    def delimiter(self) -> str | None:
        """Give the mark between the fields of a record, which only delimited text has."""
        return None

    def saved(self) -> dict[str, object]:
        """Give the record that a state holds for this layout."""
        return {stored: vars(self)[field] for stored, field in self.SAVED.items()}

    @classmethod
    def load(cls, record: Mapping[str, Any]) -> Self:
        """Rebuild a layout from what `saved` gave, in this release or an older one.

        An older record may lack some names, and version 1 had those of every format together.
        """
        kinds, fields = get_type_hints(cls), {}
        for stored, field in cls.SAVED.items():
            if stored in record:
                if not _is_a(record[stored], kinds[field]):
                    raise ValueError(f"{stored} has the wrong type")
                fields[field] = record[stored]
        return cls(**fields)

    # Joining the layouts of several files.

    def unify(self, other: "Layout | None") -> "Layout":
        """Give the layout of both, whichever order they come in. Raise if they cannot share one."""
        if other is None or other == self:
            return self
        first, later = sorted((self, other), key=lambda layout: layout.file)
        if first.format != later.format:
            raise first.differs(later, f"format ({first.format} and {later.format})")
        if first.folders != later.folders:
            both = f"{list(first.folders)} and {list(later.folders)}"
            raise first.differs(later, f"their column=value folders ({both})")
        return first.join(later)

    @abstractmethod
    def join(self, later: Self) -> Self:
        """Do the work of `unify`, with the layout of a later file of the same format."""

    def differs(self, other: "Layout", what: str) -> InputError:
        """Make the error for two files that cannot share a layout."""
        return InputError(f"{self.name} and {other.name} differ in {what}; sample them separately")

    def require_same_columns(self, other: "Layout", what: str) -> None:
        """Raise unless both have the same names in the same places."""
        if len(self.columns) != len(other.columns):
            counts = f"{len(self.columns)} and {len(other.columns)} columns"
            raise self.differs(other, f"{what} ({counts})")
        for number, (a, b) in enumerate(zip(self.columns, other.columns, strict=True), 1):
            if a.strip() != b.strip():
                raise self.differs(other, f"{what} (column {number} is {a!r} and {b!r})")

    # Warning of what only the end of a run can show.

    def audit(self, items: Sequence[R], keys: Sequence[Key], query: Query) -> list[str]:
        """Warn of what the sample and the groups' keys show to be misread, or raise for it."""
        return []

    def column_notes(self, columns: Sequence[str], items: Sequence[R]) -> list[str]:
        """Warn of chosen columns that may not be there, where only the records can tell."""
        return []

    def decoding_notes(self, items: Sequence[R]) -> list[str]:
        """Give the warnings that matter only if these records are turned into values."""
        return []

    # Choosing and adding columns.

    @abstractmethod
    def shaped(self, columns: Sequence[str] | None, added: Mapping[str, type]) -> "Layout":
        """Give the layout of an output with only these columns (None: all), and then the added."""

    @abstractmethod
    def shape(
        self, items: Sequence[R], columns: Sequence[str] | None, added: Mapping[str, Any]
    ) -> Sequence[R]:
        """Turn these records into those of the `shaped` layout. `added` has a value for each."""

    def with_types(
        self, types: Mapping[str, str] | None, start: Sequence[R] | None = None
    ) -> "Layout":
        """Give the layout of an output whose text gets these types. Typed rows keep their own.

        With the records at the `start` of the input, the other columns' types are settled too.
        """
        return self

    # Giving records out.

    @abstractmethod
    def writer(self, sink: BinaryIO, format: str) -> "Writer":
        """Begin a file of these records in that format."""

    def write(self, items: Sequence[R], format: str) -> bytes:
        """Give a whole file of these records."""
        sink = io.BytesIO()
        writer = self.writer(sink, format)
        writer.write(items)
        writer.close()
        return sink.getvalue()

    @abstractmethod
    def records(self, items: Sequence[R]) -> list[Any]:
        """Give the records as Python values."""

    def dicts(self, items: Sequence[R]) -> list[Any]:
        """Give the records by column name, which for typed rows is what `records` gives."""
        return self.records(items)

    @abstractmethod
    def table(self, items: Sequence[R]) -> "pa.Table":
        """Give the records as a table, which has its columns even if it has no rows."""

    @abstractmethod
    def pack(self, items: Sequence[R]) -> list[bytes]:
        """Give the blobs that hold these records in a saved state."""

    @abstractmethod
    def unpack(self, blobs: Sequence[memoryview]) -> Iterable[R]:
        """Give back the records that `pack` was given."""


def _is_a(value: object, kind: Any) -> bool:
    """Test a value against a plain type, a union of those, or a tuple whose parts have one type."""
    if get_origin(kind) is tuple:
        return isinstance(value, tuple) and all(_is_a(part, get_args(kind)[0]) for part in value)
    return isinstance(value, kind)


@dataclasses.dataclass(frozen=True)
class Batch:
    """A run of records, which is valid only until the next is asked for. An index counts in it."""

    first: int  # How many records come before it, from the reader's `Origin`.
    size: int
    hold: Callable[[Ints], ToHold]  # The records at an index, to keep after the batch is gone.
    take: Callable[[Ints], Sequence[Record]]  # The records at an ascending index, to write now.
    columns: Callable[[], Mapping[str, "pa.Array"]]  # The values of the columns in `Query.named`.
    error: Callable[[int, str], InputError]  # It words a problem with the record at an index.
    chunk: int = 0  # Which of the reader's `bounds` are about it.

    @contextmanager
    def locating(self, index: Ints) -> Iterator[None]:
        """Give its place to a `RecordError` about one of the records that were taken at `index`."""
        try:
            yield
        except RecordError as error:
            raise self.error(int(index[error.index]), error.problem) from None


class Origin(NamedTuple):
    """The place from which a reader's records are counted."""

    file: int
    piece: int = 0  # It is 0 in a format whose splits know how many records come before them.
    position: int = 0  # Added to a record's number, this orders it among those of its file.


class Reader(ABC):
    """Reads one split of an open file. Only `fields` and `read` are needed; the rest save work."""

    layout: Layout | None  # It is None for a file with nothing in it.
    origin: Origin
    notes: Sequence[str] = ()
    is_passing = False  # Whether the file is a temporary copy, which a later `fetch` will not find.

    @property
    @abstractmethod
    def fields(self) -> "Fields":
        """Tell where the named columns are, or raise if one is missing."""

    @abstractmethod
    def read(self, skipped: Container[int] = ()) -> Iterator[Batch]:
        """Give all the records, but for those of the `skipped` chunks."""

    def counted(self) -> Batch | None:
        """Give the file's records as one unread batch, if their count is known.

        The first split of the file gets them all, and any other gets an empty batch.
        """
        return None

    def arrow_schema(self) -> "pa.Schema | None":
        """Give the schema of all of the file's columns, if it stores one."""
        return None

    def bounds(self, names: Sequence[str]) -> tuple[int, Mapping[str, "Bounds"]]:
        """Tell how many chunks the file has, and what is known of these columns in each."""
        return 1, {}

    def assume(self) -> bool:
        """Let `read` take a likely shortcut. If it will, `confirm` must be asked afterwards."""
        return False

    def confirm(self) -> bool:
        """Tell whether the shortcut held. If not, what was read is void, and `read` restarts."""
        return True

    def fetch(self, rows: Ints) -> Sequence[Record]:
        """Go back for the records at these ascending positions, which were deferred."""
        raise NotImplementedError

    def file_rows(self, rows: Ints) -> Ints:
        """Give these records' places in the stored file, which differ if some are deleted."""
        return rows


class Writer(Protocol):
    """Writes one file. It holds few of the records, however many it is given."""

    def write(self, items: Sequence[Any]) -> None:
        """Add these records to the file."""

    def close(self) -> None:
        """Finish the file, and leave the sink open."""


class Encoder(ABC):
    """Turns Arrow tables into the bytes of one file. It is given at least one, maybe empty."""

    def __init__(self, format: str) -> None:
        self.format = format

    @abstractmethod
    def encode(self, table: "pa.Table") -> Iterator[bytes]:
        """Give the next bytes of the file."""

    def finish(self) -> bytes:
        """Give the last bytes of the file."""
        return b""

    def begins_group(self, table: "pa.Table") -> bool:
        """Tell whether these rows must not join those that have come since the last `encode`."""
        return False

    def file_of(self, table: "pa.Table") -> bytes:
        """Give a whole file of one table."""
        with self.refusing():
            return b"".join([*self.encode(table), self.finish()])

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """Turn a library's failure to encode some value into an error that names a way out."""
        import pyarrow as pa

        try:
            yield
        except (InputError, MemoryError):
            raise
        except (pa.ArrowException, OSError, ValueError, TypeError, OverflowError) as error:
            other = "JSON Lines" if self.format == "parquet" else "Parquet"
            problem = f"{FORMATS[self.format].title} cannot hold these rows ({reason(error)})"
            raise InputError(f"{problem}; write {other}") from error


class Implementation(Protocol):
    """These are the names that a format's module defines."""

    READER: Callable[[Content, FileSplit, Query], Reader]
    LAYOUT: type[Layout]
    ENCODER: Callable[[str], Encoder]  # Only a typed format has one.

    def guess_layout(
        self, files: Iterable[tuple[Content, FileSplit]], query: Query
    ) -> Layout | None:
        """Make `Query.guess` from the starts of these files. A typed format is never asked.

        Each file is opened as it is asked for, and is closed when the next one is.
        """


def implementation_of(format: str) -> Implementation:
    """Import the module of a format, which may be slow or need an extra that is not installed."""
    module = importlib.import_module(f"{__package__}.{FORMATS[format].module}")
    return cast(Implementation, module)


def typed_file(table: "pa.Table", format: str) -> bytes:
    """Give a whole file of this table in a typed format."""
    return implementation_of(format).ENCODER(format).file_of(table)


def empty_file(format: str) -> bytes:
    """Give the output for an input that has nothing but empty files. It must still open."""
    if not FORMATS[format].is_typed:
        return b""
    import pyarrow as pa

    return typed_file(pa.table({}), format)


def instead_of(named: str | None, format: str, layout: Layout | None) -> str | None:
    """Give the format that records have when written as `format`, if that is not `named`.

    Copied records keep their delimiter, which one column does not have. Plain text may be anything.
    """
    found = format_of("name" + suffix_of(format, layout))
    is_alike = {named, found} == {"csv", "tsv"} and layout and len(layout.columns) == 1
    return None if named in (None, "text", found) or is_alike else found


def suffix_of(format: str, layout: Layout | None = None) -> str:
    """Choose the suffix of a file that we name."""
    is_tabbed = format == "csv" and layout is not None and layout.delimiter == "\t"
    return (*FORMATS["tsv" if is_tabbed else format].suffixes, ".txt")[0]
