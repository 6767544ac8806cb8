"""Dividing files into splits, and packing splits into tasks. No file is opened here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from shardsample.files.storage import AT_ONCE, Source, is_named_as_packed, is_remote, shown

T = TypeVar("T")

_TASK_BYTES = 32 << 20
_TASK_SPLITS = 200


@dataclass(frozen=True)
class FileSplit:
    """This is piece `index` of a file's equal `pieces`. It owns the records that begin in it."""

    source: Source
    file: int  # The file's number in input order, which goes on from run to run under --state.
    index: int = 0
    pieces: int = 1

    @property
    def start(self) -> int:
        return (self.source.size or 0) * self.index // self.pieces

    @property
    def stop(self) -> int:
        return (self.source.size or 0) * (self.index + 1) // self.pieces

    @property
    def size(self) -> int:
        """Its length in bytes, or 0 for a pipe."""
        return self.stop - self.start

    @property
    def key(self) -> tuple[int, int]:
        """What tells it from the run's other splits, and sorts them into input order."""
        return self.file, self.index


def divide(sources: Sequence[Source], split_size: int, first_file: int = 0) -> list[FileSplit]:
    """Divide each file evenly. An empty one gets no number, and so changes no other's draws."""
    splits = []
    for file, source in enumerate((s for s in sources if s.size != 0), first_file):
        whole = source.size is None or is_named_as_packed(shown(source.path))
        pieces = 1 if whole else -(-(source.size or 0) // split_size)
        splits += [FileSplit(source, file, index, pieces) for index in range(pieces)]
    return splits


def tasks(splits: Sequence[FileSplit], at_least: int, only_counted: bool) -> list[list[FileSplit]]:
    """Pack small splits together. How they are packed never changes the sample.

    A split that is `only_counted` costs little but waiting, so in a store even large ones share
    a task, which waits on them all at once.
    """

    def cost(split: FileSplit) -> int:
        path = split.source.path
        only_waits = only_counted and is_remote(path) and not is_named_as_packed(shown(path))
        return min(split.size, _TASK_BYTES // AT_ONCE) if only_waits else split.size

    return packed(splits, cost, _TASK_BYTES, min(_TASK_SPLITS, -(-len(splits) // at_least)))


def packed(items: Sequence[T], cost: Callable[[T], int], budget: int, most: int) -> list[list[T]]:
    """Pack items in order. A task ends once it has used its budget, or has `most` items."""
    found: list[list[T]] = []
    spent = 0
    for item in items:
        if not found or spent >= budget or len(found[-1]) >= most:
            found.append([])
            spent = 0
        found[-1].append(item)
        spent += cost(item)
    return found
