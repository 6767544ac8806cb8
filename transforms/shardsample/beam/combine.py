"""A reservoir is a CombineFn: it is filled in any number of places, and those are merged."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam
from apache_beam import typehints

from shardsample.beam.call import Call, Field, Labelled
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
