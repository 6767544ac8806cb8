"""From sqlglot's tree to our own nodes. What is not listed here is refused."""

import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import islice
from typing import Any

from sqlglot import exp

from shardsample.files.columns import spelling
from shardsample.files.where import nodes, syntax
from shardsample.files.where.nodes import Compare, IsNull, Junction, Literal, Not, Predicate, Value

_OPERATORS = {exp.Add: "+", exp.Sub: "-", exp.Mul: "*", exp.Div: "/", exp.Mod: "%"}
_MOMENTS = {"DATE", "DATETIME", "TIMESTAMP", "TIMESTAMPNTZ", "TIMESTAMPTZ"}
_MAX_DEPTH = 100
_MAX_PATTERN = 10_000  # Arrow cannot compile a regular expression of any size.


class _RefusedError(Exception):
    def __init__(self, tree: Any, problem: str = f"is not allowed; {syntax.ALLOWED}") -> None:
        self.tree, self.problem = tree, problem


def predicate_of(text: str) -> Predicate:
    try:
        root = _predicate(syntax.tree_of(text))
        # IS TRUE holds its operand twice, so each level of it doubles the work.
        if next(islice(nodes.walk(root), 1000 + 10 * len(text), None), None):
            raise syntax.refusal(text, None, "it is nested too deeply; use IS TRUE less often")
        level: list[nodes.Node] = [root]
        for _ in range(_MAX_DEPTH):
            level = [child for node in level for child in nodes.children(node)]
        if not level:
            return root
    except _RefusedError as error:
        starts = [part.meta["start"] for part in error.tree.walk() if "start" in part.meta]
        sql = error.tree.sql("duckdb", comments=False)
        # The parser does not keep the place of everything.
        at = text.find(sql) if text.count(sql) == 1 else min(starts, default=None)
        raise syntax.refusal(text, at, f"{syntax.shown(sql)} {error.problem}") from None
    except RecursionError:
        pass
    raise syntax.refusal(text, None, "it is nested too deeply; write it with fewer brackets")


def _predicate(tree: Any) -> Predicate:
    tree = tree.unnest()
    escape = None
    if type(tree) is exp.Escape:
        tree, escape = tree.this, _text(tree.expression)
        if len(escape) != 1 or type(tree) not in (exp.Like, exp.ILike):
            raise _RefusedError(tree.parent, "needs LIKE, and one character to escape with")
    found = _affirmed(tree, escape)
    return _negated(found) if tree.args.get("negate") else found


def _affirmed(tree: Any, escape: str | None) -> Predicate:
    left, right = tree.args.get("this"), tree.args.get("expression")
    match type(tree):
        case exp.And | exp.Or:
            return _joined(tree.key.upper(), map(_predicate, _operands(tree)))
        case exp.Not:
            return _negated(_predicate(left))
        case exp.EQ | exp.LT | exp.LTE:
            operator = {"eq": "=", "lt": "<", "lte": "<="}[tree.key]
            return Compare(operator, _value(left), _value(right))
        case exp.GT | exp.GTE:
            return Compare("<" if tree.key == "gt" else "<=", _value(right), _value(left))
        case exp.NEQ:
            return Not(Compare("=", _value(left), _value(right)))
        case exp.NullSafeEQ | exp.NullSafeNEQ:
            one, other = _value(left), _value(right)
            neither = _joined("AND", [IsNull(one), IsNull(other)])
            same = _joined("OR", [_is_true(Compare("=", one, other)), neither])
            return same if type(tree) is exp.NullSafeEQ else Not(same)
        case exp.Between if not tree.args.get("symmetric"):
            low, middle, high = _value(tree.args["low"]), _value(left), _value(tree.args["high"])
            return _joined("AND", [Compare("<=", low, middle), Compare("<=", middle, high)])
        case exp.In if tree.expressions:
            return _among(_value(left), list(map(_value, tree.expressions)))
        case exp.Like | exp.ILike:
            return nodes.Like(_value(left), _pieces(right, escape), type(tree) is exp.ILike)
        case exp.Is if type(right) is exp.Null:
            is_test = isinstance(
                left.unnest(), exp.Predicate | exp.Connector | exp.Not | exp.Escape
            )
            return IsNull(_predicate(left) if is_test else _value(left))
        case exp.Is if type(right) is exp.Boolean:
            return _is_true(_predicate(left) if right.this else _negated(_predicate(left)))
        case exp.Column | exp.Dot | exp.Boolean | exp.Null:
            return Compare("=", _value(tree), Literal(True))
    _value(tree)
    raise _RefusedError(tree, "is not true or false; compare it with something")


def _value(tree: Any) -> Value:
    tree = tree.unnest()
    match type(tree):
        case exp.Column | exp.Dot:
            return nodes.Column(".".join(_path(tree)))
        case exp.Null:
            return Literal(None)
        case exp.Boolean:
            return Literal(bool(tree.this))
        case exp.Literal if tree.is_string:
            return Literal(tree.this)
        case exp.Literal:
            number = spelling.number(tree.this)
            if number is None or not spelling.is_workable(number):
                raise _RefusedError(tree, "is not a number, or has too many digits")
            return Literal(number)
        case exp.Neg:
            inner = _value(tree.this)
            if isinstance(inner, Literal) and isinstance(inner.value, Decimal):
                return Literal(inner.value.copy_negate()) if inner.value else inner
            return nodes.Arithmetic("*", Literal(Decimal(-1)), inner)
        case exp.Cast if tree.this.is_string and tree.to.this.name in _MOMENTS:
            moment = spelling.moment(tree.this.this)
            if moment is None or (tree.to.this.name == "DATE" and ":" in tree.this.this):
                forms = "DATE '2024-01-31' or TIMESTAMP '2024-01-31 09:30:00'"
                raise _RefusedError(tree.this, f"is not a valid date; write {forms}")
            return Literal(moment)
        case kind if kind in _OPERATORS:
            return _calculation(list(_in_order(tree)))
    raise _RefusedError(tree)


def _in_order(tree: Any) -> Iterator[Any]:
    """Operands and operators in turn, as they were typed."""
    if type(tree) in _OPERATORS:
        yield from (*_in_order(tree.this), _OPERATORS[type(tree)], *_in_order(tree.expression))
    else:
        yield tree


def _calculation(items: list[Any]) -> Value:
    """Grouped afresh, since sqlglot 27 takes `a + b % 3` for `(a + b) % 3`."""
    for signs in "+-", "*/%":
        if places := [at for at in range(1, len(items), 2) if items[at] in signs]:
            at = places[-1]
            left, sign, right = _calculation(items[:at]), items[at], items[at + 1 :]
            if isinstance(left, Literal) and isinstance(left.value, spelling.Moment):
                return Literal(_shifted(left.value, sign, right))
            return nodes.Arithmetic(sign, left, _calculation(right))
    return _value(items[0])


def _shifted(moment: spelling.Moment, sign: str, items: list[Any]) -> spelling.Moment:
    """A date literal, plus or minus an interval or a number of days."""
    step = items[0]
    count, unit = (step.this, step.text("unit")) if type(step) is exp.Interval else (step, "day")
    is_whole = type(count) is exp.Literal and re.fullmatch("-?[0-9]{1,12}", count.this)
    if items[1:] or sign not in "+-" or not is_whole:
        raise _RefusedError(
            step, "cannot change a date; add or take away INTERVAL 30 DAY or the like"
        )
    if (later := moment.after(int(count.this) * int(f"{sign}1"), unit)) is None:
        raise _RefusedError(
            step, "needs a unit from SECOND to YEAR, and a result in the years 1 to 9999"
        )
    return later


def _path(tree: Any) -> list[str]:
    if type(tree) is exp.Identifier:
        return [tree.this]
    if type(tree) not in (exp.Column, exp.Dot):
        raise _RefusedError(tree)
    steps = map(tree.args.get, ("catalog", "db", "table", "this", "expression"))
    return [name for step in steps if step is not None for name in _path(step)]


def _text(tree: Any) -> str:
    if not tree.unnest().is_string:
        raise _RefusedError(tree, "must be text in 'single quotes'")
    return str(tree.unnest().this)


def _pieces(tree: Any, escape: str | None) -> tuple[str, ...]:
    if len(_text(tree)) > _MAX_PATTERN:
        raise _RefusedError(tree, f"is too long; a pattern may have {_MAX_PATTERN:,} characters")
    pieces, letters = [""], iter(_text(tree))
    for letter in letters:
        if letter == escape:
            if (escaped := next(letters, None)) is None:
                raise _RefusedError(tree, "ends with its escape character; write that twice")
            pieces[-1] += escaped
        elif letter in "%_":
            pieces += [letter, ""]
        else:
            pieces[-1] += letter
    return tuple(pieces)


def _among(operand: Value, choices: list[Value]) -> Predicate:
    by_type: dict[type, set[Literal]] = {}
    others: list[Predicate] = []
    for choice in choices:
        if isinstance(choice, Literal) and choice.value is not None:
            by_type.setdefault(type(choice.value), set()).add(choice)
        else:
            others.append(Compare("=", operand, choice))
    lists = [nodes.In(operand, tuple(sorted(same, key=str))) for same in by_type.values()]
    return _joined("OR", [*lists, *others])


def _operands(tree: Any) -> Iterator[Any]:
    """Without recursion, since a program may join thousands of them."""
    waiting = [tree]
    while waiting:
        if type(part := waiting.pop()) is type(tree):
            waiting += [part.expression, part.this]
        else:
            yield part


def _joined(operator: str, operands: Iterable[Predicate]) -> Predicate:
    flat: list[Predicate] = []
    for operand in operands:
        if isinstance(operand, Junction) and operand.operator == operator:
            flat += operand.operands
        else:
            flat.append(operand)
    return Junction(operator, tuple(flat)) if flat[1:] else flat[0]


def _negated(node: Predicate) -> Predicate:
    return node.operand if isinstance(node, Not) else Not(node)


def _is_true(node: Predicate) -> Predicate:
    return _joined("AND", [node, Not(IsNull(node))])
