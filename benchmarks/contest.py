"""What a benchmark module declares: a list `CONTESTS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

SCRATCH = "{scratch}"  # In a command, this stands for a folder that is empty at each turn.


def count_lines(output: bytes, _: Path) -> int:
    return output.count(b"\n")


@dataclass(frozen=True)
class Entry:
    """One way to do the work. Each entry runs in a process of its own.

    Either `prepare` does the untimed set-up and returns the function to time, which returns the
    size of its result; or `command` is timed as a whole process, and `count` then finds the size
    from its output and its `SCRATCH` folder. A result whose size is not `size` fails the contest.
    """

    name: str
    size: int
    prepare: Callable[[], Callable[[], int]] | None = None
    command: Sequence[str] = ()
    count: Callable[[bytes, Path], int] = count_lines


@dataclass(frozen=True)
class Contest:
    """Our entry against the fastest of its peers, beside floors that do less than sample.

    A contest that is about memory runs only `once`.
    """

    name: str
    ours: Entry
    peers: Sequence[Entry] = ()
    floors: Sequence[Entry] = ()
    once: bool = False

    @property
    def entries(self) -> list[Entry]:
        return [self.ours, *self.peers, *self.floors]


class FailedError(Exception):
    """An entry did not run, or gave the wrong result."""
