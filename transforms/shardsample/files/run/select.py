"""The final choice among all that was held, with each chosen record's weight and place.

A held item is a `Record`, or else it is deferred: only its split is held, since the reader can go
back for it. `fetch` goes back, both for a sample that one process gathers and for a writer.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from shardsample.core import priorities
from shardsample.design import budgets
from shardsample.design.sample_weights import bias_notes, by_threshold, sample_weights
from shardsample.files import formats, storage
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Deferred, Origin, Reader, Record
from shardsample.files.formats.query import Query
from shardsample.files.readers import open_reader
from shardsample.files.run.report import Report, sort_key
from shardsample.files.run.scan import Progress, Scan, Stretch, unheeded
from shardsample.files.splits import FileSplit, packed
from shardsample.tallies.counts import Floats, Ints
from shardsample.tallies.cuts import Cuts
from shardsample.tallies.strata import Strata

CHANGED = "the input changed between two passes, so nothing was kept; run again"
_BYTES_AT_ONCE = 512 << 20  # At worst, all of a split must be in memory to get one row of it.
_WRITTEN_AT_ONCE = 1 << 17  # A writer fetches so many records at a time.

# The columns that `add` names, each with a value for every record.
Added: TypeAlias = dict[str, Floats | Ints | list[str]]


class Selection:
    """The chosen records, in an order that does not depend on how the scans were merged.

    Groups are in the order of their keys, and `held` is in input order. A slot is an index into
    `held`, and `chosen` has the slots of the sample, which ascend unless it is shuffled. With
    replacement, a slot may repeat.
    """

    def __init__(
        self, scan: Scan[Strata], cuts: Cuts | None = None, keep_all: bool = False
    ) -> None:
        """`cuts` are those of units. `keep_all` also keeps what only a later run could need."""
        self.request, self.layout, self.places = scan.request, scan.layout, Places(scan.stretches)
        strata, keys = scan.tally, [*scan.tally.numbers]
        [sizes], [expected], self.notes = strata.allotment()
        (chosen, following), held = strata.chosen(sizes), strata.held()

        order = np.array(sorted(range(len(keys)), key=lambda g: sort_key(keys[g])), np.int64)
        held = held._replace(group=np.argsort(order)[held.group])
        self.keys, self.sizes = [keys[number] for number in order], sizes[order]
        self.seen, self.drawable = strata.seen[order], strata.drawable[order]

        # The weights come from the rows or else the units, and from the best priority not drawn.
        self.population, self.expected = self.drawable, expected[order]
        self.following = np.full(len(keys), np.inf)
        self.next_unit = cuts.following if cuts else None
        if cuts and cuts.allotment and cuts.population is not None:
            numbers = {key: number for number, key in enumerate(cuts.keys)}
            own = np.array([numbers[key] for key in self.keys], np.int64)
            self.population, self.expected = cuts.population[own], cuts.allotment.expected[0, own]
            self.notes = [*cuts.allotment.notes]
            if cuts.following is not None:
                self.following[:] = priorities.priority(cuts.following, 1)
        elif by_threshold(self.request.design):
            weights = np.ones(1) if strata.design.measure.is_cost else held.amount[following]
            thresholds = priorities.priorities(held.draw[following], weights)
            self.following[held.group[following]] = thresholds

        is_kept = np.full(len(held.group), keep_all)
        is_kept[chosen] = True
        kept = np.flatnonzero(is_kept)
        kept = kept[np.lexsort((held.position[kept], held.file[kept]))]
        slots = np.zeros(len(held.group), np.int64)
        slots[kept] = np.arange(len(kept))
        self.held, self.chosen = held.take(kept), np.sort(slots[chosen])
        if self.request.shuffle:  # Records, weights and added columns all follow `chosen`.
            self.chosen = self.chosen[self.request.random_order(len(chosen))]
        self._deleted = np.zeros(len(kept), np.int64)  # The deleted rows before each, in its file.
        self.notes += self._notes(strata.capacity[order])

    @property
    def groups(self) -> Ints:
        """The group of each chosen record."""
        return self.held.group[self.chosen]

    def items(self) -> list[Record]:
        """Give the sample, in the order of `chosen`. None of it may be deferred any more."""
        items: list[Record] = self.held.item[self.chosen].tolist()
        return items

    def weights(self) -> Floats:
        """Give each chosen record's sample weight."""
        design = self.request.design
        own = self.held.amount[self.chosen] if design.measure.is_weight else None
        return sample_weights(
            design, self.groups, self.population, self.expected, self.following, own
        )

    def added(self, names: Sequence[str]) -> Added:
        """Give the added columns of the chosen records. `names` are the files', by number."""
        columns: Added = {}
        if "sample_weight" in self.request.add:
            columns["sample_weight"] = self.weights()
        if {"source_file", "source_row"} & {*self.request.add}:
            files, rows = self.places.of(self.held.file, self.held.position)
            columns["source_file"] = [names[file] for file in files[self.chosen].tolist()]
            columns["source_row"] = (rows + self._deleted)[self.chosen]
        return {name: columns[name] for name in self.request.add}

    def report(
        self, inputs: Sequence[Mapping[str, object]], snapshots: Mapping[str, int | None]
    ) -> Report:
        """Give the counts of this sample, which was drawn from these inputs."""
        design, units = self.request.design, None
        if design.draws.by_unit:
            firsts = np.unique(self.held.draw, return_index=True)[1]
            units = [np.bincount(self.held.group[firsts], minlength=len(self.keys)).tolist()]
        spent = self._spent().tolist() if design.measure.is_cost else None
        seen, rows = self.seen.tolist(), [self.sizes.tolist()]
        return Report(self.request, self.keys, seen, rows, units, spent, inputs, snapshots)

    def has_deferred(self) -> bool:
        """Say whether any record of a gathered sample has yet to be fetched. Text never has."""
        is_typed = self.layout is not None and formats.FORMATS[self.layout.format].is_typed
        return is_typed and any(isinstance(item, Deferred) for item in self.held.item)

    def wanted(self, slots: Ints | None = None) -> "list[Wanted]":
        """Gather the deferred records by their splits: those in these slots, or else all."""
        held = self.held
        found: dict[tuple[int, int], list[int]] = {}
        slots = np.arange(len(held.item)) if slots is None else slots
        for place, item in enumerate(held.item[slots]):
            if isinstance(item, Deferred):
                found.setdefault((item.split.file, item.split.index), []).append(place)
        return [
            Wanted(
                held.item[slots[places[0]]].split, held.position[slots[places]], np.array(places)
            )
            for places in found.values()
        ]

    def filled(self, fetched: "Fetched") -> Self:
        """Give a copy that has the records that were deferred."""
        result = copy.copy(self)
        result.held = self.held._replace(item=self.held.item.copy())
        result._deleted = self._deleted.copy()
        for slots, items, deleted in fetched.found:
            result.held.item[slots] = np.fromiter(items, object, len(slots))
            result._deleted[slots] = deleted
        return result

    def _spent(self) -> Floats:
        """Add up each group's costs, in the order in which its rows were drawn."""
        best = self.chosen[np.argsort(self.held.draw[self.chosen], kind="stable")]
        groups, costs = self.held.group[best], self.held.amount[best]
        return np.bincount(groups, costs, len(self.keys)).astype(float)

    def _notes(self, budget: Ints) -> Iterator[str]:
        """Warn of repeated ids, of biased weights, and of budgets that were left unspent."""
        design = self.request.design
        if design.draws.by_row_id:
            draws, groups = self.held.draw[self.chosen], self.groups
            order = np.lexsort((draws, groups))
            if ((np.diff(draws[order]) == 0) & (np.diff(groups[order]) == 0)).any():
                yield priorities.REPEATED_ID
        if "sample_weight" in self.request.add:
            yield from bias_notes(design, self.population, self.expected)
        if design.measure.is_cost:
            spent = self._spent()
            is_short, ran_out = budget - spent > budgets.UNSPENT * budget, self.sizes == self.seen
            # As on Spark, the groups that leave the most of their budgets are the ones named.
            worst = sorted(np.flatnonzero(is_short).tolist(), key=lambda g: spent[g] / budget[g])
            for g in worst[: budgets.MOST_NAMED]:
                yield budgets.unspent_note(spent[g], int(budget[g]), self.keys[g], ran_out[g])
            if dear := int((self.seen - self.drawable)[budget > 0].sum()):
                yield budgets.too_dear_note(dear)


class Places:
    """It turns a record's place in a scan into its file and its row there.

    A split of text cannot know how many records come before it until the others have been read.
    """

    def __init__(self, stretches: Iterable[Stretch]) -> None:
        self.stretches = sorted(stretches)

    def first(self, origin: Origin) -> int:
        """Give the row of the first record that is counted from this origin."""
        _, row = self._firsts[origin.file, origin.position]
        return row

    def of(self, files: Ints, positions: Ints) -> tuple[Ints, Ints]:
        """Give the files' numbers and the rows of these records, which are in input order."""
        numbers, rows = np.zeros_like(files), np.zeros_like(files)
        for (file, start), (number, first) in self._firsts.items():
            low, high = np.searchsorted(files, [file, file + 1])
            low += np.searchsorted(positions[low:high], start)  # A later stretch claims its own.
            numbers[low:high], rows[low:high] = number, positions[low:high] - start + first
        return numbers, rows

    @cached_property
    def _firsts(self) -> dict[tuple[int, int], tuple[int, int]]:
        """For each origin's file and position, this has the file's number and the first row."""
        firsts: dict[tuple[int, int], tuple[int, int]] = {}
        totals: dict[int, int] = {}
        for file, start, number, count in self.stretches:
            firsts.setdefault((file, start), (number, totals.get(number, 0)))
            totals[number] = totals.get(number, 0) + count
        return firsts


class Wanted(NamedTuple):
    """The deferred records of one split."""

    split: FileSplit
    positions: Ints  # They ascend, and may repeat.
    slots: Ints  # Where each was found, among the slots that `Selection.wanted` was given.


def fetch(
    wanted: Wanted, query: Query, deliver: Callable[[slice, Sequence[Record], Ints], None]
) -> None:
    """Open a split again, and deliver the wanted records, a run at a time.

    `deliver` is told which of them these are, and how many deleted rows lie before each.
    """
    cleanup, reader, _ = open_reader(wanted.split, query)
    with cleanup:
        if reader is None:
            raise InputError(CHANGED)
        rows = wanted.positions - reader.origin.position

        def found(at: slice, items: Sequence[Record]) -> None:
            deliver(at, items, reader.file_rows(rows[at]) - rows[at])

        if query.whole:
            _in_runs(reader, rows, found)
        else:
            found(slice(None), reader.fetch(rows))


def _in_runs(reader: Reader, rows: Ints, found: Callable[[slice, Sequence[Record]], None]) -> None:
    """Hand on the records of these ascending numbers, which may repeat, in runs that fit memory."""

    def taken(take: Callable[[Ints], Sequence[Record]], some: Ints) -> Sequence[Record]:
        distinct, index = np.unique(some, return_inverse=True)
        items = take(distinct)
        return items if len(distinct) == len(some) else [items[i] for i in index.tolist()]

    done = 0
    if reader.counted():
        for done in range(0, len(rows), _WRITTEN_AT_ONCE):
            at = slice(done, done + _WRITTEN_AT_ONCE)
            found(at, taken(reader.fetch, rows[at]))
        return
    for batch in reader.read():
        if (stop := int(np.searchsorted(rows, batch.first + batch.size))) > done:
            with batch.locating(index := rows[done:stop] - batch.first):
                found(slice(done, stop), taken(batch.take, index))
            done = stop
    if done < len(rows):
        raise InputError(CHANGED)


class Fetched:
    """The deferred records that a worker has fetched for a gathered sample."""

    def __init__(self, query: Query) -> None:
        self._query = query
        # Each entry has some slots, their records, and the deleted rows before each.
        self.found: list[tuple[Ints, Sequence[Record], Ints]] = []

    def add(self, task: Sequence[Wanted], progress: Progress = unheeded) -> Self:
        list(storage.overlapped(self._keep, task, lambda wanted: wanted.split.source.path))
        progress(sum(wanted.split.size for wanted in task))
        return self

    def merge(self, other: Self) -> Self:
        self.found += other.found
        return self

    def _keep(self, wanted: Wanted) -> None:
        fetch(wanted, self._query, lambda at, *got: self.found.append((wanted.slots[at], *got)))


def fetch_tasks(wanted: Sequence[Wanted]) -> list[list[Wanted]]:
    """Make a task of each split on a disk, and of several in a store, to be waited on together."""
    alone = [[one] for one in wanted if not storage.is_remote(one.split.source.path)]
    remote = [one for one in wanted if storage.is_remote(one.split.source.path)]
    return alone + packed(remote, lambda one: one.split.size, _BYTES_AT_ONCE, storage.AT_ONCE)
