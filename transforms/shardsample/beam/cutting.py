"""From elements to the parts of a split. A sample is a split's first part."""

import warnings
from bisect import bisect_right
from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam import typehints
from apache_beam.utils.windowed_value import WindowedValue

from shardsample.beam import dealing, ranking, spending
from shardsample.beam.allocating import allocate, warn_of_unmatched_keys
from shardsample.beam.call import Call, Field, getter
from shardsample.beam.windows import with_own_side_inputs
from shardsample.design.design import Design

_UNITS_OF_A_STREAM = (
    "without a seed, the units are ranked afresh whenever this pipeline is built, so after an "
    "update or a restart they fall in other parts; give seed=, and stable=True if a unit must keep "
    "its part in every window"
)


def cut(pcoll: beam.PCollection, call: Call, by: Field) -> list[beam.PCollection]:
    """The parts of a split, or the one part that is a sample."""
    element = pcoll.element_type or typehints.Any
    design = call.design_for(element)
    count = len(design.parts.names) if design.parts else 1
    if design.stable:
        step = beam.FlatMap(_tag_by_hash, design, design.stable_cuts(), count)
    else:
        pcoll = _place(with_own_side_inputs(pcoll), call, getter("by", by, element), count)
        step = beam.FlatMap(_tag, count)
    tags = [str(number) for number in range(count)]
    tagged = pcoll | "Part" >> step.with_outputs(*tags)
    for tag in tags:
        tagged[tag].element_type = element
    return [tagged[tag] for tag in tags]


def _place(pcoll: beam.PCollection, call: Call, by: Any, count: int) -> beam.PCollection:
    """(part's number, element), for parts of exact sizes."""
    design = call.design_for(None)
    if design.draws.by_unit:
        if design.seed is None and not pcoll.is_bounded:
            warnings.warn(_UNITS_OF_A_STREAM, stacklevel=1)
        design = design.seeded()  # All the rows of a unit need the same draw.
    shuffles = design.seed is None or not pcoll.is_bounded
    counts_first = design.size.needs_populations
    prunes = design.parts is None and not design.draws.by_unit
    # Every row is counted before any is pruned, and pruning spares the shuffle most of them.
    # But on a stream the shuffle must come first, since it decides which rows are late.
    prunes_later = prunes and (counts_first or bool(design.size.listed) or design.measure.is_cost)
    shuffles_later = shuffles and prunes_later and (pcoll.is_bounded or not counts_first)

    rows = ranking.rank(pcoll, design, by, prunes and not prunes_later)
    if shuffles and not shuffles_later:
        rows = ranking.materialize(rows)
    warn_of_unmatched_keys(rows, design)
    units = ranking.units(rows, design.draws.function) if design.draws.by_unit else None
    ends: Any = partial(_fixed_end, design)
    if counts_first:
        ends = allocate(dealing.census(units or rows), call)
    if prunes_later:
        rows = (ranking if not design.measure.is_cost else spending).prune(rows, design)
    if shuffles_later:
        rows = ranking.materialize(rows)

    if design.measure.is_cost:
        return spending.spend(rows, design, by)
    return dealing.deal(rows, dealing.find_edges(units or rows, ends), count, units)


def _fixed_end(design: Design, group: str) -> list[int]:
    return [design.size.capacity(group)]


def _tag(placed: Any, count: int, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    part, element = placed
    if part < count:
        stamped = WindowedValue(element, window.max_timestamp(), (window,))
        yield beam.pvalue.TaggedOutput(str(part), stamped)


def _tag_by_hash(element: Any, design: Any, cuts: Any, count: int) -> Iterator[Any]:
    if (part := bisect_right(cuts, ranking.draw_by_id(element, design))) < count:
        yield beam.pvalue.TaggedOutput(str(part), element)
