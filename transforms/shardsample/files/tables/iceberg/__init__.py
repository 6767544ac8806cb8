"""Reading an Iceberg table's log, through storage, and no more of it than a sample needs.

Start with `read`. `metadata` finds the current snapshot and its columns. A snapshot lists
`manifests`, which list its files and are decoded by `avro`. `bounds` judges both by a condition.
This package may import what `tables` may, and its table's own library.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from pyiceberg.partitioning import PartitionSpec
from pyiceberg.schema import Schema
from pyiceberg.table import snapshots

from shardsample.files import storage
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Ints
from shardsample.files.formats.query import Reading
from shardsample.files.tables import pool
from shardsample.files.tables.iceberg import manifests
from shardsample.files.tables.iceberg.bounds import STATISTICS, LogJudge
from shardsample.files.tables.iceberg.manifests import (
    DATA,
    EQUALITY_DELETES,
    PARTITION,
    Deletes,
    Manifest,
    ManifestEntry,
)
from shardsample.files.tables.iceberg.metadata import Metadata, columns_of, load
from shardsample.files.tables.log import DataFile, Snapshot, located
from shardsample.files.tables.pool import Counted, Holders, Log
from shardsample.files.where import Condition


def read(given: str, reading: Reading, where: Condition | None, pooling: bool) -> Log:
    """List the live files that may match. With `pooling`, pool those that match whole."""
    metadata = load(given, reading.catalog)
    chosen, schema = _chosen(given, metadata, reading.snapshot)
    mapping = metadata.table.properties.get("schema.name-mapping.default")
    columns = columns_of(schema, mapping, metadata.defaults)
    root = metadata.path.rpartition("/")[0].removesuffix("/metadata")
    snapshot = Snapshot(
        given, root, chosen.snapshot_id if chosen else None, columns, metadata.notes
    )
    specs = metadata.table.specs()
    judge = LogJudge(where, snapshot, specs) if where else None
    if chosen is None:
        return Log(snapshot, [])
    locate = _locator(metadata.path, chosen.manifest_list)
    totals = chosen.summary.additional_properties if chosen.summary else {}
    listed = manifests.listed_in(locate(chosen.manifest_list), totals, locate)
    return _Files(snapshot, specs, locate, judge).log(listed, pooling)


def _chosen(
    given: str, metadata: Metadata, number: int | None
) -> tuple[snapshots.Snapshot | None, Schema]:
    """Find the snapshot to read, which is None if nothing was ever written, and its schema."""
    table = metadata.table
    if number is not None:
        if (chosen := table.snapshot_by_id(number)) is None:
            newest = table.current_snapshot_id
            raise InputError(f"{given}: no snapshot {number}; the newest is {newest}")
        own = None if chosen.schema_id is None else table.schema_by_id(chosen.schema_id)
        return chosen, own or table.schema()
    if (chosen := table.current_snapshot()) is None and table.current_snapshot_id is not None:
        raise ValueError(f"{metadata.path} lacks its current snapshot, {table.current_snapshot_id}")
    if chosen is None and table.snapshots:
        newest = max(table.snapshots, key=lambda snapshot: snapshot.timestamp_ms).snapshot_id
        raise InputError(
            f"{given}: {metadata.path} has snapshots, but calls none of them current; "
            f"choose one, such as the newest with --snapshot {newest}"
        )
    return chosen, table.schema()


def _locator(metadata_path: str, manifest_list: str) -> Callable[[str], str]:
    """Make the function that locates the log's paths, even if the table has been copied.

    The log holds whole paths, which in a copy still lead to the original.
    """
    folder = metadata_path.rpartition("/")[0]
    written, _, name = located(manifest_list).rpartition("/")
    if written == folder or storage.current_version(f"{folder}/{name}") is None:
        return located
    old, new = (path.removesuffix("/metadata") + "/" for path in (written, folder))

    def locate(recorded: str) -> str:
        path = located(recorded)
        return new + path.removeprefix(old) if path.startswith(old) else path

    return locate


class _Files:
    """The data files of one snapshot, which are read from its manifests as they are needed."""

    def __init__(
        self,
        snapshot: Snapshot,
        specs: Mapping[int, PartitionSpec],
        locate: Callable[[str], str],
        judge: LogJudge | None,
    ) -> None:
        self._snapshot, self._locate, self._judge = snapshot, locate, judge
        self._identities = {
            number: {
                field.source_id: index
                for index, field in enumerate(spec.fields)
                if str(field.transform) == "identity"
            }
            for number, spec in specs.items()
        }
        self._deletes: dict[str, Deletes] = {}

    def log(self, listed: list[Manifest], pooling: bool) -> Log:
        """Pool the manifests whose counts are enough, and read the others."""
        if self._judge:
            verdicts = zip(listed, *self._judge.manifests(listed), strict=True)
            listed = [each._replace(matches=bool(must)) for each, may, must in verdicts if may]
        deletes = self._entries([manifest for manifest in listed if manifest.has_deletes])
        # Deletes apply only to rows that are no newer, so later manifests keep their counts.
        newest = max((entry.sequence for entry in deletes), default=-1)

        def is_pooled(part: Manifest | DataFile, live: int) -> bool:
            return pooling and live > 0 and (part.matches or not self._judge)

        parts, others = [], []
        for each in listed:
            if each.has_deletes:
                continue
            if each.oldest > newest and is_pooled(each, each.rows or 0):
                parts.append(Counted(each.rows or 0, partial(self._holders, each), each.path))
            else:
                others.append(each)
        data = self._entries(others)
        self._refuse_unsupported([*data, *deletes])
        sequences = {entry.path: entry.sequence for entry in data}
        self._deletes = manifests.deletes_by_file(deletes, sequences, self._locate)
        files = [self._file(entry) for entry in data]
        pooled = [file for file in files if is_pooled(file, file.live)]
        loose = [file for file in files if not is_pooled(file, file.live)]
        return Log(self._snapshot, loose, [*parts, pool.of_files(pooled)])

    def _entries(self, some: Sequence[Manifest]) -> list[ManifestEntry]:
        """Read the entries of these manifests that may match, several manifests at a time."""
        each = storage.overlapped(self._that_may_match, some, lambda manifest: manifest.path)
        return [entry for found in each for entry in found]

    def _that_may_match(self, manifest: Manifest) -> list[ManifestEntry]:
        """Read one manifest. A file of deletes is judged by its partition, not its statistics."""
        file = manifest.open()
        if manifest.matches or not self._judge:
            return manifest.entries(file)
        live = list(manifest.live(file, PARTITION))
        places = [place for _, place in live]
        may, must = self._judge.partitions(manifest.spec, [record for record, _ in live])
        if not manifest.has_deletes and len(index := np.flatnonzero(may & ~must)):
            records = [file.record(places[i], STATISTICS) for i in index]
            may[index], must[index] = self._judge.statistics(manifest.spec, records)
        return [
            manifest.entry(file, places[i])._replace(matches=bool(must[i]))
            for i in np.flatnonzero(may)
        ]

    def _holders(self, manifest: Manifest, rows: Ints) -> Holders:
        """Find the files that hold these rows of a pooled manifest."""
        entries = manifest.holding(rows)
        self._refuse_unsupported([*entries.values()])
        return Holders([*map(self._file, entries.values())], [*entries])

    def _file(self, entry: ManifestEntry) -> DataFile:
        path, deletes = self._locate(entry.path), self._deletes.get(entry.path, Deletes())
        return DataFile(
            path,
            path,
            max(entry.size, 1),
            snapshot=self._snapshot,
            rows=entry.rows,
            constants={id: entry.partition[i] for id, i in self._identities[entry.spec].items()},
            deleted=deletes.deleted,
            deletes=deletes.deletes,
            matches=entry.matches,
        )

    def _refuse_unsupported(self, entries: Sequence[ManifestEntry]) -> None:
        """Refuse the kinds of file that only Spark can read."""
        oldest = min((entry.sequence for entry in entries if entry.content == DATA), default=2**63)
        for entry in entries:
            problem = None
            if entry.content == EQUALITY_DELETES:
                # They apply only to older rows, of which a compaction may have left none.
                problem = "equality deletes" if entry.sequence > oldest else None
            elif entry.is_encrypted:
                problem = "encrypted files"
            elif entry.format not in ("PARQUET", "PUFFIN"):
                problem = f"{entry.format} files"
            if problem:
                raise InputError(
                    f"{self._snapshot.name}: the snapshot has {problem}, which are not supported; "
                    "use --engine spark --table, with Iceberg set up in Spark"
                )
