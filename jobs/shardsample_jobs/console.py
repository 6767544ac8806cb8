"""The sample goes to standard output, and notes and progress go to standard error."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr
from typing import IO, Any, NamedTuple

from shardsample.files import InputError, printable, reason

_QUIET_SECONDS = 0.5  # Shorter work shows no bar, and does not pay for importing one.


def say(message: str) -> None:
    """Print a note or an error as one line."""
    line = "shardsample: " + printable(message)
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)  # Clears any bar first.
    else:
        print(line, file=sys.stderr)


def write_standard_output(data: bytes) -> None:
    """Write all these bytes, or raise an `InputError` that says why they cannot be written."""
    try:
        # An unbuffered stream may take only a part.
        rest = memoryview(data)
        while rest:
            rest = rest[sys.stdout.buffer.write(rest) :]
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        sys.stdout = None  # Or Python would try the same bytes again at exit, and complain.
        raise InputError(f"cannot write to standard output: {reason(error)}") from error


class Outcome(NamedTuple):
    """An outcome is what a finished job has for standard output, and its lines of notes."""

    sample: bytes
    lines: list[str]

    def show(self) -> None:
        write_standard_output(self.sample)
        for line in self.lines:
            say(line)


@contextmanager
def muted() -> Iterator[IO[bytes]]:
    """Send what is written to the console in this block to a file, and give that file.

    This catches the processes that start in the block too. Our own `sys.stderr` is still shown.
    """
    import tempfile

    originals = {number: os.dup(number) for number in (1, 2)}
    with tempfile.TemporaryFile() as log, open(originals[2], "w", closefd=False) as console:
        try:
            for number in originals:
                os.dup2(log.fileno(), number)
            with redirect_stderr(console if sys.stderr is sys.__stderr__ else sys.stderr):
                yield log
        finally:
            console.flush()
            for number, original in originals.items():
                os.dup2(original, number)
                os.close(original)


class Progress:
    """This shows one pass on a terminal: a bar of the bytes read or, with no `total`, a clock."""

    def __init__(self, title: str, total: int | None) -> None:
        self._title, self._total, self._done, self._began = title, total, 0, time.monotonic()
        self._shown = sys.stderr.isatty()
        self._bar: Any = None  # This is a tqdm, which is imported only once it is needed.

    def __enter__(self) -> Callable[[int], None]:
        return self.advance

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int) -> None:
        """Count so many more bytes as done."""
        self._done += count
        if not self._shown or time.monotonic() - self._began < _QUIET_SECONDS:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._title,
                total=self._total,
                initial=self._done,
                unit="B",
                unit_scale=True,
                leave=False,
                miniters=0,
                bar_format=None if self._total else "{desc} [{elapsed}]",
            )
        self._bar.update(self._done - self._bar.n)


@contextmanager
def watching(
    progress: Callable[[int], None] | None = None, done: Callable[[], int] = lambda: 0
) -> Iterator[None]:
    """Tell `progress` of the bytes `done`, or show the time, while an engine keeps us waiting."""
    stop = threading.Event()

    def watch(advance: Callable[[int], None]) -> None:
        told, is_over = 0, False
        while not is_over:
            is_over = stop.wait(0.25)
            before, told = told, done()
            advance(told - before)

    with nullcontext(progress) if progress else Progress("working", None) as advance:
        watcher = threading.Thread(target=watch, args=[advance], daemon=True)
        watcher.start()
        try:
            yield
        finally:
            stop.set()
            watcher.join()
