"""Give each element its group and its priority, and thin out those that cannot be chosen.

A *row* here is (group name, priority, draw, element). Rows rank by priority and then by draw.
Weight 0 gives an infinite priority. With `cost`, the last item is (cost, element).
"""

import math
import reprlib
import warnings
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam import typehints

from shardsample.beam.keys import KeyCoder
from shardsample.beam.numbering import number
from shardsample.core import priorities
from shardsample.core.draws import UNSEEDED
from shardsample.design.allocations import unlisted_warning
from shardsample.design.budgets import bad_cost
from shardsample.design.design import Design
from shardsample.design.parts import UNIT_IN_TWO_GROUPS
from shardsample.tallies.buckets import Cutoff

MAX_CUTOFFS = 100_000
_SHUFFLE_BITS = 14


def rank(pcoll: beam.PCollection, design: Design, by: Any, prunes: bool) -> beam.PCollection:
    """A row for each element. `prunes` does the work of `prune` as well, in half the time."""
    element = pcoll.element_type or typehints.Any
    carried = typehints.Tuple[float, element] if design.measure.is_cost else element
    row_type = typehints.Tuple[str, float, int, carried]
    if numbered := design.seed is not None and not design.draws.by_id:
        pcoll = number(pcoll)
    ranker = _Ranker(design, by, numbered)
    step = beam.ParDo(_Prune(design, ranker)) if prunes else beam.Map(ranker.row)
    return pcoll | "Rank" >> step.with_output_types(row_type)


class _Ranker:
    def __init__(self, design: Design, by: Any, numbered: bool) -> None:
        self._design, self._by, self._numbered = design, by, numbered
        self._keys = KeyCoder(typehints.Any)
        self._may_warn = design.size.listed is not None

    # Asking for the window makes Beam call this once for each, so that sliding ones draw apart.
    def row(self, element: Any, window: Any = beam.DoFn.WindowParam) -> Any:
        design = self._design
        if design.seed is None:
            draw = UNSEEDED.getrandbits(64) - 2**63
        elif self._numbered:
            draw, element = priorities.id_draw(design.seed, element[0]), element[1]
        else:
            draw = draw_by_id(element, design)
        group = ""
        if self._by is not None:
            group = self._keys.label(key := self._by(element))[0]
            # One example is enough: there may be millions of unlisted groups.
            if self._may_warn and design.size.is_unlisted(group):
                self._may_warn = False
                warnings.warn(unlisted_warning(key), stacklevel=1)
        weight = (
            1.0
            if not design.measure.is_weight
            else priorities.check_weight(design.measure.function(element))
        )
        if design.measure.is_cost:
            element = _checked_cost(design.measure.function(element), element), element
        return group, priorities.priority(draw, weight) if weight else math.inf, draw, element


def draw_by_id(element: Any, design: Any) -> int:
    """The hash of an element's row id or unit, under the seed."""
    if (value := design.draws.function(element)) is None:
        raise ValueError(design.draws.null_rule)
    return priorities.id_draw(design.seed, value, design.draws.by_unit)


def _checked_cost(cost: Any, element: Any) -> float:
    try:
        return priorities.check_weight(cost)
    except priorities.BadWeightError:
        brief = reprlib.Repr()
        brief.maxother = brief.maxdict = brief.maxtuple = 200
        raise ValueError(f"element {brief.repr(element)}: {bad_cost(cost)}") from None


def prune(rows: beam.PCollection, design: Design) -> beam.PCollection:
    """Drop the rows of weight 0, and those that enough others in their bundle have beaten."""
    return rows | "Prune" >> beam.ParDo(_Prune(design)).with_output_types(rows.element_type)


class _Prune(beam.DoFn):
    def __init__(self, design: Design, ranker: _Ranker | None = None) -> None:
        self._design, self._ranker = design, ranker

    def start_bundle(self) -> None:
        self._cutoffs: dict[Any, Cutoff] = {}

    def process(self, row: Any, window: Any = beam.DoFn.WindowParam) -> list[Any]:
        if self._ranker is not None:
            row = self._ranker.row(row)
        if row[1] == math.inf:
            return []
        if (cutoff := self._cutoffs.get((window, row[0]))) is None:
            if len(self._cutoffs) == MAX_CUTOFFS:
                self._cutoffs.clear()  # Forgetting lets more through, and changes no result.
            cutoff = Cutoff(self._design.size.capacity(row[0]))
            self._cutoffs[window, row[0]] = cutoff
        return [row] if cutoff.admits(row[1]) else []


def materialize(rows: beam.PCollection) -> beam.PCollection:
    """The same rows after a shuffle, so that every later step sees the very same ones.

    Without it, a step that runs twice would draw afresh, and a late element of a stream could be
    chosen without having been counted. `Reshuffle` lets late elements through.
    """
    return (
        rows
        | "Scatter" >> beam.Map(_scatter).with_output_types(typehints.KV[int, rows.element_type])
        | "Materialize" >> beam.GroupByKey()
        | "Ungroup" >> beam.FlatMapTuple(lambda _, some: some).with_output_types(rows.element_type)
    )


def _scatter(row: Any) -> Any:
    return UNSEEDED.getrandbits(_SHUFFLE_BITS), row


def units(rows: beam.PCollection, unit: Any) -> beam.PCollection:
    """One row for each unit, whose element is its draw. No element is shuffled."""
    unit_row = typehints.Tuple[str, float, int, int]
    return (
        rows
        | "KeyByUnit" >> beam.Map(_by_unit, unit).with_output_types(typehints.KV[str, Any])
        | "Distinct" >> beam.CombinePerKey(beam.combiners.ToSetCombineFn())
        | "OneGroup" >> beam.FlatMapTuple(_in_one_group).with_output_types(unit_row)
    )


def _by_unit(row: Any, unit: Any) -> Any:
    name = ", ".join(repr(part)[1:] for part in priorities.id_parts(unit(row[3])))
    return name, (*row[:3], row[2])


def _in_one_group(name: str, rows: Any) -> Iterator[Any]:
    if len({row[0] for row in rows}) > 1:
        raise ValueError(f"{UNIT_IN_TWO_GROUPS} (one such unit is {name})")
    yield min(rows)
