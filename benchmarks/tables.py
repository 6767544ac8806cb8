"""The command on Delta and Iceberg tables, against each library's scan followed by a sample."""

import os
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from benchmarks import data
from benchmarks.command import ours
from benchmarks.contest import Contest, Entry

K = 100
DELTA, ICEBERG = (data.ROOT.resolve() / "tables" / name for name in ("delta", "iceberg"))
METADATA = ICEBERG / "metadata" / "current.metadata.json"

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
    """Both tables have hard links to the same 1,000 files."""
    _once(DELTA, DELTA / "_delta_log" / f"{0:020}.json", _log_as_delta)
    _once(ICEBERG, METADATA, _log_as_iceberg)


def _once(root: Path, last_written: Path, log: Callable[[list[Path]], None]) -> None:
    """In place, because Iceberg's log holds whole paths."""
    if not last_written.exists():
        shutil.rmtree(root, ignore_errors=True)
        shutil.copytree(data.MANY_FILES, root, copy_function=os.link)
        log(sorted(root.glob("*.parquet")))


def _log_as_delta(_: list[Path]) -> None:
    from deltalake import convert_to_deltalake

    convert_to_deltalake(DELTA)


def _log_as_iceberg(files: list[Path]) -> None:
    import pyarrow.parquet as pq
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("bench", uri=f"sqlite:///{ICEBERG}/catalog.db", warehouse=str(ICEBERG))
    catalog.create_namespace("tpch")
    table = catalog.create_table("tpch.lineitem", pq.read_schema(files[0]), location=str(ICEBERG))
    table.add_files(list(map(str, files)), check_duplicate_files=False)
    shutil.copy(table.metadata_location, METADATA)


def _contest(name: str, path: Path, scans: dict[str, str]) -> Contest:
    return Contest(
        f"{name} table of 30M rows in 1,000 files, k = {K}",
        ours(K + 1, path, "-k", K),
        [
            Entry(peer, K, command=[sys.executable, "-c", scan + _SAMPLE, str(path)])
            for peer, scan in scans.items()
        ],
    )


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
]
