"""A condition as a Spark column, with the meaning that it has on our own readers.

It is built from calls, so no text of the user's is parsed again, and it means the same in any time
zone, with ANSI mode on or off. A typed column that meets a literal is left bare, so that Spark can
still prune by it, unless it holds floats. Text keeps its column's collation.
"""

import math
import operator
from collections.abc import Callable, Collection, Sequence
from decimal import Decimal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.files import InputError, where
from shardsample.files.columns import spelling
from shardsample.files.where import nodes
from shardsample.files.where.nodes import COMPARISONS
from shardsample_jobs.spark_readers import exact
from shardsample_jobs.spark_readers.exact import ExactColumn

# The types of each kind. The first that fits counts, since floats are numeric too.
_TYPES: dict[nodes.Kind, tuple[type[T.DataType], ...]] = {
    "null": (T.NullType,),
    "boolean": (T.BooleanType,),
    "float": (T.FloatType, T.DoubleType),
    "number": (T.NumericType,),
    "moment": (T.DateType, T.TimestampType, T.TimestampNTZType),
    "text": (T.StringType, T.CharType, T.VarcharType, T.BinaryType),
}
_ADVICE = {
    "number": (
        "; Spark's readers take no decimal commas and no marks of thousands, "
        "though our own readers do"
    ),
    "moment": "; Spark's readers take no other spelling of a date, though our own readers do",
    "boolean": "; mend the cell, or compare the column with text in 'single quotes'",
}
# A divisor is named four times, so each one inside another makes Spark's work four times as much.
_MOST_NESTED_DIVISORS = 4


def column(
    condition: where.Condition,
    df: DataFrame,
    resolve: Callable[[str], Column],
    untyped: Collection[str] = (),
) -> Column:
    """Build the column for `df.where`. `resolve` finds a name, and the `untyped` ones are cells.

    A column of the wrong type raises `InputError` here. A cell that does not convert fails the
    Spark job, with a message that starts with "where: ".
    """
    if _nested_divisors(condition.root) > _MOST_NESTED_DIVISORS:
        raise InputError(
            f"where: Spark's readers take at most {_MOST_NESTED_DIVISORS} divisors inside one "
            "another; write a / (b / c) as a * c / b"
        )
    columns = {name: resolve(name) for name in condition.columns}
    columns |= {name: columns[name].cast("string") for name in columns if name in untyped}
    fields = df.select(*columns.values()).schema.fields
    types = {name: field.dataType for name, field in zip(columns, fields, strict=True)}
    bound = condition.bind({name: _column_type(types[name], name in untyped) for name in types})
    builder = _Builder(columns, types)
    outcome = builder.predicate(bound)
    return _balanced(operator.and_, [*builder.guards.values(), outcome])


class _Builder:
    """Translates bound nodes, and collects the checks that their cells need."""

    def __init__(self, columns: dict[str, Column], types: dict[str, T.DataType]) -> None:
        self._columns, self._types = columns, types
        self.guards: dict[tuple[str, str], Column] = {}  # Each is true, or raises an error.

    def predicate(self, node: nodes.Predicate) -> Column:
        """Translate a test."""
        match node:
            case nodes.Junction(word, operands):
                join = operator.and_ if word == "AND" else operator.or_
                return _balanced(join, list(map(self.predicate, operands)))
            case nodes.Not(operand):
                return ~self.predicate(operand)
            case nodes.IsNull(operand):
                return self._is_null(operand)
            case nodes.Compare(sign, left, right):
                return self._compare(sign, left, right)
            case nodes.In(operand, choices):
                return self._among(operand, choices)
        text = self._bare(node.operand).cast("string")
        return text.ilike(node.pattern) if node.ignore_case else text.like(node.pattern)

    def _is_null(self, node: nodes.Node) -> Column:
        """Translate IS NULL."""
        if not isinstance(node, nodes.Value):
            return self.predicate(node).isNull()
        if node.kind == "null" or isinstance(node, nodes.Literal):
            return F.lit(node.kind == "null")
        if isinstance(node, nodes.Arithmetic):
            return self._double(node).isNull()
        value = self._columns[node.name]
        return exact.is_missing(value) if node.kind == "cells" else value.isNull()

    def _compare(self, sign: str, left: nodes.Value, right: nodes.Value) -> Column:
        """Translate a comparison of two values that binding has found to agree."""
        kinds = {left.kind, right.kind}
        test: Callable[[Column, Column], Column] = COMPARISONS[sign]
        if "null" in kinds:
            return F.lit(None).cast("boolean")
        if kinds == {"cells"}:
            return self._compare_cells(sign, self._bare(left), self._bare(right))
        if kinds == {"text"}:
            return test(self._bare(left), self._bare(right))
        if "float" in kinds:
            # Spark would hand a bare column to Parquet or ORC, whose statistics hide NaN and which
            # tell -0.0 from 0.0. Adding zero changes no outcome, and keeps the test in Spark.
            return test(self._float(left, right) + 0.0, self._float(right, left) + 0.0)
        for one, other in (left, right), (right, left):
            if isinstance(other, nodes.Literal) and (grid := exact.grid(self._type(one))):
                return grid.compare(sign, self._bare(one), _number(other), one is left)
        exactly = self._exact(left).compare(sign, self._exact(right))
        if left.kind != "number":
            return exactly
        # Doubles settle all but ties, however many digits the numbers have.
        first, second = self._double(left), self._double(right)
        return F.when(first == second, exactly).otherwise(test(first, second))

    def _compare_cells(self, sign: str, left: Column, right: Column) -> Column:
        """Compare two cells as numbers where both are, and elsewhere as text."""
        test, numerals = COMPARISONS[sign], [exact.numeral(c) for c in (left, right)]
        first, second = (numeral.cast("double") for numeral in numerals)
        exactly = ExactColumn.of_numeral(numerals[0]).compare(
            sign, ExactColumn.of_numeral(numerals[1])
        )
        words = [
            number.isNull() & ~exact.is_missing(cell)
            for number, cell in ((first, left), (second, right))
        ]
        # Our own readers compare such cells as numbers, so they must not pass as text here.
        marked = [exact.is_marked(cell) for cell in (left, right)]
        are_numbers = (marked[0] | first.isNotNull()) & (marked[1] | second.isNotNull())
        error = _error(F.when(marked[0], left).otherwise(right), f" is refused{_ADVICE['number']}")
        return (
            F.when(are_numbers & (marked[0] | marked[1]), error)
            .when((first == second) & (left != right), exactly)
            .when(words[0] | words[1], test(left, right))
            .otherwise(test(first, second))
        )

    def _among(self, operand: nodes.Value, choices: Sequence[nodes.Literal]) -> Column:
        """Translate IN."""
        if operand.kind == "text":
            return self._bare(operand).isin([self._bare(choice) for choice in choices])
        grid = exact.grid(self._type(operand))
        if grid and (found := grid.literals(map(_number, choices))):
            return self._bare(operand).isin(found)
        return _balanced(operator.or_, [self._compare("=", operand, one) for one in choices])

    def _type(self, node: nodes.Value) -> T.DataType | None:
        """Give a column's type, or None for any other value."""
        return self._types[node.name] if isinstance(node, nodes.ColumnRef) else None

    def _bare(self, node: nodes.Value) -> Column:
        """Give a column or a literal as it is."""
        if isinstance(node, nodes.ColumnRef):
            return self._columns[node.name]
        return F.lit(node.value if isinstance(node, nodes.Literal) else None)

    def _float(self, node: nodes.Value, other: nodes.Value) -> Column:
        """Give a number in the other side's width if it is exact, so `0.1` finds a 32-bit 0.1."""
        is_exact = node.kind == "number" or isinstance(node, nodes.Literal)
        if is_exact and self._type(other) == T.FloatType():
            return self._double(node).cast("float")
        return self._double(node)

    def _double(self, node: nodes.Value) -> Column:
        """Give a number as a double."""
        if isinstance(node, nodes.Literal):
            return F.lit(float(str(node.value)))
        if isinstance(node, nodes.ColumnRef):
            return (self._numeral(node.name) if node.is_cells else self._bare(node)).cast("double")
        if node.kind != "float":
            return self._exact(node).double()
        left, right = self._double(node.left), self._double(node.right)
        # Spark would divide by zero to null or to an error. It copies an expression each time that
        # it is named, so naming `left` twice would double the work at each step of a chain.
        if node.operator == "/":
            infinity = F.when(right == 0, F.pow(right, -1.0)).otherwise(1.0)
            return left / F.when(right == 0, 1.0).otherwise(right) * infinity
        if node.operator == "%":
            return left % F.when(right == 0, math.nan).otherwise(right)
        return {"+": left + right, "-": left - right, "*": left * right}[node.operator]

    def _exact(self, node: nodes.Value) -> ExactColumn:
        """Give a number, a moment or a boolean exactly."""
        if isinstance(node, nodes.Literal):
            return ExactColumn.of(_number(node))
        if isinstance(node, nodes.Arithmetic):
            return self._exact(node.left).calculate(node.operator, self._exact(node.right))
        value, stored, kind = self._columns[node.name], self._types[node.name], node.kind
        if node.is_cells:
            if kind == "number":
                return ExactColumn.of_numeral(self._numeral(node.name))
            read = (exact.moment if kind == "moment" else exact.boolean)(value)
            self._guard(node.name, kind, read.is_null)
            return read
        if stored == T.DateType():
            return ExactColumn.of_column(F.unix_date(value).cast("long") * exact.DAY)
        if stored == T.TimestampNTZType():
            value = F.concat(value.cast("string"), F.lit("Z")).cast("timestamp")
        if kind == "moment":
            microseconds = ExactColumn.of_column(F.unix_micros(value)).count
            return ExactColumn(microseconds, F.lit(6), value.isNull())
        if isinstance(stored, T.DecimalType):
            return ExactColumn.of_column(value, stored.scale)
        return ExactColumn.of_column(value.cast("long"))

    def _numeral(self, name: str) -> Column:
        """Give a column's cells as numerals, and guard against the other cells."""
        numeral = exact.numeral(self._columns[name])
        self._guard(name, "number", numeral.isNull())
        return numeral

    def _guard(self, name: str, kind: nodes.Kind, is_null: Column) -> None:
        """Have the job stop at a cell that was read as null, though it is not missing."""
        cell = self._columns[name]
        error = _error(cell, f" in column {name!r} is not {spelling.WANTED[kind]}{_ADVICE[kind]}")
        self.guards[name, kind] = F.when(is_null & ~exact.is_missing(cell), error).isNull()


def _column_type(stored: T.DataType, is_untyped: bool) -> where.ColumnType:
    """Describe a column of a Spark type for binding."""
    if is_untyped:
        return where.ColumnType("cells", "text")
    kinds = (kind for kind, classes in _TYPES.items() if isinstance(stored, classes))
    return where.ColumnType(next(kinds, "other"), stored.simpleString())


def _error(cell: Column, rest: str) -> Column:
    """Stop the job with a message that shows the cell, and then `rest`."""
    return F.raise_error(F.concat(F.lit("where: '"), F.substring(cell, 1, 60), F.lit(f"'{rest}")))


def _nested_divisors(node: nodes.Node) -> int:
    """Count how deep divisors lie in one another: 1 for `a / b / c`, and 2 for `a / (b / c)`."""
    depths = [*map(_nested_divisors, nodes.children(node))]
    if isinstance(node, nodes.Arithmetic) and node.operator in "/%":
        depths[1] += 1
    return max(depths, default=0)


def _number(literal: nodes.Literal) -> Decimal:
    """Give a bound literal as a number. A moment is its seconds, and a boolean is 0 or 1."""
    number = nodes.spelled(literal.value, literal.kind)
    assert number is not None
    return Decimal(f"{number}e-9") if literal.kind == "moment" else Decimal(number)


def _balanced(join: Callable[[Column, Column], Column], parts: Sequence[Column]) -> Column:
    """Join parts as a balanced tree, since a long chain would overflow Spark's planner's stack."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return join(_balanced(join, parts[:half]), _balanced(join, parts[half:]))
