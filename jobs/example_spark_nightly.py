"""Add one night's events to a saved sample of all the nights, in which each has the same chance.

spark-submit jobs/example_spark_nightly.py events/2026-12-25/ 20261225 kept/ 1000

Each night leaves one file in `kept`, such as 000002-20261225.reservoir, which stands for that night
and all that were added before it. Run one night at a time, in any order.
"""

import json
import sys
from pathlib import Path

from pyspark.sql import SparkSession

import shardsample
from shardsample.spark import aggregate


def main(events: str, night: int, kept: Path, k: int) -> None:
    kept.mkdir(parents=True, exist_ok=True)
    if not any(
        kept.glob(f"*-{night}.reservoir")
    ):  # Otherwise this is a rerun, with nothing to add.
        add_night(events, night, kept, k)
    so_far = shardsample.from_bytes(max(kept.glob("*.reservoir")).read_bytes())
    sample = [row.asDict(recursive=True) for row in so_far.sample()]
    print(json.dumps({"seen": so_far.seen, "sample": sample}))


def add_night(events: str, night: int, kept: Path, k: int) -> None:
    spark = SparkSession.builder.appName("nightly sample").getOrCreate()
    so_far = aggregate(spark.read.json(events, mode="FAILFAST"), k, seed=7, shard=night)

    if last := max(kept.glob("*.reservoir"), default=None):
        # This refuses a night that is in there already, even if that night's file was deleted.
        so_far = shardsample.from_bytes(last.read_bytes()).merge(so_far)

    # The file gets its name only when it is whole, so a job that is killed has changed nothing.
    number = int(last.name.split("-")[0]) + 1 if last else 1
    (kept / "unfinished").write_bytes(so_far.to_bytes())
    (kept / "unfinished").replace(kept / f"{number:06}-{night}.reservoir")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]), int(sys.argv[4]))
