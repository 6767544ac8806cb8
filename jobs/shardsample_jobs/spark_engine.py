"""The job runs on Spark, for files that the file layer reads. Results are merged as a tree."""

import math
from collections.abc import Callable, Iterable
from functools import partial

from pyspark import Accumulator, SparkContext

from shardsample.files import Pass, Result, run_steps, run_tasks, storage
from shardsample_jobs import spark_session
from shardsample_jobs.console import Progress, watching
from shardsample_jobs.job import Job
from shardsample_jobs.settings import Settings
from shardsample_jobs.usage import UsageError

_FAN_IN = 16  # About so many results are merged in one place.
_PARTITION_BYTES = 32 << 20


def run(settings: Settings) -> None:
    """Run the job, and show its outcome."""
    if spark_session.is_submitted() and storage.STDIN in settings.inputs:
        raise UsageError("spark-submit does not pass on standard input; use `shardsample -`")
    job = Job(settings)
    with job.running():
        step = job.first()
        with spark_session.session(settings) as spark:
            result = run_steps(step, partial(_run, spark.sparkContext), Progress)
        outcome = job.publish(result)
    outcome.show()


def _run(context: SparkContext, step: Pass, progress: Callable[[int], None]) -> Result:
    """Run one pass as one Spark job, and give its merged result."""
    if not (tasks := step.tasks(context.defaultParallelism)):
        return step.start()
    # Fetching makes a task of each file that was hit, which is too little for one of Spark's.
    count = min(len(tasks), max(4 * context.defaultParallelism, step.size // _PARTITION_BYTES))
    done = context.accumulator(0)
    results = context.parallelize(tasks, count).mapPartitions(partial(_work, step.start, done))
    with watching(progress, lambda: done.value):
        depth = max(2, math.ceil(math.log(count, _FAN_IN)))
        merged: Result = results.treeReduce(lambda left, right: left.merge(right), depth)
    return merged


def _work(
    start: Callable[[], Result], done: Accumulator[int], tasks: Iterable[object]
) -> list[Result]:
    """Do a partition's tasks on an executor, and add the bytes that they read to `done`."""
    return [run_tasks(start, tasks, done.add)]
