"""What to read and what to draw from it, as one value that travels to every worker.

From keywords to a `Request`, and from that to the settings that would give it again.
"""

import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, TypeAlias, cast

from shardsample.design.design import Design
from shardsample.design.parts import Parts, TornUnit
from shardsample.design.sizes import Sizes
from shardsample.files import where
from shardsample.files.columns.spelling import label
from shardsample.files.formats import FORMATS
from shardsample.files.formats.interface import Layout
from shardsample.files.formats.query import Query, Reading
from shardsample.files.where import Condition
from shardsample.flags import FLAGS

ADDED = {"sample_weight": float, "source_file": str, "source_row": int}


@dataclass(frozen=True)
class Request:
    """`options.weight` and `cost` are column names, and `row_id` and `unit` are tuples of them."""

    design: Design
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

    def guided_by(self, layout: Layout | None) -> "Request":
        """With this as the guess, if there is none yet and the format needs one."""
        if self.guess or layout is None or FORMATS[layout.format].is_typed:
            return self
        return replace(self, guess=layout)

    def seeded(self) -> "Request":
        return replace(self, design=self.design.seeded())

    @property
    def seed(self) -> int:
        assert self.design.seed is not None, "a seed is picked before any split is read"
        return self.design.seed


Inputs: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Names: TypeAlias = str | Sequence[str] | None
_KEYWORDS = {flag.keyword: flag for flag in FLAGS.values() if flag.keyword}


def paths_of(inputs: Inputs) -> list[str]:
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


def request_of(k: Sizes | Parts, arguments: Mapping[str, Any]) -> Request:
    """Of `arguments`, those count that are the keyword of some flag, and are not None."""
    given = {name: arguments[name] for name in _KEYWORDS if arguments.get(name) is not None}
    if arguments.get("require_k") and given.get("stable"):
        raise ValueError("require_k cannot be combined with stable, which has no exact k")
    if given.get("add") in ([], ()):
        del given["add"]
    for name, value in given.items():
        if list in _KEYWORDS[name].types:
            given[name] = _names(value, name)
        elif name in ("weight", "cost") and not isinstance(value, str):
            raise TypeError(f"{name} must be the name of a column, not {value!r}")
    if "where" in given:
        given["where"] = where.parse(given["where"], given.get("date_format"))
    elif "date_format" in given:
        raise ValueError("a date format says how a condition reads dates; give --where too")
    if (by := given.get("by")) and isinstance(k, Mapping):
        k = {text: size for key, size in k.items() for text in _as_text(key, by)}
    reading, design, request = (
        {name: given[name] for name in inspect.signature(make).parameters if name in given}
        for make in (Reading, Design.of, Request)
    )
    return Request(Design.of(k, grouped=bool(by), **design), reading=Reading(**reading), **request)


def settings_of(request: Request) -> dict[str, Any]:
    """The draw and the reading under the keys of a config file, as values that JSON holds."""
    design = request.design
    settings = dict.fromkeys(("k", "allocate", "at_least", "split", "rest", "folds"))
    settings |= design.size.settings() | ({} if request.by else {"allocate": None})
    values: dict[str, Any] = vars(request.reading) | vars(design) | design.named() | vars(request)
    values["date_format"] = request.date_format
    for keyword, flag in _KEYWORDS.items():
        value = values[keyword]
        if isinstance(value, tuple):
            value = list(value) or None
        elif int in flag.types and value is not None:
            value = int(value)  # It may be NumPy's.
        settings[flag.key] = not value if flag.key.startswith("no_") else value
    return settings | {"where": request.where and request.where.text}


def _names(given: Names, option: str) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} must be the name of a column or a list of names, not {given!r}")
    if not names or "" in names or len(set(names)) < len(names):
        raise ValueError(f"{option} must name each column once, not {given!r}")
    return tuple(map(str, names))


def _as_text(key: Any, by: Sequence[str]) -> Iterator[tuple[str | None, ...]]:
    """The keys of files are compared as text, so give each text that a listed key stands for."""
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
