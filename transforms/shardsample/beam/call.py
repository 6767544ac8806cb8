"""What a caller asked for: the core's options, and the form in which the sample comes out."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam import typehints
from apache_beam.typehints.schemas import named_fields_from_element_type

from shardsample.design.design import Design
from shardsample.design.reservoirs import AnyReservoir

# A function of the element, the name of one of its fields, or the names of several.
Field: TypeAlias = Callable[[Any], Any] | str | Sequence[str] | None
_NUMBERS = ("weight", "cost")  # The options that take one field only.


@dataclasses.dataclass(frozen=True)
class Call:
    design: Design
    as_reservoir: bool = False

    def __post_init__(self) -> None:
        self.design_for(None)
        if self.as_reservoir and self.design.replace:
            raise ValueError(
                "replace cannot be combined with as_reservoir: "
                "call sample(replace=True) on the reservoir instead"
            )

    @property
    def seed_alone(self) -> bool:
        design = self.design
        return design.seed is not None and not design.draws.by_id

    def design_for(self, record_type: Any) -> Design:
        """The options with functions in place of field names."""
        draws, measure = self.design.draws, self.design.measure
        amount = getter(measure.option, measure.named, record_type)
        return self.design.naming(getter(draws.option, draws.named, record_type), amount)

    def output(self, reservoir: AnyReservoir) -> Any:
        if self.as_reservoir:
            # A copy, because Beam goes on adding to an accumulator after it has been read.
            return reservoir.shrink(reservoir.k)
        return reservoir.sample(self.design.replace)

    def output_type(self, record_type: Any) -> Any:
        return typehints.Any if self.as_reservoir else typehints.List[record_type]

    def label(self, owner: object) -> str:
        return f"{type(owner).__name__}({self.display_data()['k']})"

    def display_data(self) -> dict[str, Any]:
        k = self.design.size.given
        # A label names a step's state, so it must not change for an option that was not given.
        size = k if type(k) is int else repr(k).replace(", at_least=0", "")
        shown = {
            "k": f"{len(k)} sizes" if isinstance(k, Mapping) else size,
            "seed": self.design.seed,
            "replace": self.design.replace or None,
            "as_reservoir": self.as_reservoir or None,
            "rounding": None if self.design.rounding == "largest" else self.design.rounding,
            "stable": self.design.stable or None,
        }
        for name, field in self._fields().items():
            unnamed = type(field).__name__ if callable(field) else str(field)
            shown[name] = getattr(field, "__name__", unnamed)
        return {name: value for name, value in shown.items() if value is not None}

    def _fields(self) -> dict[str, Any]:
        return {name: field for name, field in self.design.named().items() if field is not None}


class Sampler(beam.PTransform):
    """What all the transforms of elements share."""

    def __init__(self, call: Call) -> None:
        super().__init__()
        self._call = call

    def default_label(self) -> str:
        return self._call.label(self)

    def display_data(self) -> dict[str, Any]:
        return self._call.display_data()

    def _warn_if_seed_is_reused(self, pcoll: beam.PCollection) -> None:
        seed = self._call.design.seed
        steps, seen = [pcoll.producer], {None}
        while steps and seed is not None:
            if (step := steps.pop()) in seen:
                continue
            seen.add(step)
            if isinstance(step.transform, Sampler) and step.transform._call.design.seed == seed:
                warnings.warn(
                    f"this input comes from {step.full_label}, which also used seed {seed}; the "
                    "two draws are not independent, so give each step a seed of its own",
                    stacklevel=1,
                )
                return
            inputs = [*step.inputs, *(side.pvalue for side in step.side_inputs)]
            if not step.parts:
                steps += [source.producer for source in inputs]
            steps.append(step.parent)


def getter(option: str, field: object, record_type: Any) -> Any:
    """`field` as a function. Names are checked against `record_type`, unless that is None."""
    if field is None or callable(field):
        return field
    names = list(field) if isinstance(field, list | tuple) and option not in _NUMBERS else [field]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} must be a function of the record or a field name, not {field!r}")
    if record_type is not None:
        try:
            known = [name for name, _ in named_fields_from_element_type(record_type)]
        except (TypeError, ValueError):
            raise TypeError(
                f"{option}={field!r} names a field, but elements of type {record_type} have no "
                "schema; give a function of the record, or make the elements beam.Rows"
            ) from None
        if missing := [name for name in names if str(name).split(".")[0] not in known]:
            raise ValueError(f"{option}: no field {missing[0]!r} among {', '.join(known)}")
    return attrgetter(*map(str, names))
