"""These samples and splits stay spread over the workers, so they may be of any size.

Each element is ranked, placed in its part, and sent to that part's output. `_place` puts those
steps in order.
"""

import warnings
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam import typehints
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.windowed_value import WindowedValue

from shardsample.beam import placing, ranking
from shardsample.beam.allocating import allocate, pack_units, take_census, warn_of_unmatched_keys
from shardsample.beam.call import (
    Call,
    Field,
    Getter,
    Sampler,
    getter,
    require_whole_windows,
    with_own_side_inputs,
)
from shardsample.design.design import Design
from shardsample.design.parts import Parts, PartSizes
from shardsample.design.sizes import Percent, Sizes, check_size

_T = typehints.TypeVariable("T")
_UNITS_OF_A_STREAM = (
    "without a seed, the units are ranked afresh whenever this pipeline is built, so after an "
    "update or a restart they fall in other parts; give seed=, and stable=True if a unit must keep "
    "its part in every window"
)


class _Elements(Sampler):
    """A sample and a split share their steps, since a sample is the first part of a split."""

    def __init__(self, design: Design, by: Field) -> None:
        super().__init__(Call(design))
        getter("by", by, None)  # This checks it, as far as it can without the elements' schema.
        self._by = by

    def _parts(self, pcoll: beam.PCollection, what: str, way_out: str) -> list[beam.PCollection]:
        """Give the parts of a split, or the one part that is a sample.

        `what` and `way_out` word the refusal of windows that will not do.
        """
        if not self._call.design.stable:
            require_whole_windows(pcoll, what, way_out)
        self._warn_if_seed_is_reused(pcoll)
        element = pcoll.element_type or typehints.Any
        design = self._call.design_for(element)
        count = len(design.parts.names) if design.parts else 1
        if design.stable:
            step = beam.FlatMap(_tag_by_hash, design, design.stable_cuts(), count)
        else:
            by = getter("by", self._by, element)
            pcoll = _place(with_own_side_inputs(pcoll), self._call, by, count)
            step = beam.FlatMap(_tag, count)
        tags = [str(number) for number in range(count)]
        tagged = pcoll | "Part" >> step.with_outputs(*tags)
        for tag in tags:
            tagged[tag].element_type = element
        return [tagged[tag] for tag in tags]


@typehints.with_input_types(_T)
@typehints.with_output_types(_T)
class SampleElements(_Elements):
    """min(k, n) of each window's elements as a PCollection, every subset equally likely.

    k is a number or a `Percent`. With `by`, a number is for each group, and k may also be a
    mapping, `Proportional` or `Balanced`. With `unit`, it counts whole units, which come with all
    their elements. With `cost`, it is a budget for the total of that field, which is never passed.
    `by`, `weight`, `row_id`, `unit` and `cost` are functions of an element, or field names.
    `rounding="random"` makes each group's share right on average, so small groups have a chance.

    The sample never comes together, so k may exceed a worker's memory. It is stamped with the end
    of its window. A `seed` without `row_id` or `unit` costs a shuffle of the whole input.

    `stable=True` keeps the elements whose `row_id` or `unit` hashes into the `Percent`. The size is
    then only near it, but an id is in or out for ever. Each element passes at once and unchanged,
    so any windows and triggers will do.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> with beam.Pipeline(FnApiRunner()) as p:
    ...     sample = p | beam.Create(range(100)) | SampleElements(Percent(30))
    ...     _ = sample | beam.combiners.Count.Globally() | beam.Map(print)
    30
    """

    def __init__(
        self,
        k: Sizes,
        seed: int | None = None,
        *,
        by: Field = None,
        weight: Field = None,
        row_id: Field = None,
        unit: Field = None,
        rounding: str = "largest",
        stable: bool = False,
        cost: Field = None,
    ) -> None:
        if isinstance(k, str) and "/" not in k and isinstance(share := check_size(k), Percent):
            k = Percent(float(share.p))  # The step's label shows it, and must not change.
        design = Design.of(
            k,
            seed,
            weight,
            row_id,
            grouped=by is not None,
            unit=unit,
            rounding=rounding,
            stable=stable,
            cost=cost,
        )
        super().__init__(design, by)

    def expand(self, pcoll: beam.PCollection) -> beam.PCollection:
        what, way_out = "SampleElements", "use SampleGlobally and flatten its lists"
        if self._call.design.size.is_percent:
            what += " with a Percent"
            way_out = "give stable=True, or give k as a number to SampleGlobally"
        elif self._call.design.measure.is_cost:
            what, way_out = f"{what} with a cost", "put the elements in other windows first"
        return self._parts(pcoll, what, way_out)[0]


class SplitElements(_Elements):
    """{name: PCollection}: each element in exactly one part, every assignment equally likely.

    `sizes` gives each part a number or a `Percent`, and the part named `rest` takes what is left.
    `Folds(n)` gives n equal parts instead. Each window is split by itself. With `by`, every part
    has the groups in proportion. With `unit`, the sizes count units, and no unit is in two parts.
    With a `seed` and `row_id` or `unit`, every engine gives the same parts, and a bounded input
    needs no shuffle. `rounding` and `stable` are as for `SampleElements`.

    With `unit` and `count="rows"`, the percentages are shares of the elements, in all and in each
    group, and a unit may lie in several groups.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> with beam.Pipeline(FnApiRunner()) as p:
    ...     parts = p | beam.Create(range(100)) | SplitElements({"test": 20}, rest="train")
    ...     _ = parts["train"] | beam.combiners.Count.Globally() | beam.Map(print)
    80
    """

    def __init__(
        self,
        sizes: PartSizes | Mapping[str, Any],
        *,
        rest: str = "rest",
        seed: int | None = None,
        by: Field = None,
        row_id: Field = None,
        unit: Field = None,
        rounding: str = "largest",
        stable: bool = False,
        count: str = "units",
    ) -> None:
        self._sizes = Parts(sizes, rest)
        design = Design.of(
            self._sizes,
            seed,
            row_id=row_id,
            grouped=by is not None,
            unit=unit,
            rounding=rounding,
            stable=stable,
            count=count,
        )
        super().__init__(design, by)

    def default_label(self) -> str:
        return f"SplitElements({', '.join(self._sizes.names)})"

    def display_data(self) -> dict[str, object]:
        shown = {name: value for name, value in super().display_data().items() if name != "k"}
        return shown | {"sizes": repr(self._sizes.given)}

    # Beam reads this annotation as a type hint, and warns of a dict of PCollections.
    def expand(self, pcoll: beam.PCollection) -> Any:
        way_out = "put the elements in other windows first, or give stable=True"
        parts = self._parts(pcoll, "SplitElements", way_out)
        return dict(zip(self._sizes.names, parts, strict=True))


def _place(pcoll: beam.PCollection, call: Call, by: Getter | None, count: int) -> beam.PCollection:
    """Give (part's number, element), for parts of exact sizes."""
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
    if design.counts_rows:
        return pack_units(rows, design)
    warn_of_unmatched_keys(rows, design)
    units = ranking.units(rows, design.draws.function) if design.draws.by_unit else None
    ends = allocate(take_census(units or rows), call) if counts_first else None
    if prunes_later:
        rows = ranking.prune(rows, design)
    if shuffles_later:
        rows = ranking.materialize(rows)

    if design.measure.is_cost:
        return placing.spend(rows, design, by)
    return placing.deal(rows, placing.find_edges(units or rows, design, ends), count, units)


def _tag(
    placed: tuple[int, Any], count: int, window: BoundedWindow = beam.DoFn.WindowParam
) -> Iterator[Any]:
    """Send an element to its part's output, stamped with the end of its window."""
    part, element = placed
    if part < count:
        stamped = WindowedValue(element, window.max_timestamp(), (window,))
        yield beam.pvalue.TaggedOutput(str(part), stamped)


def _tag_by_hash(element: Any, design: Design, cuts: list[int], count: int) -> Iterator[Any]:
    """Send an element, unchanged, to the output of the stable part that its hash falls in."""
    if (part := bisect_right(cuts, ranking.draw_by_id(element, design))) < count:
        yield beam.pvalue.TaggedOutput(str(part), element)
