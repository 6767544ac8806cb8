"""What the two ways of writing share: the files of one task.

Writing by cuts: the input is scanned again, and each record goes to its part.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, Self

import numpy as np

from shardsample.files.commit.destination import Destination, Outlet
from shardsample.files.errors import InputError
from shardsample.files.formats.interface import Batch, Layout, Reader
from shardsample.files.run.request import Request
from shardsample.files.run.scan import Places, Progress, Scan
from shardsample.files.splits import FileSplit
from shardsample.tallies.counts import Groups, Ints, Key, Offer, grown
from shardsample.tallies.cuts import Cuts
from shardsample.tallies.units import Units

CHANGED = "the input changed between two passes, so nothing was kept; run again"


class Outlets:
    """The files of one task, each opened when its first record comes."""

    def __init__(self, request: Request, to: Destination, layout: Layout | None, task: int) -> None:
        self._request, self._to, self._layout, self._task = request, to, layout, task
        self._shaped = layout and layout.shaped(request.columns, request.added)
        self._open: dict[int, Outlet] = {}
        self.cleanup = ExitStack()

    def write(self, part: int, items: Sequence[Any], added: Mapping[str, Any]) -> None:
        assert self._layout is not None
        self.open(part).write(self._layout.shape(items, self._request.columns, added))

    def open(self, part: int) -> Outlet:
        if part not in self._open:
            self._open[part] = self._to.open(part, self._task, self._shaped, self.cleanup)
        return self._open[part]

    def commit(self, others: Mapping[str, bytes] | None = None) -> list[str]:
        """Put the files in place and give their paths. Single files take `others` with them."""
        for part in range(0 if self._to.is_folder else len(self._to.paths)):
            self.open(part)
        self._to.commit(self._open.values(), others or {})
        return [outlet.path for outlet in self._open.values()]


_MOST_UNITS = 5_000_000  # A stable split needs no count of its units, so it gives up above this.


@dataclasses.dataclass(frozen=True)
class Route:
    """What every task of the pass by cuts is told."""

    request: Request
    to: Destination
    layout: Layout | None
    cuts: Cuts
    seen: Mapping[Key, int] | None  # None for stable cuts, which need no count.
    places: Places | None  # Only if the rows' numbers are added.


class Router(Groups):
    takes_counts = False

    def __init__(self, route: Route) -> None:
        super().__init__(design := route.request.design)
        self._route, self._numbers = route, {key: n for n, key in enumerate(route.cuts.keys)}
        self.own = np.zeros(0, np.int64)  # Each group's number in the cuts.
        self._weights = route.cuts.weights(design) if "sample_weight" in route.request.add else None
        self.rows = np.zeros((len(route.to.paths), 0), np.int64)
        self.units = Units(design) if design.stable and design.draws.by_unit else None
        self.outlets: Outlets | None = None

    def add(self, offer: Offer) -> None:
        assert self.outlets is not None
        super().add(offer)
        groups = self.own[offer.groups]
        parts = self._route.cuts.parts(groups, offer)
        for part, counts in enumerate(self.rows):
            if len(index := (parts == part).nonzero()[0]):
                self.count(counts, offer.groups[index])
                items, added = offer.records(index)
                if self._weights is not None:
                    added["sample_weight"] = self._weights[part, groups[index]]
                self.outlets.write(part, items, {n: added[n] for n in self._route.request.add})
        if self.units:
            self.units.number([()])
            self.units.add(offer)
            self._drop_units_if_many()

    def merge(self, other: Self) -> Ints:
        numbers = super().merge(other)
        self.rows[:, numbers] += other.rows
        if self.units and other.units:
            self.units.merge(other.units)
        self.units = other.units and self.units
        self._drop_units_if_many()
        return numbers

    def units_by_part(self) -> Ints | None:
        """For stable cuts, unless there were too many to count."""
        if self.units:
            self.units.distinct()
            self._drop_units_if_many()
        if not self.units:
            return None
        draws, groups = self.units.distinct()
        offer = Offer(groups, draws, None, 0, np.zeros_like, np.zeros_like)
        counts = np.bincount(self._route.cuts.parts(groups, offer), minlength=len(self.rows))
        return np.tile(counts[: len(self.rows), None], len(self.numbers))  # One group, or none.

    def _drop_units_if_many(self) -> None:
        if self.units and self.units.held() > _MOST_UNITS:
            self.units = None

    def _start(self, keys: list[Key]) -> None:
        super()._start(keys)
        if not all(key in self._numbers for key in keys):
            raise InputError(CHANGED)
        self.own = grown(self.own, len(keys), [self._numbers[key] for key in keys])
        self.rows = grown(self.rows, len(keys))


class Routing(Scan[Router]):
    can_undo = False

    def __init__(
        self, route: Route, conclude: Callable[["Routing"], Mapping[str, bytes]] | None
    ) -> None:
        """If one task writes everything, `conclude` checks its result and gives any summary."""
        super().__init__(route.request, partial(Router, route))
        self._conclude = conclude
        self._route, self.query = route, dataclasses.replace(self.query, whole=True)
        self._names: Mapping[int, str] = {}
        self.files: list[str] = []

    def add(self, task: Any, progress: Progress = lambda _: None) -> Self:
        route, (number, pieces, self._names) = self._route, task
        self.tally.outlets = outlets = Outlets(route.request, route.to, route.layout, number)
        with outlets.cleanup:
            super().add(pieces, progress)
            self.files += outlets.commit(self._conclude(self) if self._conclude else None)
        self.tally.outlets = None
        return self

    def merge(self, other: Any) -> Self:
        self.files += other.files
        return super().merge(other)

    def check(self) -> None:
        router, cuts = self.tally, self._route.cuts
        if self._route.seen is None or cuts.allotment is None:
            return
        if dict(zip(router.numbers, router.seen.tolist(), strict=True)) != self._route.seen:
            raise InputError(CHANGED)
        if (
            not router.design.draws.by_unit
            and (router.rows != cuts.allotment.sizes[:, router.own]).any()
        ):
            raise InputError(CHANGED)

    def _cut(self, split: FileSplit, reader: Reader, batch: Batch) -> Callable[[Ints], Any]:
        def cut(index: Ints) -> tuple[Sequence[Any], dict[str, Any]]:
            added: dict[str, Any] = {}
            if "source_file" in self.request.add:
                added["source_file"] = [self._names[split.file]] * len(index)
            if places := self._route.places:
                added["source_row"] = places.first(reader.origin) + reader.file_rows(
                    batch.first + index
                )
            return batch.take(index), added

        return cut
