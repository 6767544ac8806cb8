"""Spend each group's budget on its rows, in the order of their ranks, until one does not fit.

Costs are added up in buckets, to find the one in which the budget runs out, and one worker walks
through that bucket's ranks. But a sum of fractions depends on the order of its terms, so if a group
has any, the worker walks from the start, as every other engine does. It never holds an element.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam import typehints
from apache_beam.pvalue import AsDict

from shardsample.beam.ranking import MAX_CUTOFFS
from shardsample.core.priorities import REPEATED_ID
from shardsample.design import budgets
from shardsample.design.design import Design
from shardsample.tallies.buckets import bucket

_NAMED = typehints.KV[str, Any]
_RANK = np.dtype([("priority", float), ("draw", np.int64), ("cost", float)])
_NO_STOP = (math.inf, 0)  # This rank is after that of every row.
_SLACK = 1 + 2**-20  # Sums of up to 2^32 floats, in any two orders, differ by less than this.


def prune(rows: beam.PCollection, design: Design) -> beam.PCollection:
    """Drop the rows that come after others in their bundle have passed the budget."""
    pruned = rows | "Prune" >> beam.ParDo(_Prune(design)).with_outputs("dear")
    pruned.dear.element_type = int
    dear = pruned.dear | "CountTooDear" >> beam.CombineGlobally(sum).without_defaults()
    _ = dear | "TooDear" >> beam.Map(
        lambda n: warnings.warn(budgets.too_dear_note(n), stacklevel=1)
    )
    pruned[None].element_type = rows.element_type
    return pruned[None]


class _Prune(beam.DoFn):
    def __init__(self, design: Design) -> None:
        self._design = design

    def start_bundle(self) -> None:
        self._cutoffs: dict[Any, _Cutoff] = {}

    def process(self, row: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        name, priority, _, (cost, _) = row
        if not self._design.size.capacity(name):  # Its budget is 0, or the sizes do not list it.
            return
        if (cutoff := self._cutoffs.get((window, name))) is None:
            if len(self._cutoffs) == MAX_CUTOFFS:
                self._cutoffs.clear()  # Forgetting lets more through, and changes no result.
            cutoff = self._cutoffs[window, name] = _Cutoff(self._design.size.capacity(name))
        if cost > cutoff.budget:
            yield beam.pvalue.TaggedOutput("dear", 1)
        if cutoff.admits(priority, cost):
            yield row


class _Cutoff:
    """Tells which rows of a stream can still be in the run, or end it."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._costs: dict[int, float] = {}
        self._room: float = budget  # How much more to admit before the last bucket is found again.
        self._last = math.inf

    def admits(self, priority: float, cost: float) -> bool:
        if (place := bucket(priority)) > self._last:
            return False
        self._costs[place] = self._costs.get(place, 0.0) + cost
        self._room -= cost
        if self._room < 0:
            self._last, self._room = _runs_out(self._costs, self.budget * _SLACK), self.budget
            self._costs = {b: total for b, total in self._costs.items() if b <= self._last}
        return True


def _runs_out(costs: Mapping[int, float], budget: float) -> float:
    """The first bucket by whose end the budget is passed, or infinity."""
    buckets = sorted(costs)
    totals = zip(buckets, accumulate(costs[place] for place in buckets), strict=True)
    return next((place for place, total in totals if total > budget), math.inf)


def spend(rows: beam.PCollection, design: Design, by: Any) -> beam.PCollection:
    """(0, element) for the rows that fit, as `deal` gives for the first part."""
    keyed = beam.Map(lambda row: ((row[0], bucket(row[1])), (row[3][0], row[3][0].is_integer())))
    by_group = beam.MapTuple(lambda place, total: (place[0], (place[1], *total)))
    spans = AsDict(
        rows
        | "KeyByBucket" >> keyed.with_output_types(typehints.KV[tuple[str, int], Any])
        | "AddBuckets" >> beam.CombinePerKey(_add)
        | "Regroup" >> by_group.with_output_types(_NAMED)
        | "GroupCosts" >> beam.GroupByKey()
        | "FindSpans" >> beam.Map(_span, design).with_output_types(_NAMED)
    )
    stops = AsDict(
        rows
        | "InSpans" >> beam.FlatMap(_in_span, spans).with_output_types(_NAMED)
        | "GroupSpans" >> beam.GroupByKey()
        | "Walk" >> beam.FlatMap(_walk, spans, design).with_output_types(_NAMED)
    )
    placed = typehints.Tuple[int, rows.element_type.tuple_types[3].tuple_types[1]]
    return rows | "Spend" >> beam.ParDo(_Spend(design, by), spans, stops).with_output_types(placed)


def _add(totals: Iterable[Any]) -> Any:
    """(a total cost, whether all of its terms are whole numbers)"""
    total, all_whole = 0.0, True
    for cost, whole in totals:
        total, all_whole = total + cost, all_whole and whole
    return total, all_whole


def _span(group: Any, design: Any) -> Any:
    """(the first bucket to walk through, the last, the cost before the first, the whole cost)"""
    name, buckets = group[0], list(group[1])
    costs, budget = {place: cost for place, cost, _ in buckets}, design.size.capacity(name)
    if budget >= 2**53 or not all(whole for _, _, whole in buckets):
        return name, (-math.inf, _runs_out(costs, budget * _SLACK), 0.0, sum(costs.values()))
    last = _runs_out(costs, budget)
    before = sum(cost for place, cost in costs.items() if place < last)
    return name, (last, last, before, sum(costs.values()))


def _in_span(row: Any, spans: Any) -> Iterator[Any]:
    name, priority, draw, (cost, _) = row
    first, last, *_ = spans[name]
    if first <= bucket(priority) <= last:
        yield name, (priority, draw, cost)


def _walk(group: Any, spans: Any, design: Any) -> Iterator[Any]:
    """The rank of the first row that does not fit, if there is one, and what is spent before it."""
    name, ranks = group[0], np.sort(np.fromiter(group[1], _RANK))
    if (ranks["draw"][1:] == ranks["draw"][:-1]).any():
        warnings.warn(REPEATED_ID, stacklevel=1)
    spent, budget = spans[name][2], design.size.capacity(name)
    for priority, draw, cost in map(np.void.item, ranks):
        if spent + cost > budget:
            yield name, ((priority, draw), spent)
            return
        spent += cost


class _Spend(beam.DoFn):
    """Keeps the rows before each group's stop, and warns of a few budgets that are not spent."""

    def __init__(self, design: Design, by: Any) -> None:
        self._design, self._by = design, by
        self._named: set[str] = set()  # The groups that this worker has warned of.

    def process(self, row: Any, spans: Any, stops: Any) -> Iterator[Any]:
        name, priority, draw, (_, element) = row
        stop, spent = stops.get(name) or (_NO_STOP, spans[name][3])
        if (priority, draw) < stop:
            yield 0, element
        if name not in self._named and len(self._named) < budgets.MOST_NAMED:
            budget = self._design.size.capacity(name)
            if budget - spent > budgets.UNSPENT * budget:
                self._named.add(name)
                key = [self._by(element)] if self._by else []
                note = budgets.unspent_note(spent, budget, key, ran_out=stop == _NO_STOP)
                warnings.warn(note, stacklevel=1)
