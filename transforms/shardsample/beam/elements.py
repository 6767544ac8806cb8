"""A sample that stays spread over the workers.

Each element gets a draw and the k smallest draws win. Counts of draws, and never the elements,
come together to find the bucket in which the k-th falls. Only that bucket is ranked in one place.
"""

import heapq
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import itemgetter
from typing import Any

import apache_beam as beam
from apache_beam import typehints
from apache_beam.utils.windowed_value import WindowedValue

from shardsample.beam.numbering import number
from shardsample.beam.request import Request
from shardsample.beam.windows import own_answer, per_window, require_whole_windows
from shardsample.core.cutoff import Cutoff, bucket
from shardsample.core.draws import UNSEEDED
from shardsample.core.options import Options
from shardsample.core.priorities import id_draw

_T = typehints.TypeVariable("T")
_MAX_WINDOWS = 100


@typehints.with_input_types(_T)
@typehints.with_output_types(_T)
class SampleElements(beam.PTransform):
    """min(k, n) of each window's elements as a PCollection, every subset equally likely.

    No worker holds more than about k/1024 of them, so k may exceed a worker's memory. They come
    out stamped with the end of their window. A `seed` picks the elements that `SampleGlobally`
    picks, under any bundling, and costs a shuffle of the input.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> with beam.Pipeline(FnApiRunner()) as p:
    ...     sample = p | beam.Create(range(100)) | SampleElements(30)
    ...     _ = sample | beam.combiners.Count.Globally() | beam.Map(print)
    30
    """

    def __init__(self, k: int, seed: int | None = None) -> None:
        super().__init__()
        self._request = Request(Options(k, seed))

    def default_label(self) -> str:
        return self._request.label(self)

    def display_data(self) -> dict[str, Any]:
        return self._request.display_data()

    def expand(self, pcoll: beam.PCollection) -> beam.PCollection:
        require_whole_windows(pcoll, "SampleElements", "use SampleGlobally and flatten its lists")
        k, seed = self._request.options.capacity(), self._request.options.seed
        element = pcoll.element_type or typehints.Any
        drawn = typehints.Tuple[int, element]
        if seed is not None:
            pcoll = number(pcoll)
        contenders = (
            pcoll
            | "Draw" >> beam.ParDo(_Draw(k, seed)).with_output_types(typehints.KV[int, drawn])
            # Counting and choosing must see the same draws, though a runner may run a step twice.
            | "FixDraws" >> beam.GroupByKey()
            | "Ungroup" >> beam.FlatMap(itemgetter(1)).with_output_types(drawn)
        )
        edge = contenders | "FindEdge" >> beam.CombineGlobally(_FindEdge(k)).without_defaults()
        chosen = contenders | "Choose" >> beam.ParDo(_Choose(), per_window(edge)).with_outputs(
            "edge", main="below"
        )
        chosen.below.element_type = element
        chosen.edge.element_type = typehints.KV[int, drawn]
        trimmed = (
            chosen.edge
            | "GroupEdge" >> beam.GroupByKey()
            | "TrimEdge" >> beam.FlatMap(_trim).with_output_types(element)
        )
        return (chosen.below, trimmed) | "Join" >> beam.Flatten()


class _Draw(beam.DoFn):
    """Gives (bucket, (draw, element)), but for elements that k others in the bundle have beaten."""

    def __init__(self, k: int, seed: int | None) -> None:
        self._k, self._seed = k, seed

    def start_bundle(self) -> None:
        self._cutoffs: dict[Any, Cutoff] = {}

    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> Iterable[Any]:
        if self._seed is None:
            draw = UNSEEDED.getrandbits(64) - 2**63
        else:
            row_id, element = element
            draw = id_draw(self._seed, row_id)
        if (cutoff := self._cutoffs.get(window)) is None:
            if len(self._cutoffs) == _MAX_WINDOWS:
                self._cutoffs.clear()  # Forgetting lets more through, and changes no result.
            cutoff = self._cutoffs[window] = Cutoff(self._k)
        if not cutoff.add(place := bucket(draw)):
            return ()
        return [WindowedValue((place, (draw, element)), window.max_timestamp(), (window,))]


class _FindEdge(beam.CombineFn):
    def __init__(self, k: int) -> None:
        super().__init__()
        self._k = k

    def create_accumulator(self) -> Cutoff:
        return Cutoff(self._k)

    def add_input(self, cutoff: Cutoff, drawn: Any) -> Cutoff:
        cutoff.add(bucket(drawn[0]))
        return cutoff

    def merge_accumulators(self, cutoffs: Iterable[Cutoff]) -> Cutoff:
        return reduce(Cutoff.merge, cutoffs, self.create_accumulator())

    def extract_output(self, cutoff: Cutoff) -> Any:
        return cutoff.edge()


class _Choose(beam.DoFn):
    def process(self, drawn: Any, edge: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        last, wanted = own_answer(edge, window)
        place = bucket(drawn[0])
        if place < last:
            yield drawn[1]
        elif place == last:
            yield beam.pvalue.TaggedOutput("edge", (wanted, drawn))


def _trim(edge: Any) -> Iterator[Any]:
    wanted, drawn = edge
    # Compare draws only: elements may not be orderable.
    for _, element in heapq.nsmallest(wanted, iter(drawn), key=itemgetter(0)):
        yield element
