"""The local engine: it runs the passes on this machine, in this process or in several.

The standard pools share one result pipe, and wait for ever if a worker is killed while it writes
to it. Here each worker has a pipe of its own, so its death is an end of file. Each also keeps one
result for all its tasks of a pass, and sends it once.
"""

import importlib
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial, reduce
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from shardsample.files import formats, storage
from shardsample.files.commit.destination import Destination
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import implementation_of
from shardsample.files.run.plan import Plan
from shardsample.files.run.sample import Sample
from shardsample.files.run.scan import Progress
from shardsample.files.run.stages import (
    Pass,
    Result,
    Watch,
    first_step,
    run_steps,
    run_tasks,
    unwatched,
)
from shardsample.files.run.write import Written

if TYPE_CHECKING:  # A run in one process never imports multiprocessing.
    from multiprocessing.connection import Connection
    from multiprocessing.process import BaseProcess

# So many bytes of work pay for a worker that is forked, for one that must start Python anew, and
# for one that must also load a store's client.
_WORTH_A_FORK, _WORTH_A_START, _WORTH_A_CLIENT = 8 << 20, 96 << 20, 256 << 20
_SPLIT_COST = 64 << 10  # Opening a file takes about as long as scanning so many bytes.
_HAND_OVER = "hand over"  # The order to send back the result of a pass.
_Workers: TypeAlias = "dict[Connection, BaseProcess]"  # Each process, by our end of its pipe.


def run_locally(
    plan: Plan,
    workers: int | None,
    to: Destination | None = None,
    watch: Watch = unwatched,
    may_fork: bool = False,
) -> Sample | Written:
    """Run every pass of the plan. Without `workers`, start as many as the work pays for.

    `may_fork` is for a process of our own, since a user's may have threads that hold locks.
    """
    places = [*plan.guard.inputs, *plan.guard.tables, plan.state_path, to.pattern if to else None]
    is_remote = any(storage.is_remote(place) for place in places if place)
    can_fork = may_fork and not is_remote  # The threads of a store's client do not survive a fork.
    worth = _WORTH_A_FORK if can_fork else _WORTH_A_CLIENT if is_remote else _WORTH_A_START
    work = plan.size + _SPLIT_COST * len(plan.splits)
    count = min(workers or min(_cores(), 1 + work // worth), len(plan.splits))
    step = first_step(plan, to, watch, is_local=True)
    if count <= 1 or _is_daemon():
        return run_steps(step, _run_alone, watch)
    _import_before_forking(plan)
    with _started(count, can_fork and sys.platform == "linux") as started:
        return run_steps(step, partial(_run_on, started), watch)


def _run_alone(step: Pass, progress: Progress) -> Result:
    """Run a pass in this process."""
    return run_tasks(step.start, step.tasks(1), progress)


def _run_on(workers: _Workers, step: Pass, progress: Progress) -> Result:
    """Run a pass on the workers: each starts a result, adds tasks to it, and hands it over."""
    count = len(workers)
    for orders in ([step.start] * count, step.tasks(4 * count)):
        list(_answers(workers, orders, progress))
    results = _answers(workers, [_HAND_OVER] * count, progress)
    return reduce(lambda merged, other: merged.merge(other), results)


@contextmanager
def _started(count: int, fork: bool) -> Iterator[_Workers]:
    """Start so many workers, and kill them at the end."""
    import multiprocessing

    context: Any = multiprocessing.get_context("fork" if fork else "spawn")
    workers: _Workers = {}
    # Each new worker would run the user's script again. Nothing in it is needed there.
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        for _ in range(count):
            ours, theirs = context.Pipe()
            inherited = [*workers, ours] if fork else []
            workers[ours] = context.Process(target=_serve, args=(theirs, inherited), daemon=True)
            workers[ours].start()
            theirs.close()
    finally:
        sys.modules["__main__"] = main
    try:
        yield workers
    finally:
        for process in workers.values():
            process.kill()
        for pipe, process in workers.items():
            process.join()
            pipe.close()


def _answers(workers: _Workers, orders: Sequence[object], progress: Progress) -> Iterator[Result]:
    """Give out the orders, and yield the answers as they come.

    Every worker is given one order before any is given a second.
    """
    from multiprocessing.connection import wait

    waiting, idle = list(reversed(orders)), list(workers)
    busy: list[Connection] = []
    try:
        while waiting or busy:
            while waiting and idle:
                pipe = idle.pop()
                busy.append(pipe)
                pipe.send(waiting.pop())
            progress(0)
            ready = wait(busy, timeout=0.5)
            for pipe in [pipe for pipe in busy if pipe in ready]:
                kind, value = pipe.recv()
                if kind == "progress":
                    progress(value)
                elif kind == "error":
                    raise value
                else:
                    busy.remove(pipe)
                    idle.append(pipe)
                    yield value
    except (EOFError, OSError):
        workers[pipe].join(1)
        code = workers[pipe].exitcode
        how = f"was killed by signal {-code}" if code and code < 0 else "stopped"
        raise InputError(
            f"a worker process {how}, so nothing was written; "
            "if memory ran out, use fewer --workers or a smaller k"
        ) from None


def _serve(pipe: "Connection", inherited: "list[Connection]") -> None:
    """Be a worker. An order is a function that starts a result, a task for it, or `_HAND_OVER`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for end in inherited:
        end.close()  # Or this worker would not notice the parent's death.
    results: list[Result] = []
    with suppress(EOFError, OSError):
        while True:
            order = pipe.recv()
            try:
                if callable(order):
                    results.append(order())
                elif order != _HAND_OVER:
                    results[0].add(order, lambda count: pipe.send(("progress", count)))
                pipe.send(("done", results.pop() if order == _HAND_OVER else None))
            except (InputError, MemoryError, ImportError) as error:
                pipe.send(("error", error))


def _import_before_forking(plan: Plan) -> None:
    """Import the format's libraries once, and not in each worker and then again here."""
    format = formats.detect(plan.splits[0].source.name, b"", None)
    implementation_of(format.name)
    if format.is_typed and plan.request.named:  # A plain sample can often do without these.
        for module in ("numpy.ma", "pyarrow.compute"):
            importlib.import_module(module)


def _is_daemon() -> bool:
    """Say whether this process is itself a pool's worker, which may have no children."""
    started = sys.modules.get("multiprocessing")
    return bool(started and started.current_process().daemon)


def _cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
