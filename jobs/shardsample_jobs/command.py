"""The `shardsample` command runs the job, and turns every foreseeable failure into one line.

The rest of the package is imported only once `main` can report what goes wrong in importing it: a
Ctrl-C, a missing library, or a Python that is too old. So this file must also run on Python 3.8.
"""

from __future__ import annotations

import atexit
import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn


def main(engine: str | None = None) -> NoReturn:
    """Run the command as a whole process. What this sets up would be rude in another program."""
    # No linear algebra is done here, and starting its threads takes as long as a small job.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    interrupts = _watch_for_signals()
    statuses: list[int] = []
    atexit.register(_leave, statuses)  # The first to be registered is the last to run.
    # Importing NumPy and pyarrow makes many objects and no garbage, so look for it less often.
    gc.set_threshold(100_000)
    try:
        if "PYSPARK_GATEWAY_PORT" in os.environ:
            from shardsample_jobs.spark_session import separate_standard_error

            separate_standard_error()
        status = run(sys.argv[1:], engine, own_process=True)
    except (KeyboardInterrupt, Exception) as error:
        if not interrupts and not isinstance(error, ImportError):
            raise
        cause = "interrupted" if interrupts else " ".join(str(error).split())
        print(f"shardsample: {cause}", file=sys.stderr)
        status = 128 + interrupts[0] if interrupts else 1
    gc.freeze()  # On the way out, do not look for garbage at all.
    statuses.append(status)
    sys.exit(status)


def _leave(statuses: list[int]) -> None:
    """Skip the libraries' own teardown. It is slow, and crashes if memory ran out as one loaded."""
    if statuses and not {"apache_beam", "pyspark"} & set(sys.modules):
        os._exit(statuses[0])  # The sample has been flushed, and notes are never buffered.


def _watch_for_signals() -> list[int]:
    """Make Ctrl-C and SIGTERM end the run, and give the list in which they are recorded.

    A library that is interrupted while it loads may raise any error, so we keep our own record.
    """
    interrupts: list[int] = []
    launcher = os.getpid()

    def interrupt(number: int, _: object) -> NoReturn:
        if os.getpid() != launcher:  # A worker that was just forked must not tidy up after the run.
            os._exit(128 + number)
        interrupts.append(number)
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def dropped(failure: sys.UnraisableHookArgs) -> None:
        # Python prints and then ignores an error in a finalizer, or in a hook around a fork. So
        # ours is raised again as the next function is called. Python then removes the profiler.
        if interrupts and failure.exc_type in (KeyboardInterrupt, SystemExit):
            sys.setprofile(lambda at, event, _: event == "call" and interrupt(interrupts[0], at))
        else:
            sys.__unraisablehook__(failure)

    sys.unraisablehook = dropped
    signal.signal(signal.SIGTERM, interrupt)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # A script's `&` ignores it.
        signal.signal(signal.SIGINT, interrupt)
    return interrupts


def run(argv: Sequence[str], engine: str | None = None, own_process: bool = False) -> int:
    """Run the job, and return the exit status.

    That is 0, or 1 for bad input or a failure, or 2 for bad settings. `own_process` says that
    nothing else runs in this process.
    """
    from shardsample_jobs.usage import UsageError, parser

    if list(argv[:1]) in (["-h"], ["--help"], ["--version"]):
        parser().parse_args(argv[:1])  # It answers and exits, before NumPy is loaded.
    from shardsample.files import InputError, reason
    from shardsample_jobs import arguments
    from shardsample_jobs.console import say

    try:
        settings = arguments.parse(argv, engine)
        if own_process and settings.engine == "local":
            sys.meta_path.insert(0, _NoPandas())
        arguments.require_engine(settings.engine)
        name = "spark_readers.engine" if settings.spark_reads else f"{settings.engine}_engine"
        importlib.import_module(f"shardsample_jobs.{name}").run(settings)
    except UsageError as error:
        say(f"{error} (see --help)")
        return 2
    except InputError as error:
        say(str(error))
        return 1
    except BrokenPipeError:
        # The reader has what it wanted, as with `| head`. This stops Python's complaint at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        say(f"{error.filename}: {reason(error)}" if error.filename else reason(error))
        return 1
    except MemoryError:
        say("out of memory; use a smaller k, fewer groups or fewer --workers")
        return 1
    except KeyboardInterrupt as interrupt:
        say("; ".join(["interrupted", *map(str, interrupt.args)]))
        return 130
    return 0


class _NoPandas:
    """This finder hides pandas, which pyarrow would import to no purpose, at a small job's cost."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the shardsample command does not use pandas", name=name)
