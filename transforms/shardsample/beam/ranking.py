"""Give each element its group and its priority, and thin out those that cannot be chosen.

The priority, which `_Ranker.row` gives, is all that is random about an element's place in a sample
or a split.
"""

import math
import reprlib
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias, cast

import apache_beam as beam
from apache_beam import typehints
from apache_beam.transforms.window import BoundedWindow

from shardsample.beam.allocating import warn_if_unlisted
from shardsample.beam.call import NAMED, Getter
from shardsample.beam.keys import KeyCoder, number
from shardsample.core import priorities
from shardsample.core.draws import UNSEEDED
from shardsample.design.budgets import bad_cost, too_dear_note
from shardsample.design.design import Design
from shardsample.design.parts import UNIT_IN_TWO_GROUPS
from shardsample.tallies.buckets import Cutoff

# A row is (group name, priority, draw, element), and rows rank by priority and then by draw.
# Weight 0 gives an infinite priority. With a cost, the last item is (cost, element).
Row: TypeAlias = tuple[str, float, int, Any]

_MAX_CUTOFFS = 100_000
_SHUFFLE_BITS = 14  # A shuffle spreads the rows over 2 to this power of keys.


def rank(
    pcoll: beam.PCollection, design: Design, by: Getter | None, prunes: bool
) -> beam.PCollection:
    """Give a `Row` for each element. `prunes` does the work of `prune` too, in half the time."""
    element = pcoll.element_type or typehints.Any
    carried = typehints.Tuple[float, element] if design.measure.is_cost else element
    row_type = typehints.Tuple[str, float, int, carried]
    if numbered := design.seed is not None and not design.draws.by_id:
        pcoll = number(pcoll)
    ranker = _Ranker(design, by, numbered)
    step = beam.ParDo(_Prune(design, ranker)) if prunes else beam.Map(ranker.row)
    return pcoll | "Rank" >> step.with_output_types(row_type)


class _Ranker:
    """A ranker makes rows. `numbered` says that each element comes as (row id, element)."""

    def __init__(self, design: Design, by: Getter | None, numbered: bool) -> None:
        self._design, self._by, self._numbered = design, by, numbered
        self._keys = KeyCoder(typehints.Any)
        self._may_warn = design.size.listed is not None

    # Asking for the window makes Beam call this once for each, so that sliding ones draw apart.
    def row(self, element: Any, window: BoundedWindow = beam.DoFn.WindowParam) -> Row:
        """Draw for an element, and give its row."""
        design, measure = self._design, self._design.measure
        if design.seed is None:
            draw = UNSEEDED.getrandbits(64) - 2**63
        elif self._numbered:
            row_id, element = element
            draw = priorities.id_draw(design.seed, row_id)
        else:
            draw = draw_by_id(element, design)
        group = ""
        if self._by is not None:
            key = self._by(element)
            group, _ = self._keys.label(key)
            if self._may_warn:
                self._may_warn = not warn_if_unlisted(design, group, key)
        weight = priorities.check_weight(measure.function(element)) if measure.is_weight else 1.0
        if measure.is_cost:
            element = _checked_cost(measure.function(element), element), element
        return group, priorities.priority(draw, weight) if weight else math.inf, draw, element


def draw_by_id(element: object, design: Design) -> int:
    """Hash an element's row id or unit under the seed."""
    if (value := design.draws.function(element)) is None:
        raise ValueError(design.draws.null_rule)
    return priorities.id_draw(cast(int, design.seed), value, design.draws.by_unit)


def _checked_cost(cost: Any, element: object) -> float:
    """Give a cost as a float, or raise an error that shows its element."""
    try:
        return priorities.check_weight(cost)
    except priorities.BadWeightError:
        brief = reprlib.Repr()
        brief.maxother = brief.maxdict = brief.maxtuple = 200
        raise ValueError(f"element {brief.repr(element)}: {bad_cost(cost)}") from None


def prune(rows: beam.PCollection, design: Design) -> beam.PCollection:
    """Drop the rows of weight 0, and those that others in their bundle have left no room for."""
    step = beam.ParDo(_Prune(design))
    if not design.measure.is_cost:
        return rows | "Prune" >> step.with_output_types(rows.element_type)
    pruned = rows | "Prune" >> step.with_outputs("dear")
    pruned[None].element_type, pruned.dear.element_type = rows.element_type, int
    warn = beam.Map(lambda count: warnings.warn(too_dear_note(count), stacklevel=1))
    add_up = beam.CombineGlobally(sum).without_defaults()
    _ = pruned.dear | "CountTooDear" >> add_up | "TooDear" >> warn
    return pruned[None]


class _Prune(beam.DoFn):
    """This keeps a `Cutoff` for each window and group of a bundle. With `ranker`, it ranks too.

    Each row that costs more than its whole budget also gives a 1 to the output "dear".
    """

    def __init__(self, design: Design, ranker: _Ranker | None = None) -> None:
        self._size, self._has_costs, self._ranker = design.size, design.measure.is_cost, ranker

    def start_bundle(self) -> None:
        self._cutoffs: dict[tuple[BoundedWindow, str], Cutoff] = {}

    def process(self, row: Any, window: BoundedWindow = beam.DoFn.WindowParam) -> list[Any]:
        if self._ranker is not None:
            row = self._ranker.row(row)
        name, priority, _, carried = row
        if priority == math.inf:
            return []
        if (cutoff := self._cutoffs.get((window, name))) is None:
            if len(self._cutoffs) == _MAX_CUTOFFS:
                self._cutoffs.clear()  # Forgetting lets more through, and changes no result.
            cutoff = self._cutoffs[window, name] = Cutoff(self._size.capacity(name))
        cost = carried[0] if self._has_costs else 1
        kept = [row] if cutoff.admits(priority, cost) else []
        if cost > cutoff.budget > 0:
            kept.append(beam.pvalue.TaggedOutput("dear", 1))
        return kept


def materialize(rows: beam.PCollection) -> beam.PCollection:
    """Shuffle the rows, so that every later step sees the very same ones.

    Without it, a step that runs twice would draw afresh, and a late element of a stream could be
    chosen without having been counted. `Reshuffle` lets late elements through.
    """
    return (
        rows
        | "Scatter" >> beam.Map(_scatter).with_output_types(typehints.KV[int, rows.element_type])
        | "Materialize" >> beam.GroupByKey()
        | "Ungroup" >> beam.FlatMapTuple(lambda _, some: some).with_output_types(rows.element_type)
    )


def _scatter(row: Row) -> tuple[int, Row]:
    """Give a row a random key."""
    return UNSEEDED.getrandbits(_SHUFFLE_BITS), row


def units(rows: beam.PCollection, unit: Getter) -> beam.PCollection:
    """Give one row for each unit, whose element is its draw. No element is shuffled."""
    unit_row = typehints.Tuple[str, float, int, int]
    return (
        rows
        | "KeyByUnit" >> beam.Map(_by_unit, unit).with_output_types(NAMED)
        | "Distinct" >> beam.CombinePerKey(beam.combiners.ToSetCombineFn())
        | "OneGroup" >> beam.FlatMapTuple(_in_one_group).with_output_types(unit_row)
    )


def _by_unit(row: Row, unit: Any) -> tuple[str, Row]:
    """Give the row that stands for a row's unit, under that unit's id as text."""
    group, priority, draw, element = row
    name = ", ".join(repr(part)[1:] for part in priorities.id_parts(unit(element)))
    return name, (group, priority, draw, draw)


def _in_one_group(name: str, rows: Iterable[Row]) -> Iterator[Row]:
    """Yield a unit's one row, or raise if the unit is in two groups."""
    if len({group for group, _, _, _ in rows}) > 1:
        raise ValueError(f"{UNIT_IN_TWO_GROUPS} (one such unit is {name})")
    yield min(rows)
