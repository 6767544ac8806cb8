"""What a caller asked for is checked here against the input, while the pipeline is built.

Fields must be in the elements' schema, if they have one, and the windows and their trigger must
allow the design.
"""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam import typehints
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    BoundedWindow,
    FixedWindows,
    GlobalWindows,
    IntervalWindow,
    SlidingWindows,
    WindowFn,
)
from apache_beam.typehints.schemas import named_fields_from_element_type

from shardsample.design.design import Design
from shardsample.design.reservoirs import AnyReservoir

Getter: TypeAlias = Callable[[Any], Any]
# A field is a function of the element, the name of one of its fields, or the names of several.
Field: TypeAlias = Getter | str | Sequence[str] | None
NAMED = typehints.KV[str, Any]  # This is the hint for a value under the name of its group.
_NUMBERS = ("weight", "cost")  # The options that take one field only.
_WITHOUT_FIELDS = (int, float, bool, str, bytes)


@dataclasses.dataclass(frozen=True)
class Call:
    """A call is a design, the form in which its sample comes out, and any shard of its run."""

    design: Design
    as_reservoir: bool = False
    shard: int | None = None

    def __post_init__(self) -> None:
        self.design_for(None)  # This checks the fields, as far as it can without their schema.
        if self.as_reservoir and self.design.replace:
            raise ValueError(
                "replace cannot be combined with as_reservoir: "
                "call sample(replace=True) on the reservoir instead"
            )

    @property
    def seed_alone(self) -> bool:
        """Whether there is a seed, but no row id or unit for it to be hashed with."""
        return self.design.seed is not None and not self.design.draws.by_id

    def design_for(self, record_type: object) -> Design:
        """Give the design of this shard, with functions in place of field names."""
        design, draws, measure = (
            self.design.of_shard(self.shard),
            self.design.draws,
            self.design.measure,
        )
        amount = getter(measure.option, measure.named, record_type)
        return design.with_named(getter(draws.option, draws.named, record_type), amount)

    def output(
        self, reservoir: AnyReservoir, group: str = "", window: BoundedWindow | None = None
    ) -> AnyReservoir | list[Any]:
        """Give the sample of a group in a window as a list, or its reservoir if that was asked."""
        if self.as_reservoir:
            # A copy, because Beam goes on adding to an accumulator after it has been read.
            span = (
                f" {window.start.micros} {window.end.micros}"
                if isinstance(window, IntervalWindow)
                else ""
            )
            return reservoir.shrink(reservoir.k)._claim_run(self.shard, group + span)
        return reservoir.sample(self.design.replace)

    def output_type(self, record_type: object) -> object:
        """Give Beam's type hint for the `output`."""
        return typehints.Any if self.as_reservoir else typehints.List[record_type]


class Labelled:
    """A transform or a CombineFn shows its call in its label and its display data."""

    _call: Call

    def default_label(self) -> str:
        return f"{type(self).__name__}({self.display_data()['k']})"

    def display_data(self) -> dict[str, object]:
        design = self._call.design
        k = design.size.given
        # A label names a step's state, so it must not change for an option that was not given.
        size = k if type(k) is int else repr(k).replace(", at_least=0", "")
        shown = {
            "k": f"{len(k)} sizes" if isinstance(k, Mapping) else size,
            "seed": design.seed,
            "shard": self._call.shard,
            "replace": design.replace or None,
            "as_reservoir": self._call.as_reservoir or None,
            "rounding": None if design.rounding == "largest" else design.rounding,
            "stable": design.stable or None,
            "count": design.keywords()["count"],
        }
        for name, field in design.named().items():
            unnamed = type(field).__name__ if callable(field) else str(field)
            shown[name] = None if field is None else getattr(field, "__name__", unnamed)
        return {name: value for name, value in shown.items() if value is not None}


class Sampler(Labelled, beam.PTransform):
    """Every transform of elements is a sampler, so that a later one can see the seed it used."""

    def __init__(self, call: Call) -> None:
        super().__init__()
        self._call = call

    def _warn_if_seed_is_reused(self, pcoll: beam.PCollection) -> None:
        """Warn if any step that leads to this input drew with the same seed."""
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


def getter(option: str, field: object, record_type: object) -> Getter | None:
    """Give a field as a function. Names are checked now if `record_type` has a schema."""
    if field is None or callable(field):
        return field
    names = list(field) if isinstance(field, list | tuple) and option not in _NUMBERS else [field]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} must be a function of the record or a field name, not {field!r}")
    if record_type in _WITHOUT_FIELDS:
        raise TypeError(
            f"{option}={field!r} names a field, but elements of type {record_type} have no "
            "schema; give a function of the record, or make the elements dicts or beam.Rows"
        )
    try:
        known = [name for name, _ in named_fields_from_element_type(record_type)]
    except (TypeError, ValueError):
        return partial(_fields, option, names)
    if missing := [name for name in names if str(name).split(".")[0] not in known]:
        raise ValueError(f"{option}: no field {missing[0]!r} among {', '.join(known)}")
    return attrgetter(*map(str, names))


def _fields(option: str, names: Sequence[Any], record: Any) -> Any:
    """Give a record's field, or a tuple of several, when its type was not known beforehand."""
    if names[1:]:
        return tuple(_field(option, name, record) for name in names)
    return _field(option, names[0], record)


def _field(option: str, name: str, record: Any) -> Any:
    """Give a dict's value or an object's attribute. A dot leads inside, unless a key has it."""
    is_dict = isinstance(record, dict | Mapping)
    if is_dict and name in record:
        return record[name]
    outer, _, inner = name.partition(".")
    try:
        value = record[outer] if is_dict else attrgetter(outer)(record)
    except (KeyError, AttributeError):
        # Were a missing field taken as null, a mistyped name would put all records in one group.
        where = (
            f"among {', '.join(map(str, record))}" if is_dict else f"in a {type(record).__name__}"
        )
        raise ValueError(
            f"{option}: no field {outer!r} {where}; if some records lack it, give a function of "
            "the record instead"
        ) from None
    return _field(option, inner, value) if inner else value


def require_one_firing(pcoll: beam.PCollection, what: str, way_out: str) -> None:
    """Refuse windows that can come in several panes. `what` names the option that needs them."""
    windowing = pcoll.windowing
    fires = windowing.triggerfn
    on_time = isinstance(fires, trigger.DefaultTrigger) or (
        isinstance(fires, trigger.AfterWatermark) and not fires.early and not fires.late
    )
    if not on_time:
        cause = f"the trigger {fires!r}"
    elif windowing.allowed_lateness != 0 and not pcoll.is_bounded:
        cause = "allowed lateness"
    else:
        return
    raise ValueError(
        f"{what} needs each window whole, but with {cause} a window can come in several panes; "
        f"use the default trigger and no allowed lateness, or {way_out}"
    )


def require_whole_windows(pcoll: beam.PCollection, what: str, way_out: str) -> None:
    """Refuse windows that cannot be counted first and chosen from afterwards."""
    require_one_firing(pcoll, what, way_out)
    if (windows := pcoll.windowing.windowfn).is_merging():
        raise ValueError(
            f"{what} cannot use merging windows ({type(windows).__name__}): it needs one count "
            f"for each window, and these merge differently for each key; {way_out}"
        )


def with_own_side_inputs(pcoll: beam.PCollection) -> beam.PCollection:
    """Pass the elements on, and fail wherever their window would be given another's counts."""
    windows = pcoll.windowing.windowfn
    if type(windows) in (GlobalWindows, FixedWindows, SlidingWindows):
        return pcoll
    checked = pcoll | "CheckWindows" >> beam.Map(_check_window, windows)
    checked.element_type = pcoll.element_type
    return checked


def _check_window(
    element: Any, windows: WindowFn, window: BoundedWindow = beam.DoFn.WindowParam
) -> Any:
    """Refuse a window whose side inputs Beam would not find."""
    # Beam finds a side input's window by assigning the last instant of the main one. A custom
    # WindowFn may answer with another window, whose counts would give a sample of the wrong size.
    if list(windows.assign(WindowFn.AssignContext(window.max_timestamp())))[-1:] != [window]:
        raise ValueError(
            f"cannot find the counts of window {window}: its WindowFn must assign the window's "
            "last instant to that window, listed last"
        )
    return element
