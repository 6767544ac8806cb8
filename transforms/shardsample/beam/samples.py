"""These transforms give a sample as one list, for each window or for each key and window."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import apache_beam as beam
from apache_beam import typehints
from apache_beam.transforms.window import BoundedWindow
from apache_beam.typehints.trivial_inference import key_value_types

from shardsample.beam.allocating import allocate, warn_if_unlisted, warn_of_unmatched_keys
from shardsample.beam.bundles import Fanout, Merge, check_fanout, fill, merge, premerge
from shardsample.beam.call import (
    Call,
    Field,
    Sampler,
    require_one_firing,
    require_whole_windows,
    with_own_side_inputs,
)
from shardsample.beam.keys import KeyCoder, NumberedFiller, Pairs, number
from shardsample.core.checks import check_shard
from shardsample.design.design import Design
from shardsample.design.reservoirs import Filler, population
from shardsample.design.sizes import Sizes

_K, _T = typehints.TypeVariable("K"), typehints.TypeVariable("T")


class _Sample(Sampler):
    """Both transforms fill reservoirs in each bundle, and merge them with any fanout."""

    def __init__(self, design: Design, as_reservoir: bool, shard: int | None) -> None:
        design.require_no_count(type(self).__name__)
        super().__init__(Call(design, as_reservoir, check_shard(shard)))
        self._fanout: Fanout = None

    def _with(self, **attributes: object) -> Self:
        """Give a copy with these attributes changed."""
        clone = copy.copy(self)
        clone.__dict__.update(attributes)
        return clone

    def _partials(
        self, pcoll: beam.PCollection, record_type: object, keys: KeyCoder | None, fanout: Fanout
    ) -> tuple[beam.PCollection, Filler]:
        """Give the partial samples, and the filler with which to merge them."""
        self._warn_if_seed_is_reused(pcoll)
        filler = Filler(self._call.design_for(record_type))
        if self._call.seed_alone:
            pcoll, filler = number(pcoll, keys), NumberedFiller(filler.design)
        return premerge(fill(pcoll, filler, keys), filler, fanout), filler


class SampleGlobally(_Sample):
    """One list of min(k, n) elements for each window, every subset equally likely.

    It stands where `Sample.FixedSizeGlobally` stands, and shuffles at most k elements for each
    bundle and window. `weight` and `row_id` are functions of an element, or field names. `replace`
    gives k independent draws. `as_reservoir` gives the reservoir, with the count. A `seed`
    repeats the sample under any bundling; without `row_id` that costs a shuffle of the input.

    Give each run whose reservoir will be merged with others a `shard`: a number below 2^31, such
    as its date. Runs with different shards draw independently under one seed, and a merge that
    would count a shard twice is refused.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> with beam.Pipeline(FnApiRunner()) as p:
    ...     reservoir = p | beam.Create(range(100)) | SampleGlobally(3, as_reservoir=True)
    ...     _ = reservoir | beam.Map(print)
    Reservoir(k=3, seen=100)
    """

    def __init__(
        self,
        k: int,
        *,
        seed: int | None = None,
        weight: Field = None,
        row_id: Field = None,
        replace: bool = False,
        as_reservoir: bool = False,
        shard: int | None = None,
    ) -> None:
        super().__init__(Design.of(k, seed, weight, row_id, replace), as_reservoir, shard)
        self.has_defaults = True
        self.with_input_types(_T).with_output_types(self._call.output_type(_T))

    def with_defaults(self, has_defaults: bool = True) -> Self:
        """Whether an empty input gives an empty sample. Only the global window can."""
        return self._with(has_defaults=has_defaults)

    def without_defaults(self) -> Self:
        """Give nothing for an empty window. Any window but the global one needs this."""
        return self.with_defaults(False)

    def with_fanout(self, fanout: int | None) -> Self:
        """Merge the bundles' reservoirs on up to `fanout` workers before one merges those."""
        return self._with(_fanout=check_fanout(fanout))

    def expand(self, pcoll: beam.PCollection) -> beam.PCollection:
        if self.has_defaults:
            way_out = "call .without_defaults() on it"
            if (windows := pcoll.windowing.windowfn) != beam.window.GlobalWindows():
                raise ValueError(
                    "SampleGlobally cannot give a default for the empty windows of "
                    f"{type(windows).__name__}; {way_out}"
                )
            require_one_firing(pcoll, "SampleGlobally's default for an empty input", way_out)
        record_type = pcoll.element_type or typehints.Any
        partials, filler = self._partials(pcoll, record_type, None, self._fanout)
        if self.has_defaults:
            whole = partials | beam.Values() | "Merge" >> beam.CombineGlobally(Merge(filler))
        else:
            whole = merge(partials, filler) | beam.Values()
        draw = beam.Map(_draw, self._call, filler)
        return whole | "Draw" >> draw.with_output_types(self._call.output_type(record_type))


def _draw(
    partial: Any, call: Call, filler: Filler, window: BoundedWindow = beam.DoFn.WindowParam
) -> Any:
    """Give the output for a window's merged partial sample, which is None for an empty input."""
    return call.output(filler.reservoir() if partial is None else partial[2], "", window)


class SamplePerKey(_Sample):
    """(key, list) for each key and window, every subset of a key's values equally likely.

    It stands where `Sample.FixedSizePerKey` stands, and shuffles at most k values for each bundle,
    key and window. k is a number for every key, a mapping from keys to numbers, `Proportional` or
    `Balanced`. Equal keys are one group, and so are all NaNs. `rounding="random"` makes each key's
    share of a `Proportional` right on average, so that small keys have their chance. The other
    options are those of `SampleGlobally`, with `weight` and `row_id` taken from the value.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> with beam.Pipeline(FnApiRunner()) as p:
    ...     samples = p | beam.Create([("a", "x")] * 100) | SamplePerKey({"a": 3})
    ...     _ = samples | beam.Map(print)
    ('a', ['x', 'x', 'x'])
    """

    def __init__(
        self,
        k: Sizes,
        *,
        seed: int | None = None,
        weight: Field = None,
        row_id: Field = None,
        replace: bool = False,
        as_reservoir: bool = False,
        rounding: str = "largest",
        shard: int | None = None,
    ) -> None:
        design = Design.of(k, seed, weight, row_id, replace, grouped=True, rounding=rounding)
        super().__init__(design, as_reservoir, shard)
        self.with_input_types(typehints.KV[_K, _T])
        self.with_output_types(typehints.KV[_K, self._call.output_type(_T)])

    def with_hot_key_fanout(self, fanout: Fanout) -> Self:
        """Merge each key on up to `fanout` workers first: a number, or a function of the key."""
        return self._with(_fanout=check_fanout(fanout))

    def expand(self, pcoll: beam.PCollection) -> beam.PCollection:
        if (asked := self._call.design.size).needs_populations:
            require_whole_windows(
                pcoll, type(asked.given).__name__, "give k as a number or mapping"
            )
        key_type, value_type = key_value_types(pcoll.element_type or typehints.Any)
        pcoll.element_type = Pairs((key_type, value_type))
        keys, given = KeyCoder(key_type), self._fanout
        fanout = (lambda key: given(keys.decode(key))) if callable(given) else given
        partials, filler = self._partials(pcoll, value_type, keys, fanout)
        groups, design = merge(partials, filler), filler.design
        warn_of_unmatched_keys(groups, design)
        if design.size.needs_populations:
            groups = with_own_side_inputs(groups)
            census = groups | "Census" >> beam.Map(_census, design).with_output_types(Any)
            groups |= "Shrink" >> beam.Map(_shrink, allocate(census, self._call))
        samples = groups | "Draw" >> beam.ParDo(_DrawPerKey(self._call, keys))
        samples.element_type = Pairs((key_type, self._call.output_type(value_type)))
        return samples


def _census(group: tuple[str, Any], design: Design) -> Any:
    """Give a group's tally for `allocate`, from its merged reservoir."""
    _, (name, _, reservoir) = group
    lot, _, drawable = population(design, name, reservoir)
    return name, (lot, drawable, reservoir.seen)


def _shrink(group: tuple[str, Any], ends: dict[str, list[int]]) -> Any:
    """Shrink a group's reservoir to the size that it was allocated."""
    _, (name, key, reservoir) = group
    return name, (name, key, reservoir.shrink(*ends[name]))


class _DrawPerKey(beam.DoFn):
    """This gives each group's key and its output, from its merged reservoir."""

    def __init__(self, call: Call, keys: KeyCoder) -> None:
        self._call, self._keys = call, keys
        self._may_warn = call.design.size.listed is not None

    def process(
        self, group: tuple[str, Any], window: BoundedWindow = beam.DoFn.WindowParam
    ) -> Iterator[Any]:
        name, merged = group
        if merged is None:  # An empty pane has no key to give.
            return
        _, encoded, reservoir = merged
        key = self._keys.decode(encoded)
        if self._may_warn:
            self._may_warn = not warn_if_unlisted(self._call.design, name, key)
        yield key, self._call.output(reservoir, name, window)
