"""What 10^12 rows in 100,000 partitions would need at k = 1,000, from costs measured here."""

import math
import pickle
from itertools import islice

from benchmarks import data
from benchmarks.growth import MERGES, ONE_CORE
from shardsample import Reservoir
from shardsample.core.options import Options
from shardsample.files import splits, storage
from shardsample.files.formats.request import Request
from shardsample.files.part import Part

ROWS, PARTITIONS, K = 10**12, 100_000, 1000
HEADINGS = ["Estimate", "Sent per partition", "Shuffled", "Merge levels", "Driver receives", "CPU"]


def rows(results: list[dict]) -> list[list[str]]:
    seconds = {result["name"]: result["ours"]["seconds"] for result in results}
    with open(data.CSV / "lineitem.1.csv") as file:
        reservoir = len(pickle.dumps(Reservoir(K, seed=1).extend(islice(file, 10**5))))
    planned = splits.cut(storage.find([str(data.TENTH)]), 1 << 30)
    part = len(pickle.dumps(Part(Request(Options(K, 1))).scan(planned)))
    merging = seconds[MERGES.format(10_000)] * PARTITIONS / 10_000
    scanning = seconds[ONE_CORE] * ROWS / data.CSV_ROWS / 3600
    job_levels = math.ceil(math.log(PARTITIONS, 16))
    job_fan_in = math.ceil(PARTITIONS ** (1 / job_levels))
    return [
        _row("`aggregate`", reservoir, 32, 1, f"{merging:.0f} s of merging"),
        _row("the job on Spark", part, job_fan_in, job_fan_in, f"{scanning:.0f} h of scanning"),
    ]


def _row(name: str, size: int, fan_in: int, at_driver: int, cpu: str) -> list[str]:
    count, sent, levels = PARTITIONS, 0, int(at_driver > 1)
    while count > at_driver + (at_driver > 1):
        count, sent, levels = math.ceil(count / fan_in), sent + count, levels + 1
    shuffled, received = f"{sent * size / 1e9:.0f} GB", f"{count * size / 1e6:.1f} MB"
    return [name, f"{size / 1e3:.0f} kB", shuffled, str(levels), received, cpu]
