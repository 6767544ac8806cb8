"""A condition's outcome for each row of some Arrow columns."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from shardsample.files.columns import spelling
from shardsample.files.errors import InputError, RecordError
from shardsample.files.where import nodes, operators, orders, values
from shardsample.files.where.cells import Cells
from shardsample.files.where.exact import Mask
from shardsample.files.where.nodes import Arithmetic, Column, Literal, Node, Predicate, Value
from shardsample.files.where.values import NO_NULLS, Values

# In this order, SQL's AND is the least of its operands, and its OR the greatest.
FALSE, NULL, TRUE = range(3)
Truths: TypeAlias = NDArray[np.uint8]  # One for each row, or one for all of them.

_HINTS = {"text": "; text goes in 'single quotes'", "moment": "; write a date as DATE '2024-01-31'"}


def matches(
    root: Predicate,
    columns: Mapping[str, Any],
    count: int,
    untyped: Collection[str],
    decimal_comma: Collection[str],
    date_format: str | None,
) -> Mask:
    orders.check_categories(root, columns)
    evaluation = Evaluation(
        columns, untyped, nodes.read_as_values(root), decimal_comma, date_format
    )
    with np.errstate(all="ignore"):
        truths = evaluation.truths(root)
    # A bad cell is an error whatever the rest of its row says, so no order of tests can hide it.
    if faults := [(int(rows.argmax()), name, kind) for name, kind, rows in evaluation.faults()]:
        index, name, kind = min(faults)
        cell = values.plain(columns[name][index : index + 1]).cast(pa.large_string(), safe=False)
        text = cell.cast(pa.large_binary())[0].as_py().decode(errors="replace")
        raise RecordError(index, spelling.bad_cell(repr(text[:60]), name, kind, date_format))
    found: Mask = np.broadcast_to(truths, count) == TRUE
    return found


class Evaluation:
    """Cells that do not convert count as null, and are listed by `faults`.

    In the untyped columns that are `read_as_values`, `IS NULL` is also true of `NA` and the like.
    """

    def __init__(
        self,
        columns: Mapping[str, Any],
        untyped: Collection[str] = (),
        read_as_values: Collection[str] = (),
        decimal_comma: Collection[str] = (),
        date_format: str | None = None,
    ) -> None:
        self._columns, self._untyped = columns, untyped
        self._read_as_values, self._decimal_comma = read_as_values, decimal_comma
        self._date_format = date_format
        self._loaded: dict[str, Values | Cells] = {}
        self._faults: list[tuple[str, str, Mask]] = []

    def faults(self) -> Iterator[tuple[str, str, Mask]]:
        """A column's name, the kind of value that was wanted, and the rows that are not one."""
        yield from self._faults
        for name, column in self._loaded.items():
            if isinstance(column, Cells):
                yield from ((name, kind, rows) for kind, rows in column.faults.items())

    def truths(self, node: Predicate) -> Truths:
        if len(names := nodes.names(node)) == 1 and _has_small_dictionary(self._columns[names[0]]):
            return self._by_dictionary(node, names[0])
        match node:
            case nodes.Junction(operator, operands):
                join = np.minimum if operator == "AND" else np.maximum
                return reduce(join, map(self.truths, operands))
            case nodes.Not(operand):
                return np.uint8(TRUE) - self.truths(operand)
            case nodes.IsNull(operand):
                found, nulls = self._is_null(operand), NO_NULLS
            case nodes.Compare():
                found, nulls = self._compare(node)
            case nodes.In():
                found, nulls = self._among(node)
            case nodes.Like(operand, pieces, ignore_case):
                texts = self._as("text", operand, "LIKE needs text")
                nulls = texts.nulls
                found = (
                    nulls
                    if texts.kind == "null"
                    else operators.like(texts.data, pieces, ignore_case)
                )
        truths = found.view(np.uint8) * np.uint8(TRUE)
        return np.where(nulls, np.uint8(NULL), truths) if nulls.any() else truths

    def _by_dictionary(self, node: Predicate, name: str) -> Truths:
        """Each distinct value is judged once."""
        column, parts, start = self._columns[name], [], 0
        for chunk in getattr(column, "chunks", [column]):
            distinct, codes = values.plain(chunk.dictionary), chunk.indices
            if codes.null_count:
                codes = codes.cast(pa.int64()).fill_null(len(distinct))
                distinct = pa.concat_arrays([distinct, pa.nulls(1, distinct.type)])
            codes = codes.to_numpy().astype(np.intp, copy=False)
            inner = Evaluation(
                {name: distinct},
                self._untyped,
                self._read_as_values,
                self._decimal_comma,
                self._date_format,
            )
            parts.append(np.broadcast_to(inner.truths(node), len(distinct)).take(codes))
            for _, kind, entries in inner.faults():
                rows = np.zeros(len(column), bool)
                rows[start : start + len(chunk)] = entries[codes]
                self._faults += [(name, kind, rows)] if rows.any() else []
            start += len(chunk)
        return np.concatenate(parts) if parts[1:] else parts[0]

    def _is_null(self, node: Node) -> Mask:
        if not isinstance(node, Value):
            found: Mask = self.truths(node) == NULL
            return found
        operand = self._value(node)
        if isinstance(operand, Values):
            return operand.nulls
        assert isinstance(node, Column)
        return operand.missing if node.name in self._read_as_values else operand.read("text").nulls

    def _compare(self, node: nodes.Compare) -> tuple[Mask, Mask]:
        left, right = self._value(node.left), self._value(node.right)
        for cells, other, is_left in (left, node.right, True), (right, node.left, False):
            if isinstance(cells, Cells) and (numbers := _literals([other], Decimal)):
                return cells.compare(node.operator, numbers[0], is_left)
        if isinstance(left, Cells) and isinstance(right, Cells):
            return left.compare_cells(node.operator, right)
        left = self._fitted([node.left], left, node.right, right)
        right = self._fitted([node.right], right, node.left, left)
        if not self._agree(node.left, left, node.right, right):
            return NO_NULLS, values.NULL.nulls
        return operators.compare(node.operator, left.data, right.data), left.nulls | right.nulls

    def _among(self, node: nodes.In) -> tuple[Mask, Mask]:
        operand = self._value(node.operand)
        if not (prepared := node.prepared):
            literals = [choice.value for choice in node.choices]
            prepared.update(listed=values.of_literals(literals), members=set(literals))
        listed = prepared["listed"]
        if isinstance(operand, Cells) and listed.kind == "number":
            return operand.among(listed.data.floats(), prepared["members"])
        operand = self._fitted([node.operand], operand, node.choices[0], listed)
        # What a quoted choice is read as depends on the operand's type, which files may differ in.
        form = operand.kind, operand.data.type if operand.kind == "text" else type(operand.data)
        if form not in prepared:
            prepared[form] = self._fitted(node.choices, listed, node.operand, operand)
        choices = prepared[form]
        if not self._agree(node.operand, operand, node.choices[0], choices):
            return NO_NULLS, values.NULL.nulls
        return operators.among(operand.data, choices.data), operand.nulls

    def _value(self, node: Value) -> Values | Cells:
        match node:
            case Literal(value):
                return values.of_literals([value])
            case Arithmetic(operator, left, right):
                sides = [self._as("number", s, f"{operator} needs numbers") for s in (left, right)]
                if any(side.kind == "null" for side in sides):
                    return values.NULL
                return operators.calculate(operator, *sides)
        if node.name not in self._loaded:
            array = values.plain(self._columns[node.name])
            is_cells = node.name in self._untyped and not pa.types.is_nested(array.type)
            loaded = (
                Cells(array, node.name in self._decimal_comma, self._date_format)
                if is_cells
                else values.of_column(array)
            )
            self._loaded[node.name] = loaded
        return self._loaded[node.name]

    def _as(self, kind: str, node: Value, rule: str) -> Values:
        found = self._value(node)
        if isinstance(found, Cells):
            return found.read(kind)
        if found.kind not in (kind, "null"):
            raise InputError(f"where: {rule}, not {self._described(node)}")
        return found

    def _fitted(
        self, own: Sequence[Value], found: Values | Cells, node: Value, other: Values | Cells
    ) -> Values:
        """Cells and quoted literals take the kind of the other side."""
        if isinstance(found, Cells):
            assert isinstance(other, Values)
            return found.floats() if isinstance(other.data, np.ndarray) else found.read(other.kind)
        if isinstance(other, Cells) or not (texts := _literals(own, str)):
            return found
        if (converted := values.of_quoted(texts, other)) is None:
            bad = next(text for text in texts if values.of_quoted([text], other) is None)
            raise InputError(
                f"where: cannot compare {self._described(node)} with {bad!r}, "
                f"which is not {spelling.WANTED[other.kind]}"
            )
        return converted

    def _agree(self, one: Value, left: Values, other: Value, right: Values) -> bool:
        """Whether there is anything to compare, which there is not with NULL."""
        if "null" in (left.kind, right.kind):
            return False
        if left.kind != right.kind or left.kind == "other":
            first, second = sorted([one, other], key=lambda node: not nodes.names(node))
            hint = _HINTS.get((left if first is one else right).kind, "")
            hint *= not nodes.names(second) and bool(nodes.names(first))
            both = f"{self._described(first)} with {self._described(second)}"
            raise InputError(f"where: cannot compare {both}{hint}")
        return True

    def _described(self, node: Value) -> str:
        if not isinstance(node, Column):
            return " ".join(str(node).split())
        kind = self._columns[node.name].type
        if node.name in self._untyped:
            kind = "a list or an object" if pa.types.is_nested(kind) else "text"
            return f"column {node.name!r} ({kind})"
        return f"column {node.name!r} ({kind.value_type if pa.types.is_dictionary(kind) else kind})"


def _literals(sides: Sequence[Value], kind: type) -> list[Any]:
    return [s.value for s in sides if isinstance(s, Literal) and isinstance(s.value, kind)]


def _has_small_dictionary(column: Any) -> bool:
    if not pa.types.is_dictionary(column.type) or not len(column):
        return False
    return sum(len(c.dictionary) for c in getattr(column, "chunks", [column])) <= len(column)
