"""Deal ranked rows into parts: the first part takes each group's smallest priorities, and so on.

Only counts come together, to find the buckets in which parts end. A row in any other bucket knows
its part from that. Each of those few buckets is then dealt out on a worker of its own.
"""

import math
import warnings
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

import apache_beam as beam
from apache_beam import typehints
from apache_beam.pvalue import AsDict

from shardsample.core.priorities import REPEATED_ID
from shardsample.tallies.buckets import FINE, Edges, bucket

# (group name, bucket, its first part, the ends within it)
_EDGE = typehints.Tuple[str, int, int, typehints.Tuple[int, ...]]


def census(rows: beam.PCollection) -> beam.PCollection:
    """What `allocate` needs to know of each group."""
    keyed = beam.Map(lambda row: (row[0], row[1:3])).with_output_types(typehints.KV[str, Any])
    return rows | "KeyByGroup" >> keyed | "Census" >> beam.CombinePerKey(_Census())


class _Census(beam.CombineFn):
    """(the smallest rank, how many rows can be drawn, how many there are)"""

    def create_accumulator(self) -> Any:
        return (math.inf, math.inf), 0, 0

    def add_input(self, tally: Any, rank: Any) -> Any:
        return min(tally[0], rank), tally[1] + (rank[0] < math.inf), tally[2] + 1

    def merge_accumulators(self, tallies: Iterable[Any]) -> Any:
        lots, populations, counts = zip(self.create_accumulator(), *tallies, strict=True)
        return min(lots), sum(populations), sum(counts)

    def extract_output(self, tally: Any) -> Any:
        return tally


def find_edges(rows: beam.PCollection, ends: Any) -> Any:
    """A side input of each group's `Edges`. `ends` is a function of its name, or a side input."""
    keyed = beam.Map(lambda row: ((row[0], bucket(row[1])), 1))
    by_group = beam.MapTuple(lambda place, count: (place[0], (place[1], count)))
    edges = (
        rows
        | "KeyByBucket" >> keyed.with_output_types(typehints.KV[tuple[str, int], int])
        | "CountBuckets" >> beam.combiners.Count.PerKey()
        | "Regroup" >> by_group.with_output_types(typehints.KV[str, tuple[int, int]])
        | "GroupCounts" >> beam.GroupByKey()
        | "FindEdges" >> beam.Map(_edges, ends).with_output_types(typehints.KV[str, Any])
    )
    return AsDict(edges)


def _edges(group: Any, ends: Any) -> Any:
    name, counts = group
    return name, Edges(dict(counts), ends(name) if callable(ends) else ends[name])


def deal(rows: beam.PCollection, edges: Any, count: int, units: Any = None) -> beam.PCollection:
    """(part's number, element) for the first `count` parts, and perhaps a few more.

    With `units`, the edges are theirs, and each row follows its unit.
    """
    placed = typehints.Tuple[int, rows.element_type.tuple_types[3]]
    clear, edge = _locate(rows, edges, count, "Locate")
    ranked = edge if units is None else _locate(units, edges, 0, "LocateUnits")[1]
    dealt = ranked | "GroupEdges" >> beam.GroupByKey() | "DealEdges" >> beam.FlatMap(_deal_bucket)
    if units is not None:
        dealt.element_type = typehints.Tuple[int, int]
        dealt = edge | "FollowUnits" >> beam.Map(_follow_unit, AsDict(dealt | beam.KvSwap()))
    clear.element_type = dealt.element_type = placed
    return (clear, dealt) | "Join" >> beam.Flatten()


def _locate(rows: beam.PCollection, edges: Any, count: int, label: str) -> Any:
    """The elements whose parts are clear, and the rows of the buckets in which parts end."""
    located = rows | label >> beam.FlatMap(_locate_row, edges, count).with_outputs("edge")
    located.edge.element_type = typehints.KV[_EDGE, rows.element_type]
    return located[None], located.edge


def _locate_row(row: Any, edges: Any, count: int) -> Iterator[Any]:
    part, ends = edges[row[0]].locate(place := bucket(row[1]))
    if ends:
        yield beam.pvalue.TaggedOutput("edge", ((row[0], place, part, ends), row))
    elif part < count:
        yield part, row[3]


def _deal_bucket(group: Any) -> Iterator[Any]:
    """The same again with finer buckets, so that only a thousandth of these rows are held."""
    (_, _, first, ends), rows = group
    edges = Edges(Counter(bucket(row[1], FINE) for row in rows), ends)
    held = defaultdict(list)
    for row in rows:
        part, ends = edges.locate(bucket(row[1], FINE))
        if ends:
            held[part, ends].append(row)
        else:
            yield first + part, row[3]
    for (part, ends), few in held.items():
        if len({row[2] for row in few}) < len(few):
            warnings.warn(REPEATED_ID, stacklevel=1)
        few.sort(key=itemgetter(1, 2))  # Compare ranks only: elements may not be orderable.
        for position, row in enumerate(few):
            yield first + part + bisect_right(ends, position), row[3]


def _follow_unit(keyed: Any, parts: Any) -> Any:
    _, (_, _, draw, element) = keyed
    return parts[draw], element
