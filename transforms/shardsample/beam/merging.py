"""Merge the partial samples of each group, in one step or, with fanout, in two."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms.trigger import AccumulationMode

from shardsample.beam.bundles import PARTIALS, Partial
from shardsample.core.checks import check_count
from shardsample.core.draws import UNSEEDED
from shardsample.design.reservoirs import Filler, Intake

Fanout: TypeAlias = int | Callable[[Any], int] | None
# Like a partial sample, but open to more. It is None until the first one tells it its group.
_Group: TypeAlias = tuple[str, bytes, Intake] | None


class Merge(beam.CombineFn):
    """One partial sample from many, or None for a pane that has none."""

    def __init__(self, filler: Filler) -> None:
        super().__init__()
        self._filler = filler

    def create_accumulator(self) -> _Group:
        return None

    def add_input(self, group: _Group, partial: Partial) -> _Group:
        name, key, contents = partial
        group = group or (name, key, Intake(self._filler.reservoir(0, name)))
        intake: Any = group[2]
        if not isinstance(contents, list):
            intake.open().merge(contents)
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
        return group and (group[0], group[1], group[2].read())


def merge(partials: beam.PCollection, filler: Filler, label: str = "Merge") -> beam.PCollection:
    """One partial sample for each key and pane."""
    if not partials.windowing.is_default():
        return partials | label >> beam.CombinePerKey(Merge(filler))
    # These were combined in their bundle. Lifting would hold them all again, in a table of its own.
    step = beam.Map(_merge_group, Merge(filler)).with_output_types(partials.element_type)
    return partials | f"GroupFor{label}" >> beam.GroupByKey() | label >> step


def _merge_group(group: Any, merger: Any) -> Any:
    return group[0], merger.apply(group[1])


def check_fanout(fanout: Fanout) -> Fanout:
    return fanout if fanout is None or callable(fanout) else check_count(fanout, "fanout")


def premerge(partials: beam.PCollection, filler: Filler, fanout: Fanout) -> beam.PCollection:
    """At most `fanout` partial samples for each group and pane. A function gets the key's bytes.

    Beam's own fanout assigns windows again, which forgets allowed lateness and, in older releases,
    rules out sliding windows.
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
    gather = beam.FlatMap(_gather).with_output_types(PARTIALS)
    gathered = merge(spread, filler, "Premerge") | "Gather" >> gather
    gathered._windowing = windowing
    return gathered


class _Spread(beam.DoFn):
    def __init__(self, fanout: Any) -> None:
        self._fanout = fanout

    def start_bundle(self) -> None:
        self._way = UNSEEDED.getrandbits(63)  # One for the bundle, so that lifting still pays.

    def process(self, named: Any) -> Iterator[Any]:
        name, partial = named
        ways = self._fanout(partial[1]) if callable(self._fanout) else self._fanout
        yield (name, self._way % max(check_count(ways, "fanout"), 1)), partial


def _gather(merged: Any) -> Iterator[Any]:
    if (partial := merged[1]) is not None:
        yield partial[0], partial
