"""The command on Delta and Iceberg tables, against each library's scan, and as a table grows."""

import json
import os
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks import data
from benchmarks.command import ours
from benchmarks.contest import Contest, Entry

K = 100
DELTA, ICEBERG = (data.ROOT.resolve() / "tables" / name for name in ("delta", "iceberg"))
METADATA = ICEBERG / "metadata" / "current.metadata.json"
DAYS = 100  # The large tables have a partition for each, and all of the 1,000 files in it.
LARGE_DELTA, LARGE_ICEBERG = (root.with_name(f"large-{root.name}") for root in (DELTA, ICEBERG))
LARGE_METADATA = LARGE_ICEBERG / "metadata" / "current.metadata.json"

_SAMPLE = f"""
import random
rows = sorted(random.sample(range(table.num_rows), {K}))
for row in rows:  # `take` would first join the chunks, which is slower.
    print(table.slice(row, 1).to_pylist()[0])
"""
_DELTA = "import deltalake, pyarrow, sys; delta = deltalake.DeltaTable(sys.argv[1]); table = "
_ICEBERG = (
    "import sys; from pyiceberg.table import StaticTable;"
    "table = StaticTable.from_metadata(sys.argv[1]).scan().to_arrow()"
)


def make() -> None:
    """All the tables have hard links to the same 1,000 files."""
    days = [f"day={day}" for day in range(DAYS)]
    _once(DELTA, ["."], DELTA / "_delta_log" / f"{0:020}.json", _log_as_delta)
    _once(ICEBERG, ["."], METADATA, _log_as_iceberg)
    _once(LARGE_DELTA, days, LARGE_DELTA / "_delta_log" / "_last_checkpoint", _log_large_delta)
    _once(LARGE_ICEBERG, days, LARGE_METADATA, _log_large_iceberg)


def _once(root: Path, folders: list[str], last_written: Path, log: Callable[[], None]) -> None:
    """In place, because Iceberg's log holds whole paths."""
    if not last_written.exists():
        shutil.rmtree(root, ignore_errors=True)
        names = os.listdir(data.MANY_FILES)
        for folder in folders:
            (root / folder).mkdir(parents=True)
            for name in names:
                os.link(f"{data.MANY_FILES}/{name}", f"{root}/{folder}/{name}")
        log()


def _log_as_delta() -> None:
    from deltalake import convert_to_deltalake

    convert_to_deltalake(DELTA)


def _log_as_iceberg() -> None:
    table = _iceberg_table(ICEBERG)
    table.add_files(sorted(map(str, ICEBERG.glob("*.parquet"))), check_duplicate_files=False)
    shutil.copy(table.metadata_location, METADATA)


def _iceberg_table(root: Path) -> Any:
    import pyarrow.parquet as pq
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("bench", uri=f"sqlite:///{root}/catalog.db", warehouse=str(root))
    catalog.create_namespace("tpch")
    schema = pq.read_schema(next(data.MANY_FILES.iterdir()))
    return catalog.create_table("tpch.lineitem", schema, location=str(root))


def _log_large_delta() -> None:
    """A commit for each day, with the small table's statistics, and then a checkpoint."""
    from deltalake import DeltaTable

    lines = (DELTA / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    actions = list(map(json.loads, lines))
    adds = [action["add"] for action in actions if "add" in action]
    commits = [[action for action in actions if "add" not in action]]
    [metadata] = [action["metaData"] for action in actions if "metaData" in action]
    schema = json.loads(metadata["schemaString"])
    schema["fields"].append({"name": "day", "type": "integer", "nullable": True, "metadata": {}})
    metadata |= {"schemaString": json.dumps(schema), "partitionColumns": ["day"]}
    for day in range(DAYS):
        values = {"partitionValues": {"day": str(day)}}
        commits.append([{"add": a | values | {"path": f"day={day}/{a['path']}"}} for a in adds])
    (folder := LARGE_DELTA / "_delta_log").mkdir()
    for version, commit in enumerate(commits):
        (folder / f"{version:020}.json").write_text("\n".join(map(json.dumps, commit)))
    DeltaTable(LARGE_DELTA).create_checkpoint()


def _log_large_iceberg() -> None:
    """A manifest for each day, with the small table's statistics, in blocks of Java's size.

    PyIceberg commits one file, and its manifest and their list are then written again in full.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq
    from pyiceberg.types import IntegerType

    table = _iceberg_table(LARGE_ICEBERG)
    with table.update_schema() as schema:
        schema.add_column("day", IntegerType())
    with table.update_spec() as spec:
        spec.add_identity("day")
    mapping = table.schema().name_mapping.model_dump_json()
    table.transaction().set_properties(
        {"schema.name-mapping.default": mapping}
    ).commit_transaction()
    [row] = pq.read_table(next(data.MANY_FILES.iterdir())).slice(0, 1).to_pylist()
    table.append(pa.Table.from_pylist([row | {"day": 0}], table.schema().as_arrow()))
    metadata = json.loads(Path(table.metadata_location).read_text())
    [snapshot] = metadata["snapshots"]
    list_schema, list_header, [listed] = _read_avro(snapshot["manifest-list"])
    schema, header, [entry] = _read_avro(listed["manifest_path"])
    files = [each["data_file"] for each in _read_avro(next(METADATA.parent.glob("*-m0.avro")))[2]]
    manifests, rows = [], sum(file["record_count"] for file in files)
    for day in range(DAYS):
        path, folder = LARGE_METADATA.with_name(f"day-{day}.avro"), f"{LARGE_ICEBERG}/day={day}"
        moved = (
            file | {"file_path": file["file_path"].replace(str(ICEBERG), folder)} for file in files
        )
        entries = [entry | {"data_file": file | {"partition": {"day": day}}} for file in moved]
        _write_avro(path, schema, header, entries)
        bound = day.to_bytes(4, "little")
        about = {"manifest_path": str(path), "manifest_length": path.stat().st_size}
        about["partitions"] = [{"contains_null": False, "lower_bound": bound, "upper_bound": bound}]
        manifests.append(
            listed | about | {"added_files_count": len(files), "added_rows_count": rows}
        )
    _write_avro(snapshot["manifest-list"], list_schema, list_header, manifests)
    totals = {"total-data-files": str(DAYS * len(files)), "total-records": str(DAYS * rows)}
    snapshot["summary"] = {"operation": "append", **totals}
    LARGE_METADATA.write_text(json.dumps(metadata))


def _read_avro(path: str | Path) -> tuple[Any, dict[str, str], list[Any]]:
    import fastavro

    with open(path, "rb") as file:
        reader = fastavro.reader(file)
        return json.loads(reader.metadata["avro.schema"]), reader.metadata, list(reader)


def _write_avro(path: str | Path, schema: Any, header: dict[str, str], records: list[Any]) -> None:
    import fastavro

    with open(path, "wb") as file:
        fastavro.writer(file, schema, records, "deflate", 64_000, dict(header))


def _contest(name: str, path: Path, scans: dict[str, str]) -> Contest:
    return Contest(
        f"{name} table of 30M rows in 1,000 files, k = {K}",
        ours(K + 1, path, "-k", K),
        [
            Entry(peer, K, command=[sys.executable, "-c", scan + _SAMPLE, str(path)])
            for peer, scan in scans.items()
        ],
    )


def _growth(name: str, small: Path, large: Path) -> list[Contest]:
    whole = (K + 1, large, "-k", K)
    return [
        Contest(
            f"{name} table of 100,000 files against one of 1,000, k = {K}",
            ours(*whole),
            [ours(K + 1, small, "-k", K, name="shardsample on 1,000 files")],
        ),
        Contest(
            f"{name} table of 100,000 files: one partition of {DAYS} against all, k = {K}",
            ours(*whole, "--where", "day = 7"),
            [ours(*whole, name="shardsample on the whole table")],
        ),
    ]


CONTESTS = [
    _contest(
        "A Delta",
        DELTA,
        {
            "deltalake scan": _DELTA + "pyarrow.table(delta.scan())",
            "deltalake to_pyarrow_table": _DELTA + "delta.to_pyarrow_table()",
        },
    ),
    _contest("An Iceberg", METADATA, {"PyIceberg scan": _ICEBERG}),
    *_growth("A Delta", DELTA, LARGE_DELTA),
    *_growth("An Iceberg", METADATA, LARGE_METADATA),
]
