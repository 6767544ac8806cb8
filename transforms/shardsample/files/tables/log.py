"""What a table's log says, in values that a worker can use without the table's library.

Turning whatever a table's library raises or prints into one line.
"""

import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from shardsample.files import storage
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.interface import Ints
from shardsample.files.storage import Source

# Given a table's number among the tables and a count of rows: the winners' places, and their draws.
Choose = Callable[[int, int], tuple[Ints, Ints]]


class Column(NamedTuple):
    """A column of the table, or a part of one, and how to find it in a data file."""

    field: Any  # The Arrow field, as it comes out.
    id: int | None  # It decides in a file that has field ids.
    names: tuple[str, ...] | None  # They decide in any other file. None if nothing can.
    children: tuple["Column", ...] = ()  # Of a struct; a list's element; a map's key and value.
    default: Any = None  # The value in a file that was written before the column was added.

    @property
    def key(self) -> int | str:
        return self.field.name if self.id is None else self.id

    @property
    def is_stored(self) -> bool:
        """False for a partition column of Delta, whose values are in the log alone."""
        return self.id is not None or bool(self.names)


@dataclass(frozen=True)
class Snapshot:
    name: str  # The table, as the user wrote it.
    root: str  # Its folder: absolute, or a URL.
    number: int | None  # None for an Iceberg table that nothing was ever written to.
    columns: tuple[Column, ...]
    schema: bytes  # The columns' fields, in Arrow's IPC form.
    notes: tuple[str, ...] = ()  # What the user should know of how its log was read.


class Vector(NamedTuple):
    """A deletion vector: `size` bytes at `offset` of a file, or the bitmap itself."""

    place: str | bytes
    offset: int = 0
    size: int = 0


@dataclass(frozen=True, kw_only=True)
class DataFile(Source):
    """A Parquet file of a snapshot. It has no version, since a table never changes a file."""

    snapshot: Snapshot
    rows: int | None  # With the deleted ones. None if the log does not say.
    constants: Mapping[int | str, Any] = field(default_factory=dict)  # By `Column.key`.
    deleted: int = 0  # How many rows are deleted.
    deletes: Vector | bytes = b""  # Which: a vector, or their ascending numbers as "<i8".
    matches: bool = False  # Whether the log proves that the condition holds for all of its rows.
    # If its rows were drawn from the log: each winner's number among the live rows, and its draw.
    hits: tuple[tuple[int, int], ...] | None = None

    @property
    def is_stand_in(self) -> bool:
        """It is never opened: it carries the columns, and the count of the rows that lost."""
        return self.path == self.snapshot.root


def snapshot_of(
    name: str, root: str, number: int | None, columns: tuple[Column, ...], notes: tuple[str, ...]
) -> Snapshot:
    import pyarrow as pa

    schema = pa.schema([column.field for column in columns])
    return Snapshot(name, root, number, columns, bytes(schema.serialize()), notes)


def located(path: str) -> str:
    """A path of a log or of the user's, as storage spells it. Hadoop has spellings of its own."""
    path = re.sub(r"^file:(//)?(?=/)", "", re.sub(r"^s3[an]://", "s3://", path))
    if storage.scheme(path) in (None, "file"):
        return os.path.abspath(storage.as_path(path))
    return path.rstrip("/")


_BACKTRACE = re.compile(r"\n\s*(?:(?:stack )?backtrace:|0: ).*", re.DOTALL | re.IGNORECASE)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_PANIC = re.compile(rb"\n?thread '[^\n]*panicked at")
_LONGEST = 600
_STDERR = 2
_HOLDING = threading.Lock()


@contextmanager
def reading_log(table: str) -> Iterator[None]:
    """Each library has errors of its own, and a panic in Rust is not even an `Exception`."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise InputError(f"{table}: cannot read the table's log: {cause(error)}") from error


def cause(error: BaseException) -> str:
    """`reason`, without Rust's backtrace, and with only the first of pydantic's findings."""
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


@contextmanager
def without_panic_reports() -> Iterator[None]:
    """Rust prints a panic before it raises it. What else was printed meanwhile comes afterwards."""
    import tempfile

    with _HOLDING, ExitStack() as cleanup:
        with suppress(OSError):  # There may be no standard error, or nowhere to hold it.
            real = cleanup.enter_context(open(os.dup(_STDERR), "wb", buffering=0))
            held = cleanup.enter_context(tempfile.TemporaryFile())

            @cleanup.callback
            def release() -> None:
                os.dup2(real.fileno(), _STDERR)
                held.seek(0)
                if text := _PANIC.split(held.read())[0]:
                    real.write(text)

            os.dup2(held.fileno(), _STDERR)
        yield
