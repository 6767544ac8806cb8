"""Fill reservoirs inside each bundle, at a fraction of what Beam's combine costs per element.

The output is *parts*: (group name, (one of the group's keys, reservoir)). A reservoir that holds
all of its few records goes as (k, records), which Beam encodes far faster than any object.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from operator import length_hint
from typing import Any

import apache_beam as beam
from apache_beam import typehints
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner
from apache_beam.utils.windowed_value import WindowedValue

from shardsample.beam.windows import counts_elements
from shardsample.core.intake import Intake
from shardsample.core.options import Options
from shardsample.core.reservoir import Reservoir

PARTS = typehints.KV[str, typehints.Any]

# What one bundle may hold, by an estimate: the encoded size of every so many records, plus Python's
# own overhead for each record and each reservoir.
MAX_BYTES = 256 << 20
_MEASURE_EVERY = 32
_RECORD_BYTES = 50
_RESERVOIR_BYTES = 350
_SIZER = beam.coders.FastPrimitivesCoder()
_FEW = 8
# Beam handles None faster than an empty tuple, but warns if it reads "return None" in the source.
_NO_OUTPUT = None
_IN_GLOBAL_WINDOW = GlobalWindows.windowed_value(None).with_value


def fill(
    pcoll: beam.PCollection, options: Options, name_group: Callable[[Any], str] | None = None
) -> beam.PCollection:
    """Parts from records or, given `name_group`, from (key, record) pairs."""
    windowing = pcoll.windowing
    stamp = windowing.timestamp_combiner
    filler: beam.DoFn
    if (one_by_one := counts_elements(pcoll)) or (
        windowing.windowfn != GlobalWindows() or stamp != TimestampCombiner.OUTPUT_AT_EOW
    ):
        filler = _FillWindows(options, name_group, stamp, one_by_one)
    elif name_group is None:
        filler = _FillOne(options)
    else:
        filler = _FillKeys(options, name_group)
    return pcoll | "Fill" >> beam.ParDo(filler).with_output_types(PARTS)


class _FillOne(beam.DoFn):
    """The global window, with no keys."""

    def __init__(self, options: Options) -> None:
        self._options = options

    def start_bundle(self) -> None:
        # Made here, so that a bundle that is retried starts from nothing.
        self._intake = Intake(self._options.reservoir())
        self._waits = repeat(None, 0)

    def process(self, record: Any) -> Any:
        for _ in self._waits:  # Counts the wait down in C, which is quicker than `-= 1`.
            return _NO_OUTPUT
        intake = self._intake
        intake.take(record, self._options)
        if intake.wait:
            self._waits = repeat(None, intake.wait)
        return _NO_OUTPUT

    def finish_bundle(self) -> Iterator[WindowedValue]:
        self._intake.wait = length_hint(self._waits)
        reservoir = self._intake.read()
        del self._intake, self._waits
        if reservoir.seen:
            yield _IN_GLOBAL_WINDOW(("", (None, reservoir)))


class _Entry(Intake):
    __slots__ = ("at", "key")
    at: Any
    key: Any

    def part(self) -> tuple[Any, Any]:
        reservoir = self.read()
        if type(reservoir) is Reservoir and reservoir.seen <= min(reservoir.k, _FEW):
            return self.key, (reservoir.k, reservoir.sample())
        return self.key, reservoir


class _FillTable(beam.DoFn):
    """Keeps a table of open reservoirs, and hands them all on when it passes `MAX_BYTES`."""

    def __init__(self, options: Options, name_group: Any) -> None:
        self._options = options
        self._name_group = name_group

    def start_bundle(self) -> None:
        self._table: dict[Any, _Entry] = {}
        self._held = self._bytes = 0

    def finish_bundle(self) -> Iterator[WindowedValue]:
        return self._flush()

    def _open(self, slot: Any, name: str, key: Any) -> _Entry:
        entry = self._table[slot] = _Entry(self._options.reservoir(0, name))
        entry.key = key
        self._bytes += _RESERVOIR_BYTES
        return entry

    def _grew(self, record: Any) -> Iterable[WindowedValue]:
        if self._held % _MEASURE_EVERY == 0:
            self._bytes += _MEASURE_EVERY * (_RECORD_BYTES + _SIZER.estimate_size(record))
        self._held += 1
        return self._flush() if self._bytes > MAX_BYTES else ()

    def _flush(self) -> Iterator[WindowedValue]:
        self._held = self._bytes = 0
        while self._table:
            yield self._part(*self._table.popitem())

    def _part(self, slot: Any, entry: _Entry) -> WindowedValue:
        raise NotImplementedError


class _FillKeys(_FillTable):
    """The global window, with keys."""

    def process(self, pair: Any) -> Iterable[WindowedValue]:
        key, record = pair
        # The commonest keys need no name to be looked up. A tuple keeps names apart from them.
        slot = key if type(key) is str or type(key) is int else (self._name_group(key),)
        entry = self._table.get(slot) or self._open(slot, self._name_group(key), key)
        if entry.wait:
            entry.wait -= 1
        elif entry.take(record, self._options):
            return self._grew(record)
        return ()

    def _part(self, slot: Any, entry: _Entry) -> WindowedValue:
        return _IN_GLOBAL_WINDOW((self._name_group(entry.key), entry.part()))


class _FillWindows(_FillTable):
    """Any windows, with or without keys. Parts are stamped as Beam's own combine stamps them."""

    def __init__(self, options: Options, name_group: Any, stamp: Any, one_by_one: bool) -> None:
        super().__init__(options, name_group)
        self._at_end = stamp == TimestampCombiner.OUTPUT_AT_EOW
        self._pick_time = max if stamp == TimestampCombiner.OUTPUT_AT_LATEST else min
        self._one_by_one = one_by_one

    def process(
        self, element: Any, window: Any = beam.DoFn.WindowParam, at: Any = beam.DoFn.TimestampParam
    ) -> Iterable[WindowedValue]:
        if self._name_group is None:
            key, name, record = None, "", element
        else:
            key, record = element
            name = self._name_group(key)
        if (entry := self._table.get((window, name))) is None:
            entry = self._open((window, name), name, key)
            entry.at = window.max_timestamp() if self._at_end else at
        elif not self._at_end:
            entry.at = self._pick_time(entry.at, at)
        if entry.wait:
            entry.wait -= 1
            return ()
        grew = entry.take(record, self._options)
        if self._one_by_one:
            return self._flush()
        return self._grew(record) if grew else ()

    def _part(self, slot: Any, entry: _Entry) -> WindowedValue:
        window, name = slot
        return WindowedValue((name, entry.part()), entry.at, (window,))
