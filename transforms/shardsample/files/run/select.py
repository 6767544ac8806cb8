"""Going back for the chosen records that the scan did not read.

The final choice among all that was scanned, with each chosen record's weight and place.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from shardsample.core import priorities
from shardsample.design import budgets
from shardsample.design.sample_weights import bias_notes, by_threshold, sample_weights
from shardsample.files import storage
from shardsample.files.formats.query import Query
from shardsample.files.readers import open_reader
from shardsample.files.run.report import sort_key
from shardsample.files.run.scan import Places, Progress, Scan
from shardsample.files.splits import FileSplit
from shardsample.tallies.counts import Floats, Ints
from shardsample.tallies.cuts import Cuts
from shardsample.tallies.strata import Strata

_BYTES_AT_ONCE = 512 << 20  # At worst, all of a split must be in memory to get one row of it.


class Wanted(NamedTuple):
    """Records of one split, and their slots in the selection."""

    split: FileSplit
    positions: Ints
    slots: Ints


class Found(NamedTuple):
    slots: Ints
    items: Iterable[Any]
    deleted: Ints  # How many deleted rows lie before each in its file.


class Fetch:
    def __init__(self, query: Query) -> None:
        self._query = query
        self.found: list[Found] = []

    def add(self, task: Sequence[Wanted], progress: Progress = lambda _: None) -> Self:
        self.found += storage.overlapped(self._read, task, lambda w: w.split.source.path)
        progress(sum(wanted.split.stop - wanted.split.start for wanted in task))
        return self

    def merge(self, other: Self) -> Self:
        self.found += other.found
        return self

    def _read(self, wanted: Wanted) -> Found:
        cleanup, reader, _ = open_reader(wanted.split, self._query)
        with cleanup:
            assert reader is not None
            rows = wanted.positions
            return Found(wanted.slots, reader.fetch(rows), reader.file_rows(rows) - rows)


def tasks(wanted: Iterable[Wanted]) -> Iterator[list[Wanted]]:
    """A split on a disk, or several in a store, which a worker waits on together."""
    task: list[Wanted] = []
    size = 0
    for one in wanted:
        if not storage.is_remote(one.split.source.path):
            yield [one]
            continue
        task.append(one)
        size += one.split.stop - one.split.start
        if size >= _BYTES_AT_ONCE or len(task) == storage.AT_ONCE:
            yield task
            task, size = [], 0
    if task:
        yield task


class Selection:
    """All that it holds is in an order that does not depend on how the scans were merged.

    Groups are in the order of their keys, and `held` is in input order. `chosen` indexes it.
    """

    def __init__(
        self, scan: Scan[Strata], cuts: Cuts | None = None, keep_all: bool = False
    ) -> None:
        """`cuts` are those of units. `keep_all` also keeps what only a later run could need."""
        self.request, self.layout, self.places = scan.request, scan.layout, Places(scan.runs)
        strata, keys = scan.tally, [*scan.tally.numbers]
        [sizes], [expected], self.notes = strata.allotment()
        (chosen, following), held = strata.chosen(sizes), strata.held()
        order = np.array(sorted(range(len(keys)), key=lambda g: sort_key(keys[g])), np.int64)
        held = held._replace(group=np.argsort(order)[held.group])
        self.keys = [keys[number] for number in order]
        self.seen, self.drawable, self.sizes = (
            strata.seen[order],
            strata.drawable[order],
            sizes[order],
        )
        # What the weights come from: rows or else units, and the best priority that was not drawn.
        self.population, self.expected = self.drawable, expected[order]
        self.following = np.full(len(keys), np.inf)
        self.next_unit = cuts and cuts.following
        if cuts and cuts.allotment and cuts.population is not None:
            places = {key: place for place, key in enumerate(cuts.keys)}
            own = np.array([places[key] for key in self.keys], np.int64)
            self.population, self.expected = cuts.population[own], cuts.allotment.expected[0, own]
            self.notes = [*cuts.allotment.notes]
            if cuts.following is not None:
                self.following[:] = priorities.priority(cuts.following, 1)
        elif by_threshold(self.request.design):
            weights = np.ones(1) if strata.design.measure.is_cost else held.amount[following]
            self.following[held.group[following]] = priorities.priorities(
                held.draw[following], weights
            )
        wanted = np.full(len(held.group), keep_all)
        wanted[chosen] = True
        kept = np.flatnonzero(wanted)
        kept = kept[np.lexsort((held.position[kept], held.file[kept]))]
        self.held = held.take(kept)
        slots = np.zeros(len(held.group), np.int64)
        slots[kept] = np.arange(len(kept))
        self.chosen = np.sort(slots[chosen])
        self._deleted = np.zeros(len(kept), np.int64)
        self.notes += self._notes(strata.capacity[order])

    @property
    def groups(self) -> Ints:
        """Of each chosen record."""
        return self.held.group[self.chosen]

    def units(self) -> Ints:
        """How many each group gave."""
        firsts = np.unique(self.held.draw, return_index=True)[1]
        return np.bincount(self.held.group[firsts], minlength=len(self.keys))

    def spent(self) -> Floats:
        """Of each group's budget. It is added up in the order in which the rows were drawn."""
        best = self.chosen[np.argsort(self.held.draw[self.chosen], kind="stable")]
        return np.bincount(self.held.group[best], self.held.amount[best], len(self.keys)).astype(
            float
        )

    def weights(self) -> Floats:
        design = self.request.design
        own = self.held.amount[self.chosen] if design.measure.is_weight else None
        return sample_weights(
            design, self.groups, self.population, self.expected, self.following, own
        )

    def added(self, names: list[str]) -> dict[str, Any]:
        """The columns to add, with a value for each chosen record. `names` are the files'."""
        columns: dict[str, Any] = {}
        if "sample_weight" in self.request.add:
            columns["sample_weight"] = self.weights()
        if self.request.adds_places:
            files, rows = self.places.of(self.held.file, self.held.position)
            columns["source_file"] = [names[file] for file in files[self.chosen].tolist()]
            columns["source_row"] = (rows + self._deleted)[self.chosen]
        return {name: columns[name] for name in self.request.add}

    def wanted(self, slots: Ints | None = None) -> list[Wanted]:
        """The records, of all or of these slots, for which only their split is held."""
        held = self.held
        found: dict[tuple[int, int], list[int]] = {}
        slots = np.arange(len(held.item)) if slots is None else slots
        for place, item in enumerate(held.item[slots]):
            if isinstance(item, FileSplit):
                found.setdefault((item.file, item.index), []).append(place)
        return [
            Wanted(held.item[slots[places[0]]], held.position[slots[places]], np.array(places))
            for places in found.values()
        ]

    def filled(self, fetch: Fetch) -> "Selection":
        """A copy that has the records that were `wanted`."""
        result = copy.copy(self)
        result.held = self.held._replace(item=self.held.item.copy())
        result._deleted = self._deleted.copy()
        for slots, items, deleted in fetch.found:
            result.held.item[slots] = np.fromiter(items, object, len(slots))
            result._deleted[slots] = deleted
        return result

    def items(self) -> list[Any]:
        """The sample, in input order."""
        items: list[Any] = self.held.item[self.chosen].tolist()
        return items

    def _notes(self, budget: Ints) -> Iterator[str]:
        design = self.request.design
        if design.draws.by_row_id:
            draws, groups = self.held.draw[self.chosen], self.groups
            order = np.lexsort((draws, groups))
            if ((np.diff(draws[order]) == 0) & (np.diff(groups[order]) == 0)).any():
                yield priorities.REPEATED_ID
        if "sample_weight" in self.request.add:
            yield from bias_notes(design, self.population, self.expected)
        if design.measure.is_cost:
            spent = self.spent()
            is_short, ran_out = budget - spent > budgets.UNSPENT * budget, self.sizes == self.seen
            # As on Spark, the groups that leave the most of their budgets are the ones named.
            worst = sorted(np.flatnonzero(is_short).tolist(), key=lambda g: spent[g] / budget[g])
            for g in worst[: budgets.MOST_NAMED]:
                yield budgets.unspent_note(spent[g], int(budget[g]), self.keys[g], ran_out[g])
            if dear := int((self.seen - self.drawable)[budget > 0].sum()):
                yield budgets.too_dear_note(dear)
