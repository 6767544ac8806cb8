"""Samples and splits that stay spread over the workers. A sample is a split's first part."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import accumulate
from typing import Any

import apache_beam as beam
from apache_beam import typehints
from apache_beam.utils.windowed_value import WindowedValue

from shardsample.beam import dealing, ranking
from shardsample.beam.call import Call, Field, Sampler, getter
from shardsample.beam.windows import require_whole_windows
from shardsample.core.options import Options
from shardsample.core.parts import Parts
from shardsample.core.sizes import Percent, Sizes

_T = typehints.TypeVariable("T")


class _Elements(Sampler):
    def __init__(self, options: Options, by: Field) -> None:
        super().__init__(Call(options))
        getter("by", by, None)
        self._by = by

    def _parts(self, pcoll: beam.PCollection, parts: Parts | None) -> list[beam.PCollection]:
        """The parts of a split or, with None, the one part that is a sample."""
        self._warn_if_seed_is_reused(pcoll)
        element = pcoll.element_type or typehints.Any
        options = self._call.options_for(element)
        if options.unit is not None:
            options = options.seeded()  # All the rows of a unit need the same draw.
        counts_first = bool(parts) or options.needs_populations or isinstance(options.k, Percent)
        prunes = parts is None and options.unit is None
        # Every row is counted before any is pruned, and pruning spares the shuffle most of them.
        # But on a stream the shuffle must come first, since it decides which rows are late.
        prunes_later = prunes and counts_first
        shuffles = options.seed is None or not pcoll.is_bounded
        shuffles_later = shuffles and prunes_later and pcoll.is_bounded

        by = getter("by", self._by, element)
        rows = ranking.rank(pcoll, options, by, prunes and not prunes_later)
        if shuffles and not shuffles_later:
            rows = ranking.materialize(rows)
        units = None if options.unit is None else ranking.units(rows, options.unit)
        ends: Any = partial(_fixed_end, options)
        if counts_first:
            allocate = partial(_sample_ends, options) if parts is None else partial(_ends, parts)
            ends = dealing.census(units or rows, allocate)
        if prunes_later:
            rows = ranking.prune(rows, options)
        if shuffles_later:
            rows = ranking.materialize(rows)

        count = 1 if parts is None else len(parts.names)
        placed = dealing.deal(rows, dealing.find_edges(units or rows, ends), count, units)
        tags = [str(number) for number in range(count)]
        tagged = placed | "Part" >> beam.FlatMap(_tag, count).with_outputs(*tags)
        for tag in tags:
            tagged[tag].element_type = element
        return [tagged[tag] for tag in tags]


def _fixed_end(options: Options, group: str) -> list[int]:
    return [options.capacity(group)]


def _sample_ends(options: Options, census: Any, n: int) -> dict[str, list[int]]:
    return {group: [size] for group, size in options.counted(n).allocate(census).items()}


def _ends(parts: Parts, census: Any, n: int) -> dict[str, list[int]]:
    return {group: [*accumulate(sizes[:-1])] for group, sizes in parts.allocate(census).items()}


def _tag(placed: Any, count: int, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    part, element = placed
    if part < count:
        stamped = WindowedValue(element, window.max_timestamp(), (window,))
        yield beam.pvalue.TaggedOutput(str(part), stamped)


@typehints.with_input_types(_T)
@typehints.with_output_types(_T)
class SampleElements(_Elements):
    """min(k, n) of each window's elements as a PCollection, every subset equally likely.

    k is a number or a `Percent`. With `by`, a number is for each group, and k may also be a
    mapping, `Proportional` or `Balanced`. With `unit`, it counts whole units, which come with all
    their elements. `by`, `weight`, `row_id` and `unit` are functions of an element, or field names.

    The sample never comes together, so k may exceed a worker's memory. It is stamped with the end
    of its window. A `seed` without `row_id` or `unit` costs a shuffle of the whole input.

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
    ) -> None:
        super().__init__(Options(k, seed, weight, row_id, grouped=by is not None, unit=unit), by)

    def expand(self, pcoll: beam.PCollection) -> beam.PCollection:
        if isinstance(self._call.options.k, Percent):
            way_out = "give k as a number to SampleGlobally"
            require_whole_windows(pcoll, "SampleElements with a Percent", way_out)
        require_whole_windows(pcoll, "SampleElements", "use SampleGlobally and flatten its lists")
        return self._parts(pcoll, None)[0]


class SplitElements(_Elements):
    """{name: PCollection}: each element in exactly one part, every assignment equally likely.

    `sizes` gives each part a number or a `Percent`, and the part named `rest` takes what is left.
    Each window is split by itself. With `by`, every part has the groups in proportion. With `unit`,
    the sizes count units, and no unit is in two parts. With a `seed` and `row_id` or `unit`, every
    engine gives the same parts, and a bounded input needs no shuffle.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> with beam.Pipeline(FnApiRunner()) as p:
    ...     parts = p | beam.Create(range(100)) | SplitElements({"test": 20}, rest="train")
    ...     _ = parts["train"] | beam.combiners.Count.Globally() | beam.Map(print)
    80
    """

    def __init__(
        self,
        sizes: Mapping[str, int | Percent],
        *,
        rest: str = "rest",
        seed: int | None = None,
        by: Field = None,
        row_id: Field = None,
        unit: Field = None,
    ) -> None:
        self._sizes = Parts(sizes, rest)
        super().__init__(Options(0, seed, row_id=row_id, grouped=by is not None, unit=unit), by)

    def default_label(self) -> str:
        return f"SplitElements({', '.join(self._sizes.names)})"

    def display_data(self) -> dict[str, Any]:
        shown = {name: value for name, value in super().display_data().items() if name != "k"}
        return shown | {"sizes": repr(self._sizes.sizes)}

    # Beam reads this annotation as a type hint, and warns of a dict of PCollections.
    def expand(self, pcoll: beam.PCollection) -> Any:
        require_whole_windows(pcoll, "SplitElements", "put the elements in other windows first")
        return dict(zip(self._sizes.names, self._parts(pcoll, self._sizes), strict=True))
