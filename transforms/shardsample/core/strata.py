"""A priority reservoir for every group, held in columns, for records that arrive in blocks.

Merging takes the smallest priorities, so it is associative and commutative: engines may merge in
any order and still agree to the byte.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from shardsample.core import priorities, smallest
from shardsample.core.checks import MAX_COUNT
from shardsample.core.keys import group_name
from shardsample.core.options import Options

Key = tuple[str | None, ...]
Ints = NDArray[np.int64]

MAX_GROUPS = 2_000_000


class TooManyGroupsError(ValueError):
    pass


class Held(NamedTuple):
    """One entry per record. (`file`, `position`) is its place in the input, and breaks ties."""

    group: Ints
    priority: NDArray[np.float64]
    draw: Ints
    file: Ints
    position: Ints
    item: NDArray[np.object_]

    def take(self, index: Ints) -> "Held":
        return Held._make(column.take(index) for column in self)

    @staticmethod
    def join(parts: Sequence["Held"]) -> "Held":
        return Held._make(map(np.concatenate, zip(*parts, strict=True)))


class Strata:
    """Groups are numbered as they are met. A sample without groups has one, whose key is ().

    With `unit`, it holds one record of each of the best k units or, once `last_unit` is known, all
    the records of those units.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self.numbers: dict[Key, int] = {}
        self.seen: Ints = np.zeros(0, np.int64)
        self.drawable: Ints = np.zeros(0, np.int64)
        self._capacity: Ints = np.zeros(0, np.int64)
        known = options.threshold if options.last_unit is None else options.last_unit
        self._ceiling = np.inf if known is None else float(known)
        self._threshold = np.zeros(0)  # No record above its group's threshold can be in the sample.
        none = np.zeros(0, np.int64)
        self._held = Held(none, np.zeros(0), none, none, none, np.zeros(0, object))
        self._waiting: list[Held] = []
        self._waiting_count = 0

    def number(self, keys: Sequence[Key]) -> Ints:
        """The number of each key's group. New keys start new groups."""
        numbers, before = self.numbers, len(self.numbers)
        result = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
        if len(numbers) > MAX_GROUPS:
            raise TooManyGroupsError(
                f"more than {MAX_GROUPS:,} groups; group by columns with fewer distinct values, "
                "or sample a DataFrame with --engine spark --spark-format, which has no such limit"
            )
        if len(numbers) > before:
            new = np.flatnonzero(result >= before)
            capacity = np.zeros(len(numbers) - before, np.int64)
            capacity[result[new] - before] = self._capacities([keys[i] for i in new.tolist()])
            self._capacity = np.append(self._capacity, capacity)
            self._threshold = np.append(
                self._threshold, np.where(capacity > 0, self._ceiling, -np.inf)
            )
            self.seen = np.append(self.seen, np.zeros_like(capacity))
            self.drawable = np.append(self.drawable, np.zeros_like(capacity))
        return result

    def offer(
        self,
        groups: Ints | None,
        draws: Ints,
        weights: NDArray[np.float64] | None,
        place: tuple[int, int],
        cut: Callable[[Ints], Any],
    ) -> None:
        """Count a block of records, which begins at `place`. `cut` is asked for the few to hold."""
        # With equal weights the draws are already in priority order.
        ranks = draws.astype(float) if weights is None else priorities.priorities(draws, weights)
        drawable = None if weights is None else weights > 0
        if groups is None:
            if not self.numbers:
                self.number([()])
            self.seen[0] += len(draws)
            self.drawable[0] += len(draws) if drawable is None else np.count_nonzero(drawable)
            passing = ranks <= self._threshold[0]
        else:
            np.add.at(self.seen, groups, 1)
            np.add.at(self.drawable, groups if drawable is None else groups[drawable], 1)
            passing = ranks <= self._threshold[groups]
        index = (passing if drawable is None else passing & drawable).nonzero()[0]
        if len(index):
            items = _column(cut(index), len(index))
            members = np.zeros_like(index) if groups is None else groups[index]
            files = np.full(len(index), place[0])
            self._admit(Held(members, ranks[index], draws[index], files, index + place[1], items))

    def offer_count(self, count: int, state: int, file: int, cut: Callable[[Ints], Any]) -> None:
        """`offer` all the records of a file, with no groups, weights or ids, by their count alone.

        The cost follows the number that are held. `cut` is given their positions.
        """
        if not count:
            return
        if not self.numbers:
            self.number([()])
        self.seen[0] += count
        self.drawable[0] += count
        wanted = int(self._capacity[0])
        for positions, draws, end in smallest.bands(state, count) if wanted else ():
            ranks = draws.astype(float)
            if len(index := (ranks <= self._threshold[0]).nonzero()[0]):
                items = _column(cut(positions[index]), len(index))
                groups, files = np.zeros_like(index), np.full(len(index), file)
                self._admit(
                    Held(groups, ranks[index], draws[index], files, positions[index], items)
                )
            wanted -= len(draws)
            if wanted <= 0 or float(end) > self._threshold[0]:
                break

    def absorb(self, keys: Sequence[Key], seen: Ints, drawable: Ints, held: Held) -> None:
        """Take in another population, whose groups are numbered by their order in `keys`."""
        numbers = self.number(keys)
        self.seen[numbers] += seen
        self.drawable[numbers] += drawable
        held = held._replace(group=numbers[held.group])
        passing = held.priority <= self._threshold[held.group]
        self._admit(held if passing.all() else held.take(passing.nonzero()[0]))

    def merge(self, other: "Strata") -> None:
        self.absorb(list(other.numbers), other.seen, other.drawable, other.held())

    def held(self) -> Held:
        """Each group's best records, up to its capacity, in the order in which they came."""
        if self._waiting:
            self._trim()
        return self._held

    def is_whole(self) -> bool:
        """Whether every group holds as many records as its count and its capacity call for."""
        counts = np.bincount(self.held().group, minlength=len(self.numbers))
        if self.options.unit is not None:
            return bool((counts <= self.drawable).all())
        return bool((counts == np.minimum(self._capacity, self.drawable)).all())

    def sizes(self) -> Ints:
        """How many records each group's sample has."""
        if self.options.needs_populations:
            held = self.held()
            lots = np.full(len(self.numbers), np.inf)
            np.minimum.at(lots, held.group, held.priority)
            lots[lots == np.inf] = 0
            names = [group_name(key) for key in self.numbers]
            census = zip(lots.tolist(), names, self.drawable.tolist(), strict=True)
            allocation = self.options.allocate(census)
            return np.array([allocation[name] for name in names], np.int64)
        if self.options.unit is not None:
            return np.full(len(self.numbers), len(self.held().group))
        if self.options.replace:
            return np.where(self.drawable > 0, self._capacity, 0)
        return np.minimum(self._capacity, self.drawable)

    def limits(self, total: int) -> dict[Key, int]:
        """The most that each group can get of a proportional total: its share, and one more."""
        everyone = int(self.drawable.sum()) or 1
        counts = zip(self.numbers, self.drawable.tolist(), strict=True)
        return {key: total * count // everyone + 1 for key, count in counts}

    def chosen(self, sizes: Ints) -> Ints:
        """The sample, as indexes into `held()`. With replacement, an index may repeat."""
        held = self.held()
        order = self._best_first(held)
        index: Ints = order[_ranks(held.group[order]) < sizes[held.group[order]]]
        if not self.options.replace or not len(index):
            return index
        picks: list[int] = []
        for members in np.split(index, np.flatnonzero(np.diff(held.group[index])) + 1):
            group = held.group[members[0]]
            generator = priorities.order_generator(held.draw[members[:4]].tolist())
            seen, size = int(self.seen[group]), int(sizes[group])
            picks += generator.with_replacement(members.tolist(), seen, size)
        return np.array(picks, np.int64)

    def _capacities(self, keys: list[Key]) -> int | list[int]:
        if self.options.last_unit is not None and self.options.k:
            return MAX_COUNT
        if self.options.limits is not None:
            return [self.options.limits.get(key, self.options.capacity()) for key in keys]
        if self.options.listed is None:
            return self.options.capacity()
        return [self.options.capacity(group_name(key)) for key in keys]

    def _admit(self, entries: Held) -> None:
        self._waiting.append(entries)
        self._waiting_count += len(entries.group)
        count = len(self._held.group)
        has_room = len(self.numbers) == 1 and count + self._waiting_count < self._capacity[0]
        # Trimming only when the store has grown by half costs O(log k) a record.
        if self._waiting_count > count // 2 + 64 and not has_room:
            self._trim()

    def _trim(self) -> None:
        held = Held.join([self._held, *self._waiting])
        order = self._best_first(held)
        if self.options.last_unit is not None:
            order = order[held.draw[order] <= self.options.last_unit]
        elif self.options.unit is not None:
            order = order[np.unique(held.draw[order], return_index=True)[1]]
        groups = held.group[order]
        room = self._capacity[groups] - _ranks(groups)
        self._threshold[groups[room == 1]] = held.priority[order[room == 1]]
        # A mask keeps the records in order. Moving a million at random would miss every cache.
        kept = np.zeros(len(held.group), bool)
        kept[order[room > 0]] = True
        self._held, self._waiting, self._waiting_count = held.take(kept.nonzero()[0]), [], 0

    def _best_first(self, held: Held) -> Ints:
        """The indexes of `held` by group, and then from best to worst."""
        order = np.argsort(held.priority)
        if (np.diff(held.priority[order]) == 0).any():
            order = np.lexsort((held.position, held.file, held.draw, held.priority))
        if len(self.numbers) > 1:
            order = order[np.argsort(held.group[order], kind="stable")]
        return order

    def __getstate__(self) -> dict[str, Any]:
        self.held()
        return self.__dict__


def _column(items: Any, count: int) -> NDArray[np.object_]:
    """From a list, or one item that stands for all."""
    column = np.empty(count, object)
    column[:] = items
    return column


def _ranks(groups: Ints) -> Ints:
    """Each entry's index within its group, for entries sorted by group."""
    counts = np.bincount(groups)
    ranks: Ints = np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]
    return ranks
