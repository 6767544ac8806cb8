"""Reading a Delta table's log with `deltalake`, and checking what that library passes over.

Start with `read`. `actions` turns the log's list of files into data files and bounds.
This package may import what `tables` may, and its table's own library.
"""

import json
import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError
from deltalake.table import ProtocolVersions

from shardsample.files import storage
from shardsample.files.columns import arrays
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Ints
from shardsample.files.formats.query import Reading
from shardsample.files.tables import pool
from shardsample.files.tables.delta import actions
from shardsample.files.tables.log import DataFile, Snapshot, TableColumn, real_path
from shardsample.files.tables.pool import Log
from shardsample.files.tables.schema import children_of
from shardsample.files.where import Condition

_READER_VERSION = 3
_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNanos",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
_USE_SPARK = "use --engine spark --spark-format delta"
# What is sound in a log, by the words in which deltalake refuses it.
_BEYOND_DELTALAKE = {
    r"Failed to parse value '(.*)' as '(.*)'": "the partition value {!r} as {}",
    r"Unsupported Delta table type: 'udt'": "a user-defined type (udt), such as Spark ML's vectors",
    r"Unsupported Delta table type: '(.*)'": "a column of the type {}",
}
_NAME = re.compile(r"(\d{20})\.(json|crc|checkpoint\.(?:.+\.)?(?:parquet|json))$")
_SHORTEST_ACTION = len('{"txn":{}}')
_RESTORE = "restore it, or give an older --snapshot"
_PANIC = re.compile(rb"\n?thread '[^\n]*panicked at")
_STDERR = 2
_HOLDING = threading.Lock()


def read(given: str, reading: Reading, where: Condition | None, pooling: bool) -> Log:
    """List the live files that may match. With `pooling`, pool those that match whole."""
    root = real_path(given)
    if unquote(root) != root:
        raise InputError(
            f"{given}: deltalake would take the % in this path for an escape, and read the log of "
            f"{unquote(root)}; rename the folder, or {_USE_SPARK}"
        )
    with _asking_deltalake(given):
        table = _open(given, root, reading.snapshot)
        _check_protocol(given, table.protocol())
        snapshot = Snapshot(given, root, table.version(), _columns(table))
        added = pa.table(table.get_add_actions())
    _check_whole(root, table.version(), added.num_rows)
    may, must = np.ones(added.num_rows, bool), np.zeros(added.num_rows, bool)
    if where:
        features = table.protocol().reader_features or ()
        is_widened = any(feature.startswith("typeWidening") for feature in features)
        may, must = actions.verdicts(where, snapshot, added, is_widened)
    added = added.select([name for name in actions.NEEDED if name in added.column_names])

    def files_at(index: Ints) -> list[DataFile]:
        return actions.files(snapshot, added.take(index), must[index].tolist())

    live = actions.live_counts(added)
    is_pooled = (live > 0) & (must if where else may) & pooling
    # They go by path, since the order in which deltalake gives them changes with each checkpoint.
    order = np.flatnonzero(is_pooled)
    order = order[pc.sort_indices(added["path"].take(order)).to_numpy()]
    pooled = pool.counted(live[order], lambda index: files_at(order[index]))
    return Log(snapshot, files_at(np.flatnonzero(may & ~is_pooled)), [pooled])


def _columns(table: DeltaTable) -> tuple[TableColumn, ...]:
    """Describe the table's columns. No file stores those that it is partitioned by."""
    metadata = table.metadata()
    mapping = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    columns = [_column(field, mapping) for field in pa.schema(table.schema().to_arrow())]
    partitioning = metadata.partition_columns
    return tuple(
        c._replace(id=None, names=()) if c.field.name in partitioning else c for c in columns
    )


def _column(field: pa.Field, mapping: str) -> TableColumn:
    """Describe a field, under the table's mode of column mapping: none, name or id."""
    children = tuple(_column(child, mapping) for child in children_of(field.type))
    changed = {child.field.name: child.field for child in children}
    own = arrays.storage_type(field.type) if children else field.type
    kind = arrays.with_fields(own, lambda inner: changed[inner.name])
    notes = (field.metadata or {}) if mapping != "none" else {}
    name = notes.get(b"delta.columnMapping.physicalName", field.name.encode()).decode()
    number = notes.get(b"delta.columnMapping.id") if mapping == "id" else None
    plain = pa.field(field.name, kind, field.nullable)
    return TableColumn(plain, None if number is None else int(number), (name,), children)


@contextmanager
def _asking_deltalake(given: str) -> Iterator[None]:
    """Reword deltalake's refusals of logs that are sound, and that Spark can read."""
    try:
        with _without_panic_reports():
            yield
    except DeltaError as error:
        for pattern, what in _BEYOND_DELTALAKE.items():
            if match := re.search(pattern, str(error)):
                problem = f"deltalake cannot read {what.format(*match.groups())}"
                raise InputError(f"{given}: {problem}; {_USE_SPARK}") from error
        raise


@contextmanager
def _without_panic_reports() -> Iterator[None]:
    """Hide the report that Rust prints before it raises a panic.

    Whatever else was printed meanwhile comes afterwards.
    """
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


def _check_protocol(given: str, protocol: ProtocolVersions) -> None:
    """Refuse a table that needs a reader with features that we lack."""
    unknown = sorted(set(protocol.reader_features or ()) - _FEATURES)
    if protocol.min_reader_version > _READER_VERSION:
        unknown = [f"version {protocol.min_reader_version}"]
    if unknown:
        raise InputError(
            f"{given}: the table needs the reader feature {', '.join(unknown)}, which is not "
            f"supported; {_USE_SPARK}"
        )


def _open(given: str, root: str, version: int | None) -> DeltaTable:
    """Open a version of the table, or the newest."""
    # s3fs, which reads the data, takes a plain HTTP endpoint without being told to.
    is_plain = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://")
    is_s3 = storage.scheme(root) == "s3"
    options = {"allow_http": "true"} if is_plain and is_s3 else storage.azure_options(root) or None
    try:
        return DeltaTable(root, version, options)
    except Exception:
        if version is not None and version > (last := DeltaTable(root, None, options).version()):
            raise InputError(f"{given}: no snapshot {version}; the newest is {last}") from None
        raise


def _check_whole(root: str, version: int, count: int) -> None:
    """Refuse a log that lost actions, which deltalake passes over. It gave `count` live files.

    The files that make up a version are its last checkpoint, and the commits after that.
    """
    folder = f"{root}/_delta_log"
    matches = filter(None, map(_NAME.match, sorted(storage.names_in(folder))))
    files = [(int(m[1]), m[2], f"{folder}/{m[0]}") for m in matches if int(m[1]) <= version]
    start = max((number for number, kind, _ in files if "checkpoint" in kind), default=-1)
    paths = [path for number, kind, path in files if number == start and "checkpoint" in kind]
    paths += [path for number, kind, path in files if number > start and kind == "json"]
    stamps = storage.overlapped(storage.current_version, paths, str)
    for path, stamp in zip(paths, stamps, strict=True):
        if stamp and storage.size_in(stamp) < _SHORTEST_ACTION:
            raise ValueError(f"{path} is empty, so its changes are lost; {_RESTORE}")
    totals = f"{folder}/{version:020}.crc"
    if (version, "crc", totals) in files and (expected := _count_in(totals)) not in (None, count):
        raise ValueError(
            f"{totals} counts {expected:,} files and the commits give {count:,}, so one of "
            f"them is cut off or damaged; {_RESTORE}"
        )


def _count_in(path: str) -> object:
    """Read the count of live files in a checksum file, or give None."""
    try:
        return json.loads(storage.read_all(path))["numFiles"]
    except (ValueError, KeyError, TypeError):  # It is optional, and is written after the commit.
        return None
