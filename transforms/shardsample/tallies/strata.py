"""Every group gets a priority reservoir, held in columns, for records that arrive in blocks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from shardsample.core import priorities
from shardsample.core.checks import MAX_COUNT, MAX_DRAWS, TOO_MANY_DRAWS
from shardsample.design.design import Design
from shardsample.design.keys import group_name
from shardsample.tallies.counts import (
    Allotment,
    Floats,
    Groups,
    Ints,
    Key,
    Offer,
    TallyError,
    grown,
    of_each,
    starts,
)
from shardsample.tallies.smallest import Band


class Held(NamedTuple):
    """These are the held records, as columns. `file` and `position` also break ties."""

    group: Ints
    priority: Floats  # Without weights, the draw itself, which is in the same order.
    draw: Ints
    file: Ints
    position: Ints
    amount: Floats  # Its weight or cost.
    item: NDArray[np.object_]

    def take(self, index: Ints) -> "Held":
        """Keep only the records at this index."""
        return Held._make(column.take(index) for column in self)

    @staticmethod
    def join(parts: Sequence["Held"]) -> "Held":
        """Put several runs of records end to end."""
        return Held._make(map(np.concatenate, zip(*parts, strict=True)))


class Limits(NamedTuple):
    """An earlier pass may have found these limits, by which fewer records need to be held."""

    sizes: Mapping[Key, int] | None = None  # The most that each group can get.
    ceiling: float = np.inf  # No draw above this is needed.
    lasts: Mapping[Key, int] | None = None  # A group's sample is all its records up to this draw.


class Strata(Groups):
    """This tally holds each group's best records, up to its capacity.

    With weights or costs it holds one more, the first that is not drawn: it ends a budget's run,
    and its priority tells the others' chances. With units, or if stable, `Limits.lasts` decides.
    """

    def __init__(self, design: Design, limits: Limits | None = None) -> None:
        super().__init__(design)
        self._limits = limits or Limits()
        self._is_cut = design.draws.by_unit or design.stable
        self._spare = int(design.measure.is_weight or design.measure.is_cost)
        none = np.zeros(0, np.int64)
        self.capacity: Ints = none
        self._lasts: Ints = none
        self._threshold = np.zeros(0)  # No record above its group's threshold needs to be held.
        self._held = Held(none, np.zeros(0), none, none, none, np.zeros(0), np.zeros(0, object))
        self._waiting: list[Held] = []
        self._waiting_count = 0

    def add(self, offer: Offer) -> None:
        """Count a block of records. `offer.records` is asked for the few to hold."""
        super().add(offer)
        groups, draws, amounts = offer[:3]
        if amounts is None or not self.design.measure.is_weight:
            ranks = draws.astype(float)
            passing = ranks <= of_each(self._threshold, groups)
        else:
            ranks = priorities.priorities(draws, amounts)
            passing = (ranks <= of_each(self._threshold, groups)) & (amounts > 0)
        if len(index := passing.nonzero()[0]):
            place = np.full(len(index), offer.file), offer.positions(index)
            own = np.ones(len(index)) if amounts is None else amounts[index]
            items = _column(offer.records(index), len(index))
            self._admit(Held(groups[index], ranks[index], draws[index], *place, own, items))

    def add_count(
        self, count: int, bands: Iterable[Band], file: int, records: Callable[[Ints], Any]
    ) -> None:
        """Draw from a count, at a cost that follows k. `records` is given the positions held."""
        super().add_count(count, bands, file, records)
        wanted = int(self.capacity[0])
        for positions, draws, end in bands if wanted else ():
            ranks = draws.astype(float)
            if size := len(index := (ranks <= self._threshold[0]).nonzero()[0]):
                place, items = (np.full(size, file), positions[index]), records(positions[index])
                best = np.zeros_like(index), ranks[index], draws[index]
                self._admit(Held(*best, *place, np.ones(size), _column(items, size)))
            wanted -= len(draws)
            if wanted <= 0 or float(end) > self._threshold[0]:
                break

    def merge(self, other: Self) -> Ints:
        numbers = super().merge(other)
        held = other.held()
        self.hold(held._replace(group=numbers[held.group]))
        return numbers

    def hold(self, held: Held) -> None:
        """Take in records that have been counted already."""
        passing = held.priority <= self._threshold[held.group]
        self._admit(held if passing.all() else held.take(passing.nonzero()[0]))

    def held(self) -> Held:
        """Give the records, in the order in which they came."""
        if self._waiting:
            self._trim()
        return self._held

    def is_whole(self) -> bool:
        """Tell whether every group holds as many records as its count and capacity call for."""
        counts = np.bincount(self.held().group, minlength=len(self.numbers))
        if self._is_cut or self.design.measure.is_cost:
            return bool((counts <= self.seen).all())
        enough = counts >= np.minimum(self.capacity, self.drawable)
        return bool((enough & (counts <= self.drawable)).all())

    def allotment(self) -> Allotment:
        """Tell how many records each group's sample has."""
        held, count = self.held(), len(self.numbers)
        if self._is_cut:
            sizes = np.bincount(held.group, minlength=count)
        elif self.design.measure.is_cost:
            order = self._best_first(held)
            fits = self._spent(held, order) <= self.capacity[held.group[order]]
            sizes = np.bincount(held.group[order[fits]], minlength=count)
        elif self.design.size.needs_populations:
            lots = np.full(count, np.inf)
            np.minimum.at(lots, held.group, held.priority)
            return self.allot(self.design, np.where(lots == np.inf, 0, lots), self.drawable)
        elif self.design.replace:
            sizes = np.where(self.drawable > 0, self.capacity, 0)
        else:
            sizes = np.minimum(self.capacity, self.drawable)
        return Allotment(sizes[None], sizes[None].astype(float), [])

    def chosen(self, sizes: Ints) -> tuple[Ints, Ints]:
        """Give the sample, and each group's next record if it is held, as indexes into `held()`.

        With replacement, an index may repeat.
        """
        held = self.held()
        order = self._best_first(held)
        groups = held.group[order]
        room = sizes[groups] - (np.arange(len(order)) - starts(groups, len(sizes))[groups])
        index, following = order[room > 0], order[room == 0]
        if not self.design.replace or not len(index):
            return index, following
        picks: list[int] = []
        for members in np.split(index, np.flatnonzero(np.diff(held.group[index])) + 1):
            group = held.group[members[0]]
            generator = priorities.order_generator(held.draw[members[:4]].tolist())
            seen, size = int(self.seen[group]), int(sizes[group])
            picks += generator.with_replacement(members.tolist(), seen, size)
        return np.array(picks, np.int64), following

    def _start(self, keys: list[Key]) -> None:
        super()._start(keys)
        capacity, ceiling = self._capacities(keys), self._limits.ceiling
        self.capacity = grown(self.capacity, len(keys), capacity)
        size = self.design.size
        # Any other size that follows from the populations is limited by the rows.
        if self.design.replace and (size.is_shared or not size.needs_populations):
            draws = size.capacity() if size.is_shared else self.capacity.sum(dtype=float)
            if draws > MAX_DRAWS:
                raise TallyError(TOO_MANY_DRAWS)
        if (lasts := self._limits.lasts) is not None:
            self._lasts = grown(self._lasts, len(keys), [lasts.get(key, 0) for key in keys])
            ceiling = self._lasts[-len(keys) :].astype(float)  # type: ignore[assignment]
        threshold = np.where(self.capacity[-len(keys) :] > 0, ceiling, -np.inf)
        self._threshold = np.append(self._threshold, threshold)

    def _capacities(self, keys: list[Key]) -> int | list[int]:
        """Give the most that each of these new groups may need to hold."""
        sizes, _, lasts = self._limits
        if self._is_cut:
            return MAX_COUNT if lasts is None else [MAX_COUNT if k in lasts else 0 for k in keys]
        if sizes is not None:
            return [sizes.get(key, self.design.size.capacity()) for key in keys]
        if self.design.size.listed is None:
            return self.design.size.capacity()
        return [self.design.size.capacity(group_name(key)) for key in keys]

    def _drawable(self, offer: Offer) -> NDArray[np.bool_] | None:
        if not self.design.measure.is_cost or offer.amounts is None:
            return super()._drawable(offer)
        budget = of_each(self.capacity, offer.groups)
        fits: NDArray[np.bool_] = (offer.amounts <= budget) & (budget > 0)
        return fits

    def _admit(self, entries: Held) -> None:
        """Hold more records, and trim now and then."""
        self._waiting.append(entries)
        self._waiting_count += len(entries.group)
        count = len(self._held.group)
        has_room = len(self.numbers) == 1 and count + self._waiting_count < self.capacity[0]
        # Trimming only when the store has grown by half costs O(log k) a record.
        if self._waiting_count > count // 2 + 64 and (self.design.measure.is_cost or not has_room):
            self._trim()

    def _trim(self) -> None:
        """Drop the records that can no longer be chosen, and lower the thresholds to match."""
        held = Held.join([self._held, *self._waiting])
        if self._is_cut:
            kept = held.draw <= (
                MAX_COUNT if self._limits.lasts is None else self._lasts[held.group]
            )
        else:
            order = self._best_first(held)
            groups = held.group[order]
            is_full = self._spent(held, order) > self.capacity[groups] - (1 - self._spare)
            # The first record to fill a group is the last that it holds.
            is_over = np.append(False, is_full[:-1] & (np.diff(groups) == 0))[: len(order)]
            last = is_full & ~is_over
            self._threshold[groups[last]] = held.priority[order[last]]
            # A mask keeps the records in order. Moving a million at random would miss every cache.
            kept = np.zeros(len(held.group), bool)
            kept[order[~is_over]] = True
        self._held, self._waiting, self._waiting_count = held.take(kept.nonzero()[0]), [], 0

    def _spent(self, held: Held, order: Ints) -> Ints | Floats:
        """Tell how much of its group's capacity each record uses, with the better ones."""
        groups = held.group[order]
        firsts = starts(groups, len(self.numbers))
        if not self.design.measure.is_cost:
            ranks: Ints = np.arange(1, len(order) + 1) - firsts[groups]
            return ranks
        costs = held.amount[order]
        with np.errstate(over="ignore"):
            sums = np.append(0, np.cumsum(costs))
            if sums[-1] < 2**53 and (costs == np.floor(costs)).all():
                spent: Floats = sums[1:] - sums[firsts[groups]]
                return spent
            # These sums round, so one group's must not depend on the others'.
            return np.concatenate([np.cumsum(run) for run in np.split(costs, firsts[1:])])

    def _best_first(self, held: Held) -> Ints:
        """Order the indexes of `held` by group, and then from best to worst."""
        order = np.argsort(held.priority)
        if (np.diff(held.priority[order]) == 0).any():
            order = np.lexsort((held.position, held.file, held.draw, held.priority))
        if len(self.numbers) > 1:
            order = order[np.argsort(held.group[order], kind="stable")]
        return order

    def __getstate__(self) -> dict[str, object]:
        self.held()
        return self.__dict__


def _column(items: object, count: int) -> NDArray[np.object_]:
    """Make a column of objects from a sequence, or from one item that stands for all."""
    if isinstance(items, Sequence):
        return np.fromiter(items, object, count)
    column = np.empty(count, object)
    column[:] = items
    return column
