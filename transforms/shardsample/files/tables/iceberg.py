"""The live files of an Iceberg table. Its log is read through storage."""

from collections.abc import Callable
from typing import Any

from shardsample.files import storage
from shardsample.files.errors import InputError
from shardsample.files.formats.query import Reading
from shardsample.files.tables import iceberg_metadata, manifests
from shardsample.files.tables.iceberg_bounds import Judge
from shardsample.files.tables.iceberg_files import Files
from shardsample.files.tables.iceberg_metadata import Metadata
from shardsample.files.tables.iceberg_schema import columns_of
from shardsample.files.tables.pool import Log
from shardsample.files.tables.snapshot import located, snapshot_of
from shardsample.files.where import Condition


def read(given: str, reading: Reading, where: Condition | None, pooling: bool) -> Log:
    metadata = iceberg_metadata.load(given, reading.catalog)
    chosen, schema = _chosen(given, metadata, reading.snapshot)
    mapping = metadata.table.properties.get("schema.name-mapping.default")
    columns = columns_of(schema, mapping, metadata.defaults)
    root = metadata.path.rpartition("/")[0].removesuffix("/metadata")
    snapshot = snapshot_of(given, root, chosen and chosen.snapshot_id, columns, metadata.notes)
    specs = metadata.table.specs()
    judge = Judge(where, snapshot, specs) if where else None
    if chosen is None:
        return Log(snapshot, [])
    locate = _locator(metadata.path, chosen.manifest_list)
    totals = chosen.summary.additional_properties if chosen.summary else {}
    listed = manifests.listed_in(locate(chosen.manifest_list), totals, locate)
    return Files(snapshot, specs, locate, judge).log(listed, pooling)


def _chosen(given: str, metadata: Metadata, number: int | None) -> tuple[Any, Any]:
    """The snapshot, if anything was ever written, and its schema."""
    table = metadata.table
    if number is not None:
        if (chosen := table.snapshot_by_id(number)) is None:
            newest = table.current_snapshot_id
            raise InputError(f"{given}: no snapshot {number}; the newest is {newest}")
        return chosen, table.schema_by_id(chosen.schema_id) or table.schema()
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
    """The log holds whole paths, which in a copied table still lead to the original."""
    folder = metadata_path.rpartition("/")[0]
    written, _, name = located(manifest_list).rpartition("/")
    if written == folder or storage.current_version(f"{folder}/{name}") is None:
        return located
    old, new = (path.removesuffix("/metadata") + "/" for path in (written, folder))

    def locate(recorded: str) -> str:
        path = located(recorded)
        return new + path.removeprefix(old) if path.startswith(old) else path

    return locate
