"""Values with no type of their own, which are read as whatever they are compared with.

These are the cells of text files and the values in folders' names. A block of JSON may hand them
over as numbers or booleans. That is only a shortcut: each still means what its text would.
"""

from collections.abc import Callable
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from shardsample.files.columns import spelling
from shardsample.files.where import casts, operators, values
from shardsample.files.where.exact import COMPARISONS, Exact, Mask
from shardsample.files.where.values import NO_NULLS, Values


class Cells:
    """One column of them. `faults` has, by the kind that was wanted, those that did not convert."""

    def __init__(self, array: Any, decimal_comma: bool, date_format: str | None) -> None:
        self._array = array.cast(pa.string()) if pa.types.is_null(array.type) else array
        self._decimal_comma, self._date_format = decimal_comma, date_format
        self._read: dict[str, Values] = {}
        self.faults: dict[str, Mask] = {}

    @cached_property
    def texts(self) -> Any:
        return casts.as_text(self._array)

    @cached_property
    def missing(self) -> Mask:
        """Those that are null as anything but text."""
        return casts.are_missing(self.texts)

    def read(self, kind: str) -> Values:
        if kind not in spelling.WANTED:
            return values.of_column(self.texts)
        if kind not in self._read:
            self._read[kind] = self._quickly(kind) or self._one_by_one(kind)
        return self._read[kind]

    def floats(self) -> Values:
        """The nearest doubles."""
        numbers = self._numbers[1]
        self._note("number", self._others)
        return numbers

    def compare(self, sign: str, number: Decimal, is_left: bool) -> tuple[Mask, Mask]:
        """The outcome and its nulls. Doubles settle all but ties, which the digits then do."""
        floats, test = self.floats(), COMPARISONS[sign]

        def holds(cell: Any, other: Any) -> Any:
            return test(cell, other) if is_left else test(other, cell)

        found = holds(floats.data, float(number))
        self._settle(found, floats.data == float(number), lambda cell: holds(cell, number))
        return found, floats.nulls

    def among(self, doubles: NDArray[np.float64], numbers: set[Decimal]) -> tuple[Mask, Mask]:
        """Whether each cell is one of the numbers, whose nearest doubles are given too."""
        floats = self.floats()
        found = np.isin(floats.data, doubles)
        self._settle(found, found, numbers.__contains__)
        return found, floats.nulls

    def compare_cells(self, sign: str, other: "Cells") -> tuple[Mask, Mask]:
        """Nothing gives a type here. Two numbers are compared as numbers, and the rest as text."""
        (my_texts, mine), (their_texts, theirs) = self._numbers, other._numbers
        numeric = np.broadcast_to(~(mine.nulls | theirs.nulls), len(self._array))
        found = COMPARISONS[sign](mine.data, theirs.data)
        if len(ties := np.flatnonzero(numeric & (mine.data == theirs.data))):
            left, right = casts.as_text(my_texts.take(ties)), casts.as_text(their_texts.take(ties))
            for at in np.flatnonzero(~operators.compare("=", left, right)).tolist():
                pair = (spelling.number(side[at].as_py()) for side in (left, right))
                found[ties[at]] = COMPARISONS[sign](*pair)
        if numeric.all():
            return found, NO_NULLS
        found = np.where(numeric, found, operators.compare(sign, self.texts, other.texts))
        absent = values.nulls_of(self._array) | values.nulls_of(other._array)
        return found, absent | ~(numeric | self._others | other._others)

    @cached_property
    def _numbers(self) -> tuple[Any, Values]:
        """The cells that are numbers, spelled plainly, and their doubles. The rest are null."""
        array = self._array
        if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
            floats = values.of_column(array.cast(pa.float64(), safe=False))
            return array, Values("number", floats.data, floats.nulls | np.isnan(floats.data))
        return casts.numbers(self.texts, self._decimal_comma)

    @cached_property
    def _others(self) -> Mask:
        """The cells that are neither numbers nor missing."""
        nulls = self._numbers[1].nulls
        if np.count_nonzero(nulls) == self._array.null_count:
            return NO_NULLS
        others = nulls.copy()
        others[nulls] = ~casts.are_missing(casts.as_text(self._array.filter(pa.array(nulls))))
        return others

    def _settle(self, found: Mask, ties: Mask, holds: Callable[[Any], bool]) -> None:
        texts, floats = self._numbers
        if len(rows := np.flatnonzero(ties & ~floats.nulls)):
            tied = texts.take(rows).dictionary_encode()
            outcomes = [
                holds(spelling.number(t)) for t in casts.as_text(tied.dictionary).to_pylist()
            ]
            found[rows] = np.array(outcomes)[tied.indices.to_numpy()]

    def _quickly(self, kind: str) -> Values | None:
        """By Arrow, if every cell is written in the usual way."""
        if kind == "number":
            floats = self.floats()
            if pa.types.is_integer(self._array.type):
                return values.of_column(self._array)
            return casts.decimals(self._numerals, floats)
        if kind == "moment":
            return casts.moments(self.texts)
        return None

    @cached_property
    def _numerals(self) -> Any:
        texts, floats = self._numbers
        if pa.types.is_floating(texts.type):
            texts = pa.array(floats.data, mask=floats.nulls)
        return casts.as_text(texts)

    def _one_by_one(self, kind: str) -> Values:
        """Python reads each distinct cell."""
        texts = self._numerals if kind == "number" else self.texts
        encoded = texts.dictionary_encode(null_encoding="encode")
        distinct = encoded.dictionary.cast(pa.large_binary()).to_pylist()
        cells = [(text or b"").decode(errors="replace") for text in distinct]
        if kind == "moment":
            cells = [spelling.in_iso_order(cell, self._date_format) for cell in cells]
        found = [values.spelled(cell, kind) for cell in cells]
        codes = encoded.indices.to_numpy()
        nulls = np.array([value is None for value in found], bool)[codes]
        if nulls.any():
            self._note(kind, nulls & ~self.missing)
        numbers = Exact.of(value or 0 for value in found)
        return Values(kind, Exact(numbers.counts[codes], numbers.unit), nulls)

    def _note(self, kind: str, faults: Mask) -> None:
        if faults.any():
            self.faults[kind] = faults | self.faults.get(kind, NO_NULLS)
