"""Running a plan on this machine's cores, with no engine."""

import importlib
import os

from shardsample.files import formats, splits, storage
from shardsample.files.part import Part, Progress
from shardsample.files.plan import Plan
from shardsample.files.selection import Selection

_WORTH_A_PROCESS = 8 << 20
_SPLIT_COST = 64 << 10  # Opening a file takes about as long as scanning so many bytes.


def run_locally(plan: Plan, workers: int | None, progress: Progress) -> Selection:
    work = plan.size + _SPLIT_COST * len(plan.splits)
    count = workers or min(_cores(), 1 + work // _WORTH_A_PROCESS)
    tasks = list(splits.tasks(plan.splits, at_least=4 * count))
    if min(count, len(tasks)) <= 1:
        selection = plan.select(Part(plan.request).scan(plan.splits, progress))
        return selection.filled(fetch.run() for fetch in selection.fetches())
    from shardsample.files.workers import Workers

    _import_before_forking(plan.splits[0].source.name)
    remote = any(map(storage.is_remote, plan.paths))
    with Workers(min(count, len(tasks)), plan.request, can_fork=not remote) as pool:
        selection = plan.select(pool.scan(tasks, progress))
        fetched = pool.fetch(selection.fetches(), progress)
    return selection.filled(fetched)


def _import_before_forking(name: str) -> None:
    """Once, and not in each worker and then again here."""
    format = formats.detect(name, b"", None)
    format.load()
    if format.is_typed:
        for module in ("numpy.ma", "pyarrow.compute"):
            importlib.import_module(module)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
