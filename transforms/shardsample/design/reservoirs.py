"""A design fills reservoirs here, for the adapters that have records and not columns.

An RDD's partition and a Beam bundle each get a reservoir from a `Filler`, and offer it their
records. Beam pushes records one at a time, so it skips most of them with an `Intake`. A
DataFrame's winners are chosen in the JVM, and `from_winners` makes the reservoir that holds them.
"""

from collections.abc import Iterable, Sequence
from itertools import tee
from typing import Any, NamedTuple, TypeAlias

from shardsample.core import priorities
from shardsample.core.draws import UNSEEDED, derive, derive_seed
from shardsample.core.priority_reservoir import PriorityReservoir
from shardsample.core.reservoir import Reservoir, gap, threshold
from shardsample.design.allocations import Population
from shardsample.design.design import Design

AnyReservoir: TypeAlias = Reservoir[Any] | PriorityReservoir[Any]

# Drawing a gap costs as much as about this many steps of Algorithm R.
_WORTH_SKIPPING = 8


class Filler:
    """A filler makes the right kind of reservoir for a design, and offers records to it.

    Making one raises `TypeError` unless the design's weight and row id are functions of a record.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.weight = design.measure.function if design.measure.is_weight else None
        self.row_id = design.draws.function if design.draws.by_row_id else None

    def reservoir(self, stream: int = 0, group: str | None = None) -> AnyReservoir:
        """Make an empty reservoir. Under one seed, each stream of each group draws by itself."""
        seed = self.design.seed
        if seed is not None and group is not None and self.row_id is None:
            seed = derive_seed("group", seed, group)
        kind = Reservoir if self.weight is None and self.row_id is None else PriorityReservoir
        return kind(self.design.size.capacity(group or ""), seed=seed, shard=stream)

    def add(self, reservoir: AnyReservoir, item: Any) -> AnyReservoir:
        """Offer one record, with its weight and its row id."""
        if isinstance(reservoir, Reservoir):
            return reservoir.add(item)
        weight = 1.0 if self.weight is None else self.weight(item)
        row_id = None
        if self.row_id is not None and (row_id := self.row_id(item)) is None:
            raise ValueError(priorities.NULL_ID)
        return reservoir.add(item, weight, row_id)

    def extend(self, reservoir: AnyReservoir, items: Iterable[Any]) -> AnyReservoir:
        """Offer many records, which is far quicker than to add each."""
        if isinstance(reservoir, Reservoir):
            return reservoir.extend(items)
        weights = row_ids = None
        if self.weight is not None:
            items, copy = tee(items)
            weights = map(self.weight, copy)
        if self.row_id is not None:
            items, copy = tee(items)
            row_ids = map(self.row_id, copy)
        return reservoir.extend(items, weights, row_ids)


class Offered(NamedTuple):
    """An engine that chooses the winners itself counts this much of all the records."""

    seen: int
    drawable: int  # How many have a weight above 0.
    weighted: bool  # Whether any has a weight other than 1.


def from_winners(
    design: Design, winners: Sequence[tuple[int, float, Any]], offered: Offered
) -> AnyReservoir:
    """Make the reservoir that holds these (draw, weight, record), the best of all that came."""
    k = design.size.capacity()
    reservoir: AnyReservoir
    if design.measure.is_weight or design.draws.by_id:
        reservoir = PriorityReservoir(k, seed=design.seed)
        reservoir._admit((priorities.priority(d, w), d, record) for d, w, record in winners)
        reservoir._drawable, reservoir._weighted = offered.drawable, offered.weighted
    else:
        reservoir = Reservoir(k, seed=design.seed)
        reservoir._items = [record for _, _, record in winners]
    reservoir._seen = offered.seen
    if offered.seen and not design.draws.by_id:
        reservoir._claim_stream()
    return reservoir


def population(design: Design, group: str, reservoir: AnyReservoir) -> Population:
    """Tell what `Design.allocation` needs to know of a group, from its merged reservoir.

    Rows of weight 0 cannot be drawn, so they are not counted. A group's smallest priority serves
    as its lot: it is random, says nothing of which records the group holds and, with row ids, is
    the same on every engine.
    """
    if isinstance(reservoir, PriorityReservoir):
        lot = min((entry[0] for entry in reservoir._entries), default=0.0)
        return lot, group, reservoir._drawable
    lot = UNSEEDED.random() if design.seed is None else derive("lot", design.seed, group)
    return lot, group, reservoir.seen


class Intake:
    """The way into one reservoir, which knows how many of the coming records it will not keep.

    Even a call per record is a large share of the cost, so the caller does the skipping:

        if intake.wait:
            intake.wait -= 1
        else:
            intake.take(record, filler)

    Only an unseeded uniform reservoir ever waits. A wait may be forgotten at any moment that does
    not depend on it, as `Reservoir.extend` forgets its last gap when the records run out.
    """

    # `_due` is the count at which a record is next kept, or 0 when no gap has been drawn.
    __slots__ = ("_due", "_reservoir", "wait")

    def __init__(self, reservoir: AnyReservoir) -> None:
        self._reservoir = reservoir
        self.wait = self._due = 0

    def take(self, record: Any, filler: Filler) -> bool:
        """Offer a record when there is no wait. Returns whether it is the first or fills a slot."""
        reservoir = self._reservoir
        k = reservoir._k
        if type(reservoir) is not Reservoir or reservoir._state is not None:
            return filler.add(reservoir, record)._seen <= (k or 1)
        if self._due:
            reservoir._items[UNSEEDED.below(k)] = record
            reservoir._seen = self._due
        else:
            reservoir.add(record)
        seen = reservoir._seen
        if seen >= _WORTH_SKIPPING * k > 0:
            self.wait = gap(UNSEEDED, threshold(UNSEEDED, k, seen))
            self._due = seen + self.wait + 1
        return seen <= (k or 1)

    def read(self) -> AnyReservoir:
        """Give the reservoir, with the skipped records counted. The caller must not alter it."""
        if self._due:
            self._reservoir._seen = self._due - self.wait - 1
        return self._reservoir

    def open(self) -> AnyReservoir:
        """Give the reservoir to a caller that will extend it or merge into it, and end the wait."""
        reservoir = self.read()
        self.wait = self._due = 0
        return reservoir

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the wait, so that copies draw independently.
        return Intake, (self.read(),)
