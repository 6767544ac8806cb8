"""The job on this machine's cores, with no engine."""

import importlib
import os

from shardsample.files import splits, stores
from shardsample.files.layout import format_of
from shardsample.files.part import Part
from shardsample_jobs.console import Progress
from shardsample_jobs.job import Job
from shardsample_jobs.settings import Settings

_WORTH_A_PROCESS = 8 << 20
_SPLIT_COST = 64 << 10  # Opening a file takes about as long as scanning so many bytes.


def run(settings: Settings) -> None:
    job = Job(settings)
    work = job.size + _SPLIT_COST * len(job.splits)
    count = settings.workers or min(_cores(), 1 + work // _WORTH_A_PROCESS)
    tasks = list(splits.tasks(job.splits, at_least=4 * count))
    with Progress(job.size) as progress:
        if min(count, len(tasks)) <= 1:
            selection = job.select(Part(job.request).scan(job.splits, progress.advance))
            fetched = [fetch.run() for fetch in selection.fetches()]
        else:
            from shardsample_jobs.workers import Workers

            if format_of(job.splits[0].source.name) == "parquet":
                # Once before the fork, and not in each worker and then again here.
                for module in ("numpy.ma", "pyarrow.compute", "shardsample.files.parquet"):
                    importlib.import_module(module)
            paths = (*settings.inputs, settings.state or "")
            remote = any(map(stores.is_remote, paths))
            with Workers(min(count, len(tasks)), job.request, can_fork=not remote) as workers:
                selection = job.select(workers.scan(tasks, progress.advance))
                fetched = workers.fetch(selection.fetches(), progress.advance)
    job.publish(selection.filled(fetched)).show()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
