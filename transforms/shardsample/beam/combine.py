"""A reservoir is a CombineFn: it is filled in any number of places, and those are merged."""

from collections.abc import Iterable
from copy import copy
from functools import reduce
from typing import Any

import apache_beam as beam
from apache_beam import typehints

from shardsample.beam.call import Call, Field, Labelled
from shardsample.core.base import BaseReservoir
from shardsample.design.design import Design
from shardsample.design.reservoirs import Filler, Intake


class ReservoirCombineFn(Labelled, beam.CombineFn):
    """A list of min(k, n) inputs, every subset equally likely, wherever Beam takes a CombineFn.

    Each accumulator holds O(k) inputs. `weight` and `row_id` are functions of an input, or field
    names. `replace` gives k independent draws. `as_reservoir` gives the reservoir, with the count.
    A `seed` needs `row_id` here; `SampleGlobally` and `SamplePerKey` take one alone.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> with beam.Pipeline(FnApiRunner()) as p:
    ...     sample = p | beam.Create(range(100)) | beam.CombineGlobally(ReservoirCombineFn(3))
    ...     _ = sample | beam.Map(len) | beam.Map(print)
    3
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
    ) -> None:
        super().__init__()
        design = Design.of(k, seed, weight, row_id, replace).require_no_count("ReservoirCombineFn")
        self._call = Call(design, as_reservoir)
        self._filler = Filler(self._call.design_for(None))
        if self._call.seed_alone:
            raise ValueError(
                "ReservoirCombineFn takes a seed only with row_id: Beam copies it to every worker, "
                "and all would pick the same positions; give row_id=, or use SampleGlobally or "
                "SamplePerKey, which take a seed alone"
            )
        record = typehints.TypeVariable("T")
        self.with_input_types(record).with_output_types(self._call.output_type(record))

    def create_accumulator(self) -> Intake:
        return Intake(self._filler.reservoir())

    def add_input(self, intake: Intake, record: Any) -> Intake:
        if intake.wait:
            intake.wait -= 1
        else:
            intake.take(record, self._filler)
        return intake

    def add_inputs(self, intake: Intake, records: Iterable[Any]) -> Intake:
        self._filler.extend(intake.open(), records)
        return intake

    def merge_accumulators(self, intakes: Iterable[Intake]) -> Intake:
        rest = iter(intakes)
        first = next(rest, None) or self.create_accumulator()
        reservoir: Any = first.open()
        for other in rest:
            reservoir.merge(other.read())
        return first

    def extract_output(self, intake: Intake) -> Any:
        return self._call.output(intake.read())


class MergeReservoirsFn(beam.CombineFn):
    """One reservoir that stands for the records of many, such as last night's and tonight's.

    The inputs must be of one kind and one k, and none of them is changed. A shard that comes twice
    fails the pipeline. If they have a seed, and come from Beam or have row ids, the sample is the
    same under any bundling. With no input at all, the output is None.

    >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
    >>> from shardsample import Reservoir
    >>> nights = [Reservoir(3).extend(range(n)) for n in (10, 90)]
    >>> with beam.Pipeline(FnApiRunner()) as p:
    ...     merged = p | beam.Create(nights) | beam.CombineGlobally(MergeReservoirsFn())
    ...     _ = merged | beam.Map(print)
    Reservoir(k=3, seen=100)
    """

    def __init__(self) -> None:
        super().__init__()  # Beam's own takes any arguments, and would ignore a k or a seed.

    def create_accumulator(self) -> Any:
        return None  # The first input tells the kind and the k.

    def add_input(self, merged: Any, reservoir: Any) -> Any:
        if not isinstance(reservoir, BaseReservoir):
            raise TypeError(
                f"MergeReservoirsFn merges reservoirs, not a {type(reservoir).__name__}; give the "
                "sampler as_reservoir=True, and load saved ones with shardsample.from_bytes"
            )
        return copy(reservoir) if merged is None else merged.merge(reservoir)

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        return reduce(self.add_input, filter(None, accumulators), None)

    def extract_output(self, merged: Any) -> Any:
        return copy(merged)  # Beam may go on adding to an accumulator after it has been read.
