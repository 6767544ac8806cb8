"""Exact numbers as Spark expressions, and reading them from text.

Spark rounds a decimal whose type grows past 38 digits, and without ANSI mode lets an integer wrap.
So a number is kept here as a whole count and a power of ten. A count that outgrows 38 digits stops
the job. A column that meets a constant needs none of that: its `Grid` moves the constant instead.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple, Self

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from shardsample.files.columns import spelling
from shardsample.files.where.nodes import COMPARISONS

DAY = 86_400
_MICROSECOND = Fraction(1, 10**6)
_WHOLE = "decimal(38,0)"
_TOO_LONG = "where: a number needs more than the 38 digits that Spark's readers can work with"


@dataclass(frozen=True)
class ExactColumn:
    """The number `count / 10**scale`. A null count, where `is_null` is false, has overflowed."""

    count: Column
    scale: Column
    is_null: Column

    @classmethod
    def of(cls, number: Decimal) -> Self:
        """Hold a constant."""
        sign, digits, exponent = number.as_tuple()
        figures = "".join(map(str, digits)).rstrip("0")
        scale = len(figures) - len(digits) - int(exponent) if figures else 0
        count = ("-" if sign else "") + (figures or "0")
        return cls(_whole(F.lit(count)), F.lit(scale), F.lit(False))

    @classmethod
    def of_column(cls, column: Column, scale: int = 0) -> Self:
        """Hold a column of whole numbers, or of decimals with this scale."""
        count = F.try_multiply(column, F.lit(Decimal(10**scale))) if scale else column
        return cls(count.cast(_WHOLE), F.lit(scale), column.isNull())

    @classmethod
    def of_numeral(cls, text: Column) -> Self:
        """Hold the text that `numeral` gives."""
        digits = F.regexp_replace(text, r"\.|e.*", "")
        exponent = F.regexp_extract(text, "e(.*)", 1)
        power = F.when(F.length(exponent) < 6, _or_zero(exponent)).cast("int")
        scale = F.length(F.regexp_extract(text, r"\.([0-9]*)", 1)) - power
        return cls(_whole(digits), scale, text.isNull())

    def compare(self, sign: str, other: "ExactColumn") -> Column:
        """Compare by one of =, < and <=."""
        left, right, _ = self._aligned(other)
        return _checked(COMPARISONS[sign](left, right), self.is_null | other.is_null)

    def calculate(self, sign: str, other: "ExactColumn") -> "ExactColumn":
        """Apply +, -, * or %. The remainder is null for a divisor of 0."""
        is_null = self.is_null | other.is_null
        if sign == "*":
            return ExactColumn(
                F.try_multiply(self.count, other.count), self.scale + other.scale, is_null
            )
        left, right, scale = self._aligned(other)
        if sign == "%":
            is_zero = other.count.eqNullSafe(0)
            return ExactColumn(left % F.when(~is_zero, right), scale, is_null | is_zero)
        return ExactColumn(
            (F.try_add if sign == "+" else F.try_subtract)(left, right), scale, is_null
        )

    def double(self) -> Column:
        """Give the nearest double."""
        text = F.concat(self.count.cast("string"), F.lit("e"), (-self.scale).cast("string"))
        return _checked(text.cast("double"), self.is_null)

    def _aligned(self, other: "ExactColumn") -> tuple[Column, Column, Column]:
        """Give both counts at the greater scale, and that scale."""

        def shifted(number: ExactColumn, places: Column) -> Column:
            zeros = F.lit("0" * 39).substr(F.lit(1), places)
            return F.try_multiply(number.count, _whole(F.concat(F.lit("1"), zeros)))

        gap = other.scale - self.scale
        return shifted(self, gap), shifted(other, -gap), F.greatest(self.scale, other.scale)


class Grid(NamedTuple):
    """The values of a type: `unit` times each whole number from `low` to `high`."""

    literal: Callable[[int], Column]
    unit: Fraction = Fraction(1)
    low: int = -(2**63)
    high: int = 2**63 - 1

    def compare(self, sign: str, column: Column, number: Decimal, is_left: bool) -> Column:
        """Compare with the nearest value of the column's own type that gives the same answer."""
        if sign != "=" and not is_left:
            return ~self.compare("<=" if sign == "<" else "<", column, number, True)
        at = Fraction(number) / self.unit
        edge = math.floor(at)
        if not self.low <= edge <= self.high or (sign == "=" and edge != at):
            return F.when(column.isNotNull(), sign != "=" and edge > self.high)
        if sign == "=":
            return column == self.literal(edge)
        is_strict = sign == "<" and edge == at
        return column < self.literal(edge) if is_strict else column <= self.literal(edge)

    def literals(self, numbers: Iterable[Decimal]) -> list[Column]:
        """Make literals of those numbers that the type holds."""
        places = (Fraction(number) / self.unit for number in numbers)
        whole = (int(at) for at in places if at.denominator == 1)
        return [self.literal(at) for at in whole if self.low <= at <= self.high]


def grid(stored: T.DataType | None) -> Grid | None:
    """Describe an exact type, or give None. Dates and timestamps are in seconds since 1970."""
    match stored:
        case T.BooleanType():
            return Grid(lambda n: F.lit(bool(n)), low=0, high=1)
        case T.IntegralType():
            return Grid(F.lit)
        case T.DecimalType(precision=digits, scale=scale):
            unit, most = Fraction(1, 10**scale), 10**digits - 1
            return Grid(lambda n: F.lit(f"{n}e{-scale}").cast(stored), unit, -most, most)
        case T.DateType():
            return Grid(lambda n: F.date_from_unix_date(F.lit(n)), Fraction(DAY))
        case T.TimestampType():
            return Grid(lambda n: F.timestamp_micros(F.lit(n)), _MICROSECOND)
        case T.TimestampNTZType():
            return Grid(
                lambda n: F.lit(spelling.Moment(n * 1000).clock()).cast(stored), _MICROSECOND
            )
    return None


def is_missing(cell: Column) -> Column:
    """Tell whether a cell is null, or spells a missing value."""
    return cell.isNull() | _bare(cell).isin(*spelling.MISSING)


def numeral(cell: Column) -> Column:
    """Give the cell if it spells a number, which Spark then casts without fail, or else null."""
    return _fitting(_bare(cell), spelling.NUMBER)


def is_marked(cell: Column) -> Column:
    """Tell whether a cell is a number with a decimal comma or with marks of thousands."""
    return _fitting(_bare(cell), spelling.MARKED_NUMBER).isNotNull()


def boolean(cell: Column) -> ExactColumn:
    """Read a cell as 0 or 1."""
    truths = [word for word, truth in spelling.BOOLEANS.items() if truth]
    word = _fitting(_bare(cell), "|".join(spelling.BOOLEANS))
    return ExactColumn.of_column(word.isin(truths).cast("int"))


def moment(cell: Column) -> ExactColumn:
    """Read a cell as seconds since 1970. Spark's own cast is laxer, and follows the time zone."""
    pattern = spelling.MOMENT
    text = _fitting(_bare(cell), pattern)
    midnight = F.regexp_replace(text, f"^(?:0000.*|{pattern})$", "$1-$2-$3 00:00:00Z")
    day = F.unix_seconds(F.try_to_timestamp(midnight))
    hour, minute, second, fraction, sign, hours, minutes = (
        F.regexp_extract(text, pattern, group) for group in range(4, 11)
    )

    def seconds(*parts: Column) -> Column:
        each = (_or_zero(part).cast("int") * 60 ** (2 - n) for n, part in enumerate(parts))
        return sum(each, F.lit(0))

    ahead = seconds(hours, minutes) * F.when(sign == "-", -1).otherwise(1)
    whole = (day + seconds(hour, minute, second) - ahead).cast("decimal(20,0)")
    count = whole * spelling.SECOND + F.rpad(fraction, 9, "0").cast("int")
    return ExactColumn(count.cast(_WHOLE), F.lit(9), day.isNull())


def _checked(result: Column, is_null: Column) -> Column:
    """Stop the job where a result is null only because it overflowed."""
    return F.when(~is_null, F.coalesce(result, F.raise_error(_TOO_LONG)))


def _whole(digits: Column) -> Column:
    """Read digits as a count, which is null if they are too many."""
    return _fitting(digits, "[-+]?0*[0-9]{1,38}").cast(_WHOLE)


def _fitting(text: Column, pattern: str) -> Column:
    """Give the text if all of it fits the pattern, or else null."""
    return F.when(text.rlike(rf"^(?:{pattern})\z"), text)


def _or_zero(digits: Column) -> Column:
    """Put 0 for a group of a pattern that matched nothing."""
    return F.when(digits == "", "0").otherwise(digits)


def _bare(cell: Column) -> Column:
    """Remove the capitals and the outer spaces, as the patterns of `spelling` expect."""
    return F.lower(F.btrim(cell, F.lit(spelling.SPACES)))
