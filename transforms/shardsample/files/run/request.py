"""A `Request` says what to read and what to draw from it, as one value that goes to every worker.

`request_of` makes one from a caller's keywords, and `settings_of` gives the settings that would
make it again. Both go by the table in `flags`, so a new option of the design or of the reading
needs no change here.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import product
from typing import Any, TypeAlias, cast

from shardsample.core.priorities import DrawStream
from shardsample.design.design import Design
from shardsample.design.parts import Parts, TornUnit
from shardsample.design.sizes import Sizes
from shardsample.files import where
from shardsample.files.columns.spelling import label
from shardsample.files.formats import FORMATS
from shardsample.files.formats.interface import Ints, Layout
from shardsample.files.formats.query import Query, Reading
from shardsample.files.where import Condition
from shardsample.flags import FLAGS

Inputs: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Names: TypeAlias = str | Sequence[str] | None

_KEYWORDS = {flag.keyword: flag for flag in FLAGS.values() if flag.keyword}
# These are the columns that can be added to the output, with their types.
_ADDED = {"sample_weight": float, "source_file": str, "source_row": int}


@dataclass(frozen=True)
class Request:
    """A design whose weights, costs and ids are columns, with how to read and shape the rows."""

    design: Design
    by: tuple[str, ...] = ()
    reading: Reading = field(default_factory=Reading)
    guess: Layout | None = None  # How to read every file, where the user has not said.
    where: Condition | None = None
    columns: tuple[str, ...] | None = None  # Those of the output, if not all.
    add: tuple[str, ...] = ()
    shuffle: bool = False  # Whether the rows come in random order, and not in input order.
    is_filtered: bool = False  # Whether the plan has left only files that match `where` whole.
    # A unit that an earlier pass found in two groups. A scan fails at its first row, and names it.
    torn: TornUnit | None = None

    def __post_init__(self) -> None:
        format = self.reading.format
        if format and not FORMATS[format].has_columns and self.uses_columns:
            raise ValueError("plain text has no columns to name, choose or add")
        for name in self.add:
            if name not in _ADDED:
                raise ValueError(f"add takes {', '.join(_ADDED)}, not {name!r}")
        design = self.design
        is_chained = design.parts and design.size.at_least and design.rounding == "random"
        if is_chained and "sample_weight" in self.add:
            raise ValueError(
                "a split with at_least and random rounding has no sample_weight: "
                "a row's chance there depends on the luck of the earlier parts"
            )

    @property
    def ids(self) -> tuple[str, ...]:
        """The columns whose hash is a record's draw."""
        return cast("tuple[str, ...]", self.design.draws.named or ())

    @property
    def amount(self) -> str | None:
        """The column of the weights, or of the costs."""
        return cast("str | None", self.design.measure.named)

    @property
    def drawn_by(self) -> tuple[str, ...]:
        """The columns that the design names."""
        amount = () if self.amount is None else (self.amount,)
        return tuple(dict.fromkeys([*self.by, *amount, *self.ids]))

    @property
    def uses_columns(self) -> bool:
        """Whether any column is drawn by, chosen or added. The condition's are not counted."""
        return bool(self.drawn_by or self.columns or self.add)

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
        """The columns that the condition names."""
        return self.condition.columns if self.condition else ()

    @property
    def named(self) -> tuple[str, ...]:
        """The columns that must be parsed."""
        return tuple(dict.fromkeys([*self.drawn_by, *self.tested]))

    @property
    def added(self) -> dict[str, type]:
        """The columns to add, with their types."""
        return {name: _ADDED[name] for name in self.add}

    @property
    def query(self) -> Query:
        """What a format is asked for."""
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
            added=self.add,
            needs_columns=self.uses_columns or bool(tested),
        )

    def guided_by(self, layout: Layout | None) -> "Request":
        """Take this layout as the guess, if there is none yet and the format needs one."""
        if self.guess or layout is None or FORMATS[layout.format].is_typed:
            return self
        return replace(self, guess=layout)

    def random_order(self, count: int, part: int = 0) -> Ints:
        """Give the order in which `shuffle` puts the rows of a sample, or of this part of a split.

        It has a stream of its own. The draws that chose the rows would not do: a unit's rows share
        one, and those of a small group or a light row tend to be larger or smaller than the rest.
        """
        return DrawStream(self.design.stream("shuffle", part)).take(count).argsort(kind="stable")

    def seeded(self) -> "Request":
        """Pick a fresh seed, if there is none."""
        return replace(self, design=self.design.seeded())

    @property
    def seed(self) -> int:
        """The seed, which every request has once it is in a plan."""
        assert self.design.seed is not None, "a seed is picked before any split is read"
        return self.design.seed


def paths_of(inputs: Inputs) -> list[str]:
    """Give the caller's one input or several as a list of texts."""
    if any(hasattr(inputs, name) for name in ("columns", "schema")):  # A series may hold paths.
        raise TypeError(
            f"the inputs must be paths, not a {type(inputs).__name__}; "
            "for data in memory, use sample_frame or split_frame"
        )
    given = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    paths = [os.fspath(path) for path in given]
    if "" in paths:
        raise ValueError("an input is empty; give a file, folder, glob or URL")
    return paths


def request_of(k: Sizes | Parts, *, require_k: bool = False, **keywords: Any) -> Request:
    """Check a caller's keywords, and hand each to the request, the `Reading` or the `Design`.

    A keyword that is None counts as not given.

    >>> request = request_of(10, by="shop", seed=7, delimiter=";", weight=None)
    >>> request.by, request.design.seed, request.reading.delimiter
    (('shop',), 7, ';')
    """
    given = {name: value for name, value in keywords.items() if value is not None}
    if require_k and given.get("stable"):
        raise ValueError("require_k cannot be combined with stable, which has no exact k")
    if given.get("add") in ([], ()):
        del given["add"]
    for name in (name for name in _KEYWORDS if name in given):
        if list in _KEYWORDS[name].types:
            given[name] = _names(given[name], name)
        elif name in ("weight", "cost") and not isinstance(given[name], str):
            raise TypeError(f"{name} must be the name of a column, not {given[name]!r}")

    text, date_format = given.pop("where", None), given.pop("date_format", None)
    if text is None and date_format is not None:
        raise ValueError("a date format says how a condition reads dates; give --where too")
    condition = None if text is None else where.parse(text, date_format)
    by, columns, add = given.pop("by", ()), given.pop("columns", None), given.pop("add", ())
    if by and isinstance(k, Mapping):
        k = {spelled: size for key, size in k.items() for spelled in _as_text(key, by)}
    reading = {own.name: given.pop(own.name) for own in fields(Reading) if own.name in given}
    shuffle = bool(given.pop("shuffle", False))
    design = Design.of(k, grouped=bool(by), **given)  # All the other keywords are the design's.
    return Request(
        design, by, Reading(**reading), where=condition, columns=columns, add=add, shuffle=shuffle
    )


def settings_of(request: Request) -> dict[str, object]:
    """Give the draw and the reading under the keys of a config file, as values that JSON holds."""
    settings = dict.fromkeys(("k", "allocate", "at_least", "split", "rest", "folds"))
    settings |= request.design.size.settings() | ({} if request.by else {"allocate": None})
    values: dict[str, Any] = {
        **request.design.keywords(),
        **asdict(request.reading),
        "by": request.by,
        "columns": request.columns,
        "add": request.add,
        "shuffle": request.shuffle,
        "where": request.where and request.where.text,
        "date_format": request.date_format,
    }
    for keyword, flag in _KEYWORDS.items():
        value = values[keyword]
        if isinstance(value, tuple):
            value = list(value) or None
        elif int in flag.types and value is not None:
            value = int(value)  # It may be NumPy's.
        settings[flag.key] = not value if flag.key.startswith("no_") else value
    return settings


def _names(given: Names, option: str) -> tuple[str, ...]:
    """Check one column's name or several, and give them as a tuple."""
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} must be the name of a column or a list of names, not {given!r}")
    if not names or "" in names or len(set(names)) < len(names):
        raise ValueError(f"{option} must name each column once, not {given!r}")
    return tuple(map(str, names))


def _as_text(key: object, by: Sequence[str]) -> Iterator[tuple[str | None, ...]]:
    """Give each text that a listed key stands for, since files' keys are compared as text."""
    is_struct = len(by) == 1 and isinstance(key, tuple) and len(key) > 1
    parts = key if isinstance(key, tuple) and not is_struct else (key,)
    if len(parts) != len(by):
        raise ValueError(f"the size of {key!r} needs a key with one value for each of {list(by)}")
    return product(*map(_spellings, parts))


def _spellings(value: object) -> list[str | None]:
    """List the labels that one value of a key matches. None is the label of null."""
    kind = type(value).__name__
    if value is None or kind in ("NaTType", "NAType"):  # The last two are pandas' nulls.
        return [None]
    text = label(value)
    if kind in ("bool", "bool_"):  # NumPy's is "True", as pandas writes it, but equals "true" too.
        return [*dict.fromkeys([text, text.lower()])]
    return ["", None] if value == "" else [text]  # An empty CSV field is null, so "" names both.
