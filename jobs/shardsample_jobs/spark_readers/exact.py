"""Exact numbers as Spark expressions, and reading them from text.

Spark rounds a decimal whose type grows past 38 digits, and without ANSI mode lets an integer wrap.
So a number is kept here as a whole count and a power of ten. A count that outgrows 38 digits stops
the job.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

from pyspark.sql import Column
from pyspark.sql import functions as F

from shardsample.files import where

COMPARISONS: dict[str, Callable[[Column, Column], Column]] = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
}
PLAIN_NUMBERS = (
    "Spark's readers take no decimal commas and no marks of thousands, though our own readers do"
)
_WHOLE = "decimal(38,0)"
_TOO_LONG = "where: a number needs more than the 38 digits that Spark's readers can work with"


@dataclass(frozen=True)
class Exact:
    """`count / 10**scale`. A count that is null where `is_null` is not has overflowed."""

    count: Column
    scale: Column
    is_null: Column

    @classmethod
    def of(cls, number: Decimal) -> Self:
        sign, digits, exponent = number.as_tuple()
        figures = "".join(map(str, digits)).rstrip("0")
        scale = len(figures) - len(digits) - int(exponent) if figures else 0
        return cls(_whole(F.lit("-" * sign + (figures or "0"))), F.lit(scale), F.lit(False))

    @classmethod
    def of_column(cls, column: Column, scale: int = 0) -> Self:
        count = F.try_multiply(column, F.lit(Decimal(10**scale))) if scale else column
        return cls(count.cast(_WHOLE), F.lit(scale), column.isNull())

    @classmethod
    def of_numeral(cls, text: Column) -> Self:
        """From what `numeral` gives."""
        digits = F.regexp_replace(text, r"\.|e.*", "")
        exponent = F.regexp_extract(text, "e(.*)", 1)
        power = F.when(F.length(exponent) < 6, _or_zero(exponent)).cast("int")
        scale = F.length(F.regexp_extract(text, r"\.([0-9]*)", 1)) - power
        return cls(_whole(digits), scale, text.isNull())

    def compare(self, sign: str, other: "Exact") -> Column:
        left, right, _ = self._aligned(other)
        return _checked(COMPARISONS[sign](left, right), self.is_null | other.is_null)

    def calculate(self, sign: str, other: "Exact") -> "Exact":
        is_null = self.is_null | other.is_null
        if sign == "*":
            return Exact(F.try_multiply(self.count, other.count), self.scale + other.scale, is_null)
        left, right, scale = self._aligned(other)
        if sign == "%":
            is_zero = other.count.eqNullSafe(0)
            return Exact(left % F.when(~is_zero, right), scale, is_null | is_zero)
        return Exact((F.try_add if sign == "+" else F.try_subtract)(left, right), scale, is_null)

    def double(self) -> Column:
        text = F.concat(self.count.cast("string"), F.lit("e"), (-self.scale).cast("string"))
        return _checked(text.cast("double"), self.is_null)

    def _aligned(self, other: "Exact") -> tuple[Column, Column, Column]:
        def shifted(number: Exact, places: Column) -> Column:
            zeros = F.lit("0" * 39).substr(F.lit(1), places)
            return F.try_multiply(number.count, _whole(F.concat(F.lit("1"), zeros)))

        gap = other.scale - self.scale
        return shifted(self, gap), shifted(other, -gap), F.greatest(self.scale, other.scale)


def is_missing(cell: Column) -> Column:
    return cell.isNull() | _bare(cell).isin(*where.spelling.MISSING)


def numeral(cell: Column) -> Column:
    """The cell if it spells a number, which Spark then casts without fail."""
    return _fitting(_bare(cell), where.spelling.NUMBER)


def is_marked(cell: Column) -> Column:
    """Whether the cell is a number with a decimal comma or with marks of thousands."""
    return _fitting(_bare(cell), where.spelling.MARKED_NUMBER).isNotNull()


def boolean(cell: Column) -> Exact:
    truths = [word for word, truth in where.spelling.BOOLEANS.items() if truth]
    word = _fitting(_bare(cell), "|".join(where.spelling.BOOLEANS))
    return Exact.of_column(word.isin(truths).cast("int"))


def moment(cell: Column) -> Exact:
    """In seconds since 1970. Spark's own cast is laxer, and depends on the session's time zone."""
    pattern = where.spelling.MOMENT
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
    count = whole * where.spelling.SECOND + F.rpad(fraction, 9, "0").cast("int")
    return Exact(count.cast(_WHOLE), F.lit(9), day.isNull())


def _checked(result: Column, is_null: Column) -> Column:
    return F.when(~is_null, F.coalesce(result, F.raise_error(_TOO_LONG)))


def _whole(digits: Column) -> Column:
    return _fitting(digits, "[-+]?0*[0-9]{1,38}").cast(_WHOLE)


def _fitting(text: Column, pattern: str) -> Column:
    return F.when(text.rlike(rf"^(?:{pattern})\z"), text)


def _or_zero(digits: Column) -> Column:
    return F.when(digits == "", "0").otherwise(digits)


def _bare(cell: Column) -> Column:
    return F.lower(F.btrim(cell, F.lit(where.spelling.SPACES)))
