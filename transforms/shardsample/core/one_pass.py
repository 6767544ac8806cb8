"""Three calls sample one stream in one pass: `sample`, `choice` and `select`."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from shardsample.core.checks import check_count, check_seed
from shardsample.core.draws import UNSEEDED, Generator, derive
from shardsample.core.reservoir import Reservoir

T = TypeVar("T")


def sample(items: Iterable[T], k: int, seed: int | None = None) -> list[T]:
    """min(k, n) of the items in random order, every subset equally likely, in O(k) memory.

    A seed repeats the sample for the same items in the same kind of container: a sequence is
    sampled by index and an iterator by skipping, so those two differ. An Arrow reader's items are
    its batches: for the rows of a reader, a table or a data frame, use `sample_frame`.

    >>> len(sample(range(10**12), 3))
    3
    >>> sorted(sample(iter("ab"), 5))
    ['a', 'b']
    """
    return Reservoir[T](k, seed=seed).extend(items).sample()


def choice(items: Iterable[T], seed: int | None = None) -> T:
    """One item, each equally likely, in O(1) memory. Raises `IndexError` if there are none.

    >>> choice(line for line in ["only"])
    'only'
    """
    for item in sample(items, 1, seed):
        return item
    raise IndexError("cannot choose from no items")


def select(items: Iterable[T], k: int, n: int, seed: int | None = None) -> Iterator[T]:
    """Yield min(k, n) of exactly n items in input order, in O(1) memory (Algorithm S).

    A wrong n would bias the sample, so the items are read to the end, and `ValueError` is raised
    there if they were not n.

    >>> list(select("abc", 3, n=3))
    ['a', 'b', 'c']
    """
    seed = check_seed(seed)
    generator = UNSEEDED if seed is None else Generator(derive("select", seed))
    return _select(iter(items), check_count(k), check_count(n, "n"), generator)


def _select(items: Iterator[T], wanted: int, n: int, generator: Generator) -> Iterator[T]:
    """Do the work of `select`. It is apart, so that bad arguments raise before the first item."""
    left = n
    for item in items:
        if not left:
            raise ValueError(f"n is {n}, but there are more items than that")
        if wanted and generator.below(left) < wanted:
            wanted -= 1
            yield item
        left -= 1
    if left:
        raise ValueError(f"n is {n}, but there are only {n - left} items")
