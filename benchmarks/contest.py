"""What a benchmark module declares: a list `CONTESTS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """One way to do the work. Each entry runs in a process of its own.

    Either `prepare` does the untimed set-up and returns the function to time, which returns the
    size of its result; or `command` is timed as a whole process, and its lines of output are
    counted. A result whose size is not `size` stops the benchmark.
    """

    name: str
    size: int
    prepare: Callable[[], Callable[[], int]] | None = None
    command: Sequence[str] = ()


@dataclass(frozen=True)
class Contest:
    """Our entry against the fastest of its peers, beside a floor that does less than sample."""

    name: str
    ours: Entry
    peers: Sequence[Entry] = ()
    floor: Entry | None = None

    @property
    def entries(self) -> list[Entry]:
        return [self.ours, *self.peers, *([self.floor] if self.floor else [])]
