"""The nodes that a condition is made of, and what is known of its columns before they are read.

`str` of a node is SQL with the same meaning. Saved states hold it, so it must not change. The
fields that binding sets are no part of that meaning, nor of a node's equality.
"""

from __future__ import annotations

import operator
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

from shardsample.files.columns import spelling

if TYPE_CHECKING:
    import pyarrow as pa

    from shardsample.files.columns.arrays import Mask

# What a value is read as. A "number" is exact, a "moment" is a date or a timestamp, and a "uuid" is
# any 16 bytes. "cells" have no type of their own. Of the "other" types, only IS NULL can be asked.
Kind: TypeAlias = typing.Literal[
    "null", "boolean", "number", "float", "moment", "time", "text", "uuid", "cells", "other"
]
Constant: TypeAlias = bool | Decimal | str | spelling.Moment | None
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
}


@dataclass(frozen=True)
class ColumnRef:
    """A column, by the name that was typed, with dots on the way to a nested field.

    Binding marks an untyped column with `is_cells`, and sets `kind` to what its cells are read as
    in this place. The kind stays "cells" where they meet other cells, and under an IS NULL that is
    also true of `NA` and the like.
    """

    name: str
    kind: Kind = field(default="other", compare=False)
    is_cells: bool = field(default=False, compare=False)

    def __str__(self) -> str:
        return _quoted(self.name, '"')


@dataclass(frozen=True)
class Literal:
    """A constant. Binding gives quoted text the `kind` of what it is compared with."""

    value: Constant
    kind: Kind = field(compare=False)

    def __str__(self) -> str:
        match self.value:
            case str(text):
                return _quoted(text, "'")
            case Decimal() as number:
                digits = f"{number:f}"
                return digits.rstrip("0").rstrip(".") if "." in digits else digits
        return "NULL" if self.value is None else str(self.value).upper()


@dataclass(frozen=True)
class _Infix:
    """An operator between two values."""

    operator: str
    left: Value
    right: Value

    def __str__(self) -> str:
        return f"({self.left} {self.operator} {self.right})"


@dataclass(frozen=True)
class Arithmetic(_Infix):
    """One of + - * / and %. It is exact, unless it divides or a side is a float."""

    @cached_property
    def kind(self) -> Kind:
        """Give the kind of the result, once the sides are bound."""
        kinds = (self.left.kind, self.right.kind)
        if "null" in kinds:
            return "null"
        return "float" if "float" in kinds or self.operator == "/" else "number"


class Compare(_Infix):
    """One of =, < and <=. The other comparisons are these, swapped or negated."""


@dataclass(frozen=True)
class In:
    """A test for any of the choices, which are all of one kind, and none of them null."""

    operand: Value
    choices: tuple[Literal, ...]

    def __str__(self) -> str:
        return f"({self.operand} IN ({', '.join(map(str, self.choices))}))"


@dataclass(frozen=True)
class Like:
    """A test of text against a pattern."""

    operand: Value
    pieces: tuple[str, ...]  # Plain text and wildcards in turn. The first and last are text.
    ignore_case: bool

    @property
    def pattern(self) -> str:
        """Write the pattern, with a backslash before each wildcard that stands for itself."""
        escapes = str.maketrans({mark: "\\" + mark for mark in "\\%_"})
        return "".join(p if n % 2 else p.translate(escapes) for n, p in enumerate(self.pieces))

    def __str__(self) -> str:
        word = "ILIKE" if self.ignore_case else "LIKE"
        return f"({self.operand} {word} {Literal(self.pattern, 'text')} ESCAPE '\\')"


@dataclass(frozen=True)
class IsNull:
    """A test of whether a value, or the outcome of another test, is null."""

    operand: Node

    def __str__(self) -> str:
        return f"({self.operand} IS NULL)"


@dataclass(frozen=True)
class Not:
    """The opposite of a test, which is null where the test is."""

    operand: Predicate

    def __str__(self) -> str:
        return f"(NOT {self.operand})"


@dataclass(frozen=True)
class Junction:
    """Any number of tests, joined by AND or by OR."""

    operator: str
    operands: tuple[Predicate, ...]

    def __str__(self) -> str:
        return "(" + f" {self.operator} ".join(map(str, self.operands)) + ")"


Value: TypeAlias = ColumnRef | Literal | Arithmetic
Predicate: TypeAlias = Compare | In | Like | IsNull | Not | Junction
Node: TypeAlias = Value | Predicate


class ColumnType(NamedTuple):
    """What binding needs to know of a column, on any engine."""

    kind: Kind
    shown: str  # What an error calls the type.


@dataclass(frozen=True)
class Bounds:
    """What is known of a column in each of n files or row groups. A null entry is unknown.

    No value is below `low` or above `high`, but neither need occur. Text is ordered by its UTF-8
    bytes. Bounds of floats are taken to be blind to NaN, except where `nans` is 0. An entry whose
    `low` is above its `high` is taken to have no bounds.
    """

    low: pa.Array
    high: pa.Array
    nulls: pa.Array  # How many of the rows are null.
    rows: pa.Array
    nans: pa.Array | None = None  # How many of the rows are NaN.
    truncated: bool = False  # Whether `high` may be only the start of the greatest text.
    exact: bool = False  # Whether every row is `low`, in the entries where `nulls` is known.
    untyped: bool = False  # Whether that value is text to be read as what it is compared with.

    @classmethod
    def exactly(cls, values: pa.Array, untyped: bool = False, known: Mask | None = None) -> Self:
        """Describe partitions or folders, in each of which all rows have one value, or null.

        `known` marks the entries that have such a value, if not all of them do.
        """
        import numpy as np
        import pyarrow as pa

        nulls = np.asarray(values.is_null(), dtype=np.int64)
        counts = pa.array(nulls, mask=None if known is None else ~known)
        rows = pa.array(np.ones_like(nulls))
        return cls(values, values, counts, rows, exact=True, untyped=untyped)


def children(node: Node) -> tuple[Node, ...]:
    """List the nodes just inside this one."""
    match node:
        case Arithmetic() | Compare():
            return node.left, node.right
        case In():
            return node.operand, node.choices[0]  # One stands for all, which may be thousands.
        case Like() | IsNull() | Not():
            return (node.operand,)
        case Junction():
            return node.operands
    return ()


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and all that are inside it."""
    yield node
    for child in children(node):
        yield from walk(child)


def names(node: Node) -> tuple[str, ...]:
    """List the columns in a node, each once."""
    return tuple(dict.fromkeys(part.name for part in walk(node) if isinstance(part, ColumnRef)))


def read_as_values(node: Node) -> frozenset[str]:
    """Find the columns that are somewhere used as a number, a date or a boolean."""

    def is_typed(part: Node) -> bool:
        if isinstance(part, Literal):
            return not isinstance(part.value, str | None)
        return isinstance(part, Arithmetic)

    return frozenset(
        child.name
        for part in walk(node)
        if is_typed(part) or any(map(is_typed, children(part)))
        for child in children(part)
        if isinstance(child, ColumnRef)
    )


def spelled(value: Constant, kind: Kind) -> Decimal | float | None:
    """Give the number that stands for a constant or a cell of this kind, or None if it is not one.

    A moment or a time is its nanoseconds, and a boolean is 0 or 1.
    """
    if not isinstance(value, str):
        return value.nanoseconds if isinstance(value, spelling.Moment) else value
    match kind:
        case "float":
            is_numeral = spelling.number(value) is not None or value.lower() == "nan"
            return float(value) if is_numeral else None
        case "number":
            number = spelling.number(value)
            return number if number is not None and spelling.is_workable(number) else None
        case "moment":
            return spelled(spelling.moment(value), kind)
    return spelling.time(value) if kind == "time" else spelling.boolean(value)


def _quoted(text: str, mark: str) -> str:
    """Put text between two marks, and double each one inside it."""
    return mark + text.replace(mark, mark * 2) + mark
