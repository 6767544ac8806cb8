"""Turning a condition's text into our own nodes, and saying plainly where that could not be done.

sqlglot parses the text as DuckDB's SQL. Whatever in its tree is not listed here is refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import islice, pairwise, takewhile
from typing import Any

from sqlglot import Dialect, exp
from sqlglot.errors import ParseError, TokenError

from shardsample.files.columns import spelling
from shardsample.files.errors import InputError
from shardsample.files.where import nodes
from shardsample.files.where.nodes import Compare, IsNull, Junction, Literal, Not, Predicate, Value

_ALLOWED = (
    "use columns, literals, comparisons, IN, BETWEEN, LIKE, IS NULL, AND, OR, NOT and + - * / %"
)
_BEFORE_BRACKET = {"AND", "OR", "NOT", "IN", "BETWEEN", "LIKE", "ILIKE", "FROM", "CAST"}
_MAX_JOINS = 20_000
# The words that an interval may be made of: counts, quoted text and units.
_INTERVAL_WORD = re.compile(
    r"(?is)[0-9.].*|.*['$]|interval|(year|quarter|month|week|day|hour|minute|second)s?"
)
_ONE_STEP = r"-?[0-9.]* ?[a-z]*"
_FURTHER_STEPS = r"( -?[0-9]+ ?(week|day|hour|minute|second)s?)*"
_OPERATORS: dict[type[exp.Expr], str] = {
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.Mod: "%",
}
# The sides of > and >= are swapped.
_SIGNS = {"eq": "=", "lt": "<", "lte": "<=", "gt": "<", "gte": "<="}
_MOMENTS = {"DATE", "DATETIME", "TIMESTAMP", "TIMESTAMPNTZ", "TIMESTAMPTZ"}
_MAX_DEPTH = 100
_MAX_PATTERN = 10_000  # Arrow cannot compile a regular expression of any size.


class _RefusedError(Exception):
    """A part of sqlglot's tree is refused. `predicate_of` finds its place in the text."""

    def __init__(self, tree: exp.Expr, problem: str = f"is not allowed; {_ALLOWED}") -> None:
        self.tree, self.problem = tree, problem


def predicate_of(text: str) -> Predicate:
    """Parse a condition, or raise `InputError`."""
    try:
        root = _predicate(_tree_of(text))
        # IS TRUE holds its operand twice, so each level of it doubles the work.
        if next(islice(nodes.walk(root), 1000 + 10 * len(text), None), None):
            raise _refusal(text, None, "it is nested too deeply; use IS TRUE less often")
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
        raise _refusal(text, at, f"{_shown(sql)} {error.problem}") from None
    except RecursionError:
        pass
    raise _refusal(text, None, "it is nested too deeply; write it with fewer brackets")


def _tree_of(text: str) -> exp.Expr:
    """Have sqlglot parse the text, once its words have been checked."""
    dialect = Dialect.get_or_raise("duckdb")
    if odd := re.search("[\ud800-\udfff]", text):
        raise _refusal(text, odd.start(), "this is not valid Unicode; write the condition in UTF-8")
    try:
        tokens = dialect.tokenize(text)
    except TokenError:
        closed = re.match(r"""('[^']*'|"[^"]*"|--.*|/\*[\s\S]*?\*/|(?!/\*)[^'"])*""", text)
        at = closed.end() if closed and closed.end() < len(text) else None
        raise _refusal(text, at, "a quote or a comment is never closed") from None
    while tokens and tokens[-1].token_type.name == "SEMICOLON":
        tokens.pop()
    if not tokens:
        raise InputError('where: the condition is empty; give one such as "price > 10"')
    words = [(token.start, text[token.start : token.end + 1]) for token in tokens]
    if sum(word.upper() in ("AND", "OR") for _, word in words) > _MAX_JOINS:
        problem = f"it has more than {_MAX_JOINS:,} ANDs and ORs; list values with IN instead"
        raise _refusal(text, None, problem)
    _check_words(text, words)
    _check_intervals(text, words)
    try:
        [tree] = dialect.parser().parse_into(exp.Condition, tokens, text)
    except ParseError as error:
        if isinstance(error.__cause__, RecursionError):
            raise error.__cause__ from None
        place = error.errors[0] if error.errors else {}
        at_fault = (t for t in tokens if (t.line, t.col) == (place.get("line"), place.get("col")))
        token = next(at_fault, tokens[-1])
        problem = f"the SQL is incomplete or wrong at {_shown(text[token.start : token.end + 1])}"
        hint = "text goes in 'single quotes', and a name with spaces in \"double quotes\""
        raise _refusal(text, token.start, f"{problem}; {hint}") from None
    if tree is None:
        raise _refusal(text, 0, f"this is not a condition; {_ALLOWED}")
    return tree


def _check_words(text: str, words: list[tuple[int, str]]) -> None:
    """Refuse by their words what is no condition, and functions, which the parser may rewrite."""
    for (at, word), (_, following) in pairwise([*words, (len(text), "")]):
        if word == ";":
            raise _refusal(text, at, "a second statement is not allowed; give one condition")
        if word.upper() == "SELECT":
            raise _refusal(text, at, f"a query is not allowed; {_ALLOWED}")
        if word.upper() == "WHERE" and at == words[0][0]:
            raise _refusal(text, at, "leave out the word WHERE")
        if word.startswith("`"):
            raise _refusal(text, at, 'put a name in "double quotes", not in backticks')
        if following == "(" and word.isidentifier() and word.upper() not in _BEFORE_BRACKET:
            raise _refusal(text, at, f"the function {word} is not allowed; {_ALLOWED}")


def _check_intervals(text: str, words: list[tuple[int, str]]) -> None:
    """Refuse the intervals that the parser would misread.

    It takes `1 DAY 2 HOURS` for `1 DAY + 2 HOURS`, which is wrong after a minus, and for months,
    whose lengths differ. sqlglot 27 also drops whatever follows the unit in `'1 day ago'`.
    """
    for number, ((_, sign), (at, word)) in enumerate(pairwise(words)):
        if sign in ("+", "-") and word.upper() == "INTERVAL":
            later = [part for _, part in words[number + 2 : number + 32]]
            unsigned = later[1:] if later[:1] in (["-"], ["+"]) else later
            parts = takewhile(_INTERVAL_WORD.fullmatch, unsigned)
            steps = " ".join(" ".join(parts).replace("'", " ").lower().split())
            if not re.fullmatch(_ONE_STEP + (_FURTHER_STEPS if sign == "+" else ""), steps):
                example = f"{sign} INTERVAL 1 DAY {sign} INTERVAL 2 HOURS"
                raise _refusal(text, at, f"give each INTERVAL one count and unit, as in {example}")


def _shown(sql: str) -> str:
    """Quote SQL for an error, on one short line."""
    line = " ".join(sql.split())
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    return f"`{line if len(line) <= 60 else line[:57] + '...'}`"


def _refusal(text: str, at: int | None, problem: str) -> InputError:
    """Make the error for a problem at a character of the text, if that is known."""
    place = "" if at is None else f", character {at + 1}"
    return InputError(f"where {_shown(text)}{place}: {problem}")


def _predicate(tree: exp.Expr) -> Predicate:
    """Convert a test, with any ESCAPE or NOT that belongs to it."""
    tree = tree.unnest()
    escape = None
    if type(tree) is exp.Escape:
        tree, escape = tree.this, _text(tree.expression)
        if len(escape) != 1 or type(tree) not in (exp.Like, exp.ILike):
            raise _RefusedError(tree.parent or tree, "needs LIKE, and one character to escape with")
    found = _affirmed(tree, escape)
    return _negated(found) if tree.args.get("negate") else found


def _affirmed(tree: exp.Expr, escape: str | None) -> Predicate:
    """Convert a test, but for the NOT of such as NOT LIKE."""
    left, right = tree.this, tree.expression
    match type(tree):
        case exp.And | exp.Or:
            return _joined(tree.key.upper(), map(_predicate, tree.flatten(unnest=False)))
        case exp.Not:
            return _negated(_predicate(left))
        case exp.EQ | exp.LT | exp.LTE:
            return Compare(_SIGNS[tree.key], _value(left), _value(right))
        case exp.GT | exp.GTE:
            return Compare(_SIGNS[tree.key], _value(right), _value(left))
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
            return Compare("=", _value(tree), Literal(True, "boolean"))
    _value(tree)
    raise _RefusedError(tree, "is not true or false; compare it with something")


def _value(tree: exp.Expr) -> Value:
    """Convert a column, a constant or a calculation."""
    tree = tree.unnest()
    match type(tree):
        case exp.Column | exp.Dot:
            return nodes.ColumnRef(".".join(_path(tree)))
        case exp.Null:
            return Literal(None, "null")
        case exp.Boolean:
            return Literal(bool(tree.this), "boolean")
        case exp.Literal if tree.is_string:
            return Literal(tree.this, "text")
        case exp.Literal:
            number = spelling.number(tree.this)
            if number is None or not spelling.is_workable(number):
                raise _RefusedError(tree, "is not a number, or has too many digits")
            return Literal(number, "number")
        case exp.Neg:
            inner = _value(tree.this)
            if isinstance(inner, Literal) and isinstance(inner.value, Decimal):
                return Literal(inner.value.copy_negate(), "number") if inner.value else inner
            return nodes.Arithmetic("*", Literal(Decimal(-1), "number"), inner)
        case exp.Cast if tree.this.is_string and tree.args["to"].this.name in _MOMENTS:
            moment = spelling.moment(tree.this.this)
            if moment is None or (tree.args["to"].this.name == "DATE" and ":" in tree.this.this):
                forms = "DATE '2024-01-31' or TIMESTAMP '2024-01-31 09:30:00'"
                raise _RefusedError(tree.this, f"is not a valid date; write {forms}")
            return Literal(moment, "moment")
        case kind if kind in _OPERATORS:
            return _calculation(list(_in_order(tree)))
    raise _RefusedError(tree)


def _in_order(tree: exp.Expr) -> Iterator[Any]:
    """Yield operands and operators in turn, as they were typed."""
    if type(tree) in _OPERATORS:
        yield from (*_in_order(tree.this), _OPERATORS[type(tree)], *_in_order(tree.expression))
    else:
        yield tree


def _calculation(items: list[Any]) -> Value:
    """Group a calculation afresh, since sqlglot 27 takes `a + b % 3` for `(a + b) % 3`."""
    for signs in "+-", "*/%":
        if places := [at for at in range(1, len(items), 2) if items[at] in signs]:
            at = places[-1]
            left, sign, right = _calculation(items[:at]), items[at], items[at + 1 :]
            if isinstance(left, Literal) and isinstance(left.value, spelling.Moment):
                return Literal(_shifted(left.value, sign, right), "moment")
            return nodes.Arithmetic(sign, left, _calculation(right))
    return _value(items[0])


def _shifted(moment: spelling.Moment, sign: str, items: list[Any]) -> spelling.Moment:
    """Add an interval or a number of days to a date literal, or take it away."""
    step = items[0]
    count, unit = (step.this, step.text("unit")) if type(step) is exp.Interval else (step, "day")
    is_whole = type(count) is exp.Literal and re.fullmatch("-?[0-9]{1,12}", count.this)
    if items[1:] or sign not in "+-" or not is_whole:
        raise _RefusedError(
            step, "cannot change a date; add or take away INTERVAL 30 DAY or the like"
        )
    later = moment.after(-int(count.this) if sign == "-" else int(count.this), unit)
    if later is None:
        raise _RefusedError(
            step, "needs a unit from SECOND to YEAR, and a result in the years 1 to 9999"
        )
    return later


def _path(tree: exp.Expr) -> list[str]:
    """List the names on the way to a column or a nested field."""
    if type(tree) is exp.Identifier:
        return [tree.this]
    if type(tree) not in (exp.Column, exp.Dot):
        raise _RefusedError(tree)
    steps = map(tree.args.get, ("catalog", "db", "table", "this", "expression"))
    return [name for step in steps if step is not None for name in _path(step)]


def _text(tree: exp.Expr) -> str:
    """Take the text of what must be a quoted literal."""
    if not tree.unnest().is_string:
        raise _RefusedError(tree, "must be text in 'single quotes'")
    return str(tree.unnest().this)


def _pieces(tree: exp.Expr, escape: str | None) -> tuple[str, ...]:
    """Divide a LIKE pattern into plain text and wildcards in turn."""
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
    """Convert an IN to one list for each kind of literal, and an = for each other choice."""
    by_kind: dict[nodes.Kind, set[Literal]] = {}
    others: list[Predicate] = []
    for choice in choices:
        if isinstance(choice, Literal) and choice.value is not None:
            by_kind.setdefault(choice.kind, set()).add(choice)
        else:
            others.append(Compare("=", operand, choice))
    lists = [nodes.In(operand, tuple(sorted(same, key=str))) for same in by_kind.values()]
    return _joined("OR", [*lists, *others])


def _joined(operator: str, operands: Iterable[Predicate]) -> Predicate:
    """Join tests by AND or OR, with no junction inside another of its own kind."""
    flat: list[Predicate] = []
    for operand in operands:
        if isinstance(operand, Junction) and operand.operator == operator:
            flat += operand.operands
        else:
            flat.append(operand)
    return Junction(operator, tuple(flat)) if len(flat) > 1 else flat[0]


def _negated(node: Predicate) -> Predicate:
    """Apply NOT, of which two cancel out."""
    return node.operand if isinstance(node, Not) else Not(node)


def _is_true(node: Predicate) -> Predicate:
    """Apply IS TRUE, which is false where the test is null."""
    return _joined("AND", [node, Not(IsNull(node))])
