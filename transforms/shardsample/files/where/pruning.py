"""What a condition can come to in a file or a row group, given only the bounds of its columns.

Every step may allow an outcome that no row has, but never rules out one that a row has.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shardsample.files.where import nodes, values
from shardsample.files.where.bounds import Bounds
from shardsample.files.where.evaluation import FALSE, NULL, TRUE, Evaluation
from shardsample.files.where.exact import Mask
from shardsample.files.where.nodes import Column, Compare, Literal, Predicate, Value

_YES, _NO = np.ones(1, bool), np.zeros(1, bool)
# A longer list is judged by its least and greatest, since each choice is a pass over the bounds.
_MAX_CHOICES = 200


class _Outcomes(NamedTuple):
    """For each entry, whether some row may come to each."""

    true: Mask
    false: Mask
    null: Mask

    def negated(self) -> "_Outcomes":
        return _Outcomes(self.false, self.true, self.null)

    def both(self, other: "_Outcomes") -> "_Outcomes":
        null = (self.null & (other.true | other.null)) | (other.null & self.true)
        return _Outcomes(self.true & other.true, self.false | other.false, null)

    def either(self, other: "_Outcomes") -> "_Outcomes":
        return self.negated().both(other.negated()).negated()


class _Range(NamedTuple):
    low: Value
    high: Value
    has_values: Mask
    has_nulls: Mask


_UNKNOWN = _Outcomes(_YES, _YES, _YES)


def verdicts(root: Predicate, bounds: Mapping[str, Bounds], n: int) -> tuple[Mask, Mask]:
    with np.errstate(all="ignore"):
        found = _Judge(root, bounds).outcomes(root) if _types_fit(root, bounds) else _UNKNOWN
    may_match = np.broadcast_to(found.true, n).copy()
    return may_match, may_match & ~(found.false | found.null)


def _types_fit(root: Predicate, bounds: Mapping[str, Bounds]) -> bool:
    """If they do not, nothing is ruled out, so that the scan says so whatever the values are."""
    columns = {n: bounds[n].low[:0] if n in bounds else pa.nulls(0) for n in nodes.names(root)}
    try:
        Evaluation(columns, [name for name in bounds if bounds[name].untyped]).truths(root)
    except (ValueError, pa.ArrowException):
        return False
    return True


class _Judge:
    def __init__(self, root: Predicate, bounds: Mapping[str, Bounds]) -> None:
        self._bounds = {name: bounds[name] for name in nodes.names(root) if name in bounds}
        self._read_as_values = nodes.read_as_values(root)
        self._ranges: dict[str, _Range] = {}
        self._ends: dict[str, Any] = {}
        self._on_ends = Evaluation(self._ends)

    def outcomes(self, node: Predicate) -> _Outcomes:
        match node:
            case nodes.Junction(operator, operands):
                join = _Outcomes.both if operator == "AND" else _Outcomes.either
                return reduce(join, map(self.outcomes, operands))
            case nodes.Not(operand):
                return self.outcomes(operand).negated()
            case nodes.IsNull(operand) if not isinstance(operand, Value):
                inner = self.outcomes(operand)
                return _Outcomes(inner.null, inner.true | inner.false, _NO)
        bounds = [self._bounds.get(name) for name in nodes.names(node)]
        try:
            if all(known is not None and known.exact for known in bounds):
                return self._evaluated(node)
            return self._ranged(node)
        except (ValueError, pa.ArrowException):  # Such as a bound that is not UTF-8.
            return _UNKNOWN

    def _evaluated(self, node: Predicate) -> _Outcomes:
        """One row stands for all."""
        bounds = {name: self._bounds[name] for name in nodes.names(node)}
        columns = {name: known.low for name, known in bounds.items()}
        untyped = [name for name, known in bounds.items() if known.untyped]
        evaluation = Evaluation(columns, untyped, self._read_as_values)
        truths = evaluation.truths(node)
        doubts = [values.nulls_of(values.plain(known.nulls)) for known in bounds.values()]
        doubt = reduce(np.logical_or, [*doubts, *(rows for *_, rows in evaluation.faults())], _NO)
        return _Outcomes(*((truths == truth) | doubt for truth in (TRUE, FALSE, NULL)))

    def _ranged(self, node: Predicate) -> _Outcomes:
        match node:
            case Compare(operator, left, right):
                return self._compared(operator, self._range(left), self._range(right))
            case nodes.In(operand, choices):
                return self._among(self._range(operand), choices)
            case nodes.IsNull(Column() as operand):
                known = self._range(operand)
                return _Outcomes(known.has_nulls, known.has_values, _NO)
            case nodes.Like(Column() as operand, pieces, ignore_case):
                return self._like(self._range(operand), ("", "_", "") if ignore_case else pieces)
        return _UNKNOWN

    def _compared(self, operator: str, left: _Range, right: _Range) -> _Outcomes:
        if operator == "=":
            never = self._sure("<", left.high, right.low) | self._sure("<", right.high, left.low)
            always = self._sure("<=", left.high, right.low) & self._sure("<=", right.high, left.low)
        else:
            never = self._sure("<=" if operator == "<" else "<", right.high, left.low)
            always = self._sure(operator, left.high, right.low)
        some = left.has_values & right.has_values
        return _Outcomes(some & ~never, some & ~always, left.has_nulls | right.has_nulls)

    def _among(self, known: _Range, choices: tuple[Literal, ...]) -> _Outcomes:
        if len(choices) <= _MAX_CHOICES:
            each = (self._compared("=", known, self._range(choice)) for choice in choices)
            return reduce(_Outcomes.either, each)
        listed: list[Any] = [choice.value for choice in choices]
        if isinstance(listed[0], str) and not self._is_text(known):
            return _UNKNOWN  # As text, '10' is below '9'.
        return self._compared(
            "=", known, _Range(Literal(min(listed)), Literal(max(listed)), _YES, _NO)
        )

    def _like(self, known: _Range, pieces: tuple[str, ...]) -> _Outcomes:
        """Texts with one beginning are next to each other in order."""
        if not self._is_text(known):
            return _UNKNOWN
        low, high = (
            self._on_ends.truths(nodes.Like(end, (pieces[0], "%", ""), False))
            for end in (known.low, known.high)
        )
        start = Literal(pieces[0])
        never = self._sure("<", known.high, start)
        never = never | (self._sure("<", start, known.low) & (low == FALSE))
        always = (low == TRUE) & (high == TRUE) & (pieces[1:] == ("%", ""))
        return _Outcomes(known.has_values & ~never, known.has_values & ~always, known.has_nulls)

    def _is_text(self, known: _Range) -> bool:
        kinds = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
        return isinstance(known.low, Column) and self._ends[known.low.name].type in kinds

    def _sure(self, operator: str, left: Value, right: Value) -> Mask:
        found: Mask = self._on_ends.truths(Compare(operator, left, right)) == TRUE
        return found

    def _range(self, node: Value) -> _Range:
        if not nodes.names(node):
            is_null = self._on_ends.truths(nodes.IsNull(node)) == TRUE
            return _Range(node, node, ~is_null, is_null)
        if not isinstance(node, Column) or node.name not in self._bounds:
            return _Range(Literal(None), Literal(None), _YES, _YES)
        if node.name not in self._ranges:
            self._ranges[node.name] = self._column_range(node.name, self._bounds[node.name])
        return self._ranges[node.name]

    def _column_range(self, name: str, bounds: Bounds) -> _Range:
        if bounds.untyped:  # Text is not in the order of the numbers that it spells.
            return _Range(Literal(None), Literal(None), _YES, _YES)
        low, high = Column(f"low {name}"), Column(f"high {name}")
        self._ends[low.name], self._ends[high.name] = _ends(bounds)
        nulls, rows = _counts(bounds.nulls), _counts(bounds.rows)
        return _Range(low, high, (nulls != rows) | (nulls < 0), nulls != 0)


def _ends(bounds: Bounds) -> tuple[Any, Any]:
    """Return bounds that hold in the order that conditions use, with null where none does."""
    low, high = values.plain(bounds.low), values.plain(bounds.high)
    if bounds.exact:
        return (values.blanked(low, _counts(bounds.nulls) < 0),) * 2
    if bounds.truncated and high.type in (pa.string(), pa.large_string()):
        # No UTF-8 has this byte, so it is above whatever was cut off.
        high = pc.binary_join_element_wise(high.cast(pa.binary()), b"\xff", b"")
    elif bounds.truncated and values.of_column(high).kind == "text":
        high = pa.nulls(len(high), high.type)
    # A writer that put the least value above the greatest used another order than ours.
    crossed = Compare("<", Column("high"), Column("low"))
    spoiled = Evaluation({"low": low, "high": high}).truths(crossed) == TRUE
    if is_float := pa.types.is_floating(low.type):
        # A writer that let NaN into one bound compared with it, so the other is no good either.
        for end in low, high:
            spoiled = spoiled | values.mask(pc.is_nan(end).fill_null(False))
    low, high = values.blanked(low, spoiled), values.blanked(high, spoiled)
    if is_float:
        may_be_nan = _counts(bounds.nans) != 0 if bounds.nans is not None else _YES
        may_be_nan = np.broadcast_to(may_be_nan, len(low)).copy()
        high = pc.if_else(may_be_nan, pa.scalar(np.nan, high.type), high)
    return low, high


def _counts(counts: Any) -> Any:
    """With -1 where it is unknown."""
    return values.plain(counts).cast(pa.int64()).fill_null(-1).to_numpy()
