"""The few things that a condition is made of.

`str` of a node is SQL with the same meaning. Saved states hold it, so it must not change.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, TypeAlias

from shardsample.files.columns.spelling import Moment


@dataclass(frozen=True)
class Column:
    name: str  # As it was typed, with dots on the way to a nested field.

    def __str__(self) -> str:
        return _quoted(self.name, '"')


@dataclass(frozen=True)
class Literal:
    value: bool | Decimal | str | Moment | None

    def __str__(self) -> str:
        match self.value:
            case str(text):
                return _quoted(text, "'")
            case Decimal() as number:
                digits = f"{number:f}"
                return digits.rstrip("0").rstrip(".") if "." in digits else digits
        return "NULL" if self.value is None else str(self.value).upper()


@dataclass(frozen=True)
class Arithmetic:
    operator: str  # One of + - * / %
    left: "Value"
    right: "Value"

    def __str__(self) -> str:
        return f"({self.left} {self.operator} {self.right})"


@dataclass(frozen=True)
class Compare:
    operator: str  # One of = < <=. The others are these, swapped or negated.
    left: "Value"
    right: "Value"

    def __str__(self) -> str:
        return f"({self.left} {self.operator} {self.right})"


@dataclass(frozen=True)
class In:
    operand: "Value"
    choices: tuple[Literal, ...]  # All of one type, and none of them null.
    # The forms of the choices that evaluation has made, so that no later batch makes them again.
    prepared: dict[object, Any] = field(default_factory=dict, compare=False, repr=False)

    def __str__(self) -> str:
        return f"({self.operand} IN ({', '.join(map(str, self.choices))}))"


@dataclass(frozen=True)
class Like:
    operand: "Value"
    pieces: tuple[str, ...]  # Plain text and wildcards in turn. The first and last are text.
    ignore_case: bool

    @property
    def pattern(self) -> str:
        """With a backslash before each character that stands for itself and might not."""
        escapes = str.maketrans({mark: "\\" + mark for mark in "\\%_"})
        return "".join(p if n % 2 else p.translate(escapes) for n, p in enumerate(self.pieces))

    def __str__(self) -> str:
        word = "ILIKE" if self.ignore_case else "LIKE"
        return f"({self.operand} {word} {Literal(self.pattern)} ESCAPE '\\')"


@dataclass(frozen=True)
class IsNull:
    operand: "Node"

    def __str__(self) -> str:
        return f"({self.operand} IS NULL)"


@dataclass(frozen=True)
class Not:
    operand: "Predicate"

    def __str__(self) -> str:
        return f"(NOT {self.operand})"


@dataclass(frozen=True)
class Junction:
    operator: str  # AND or OR
    operands: tuple["Predicate", ...]

    def __str__(self) -> str:
        return "(" + f" {self.operator} ".join(map(str, self.operands)) + ")"


Value: TypeAlias = Column | Literal | Arithmetic
Predicate: TypeAlias = Compare | In | Like | IsNull | Not | Junction
Node: TypeAlias = Value | Predicate


def children(node: Node) -> tuple[Node, ...]:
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
    yield node
    for child in children(node):
        yield from walk(child)


def names(node: Node) -> tuple[str, ...]:
    """The columns in it, each once."""
    return tuple(dict.fromkeys(part.name for part in walk(node) if isinstance(part, Column)))


def read_as_values(node: Node) -> frozenset[str]:
    """The columns that are somewhere used as a number, a date or a boolean, and not as text."""

    def is_typed(part: Node) -> bool:
        if isinstance(part, Literal):
            return not isinstance(part.value, str | None)
        return isinstance(part, Arithmetic)

    return frozenset(
        child.name
        for part in walk(node)
        if is_typed(part) or any(map(is_typed, children(part)))
        for child in children(part)
        if isinstance(child, Column)
    )


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace(mark, mark * 2) + mark
