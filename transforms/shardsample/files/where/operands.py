"""Typed columns and literals in the few forms that a condition works on, and SQL's operators.

Integers, decimals, booleans, dates and times are all whole multiples of some unit, and never
overflow or round. Floats are NumPy's, and text is Arrow's. Where SQL leaves a case open, the
operators do as DuckDB does.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from shardsample.files.columns.arrays import Mask, mask
from shardsample.files.where.nodes import COMPARISONS, Kind, Literal, spelled

# In this order, SQL's AND is the least of its operands, and its OR the greatest.
FALSE, NULL, TRUE = range(3)
Truths: TypeAlias = NDArray[np.uint8]  # One for each row, or one for all of them.
NumberArray: TypeAlias = NDArray[Any]  # Of any width, or Python's own integers.

NO_NULLS = np.zeros(1, bool)
_FLOAT_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.fmod}
_TICKS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}  # Time is counted in nanoseconds.
_UUID = r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
# How the names of Arrow's types begin. They go by name, because pyarrow 14 lacks some of them.
_TYPE_NAMES: dict[Kind, tuple[str, ...]] = {
    "null": ("null",),
    "boolean": ("bool",),
    "number": ("int", "uint", "decimal"),
    "float": ("halffloat", "float", "double"),
    "moment": ("date", "timestamp"),
    "time": ("time32", "time64"),
    "uuid": ("fixed_size_binary[16]",),
    "text": ("string", "large_string", "binary", "large_binary", "fixed_size_binary"),
}


@dataclass(frozen=True)
class ExactArray:
    """The numbers `counts * unit`. An array of one stands for the same number in every row.

    The counts stay in NumPy's integers while every result is sure to fit, and become Python's
    when one might not.
    """

    counts: NumberArray
    unit: Fraction = Fraction(1)

    @classmethod
    def of(cls, numbers: Iterable[Decimal | float]) -> Self:
        """Hold these numbers in the largest unit, of 1 or less, that fits them all."""
        ratios = [number.as_integer_ratio() for number in numbers]
        common = math.lcm(*{below for _, below in ratios})
        counts = np.array([above * (common // below) for above, below in ratios], object)
        return cls(_sized(counts, _largest(counts)), Fraction(1, common))

    def compare(self, sign: str, other: "ExactArray") -> Mask:
        """Compare by one of =, < and <=."""
        if len(other.counts) == 1:
            # A constant is put in the column's unit, so that the column need not be touched.
            at = int(other.counts[0]) * other.unit / self.unit
            edge = math.ceil(at) if sign == "<" else math.floor(at)
            if not self._holds(edge) or (sign == "=" and edge != at):
                return np.full(len(self.counts), sign != "=" and edge > 0)
            left, right = self.counts, np.array(edge, self.counts.dtype)
        elif len(self.counts) == 1:
            opposite = "<=" if sign == "<" else "<"
            return other.compare(sign, self) if sign == "=" else ~other.compare(opposite, self)
        else:
            left, right, _ = self._aligned(other)
        return np.asarray(COMPARISONS[sign](left, right), bool)

    def among(self, choices: "ExactArray") -> Mask:
        """Find the numbers that are choices. Those that the column cannot hold match no row."""
        above, below = (choices.unit / self.unit).as_integer_ratio()
        scaled = _sized(choices.counts, max(_largest(choices.counts) * above, below)) * above
        wanted = scaled[scaled % below == 0] // below
        if self.counts.dtype == object:
            members = set(wanted.tolist())
            return np.array([count in members for count in self.counts], bool)
        return np.isin(self.counts, wanted[self._holds(wanted)].astype(self.counts.dtype))

    def calculate(self, sign: str, other: "ExactArray") -> "ExactArray":
        """Apply +, -, * or %. A remainder has the dividend's sign, and is 0 for a divisor of 0."""
        if sign == "*":
            size = _largest(self.counts) * _largest(other.counts)
            product = _sized(self.counts, size) * _sized(other.counts, size)
            return ExactArray(product, self.unit * other.unit)
        left, right, unit = self._aligned(other)
        if sign == "%":
            rest = abs(left) % np.where(right == 0, 1, abs(right))
            return ExactArray(np.where(left < 0, -rest, rest), unit)
        return ExactArray(left + right if sign == "+" else left - right, unit)

    def floats(self) -> NDArray[np.float64]:
        """Give the nearest doubles."""
        above, below = self.unit.as_integer_ratio()
        if self.unit == 1 and self.counts.dtype != object:
            return self.counts.astype(np.float64)
        if max(_largest(self.counts) * above, below) <= 2**53:
            return self.counts.astype(np.float64) * above / below
        return np.array([_divided(count * above, below) for count in self.counts.tolist()], float)

    def _holds(self, counts: int | NumberArray) -> bool | Mask:
        """Tell which counts fit the array's type. NumPy would compare the others as floats."""
        if self.counts.dtype == object:
            return True
        limits = np.iinfo(self.counts.dtype)
        return (counts >= limits.min) & (counts <= limits.max)

    def _aligned(self, other: "ExactArray") -> tuple[NumberArray, NumberArray, Fraction]:
        """Give both arrays' counts of one unit, in a type that holds their sum, and that unit."""
        mine, theirs = (self.unit / other.unit).as_integer_ratio()
        size = _largest(self.counts) * mine + _largest(other.counts) * theirs
        left, right = _sized(self.counts, size), _sized(other.counts, size)
        return left * mine, right * theirs, self.unit / mine


class Operand(NamedTuple):
    """An operand has a value for each row, or one for all of them.

    Its `data` may hold anything at all where there is a null.
    """

    data: "ExactArray | NumberArray | pa.Array"
    nulls: Mask


ALL_NULL = Operand(ExactArray(np.zeros(1, int)), np.ones(1, bool))


def kind_of(stored: pa.DataType) -> Kind:
    """Tell what a condition reads the values of an Arrow type as."""
    if pa.types.is_dictionary(stored) or pa.types.is_run_end_encoded(stored):
        return kind_of(stored.value_type)
    if isinstance(stored, pa.BaseExtensionType):
        return kind_of(stored.storage_type)
    kinds = (kind for kind, names in _TYPE_NAMES.items() if str(stored).startswith(names))
    return next(kinds, "other")


def of_column(array: pa.Array) -> Operand:
    """Take a plain array as an operand, with no copy of its values where that can be done."""
    stored, nulls = array.type, nulls_of(array)
    match kind_of(stored):
        case "null":
            return ALL_NULL
        case "boolean":
            return Operand(ExactArray(mask(array).view(np.uint8)), nulls)
        case "number" if pa.types.is_decimal(stored):
            return Operand(ExactArray(_unscaled(array), Fraction(10) ** -stored.scale), nulls)
        case "number":
            letter = "i" if pa.types.is_signed_integer(stored) else "u"
            return Operand(ExactArray(_memory(array, letter)), nulls)
        case "float":
            floats = _memory(array, "f")
            return Operand(floats.astype(np.float32) if stored.bit_width < 32 else floats, nulls)
        case "moment" | "time":
            days = {pa.date32(): 86_400 * _TICKS["s"], pa.date64(): _TICKS["ms"]}
            tick = days.get(stored) or _TICKS[stored.unit]
            return Operand(ExactArray(_memory(array, "i"), Fraction(tick)), nulls)
    return Operand(array, nulls)


def of_literals(literals: Sequence[Literal]) -> Operand:
    """Take bound literals of one kind as an operand."""
    kind, texts = literals[0].kind, [str(literal.value) for literal in literals]
    match kind:
        case "null":
            return ALL_NULL
        case "text":
            return Operand(pa.array(texts, pa.string()), NO_NULLS)
        case "uuid":  # Parquet stores one as its 16 bytes.
            ids = [
                bytes.fromhex(t.replace("-", "")) if re.fullmatch(_UUID, t) else t for t in texts
            ]
            return Operand(pa.array(ids, pa.binary()), NO_NULLS)
        case "float":
            return Operand(np.array(list(map(float, texts))), NO_NULLS)
    return Operand(ExactArray.of(spelled(one.value, kind) or 0 for one in literals), NO_NULLS)


def nulls_of(array: pa.Array) -> Mask:
    """Tell which values of a plain array are null."""
    return mask(array.is_null()) if array.null_count else NO_NULLS


def chunks(column: pa.Array | pa.ChunkedArray) -> list[pa.Array]:
    """List the arrays that a column is made of."""
    return list(column.chunks) if isinstance(column, pa.ChunkedArray) else [column]


def truths(found: Mask, nulls: Mask) -> Truths:
    """Combine the outcome of a test with the rows in which it is null."""
    outcomes = found.view(np.uint8) * np.uint8(TRUE)
    return np.where(nulls, np.uint8(NULL), outcomes) if nulls.any() else outcomes


def compare(sign: str, left: Operand, right: Operand) -> Truths:
    """Compare two operands that binding has found to agree. NaN equals itself, and is above all."""
    nulls = left.nulls | right.nulls
    if nulls.all():  # NULL meets any kind, so there may be nothing to compare.
        found = NO_NULLS
    elif isinstance(left.data, ExactArray) and isinstance(right.data, ExactArray):
        found = left.data.compare(sign, right.data)
    elif isinstance(left.data, pa.Array):
        found = compare_texts(sign, left.data, right.data)
    else:
        one, other = _floats(left, right), _floats(right, left)
        found, is_nan = COMPARISONS[sign](one, other), np.isnan(other)
        if is_nan.any():
            holds = {"=": np.isnan(one), "<": ~np.isnan(one), "<=": True}[sign]
            found = found | (is_nan & holds)
    return truths(found, nulls)


def compare_texts(sign: str, left: pa.Array, right: pa.Array) -> Mask:
    """Compare text or bytes, byte by byte. An array of one stands for the same in every row."""
    function = {"=": pc.equal, "<": pc.less, "<=": pc.less_equal}[sign]
    left, right = _bytes(left), _bytes(right)
    if len(left) != len(right):
        left, right = (left[0], right) if len(left) == 1 else (left, right[0])
    return mask(function(left, right))


def among(operand: Operand, choices: Operand) -> Truths:
    """Test whether each value is one of the choices."""
    if operand.nulls.all():
        found = NO_NULLS
    elif isinstance(operand.data, ExactArray) and isinstance(choices.data, ExactArray):
        found = operand.data.among(choices.data)
    elif isinstance(operand.data, pa.Array):
        texts = _bytes(operand.data)
        found = mask(pc.is_in(texts, value_set=_bytes(choices.data).cast(texts.type)))
    else:
        floats, listed = _floats(operand, operand), _floats(choices, operand)
        found = np.isin(floats, listed) | (np.isnan(floats) & np.isnan(listed).any())
    return truths(found, operand.nulls)


def calculate(sign: str, left: Operand, right: Operand) -> Operand:
    """Apply an operator of arithmetic. 1 / 0 is infinite, and an exact 1 % 0 is null."""
    nulls = left.nulls | right.nulls
    if sign != "/" and isinstance(left.data, ExactArray) and isinstance(right.data, ExactArray):
        if sign == "%":
            nulls = nulls | right.data.compare("=", ExactArray.of([0]))
        return Operand(left.data.calculate(sign, right.data), nulls)
    return Operand(_FLOAT_OPERATORS[sign](doubles(left), doubles(right)), nulls)


def like(operand: Operand, pieces: Sequence[str], ignore_case: bool) -> Truths:
    """Test text against a pattern, which is given as plain text and wildcards in turn."""
    if not isinstance(operand.data, pa.Array):  # It is all null.
        return truths(NO_NULLS, operand.nulls)
    texts: pa.Array = operand.data
    texts = _bytes(texts) if pa.types.is_fixed_size_binary(texts.type) else texts
    if ignore_case:
        pieces = pc.utf8_lower(pa.array(pieces, pa.string())).to_pylist()
        texts = pc.utf8_lower(texts.cast(pa.large_string()))
    match pieces:
        case [start, "%", ""]:
            found = pc.starts_with(texts, start)
        case ["", "%", end]:
            found = pc.ends_with(texts, end)
        case _:
            parts = [  # A backslash goes before each mark of punctuation in the plain text.
                {"%": ".*", "_": "."}[piece]
                if n % 2
                else re.sub(r"([!-/:-@[-`{-~])", r"\\\1", piece)
                for n, piece in enumerate(pieces)
            ]
            found = pc.match_substring_regex(texts, f"(?s)^{''.join(parts)}$")
    return truths(mask(found), operand.nulls)


def doubles(operand: Operand) -> NDArray[np.float64]:
    """Give the doubles that are nearest to an operand's numbers."""
    data = operand.data
    return data.floats() if isinstance(data, ExactArray) else data.astype(np.float64, copy=False)


def _floats(operand: Operand, other: Operand) -> NumberArray:
    """Give one side's numbers as floats of the width in which the two sides are compared.

    An exact number takes the other side's width, so that `0.1` finds a 32-bit 0.1.
    """
    widths = [side.data.dtype for side in (operand, other) if isinstance(side.data, np.ndarray)]
    floats = operand.data.floats() if isinstance(operand.data, ExactArray) else operand.data
    return floats.astype(np.result_type(*widths), copy=False)


def _bytes(texts: pa.Array) -> pa.Array:
    """View text, or bytes of a fixed size, as plain bytes."""
    if pa.types.is_fixed_size_binary(texts.type):  # pyarrow 14 can crash in its cast of these.
        valid, data = texts.buffers()
        edges = np.arange(texts.offset + len(texts) + 1, dtype=np.int64) * texts.type.byte_width
        buffers = [valid, pa.py_buffer(edges), data or pa.py_buffer(b"")]
        return pa.Array.from_buffers(pa.large_binary(), len(texts), buffers, offset=texts.offset)
    is_large = texts.type in (pa.large_string(), pa.large_binary())
    return texts.cast(pa.large_binary() if is_large else pa.binary())


def _memory(array: pa.Array, letter: str) -> NumberArray:
    """View an array's own memory as NumPy's type of this letter, in words of at most 8 bytes."""
    width = array.type.bit_width // 8
    data = np.frombuffer(array.buffers()[1] or b"", np.uint8)
    own = data[array.offset * width : (array.offset + len(array)) * width]
    return own.view(f"<{letter}{min(width, 8)}")


def _unscaled(decimals: pa.Array) -> NumberArray:
    """Give the digits of each decimal as one integer."""
    words = _memory(decimals, "i").reshape(-1, max(1, decimals.type.bit_width // 64))
    if decimals.type.precision <= 18 or (words[:, 1:] == words[:, :1] >> 63).all():
        return words[:, 0]
    raw = words.view(f"V{decimals.type.bit_width // 8}").ravel().tolist()
    return np.array([int.from_bytes(one, "little", signed=True) for one in raw], object)


def _largest(counts: NumberArray) -> int:
    """Give the greatest magnitude among the counts, or 1 if that is more."""
    return max(1, int(counts.max()), -int(counts.min())) if len(counts) else 1


def _sized(counts: NumberArray, largest: int) -> NumberArray:
    """Put counts in a type that holds any magnitude up to `largest`."""
    return counts.astype(np.int64 if largest < 2**63 else object, copy=False)


def _divided(above: int, below: int) -> float:
    """Divide to the nearest double, which may be infinite."""
    try:
        return above / below
    except OverflowError:
        return math.inf if above > 0 else -math.inf
