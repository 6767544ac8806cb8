"""Worker processes on this machine.

The standard pools share one result pipe, and wait for ever if a worker is killed while it writes
to it. Here each worker has a pipe of its own, so its death is an end of file. Each also keeps one
result for all its tasks of a pass, and sends it once.
"""

import multiprocessing
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import reduce
from multiprocessing.connection import wait
from types import ModuleType
from typing import Any

from shardsample.files.errors import InputError
from shardsample.files.run.passes import Pass, Result
from shardsample.files.run.scan import Progress

_HAND_OVER = "hand over"


class Workers:
    def __init__(self, count: int, can_fork: bool) -> None:
        self._count, self._fork = count, can_fork and sys.platform == "linux"
        self._processes: dict[Any, Any] = {}

    def __enter__(self) -> "Workers":
        context: Any = multiprocessing.get_context("fork" if self._fork else "spawn")
        with _main_hidden():
            for _ in range(self._count):
                ours, theirs = context.Pipe()
                arguments = (theirs, [*self._processes, ours] if self._fork else [])
                self._processes[ours] = context.Process(target=_serve, args=arguments, daemon=True)
                self._processes[ours].start()
                theirs.close()
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes.values():
            process.kill()
        for pipe, process in self._processes.items():
            process.join()
            pipe.close()

    def run(self, step: Pass, progress: Progress, at_least: int) -> Result:
        for orders in ([step.start] * self._count, step.tasks(at_least)):
            list(self._run(orders, progress))
        results: Iterator[Result] = self._run([_HAND_OVER] * self._count, progress)
        return reduce(lambda merged, other: merged.merge(other), results)

    def _run(self, orders: Sequence[Any], progress: Progress) -> Iterator[Any]:
        """Results as they come. Every worker is given one order before any is given a second."""
        waiting, idle = list(reversed(orders)), list(self._processes)
        busy: list[Any] = []
        pipe: Any
        try:
            while waiting or busy:
                while waiting and idle:
                    busy.append(pipe := idle.pop())
                    pipe.send(waiting.pop())
                progress(0)
                for pipe in wait(busy, timeout=0.5):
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
            self._processes[pipe].join(1)
            code = self._processes[pipe].exitcode
            how = f"was killed by signal {-code}" if code and code < 0 else "stopped"
            raise InputError(
                f"a worker process {how}, so nothing was written; "
                "if memory ran out, use fewer --workers or a smaller k"
            ) from None


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Or each new worker would run the user's script again. Nothing in it is needed there."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _serve(pipe: Any, inherited: list[Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for end in inherited:
        end.close()  # Or this worker would not notice the parent's death.
    results: list[Result] = []
    with suppress(EOFError, OSError):
        while True:
            order = pipe.recv()
            try:
                if order == _HAND_OVER:
                    pipe.send(("done", results.pop()))
                    continue
                if callable(order):
                    results.append(order())
                else:
                    results[0].add(order, lambda count: pipe.send(("progress", count)))
                pipe.send(("done", None))
            except (InputError, MemoryError, ImportError) as error:
                pipe.send(("error", error))
