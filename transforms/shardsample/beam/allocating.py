"""Some sizes need all the groups at once, to share a total, pack units or miss a listed key.

Runners limit the size of one element, so the counts come and the sizes go as one for each group.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any, TypeAlias

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsDict, AsIter
from apache_beam.transforms.window import BoundedWindow, GlobalWindows

from shardsample.beam.call import NAMED, Call
from shardsample.core.draws import derive_seed
from shardsample.design import packing
from shardsample.design.allocations import unlisted_warning
from shardsample.design.design import Design

# A rank is a row's (priority, draw). The smallest in a group serves as its lot.
_Rank: TypeAlias = tuple[float, float]
# A group's tally is (its lot, how many of its rows can be drawn, how many there are).
_Tally: TypeAlias = tuple[_Rank, int, int]


def take_census(rows: beam.PCollection) -> beam.PCollection:
    """Give each group's tally under its name, from its ranked rows."""
    ranks = beam.Map(lambda row: (row[0], row[1:3])).with_output_types(NAMED)
    return rows | "KeyByGroup" >> ranks | "Census" >> beam.CombinePerKey(_Census())


class _Census(beam.CombineFn):
    """This tallies the ranks of one group."""

    def create_accumulator(self) -> _Tally:
        return (math.inf, math.inf), 0, 0

    def add_input(self, tally: _Tally, rank: _Rank) -> _Tally:
        lot, drawable, count = tally
        return min(lot, rank), drawable + (rank[0] < math.inf), count + 1

    def merge_accumulators(self, tallies: Iterable[_Tally]) -> _Tally:
        lots, populations, counts = zip(self.create_accumulator(), *tallies, strict=True)
        return min(lots), sum(populations), sum(counts)

    def extract_output(self, tally: _Tally) -> _Tally:
        return tally


def allocate(census: beam.PCollection, call: Call) -> AsDict:
    """Give a side input of where each group's parts end, but for a split's last part.

    `census` has each group's tally under its name. A sample has one end, which is its size.
    """
    windows = census.windowing.windowfn
    # Even an empty input is too small for some sizes, and only the global window can be empty.
    count = beam.CombineGlobally(beam.combiners.CountCombineFn())
    once = census | "CountGroups" >> count.with_defaults(windows == GlobalWindows())
    # Row ids and units must give the rows that they give on any engine, which knows no windows.
    coder = windows.get_window_coder() if call.seed_alone else None
    step = beam.FlatMap(_allocate, AsIter(census), call.design.of_shard(call.shard), coder)
    return AsDict(once | "Allocate" >> step.with_output_types(NAMED))


def _allocate(
    _: int,
    census: Iterable[tuple[str, Any]],
    design: Design,
    window_coder: beam.coders.Coder | None,
    window: BoundedWindow = beam.DoFn.WindowParam,
) -> Iterator[tuple[str, list[int]]]:
    """Share out one window's sizes, on one worker."""
    if window_coder is not None:  # So that windows of one shape do not all round the same way.
        seed = derive_seed("window", design.seed, window_coder.encode(window))
        design = dataclasses.replace(design, seed=seed)
    groups = list(census)
    each = {name: rows for name, (_, _, rows) in groups}
    allocation = design.counted(sum(each.values()), each.items()).allocation(
        (lot, name, population) for name, (lot, population, _) in groups
    )
    for note in allocation.notes:
        warnings.warn(note, stacklevel=1)
    for name, sizes in allocation.sizes().items():
        yield name, [*accumulate(sizes[:-1] if design.parts else sizes)]


def pack_units(rows: beam.PCollection, design: Design) -> beam.PCollection:
    """Give (part's number, element) for the ranked rows of a split that counts rows."""
    keyed = beam.Map(lambda row: ((row[2], row[0]), 1))  # ((the unit's draw, group name), 1)
    counts = (
        rows
        | "KeyByUnit" >> keyed.with_output_types(beam.typehints.KV[tuple[int, str], int])
        | "CountRows" >> beam.CombinePerKey(sum)
    )
    once = counts | "CountUnits" >> beam.combiners.Count.Globally().without_defaults()
    step = beam.FlatMap(_pack, AsIter(counts), design).with_output_types(tuple[int, int])
    follow = beam.Map(lambda row, parts: (parts[row[2]], row[3]), AsDict(once | "Pack" >> step))
    placed = beam.typehints.Tuple[int, rows.element_type.tuple_types[3]]
    return rows | "FollowUnits" >> follow.with_output_types(placed)


def _pack(count: int, counts: Iterable[Any], design: Design) -> Iterator[tuple[int, int]]:
    """Give (draw, part's number) for each of a window's units, on one worker."""
    packing.check_limits(count, 0)
    numbers: dict[str, int] = {}
    entries = [(draw, numbers.setdefault(name, len(numbers)), n) for (draw, name), n in counts]
    packed = packing.pack(design, packing.UnitCounts(*np.array(entries, np.int64).reshape(-1, 3).T))
    for note in packed.notes:
        warnings.warn(note, stacklevel=1)
    return zip(packed.draws.tolist(), packed.parts.tolist(), strict=True)


def warn_if_unlisted(design: Design, name: str, key: object) -> bool:
    """Warn if the sizes leave out this group, and tell whether they do.

    A caller stops asking after one example, since there may be millions of unlisted groups.
    """
    if is_unlisted := design.size.listed is not None and name not in design.size.listed:
        warnings.warn(unlisted_warning(key), stacklevel=1)
    return is_unlisted


def warn_of_unmatched_keys(named: beam.PCollection, design: Design) -> None:
    """Warn of the listed keys that are in no window. Each element begins with its group's name.

    A stream is left alone, since a group may yet come.
    """
    if design.size.listed and named.is_bounded:
        found = (
            named
            | "ListedGroups" >> beam.ParDo(_Listed(design)).with_output_types(str)
            | "AllWindows" >> beam.WindowInto(GlobalWindows())
        )
        once = named.pipeline | "Once" >> beam.Impulse()
        _ = once | "Unmatched" >> beam.Map(_warn_of_unmatched, AsIter(found), design)


class _Listed(beam.DoFn):
    """This gives the name of each listed group, once for each bundle that has it."""

    def __init__(self, design: Design) -> None:
        self._design = design

    def start_bundle(self) -> None:
        self._met: set[str] = set()

    def process(self, named: Any) -> list[str]:
        if (name := named[0]) in self._met or name not in (self._design.size.listed or ()):
            return []
        self._met.add(name)
        return [name]


def _warn_of_unmatched(_: bytes, found: Iterable[str], design: Design) -> None:
    """Warn of the listed keys whose groups were not found."""
    for note in design.size.unmatched_notes(set(found)):
        warnings.warn(note, stacklevel=1)
