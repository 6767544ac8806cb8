"""Place each ranked row in its part, without bringing the rows together.

With counts, `deal` gives the first part each group's smallest priorities, and so on. With costs,
`spend` takes each group's rows in the order of their ranks, until one does not fit its budget.

Both first tally the rows in buckets of priorities, and only those tallies come together. They tell
in which buckets the parts end. A row in any other bucket knows its part from that, and each of
those few buckets is then sorted out on a worker of its own.
"""

import math
import warnings
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any, TypeAlias

import apache_beam as beam
import numpy as np
from apache_beam import typehints
from apache_beam.pvalue import AsDict

from shardsample.beam.call import NAMED, Getter
from shardsample.beam.ranking import Row
from shardsample.core.priorities import REPEATED_ID
from shardsample.design import budgets
from shardsample.design.design import Design
from shardsample.tallies.buckets import FINE, SLACK, Edges, bucket, runs_out

# A bucket in which parts end is (group name, bucket, its first part, the ends within it).
_Edge: TypeAlias = tuple[str, int, int, tuple[int, ...]]
# A tally of costs is (their total, whether each of them is a whole number).
_Total: TypeAlias = tuple[float, bool]
# The buckets to walk through are (the first, the last, the cost before them, the group's cost).
# Either bucket may be infinite.
_Span: TypeAlias = tuple[int | float, int | float, int | float, float]
# A run stops at ((priority, draw) of the first row that does not fit, what is spent before it).
_Stop: TypeAlias = tuple[tuple[float, int], int | float]

_RANK = np.dtype([("priority", float), ("draw", np.int64), ("cost", float)])
_NO_STOP = (math.inf, 0)  # This rank is after that of every row.


def find_edges(rows: beam.PCollection, design: Design, ends: AsDict | None) -> AsDict:
    """Give a side input of each group's `Edges`. Without `ends`, a group gets its capacity."""
    keyed = beam.Map(lambda row: ((row[0], bucket(row[1])), 1))  # ((group name, bucket), 1)
    by_group = beam.MapTuple(lambda place, count: (place[0], (place[1], count)))
    return AsDict(
        rows
        | "KeyByBucket" >> keyed.with_output_types(typehints.KV[tuple[str, int], int])
        | "CountBuckets" >> beam.combiners.Count.PerKey()
        | "Regroup" >> by_group.with_output_types(typehints.KV[str, tuple[int, int]])
        | "GroupCounts" >> beam.GroupByKey()
        | "FindEdges" >> beam.Map(_edges, design, ends).with_output_types(NAMED)
    )


def _edges(
    group: tuple[str, Iterable[tuple[int, int]]], design: Design, ends: dict[str, list[int]] | None
) -> tuple[str, Edges]:
    """Find one group's edges from the count in each of its buckets."""
    name, counts = group
    return name, Edges(dict(counts), [design.size.capacity(name)] if ends is None else ends[name])


def deal(
    rows: beam.PCollection, edges: AsDict, count: int, units: beam.PCollection | None
) -> beam.PCollection:
    """Give (part's number, element) for the first `count` parts, and perhaps for a few more.

    With `units`, the edges are theirs, and each row follows its unit.
    """
    clear, edge = _locate(rows, edges, count, "Locate")
    ranked = edge if units is None else _locate(units, edges, 0, "LocateUnits")[1]
    dealt = ranked | "GroupEdges" >> beam.GroupByKey() | "DealEdges" >> beam.FlatMap(_deal_bucket)
    if units is not None:
        dealt.element_type = typehints.Tuple[int, int]
        dealt = edge | "FollowUnits" >> beam.Map(_follow_unit, AsDict(dealt | beam.KvSwap()))
    clear.element_type = dealt.element_type = typehints.Tuple[int, rows.element_type.tuple_types[3]]
    return (clear, dealt) | "Join" >> beam.Flatten()


def _locate(
    rows: beam.PCollection, edges: AsDict, count: int, label: str
) -> tuple[beam.PCollection, beam.PCollection]:
    """Give the elements whose parts are clear, and the rows of the buckets in which parts end."""
    located = rows | label >> beam.FlatMap(_locate_row, edges, count).with_outputs("edge")
    located.edge.element_type = typehints.KV[_Edge, rows.element_type]
    return located[None], located.edge


def _locate_row(row: Row, edges: dict[str, Edges], count: int) -> Iterator[Any]:
    """Yield a row's part and element or, if a part ends in its bucket, the row under that edge."""
    name, priority, _, element = row
    place = bucket(priority)
    part, ends = edges[name].locate(place)
    if ends:
        yield beam.pvalue.TaggedOutput("edge", ((name, place, part, ends), row))
    elif part < count:
        yield part, element


def _deal_bucket(group: tuple[_Edge, Iterable[Row]]) -> Iterator[tuple[int, Any]]:
    """Deal one bucket by finer buckets, so that only a thousandth of its rows are ever held."""
    (_, _, first, ends), rows = group
    edges = Edges(Counter(bucket(priority, FINE) for _, priority, _, _ in rows), ends)
    held = defaultdict(list)
    for _, priority, draw, element in rows:
        part, ends = edges.locate(bucket(priority, FINE))
        if ends:
            held[part, ends].append((priority, draw, element))
        else:
            yield first + part, element
    for (part, ends), few in held.items():
        if len({draw for _, draw, _ in few}) < len(few):
            warnings.warn(REPEATED_ID, stacklevel=1)
        few.sort(key=itemgetter(0, 1))  # Compare ranks only: elements may not be orderable.
        for position, (_, _, element) in enumerate(few):
            yield first + part + bisect_right(ends, position), element


def _follow_unit(keyed: tuple[_Edge, Row], parts: dict[int, int]) -> tuple[int, Any]:
    """Give a row the part that was dealt to its unit, which is known by its draw."""
    _, (_, _, draw, element) = keyed
    return parts[draw], element


def spend(rows: beam.PCollection, design: Design, by: Getter | None) -> beam.PCollection:
    """Give (0, element) for the rows that fit, as `deal` does for the first part.

    One worker walks through the ranks in each group's span of buckets. It never holds an element.
    """
    by_group = beam.MapTuple(lambda place, total: (place[0], (place[1], *total)))
    keyed = beam.Map(_cost_by_bucket).with_output_types(typehints.KV[tuple[str, int], Any])
    spans = AsDict(
        rows
        | "KeyByBucket" >> keyed
        | "AddBuckets" >> beam.CombinePerKey(_add)
        | "Regroup" >> by_group.with_output_types(NAMED)
        | "GroupCosts" >> beam.GroupByKey()
        | "FindSpans" >> beam.Map(_span, design).with_output_types(NAMED)
    )
    stops = AsDict(
        rows
        | "InSpans" >> beam.FlatMap(_in_span, spans).with_output_types(NAMED)
        | "GroupSpans" >> beam.GroupByKey()
        | "Walk" >> beam.FlatMap(_walk, spans, design).with_output_types(NAMED)
    )
    placed = typehints.Tuple[int, rows.element_type.tuple_types[3].tuple_types[1]]
    return rows | "Spend" >> beam.ParDo(_Spend(design, by), spans, stops).with_output_types(placed)


def _cost_by_bucket(row: Row) -> tuple[tuple[str, int], _Total]:
    """Key a row's cost by its group and its bucket."""
    name, priority, _, (cost, _) = row
    return (name, bucket(priority)), (cost, cost.is_integer())


def _add(totals: Iterable[Any]) -> Any:
    """Add up `_Total`s. Beam would choose another coder for them if it saw their type here."""
    total, all_whole = 0.0, True
    for cost, whole in totals:
        total, all_whole = total + cost, all_whole and whole
    return total, all_whole


def _span(
    group: tuple[str, Iterable[tuple[int, float, bool]]], design: Design
) -> tuple[str, _Span]:
    """Find the buckets to walk through, which with whole costs is the one that passes the budget.

    A sum of fractions depends on the order of its terms. So if a group has any, the walk begins at
    the start, as it does on every other engine.
    """
    name, buckets = group[0], list(group[1])
    costs, budget = {place: cost for place, cost, _ in buckets}, design.size.capacity(name)
    if budget >= 2**53 or not all(whole for _, _, whole in buckets):
        return name, (-math.inf, runs_out(costs, budget * SLACK), 0.0, sum(costs.values()))
    last = runs_out(costs, budget)
    before = sum(cost for place, cost in costs.items() if place < last)
    return name, (last, last, before, sum(costs.values()))


def _in_span(row: Row, spans: dict[str, _Span]) -> Iterator[tuple[str, tuple[float, int, float]]]:
    """Yield a row's rank and cost, if it is among those to walk through."""
    name, priority, draw, (cost, _) = row
    first, last, _, _ = spans[name]
    if first <= bucket(priority) <= last:
        yield name, (priority, draw, cost)


def _walk(
    group: tuple[str, Iterable[tuple[float, int, float]]], spans: dict[str, _Span], design: Design
) -> Iterator[tuple[str, _Stop]]:
    """Yield where a group's run stops, unless all of its rows fit."""
    name, ranks = group[0], np.sort(np.fromiter(group[1], _RANK))
    if (ranks["draw"][1:] == ranks["draw"][:-1]).any():
        warnings.warn(REPEATED_ID, stacklevel=1)
    (_, _, spent, _), budget = spans[name], design.size.capacity(name)
    for priority, draw, cost in map(np.void.item, ranks):
        if spent + cost > budget:
            yield name, ((priority, draw), spent)
            return
        spent += cost


class _Spend(beam.DoFn):
    """This keeps the rows before each group's stop, and warns of a few budgets left unspent."""

    def __init__(self, design: Design, by: Getter | None) -> None:
        self._design, self._by = design, by
        self._named: set[str] = set()  # The groups that this worker has warned of.

    def process(
        self, row: Row, spans: dict[str, _Span], stops: dict[str, _Stop]
    ) -> Iterator[tuple[int, Any]]:
        name, priority, draw, (_, element) = row
        # With no stop, the group's whole cost is spent.
        stop, spent = stops.get(name) or (_NO_STOP, spans[name][-1])
        if (priority, draw) < stop:
            yield 0, element
        if name not in self._named and len(self._named) < budgets.MOST_NAMED:
            budget = self._design.size.capacity(name)
            if budget - spent > budgets.UNSPENT * budget:
                self._named.add(name)
                key = [self._by(element)] if self._by else []
                note = budgets.unspent_note(spent, budget, key, ran_out=stop == _NO_STOP)
                warnings.warn(note, stacklevel=1)
