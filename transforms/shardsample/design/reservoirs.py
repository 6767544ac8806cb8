"""Skipping for engines that push records one at a time, where `extend` would pull them."""

from typing import Any

from shardsample.core.draws import UNSEEDED
from shardsample.core.reservoir import Reservoir, gap, threshold
from shardsample.design.design import AnyReservoir, Options

# Drawing a gap costs as much as about this many steps of Algorithm R.
_WORTH_SKIPPING = 8


class Intake:
    """The way into one reservoir, which knows how many of the coming records it will not keep.

    Even a call per record is a large share of the cost, so the caller does the skipping:

        if intake.wait:
            intake.wait -= 1
        else:
            intake.take(record, options)

    Only an unseeded uniform reservoir ever waits. A wait may be forgotten at any moment that does
    not depend on it, as `Reservoir.extend` forgets its last gap when the records run out.
    """

    # `_due` is the count at which a record is next kept, or 0 when no gap has been drawn.
    __slots__ = ("_due", "_reservoir", "wait")

    def __init__(self, reservoir: AnyReservoir) -> None:
        self._reservoir = reservoir
        self.wait = self._due = 0

    def take(self, record: Any, options: Options) -> bool:
        """Offer a record when there is no wait. Returns whether it is the first or fills a slot."""
        reservoir = self._reservoir
        k = reservoir._k
        if type(reservoir) is not Reservoir or reservoir._state is not None:
            return options.add(reservoir, record)._seen <= (k or 1)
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
        """The reservoir, with the skipped records counted. The caller must not change it."""
        if self._due:
            self._reservoir._seen = self._due - self.wait - 1
        return self._reservoir

    def open(self) -> AnyReservoir:
        """Like `read`, for a caller that will extend the reservoir or merge into it."""
        reservoir = self.read()
        self.wait = self._due = 0
        return reservoir

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the wait, so that copies draw independently.
        return Intake, (self.read(),)
