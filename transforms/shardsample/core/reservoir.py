"""The uniform reservoir: Algorithm R, skipping, and the count-weighted merge."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress, islice, repeat
from math import exp, log, log1p
from operator import length_hint
from typing import Any, Generic, Self, TypeVar

from shardsample.core.base import BaseReservoir, is_indexed, items_at
from shardsample.core.draws import UNSEEDED, Generator, derive_below

T = TypeVar("T")

_BELOW_ONE = 1 - 2**-53


class Reservoir(BaseReservoir, Generic[T]):
    """min(k, seen) of the records seen so far, with every subset equally likely, in O(k) memory.

    Items are never compared, hashed or copied. Without a seed, every copy draws independently.
    With one, the same calls give the same sample; reservoirs that will be merged then need a
    `shard` number each.

    >>> left = Reservoir(3, seed=7, shard=0).extend(range(1000))
    >>> right = Reservoir(3, seed=7, shard=1).add(1000)
    >>> left.merge(right).seen, len(left.sample())
    (1001, 3)
    """

    __slots__ = ("_items",)
    _KIND = "Reservoir"

    def __init__(self, k: int, *, seed: int | None = None, shard: int = 0) -> None:
        super().__init__(k, seed=seed, shard=shard)
        self._items: list[T] = []

    def add(self, item: T) -> Self:
        """Offer one record (Algorithm R), in O(1). Returns this reservoir."""
        seen = self._seen + 1
        state = self._state
        if state is not None:
            self._claim_stream()
        if seen <= self._k:
            self._items.append(item)
        else:
            slot = UNSEEDED.below(seen) if state is None else derive_below(seen, state)
            if slot < self._k:
                self._items[slot] = item
        self._seen = seen
        return self

    def extend(self, items: Iterable[T]) -> Self:
        """Offer many records, with the same chances as `add`. Returns this reservoir.

        A sequence or NumPy array costs O(k), whatever its length. Any other iterable is drained,
        with random draws only for the records that are kept. If it raises, the reservoir stands
        for the records that came before.
        """
        if is_indexed(items):
            if len(items):
                self._absorb(items, len(items), self._generator("extend"))
                self._claim_stream()
            return self
        # `compress` takes one tick per record, which counts at C speed and allocates nothing.
        ticks = repeat(True, sys.maxsize)
        records = compress(items, ticks)
        try:
            for item in islice(records, self._k - len(self._items)):
                self._items.append(item)
            if self._k == 0:
                deque(records, maxlen=0)
            elif len(self._items) == self._k:
                self._skip(records, self._seen + sys.maxsize - length_hint(ticks))
        finally:
            if count := sys.maxsize - length_hint(ticks):
                self._seen += count
                self._claim_stream()
        return self

    def merge(self, other: "Reservoir[T]") -> Self:
        """Take in the population of `other`, in O(k). Returns this reservoir; `other` is unchanged.

        The two populations must not overlap. Raises `ValueError` if the two have different k,
        drew from the same seed and shard, or hold the same shard of a run on Beam or Spark.
        """
        self._check_merge(other)
        if other._seen:
            self._inherit_streams(other)
            if other._state is None:
                # Only this reservoir's own stream sets the merge apart from any other.
                self._claim_stream()
            self._absorb(other._items, other._seen, self._generator("merge"))
        return self

    def sample(self, replace: bool = False) -> list[T]:
        """The sample, as a new list in random order. The reservoir does not change.

        With `replace`, k independent uniform draws, so a record may repeat.

        >>> Reservoir(3).add("a").sample(replace=True)
        ['a', 'a', 'a']
        """
        generator = self._generator("sample")
        if replace:
            return generator.with_replacement(self._items, self._seen, self._k)
        return generator.shuffled(self._items)

    def shrink(self, k: int) -> Self:
        """A new reservoir of a smaller k over the same population."""
        smaller = self._shrunk(k)
        held = len(self._items)
        positions = smaller._generator("shrink").positions(held, min(smaller._k, held))
        smaller._items = [self._items[position] for position in positions]
        return smaller

    def _absorb(self, items: Sequence[T], count: int, generator: Generator) -> None:
        """Merge with `count` records, of which `items` are all, or a uniform k."""
        held = self._items
        if self._seen + count <= self._k:
            held.extend(items_at(items, range(count)))
        else:
            theirs = generator.hypergeometric(count, self._seen, self._k) if self._seen else self._k
            incoming = items_at(items, generator.positions(len(items), theirs))
            for size in range(len(held), self._k - theirs, -1):
                held[generator.below(size)] = held[-1]
                held.pop()
            held.extend(incoming)
        self._seen += count

    def _skip(self, records: Iterator[T], seen: int) -> None:
        """Go on by Algorithm L (Li, 1994), in a reservoir that is full after `seen` records."""
        k, held = self._k, self._items
        generator = self._generator("extend")
        uniform, below = generator.random, generator.below
        chance = threshold(generator, k, seen)
        while True:
            for item in islice(records, gap(generator, chance), None):
                held[below(k)] = item
                break
            else:
                return
            chance *= exp(log(1 - uniform()) / k)

    def _save(self, encode: Callable[[T], object]) -> dict[str, object]:
        return {"items": [encode(item) for item in self._items]}

    def _load(self, body: dict[str, Any], decode: Callable[[object], T]) -> None:
        self._items = [decode(item) for item in body["items"]]
        if len(self._items) != min(self._k, self._seen):
            raise ValueError("saved reservoir is damaged: its items do not match its counts")

    def __getstate__(self) -> tuple[object, ...]:
        return *self._header(), list(self._items)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._set_header(state[:-1])
        self._items = state[-1]


def threshold(generator: Generator, k: int, seen: int) -> float:
    """Draw the chance that a full reservoir keeps a coming record, until it next keeps one.

    Think of each record as having a uniform key, of which the k smallest are held. The largest
    held key is Beta(k, seen-k+1) whichever records those are, so it need not be kept.
    """
    return min(generator.betavariate(k, seen - k + 1), _BELOW_ONE)


def gap(generator: Generator, chance: float) -> int:
    """Draw how many records go by before one is kept, if each has this chance."""
    passed = log(1 - generator.random()) / log1p(-chance) if chance else sys.maxsize
    return int(min(passed, sys.maxsize))
