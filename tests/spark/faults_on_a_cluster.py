"""Submitted by test_faults.py: samples on a real executor process, with and without faults.

The executor sees FOLDER, except that OWN is another disk there. What happened goes to results.json.
"""

import json
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pyarrow.parquet as pq

from shardsample.spark import aggregate, aggregate_by_key, sample, split
from shardsample.spark.storage import is_lost_checkpoint
from shardsample_jobs import arguments, command, spark_engine, spark_session
from shardsample_jobs.spark_readers import writing
from tests.command import attempt, write
from tests.spark.frames import ids, restless

FOLDER = Path(sys.argv[1])
OWN = FOLDER / "own"
LINES = "".join(f"{number}\n" for number in range(4000))
TABLE = ["--table", "orders", "-k", 10, "--seed", 1]


def fail(_):
    raise OSError("this task fails once")


def lose_executor(name):
    """Waits for `kill_executor`. A new executor is slow to start, so one loss serves every case."""
    executor = next(process for process in psutil.Process().parents() if process.name() == "java")
    assert "CoarseGrainedExecutorBackend" in " ".join(executor.cmdline())
    (FOLDER / f"{name}.waits-in.{executor.pid}").touch()
    time.sleep(200)


def kill_executor(running):
    while len(waiting := list(FOLDER.glob("*.waits-in.*"))) < len(running):
        for future in running:
            assert not future.done(), future.result()
        time.sleep(0.05)
    [pid] = {int(path.suffix[1:]) for path in waiting}
    os.kill(pid, signal.SIGKILL)


def suffer(name, fault, on_read=1):
    """Counts the reads that come here, and lets `fault` strike the `on_read`-th."""
    with (FOLDER / name).open("a") as reads:
        reads.write(".")
    if fault and (FOLDER / name).stat().st_size == on_read:
        fault(name)


def numbers(sc, name, fault, on_read=1):
    """The last partition suffers `fault` halfway through."""

    def read(number):
        if number == 3500:
            suffer(name, fault, on_read)
        return number

    return sc.range(4000, numSlices=4).map(read)


def of_rdd(spark, name, fault):
    reservoir = aggregate(numbers(spark.sparkContext, name, fault), 10, seed=1)
    return reservoir.seen, reservoir.sample()


def of_keys(spark, name, fault):
    pairs = numbers(spark.sparkContext, name, fault).keyBy(lambda number: number % 2)
    return sorted((key, r.seen, r.sample()) for key, r in aggregate_by_key(pairs, 5, 1).collect())


def of_dataframe(spark, name, fault):
    # In the second pass, when the executor holds checkpoints that Spark cannot recompute.
    rows = numbers(spark.sparkContext, name, fault, on_read=2).map(lambda n: (n, n % 2))
    return sorted(sample(spark.createDataFrame(rows, "n long, g long"), 5, 1, by="g").collect())


def of_split(spark, name, fault):
    rows = numbers(spark.sparkContext, name, fault).map(lambda n: (n,))
    parts = split(spark.createDataFrame(rows, "id long"), {"test": 10}, seed=1)
    return [ids(part) for part in parts.values()]


def of_job(_, name, fault):
    """The task that holds the file's first split suffers `fault` after it has read it."""

    def work(start, done, tasks):
        result = start()
        for task in tasks:
            result.add(task, done.add)
            if any(piece.start == 0 for piece in task):
                suffer(name, fault)
        return [result]

    spark_engine._work = work
    output = FOLDER / f"{name}.txt"
    seen = succeed(
        name, FOLDER / "a.txt", "-k", 10, "--seed", 1, "--split-size", 4096, "-o", output
    )
    return seen, output.read_text().split()


def of_table(_, name, fault, write=writing.write):
    """A task suffers `fault` while it writes the sample, which only the executor holds."""

    def write_with_fault(parts, *others):
        [chosen] = parts
        last = max(chosen.collect())
        rows = chosen.rdd.map(lambda row: (row == last and suffer(name, fault)) or row)
        write([rows.toDF(chosen.schema)], *others)

    writing.write = write_with_fault
    try:
        seen = succeed(name, *TABLE, "-o", FOLDER / f"{name}-out")
    finally:
        writing.write = write
    return seen, sorted(pq.read_table(FOLDER / f"{name}-out")["id"].to_pylist())


def succeed(name, *words):
    summary = FOLDER / f"{name}.json"
    assert command.run([*map(str, words), "--summary", str(summary)], "spark") == 0
    return json.loads(summary.read_text())["seen"]


def under_faults(spark):
    cases = [of_rdd, of_keys, of_dataframe, of_split, of_job, of_table]
    results = {case.__name__: [] for case in cases}
    with ThreadPoolExecutor(len(cases)) as pool:
        for number, fault in enumerate([None, fail, lose_executor]):
            running = [pool.submit(c, spark, f"{c.__name__}.{number}", fault) for c in cases]
            if fault is lose_executor:
                kill_executor(running)
            for outcomes, future in zip(results.values(), running, strict=True):
                outcomes.append(future.result())
    return results


def made_before_the_loss(spark):
    """Returns a function that reads each again, and gives its rows then and now."""
    df, stable = restless(spark), spark.range(100)
    made = {
        "a stored sample": sample(df, 10, by="g", store=FOLDER / "store"),
        "a stored part": split(df, {"test": 10}, store=FOLDER / "store")["test"],
        "a part by id": split(stable, {"test": 10}, by=stable.id % 2, row_id="id")["test"],
        "a local checkpoint": sample(df, 10),
    }
    before = {name: ids(rows) for name, rows in made.items()}

    def read(rows):
        try:
            return ids(rows)
        except Exception as error:
            return "lost" if is_lost_checkpoint(error) else str(error)

    return lambda: {name: (before[name], read(rows)) for name, rows in made.items()}


def with_an_unshared_store(spark):
    try:
        sample(spark.range(100), 10, store=OWN / "in/store")
    except ValueError as error:
        return str(error)


def with_disks_of_their_own(spark):
    def job(*words):
        result = attempt(*words, engine="spark")
        return {"code": result.code, "err": result.err, "lines": len(result.lines)}

    shared = [FOLDER / "a.txt", "-k", 10]
    # So many that Spark would have the executors list them.
    many = [write(OWN / f"in/{number}.txt", "a\n") for number in range(40)]
    results = {
        "table to a folder": job(*TABLE, "-o", OWN / "folder"),
        "table to a file": job(*TABLE, "-o", OWN / "table.csv"),
        "table to standard output": job(*TABLE),
        "files to a file": job(*shared, "-o", OWN / "files.txt"),
        "from files": job(many[0], "-k", 1),
        "from Spark's reader": job(*many, "--spark-format", "text", "-k", 1),
    }
    # Only YARN and Kubernetes run Python in this mode, so here it is just the setting.
    spark.sparkContext._conf.set("spark.submit.deployMode", "cluster")
    return results | {
        "cluster mode, files": job(*shared, "-o", OWN / "lost.txt"),
        "cluster mode, state": job(*shared, "--state", OWN / "lost.state"),
        "cluster mode, summary": job(*TABLE, "--summary", OWN / "lost.json"),
        "cluster mode, shared": job(*shared, "-o", FOLDER / "new/kept.txt"),
    }


def main():
    write(FOLDER / "a.txt", LINES)
    # The session that the job itself starts for a table. Only Hive's catalog takes `STORED AS`.
    with spark_session.session(arguments.parse(list(map(str, TABLE)), "spark")) as spark:
        spark.sparkContext.setLogLevel("OFF")
        spark.sql("CREATE TABLE orders STORED AS PARQUET AS SELECT id FROM range(0, 4000, 1, 1)")
        read_again = made_before_the_loss(spark)
        results = {"faults": under_faults(spark), "disks": with_disks_of_their_own(spark)}
        results |= {"kept": read_again(), "unshared store": with_an_unshared_store(spark)}
    write(FOLDER / "results.json", json.dumps(results))


if __name__ == "__main__":
    main()
