"""Turn the input into partial samples under the names of their groups, and merge those.

In the default window, each bundle fills its own reservoirs, which is much faster than a CombineFn.
In any other, each element is a partial sample, and Beam's combiner lifting gathers them. Each
group's partial samples are then merged in one step or, with fanout, in two.
"""

import copy
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import reduce
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from shardsample.beam.call import NAMED
from shardsample.beam.keys import KeyCoder
from shardsample.core.checks import check_count
from shardsample.core.draws import UNSEEDED
from shardsample.core.reservoir import Reservoir
from shardsample.design.reservoirs import AnyReservoir, Filler, Intake

# A partial sample is (group name, one of its keys as bytes, contents). The contents are a
# reservoir, or a list of records that none has seen yet.
Partial: TypeAlias = tuple[str, bytes, AnyReservoir | list[Any]]
# One bundle may hold this much, by an estimate: the encoded size of every so many records, plus
# Python's own overhead for each record and each reservoir.
MAX_BYTES = 256 << 20
_MEASURE_EVERY = 32
_RECORD_BYTES = 50
_RESERVOIR_BYTES = 450
_SIZER = beam.coders.FastPrimitivesCoder()
_FEW = 8  # So few records go as a list, which Beam encodes far faster than a reservoir.
# Beam handles None faster than an empty tuple, but warns if it reads "return None" in the source.
_NO_OUTPUT = None
_IN_GLOBAL_WINDOW = GlobalWindows.windowed_value(None).with_value
Fanout: TypeAlias = int | Callable[[Any], int] | None
# An accumulator is a partial sample that is open to more, or None until it has had the first.
_Group: TypeAlias = tuple[str, bytes, Intake] | None


def fill(pcoll: beam.PCollection, filler: Filler, keys: KeyCoder | None) -> beam.PCollection:
    """Give partial samples of records or, given `keys`, of (key, record) pairs."""
    if not pcoll.windowing.is_default():
        step = beam.Map(_alone, keys)
    else:
        step = beam.ParDo(_FillOne(filler) if keys is None else _FillKeys(filler, keys))
    return pcoll | "Fill" >> step.with_output_types(NAMED)


def _alone(element: Any, keys: KeyCoder | None) -> tuple[str, Any]:
    """Make one element a partial sample of its own."""
    if keys is None:
        return "", ("", b"", [element])
    name, key = keys.label(element[0])
    return name, (name, key, [element[1]])


class _FillOne(beam.DoFn):
    """This fills one reservoir in each bundle, for a sample that has no groups."""

    def __init__(self, filler: Filler) -> None:
        self._filler = filler

    def start_bundle(self) -> None:
        # Made here, so that a bundle that is retried starts from nothing.
        self._intake = Intake(self._filler.reservoir())

    def process(self, record: Any) -> Any:
        intake = self._intake
        if intake.wait:
            intake.wait -= 1
        else:
            intake.take(record, self._filler)
        return _NO_OUTPUT

    def finish_bundle(self) -> Iterator[WindowedValue]:
        reservoir = self._intake.read()
        del self._intake
        if reservoir.seen:
            yield _IN_GLOBAL_WINDOW(("", ("", b"", reservoir)))


class _FillKeys(beam.DoFn):
    """This keeps a reservoir for each group, and hands them all on when they pass `MAX_BYTES`."""

    def __init__(self, filler: Filler, keys: KeyCoder) -> None:
        self._filler, self._keys = filler, keys

    def start_bundle(self) -> None:
        self._by_name: dict[str, tuple[object, Intake]] = {}
        self._by_key: dict[object, Intake] = {}  # So that a key is named only once.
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

    def _find(self, key: object) -> Intake:
        """Give the intake of a key's group, and make one if the group is new."""
        if (name := self._keys.name(key)) not in self._by_name:
            self._by_name[name] = key, (intake := Intake(self._filler.reservoir(0, name)))
            self._bytes += _RESERVOIR_BYTES + len(name)
            with suppress(TypeError):  # A key that cannot be hashed is named every time.
                self._by_key[key] = intake
        return self._by_name[name][1]

    def finish_bundle(self) -> Iterator[WindowedValue]:
        groups = self._by_name
        self.start_bundle()
        while groups:
            name, (key, intake) = groups.popitem()
            reservoir = intake.read()
            few = type(reservoir) is Reservoir and reservoir.seen <= min(reservoir.k, _FEW)
            contents = reservoir.sample() if few else reservoir
            yield _IN_GLOBAL_WINDOW((name, (name, self._keys.encode(key), contents)))


class Merge(beam.CombineFn):
    """This makes one partial sample from many, or None for a pane that has none."""

    def __init__(self, filler: Filler) -> None:
        super().__init__()
        self._filler = filler

    def create_accumulator(self) -> _Group:
        return None

    def add_input(self, group: _Group, partial: Partial) -> _Group:
        name, key, contents = partial
        group = group or (name, key, Intake(self._filler.reservoir(0, name)))
        _, _, intake = group
        if not isinstance(contents, list):
            intake.open().merge(contents)  # type: ignore[arg-type]  # One filler made both.
            return group
        for record in contents:
            if intake.wait:
                intake.wait -= 1
            else:
                intake.take(record, self._filler)
        return group

    def merge_accumulators(self, groups: Iterable[_Group]) -> _Group:
        rest = filter(None, groups)
        first = next(rest, None)
        return reduce(self.add_input, ((name, key, i.read()) for name, key, i in rest), first)

    def extract_output(self, group: _Group) -> Partial | None:
        if group is None:
            return None
        name, key, intake = group
        return name, key, intake.read()


def merge(partials: beam.PCollection, filler: Filler, label: str = "Merge") -> beam.PCollection:
    """Give one partial sample for each key and pane."""
    if not partials.windowing.is_default():
        return partials | label >> beam.CombinePerKey(Merge(filler))
    # These were combined in their bundle. Lifting would hold them all again, in a table of its own.
    step = beam.Map(_merge_group, Merge(filler)).with_output_types(partials.element_type)
    return partials | f"GroupFor{label}" >> beam.GroupByKey() | label >> step


def _merge_group(group: tuple[Any, Any], merger: Merge) -> tuple[Any, Any]:
    """Merge the partial samples that a shuffle has brought to one key."""
    return group[0], merger.apply(group[1])


def check_fanout(fanout: Fanout) -> Fanout:
    """Refuse a fanout that is not None, a function or a count."""
    return fanout if fanout is None or callable(fanout) else check_count(fanout, "fanout")


def premerge(partials: beam.PCollection, filler: Filler, fanout: Fanout) -> beam.PCollection:
    """Leave at most `fanout` partial samples for each group and pane.

    If `fanout` is a function, it is given the key's bytes. Beam's own fanout assigns windows again,
    which forgets allowed lateness and, in older releases, rules out sliding windows.
    """
    windowing = partials.windowing
    counts = re.findall(r"element_count: (\d+)", str(windowing.triggerfn.to_runner_api(None)))
    # Sessions, and a trigger that counts, must see all the elements of a group in one place.
    if not fanout or windowing.windowfn.is_merging() or set(counts) - {"1"}:
        return partials
    spread = partials | "Spread" >> beam.ParDo(_Spread(fanout))
    spread.element_type = beam.typehints.KV[tuple[str, int], Any]
    # If both steps accumulated, the second would count each record once per pane of the first.
    # Beam's own fanout sets the windowing in the same way, since it has no transform for that.
    spread._windowing = copy.copy(windowing)
    spread._windowing.accumulation_mode = AccumulationMode.DISCARDING
    gather = beam.FlatMap(_gather).with_output_types(NAMED)
    gathered = merge(spread, filler, "Premerge") | "Gather" >> gather
    gathered._windowing = windowing
    return gathered


class _Spread(beam.DoFn):
    """This keys each partial sample by its group, and by one of that group's `fanout` ways."""

    def __init__(self, fanout: int | Callable[[bytes], int]) -> None:
        self._fanout = fanout

    def start_bundle(self) -> None:
        self._way = UNSEEDED.getrandbits(63)  # One for the bundle, so that lifting still pays.

    def process(self, named: tuple[str, Any]) -> Iterator[Any]:
        name, partial = named
        ways = self._fanout(partial[1]) if callable(self._fanout) else self._fanout
        yield (name, self._way % max(check_count(ways, "fanout"), 1)), partial


def _gather(merged: Any) -> Iterator[Any]:
    """Key a merged partial sample by its group alone, unless its pane was empty."""
    if (partial := merged[1]) is not None:
        yield partial[0], partial
