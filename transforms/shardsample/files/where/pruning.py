"""What a condition can come to in a file or a row group, given only the bounds of its columns.

Every step may allow an outcome that no row has, but never rules out one that a row has.
"""

from collections.abc import Mapping
from functools import reduce
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from shardsample.files.columns import arrays
from shardsample.files.columns.arrays import Mask
from shardsample.files.where import nodes, operands
from shardsample.files.where.evaluation import Evaluation
from shardsample.files.where.nodes import Bounds, ColumnRef, Compare, Literal, Predicate, Value
from shardsample.files.where.operands import ALL_NULL, FALSE, NULL, TRUE, Operand

_YES, _NO = np.ones(1, bool), np.zeros(1, bool)
# A longer list is judged by its least and greatest, since each choice is a pass over the bounds.
_MAX_CHOICES = 200


class Prospects(NamedTuple):
    """For each file or row group, these tell whether any row may match, and whether all must."""

    may_match: Mask
    all_match: Mask


class Outcomes(NamedTuple):
    """For each entry of the bounds, these tell whether a test may be true, false or null there."""

    true: Mask
    false: Mask
    null: Mask

    def negated(self) -> "Outcomes":
        """Apply NOT."""
        return Outcomes(self.false, self.true, self.null)

    def both(self, other: "Outcomes") -> "Outcomes":
        """Apply AND."""
        null = (self.null & (other.true | other.null)) | (other.null & self.true)
        return Outcomes(self.true & other.true, self.false | other.false, null)

    def either(self, other: "Outcomes") -> "Outcomes":
        """Apply OR."""
        return self.negated().both(other.negated()).negated()

    def prospects(self, n: int) -> Prospects:
        """Sum up the outcomes of a whole condition, for n entries."""
        may_match = np.broadcast_to(self.true, n).copy()
        return Prospects(may_match, may_match & ~(self.false | self.null))


class _Range(NamedTuple):
    """The ends between which a value lies in each entry. An end that is not known is null."""

    low: Operand
    high: Operand
    has_values: Mask
    has_nulls: Mask

    @property
    def is_text(self) -> bool:
        """Tell whether the ends are text, or bytes of any length."""
        low = self.low.data
        return isinstance(low, pa.Array) and not pa.types.is_fixed_size_binary(low.type)


UNKNOWN = Outcomes(_YES, _YES, _YES)
_UNBOUNDED = _Range(ALL_NULL, ALL_NULL, _YES, _YES)


class Judge:
    """Judges bound tests by the bounds of some columns, and works out the range of each once."""

    def __init__(self, bounds: Mapping[str, Bounds]) -> None:
        self._bounds = bounds
        self._ranges: dict[str, _Range] = {}

    def outcomes(self, node: Predicate) -> Outcomes:
        """Find what a test can come to in each entry."""
        match node:
            case nodes.Junction(operator, tests):
                join = Outcomes.both if operator == "AND" else Outcomes.either
                return reduce(join, map(self.outcomes, tests))
            case nodes.Not(operand):
                return self.outcomes(operand).negated()
            case nodes.IsNull(operand) if not isinstance(operand, Value):
                inner = self.outcomes(operand)
                return Outcomes(inner.null, inner.true | inner.false, _NO)
        is_exact = all(n in self._bounds and self._bounds[n].exact for n in nodes.names(node))
        try:
            with np.errstate(all="ignore"):
                return self._evaluated(node) if is_exact else self._ranged(node)
        except (ValueError, pa.ArrowException):  # Such as a bound that is not UTF-8.
            return UNKNOWN

    def _evaluated(self, node: Predicate) -> Outcomes:
        """Judge a test of columns that have one value in each entry, so one row stands for all."""
        bounds = {name: self._bounds[name] for name in nodes.names(node)}
        evaluation = Evaluation({name: known.low for name, known in bounds.items()})
        truths = evaluation.truths(node)
        unknown = [_counts(known.nulls) < 0 for known in bounds.values()]
        doubt = reduce(np.logical_or, unknown + [fault.rows for fault in evaluation.faults], _NO)
        return Outcomes(*((truths == truth) | doubt for truth in (TRUE, FALSE, NULL)))

    def _ranged(self, node: Predicate) -> Outcomes:
        """Judge a test by the ranges of its values."""
        match node:
            case Compare(operator, left, right):
                return _compared(operator, self._range(left), self._range(right))
            case nodes.In(operand, choices):
                return self._among(self._range(operand), choices)
            case nodes.IsNull(ColumnRef() as operand):
                known = self._range(operand)
                return Outcomes(known.has_nulls, known.has_values, _NO)
            case nodes.Like(ColumnRef() as operand, pieces, ignore_case):
                return _like(self._range(operand), ("", "_", "") if ignore_case else pieces)
        return UNKNOWN

    def _among(self, known: _Range, choices: tuple[Literal, ...]) -> Outcomes:
        """Judge an IN."""
        if len(choices) <= _MAX_CHOICES:
            each = (_compared("=", known, self._range(choice)) for choice in choices)
            return reduce(Outcomes.either, each)
        if isinstance(choices[0].value, str) and not known.is_text:
            return UNKNOWN  # As text, '10' is below '9'.
        least, greatest = (
            operands.of_literals([end(choices, key=attrgetter("value"))]) for end in (min, max)
        )
        return _compared("=", known, _Range(least, greatest, _YES, _NO))

    def _range(self, node: Value) -> _Range:
        """Find the range of a constant or of a typed column. Anything else is unbounded."""
        if not nodes.names(node):
            constant = Evaluation({}).operand(node)
            return _Range(constant, constant, ~constant.nulls, constant.nulls)
        # Cells are text, which is not in the order of the numbers that it spells.
        if not isinstance(node, ColumnRef) or node.is_cells or node.name not in self._bounds:
            return _UNBOUNDED
        if node.name not in self._ranges:
            bounds = self._bounds[node.name]
            low, high = map(operands.of_column, _ends(bounds))
            nulls, rows = _counts(bounds.nulls), _counts(bounds.rows)
            self._ranges[node.name] = _Range(low, high, (nulls != rows) | (nulls < 0), nulls != 0)
        return self._ranges[node.name]


def _compared(operator: str, left: _Range, right: _Range) -> Outcomes:
    """Judge a comparison between any value of one range and any of another."""
    if operator == "=":
        never = _sure("<", left.high, right.low) | _sure("<", right.high, left.low)
        always = _sure("<=", left.high, right.low) & _sure("<=", right.high, left.low)
    else:
        never = _sure("<=" if operator == "<" else "<", right.high, left.low)
        always = _sure(operator, left.high, right.low)
    some = left.has_values & right.has_values
    return Outcomes(some & ~never, some & ~always, left.has_nulls | right.has_nulls)


def _like(known: _Range, pieces: tuple[str, ...]) -> Outcomes:
    """Judge a LIKE by its beginning. Texts with one beginning lie together in order."""
    if not known.is_text:
        return UNKNOWN
    low, high = (operands.like(end, (pieces[0], "%", ""), False) for end in (known.low, known.high))
    start = operands.of_literals([Literal(pieces[0], "text")])
    never = _sure("<", known.high, start) | (_sure("<", start, known.low) & (low == FALSE))
    always = (low == TRUE) & (high == TRUE) & (pieces[1:] == ("%", ""))
    return Outcomes(known.has_values & ~never, known.has_values & ~always, known.has_nulls)


def _sure(operator: str, left: Operand, right: Operand) -> Mask:
    """Tell in which entries a comparison of two ends is known to be true."""
    return np.asarray(operands.compare(operator, left, right) == TRUE)


def _ends(bounds: Bounds) -> tuple[pa.Array, pa.Array]:
    """Give a low and a high that hold in the order that conditions use, or null where none does."""
    low, high = arrays.plain(bounds.low), arrays.plain(bounds.high)
    kind = operands.kind_of(low.type)
    if bounds.exact:
        low = arrays.blanked(low, _counts(bounds.nulls) < 0)
        return low, low
    if kind == "other":
        raise ValueError("these bounds have no order")
    if bounds.truncated and arrays.is_text(high.type):
        # No UTF-8 has this byte, so it is above whatever was cut off.
        high = pc.binary_join_element_wise(high.cast(pa.binary()), b"\xff", b"")
    elif bounds.truncated and kind in ("text", "uuid"):
        high = pa.nulls(len(high), high.type)
    # A writer that put the least value above the greatest used another order than ours.
    spoiled = _sure("<", operands.of_column(high), operands.of_column(low))
    if kind != "float":
        return arrays.blanked(low, spoiled), arrays.blanked(high, spoiled)
    # A writer that let NaN into one bound compared with it, so the other is no good either.
    spoiled |= arrays.mask(pc.or_kleene(pc.is_nan(low), pc.is_nan(high)).fill_null(False))
    may_be_nan = np.ones(len(low), bool) if bounds.nans is None else _counts(bounds.nans) != 0
    high = pc.if_else(may_be_nan, pa.scalar(np.nan, high.type), arrays.blanked(high, spoiled))
    return arrays.blanked(low, spoiled), high


def _counts(counts: pa.Array) -> NDArray[np.int64]:
    """Take counts from Arrow, with -1 where one is unknown."""
    return np.asarray(arrays.plain(counts).cast(pa.int64()).fill_null(-1).to_numpy())
