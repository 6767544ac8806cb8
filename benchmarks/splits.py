"""An exact, stratified 10% split into folders, against DuckDB's, beside plain copies."""

import sys
from dataclasses import replace
from pathlib import Path

from benchmarks import data
from benchmarks.command import duckdb, ours
from benchmarks.contest import SCRATCH, Contest, Entry, FailedError

GROUPS = 7
OUT = f"{SCRATCH}/out"
_PYARROW_COPY = (
    "import sys, pyarrow.dataset as ds; folder, target, source, kind = sys.argv[1:];"
    "ds.write_dataset(ds.dataset(folder, format=source), target, format=kind)"
)


def rows_in(folder: Path) -> int:
    """Of all the files below it. No cell of `lineitem` has a line end in it."""
    import pyarrow.parquet as pq

    rows = sum(pq.read_metadata(path).num_rows for path in folder.rglob("*.parquet"))
    return rows + sum(
        path.read_bytes().partition(b"\n")[2].count(b"\n") for path in folder.rglob("*.csv")
    )


def _copied(_: bytes, scratch: Path) -> int:
    return rows_in(scratch / "out")


def _in_parts(_: bytes, scratch: Path) -> int:
    test, train = (rows_in(scratch / "out" / f"part={name}") for name in ("test", "train"))
    if abs(test - (test + train) / 10) > GROUPS / 2:  # DuckDB rounds each group by itself.
        raise FailedError(f"the test part has {test:,} of {test + train:,} rows")
    return test + train


def split(rows: int, *arguments: object) -> Entry:
    flags = ["--split", "test=10%", "--rest", "train", "-o", OUT + "/part={part}/"]
    return replace(ours(rows, *arguments, *flags), count=_in_parts)


def _contest(name: str, folder: Path, source: str, rows: int, kind: str | None = None) -> Contest:
    """`kind` is the output's format, if it is not that of the `source`."""
    files, kind = f"'{folder}/*.{source}'", kind or source
    marked = f"""
        SELECT * EXCLUDE (draw), CASE
            WHEN row_number() OVER (PARTITION BY l_shipmode ORDER BY draw)
                <= round(0.1 * count(*) OVER (PARTITION BY l_shipmode))
            THEN 'test' ELSE 'train' END AS part
        FROM (SELECT *, random() AS draw FROM {files})"""
    window = f"COPY ({marked}) TO '{OUT}' (FORMAT {kind}, PARTITION_BY (part))"
    copy = f"COPY (FROM {files}) TO '{OUT}' (FORMAT {kind}, PER_THREAD_OUTPUT)"
    arrow = [sys.executable, "-c", _PYARROW_COPY, str(folder), OUT, source, kind]
    return Contest(
        f"Split of {name}",
        split(rows, folder, "--by", "l_shipmode", "--output-format", kind),
        [replace(duckdb("row_number", rows, window), count=_in_parts)],
        [
            Entry("pyarrow copy", rows, command=arrow, count=_copied),
            replace(duckdb("copy", rows, copy), count=_copied),
        ],
    )


CONTESTS = [
    _contest("731 MB of CSV", data.CSV, "csv", data.CSV_ROWS),
    _contest("731 MB of CSV into Parquet", data.CSV, "csv", data.CSV_ROWS, "parquet"),
    _contest("30M Parquet rows from tpchgen", data.PARQUET, "parquet", data.PARQUET_ROWS),
]
