"""What 10^12 rows would need, from costs that are measured here."""

import math
import pickle
import time
from itertools import islice

from benchmarks import data, tables
from benchmarks.growth import MERGES, ONE_CORE
from shardsample import Reservoir
from shardsample.core.options import Options
from shardsample.files import Part, Plan, Request

ROWS, PARTITIONS, K = 10**12, 100_000, 1000
TABLE_HEADINGS = ["Table", "Files", "Reading the log and choosing", "Files opened", "Bytes read"]
SCAN_HEADINGS = ["Scan", "Sent per partition", "Shuffled", "Merge levels", "Driver receives", "CPU"]


def costs() -> dict:
    with open(data.CSV / "lineitem.1.csv") as file:
        reservoir = Reservoir(K, seed=1).extend(islice(file, 10**5))
    return {
        "reservoir bytes": len(pickle.dumps(reservoir)),
        "part bytes": len(pickle.dumps(_scan(data.TENTH, K))),
        "rows per file": data.PARQUET_ROWS / len(list(data.SPARK_WRITTEN.glob("*.parquet"))),
        "seconds per file": {
            "Delta": _seconds_per_file(tables.DELTA),
            "Iceberg": _seconds_per_file(tables.METADATA),
        },
    }


def of_tables(run: dict) -> list[list[str]]:
    """100 rows of a table whose files are like those that Spark wrote."""
    files, read = ROWS / run["costs"]["rows per file"], run["bytes"][-1]
    # The measured table is too small for each row to have a footer to itself, but those are tiny.
    return [
        [
            name,
            f"{round(files, -4):,.0f}",
            f"{files * seconds:.0f} s of CPU",
            f"{tables.K}",
            f"{read['sent'] / 1e6:.0f} MB of {read['table'] / read['rows'] * ROWS / 1e12:.0f} TB",
        ]
        for name, seconds in run["costs"]["seconds per file"].items()
    ]


def of_scans(run: dict) -> list[list[str]]:
    """1,000 rows of input that must all be read, in 100,000 partitions."""
    seconds = {result["name"]: result["ours"]["seconds"] for result in run["contests"]}
    merging = seconds[MERGES.format(10_000)] * PARTITIONS / 10_000
    scanning = seconds[ONE_CORE] * ROWS / data.CSV_ROWS / 3600
    fan_in = math.ceil(PARTITIONS ** (1 / math.ceil(math.log(PARTITIONS, 16))))
    reservoir, part = run["costs"]["reservoir bytes"], run["costs"]["part bytes"]
    return [
        _row("`aggregate`", reservoir, 32, 1, f"{merging:.0f} s of merging"),
        _row("the job on Spark, on CSV", part, fan_in, fan_in, f"{scanning:.0f} h of scanning"),
    ]


def _scan(path: object, k: int) -> Part:
    plan = Plan([str(path)], Request(Options(k, 1)))
    return Part(plan.request).scan(plan.splits)


def _seconds_per_file(table: object) -> float:
    _scan(table, tables.K)  # For the imports.
    start = time.process_time()
    _scan(table, tables.K)
    return (time.process_time() - start) / 1000


def _row(name: str, size: int, fan_in: int, at_driver: int, cpu: str) -> list[str]:
    count, sent, levels = PARTITIONS, 0, int(at_driver > 1)
    while count > at_driver + (at_driver > 1):
        count, sent, levels = math.ceil(count / fan_in), sent + count, levels + 1
    shuffled, received = f"{sent * size / 1e9:.0f} GB", f"{count * size / 1e6:.1f} MB"
    return [name, f"{size / 1e3:.0f} kB", shuffled, str(levels), received, cpu]
