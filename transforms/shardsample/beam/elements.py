"""Samples and splits that stay spread over the workers."""

from collections.abc import Mapping
from typing import Any

import apache_beam as beam
from apache_beam import typehints

from shardsample.beam.call import Call, Field, Sampler, getter
from shardsample.beam.cutting import cut
from shardsample.beam.windows import require_whole_windows
from shardsample.design.design import Design
from shardsample.design.parts import Parts, PartSizes
from shardsample.design.sizes import Percent, Sizes, check_size

_T = typehints.TypeVariable("T")


class _Elements(Sampler):
    def __init__(self, k: Sizes | Parts, seed: int | None, by: Field, **design: Any) -> None:
        super().__init__(Call(Design.of(k, seed, grouped=by is not None, **design)))
        getter("by", by, None)
        self._by = by

    def _parts(self, pcoll: beam.PCollection, what: str, way_out: str) -> list[beam.PCollection]:
        if not self._call.design.stable:
            require_whole_windows(pcoll, what, way_out)
        self._warn_if_seed_is_reused(pcoll)
        return cut(pcoll, self._call, self._by)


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
        fields = {"weight": weight, "row_id": row_id, "unit": unit, "cost": cost}
        if isinstance(k, str) and "/" not in k and isinstance(share := check_size(k), Percent):
            k = Percent(float(share.p))  # The step's label shows it, and must not change.
        super().__init__(k, seed, by, rounding=rounding, stable=stable, **fields)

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
    ) -> None:
        self._given, self._sizes = sizes, Parts(sizes, rest)
        design = {"row_id": row_id, "unit": unit, "rounding": rounding, "stable": stable}
        super().__init__(self._sizes, seed, by, **design)

    def default_label(self) -> str:
        return f"SplitElements({', '.join(self._sizes.names)})"

    def display_data(self) -> dict[str, Any]:
        shown = {name: value for name, value in super().display_data().items() if name != "k"}
        return shown | {"sizes": repr(self._given)}

    # Beam reads this annotation as a type hint, and warns of a dict of PCollections.
    def expand(self, pcoll: beam.PCollection) -> Any:
        way_out = "put the elements in other windows first, or give stable=True"
        parts = self._parts(pcoll, "SplitElements", way_out)
        return dict(zip(self._sizes.names, parts, strict=True))
