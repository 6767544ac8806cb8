"""Deciding from the columns' types what each value in a condition is read as.

This is the one home of the rules of types, for Arrow, for pruning and for Spark. A typed column
keeps its own kind. Cells and quoted literals take the kind of whatever they meet. What is left
must agree, or the condition is refused before a row is read.

Columns whose stored values are not in the order that their owner means are refused here too. An
ordered category of low, mid and high is stored as text, and a pandas `Period` as a count of
periods since 1970. To compare what is stored would give other rows than the frame does.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.columns import arrays, spelling
from shardsample.files.errors import InputError
from shardsample.files.where import nodes, operands
from shardsample.files.where.nodes import (
    Arithmetic,
    ColumnRef,
    ColumnType,
    Constant,
    Kind,
    Literal,
    Predicate,
    Value,
)

# These kinds can be compared with the ones that they lead to.
_FAMILIES: dict[Kind, Kind] = {"float": "number", "uuid": "text"}
_HINTS = {"text": "; text goes in 'single quotes'", "moment": "; write a date as DATE '2024-01-31'"}
# The extension types whose values compare as their storage does.
_KNOWN_EXTENSIONS = ("arrow.uuid", "arrow.json", "arrow.bool8")


@dataclass(frozen=True)
class BoundIn(nodes.In):
    """An IN with its choices converted, which may be too many to convert for each batch."""

    listed: operands.Operand = field(compare=False)
    members: frozenset[Constant] = field(compare=False)  # The choices as they were typed.


class Binder:
    """Copies the nodes of one condition, with the kind of each value set."""

    def __init__(self, root: Predicate, types: Mapping[str, ColumnType]) -> None:
        self._types, self._read_as_values = types, nodes.read_as_values(root)

    def predicate(self, node: Predicate) -> Predicate:
        """Bind a test, or raise `InputError` at the first value of the wrong type."""
        match node:
            case nodes.Junction(operator, tests):
                return nodes.Junction(operator, tuple(map(self.predicate, tests)))
            case nodes.Not(operand) | nodes.IsNull(operand) if not isinstance(operand, Value):
                return replace(node, operand=self.predicate(operand))
            case nodes.IsNull(ColumnRef(name) as column) if name not in self._read_as_values:
                return nodes.IsNull(_read_as("text", self._value(column)))
            case nodes.IsNull(ColumnRef() | Literal() | Arithmetic() as value):
                return nodes.IsNull(self._value(value))
            case nodes.Compare(operator, left, right):
                left, [right] = self._meeting(self._value(left), [self._value(right)])
                return nodes.Compare(operator, left, right)
            case nodes.In(operand, choices):
                operand, fitted = self._meeting(self._value(operand), choices)
                typed, kind = [choice.value for choice in choices], fitted[0].kind
                choices = tuple(Literal(value, kind) for value in typed)
                return BoundIn(operand, choices, operands.of_literals(choices), frozenset(typed))
        assert isinstance(node, nodes.Like)
        return replace(node, operand=self._needed("text", node.operand, "LIKE needs text"))

    def _value(self, node: Value) -> Value:
        """Bind a value by itself, so that cells and quoted text have yet to meet anything."""
        match node:
            case ColumnRef(name):
                kind = self._types[name].kind
                return ColumnRef(name, kind, is_cells=kind == "cells")
            case Arithmetic(operator, left, right):
                rule = f"{operator} needs numbers"
                return Arithmetic(
                    operator, *(self._needed("number", side, rule) for side in (left, right))
                )
        return node

    def _needed(self, kind: Kind, node: Value, rule: str) -> Value:
        """Bind a value that must be of this kind, as the `rule` says."""
        bound = _read_as(kind, self._value(node))
        if _family(bound) not in (kind, "null"):
            raise InputError(f"where: {rule}, not {self._described(node)}")
        return bound

    def _meeting(self, left: Value, rights: Sequence[Value]) -> tuple[Value, Sequence[Value]]:
        """Fit the two sides of a comparison to each other. Only IN has several on the right."""
        [left] = self._fitted([left], rights[0])
        rights = self._fitted(rights, left)
        kinds = {_family(left), _family(rights[0])}
        if "null" in kinds or (len(kinds) == 1 and "other" not in kinds):
            return left, rights
        first, second = sorted([left, rights[0]], key=lambda side: not nodes.names(side))
        meets_constant = nodes.names(first) and not nodes.names(second)
        hint = _HINTS.get(_family(first), "") if meets_constant else ""
        both = f"{self._described(first)} with {self._described(second)}"
        raise InputError(f"where: cannot compare {both}{hint}")

    def _fitted(self, side: Sequence[Value], other: Value) -> Sequence[Value]:
        """Give cells and quoted literals the kind of the other side."""
        is_spelled = _family(other) in spelling.WANTED
        texts = [s.value for s in side if isinstance(s, Literal) and isinstance(s.value, str)]
        if not texts:
            kind = other.kind if is_spelled or other.kind == "cells" else "text"
            return [_read_as(kind, value) for value in side]
        if not is_spelled:
            return [Literal(text, "uuid" if other.kind == "uuid" else "text") for text in texts]
        # The text is read exactly if it can be. Only floats hold such as 'nan' and 'inf'.
        for kind in _family(other), other.kind:
            bad = [text for text in texts if nodes.spelled(text, kind) is None]
            if not bad:
                return [Literal(text, kind) for text in texts]
        raise InputError(
            f"where: cannot compare {self._described(other)} with {bad[0]!r}, "
            f"which is not {spelling.WANTED[_family(other)]}"
        )

    def _described(self, node: Value) -> str:
        """Name a value for an error, on one line."""
        if isinstance(node, ColumnRef):
            return f"column {node.name!r} ({self._types[node.name].shown})"
        return " ".join(str(node).split())


def arrow_type(stored: pa.DataType, is_untyped: bool) -> ColumnType:
    """Describe a column of an Arrow type for binding."""
    stored = stored.value_type if pa.types.is_dictionary(stored) else stored
    if not is_untyped:
        return ColumnType(operands.kind_of(stored), str(stored))
    if pa.types.is_nested(stored):
        return ColumnType("other", "a list or an object")
    return ColumnType("cells", "text")


def check_schema(
    root: Predicate, schema: pa.Schema, paths: Mapping[str, Sequence[str]]
) -> set[str]:
    """Refuse any test but IS NULL of an unknown extension type. Return the ordered categories."""
    ordered = set()
    for name in paths.keys() & nodes.names(root):
        column = pa.field("", pa.struct(list(schema)))
        for step in paths[name]:
            column = next(inner for inner in column.type if inner.name == step)
        extension = _extension_name(column)
        is_compared = (not isinstance(test, nodes.IsNull) for test in _parents(root, name))
        if extension and extension not in _KNOWN_EXTENSIONS and any(is_compared):
            raise InputError(
                f"where: column {name!r} is of the type {extension!r}, whose order is not known, "
                "so it takes only IS NULL; convert it to numbers, dates or text first"
            )
        if _is_ordered(column.type):
            ordered.add(name)
    return ordered


def check_categories(root: Predicate, columns: Mapping[str, pa.Array | pa.ChunkedArray]) -> None:
    """Refuse `<` and its kin on an ordered category, unless its values are in that order anyway."""
    for name in (name for name in columns if _is_ordered(columns[name].type)):
        tests = (test for test in _parents(root, name) if isinstance(test, nodes.Compare))
        if not all(
            test.operator == "=" or _is_in_order(chunk.dictionary, test)
            for test in tests
            for chunk in operands.chunks(columns[name])
        ):
            raise InputError(
                f"where: column {name!r} is a category with an order of its own, which "
                "<, > and BETWEEN would not follow; list the values that you want with IN"
            )


def _read_as(kind: Kind, node: Value) -> Value:
    """Have cells read as this kind. Any other value keeps its own."""
    return replace(node, kind=kind) if isinstance(node, ColumnRef) and node.is_cells else node


def _family(node: Value) -> Kind:
    """Give the kind that stands for all those with which a bound value can be compared."""
    return _FAMILIES.get(node.kind, node.kind)


def _parents(root: Predicate, name: str) -> Iterator[nodes.Node]:
    """Yield the nodes that have this column just inside them."""
    return (node for node in nodes.walk(root) if ColumnRef(name) in nodes.children(node))


def _extension_name(column: pa.Field) -> str:
    """Name a field's extension type, which is left in its metadata if the type is not loaded."""
    if isinstance(column.type, pa.BaseExtensionType):
        return str(column.type.extension_name)
    return str((column.metadata or {}).get(b"ARROW:extension:name", b"").decode(errors="replace"))


def _is_in_order(dictionary: pa.Array, test: nodes.Compare) -> bool:
    """Tell whether the categories ascend. A file may hold only some, so quoted text must be one."""
    categories = arrays.plain(dictionary)
    if not len(categories):
        return True
    texts = {side.value for side in (test.left, test.right) if isinstance(side, Literal)}
    is_text = operands.kind_of(categories.type) in ("text", "uuid")
    if pa.types.is_nested(categories.type) or (is_text and texts - set(categories.to_pylist())):
        return False
    return pc.all(pc.less(categories[:-1], categories[1:])).as_py() is not False


def _is_ordered(stored: pa.DataType) -> bool:
    """Tell whether a type is a category with an order of its own."""
    return bool(pa.types.is_dictionary(stored) and stored.ordered)
