"""Arrays of numbers that never overflow or round.

Integers, decimals, dates and timestamps are all whole multiples of some unit. They stay in NumPy's
integers while every result is sure to fit, and become Python's when one might not.
"""

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Mask: TypeAlias = NDArray[np.bool_]

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
}


@dataclass(frozen=True)
class Exact:
    """The numbers `counts * unit`. An array of one stands for the same number in every row."""

    counts: NDArray[Any]
    unit: Fraction = Fraction(1)

    @classmethod
    def of(cls, numbers: Iterable[Any]) -> Self:
        """From Python's integers, decimals or fractions."""
        ratios = [number.as_integer_ratio() for number in numbers]
        common = math.lcm(*{below for _, below in ratios})
        counts = np.array([above * (common // below) for above, below in ratios], object)
        return cls(_sized(counts, _largest(counts)), Fraction(1, common))

    def compare(self, sign: str, other: "Exact") -> Mask:
        # A constant is put in the column's unit, so that the column need not be touched.
        if len(other.counts) == 1:
            floor, ceiling = other._rounded(self.unit)
            if sign == "=":
                return self._at(floor) if floor == ceiling else np.zeros(len(self.counts), bool)
            return self._below(ceiling if sign == "<" else floor + 1)
        if len(self.counts) == 1:
            if sign == "=":
                return other.compare(sign, self)
            return ~other.compare("<=" if sign == "<" else "<", self)
        left, right, _ = self._aligned(other)
        return np.asarray(COMPARISONS[sign](left, right), bool)

    def among(self, choices: "Exact") -> Mask:
        """The choices are put in the column's unit. Those that it cannot hold match no row."""
        above, below = (choices.unit / self.unit).as_integer_ratio()
        scaled = (
            _sized(choices.counts, max(max(1, _largest(choices.counts)) * above, below)) * above
        )
        wanted = scaled[scaled % below == 0] // below
        if self.counts.dtype == object:
            members = set(wanted.tolist())
            return np.array([count in members for count in self.counts], bool)
        limits = np.iinfo(self.counts.dtype)
        wanted = wanted[(wanted >= limits.min) & (wanted <= limits.max)]
        return np.isin(self.counts, wanted.astype(self.counts.dtype))

    def calculate(self, sign: str, other: "Exact") -> "Exact":
        """One of + - * %. A remainder has the sign of the dividend, and is 0 for a divisor of 0."""
        if sign == "*":
            size = max(1, _largest(self.counts)) * max(1, _largest(other.counts))
            product = _sized(self.counts, size) * _sized(other.counts, size)
            return Exact(product, self.unit * other.unit)
        left, right, unit = self._aligned(other)
        if sign == "%":
            rest = abs(left) % np.where(right == 0, 1, abs(right))
            return Exact(np.where(left < 0, -rest, rest), unit)
        return Exact(left + right if sign == "+" else left - right, unit)

    def floats(self) -> NDArray[np.float64]:
        """The nearest doubles."""
        above, below = self.unit.as_integer_ratio()
        if self.unit == 1 and self.counts.dtype != object:
            return self.counts.astype(np.float64)
        if max(max(1, _largest(self.counts)) * above, below) <= 2**53:
            return self.counts.astype(np.float64) * above / below
        return np.array([_divided(count * above, below) for count in self.counts.tolist()], float)

    def _rounded(self, unit: Fraction) -> tuple[int, int]:
        ratio = int(self.counts[0]) * self.unit / unit
        return math.floor(ratio), math.ceil(ratio)

    def _holds(self, count: int) -> bool:
        """NumPy would compare with an integer beyond the array's type as a float."""
        if self.counts.dtype == object:
            return True
        limits = np.iinfo(self.counts.dtype)
        return limits.min <= count <= limits.max

    def _at(self, count: int) -> Mask:
        if not self._holds(count):
            return np.zeros(len(self.counts), bool)
        return np.asarray(self.counts == np.array(count, self.counts.dtype), bool)

    def _below(self, count: int) -> Mask:
        if not self._holds(count):
            return np.full(len(self.counts), count > 0)
        return np.asarray(self.counts < np.array(count, self.counts.dtype), bool)

    def _aligned(self, other: "Exact") -> tuple[NDArray[Any], NDArray[Any], Fraction]:
        """Both in one unit, and in a type that holds their sum."""
        mine, theirs = (self.unit / other.unit).as_integer_ratio()
        size = max(1, _largest(self.counts)) * mine + max(1, _largest(other.counts)) * theirs
        left, right = _sized(self.counts, size), _sized(other.counts, size)
        return left * mine, right * theirs, self.unit / mine


def _largest(counts: NDArray[Any]) -> int:
    return max(int(counts.max()), -int(counts.min())) if len(counts) else 0


def _sized(counts: NDArray[Any], largest: int) -> NDArray[Any]:
    return counts.astype(np.int64 if largest < 2**63 else object, copy=False)


def _divided(above: int, below: int) -> float:
    try:
        return above / below
    except OverflowError:
        return math.inf if above > 0 else -math.inf
