"""An Iceberg snapshot's manifests, the files that they list, and the rows that those delete.

Everything is checked against the counts in the level above it, since a file that was cut off
between two blocks looks whole.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from shardsample.files import storage
from shardsample.files.errors import reason
from shardsample.files.formats.interface import Ints
from shardsample.files.tables.iceberg.avro import AvroFile, ById, DamagedError, Place
from shardsample.files.tables.log import DeletionVector

DATA, POSITION_DELETES, EQUALITY_DELETES = range(3)
# Field ids, from the specification.
STATUS, PARTITION, ROWS = 0, 102, 103
_SEQUENCE, _PATH, _FORMAT, _SIZE, _KEY, _CONTENT = 3, 100, 101, 104, 131, 134
_TARGET, _OFFSET, _LENGTH = 143, 144, 145
_ENTRY = frozenset(
    [_SEQUENCE, _PATH, _FORMAT, PARTITION, ROWS, _SIZE, _KEY, _CONTENT, _TARGET, _OFFSET, _LENGTH]
)
# These are the ids in the list of manifests.
_MANIFEST_PATH, _SPEC, _SUMMARIES, _HAS_DELETES, _ADDED_AT, _OLDEST = 500, 502, 507, 517, 515, 516
_NEW_FILES, _OLD_FILES, _NEW_ROWS, _OLD_ROWS = _COUNTS = 504, 505, 512, 513
_LISTED = frozenset([_MANIFEST_PATH, _SPEC, _SUMMARIES, _HAS_DELETES, _ADDED_AT, _OLDEST, *_COUNTS])
_LEFT_THE_TABLE = 2


class ManifestEntry(NamedTuple):
    """A data file or a file of deletes."""

    path: str  # As it was recorded.
    content: int
    format: str
    spec: int
    partition: Sequence[object]
    rows: int | None
    size: int
    sequence: int
    is_encrypted: bool
    vector: tuple[str, int, int]  # Of a deletion vector: its data file, its offset and its size.
    matches: bool = False  # Whether a condition is known to hold for all of its rows.


class Manifest(NamedTuple):
    """What the list says of a manifest. The first version of the format may give no counts."""

    path: str
    has_deletes: bool
    spec: int
    sequence: int
    oldest: int  # None of its live files has a lower sequence number.
    files: int | None
    rows: int | None
    partitions: Sequence[Sequence[Any]] | None  # Each is (has null, has NaN, lowest, highest).
    matches: bool = False  # Whether a condition is known to hold for all of its rows.

    def open(self) -> AvroFile:
        """Read the manifest, and check that it has as many entries as the list says."""
        file = AvroFile(self.path)
        if len(file) < (self.files or 0):
            raise DamagedError(self.path, f"it lists {len(file):,} of its {self.files:,} files")
        return file

    def live(self, file: AvroFile, *ids: int, step: int = 1) -> Iterator[tuple[ById, Place]]:
        """Yield those fields of each file that is still in the snapshot, and its place."""
        count = 0
        for record, place in file.records(frozenset([STATUS, *ids]), step):
            if record[STATUS] != _LEFT_THE_TABLE:
                count += 1
                yield record, place
        if self.files not in (None, count):
            raise DamagedError(self.path, f"it lists {count:,} of its {self.files:,} files")

    def entries(self, file: AvroFile) -> list[ManifestEntry]:
        """Read the entry of every file that is still in the snapshot."""
        return [self._entry(record) for record, _ in self.live(file, *_ENTRY)]

    def holding(self, rows: Ints) -> dict[int, ManifestEntry]:
        """Find the files that hold these ascending rows, by the number of their own first row.

        The manifest is read inward from both ends, so its longest stretch with no hit is not read.
        Reading from the start alone makes a run on 100,000 files take over a quarter longer.
        """
        file, last = self.open(), (self.rows or 0) - 1
        gap = int(np.argmax(np.diff(rows, prepend=-1, append=last + 1)))
        places = {start: place for start, _, place in self._reached(file, rows[:gap], 1)}
        for _, end, place in self._reached(file, last - rows[gap:][::-1], -1):
            places[last + 1 - end] = place
        return {first: self.entry(file, places[first]) for first in sorted(places)}

    def _reached(self, file: AvroFile, rows: Ints, step: int) -> Iterator[tuple[int, int, Place]]:
        """Yield where each file that holds one of the rows starts and ends, from one end."""
        live, start, end = self.live(file, ROWS, step=step), 0, 0
        for row in rows.tolist():
            while row >= end:
                record, place = next(live, ({ROWS: -1}, (b"", 0)))
                start, end = end, end + record[ROWS]
                if not start <= end <= (self.rows or 0):
                    raise DamagedError(self.path, f"its files do not have {self.rows:,} rows")
                if row < end:
                    yield start, end, place

    def entry(self, file: AvroFile, place: Place) -> ManifestEntry:
        """Read the entry at a place that `live` gave."""
        return self._entry(file.record(place, _ENTRY))

    def _entry(self, record: ById) -> ManifestEntry:
        return ManifestEntry(
            record[_PATH],
            record.get(_CONTENT, DATA),
            record[_FORMAT].upper(),
            self.spec,
            record[PARTITION],
            # The first releases of Iceberg wrote -1 for a count that they did not know.
            record[ROWS] if record[ROWS] >= 0 else None,
            record[_SIZE],
            self.sequence if record.get(_SEQUENCE) is None else record[_SEQUENCE],
            bool(record.get(_KEY)),
            (record.get(_TARGET, ""), record.get(_OFFSET, 0), record.get(_LENGTH, 0)),
            self.matches,
        )


def listed_in(
    path: str, summary: Mapping[str, str], locate: Callable[[str], str]
) -> list[Manifest]:
    """Read a snapshot's list of manifests, and check it against the totals in its summary.

    The manifests keep their counts of rows only if those totals bear them out.
    """
    manifests = [
        Manifest(
            locate(record[_MANIFEST_PATH]),
            bool(record.get(_HAS_DELETES)),
            record[_SPEC],
            record.get(_ADDED_AT) or 0,
            # PyIceberg 0.10 and 0.11 overstate this when they carry existing files over.
            (record.get(_OLDEST) or 0) if record.get(_OLD_FILES) == 0 else 0,
            _total(record.get(_NEW_FILES), record.get(_OLD_FILES)),
            _total(record.get(_NEW_ROWS), record.get(_OLD_ROWS)),
            record.get(_SUMMARIES),
        )
        for record, _ in AvroFile(path).records(_LISTED)
    ]
    for has_deletes, kind in enumerate(["data", "delete"]):
        some = [manifest for manifest in manifests if manifest.has_deletes == has_deletes]
        if expected := int(summary.get(f"total-{kind}-files") or 0):
            found = sum(len(each.open()) if each.files is None else each.files for each in some)
            if found < expected:
                raise DamagedError(path, f"it leads to {found:,} of {expected:,} {kind} files")
    rows = _total(*(manifest.rows for manifest in manifests if not manifest.has_deletes))
    if rows is None or str(rows) != summary.get("total-records"):
        return [manifest._replace(rows=None) for manifest in manifests]
    return manifests


def _total(*counts: int | None) -> int | None:
    """Add up counts, or give None if one of them is not known."""
    known = [count for count in counts if count is not None and count >= 0]
    return sum(known) if len(known) == len(counts) else None


class Deletes(NamedTuple):
    """The rows that are deleted from one data file, as the fields of `DataFile` hold them."""

    deleted: int = 0
    deletes: DeletionVector | bytes = b""


def deletes_by_file(
    entries: Sequence[ManifestEntry], sequences: Mapping[str, int], locate: Callable[[str], str]
) -> dict[str, Deletes]:
    """Find the deletes of each data file in `sequences` that has any, by its recorded path.

    Files of positions are read here, each once: they may overlap, so their counts do not add up.
    """
    found, listed = {}, []
    for entry in entries:
        if entry.content == POSITION_DELETES and entry.format == "PARQUET":
            listed.append(entry)
        elif entry.content == POSITION_DELETES:
            target, offset, size = entry.vector
            if target in found:
                raise ValueError(f"{target} has two deletion vectors")
            found[target] = Deletes(
                entry.rows or 0, DeletionVector(locate(entry.path), offset, size)
            )
    positions: dict[str, list[Ints]] = {}
    paths = [locate(entry.path) for entry in listed]
    stored = storage.overlapped(storage.read_all, paths, str)
    for entry, path, data in zip(listed, paths, stored, strict=True):
        for target, rows in _positions(path, data):
            # A file's vector holds all of its earlier deletes.
            if target in sequences and sequences[target] <= entry.sequence and target not in found:
                positions.setdefault(target, []).append(rows)
    for target in list(positions):
        rows = np.concatenate(positions.pop(target), dtype="<i8")
        rows.sort(kind="stable")  # It merges runs that are in order, as each file's are.
        if (is_repeated := rows[1:] == rows[:-1]).any():
            rows = rows[np.append(True, ~is_repeated)]
        found[target] = Deletes(len(rows), rows.tobytes())
    return found


def _positions(path: str, data: bytes) -> Iterator[tuple[str, Ints]]:
    """Yield the data files that a file of positions names, each with some of its deleted rows."""
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=["file_path"])
        for batch in file.iter_batches(columns=["file_path", "pos"], use_threads=False):
            targets = batch["file_path"]
            order = np.argsort(targets.indices.to_numpy(), kind="stable")
            codes, rows = targets.indices.to_numpy()[order], batch["pos"].to_numpy()
            starts = np.flatnonzero(np.diff(codes, prepend=-1))
            for start, some in zip(starts, np.split(order, starts)[1:], strict=True):
                yield targets.dictionary[codes[start]].as_py(), rows[some]
    except (pa.ArrowException, OSError, KeyError) as error:
        raise DamagedError(path, reason(error)) from error
