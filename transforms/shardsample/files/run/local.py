"""Running passes on this machine's cores, with no engine."""

import importlib
import os
import sys
from functools import partial

from shardsample.files import formats, storage
from shardsample.files.commit.destination import Destination
from shardsample.files.run import passes
from shardsample.files.run.passes import Pass, Result, Watch, unwatched
from shardsample.files.run.plan import Plan
from shardsample.files.run.routing import Written
from shardsample.files.run.sample import Sample
from shardsample.files.run.scan import Progress

# So many bytes of work pay for a worker that is forked, for one that must start Python anew, and
# for one that must also load a store's client.
_WORTH_A_FORK, _WORTH_A_START, _WORTH_A_CLIENT = 8 << 20, 96 << 20, 256 << 20
_SPLIT_COST = 64 << 10  # Opening a file takes about as long as scanning so many bytes.


def run_locally(
    plan: Plan,
    workers: int | None,
    to: Destination | None = None,
    watch: Watch = unwatched,
    may_fork: bool = False,
) -> Sample | Written:
    """`may_fork` is for a process of our own, since a user's may have threads that hold locks."""
    # The threads of an object store's client do not survive a fork.
    places = [
        *plan.guard.inputs,
        *plan.guard.tables,
        plan.state_path or "",
        to.pattern if to else "",
    ]
    is_remote = any(map(storage.is_remote, places))
    can_fork = may_fork and not is_remote
    worth = _WORTH_A_FORK if can_fork else _WORTH_A_CLIENT if is_remote else _WORTH_A_START
    work = plan.size + _SPLIT_COST * len(plan.splits)
    count = min(workers or min(_cores(), 1 + work // worth), len(plan.splits))
    step = passes.first(plan, to, watch, is_local=True)
    if count <= 1 or _is_daemon():
        return passes.run(step, _alone, watch)
    from shardsample.files.run.workers import Workers

    _import_before_forking(plan)
    with Workers(count, can_fork) as pool:
        return passes.run(step, partial(pool.run, at_least=4 * count), watch)


def _alone(step: Pass, progress: Progress) -> Result:
    result = step.start()
    for task in step.tasks(1):
        result.add(task, progress)
    return result


def _import_before_forking(plan: Plan) -> None:
    """Once, and not in each worker and then again here."""
    format = formats.detect(plan.splits[0].source.name, b"", None)
    format.load()
    if format.is_typed and plan.request.named:  # A plain sample can often do without these.
        for module in ("numpy.ma", "pyarrow.compute"):
            importlib.import_module(module)


def _is_daemon() -> bool:
    """A pool's worker may have no children."""
    started = sys.modules.get("multiprocessing")
    return bool(started and started.current_process().daemon)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
