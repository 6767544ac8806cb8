"""What needs all the groups at once: sharing a total among them, and missing a listed one.

Runners limit the size of one element, so the counts come and the sizes go as one for each group.
"""

import dataclasses
import warnings
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsDict, AsIter
from apache_beam.transforms.window import GlobalWindows

from shardsample.beam.call import Call
from shardsample.core.draws import derive_seed
from shardsample.design.design import Design


def allocate(census: beam.PCollection, call: Call) -> AsDict:
    """A side input of where each group's parts end, but for a split's last. A sample has one.

    `census` has (name, (lot, how many rows can be drawn, how many there are)) for each group.
    """
    windows = census.windowing.windowfn
    # Even an empty input is too small for some sizes, and only the global window can be empty.
    count = beam.CombineGlobally(beam.combiners.CountCombineFn())
    once = census | "CountGroups" >> count.with_defaults(windows == GlobalWindows())
    # Row ids and units must give the rows that they give on any engine, which knows no windows.
    coder = windows.get_window_coder() if call.seed_alone else None
    step = beam.FlatMap(_allocate, AsIter(census), call.design, coder)
    return AsDict(once | "Allocate" >> step.with_output_types(beam.typehints.KV[str, Any]))


def _allocate(
    _: int, census: Any, design: Any, window_coder: Any, window: Any = beam.DoFn.WindowParam
) -> Iterator[Any]:
    if window_coder is not None:  # So that windows of one shape do not all round the same way.
        seed = derive_seed("window", design.seed, window_coder.encode(window))
        design = dataclasses.replace(design, seed=seed)
    groups = list(census)
    allocation = design.counted(sum(rows for _, (_, _, rows) in groups)).allocation(
        (lot, name, population) for name, (lot, population, _) in groups
    )
    for note in allocation.notes:
        warnings.warn(note, stacklevel=1)
    for name, sizes in allocation.sizes().items():
        yield name, [*accumulate(sizes[:-1] if design.parts else sizes)]


def warn_of_unmatched_keys(named: beam.PCollection, design: Design) -> None:
    """Of the listed keys that are in no window. Each element begins with its group's name.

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
    def __init__(self, design: Design) -> None:
        self._design = design

    def start_bundle(self) -> None:
        self._met: set[str] = set()

    def process(self, named: Any) -> list[str]:
        if (name := named[0]) in self._met or name not in (self._design.size.listed or ()):
            return []
        self._met.add(name)
        return [name]


def _warn_of_unmatched(_: bytes, found: Any, design: Any) -> None:
    for note in design.size.unmatched_notes(set(found)):
        warnings.warn(note, stacklevel=1)
