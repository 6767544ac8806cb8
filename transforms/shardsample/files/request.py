"""What to read and what to draw from it, as one value that travels to every worker."""

from dataclasses import dataclass, field, replace

from shardsample.core.options import Options
from shardsample.core.parts import TornUnit
from shardsample.core.sizes import Percent
from shardsample.files.formats import FORMATS
from shardsample.files.formats.interface import Layout
from shardsample.files.formats.query import Query, Reading
from shardsample.files.where import Condition

ADDED = {"sample_weight": float, "source_file": str, "source_row": int}


@dataclass(frozen=True)
class Request:
    """`options.weight` and `cost` are column names, and `row_id` and `unit` are tuples of them."""

    options: Options
    by: tuple[str, ...] = ()
    reading: Reading = field(default_factory=Reading)
    guess: Layout | None = None  # How to read every file, where the user has not said.
    where: Condition | None = None
    columns: tuple[str, ...] | None = None  # Those of the output, if not all.
    add: tuple[str, ...] = ()
    is_filtered: bool = False  # Whether the plan has left only files that match `where` whole.
    # A unit that an earlier pass found in two groups. A scan fails at its first row, and names it.
    torn: TornUnit | None = None

    def __post_init__(self) -> None:
        format = self.reading.format
        if (
            format
            and not FORMATS[format].has_columns
            and (self.drawn_by or self.columns or self.add)
        ):
            raise ValueError("plain text has no columns to name, choose or add")
        for name in self.add:
            if name not in ADDED:
                raise ValueError(f"add takes {', '.join(ADDED)}, not {name!r}")
        options = self.options
        is_chained = options.parts and options.has_floors and options.rounding == "random"
        if is_chained and "sample_weight" in self.add:
            raise ValueError(
                "a split with at_least and random rounding has no sample_weight: "
                "a row's chance there depends on the luck of the earlier parts"
            )

    @property
    def ids(self) -> tuple[str, ...]:
        """The columns whose hash is a record's draw."""
        return tuple(self.options.row_id or self.options.unit or ())

    @property
    def amount(self) -> str | None:
        """The column of the weights, or of the costs."""
        name: str | None = self.options.cost if self.options.weight is None else self.options.weight
        return name

    @property
    def drawn_by(self) -> tuple[str, ...]:
        """The columns that the design names."""
        amount = () if self.amount is None else (self.amount,)
        return tuple(dict.fromkeys([*self.by, *amount, *self.ids]))

    @property
    def condition(self) -> Condition | None:
        """What is left of `where` for the scan to apply."""
        return None if self.is_filtered else self.where

    @property
    def date_format(self) -> str | None:
        """The `strptime` pattern by which the condition reads dates in text, if one was given."""
        return self.where.date_format if self.where else None

    @property
    def tested(self) -> tuple[str, ...]:
        return self.condition.columns if self.condition else ()

    @property
    def named(self) -> tuple[str, ...]:
        """The columns that must be parsed."""
        return tuple(dict.fromkeys([*self.drawn_by, *self.tested]))

    @property
    def added(self) -> dict[str, type]:
        return {name: ADDED[name] for name in self.add}

    @property
    def adds_places(self) -> bool:
        return bool({"source_file", "source_row"} & {*self.add})

    @property
    def query(self) -> Query:
        tested = self.tested
        numbers = tested if self.amount is None else (self.amount,)
        optional = tuple(
            name for name in (*self.by, *tested) if name not in (self.amount, *self.ids)
        )
        return Query(
            self.reading,
            self.guess,
            named=self.named,
            by=self.by,
            ids=self.ids,
            tested=tested,
            numbers=numbers,
            optional=optional,
            columns=self.columns,
            needs_columns=bool(self.named or self.columns or self.add),
        )

    @property
    def allocation(self) -> str:
        options = self.options
        if options.parts or isinstance(options.k, Percent):
            return "proportional"
        return type(options.k).__name__.lower() if options.needs_populations else "each"

    def guided_by(self, layout: Layout | None) -> "Request":
        """With this as the guess, if there is none yet and the format needs one."""
        if self.guess or layout is None or FORMATS[layout.format].is_typed:
            return self
        return replace(self, guess=layout)

    def seeded(self) -> "Request":
        return replace(self, options=self.options.seeded())

    @property
    def seed(self) -> int:
        assert self.options.seed is not None, "a seed is picked before any split is read"
        return self.options.seed
