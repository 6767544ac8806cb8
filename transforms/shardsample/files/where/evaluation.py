"""Finding a bound condition's outcome for each row of some Arrow columns."""

from collections.abc import Collection, Mapping
from decimal import Decimal
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from shardsample.files.columns import arrays, spelling
from shardsample.files.columns.arrays import Mask
from shardsample.files.errors import RecordError
from shardsample.files.where import nodes, operands
from shardsample.files.where.binding import BoundIn
from shardsample.files.where.cells import Cells
from shardsample.files.where.nodes import ColumnRef, Compare, Kind, Literal, Predicate, Value
from shardsample.files.where.operands import NO_NULLS, NULL, TRUE, Operand, Truths


class BadCells(NamedTuple):
    """The rows in which a column's cells are not of the kind that was wanted."""

    name: str
    kind: Kind
    rows: Mask


class Evaluation:
    """Applies bound tests to one batch, and reads each of its columns only once.

    A cell that does not convert counts as null, and is listed in `faults`.
    """

    def __init__(
        self,
        columns: Mapping[str, pa.Array | pa.ChunkedArray],
        decimal_comma: Collection[str] = (),
        date_format: str | None = None,
    ) -> None:
        self._columns, self._decimal_comma, self._date_format = columns, decimal_comma, date_format
        self._encoded = {name for name in columns if _has_small_dictionary(columns[name])}
        self._typed: dict[str, Operand] = {}
        self._untyped: dict[str, Cells] = {}
        self.faults: list[BadCells] = []

    def matches(self, root: Predicate, count: int) -> Mask:
        """Tell in which of `count` rows the condition is true, or raise at the first bad cell.

        A bad cell is an error whatever the rest of its row says, so no order of tests can hide it.
        """
        with np.errstate(all="ignore"):
            found: Mask = np.broadcast_to(self.truths(root), count) == TRUE
        if not self.faults:
            return found
        index, name, kind = min(
            (int(rows.argmax()), name, kind) for name, kind, rows in self.faults
        )
        cell = arrays.plain(self._columns[name][index : index + 1])
        raw = cell.cast(pa.large_string(), safe=False).cast(pa.large_binary())[0].as_py()
        shown = repr(raw.decode(errors="replace")[:60])
        raise RecordError(index, spelling.bad_cell(shown, name, kind, self._date_format))

    def truths(self, node: Predicate) -> Truths:
        """Find whether a test is true, false or null in each row."""
        names = nodes.names(node) if self._encoded else ()
        if len(names) == 1 and names[0] in self._encoded:
            return self._by_dictionary(node, names[0])
        match node:
            case nodes.Junction(operator, tests):
                join = np.minimum if operator == "AND" else np.maximum
                return reduce(join, map(self.truths, tests))
            case nodes.Not(test):
                return np.uint8(TRUE) - self.truths(test)
            case nodes.IsNull(inner) if isinstance(inner, Value):
                return operands.truths(self.operand(inner).nulls, NO_NULLS)
            case nodes.IsNull(inner) if isinstance(inner, Predicate):
                return operands.truths(self.truths(inner) == NULL, NO_NULLS)
            case nodes.Like(text, pieces, ignore_case):
                return operands.like(self.operand(text), pieces, ignore_case)
            case Compare(sign, ColumnRef(left, "cells"), ColumnRef(right)):
                return self._cells(left).compare_cells(sign, self._cells(right))
            # Cells need not be read exactly to meet a number, since doubles settle all but ties.
            case Compare(sign, ColumnRef(name, is_cells=True), Literal(Decimal() as number)):
                return self._cells(name).compare(sign, number, is_left=True)
            case Compare(sign, Literal(Decimal() as number), ColumnRef(name, is_cells=True)):
                return self._cells(name).compare(sign, number, is_left=False)
            case BoundIn(ColumnRef(name, "number", is_cells=True)):
                return self._cells(name).among(node.listed, node.members)
            case BoundIn(value):
                return operands.among(self.operand(value), node.listed)
        assert isinstance(node, Compare)
        return operands.compare(node.operator, self.operand(node.left), self.operand(node.right))

    def _by_dictionary(self, node: Predicate, name: str) -> Truths:
        """Test each distinct value of a column once."""
        column, parts, start = self._columns[name], [], 0
        for chunk in operands.chunks(column):
            distinct, codes = arrays.plain(chunk.dictionary), chunk.indices
            if codes.null_count:
                codes = codes.cast(pa.int64()).fill_null(len(distinct))
                distinct = pa.concat_arrays([distinct, pa.nulls(1, distinct.type)])
            codes = codes.to_numpy().astype(np.intp, copy=False)
            inner = Evaluation({name: distinct}, self._decimal_comma, self._date_format)
            parts.append(np.broadcast_to(inner.truths(node), len(distinct)).take(codes))
            for fault in inner.faults:
                margins = (start, len(column) - start - len(chunk))
                _report(self.faults, name, fault.kind, np.pad(fault.rows[codes], margins))
            start += len(chunk)
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def operand(self, node: Value) -> Operand:
        """Work out a value for each row."""
        match node:
            case Literal():
                return operands.of_literals([node])
            case nodes.Arithmetic(operator, left, right):
                return operands.calculate(operator, self.operand(left), self.operand(right))
            case ColumnRef(name, kind, is_cells=True):
                return self._cells(name).read(kind)
        if node.name not in self._typed:
            self._typed[node.name] = operands.of_column(arrays.plain(self._columns[node.name]))
        return self._typed[node.name]

    def _cells(self, name: str) -> Cells:
        """Get the cells of an untyped column."""
        if name not in self._untyped:
            array, report = arrays.plain(self._columns[name]), partial(_report, self.faults, name)
            has_comma = name in self._decimal_comma
            self._untyped[name] = Cells(array, has_comma, self._date_format, report)
        return self._untyped[name]


def _report(faults: list[BadCells], name: str, kind: Kind, rows: Mask) -> None:
    """Add these rows to the faults, if there are any."""
    if rows.any():
        faults.append(BadCells(name, kind, rows))


def _has_small_dictionary(column: pa.Array | pa.ChunkedArray) -> bool:
    """Tell whether a column has a dictionary with no more values than it has rows."""
    if not pa.types.is_dictionary(column.type) or not len(column):
        return False
    return sum(len(chunk.dictionary) for chunk in operands.chunks(column)) <= len(column)
