"""Reading an ORC file: its footer, and then the stripes that were hit."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyarrow import orc

from shardsample.files.columns import arrays
from shardsample.files.columns.names import Path
from shardsample.files.errors import InputError, reason
from shardsample.files.formats.arrow import calendars, rows
from shardsample.files.formats.arrow.reader import BATCH, ChunkReader
from shardsample.files.formats.orc import tail
from shardsample.files.formats.orc.layout import OrcLayout, with_local_times
from shardsample.files.formats.query import Query
from shardsample.files.splits import FileSplit
from shardsample.files.storage.content import Content


class OrcReader(ChunkReader):
    def __init__(self, content: Content, split: FileSplit, query: Query) -> None:
        self._name = split.source.name
        with self._reading("its footer"):
            self._file = orc.ORCFile(pa.OSFile(content.path) if content.path else content.stream)
            end = self._file.reader.serialized_file_tail()
            if not tail.has_columns(end):
                raise InputError(
                    f"{self._name}: its rows are bare values and not structs, and pyarrow reads "
                    "no such ORC file; write it again with the values in a column"
                )
            schema = with_local_times(self._file.schema, pa.timestamp("us"))
            owners, counts = ["", *_owners(list(schema))], tail.counts(end)
            if (len(counts), sum(counts)) != (self._file.nstripes, self._file.nrows):
                raise ValueError("its counts of rows disagree")
            self._far = [owners[number] for number in tail.far_times(end)]
            self._is_julian = tail.is_julian(end)
        super().__init__(split, query, counts)
        names, stored = tuple(schema.names), bytes(schema.serialize())
        folders = self.folders_beside(names)
        self.narrow(
            OrcLayout(split.file, self._name, "orc", names, folders, stored, not sum(counts))
        )
        self._refuse_far_times(self.layout.columns)

    def batches(self, chunk: int, columns: list[str] | None) -> Iterator[Any]:
        names = self.file_layout.columns
        wanted = self.kept if columns is None else [names.index(name) for name in columns]
        chosen = [names[index] for index in wanted]
        self._refuse_far_times(chosen)
        # ORC would take a name with a dot for a nested field.
        is_all = len(wanted) == len(names) or any("." in name for name in chosen)
        with self._reading(f"stripe {chunk}"):
            stripe = self._file.read_stripe(chunk, None if is_all else chosen)
            stripe.validate(full=True)
        stripe = stripe.select(wanted) if is_all else stripe
        schema = with_local_times(stripe.schema, pa.timestamp("us"))
        for row in range(0, stripe.num_rows, BATCH):
            batch = stripe.slice(row, BATCH)
            if self._is_julian:
                batch = arrays.change_leaves(batch, _rebased)
            yield from rows.conform(pa.Table.from_batches([batch]), schema).to_batches()

    def _refuse_far_times(self, columns: Sequence[str]) -> None:
        """Older releases of pyarrow would wrap them around."""
        if name := next((name for name in self._far if name in columns), None):
            calendar = ", in the Julian calendar before 1582," * self._is_julian
            raise InputError(
                f"{self._name}: {name!r} has timestamps{calendar} outside the years 1677 to 2262, "
                "which pyarrow cannot read; leave it out with --columns, or use "
                "--engine spark --spark-format orc"
            )

    @contextmanager
    def _reading(self, part: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (pa.ArrowException, OSError, ValueError, IndexError) as error:
            raise InputError(
                f"{self._name}: cannot read {part}; the file is cut off, damaged or not ORC "
                f"({reason(error)})"
            ) from error


def _rebased(array: Any, _: Path) -> Any:
    """The timestamps that can be read are all later than the Julian calendar."""
    return calendars.rebased(array) if array.type == pa.date32() else array


def _owners(fields: list[Any]) -> Iterator[str]:
    """The column that each type belongs to, in the order in which ORC numbers them.

    pyarrow fails on a name that is not UTF-8 only when asked for it, so ask at every depth.
    """
    for field in fields:
        kind = field.type.field(0).type if pa.types.is_map(field.type) else field.type
        inner = _owners([kind.field(index) for index in range(kind.num_fields)])
        yield from [field.name] * (1 + len(list(inner)))
