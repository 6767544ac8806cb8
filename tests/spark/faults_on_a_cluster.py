"""Run by test_faults.py: samples on a real executor process, with and without faults, as JSON."""

import json
import os
import signal
import sys
from pathlib import Path

from pyspark.sql import SparkSession

from shardsample.files.part import Part
from shardsample.spark import aggregate, aggregate_by_key, sample
from shardsample_jobs import command, spark_engine

FOLDER = Path(sys.argv[1])


def fail():
    raise OSError("this task fails once")


def kill_executor():
    """Ends the JVM that runs this task: the parent of the daemon that forked this worker."""
    import psutil

    executor = next(process for process in psutil.Process().parents() if process.name() == "java")
    assert "CoarseGrainedExecutorBackend" in " ".join(executor.cmdline())
    os.kill(executor.pid, signal.SIGKILL)
    os._exit(1)


def suffer(name, fault, on_read=1):
    """Counts the reads that come here, and lets `fault` strike the `on_read`-th."""
    if fault:
        with (FOLDER / name).open("a") as reads:
            reads.write(".")
        if (FOLDER / name).stat().st_size == on_read:
            fault()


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


def of_job(_, name, fault):
    """The task that holds the file's first split suffers `fault` after it has read it."""
    source, output, summary = (FOLDER / f"job.{suffix}" for suffix in ("txt", "out", "json"))
    source.write_text("".join(f"{number}\n" for number in range(4000)))

    def scan(request, done, task):
        part = Part(request).scan(task, done.add)
        if any(split.start == 0 for split in task):
            suffer(name, fault)
        return part

    spark_engine._scan = scan
    words = [source, "-k", 10, "--seed", 1, "--split-size", 4096, "-o", output]
    assert command.run([*map(str, words), "--summary", str(summary)], "spark") == 0
    return json.loads(summary.read_text())["seen"], output.read_text()


def main():
    settings = {
        "spark.ui.enabled": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(FOLDER / "warehouse"),
        "spark.shuffle.io.maxRetries": "0",
        "spark.executor.extraJavaOptions": os.environ["SPARK_SUBMIT_OPTS"],
    }
    builder = SparkSession.builder.master("local-cluster[1,2,1024]").config(map=settings)
    spark = builder.getOrCreate()
    spark.sparkContext.setLogLevel("OFF")
    runs = [
        (of_rdd, [None, fail, kill_executor]),
        (of_keys, [None, fail]),
        (of_dataframe, [None, fail, kill_executor]),
        (of_job, [None, fail, kill_executor]),
    ]
    results = {
        run.__name__: [run(spark, f"{run.__name__}.{n}", fault) for n, fault in enumerate(faults)]
        for run, faults in runs
    }
    (FOLDER / "results.json").write_text(json.dumps(results))
    spark.stop()


if __name__ == "__main__":
    main()
