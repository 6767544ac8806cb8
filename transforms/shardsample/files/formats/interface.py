"""What a format provides: a `Reader` of splits, a `Layout` of records, and a writer of tables.

An *item* is a held record in whatever form its format likes. Only that format looks inside it.
"""

import dataclasses
import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import (
    TYPE_CHECKING,
    Any,
    BinaryIO,
    NamedTuple,
    Protocol,
    Self,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
from numpy.typing import NDArray

from shardsample.files.errors import InputError
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content

if TYPE_CHECKING:
    from shardsample.files.columns.names import Fields
    from shardsample.files.formats.arrow.writer import Encoder

Ints = NDArray[np.int64]
Key = tuple[str | None, ...]  # A group's value in each column, as text.


@dataclasses.dataclass(frozen=True)
class Layout(ABC):
    """What the records of a file look like. Its fields, and those of a subclass, are saved."""

    file: int
    name: str
    format: str
    columns: tuple[str, ...] = ()
    folders: tuple[str, ...] = ()  # The columns that come from folder names.

    @classmethod
    def load(cls, fields: Mapping[str, Any]) -> Self:
        """From a saved state. Version 1 saved the fields of every format together."""
        kinds = {name: kind for name, kind in get_type_hints(cls).items() if name in fields}
        for name, kind in kinds.items():
            if not _is_a(fields[name], kind):
                raise ValueError(f"{name} has the wrong type")
        return cls(**{name: fields[name] for name in kinds})

    def unify(self, other: "Layout | None") -> "Layout":
        """The layout of both, whichever order they come in. Raises if they cannot share one."""
        if other is None or other == self:
            return self
        first, later = sorted((self, other), key=lambda layout: layout.file)
        if first.format != later.format:
            raise first.differs(later, f"format ({first.format} and {later.format})")
        if first.folders != later.folders:
            both = f"{list(first.folders)} and {list(later.folders)}"
            raise first.differs(later, f"their column=value folders ({both})")
        return first.join(later)

    def differs(self, other: "Layout", what: str) -> InputError:
        return InputError(f"{self.name} and {other.name} differ in {what}; sample them separately")

    def require_same_columns(self, other: "Layout", what: str) -> None:
        if len(self.columns) != len(other.columns):
            counts = f"{len(self.columns)} and {len(other.columns)} columns"
            raise self.differs(other, f"{what} ({counts})")
        for number, (a, b) in enumerate(zip(self.columns, other.columns, strict=True), 1):
            if a.strip() != b.strip():
                raise self.differs(other, f"{what} (column {number} is {a!r} and {b!r})")

    def audit(self, items: Sequence[Any], keys: Sequence[Key], query: Query) -> list[str]:
        """Notes on what the sample and the groups' keys show to be misread. It may raise."""
        return []

    @abstractmethod
    def join(self, later: Self) -> Self:
        """`unify`, with the layout of a later file of the same format."""

    def column_notes(self, columns: Sequence[str], items: Sequence[Any]) -> list[str]:
        """Notes on chosen columns that may not be there, where only the records can tell."""
        return []

    def decoding_notes(self, items: Sequence[Any]) -> list[str]:
        """Notes for whoever turns these records into values."""
        return []

    @abstractmethod
    def shaped(self, columns: Sequence[str] | None, added: Mapping[str, type]) -> "Layout":
        """The layout of an output with only these columns (None: all), and then the added."""

    @abstractmethod
    def shape(
        self, items: Sequence[Any], columns: Sequence[str] | None, added: Mapping[str, Any]
    ) -> Sequence[Any]:
        """These items as those of the `shaped` layout. `added` has a value for each."""

    @abstractmethod
    def writer(self, sink: BinaryIO, format: str) -> "Writer":
        """It holds few of the records, however many it is given."""

    def write(self, items: Sequence[Any], format: str) -> bytes:
        """A whole file of these records."""
        writer = self.writer(sink := io.BytesIO(), format)
        writer.write(items)
        writer.close()
        return sink.getvalue()

    @abstractmethod
    def records(self, items: Sequence[Any]) -> list[Any]:
        """The records as Python values."""

    def dicts(self, items: Sequence[Any]) -> list[Any]:
        """The records by column name, which for typed rows is what `records` gives."""
        return self.records(items)

    @abstractmethod
    def table(self, items: Sequence[Any]) -> Any:
        """The records as a `pyarrow.Table`, which has its columns even if it has no rows."""

    @abstractmethod
    def pack(self, items: Sequence[Any]) -> list[bytes]:
        """The blobs that hold these records in a saved state."""

    @abstractmethod
    def unpack(self, blobs: Sequence[memoryview]) -> Iterable[Any]:
        """The items of what `pack` gave."""


class Writer(Protocol):
    def write(self, items: Sequence[Any]) -> None: ...

    def close(self) -> None:
        """Finishes the file, and leaves the sink open."""


@dataclasses.dataclass(frozen=True)
class Batch:
    """A run of records, which is valid only until the next is asked for. An index counts in it."""

    first: int  # How many records come before it, from the reader's `Origin`.
    size: int
    # The items at an index, to be held. Where the reader can go back for them, their `FileSplit`.
    cut: Callable[[Ints], Any]
    take: Callable[[Ints], Sequence[Any]]  # The items at an ascending index, to be written now.
    columns: Callable[[], Mapping[str, Any]]  # Arrow arrays for `Query.named`.
    error: Callable[[int, str], InputError]  # For a problem with the record at an index.
    chunk: int = 0  # Which of the reader's `bounds` are about it.


class Origin(NamedTuple):
    """Where a reader's records are counted from."""

    file: int
    piece: int = 0  # 0 for a format in which each split knows how many records come before it.
    position: int = 0  # Added to a record's number, this orders it among those of its file.


class Reader(ABC):
    """One split of an open file. A subclass is made with (content, split, query)."""

    layout: Layout | None  # None for a file with nothing in it.
    origin: Origin
    notes: Sequence[str] = ()
    is_passing = False  # Whether the file is a temporary copy, which a later `fetch` will not find.

    @property
    @abstractmethod
    def fields(self) -> "Fields":
        """Where the named columns are. Raises if one is missing."""

    @abstractmethod
    def read(self, skipped: Container[int] = ()) -> Iterator[Batch]:
        """All the records, but for those of the `skipped` chunks."""

    def counted(self) -> Batch | None:
        """If the file's count is known: all of its records for its first split, and else none."""
        return None

    def arrow_schema(self) -> Any:
        """The Arrow schema of all of the file's columns, if it stores one. Otherwise None."""
        return None

    def bounds(self, names: Sequence[str]) -> tuple[int, Mapping[str, Any]]:
        """How many chunks the file has, and `where.Bounds` for any of these named columns."""
        return 1, {}

    def assume(self) -> bool:
        """Let `read` take a likely shortcut. If it will, `confirm` must be asked afterwards."""
        return False

    def confirm(self) -> bool:
        """Whether the shortcut held. If not, what was read is void, and `read` starts again."""
        return True

    def fetch(self, rows: Ints) -> Iterable[Any]:
        """The items at these ascending positions, for which `Batch.cut` gave the split."""
        raise NotImplementedError

    def file_rows(self, rows: Ints) -> Ints:
        """The places in the stored file of these records, which differ if some are deleted."""
        return rows


class Implementation(Protocol):
    """The names that a format's module defines."""

    READER: Callable[[Content, FileSplit, Query], Reader]
    LAYOUT: type[Layout]
    ENCODER: Callable[[str], "Encoder"]  # Of a typed format: it writes Arrow rows from any other.

    def guess_layout(
        self, files: Iterable[tuple[Content, FileSplit]], query: Query
    ) -> Layout | None:
        """`Query.guess`, from the starts of these files. A typed format is never asked.

        Each file is opened as it is asked for, and is closed when the next one is.
        """


def _is_a(value: object, kind: Any) -> bool:
    """For plain types, unions of them, and tuples whose parts have one type."""
    if get_origin(kind) is tuple:
        return isinstance(value, tuple) and all(_is_a(part, get_args(kind)[0]) for part in value)
    return isinstance(value, kind)
