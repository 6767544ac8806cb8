"""Turn the input into partial samples, keyed by the name of their group.

In the default window, each bundle fills its own reservoirs, which is much faster than a CombineFn.
In any other, each element is a partial sample, and Beam's combiner lifting gathers them.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import repeat
from operator import length_hint
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from shardsample.beam.keys import KeyCoder
from shardsample.core.reservoir import Reservoir
from shardsample.design.reservoirs import AnyReservoir, Filler, Intake

# (group name, one of its keys as bytes, a reservoir or a list of records that none has seen yet)
Partial: TypeAlias = tuple[str, bytes, AnyReservoir | list[Any]]
PARTIALS = beam.typehints.KV[str, Any]

# What one bundle may hold, by an estimate: the encoded size of every so many records, plus Python's
# own overhead for each record and each reservoir.
MAX_BYTES = 256 << 20
_MEASURE_EVERY = 32
_RECORD_BYTES = 50
_RESERVOIR_BYTES = 450
_SIZER = beam.coders.FastPrimitivesCoder()
_FEW = 8  # So few records go as a list, which Beam encodes far faster than a reservoir.
# Beam handles None faster than an empty tuple, but warns if it reads "return None" in the source.
_NO_OUTPUT = None
_IN_GLOBAL_WINDOW = GlobalWindows.windowed_value(None).with_value


def fill(pcoll: beam.PCollection, filler: Filler, keys: KeyCoder | None) -> beam.PCollection:
    """Partial samples of records or, given `keys`, of (key, record) pairs."""
    if not pcoll.windowing.is_default():
        step = beam.Map(_alone, keys)
    else:
        step = beam.ParDo(_FillOne(filler) if keys is None else _FillKeys(filler, keys))
    return pcoll | "Fill" >> step.with_output_types(PARTIALS)


def _alone(element: Any, keys: Any) -> Any:
    if keys is None:
        return "", ("", b"", [element])
    name, key = keys.label(element[0])
    return name, (name, key, [element[1]])


class _FillOne(beam.DoFn):
    def __init__(self, filler: Filler) -> None:
        self._filler = filler

    def start_bundle(self) -> None:
        # Made here, so that a bundle that is retried starts from nothing.
        self._intake = Intake(self._filler.reservoir())
        self._waits = repeat(None, 0)

    def process(self, record: Any) -> Any:
        for _ in self._waits:  # Counts the wait down in C, which is quicker than `-= 1`.
            return _NO_OUTPUT
        intake = self._intake
        intake.take(record, self._filler)
        if intake.wait:
            self._waits = repeat(None, intake.wait)
        return _NO_OUTPUT

    def finish_bundle(self) -> Iterator[Any]:
        self._intake.wait = length_hint(self._waits)
        reservoir = self._intake.read()
        del self._intake, self._waits
        if reservoir.seen:
            yield _IN_GLOBAL_WINDOW(("", ("", b"", reservoir)))


class _FillKeys(beam.DoFn):
    """Keeps a reservoir for each group, and hands them all on when they pass `MAX_BYTES`."""

    def __init__(self, filler: Filler, keys: KeyCoder) -> None:
        self._filler, self._keys = filler, keys

    def start_bundle(self) -> None:
        self._by_name: dict[str, tuple[Any, Intake]] = {}
        self._by_key: dict[Any, Intake] = {}  # So that a key is named only once.
        self._held = self._bytes = 0

    def process(self, pair: Any) -> Iterable[Any] | None:
        key, record = pair
        try:
            intake = self._by_key[key]
        except (KeyError, TypeError):
            intake = self._find(key)
        if intake.wait:
            intake.wait -= 1
        elif intake.take(record, self._filler):
            if self._held % _MEASURE_EVERY == 0:
                self._bytes += _MEASURE_EVERY * (_RECORD_BYTES + _SIZER.estimate_size(record))
            self._held += 1
            if self._bytes > MAX_BYTES:
                return self.finish_bundle()
        return _NO_OUTPUT

    def _find(self, key: Any) -> Intake:
        if (name := self._keys.name(key)) not in self._by_name:
            self._by_name[name] = key, (intake := Intake(self._filler.reservoir(0, name)))
            self._bytes += _RESERVOIR_BYTES + len(name)
            with suppress(TypeError):  # A key that cannot be hashed is named every time.
                self._by_key[key] = intake
        return self._by_name[name][1]

    def finish_bundle(self) -> Iterator[Any]:
        groups = self._by_name
        self.start_bundle()
        while groups:
            name, (key, intake) = groups.popitem()
            reservoir = intake.read()
            few = type(reservoir) is Reservoir and reservoir.seen <= min(reservoir.k, _FEW)
            contents = reservoir.sample() if few else reservoir
            yield _IN_GLOBAL_WINDOW((name, (name, self._keys.encode(key), contents)))
