"""Delta and Iceberg tables, whose logs become data files with counts, constants and deleted rows.

Start with `find`, which runs once, on the launcher. It asks `roots` which inputs are tables, and
`delta` or `iceberg` for each one's files, as the values in `log`. Only those two packages import a
table's library. `pool` draws a plain sample from the log's counts. Workers then need only `reader`,
and pyarrow. This package may import `formats` and whatever that may, but not `run` or `commit`.
"""

import importlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from shardsample.core.checks import MAX_RECORDS
from shardsample.files import storage
from shardsample.files.errors import InputError
from shardsample.files.formats import FORMATS
from shardsample.files.formats.query import Reading
from shardsample.files.storage import Source
from shardsample.files.tables import pool, roots
from shardsample.files.tables.log import Choose, DataFile, Snapshot, reading_log
from shardsample.files.where import Condition

__all__ = ["Choose", "DataFile", "Listing", "Snapshot", "are_among", "find"]

_LARGEST_FILE = 1 << 44  # The splits of a far larger one would fill memory.


class Listing(NamedTuple):
    """The files that a run's inputs lead to, and the snapshots that some of them belong to."""

    sources: list[Source]
    snapshots: list[Snapshot]
    notes: list[str]  # These include the snapshots' own. Each names what it is about.


def are_among(inputs: Sequence[str], reading: Reading) -> bool:
    """Tell whether any of the inputs is a table."""
    return any(roots.kinds_of(inputs, reading.catalog))


def find(
    inputs: Sequence[str],
    reading: Reading,
    has_state: bool,
    counted: Collection[str],
    where: Condition | None = None,
    choose: Choose | None = None,
) -> Listing:
    """List the inputs as `storage.find` does, with each table's live files in its place.

    Files that cannot match `where` are left out. With `choose`, the rows that the log can count
    are drawn here, and of their files only those that were hit are given.
    """
    kinds = roots.kinds_of(inputs, reading.catalog)
    tables = {given: kind for given, kind in zip(inputs, kinds, strict=True) if kind}
    if reading.snapshot is not None and len(tables) != 1:
        raise InputError(f"--snapshot needs one Delta or Iceberg table as input, not {len(tables)}")
    if tables and has_state:
        raise InputError(
            f"{next(iter(tables))}: --state cannot follow a table, whose rows can be deleted; "
            "leave it out, since a plain sample of a table reads little but the log"
        )
    sources: dict[str, list[Source]] = {}
    snapshots: dict[str, Snapshot] = {}
    notes: list[str] = []
    for is_table, neighbours in groupby(inputs, tables.__contains__):
        if is_table:
            for given in neighbours:
                table = _read(given, tables[given], reading, where, choose is not None)
                snapshot = table.snapshot
                if snapshot.root not in snapshots:
                    sources[snapshot.root] = [*_files(table, len(snapshots), where, choose)]
                    notes += snapshot.notes
                if snapshots.setdefault(snapshot.root, snapshot).number != snapshot.number:
                    raise InputError(f"{given}: another snapshot of this table is an input too")
        else:
            for source in roots.files_outside_tables(list(neighbours), counted, notes.append):
                sources.setdefault(source.path, [source])
    found = [source for some in sources.values() for source in some]
    return Listing(found, list(snapshots.values()), notes)


def _read(
    given: str, kind: str, reading: Reading, where: Condition | None, pooling: bool
) -> pool.Log:
    """Read one table's log with the package for its kind, which is imported only now."""
    try:
        if reading.format not in (None, "parquet"):
            raise ValueError(f"this is a table, not {reading.format}; leave out --format")
        reading.check_for(FORMATS["parquet"])
    except ValueError as error:
        raise InputError(f"{given}: {error}") from None
    try:
        module = importlib.import_module(f"{__name__}.{kind}")
    except ImportError:
        raise InputError(
            f"{given}: this table needs the extra shardsample[{kind}], which is not installed"
        ) from None
    with reading_log(given):
        log: pool.Log = module.read(given, reading, where, pooling)
    return log


def _files(
    log: pool.Log, number: int, where: Condition | None, choose: Choose | None
) -> list[DataFile]:
    """List a table's files, at least one, in an order that later commits do not change."""
    snapshot = log.snapshot
    # A table with no files still has columns, which a file of no rows carries to the output.
    stand_in = DataFile(
        snapshot.root, snapshot.name, 1, snapshot=snapshot, rows=0, matches=where is not None
    )

    def in_order(files: list[DataFile]) -> list[DataFile]:
        return sorted(files, key=lambda file: file.path.removeprefix(snapshot.root))

    files = in_order(log.files)
    if choose and (count := sum(part.rows for part in log.pool)):
        positions, draws = choose(number, count)
        with reading_log(snapshot.name):
            hit = pool.hit(log.pool, positions, draws)
        others = count - sum(file.live for file in hit)
        files += [*in_order(hit), replace(stand_in, rows=others, hits=())]
    for file in files:
        if storage.needs_spark(file.path):
            problem = f"only Spark can open {file.path}; use --engine spark"
            raise InputError(f"{snapshot.name}: {problem}")
        if (file.size or 0) > _LARGEST_FILE or (file.rows or 0) > MAX_RECORDS:
            problem = f"the log is damaged: it gives {file.path} an impossible size or count"
            raise InputError(f"{snapshot.name}: {problem}")
    return files or [stand_in]
