"""What a table's log says, in values that a worker can use without the table's library.

If a log cannot be read, `reading_log` turns whatever its library raised into one line.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from shardsample.files import storage
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.interface import Ints
from shardsample.files.storage import Source

if TYPE_CHECKING:
    import pyarrow as pa

# This takes a table's number among the tables and a count of rows. It gives the places of the rows
# that are drawn, and their draws.
Choose = Callable[[int, int], tuple[Ints, Ints]]
# These are the values that the log gives for all the rows of a file, by `TableColumn.key`.
Constants = Mapping[int | str, object]

_BACKTRACE = re.compile(r"\n\s*(?:(?:stack )?backtrace:|0: ).*", re.DOTALL | re.IGNORECASE)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_LONGEST = 600


class TableColumn(NamedTuple):
    """A column of the table, or a part of one, and how to find it in a data file."""

    field: "pa.Field"  # The Arrow field, as it comes out.
    id: int | None  # It finds the column in a file that has field ids.
    names: tuple[str, ...] | None  # They find it in any other file. None if they are unknown.
    # These are a struct's fields, a list's element, or a map's key and value.
    children: tuple["TableColumn", ...] = ()
    default: object = None  # The value in a file that was written before the column was added.

    @property
    def key(self) -> int | str:
        """Give the field id, or the name if the table does not go by ids."""
        return self.field.name if self.id is None else self.id

    @property
    def is_stored(self) -> bool:
        """Tell whether files may hold it. Delta's partition values are in the log alone."""
        return self.id is not None or bool(self.names)


@dataclass(frozen=True)
class Snapshot:
    """One version of a table, with the columns that it had then."""

    name: str  # The table, as the user wrote it.
    root: str  # Its folder: absolute, or a URL.
    number: int | None  # None for an Iceberg table that nothing was ever written to.
    columns: tuple[TableColumn, ...]
    notes: tuple[str, ...] = ()  # What the user should know of how its log was read.

    @cached_property
    def schema(self) -> bytes:
        """Serialize the columns' fields in Arrow's IPC form."""
        import pyarrow as pa

        return bytes(pa.schema([column.field for column in self.columns]).serialize())


class DeletionVector(NamedTuple):
    """A bitmap of deleted rows, which is `size` bytes at `offset` of a file, or is given here."""

    place: str | bytes
    offset: int = 0
    size: int = 0


@dataclass(frozen=True, kw_only=True)
class DataFile(Source):
    """A Parquet file of a snapshot. It has no version, since a table never changes a file."""

    snapshot: Snapshot
    rows: int | None  # With the deleted ones. None if the log does not say.
    constants: Constants = field(default_factory=dict)
    deleted: int = 0  # How many rows are deleted.
    deletes: DeletionVector | bytes = b""  # Which: a vector, or their ascending numbers as "<i8".
    matches: bool = False  # Whether the log proves that the condition holds for all of its rows.
    # If its rows were drawn from the log: each winner's number among the live rows, and its draw.
    hits: tuple[tuple[int, int], ...] | None = None

    @property
    def live(self) -> int:
        """Count the rows that are not deleted. This is not above 0 if the log has no count."""
        return (self.rows or 0) - self.deleted

    @property
    def is_stand_in(self) -> bool:
        """Tell whether this is no real file, but only carries columns and a count of rows."""
        return self.path == self.snapshot.root


def located(path: str) -> str:
    """Spell a path of a log or of the user's as storage does. Hadoop has spellings of its own."""
    path = re.sub(r"^file:(//)?(?=/)", "", re.sub(r"^s3[an]://", "s3://", path))
    if storage.scheme(path) in (None, "file"):
        return os.path.abspath(storage.as_path(path))
    return path.rstrip("/")


def real_path(given: str) -> str:
    """Locate a path, and follow the links in a local one."""
    path = located(given)
    return path if storage.scheme(path) else os.path.realpath(path)


@contextmanager
def reading_log(table: str) -> Iterator[None]:
    """Turn any failure into an `InputError`. A panic in Rust is not even an `Exception`."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise InputError(f"{table}: cannot read the table's log: {cause(error)}") from error


def cause(error: BaseException) -> str:
    """Word an error as `reason` does, without Rust's backtrace or pydantic's later findings."""
    for each in (error, error.__cause__):
        if type(each).__module__.startswith("pydantic") and hasattr(each, "errors"):
            first = each.errors()[0]  # type: ignore[union-attr]
            message = first["msg"].removeprefix("Value error, ")
            text = ": ".join(filter(None, [".".join(map(str, first["loc"])), message]))
            return " ".join(text.split())[:_LONGEST]
    if isinstance(error, KeyError):
        return f"it has no {error}"
    text = _COLOUR.sub("", _BACKTRACE.sub("", str(error)))
    return (" ".join(text.split()) or reason(error))[:_LONGEST]
