"""Values with no type of their own, which are read as whatever they are compared with.

These are the cells of text files and the values in folders' names. A block of JSON may hand them
over as numbers or booleans. That is only a shortcut: each still means what its text would. Arrow
reads a whole column where it can, to the same values that `spelling` gives one by one.
"""

from collections.abc import Callable, Container
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.columns import arrays, cells, spelling
from shardsample.files.columns.arrays import Mask
from shardsample.files.where import operands
from shardsample.files.where.nodes import COMPARISONS, Kind, spelled
from shardsample.files.where.operands import NO_NULLS, ExactArray, Operand, Truths

_MOMENT_TYPES = (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"))
# The starts of the years 1 and 10000. Arrow also takes the year 0, which nothing else here does.
_YEARS = [
    Operand(ExactArray.of([seconds * spelling.SECOND]), NO_NULLS)
    for seconds in (-62_135_596_800, 253_402_300_800)
]


class Cells:
    """One column of cells. A cell that does not convert is read as null, and given to `report`.

    `report` takes the kind that was wanted, and the rows that are not of it.
    """

    def __init__(
        self,
        array: pa.Array,
        decimal_comma: bool,
        date_format: str | None,
        report: Callable[[Kind, Mask], None],
    ) -> None:
        self._array = array.cast(pa.string()) if pa.types.is_null(array.type) else array
        self._decimal_comma, self._date_format, self._report = decimal_comma, date_format, report
        self._read: dict[Kind, Operand] = {}

    def read(self, kind: Kind) -> Operand:
        """Read the cells as the kind that binding chose."""
        if kind not in self._read:
            self._read[kind] = self._quickly(kind) or self._one_by_one(kind)
        return self._read[kind]

    def compare(self, sign: str, number: Decimal, is_left: bool) -> Truths:
        """Compare each cell with a number. `is_left` tells on which side the cells are."""
        floats, test = operands.doubles(self.read("float")), COMPARISONS[sign]
        found = test(floats, float(number)) if is_left else test(float(number), floats)
        return self._settled(
            found,
            floats == float(number),
            lambda cell: test(cell, number) if is_left else test(number, cell),
        )

    def among(self, listed: Operand, members: Container[object]) -> Truths:
        """Test whether each cell is one of some numbers, which are given in both forms."""
        found = np.isin(operands.doubles(self.read("float")), operands.doubles(listed))
        return self._settled(found, found, members.__contains__)

    def compare_cells(self, sign: str, other: "Cells") -> Truths:
        """Compare two cells as numbers where both are, and elsewhere as text."""
        mine, theirs = operands.doubles(self._floats), operands.doubles(other._floats)
        numeric = np.broadcast_to(~(self._floats.nulls | other._floats.nulls), len(self._array))
        found = COMPARISONS[sign](mine, theirs)
        ties = np.flatnonzero(numeric & (mine == theirs))
        left, right = (cells.as_text(side._numbers.numerals.take(ties)) for side in (self, other))
        for at in np.flatnonzero(~operands.compare_texts("=", left, right)).tolist():
            pair = (spelling.number(side[at].as_py()) for side in (left, right))
            found[ties[at]] = COMPARISONS[sign](*pair)
        if numeric.all():
            return operands.truths(found, NO_NULLS)
        found = np.where(numeric, found, operands.compare_texts(sign, self._texts, other._texts))
        absent = operands.nulls_of(self._array) | operands.nulls_of(other._array)
        return operands.truths(found, absent | ~(numeric | self._words | other._words))

    @cached_property
    def _texts(self) -> pa.Array:
        """Spell the cells as text."""
        return cells.as_text(self._array)

    @cached_property
    def _numbers(self) -> cells.Numbers:
        """Read the cells that are numbers, which JSON's NaN is not."""
        array = self._array
        if pa.types.is_floating(array.type):
            array = arrays.blanked(array, arrays.mask(pc.is_nan(array)))
        return cells.numbers(array, self._decimal_comma)

    @cached_property
    def _floats(self) -> Operand:
        """Give the nearest doubles, with null for a cell that is no number."""
        return operands.of_column(self._numbers.doubles)

    @cached_property
    def _words(self) -> Mask:
        """Find the cells that are neither numbers nor missing."""
        nulls = self._floats.nulls
        if np.count_nonzero(nulls) == self._array.null_count:
            return NO_NULLS
        words = nulls.copy()
        words[nulls] = ~cells.are_missing(cells.as_text(self._array.filter(pa.array(nulls))))
        return words

    def _settled(self, found: Mask, ties: Mask, holds: Callable[[Decimal | None], bool]) -> Truths:
        """Mend an outcome that doubles gave: where they tie, the cell's own digits decide."""
        rows = np.flatnonzero(ties & ~self._floats.nulls)
        if len(rows):
            tied = self._numbers.numerals.take(rows).dictionary_encode()
            distinct = cells.as_text(tied.dictionary).to_pylist()
            outcomes = np.array([holds(spelling.number(text)) for text in distinct])
            found[rows] = outcomes[tied.indices.to_numpy()]
        return operands.truths(found, self._floats.nulls)

    def _quickly(self, kind: Kind) -> Operand | None:
        """Read the cells with Arrow, or give None unless each is written in the usual way."""
        match kind:
            case "text":
                return operands.of_column(self._texts)
            case "cells":
                return Operand(self._texts, cells.are_missing(self._texts))
            case "float":
                self._report("number", self._words)
                return self._floats
            case "number" if pa.types.is_integer(self._array.type):
                return operands.of_column(self._array)
            case "number":
                return _decimals(cells.as_text(self._numbers.numerals), self.read("float"))
            case "moment":
                return _moments(self._texts) or _moments(cells.without_missing(self._texts))
        return None

    def _one_by_one(self, kind: Kind) -> Operand:
        """Read each distinct cell with Python."""
        texts = cells.as_text(self._numbers.numerals) if kind == "number" else self._texts
        encoded = texts.dictionary_encode(null_encoding="encode")
        raw = encoded.dictionary.cast(pa.large_binary()).to_pylist()
        distinct = [(text or b"").decode(errors="replace") for text in raw]
        if kind == "moment":
            distinct = [spelling.in_iso_order(cell, self._date_format) for cell in distinct]
        found = [spelled(cell, kind) for cell in distinct]
        codes = encoded.indices.to_numpy()
        nulls = np.array([value is None for value in found], bool)[codes]
        if nulls.any():
            self._report(kind, nulls & ~self.read("cells").nulls)
        numbers = ExactArray.of(value or 0 for value in found)
        return Operand(ExactArray(numbers.counts[codes], numbers.unit), nulls)


def _decimals(numerals: pa.Array, floats: Operand) -> Operand | None:
    """Read numerals exactly, if none has an exponent and all fit 38 digits with one point."""
    highest_byte = np.frombuffer(numerals.buffers()[2] or b"", np.uint8).max(initial=0)
    if highest_byte > ord("9") and pc.any(pc.match_substring_regex(numerals, "[a-zA-Z]")).as_py():
        return None
    lengths, points = pc.binary_length(numerals), pc.find_substring(numerals, ".")
    places = pc.if_else(pc.less(points, 0), 0, pc.subtract(pc.subtract(lengths, points), 1))
    scale = pc.max(places).as_py() or 0
    digits = (pc.max(pc.subtract(lengths, places)).as_py() or 1) + scale
    if digits <= 15:  # A double keeps that many.
        counts = np.rint(np.where(floats.nulls, 0, operands.doubles(floats)) * 10**scale)
        return Operand(ExactArray(counts.astype(np.int64), Fraction(1, 10**scale)), floats.nulls)
    typed = cells.try_cast(numerals, pa.decimal128(digits, scale)) if digits <= 38 else None
    return None if typed is None else operands.of_column(typed)


def _moments(texts: pa.Array) -> Operand | None:
    """Read dates or timestamps, if Arrow takes them all as one type."""
    for stored in _MOMENT_TYPES:
        if (typed := cells.try_cast(texts, stored)) is not None:
            found = operands.of_column(typed)
            early, in_time = (operands.compare("<", found, limit) for limit in _YEARS)
            return None if operands.TRUE in early or operands.FALSE in in_time else found
    return None
